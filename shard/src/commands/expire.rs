//! Setting, reading and clearing a key's deadline.

use super::journal::journal;
use super::options::TimeForm::{self, Millis, Seconds, UnixMillis, UnixSeconds};
use crate::UnixMs;
use crate::command::prelude::*;
use crate::command::{DataHandler, quoted};
use crate::keyspace::KeyEdit;

const fn setter(name: &'static str, run: DataHandler) -> DataCommand {
    DataCommand::new(name, AtLeast(3), run).flags(&[Write, Fast]).keys(CHANGED)
}

const fn getter(name: &'static str, run: DataHandler) -> DataCommand {
    DataCommand::new(name, Exactly(2), run).syntax("key").flags(&[ReadOnly, Fast]).keys(READ)
}

const CHANGED: &[KeySpec] = &[KeySpec::at(1, &[Rw, Update])];
const READ: &[KeySpec] = &[KeySpec::at(1, &[Ro, Access])];

pub const COMMANDS: &[DataCommand] = &[
    setter("expire", |db, args, reply| expire(db, args, reply, Seconds))
        .about(Group::Generic, "1.0.0", "Sets a key's time to live in seconds.")
        .syntax("key seconds [NX | XX | GT | LT]"),
    setter("pexpire", |db, args, reply| expire(db, args, reply, Millis))
        .about(Group::Generic, "2.6.0", "Sets a key's time to live in milliseconds.")
        .syntax("key milliseconds [NX | XX | GT | LT]"),
    setter("expireat", |db, args, reply| expire(db, args, reply, UnixSeconds))
        .about(Group::Generic, "1.2.0", "Sets a key's expiry time in Unix seconds.")
        .syntax("key unix-seconds [NX | XX | GT | LT]"),
    setter("pexpireat", |db, args, reply| expire(db, args, reply, UnixMillis))
        .about(Group::Generic, "2.6.0", "Sets a key's expiry time in Unix milliseconds.")
        .syntax("key unix-milliseconds [NX | XX | GT | LT]"),
    getter("ttl", |db, args, reply| ttl(db, args, reply, Seconds))
        .about(Group::Generic, "1.0.0", "Gives a key's time to live in seconds.")
        .tips(&["nondeterministic_output"]),
    getter("pttl", |db, args, reply| ttl(db, args, reply, Millis))
        .about(Group::Generic, "2.6.0", "Gives a key's time to live in milliseconds.")
        .tips(&["nondeterministic_output"]),
    getter("expiretime", |db, args, reply| ttl(db, args, reply, UnixSeconds)).about(
        Group::Generic,
        "7.0.0",
        "Gives a key's expiry time in Unix seconds.",
    ),
    getter("pexpiretime", |db, args, reply| ttl(db, args, reply, UnixMillis)).about(
        Group::Generic,
        "7.0.0",
        "Gives a key's expiry time in Unix milliseconds.",
    ),
    DataCommand::new("persist", Exactly(2), persist)
        .about(Group::Generic, "2.2.0", "Clears a key's TTL.")
        .syntax("key")
        .flags(&[Write, Fast])
        .keys(CHANGED),
];

client_errors! {
    enum ExpireError {
        NxWithOthers => "ERR NX and XX, GT or LT options at the same time are not compatible",
        GtWithLt => "ERR GT and LT options at the same time are not compatible",
    }
}

/// When a new deadline may replace the present one. Having none counts as the latest of all.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Condition {
    Unset,
    Set,
    Later,
    Earlier,
}

impl Condition {
    pub const KEYWORDS: &[(&str, Self)] =
        &[("nx", Self::Unset), ("xx", Self::Set), ("gt", Self::Later), ("lt", Self::Earlier)];

    pub fn holds(self, present: Option<UnixMs>, new: UnixMs) -> bool {
        match self {
            Self::Unset => present.is_none(),
            Self::Set => present.is_some(),
            Self::Later => present.is_some_and(|present| new > present),
            Self::Earlier => present.is_none_or(|present| new < present),
        }
    }
}

fn parse_conditions(args: &Args) -> CommandResult<Vec<Condition>> {
    let parse = |option: &[u8]| {
        let unsupported =
            || CommandError::worded(&[b"ERR Unsupported option ", quoted(option, usize::MAX)]);
        option.one_of(Condition::KEYWORDS).ok_or_else(unsupported)
    };
    let conditions = args.from(3).map(parse).collect::<CommandResult<Vec<_>>>()?;
    let has = |condition| conditions.contains(&condition);
    if has(Condition::Unset) && conditions.iter().any(|&condition| condition != Condition::Unset) {
        return Err(ExpireError::NxWithOthers.into());
    }
    if has(Condition::Later) && has(Condition::Earlier) {
        return Err(ExpireError::GtWithLt.into());
    }
    Ok(conditions)
}

/// What giving a key a deadline came to.
#[must_use]
pub enum TtlOutcome {
    Until(UnixMs),
    Removed,
}

impl TtlOutcome {
    pub fn journal(self, db: &mut Db, key: &[u8]) {
        match self {
            Self::Until(deadline) => journal!(db, "PEXPIREAT", key, deadline),
            Self::Removed => super::journal::removal(db, key, Event::Expired),
        }
    }
}

/// Gives a deadline to a key that exists, or removes the key if that has passed.
#[inline]
pub fn set_deadline(mut key: KeyEdit, deadline: UnixMs, expiry_now: UnixMs) -> TtlOutcome {
    if deadline <= expiry_now {
        key.remove(Event::Del);
        return TtlOutcome::Removed;
    }
    key.set_deadline(Some(deadline));
    TtlOutcome::Until(deadline)
}

fn expire(db: &mut Db, args: &Args, reply: &mut Reply, form: TimeForm) -> CommandResult {
    let (conditions, expiry_now) = (parse_conditions(args)?, db.expiry_now());
    let deadline = form.deadline(args[2].integer()?, db.now())?;
    let key = db.edit(&args[1]);
    let applies = key.exists()
        && conditions.iter().all(|condition| condition.holds(key.deadline(), deadline));
    if applies {
        set_deadline(key, deadline, expiry_now).journal(db, &args[1]);
    }
    reply.flag(applies);
    Ok(())
}

fn ttl(db: &mut Db, args: &Args, reply: &mut Reply, form: TimeForm) -> CommandResult {
    let now = db.now();
    reply.integer(match db.inspect(&args[1]).map(|entry| entry.deadline()) {
        None => -2,
        Some(None) => -1,
        Some(Some(deadline)) => form.amount(deadline, now),
    });
    Ok(())
}

fn persist(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    let mut key = db.edit(&args[1]);
    let had_deadline = key.deadline().is_some();
    if had_deadline {
        key.set_deadline(None);
    }
    reply.flag(had_deadline);
    Ok(())
}
