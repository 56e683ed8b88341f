//! MIGRATE: moving keys to another server with RESTORE.
//!
//! The command holds its keys' shards, and its thread, until the target has answered, so no client
//! sees a key in both places or in neither. A key is deleted only once the target has accepted it.

mod link;

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::time::Duration;

use link::{Address, Link};
pub use link::{cached_links, close_idle_links};
use shardis_shard::command::KeyFlag::{Access, Delete, Rw};
use shardis_shard::command::{Category, KeyFlag, KeySpec, write_request};
use shardis_shard::keyspace::Event;
use shardis_shard::{Db, UnixMs, rdb};

use super::prelude::*;
use crate::io::tls::Context;

const MOVED: &[KeyFlag] = &[Rw, Access, Delete];
const KEY: usize = 3;
const FIRST_OPTION: usize = 6;
/// The options that give credentials, and how many arguments each takes.
const CREDENTIALS: &[(&str, usize)] = &[("auth", 1), ("auth2", 2)];
const TIMEOUT_DEFAULT: Duration = Duration::from_secs(1);
/// Replies are read after this many keys, so that they never fill the target's output buffer.
const BATCH_KEYS_MAX: usize = 1024;
/// A batch is sent once it has this many bytes.
const BATCH_BYTES: usize = 1 << 20;

pub const COMMANDS: &[ServerCommand] = &[ServerCommand::new("migrate", AtLeast(6), migrate)
    .about(Group::Generic, "2.6.0", "Moves keys to another server.")
    .syntax("host port <key | \"\"> db timeout [COPY] [REPLACE] [AUTH password | AUTH2 username password] [KEYS key [key ...]]")
    .flags(&[Write, MovesKeys])
    .keys(&[KeySpec::at(KEY, MOVED), KeySpec::unknown(MOVED)])
    .key_finder(find_keys)
    .secrets(find_secrets)
    .categories(&[Category::Keyspace, Category::Dangerous])
    .tips(&["nondeterministic_output"])];

client_errors! {
    enum MigrateError {
        KeyWithKeys => "ERR When using MIGRATE KEYS option, the key argument must be set to the empty string",
        Connecting => "IOERR error or timeout connecting to the client",
        Writing => "IOERR error or timeout writing to target instance",
        Reading => "IOERR error or timeout reading to target instance",
    }
}

#[derive(Default)]
struct Options<'a> {
    copies: bool,
    replaces: bool,
    /// The arguments of AUTH: a password, or a user and a password.
    credentials: Option<Args<'a>>,
    keys: Range<usize>,
}

impl<'a> Options<'a> {
    fn parse(args: &Args<'a>) -> CommandResult<Self> {
        let (mut options, mut index) =
            (Self { keys: KEY..KEY + 1, ..Self::default() }, FIRST_OPTION);
        while let Some(word) = args.get(index) {
            index += 1;
            match word.one_of(CREDENTIALS) {
                Some(count) if index + count <= args.len() => {
                    options.credentials = Some(args.slice(index..index + count));
                    index += count;
                }
                _ if word.is("copy") => options.copies = true,
                _ if word.is("replace") => options.replaces = true,
                _ if !word.is("keys") => return Err(ClientError::Syntax.into()),
                _ if !args[KEY].is_empty() => return Err(MigrateError::KeyWithKeys.into()),
                _ => return Ok(Self { keys: index..args.len(), ..options }),
            }
        }
        Ok(options)
    }
}

