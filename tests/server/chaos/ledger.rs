//! What the clients were told in one round, and whether a server's data agrees.
//!
//! A write puts its token into some of the ledger's keys, as a list's element or as a string. So the
//! data shows of each write whether it took effect, how often, and in all its keys or only some.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::{LazyLock, Mutex};

use super::promise::Promise;
use super::servers::SHARDS_MAX;
use crate::support::{Client, Value, key_on_each_shard};

pub const DATABASES: [u8; 2] = [0, 5];
pub const KEY_PREFIX: &str = "ledger:";
/// Tokens move among the queues, which therefore count as this one key.
pub const ANY_QUEUE: &str = "ledger:queue";

pub static LISTS: LazyLock<Vec<String>> =
    LazyLock::new(|| key_on_each_shard("ledger:list", SHARDS_MAX));
pub static QUEUES: LazyLock<Vec<String>> =
    LazyLock::new(|| key_on_each_shard(ANY_QUEUE, SHARDS_MAX));

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Outcome {
    /// It got an error, or was never completed. It must have no effect.
    Refused,
    /// No reply was read. It may have taken effect.
    Unknown,
    /// It is owed, unless the replica takes over from a dead primary.
    Answered,
    /// WAIT has counted the replica. It is owed in any case.
    Confirmed,
}

pub struct Entry {
    pub author: &'static str,
    /// Of the server process that it was sent to.
    pub port: u16,
    pub database: u8,
    pub keys: Vec<String>,
    pub outcome: Outcome,
}

impl fmt::Display for Entry {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Self { author, port, database, keys, outcome } = self;
        write!(f, "{author} sent to port {port} for {keys:?} of database {database} ({outcome:?})")
    }
}

pub enum Pop {
    Answered {
        port: u16,
        database: u8,
        token: String,
    },
    /// It may have taken one token.
    Unknown,
}

#[derive(Default)]
pub struct Ledger {
    writes: Mutex<BTreeMap<String, Entry>>,
    pops: Mutex<Vec<Pop>>,
    /// The port of a primary that died and was replaced by its replica.
    replaced: Mutex<Option<u16>>,
}

/// For each token, the databases and keys that have it.
type Found = BTreeMap<String, Vec<(u8, String)>>;

impl Ledger {
    /// A later record of the same token replaces the earlier.
    pub fn record(&self, token: &str, entry: Entry) {
        self.writes.lock().unwrap().insert(token.to_owned(), entry);
    }

    pub fn record_pop(&self, pop: Pop) {
        self.pops.lock().unwrap().push(pop);
    }

    /// Replication is asynchronous, so of that server's answers only the confirmed ones still bind.
    pub fn note_replaced(&self, port: u16) {
        *self.replaced.lock().unwrap() = Some(port);
    }

    /// `copy` names the server that `client` is connected to.
    pub fn audit(&self, client: &mut Client, copy: &str) {
        let replaced = *self.replaced.lock().unwrap();
        let (mut found, mut unknown_pops) = (read_tokens(client), 0);
        for pop in self.pops.lock().unwrap().iter() {
            match pop {
                Pop::Answered { port, database, token } if Some(*port) != replaced => {
                    found.entry(token.clone()).or_default().push((*database, ANY_QUEUE.into()));
                }
                _ => unknown_pops += 1,
            }
        }

        let (writes, mut lost) = (self.writes.lock().unwrap(), Vec::new());
        for (token, entry) in writes.iter() {
            let Some(mut places) = found.remove(token) else {
                let is_owed = entry.outcome == Outcome::Confirmed
                    || entry.outcome == Outcome::Answered && Some(entry.port) != replaced;
                if is_owed && entry.keys == [ANY_QUEUE] && unknown_pops > 0 {
                    unknown_pops -= 1;
                } else if is_owed {
                    lost.push((token, entry));
                }
                continue;
            };
            let mut expected =
                Vec::from_iter(entry.keys.iter().map(|key| (entry.database, key.clone())));
            expected.sort_unstable();
            places.sort_unstable();
            let promise = match entry.outcome {
                Outcome::Refused => Promise::NoStrayWrites,
                _ if places == expected => continue,
                // It was popped and is still there, or was popped twice.
                _ if entry.keys == [ANY_QUEUE] => Promise::KeepsWrites,
                _ => Promise::AtomicWrites,
            };
            broken!(promise, "counting pops, {copy} has {token} in {places:?}, which {entry}");
        }
        if let Some((token, entry)) = lost.first() {
            let count = lost.len();
            broken!(Promise::KeepsWrites, "{copy} lacks {count}, such as {token}, which {entry}");
        }
        if let Some((token, places)) = found.first_key_value() {
            broken!(Promise::KeepsWrites, "{copy} has {token} in {places:?}, which were deleted");
        }
    }

    pub fn summary(&self) -> String {
        let writes = self.writes.lock().unwrap();
        let count = |outcome| writes.values().filter(|it| it.outcome == outcome).count();
        let [answered, confirmed, refused, unknown] =
            [Outcome::Answered, Outcome::Confirmed, Outcome::Refused, Outcome::Unknown].map(count);
        format!("{} answered, {refused} refused, {unknown} unknown", answered + confirmed)
    }
}

fn read_tokens(client: &mut Client) -> Found {
    let mut found = Found::new();
    for database in DATABASES {
        client.ok(request!["SELECT", database]);
        let keys = client.call(format!("KEYS {KEY_PREFIX}*"));
        let keys = Vec::from_iter(keys.items().iter().map(Value::text));
        let types = client.pipeline(keys.iter().map(|key| request!["TYPE", key]));
        let reads = keys.iter().zip(types).map(|(key, kind)| match &*kind.text() {
            "list" => request!["LRANGE", key, 0, -1],
            _ => request!["MGET", key],
        });
        for (key, tokens) in keys.iter().zip(client.pipeline(reads)) {
            let key = if key.starts_with(ANY_QUEUE) { ANY_QUEUE } else { key };
            for token in tokens.items() {
                found.entry(token.text()).or_default().push((database, key.to_owned()));
            }
        }
    }
    found
}
