//! Setting, reading and clearing the deadlines of fields.

use super::field_list::{FieldsError, parse_deadline, parse_for_hash, parse_names};
use super::{READ, UPDATED};
use crate::UnixMs;
use crate::command::DataHandler;
use crate::command::prelude::*;
use crate::commands::expire::Condition;
use crate::commands::journal::journal;
use crate::commands::options::TimeForm::{self, Millis, Seconds, UnixMillis, UnixSeconds};
use crate::keyspace::Edit;
use crate::types::hash::Hash;

const NAMES_SYNTAX: &str = "key FIELDS numfields field [field ...]";

const fn setter(name: &'static str, summary: &'static str, run: DataHandler) -> DataCommand {
    let command = DataCommand::new(name, AtLeast(6), run).about(Group::Hash, "7.4.0", summary);
    command.flags(&[Write, DenyOom, Fast]).keys(UPDATED)
}

const fn getter(name: &'static str, summary: &'static str, run: DataHandler) -> DataCommand {
    let command = DataCommand::new(name, AtLeast(5), run).about(Group::Hash, "7.4.0", summary);
    command.syntax(NAMES_SYNTAX).flags(&[ReadOnly, Fast]).keys(READ)
}

pub const COMMANDS: &[DataCommand] = &[
    setter("hexpire", "Sets fields' time to live in seconds.", |db, args, reply| {
        hexpire(db, args, reply, Seconds)
    })
    .syntax("key seconds [NX | XX | GT | LT] FIELDS numfields field [field ...]"),
    setter("hpexpire", "Sets fields' time to live in milliseconds.", |db, args, reply| {
        hexpire(db, args, reply, Millis)
    })
    .syntax("key milliseconds [NX | XX | GT | LT] FIELDS numfields field [field ...]"),
    setter("hexpireat", "Sets fields' expiry time in Unix seconds.", |db, args, reply| {
        hexpire(db, args, reply, UnixSeconds)
    })
    .syntax("key unix-seconds [NX | XX | GT | LT] FIELDS numfields field [field ...]"),
    setter("hpexpireat", "Sets fields' expiry time in Unix milliseconds.", |db, args, reply| {
        hexpire(db, args, reply, UnixMillis)
    })
    .syntax("key unix-milliseconds [NX | XX | GT | LT] FIELDS numfields field [field ...]"),
    getter("httl", "Gives fields' times to live in seconds.", |db, args, reply| {
        httl(db, args, reply, Seconds)
    }),
    getter("hpttl", "Gives fields' times to live in milliseconds.", |db, args, reply| {
        httl(db, args, reply, Millis)
    }),
    getter("hexpiretime", "Gives fields' expiry times in Unix seconds.", |db, args, reply| {
        httl(db, args, reply, UnixSeconds)
    }),
    getter(
        "hpexpiretime",
        "Gives fields' expiry times in Unix milliseconds.",
        |db, args, reply| httl(db, args, reply, UnixMillis),
    ),
    DataCommand::new("hpersist", AtLeast(5), hpersist)
        .about(Group::Hash, "7.4.0", "Clears fields' TTLs.")
        .syntax(NAMES_SYNTAX)
        .flags(&[Write, Fast])
        .keys(UPDATED),
];

/// What a reply says of one field.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Outcome {
    NoField = -2,
    NoDeadline = -1,
    ConditionFailed = 0,
    Changed = 1,
    Deleted = 2,
}

/// One command's change to the deadlines of fields, made a field at a time.
pub(super) struct FieldTtlUpdate<'a> {
    /// Without one, deadlines are cleared.
    deadline: Option<UnixMs>,
    condition: Option<Condition>,
    expiry_now: UnixMs,
    /// What to report, once a field has changed.
    event: Option<Event>,
    changed_count: usize,
    /// The fields that have changed, if there is a journal.
    changed: Option<Vec<&'a [u8]>>,
}

impl<'a> FieldTtlUpdate<'a> {
    pub fn new(deadline: Option<UnixMs>, condition: Option<Condition>, db: &Db) -> Self {
        let changed = db.is_journalling().then(Vec::new);
        Self {
            deadline,
            condition,
            expiry_now: db.expiry_now(),
            event: None,
            changed_count: 0,
            changed,
        }
    }

