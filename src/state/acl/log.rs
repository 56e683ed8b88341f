//! ACL LOG: recent denials and failed logins, with repeats counted in one entry.

use std::collections::VecDeque;

use shardis_shard::command::Reply;

use super::CheckContext;
use crate::base::lock::{Mutex, MutexGuard};
use crate::state::stats::Counter;

/// An event joins one of this many newest entries, if that was updated within [`GROUPING_MS`].
const GROUPING_ENTRIES: usize = 10;
const GROUPING_MS: i64 = 60_000;
/// A client chooses these names, and need not be able to store anything to do so.
const NAME_BYTES_MAX: usize = 4096;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reason {
    Auth,
    Command,
    Key,
    Channel,
}

impl Reason {
    fn name(self) -> &'static str {
        match self {
            Self::Auth => "auth",
            Self::Command => "command",
            Self::Key => "key",
            Self::Channel => "channel",
        }
    }

    pub fn counter(self) -> Counter {
        match self {
            Self::Auth => Counter::DeniedAuth,
            Self::Command => Counter::DeniedCommand,
            Self::Key => Counter::DeniedKey,
            Self::Channel => Counter::DeniedChannel,
        }
    }
}

#[derive(PartialEq, Eq)]
pub struct Event {
    pub reason: Reason,
    context: &'static str,
    object: Vec<u8>,
    user: Vec<u8>,
}

impl Event {
    pub fn new(reason: Reason, check_context: CheckContext, object: &[u8], user: &[u8]) -> Self {
        let context = match check_context {
            CheckContext::Request => "toplevel",
            CheckContext::Queueing | CheckContext::Exec => "multi",
            CheckContext::Script => "lua",
        };
        let kept = |name: &[u8]| name[..name.len().min(NAME_BYTES_MAX)].to_vec();
        Self { reason, context, object: kept(object), user: kept(user) }
    }
}

struct Entry {
    event: Event,
    id: usize,
    count: usize,
    /// The last client, as CLIENT INFO describes it.
    client: String,
    created_ms: i64,
    updated_ms: i64,
}

#[derive(Default)]
struct Entries {
    newest_first: VecDeque<Entry>,
    next_id: usize,
}

#[derive(Default)]
pub struct DenialLog(Mutex<Entries>);

impl DenialLog {
    fn entries(&self) -> MutexGuard<'_, Entries> {
        self.0.lock()
    }

    pub fn add(&self, event: Event, client: String, now_ms: i64, len_max: usize) {
        let Entries { newest_first, next_id } = &mut *self.entries();
        let repeated = newest_first.iter().take(GROUPING_ENTRIES).position(|entry| {
            entry.event == event && (now_ms - entry.updated_ms).abs() <= GROUPING_MS
        });
        let entry = match repeated.and_then(|index| newest_first.remove(index)) {
            Some(entry) => Entry { count: entry.count + 1, client, updated_ms: now_ms, ..entry },
            None => {
                let id = std::mem::replace(next_id, *next_id + 1);
                Entry { event, id, count: 1, client, created_ms: now_ms, updated_ms: now_ms }
            }
        };
        newest_first.push_front(entry);
        newest_first.truncate(len_max);
    }

    pub fn clear(&self) {
        self.entries().newest_first.clear();
    }

    pub fn write_newest(&self, count: usize, now_ms: i64, reply: &mut Reply) {
        let entries = self.entries();
        let newest = entries.newest_first.iter().take(count);
        reply.array(newest.len());
        for Entry { event, id, count, client, created_ms, updated_ms } in newest {
            reply.map(10);
            reply.bulk(b"count");
            reply.count(*count);
            for (name, value) in [
                ("reason", event.reason.name().as_bytes()),
                ("context", event.context.as_bytes()),
                ("object", &event.object),
                ("username", &event.user),
            ] {
                reply.bulk(name.as_bytes());
                reply.bulk(value);
            }
            reply.bulk(b"age-seconds");
            reply.double((now_ms - updated_ms) as f64 / 1000.0);
            reply.bulk(b"client-info");
            reply.bulk(client.as_bytes());
            reply.bulk(b"entry-id");
            reply.count(*id);
            reply.bulk(b"timestamp-created");
            reply.integer(*created_ms);
            reply.bulk(b"timestamp-last-updated");
            reply.integer(*updated_ms);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_repeat_joins_only_a_recent_entry_near_the_head() {
        let log = DenialLog::default();
        let add = |key: usize, now_ms| {
            let event = Event::new(Reason::Key, CheckContext::Request, &key.to_le_bytes(), b"ann");
            log.add(event, String::new(), now_ms, 128);
            log.entries().newest_first[0].count
        };
        assert_eq!([add(0, 0), add(0, GROUPING_MS), add(0, 2 * GROUPING_MS + 1)], [1, 2, 1]);
        let now_ms = 2 * GROUPING_MS + 1;
        (1..GROUPING_ENTRIES).for_each(|key| _ = add(key, now_ms));
        assert_eq!(add(0, now_ms), 2);
        (100..100 + GROUPING_ENTRIES).for_each(|key| _ = add(key, now_ms));
        assert_eq!(add(0, now_ms), 1);
    }
}