fn find_keys(args: &Args, found: &mut dyn FnMut(usize, &'static [KeyFlag])) {
    let keys = Options::parse(args).map(|options| options.keys).unwrap_or_default();
    keys.for_each(|index| found(index, MOVED));
}

/// Unlike [`Options::parse`], it goes on past a mistake. Keys follow KEYS, and one may be called AUTH.
fn find_secrets(args: &Args) -> Vec<usize> {
    let (mut secrets, mut index) = (Vec::new(), FIRST_OPTION);
    while let Some(word) = args.get(index).filter(|word| !word.is("keys")) {
        let next = index + 1 + word.one_of(CREDENTIALS).unwrap_or(0);
        secrets.extend(index + 1..next.min(args.len()));
        index = next;
    }
    secrets
}

fn migrate(runner: &mut Runner, args: &Args, reply: &mut Reply) -> CommandResult {
    let options = Options::parse(args)?;
    let (timeout_ms, target_db) = (args[5].integer()?, args[4].integer()?);
    let (tls, db) = (runner.context.core.bus_tls(), &mut runner.db);
    let named = args.slice(options.keys.clone()).iter();
    let keys: Vec<_> = named.filter(|key| db.read(key).is_some()).collect();
    if keys.is_empty() {
        reply.simple("NOKEY");
        return Ok(());
    }
    let mut transfer = Transfer {
        db,
        options: &options,
        tls: tls.as_deref(),
        target_db,
        timeout: match timeout_ms {
            ..=0 => TIMEOUT_DEFAULT,
            ms => Duration::from_millis(ms.unsigned_abs()),
        },
        accepted: Vec::new(),
        refusal: None,
        is_answered: false,
    };
    let outcome = transfer.run(&parse_address(args).ok_or(MigrateError::Connecting)?, &keys);
    let Transfer { mut accepted, refusal, .. } = transfer;
    accepted.retain(|key| !options.copies && db.edit(key).remove(Event::Del));
    if !accepted.is_empty() {
        db.journal_as([&b"DEL"[..]].into_iter().chain(accepted));
    }
    match refusal {
        Some(wording) => {
            Err(CommandError::worded(&[b"ERR Target instance replied with error: ", &wording]))
        }
        None => Ok(outcome.map(|()| reply.ok())?),
    }
}

fn parse_address(args: &Args) -> Option<Address> {
    let host = str::from_utf8(&args[1]).ok()?.into();
    Some(Address { host, port: args[2].integer().ok()?.try_into().ok()? })
}

/// One command's conversation with its target.
struct Transfer<'a, 'k> {
    db: &'a Db<'a>,
    options: &'a Options<'k>,
    tls: Option<&'a Context>,
    target_db: i64,
    timeout: Duration,
    accepted: Vec<&'k [u8]>,
    /// The first error that the target answered with.
    refusal: Option<Vec<u8>>,
    is_answered: bool,
}

/// What the link was doing when it broke, and how it did.
struct Failure(MigrateError, io::Error);

impl<'k> Transfer<'_, 'k> {
    fn run(&mut self, address: &Address, keys: &[&'k [u8]]) -> Result<(), MigrateError> {
        if let Some(link) = Link::from_cache(address) {
            match self.converse(link, keys) {
                // The target closed the link while it was idle.
                Err(Failure(_, error)) if !self.is_answered && !is_timeout(&error) => {}
                outcome => return outcome.map_err(|failure| failure.0),
            }
        }
        let link =
            Link::connect(address, self.timeout, self.tls).ok_or(MigrateError::Connecting)?;
        self.converse(link, keys).map_err(|failure| failure.0)
    }

    fn converse(&mut self, mut link: Link, keys: &[&'k [u8]]) -> Result<(), Failure> {
        self.prepare(&mut link)?;
        // No key is sent as the wrong user, or to the wrong database.
        let mut rest = if self.refusal.is_none() { keys } else { &[] };
        while !rest.is_empty() {
            let (mut requests, mut count) = (Vec::new(), 0);
            while count < rest.len().min(BATCH_KEYS_MAX) && requests.len() < BATCH_BYTES {
                self.write_restore(rest[count], &mut requests);
                count += 1;
            }
            self.send(&mut link, &requests)?;
            for &key in &rest[..count] {
                if self.receive(&mut link)? {
                    self.accepted.push(key);
                }
            }
            rest = &rest[count..];
        }
        link.keep();
        Ok(())
    }

    fn prepare(&mut self, link: &mut Link) -> Result<(), Failure> {
        let (credentials, mut requests) = (self.options.credentials, Vec::new());
        let must_select = link.selected != Some(self.target_db);
        if let Some(credentials) = credentials {
            let words: Vec<_> = [&b"AUTH"[..]].into_iter().chain(credentials.iter()).collect();
            write_request(&words, &mut requests);
        }
        if must_select {
            write_request(&["SELECT", &self.target_db.to_string()], &mut requests);
        }
        self.send(link, &requests)?;
        if credentials.is_some() {
            self.receive(link)?;
        }
        if must_select && self.receive(link)? {
            link.selected = Some(self.target_db);
        }
        Ok(())
    }

    fn write_restore(&self, key: &[u8], requests: &mut Vec<u8>) {
        let entry = self.db.reread_key(key).expect("the key was found, and the time stands still");
        // To RESTORE, zero is no deadline.
        let ms_left = |deadline: UnixMs| deadline.0.saturating_sub(self.db.now().0).max(1);
        let ttl_ms = entry.deadline().map_or(0, ms_left).to_string();
        let payload = rdb::dump(entry, self.db.limits().rdb_compression);
        // The target serves a slot that it is still importing only when it is asked to.
        let name = if self.db.map().is_clustered() { "RESTORE-ASKING" } else { "RESTORE" };
        let words: [&[u8]; _] = [name.as_bytes(), key, ttl_ms.as_bytes(), &payload, b"REPLACE"];
        write_request(&words[..words.len() - usize::from(!self.options.replaces)], requests);
    }

    fn send(&self, link: &mut Link, requests: &[u8]) -> Result<(), Failure> {
        link.send(requests, self.timeout).map_err(|error| Failure(MigrateError::Writing, error))
    }

    /// Returns whether the target carried out the next request.
    fn receive(&mut self, link: &mut Link) -> Result<bool, Failure> {
        let answer = link.receive().map_err(|error| Failure(MigrateError::Reading, error))?;
        self.is_answered = true;
        Ok(answer.map_err(|wording| _ = self.refusal.get_or_insert(wording)).is_ok())
    }
}

fn is_timeout(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::TimedOut)
}