    pub fn apply(&mut self, hash: &mut Edit<Hash>, name: &'a [u8]) -> Outcome {
        let Some(field) = hash.find(name) else { return Outcome::NoField };
        let present = field.deadline;
        match self.deadline {
            None if present.is_none() => Outcome::NoDeadline,
            Some(new) if self.condition.is_some_and(|rule| !rule.holds(present, new)) => {
                Outcome::ConditionFailed
            }
            Some(new) if new <= self.expiry_now => {
                hash.expire_field_now(name);
                self.note(name, Event::HDel);
                Outcome::Deleted
            }
            new => {
                hash.set_deadline(name, new);
                self.note(name, if new.is_some() { Event::HExpire } else { Event::HPersist });
                Outcome::Changed
            }
        }
    }

    fn note(&mut self, name: &'a [u8], event: Event) {
        self.event = Some(event);
        self.changed_count += 1;
        self.changed.iter_mut().for_each(|changed| changed.push(name));
    }

    pub fn finish(&self, mut hash: Edit<Hash>) {
        if let Some(event) = self.event {
            hash.changed_by(event, self.changed_count);
        }
    }

    pub fn journal(self, db: &mut Db, key: &[u8]) {
        let Some((event, names)) = self.event.zip(self.changed) else { return };
        let names = names.into_iter();
        match self.deadline {
            _ if event == Event::HDel => journal!(db, "HDEL", key; names),
            Some(deadline) => journal_deadline(db, key, deadline, names),
            None => journal!(db, "HPERSIST", key, "FIELDS", names.len(); names),
        }
    }
}

pub(super) fn journal_deadline<'a>(
    db: &mut Db,
    key: &[u8],
    deadline: UnixMs,
    names: impl ExactSizeIterator<Item = &'a [u8]>,
) {
    journal!(db, "HPEXPIREAT", key, deadline, "FIELDS", names.len(); names);
}

/// Follows an HSET that stands for a write which kept the field's deadline.
pub(super) fn journal_kept_deadline(db: &mut Db, key: &[u8], name: &[u8]) {
    let hash = db.reread_key(key).and_then(|entry| entry.object::<Hash>().ok());
    if let Some(deadline) = hash.and_then(|hash| hash.find(name)?.deadline) {
        journal_deadline(db, key, deadline, [name].into_iter());
    }
}

fn retime<'a>(
    db: &mut Db,
    key: &[u8],
    names: Args<'a>,
    mut retiming: FieldTtlUpdate<'a>,
    reply: &mut Reply,
) -> CommandResult {
    reply.array(names.len());
    let Some(mut hash) = db.edit_hash(key, names.iter()).object::<Hash>()? else {
        names.iter().for_each(|_| reply.integer(Outcome::NoField as i64));
        return Ok(());
    };
    if retiming.deadline.is_some() {
        hash.allow_deadlines();
    }
    names.iter().for_each(|name| reply.integer(retiming.apply(&mut hash, name) as i64));
    retiming.finish(hash);
    retiming.journal(db, key);
    Ok(())
}

fn hexpire(db: &mut Db, args: &Args, reply: &mut Reply, form: TimeForm) -> CommandResult {
    let (now, condition) = (db.now(), args[3].one_of(Condition::KEYWORDS));
    let (deadline, names) = parse_for_hash(db, &args[1], || {
        let deadline = parse_deadline(form, &args[2], now)?;
        let index = 3 + usize::from(condition.is_some());
        Ok((deadline, parse_names(args, index, FieldsError::BadCountToExpire)?))
    })?;
    retime(db, &args[1], names, FieldTtlUpdate::new(Some(deadline), condition, db), reply)
}

fn hpersist(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    let names = parse_for_hash(db, &args[1], || parse_names(args, 2, FieldsError::BadCount))?;
    retime(db, &args[1], names, FieldTtlUpdate::new(None, None, db), reply)
}

fn httl(db: &mut Db, args: &Args, reply: &mut Reply, form: TimeForm) -> CommandResult {
    let names = parse_for_hash(db, &args[1], || parse_names(args, 2, FieldsError::BadCount))?;
    let (now, expiry_now) = (db.now(), db.expiry_now());
    let hash = db.read_hash(&args[1], names.iter())?;
    reply.array(names.len());
    for name in names.iter() {
        reply.integer(match hash.and_then(|hash| hash.find(name)).map(|field| field.deadline) {
            Some(None) => Outcome::NoDeadline as i64,
            Some(Some(deadline)) if deadline > expiry_now => form.amount_rounded_up(deadline, now),
            _ => Outcome::NoField as i64,
        });
    }
    Ok(())
}
