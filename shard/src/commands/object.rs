//! OBJECT: how a value is stored and used.

use crate::command::DataHandler;
use crate::command::prelude::*;
use crate::keyspace::{Access, Entry};

const INSPECTED: &[KeySpec] = &[KeySpec::at(2, &[Ro])];

const fn subcommand(name: &'static str, run: DataHandler) -> DataCommand {
    let command = DataCommand::new(name, Exactly(3), run).syntax("key").flags(&[ReadOnly]);
    command.keys(INSPECTED).tips(&["nondeterministic_output"])
}

pub const COMMANDS: &[DataCommand] = &[
    DataCommand::container("object").about(
        Group::Generic,
        "2.2.3",
        "Inspects how values are stored.",
    ),
    subcommand("object|encoding", encoding).about(
        Group::Generic,
        "2.2.3",
        "Names a value's encoding.",
    ),
    subcommand("object|idletime", idletime).about(
        Group::Generic,
        "2.2.3",
        "Gives the seconds since a key was last used.",
    ),
    subcommand("object|refcount", refcount).about(
        Group::Generic,
        "2.2.3",
        "Counts a value's owners: always 1, as none is shared.",
    ),
    subcommand("object|freq", freq).about(
        Group::Generic,
        "4.0.0",
        "Gives a key's access frequency, under an LFU policy.",
    ),
];

client_errors! {
    enum ObjectError {
        NoIdleTime => "ERR An LFU maxmemory policy is selected, idle time not tracked. Please note that when switching between policies at runtime LRU and LFU data will take some time to adjust.",
        NoLfu => "ERR An LFU maxmemory policy is not selected, access frequency not tracked. Please note that when switching between policies at runtime LRU and LFU data will take some time to adjust.",
    }
}

/// A missing key counts as a miss, but is not announced as one.
fn look_up<'d>(db: &'d mut Db, key: &[u8]) -> Option<&'d Entry> {
    if db.peek(key).is_none() {
        db.shard_of(key).stats.keyspace_misses += 1;
        return None;
    }
    db.inspect(key)
}

fn describe(
    db: &mut Db,
    args: &Args,
    reply: &mut Reply,
    answer: impl FnOnce(&Entry, &mut Reply),
) -> CommandResult {
    match look_up(db, &args[2]) {
        Some(entry) => answer(entry, reply),
        None => reply.null(),
    }
    Ok(())
}

fn encoding(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    describe(db, args, reply, |entry, reply| reply.bulk(entry.encoding().name().as_bytes()))
}

fn idletime(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    let (now, is_lfu) = (db.now(), db.shards()[0].memory_settings().policy.is_lfu());
    match look_up(db, &args[2]) {
        Some(_) if is_lfu => return Err(ObjectError::NoIdleTime.into()),
        Some(entry) => reply.integer(entry.idle_seconds(now).into()),
        None => reply.null(),
    }
    Ok(())
}

fn refcount(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    describe(db, args, reply, |_, reply| reply.count(1))
}

fn freq(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    let (now, settings) = (db.now(), *db.shards()[0].memory_settings());
    match look_up(db, &args[2]).map(|entry| entry.access(now, &settings)) {
        Some(Some(Access::Frequency(frequency))) => reply.integer(frequency.into()),
        Some(_) => return Err(ObjectError::NoLfu.into()),
        None => reply.null(),
    }
    Ok(())
}
