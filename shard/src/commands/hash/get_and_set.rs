//! HGETDEL, HGETEX and HSETEX, which join two steps into one. They follow Redis 8.2.

use super::deadlines::{FieldTtlUpdate, journal_deadline, journal_kept_deadline};
use super::field_list::{FieldsError, parse_deadline, parse_for_hash, parse_names};
use super::{READ_AND_UPDATED, UPDATED, reply_value};
use crate::UnixMs;
use crate::command::prelude::*;
use crate::command::quoted;
use crate::commands::journal::journal;
use crate::commands::options::{TimeForm, at_least};
use crate::keyspace::{Edit, Ttl};
use crate::types::hash::{Field, Hash};

pub const COMMANDS: &[DataCommand] = &[
    DataCommand::new("hgetdel", AtLeast(5), hgetdel)
        .about(Group::Hash, "8.0.0", "Reads fields and deletes them.")
        .syntax("key FIELDS numfields field [field ...]")
        .flags(&[Write, Fast])
        .keys(&[KeySpec::at(1, &[Rw, Access, Delete])]),
    DataCommand::new("hgetex", AtLeast(5), hgetex)
        .about(Group::Hash, "8.0.0", "Reads fields and changes their TTLs.")
        .syntax("key [EX seconds | PX milliseconds | EXAT unix-seconds | PXAT unix-milliseconds | PERSIST] FIELDS numfields field [field ...]")
        .flags(&[Write, Fast])
        .keys(READ_AND_UPDATED),
    DataCommand::new("hsetex", AtLeast(6), hsetex)
        .about(Group::Hash, "8.0.0", "Sets fields together with their TTL.")
        .syntax("key [FNX | FXX] [EX seconds | PX milliseconds | EXAT unix-seconds | PXAT unix-milliseconds | KEEPTTL] FIELDS numfields field value [field value ...]")
        .flags(&[Write, DenyOom, Fast])
        .keys(UPDATED),
];

client_errors! {
    enum SetError {
        TwoConditions => "ERR Only one of FXX or FNX arguments can be specified",
        TwoTtlOptions => "ERR Only one of EX, PX, EXAT, PXAT or KEEPTTL arguments can be specified",
        TimeMissing => "ERR missing expire time",
        BadCount => "ERR invalid number of fields",
    }
}

/// Starts the reply of a command that may delete what it reads, having checked that all of it will
/// fit. If there is no hash, it finishes the reply too.
fn open_for_reading<'d, 'k>(
    db: &'d mut Db,
    key: &'k [u8],
    names: Args,
    reply: &mut Reply,
) -> CommandResult<Option<Edit<'d, 'k, Hash>>> {
    const FRAMING_BYTES_MAX: usize = 16;
    reply.array(names.len());
    let Some(hash) = db.edit_hash(key, names.iter()).object::<Hash>()? else {
        names.iter().for_each(|_| reply.null());
        return Ok(None);
    };
    let bytes = |name| FRAMING_BYTES_MAX + hash.find(name).map_or(0, |field| field.value.len());
    reply.ensure_room(names.iter().map(bytes).sum())?;
    Ok(Some(hash))
}

fn hgetdel(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    let names = parse_for_hash(db, &args[1], || parse_names(args, 2, FieldsError::BadCount))?;
    let expiry_now = db.expiry_now();
    let Some(mut hash) = open_for_reading(db, &args[1], names, reply)? else { return Ok(()) };
    let len = hash.len();
    for name in names.iter() {
        reply_value(Some(&hash), name, expiry_now, reply);
        hash.remove(name);
    }
    let removed = len - hash.len();
    if removed > 0 {
        hash.changed_by(Event::HDel, removed);
        drop(hash);
        journal!(db, "HDEL", args[1]; names.iter());
    }
    Ok(())
}

fn hgetex(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    let (now, expiry_now) = (db.now(), db.expiry_now());
    let (deadline, names) = parse_for_hash(db, &args[1], || {
        let (deadline, index) = match args[2].one_of(TimeForm::KEYWORDS) {
            Some(form) => (Some(Some(parse_deadline(form, &args[3], now)?)), 4),
            None if args[2].is("persist") => (Some(None), 3),
            None => (None, 2),
        };
        if index + 2 > args.len() {
            return Err(CommandError::WrongArity);
        }
        Ok((deadline, parse_names(args, index, FieldsError::BadCount)?))
    })?;
    let mut retiming = deadline.map(|deadline| FieldTtlUpdate::new(deadline, None, db));
    let Some(mut hash) = open_for_reading(db, &args[1], names, reply)? else { return Ok(()) };
    for name in names.iter() {
        reply_value(Some(&hash), name, expiry_now, reply);
        if let Some(retiming) = &mut retiming {
            hash.allow_deadlines();
            retiming.apply(&mut hash, name);
        }
    }
    if let Some(retiming) = retiming {
        retiming.finish(hash);
        retiming.journal(db, &args[1]);
    }
    Ok(())
}

#[derive(Default)]
struct SetOptions {
    /// Whether every field must exist already (FXX), or none may (FNX).
    existing: Option<bool>,
    ttl: Option<Ttl>,
}

impl SetOptions {
    /// Returns the options and the index of the first field.
    fn parse(args: &Args, now: UnixMs) -> CommandResult<(Self, usize)> {
        let (mut parsed, mut rest) = (Self::default(), args.from(2));
        loop {
            let option = rest.next().ok_or(CommandError::WrongArity)?;
            let form = option.one_of(TimeForm::KEYWORDS);
            if option.is("fields") {
                let count = rest.next().filter(|_| rest.len() >= 2);
                let count = count.ok_or(CommandError::WrongArity)?;
                let count = at_least(count, 1, SetError::BadCount)?;
                i32::try_from(count).map_err(|_| SetError::BadCount)?;
                let complete = rest.len() == count * 2;
                let start = args.len() - rest.len();
                return complete.then_some((parsed, start)).ok_or(CommandError::WrongArity);
            } else if let Some(existing) = option.one_of(&[("fxx", true), ("fnx", false)]) {
                if parsed.existing.replace(existing).is_some() {
                    return Err(SetError::TwoConditions.into());
                }
            } else if form.is_none() && !option.is("keepttl") {
                let option = quoted(option, usize::MAX);
                return Err(CommandError::worded(&[b"ERR unknown argument: ", option]));
            } else if parsed.ttl.is_some() {
                return Err(SetError::TwoTtlOptions.into());
            } else if let Some(form) = form {
                let amount = rest.next().ok_or(SetError::TimeMissing)?;
                parsed.ttl = Some(Ttl::Until(parse_deadline(form, amount, now)?));
            } else {
                parsed.ttl = Some(Ttl::Keep);
            }
        }
    }
}

fn hsetex(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    let (now, expiry_now, limits) = (db.now(), db.expiry_now(), db.limits());
    let (SetOptions { existing, ttl }, start) = SetOptions::parse(args, now)?;
    let pairs = args.pairs(start).ok_or(CommandError::WrongArity)?;
    let names = pairs.clone().map(|(name, _)| name);
    let mut hash = db.edit_hash(&args[1], names.clone()).object_or_new::<Hash>()?;
    let allowed =
        existing.is_none_or(|wanted| names.clone().all(|name| hash.find(name).is_some() == wanted));
    reply.flag(allowed);
    if !allowed {
        return Ok(());
    }
    hash.prepare_for(pairs.len(), &limits);
    let past = matches!(ttl, Some(Ttl::Until(deadline)) if deadline <= expiry_now);
    for (name, value) in pairs {
        let deadline = match ttl.unwrap_or(Ttl::Clear) {
            Ttl::Keep => hash.find(name).and_then(|field| field.deadline),
            Ttl::Clear => None,
            Ttl::Until(deadline) => Some(deadline),
        };
        hash.set(Field { name, value, deadline }, &limits);
        if past {
            hash.expire_field_now(name);
        }
    }
    hash.changed_by(Event::HSet, (args.len() - start) / 2);
    if let Some(Ttl::Until(_)) = ttl {
        hash.changed_by(if past { Event::HDel } else { Event::HExpire }, 0);
    }
    drop(hash);
    if past {
        journal!(db, "HDEL", args[1]; names);
    } else if db.is_journalling() {
        journal!(db, "HSET", args[1]; args.from(start));
        match ttl.unwrap_or(Ttl::Clear) {
            Ttl::Keep => names.for_each(|name| journal_kept_deadline(db, &args[1], name)),
            Ttl::Clear => {}
            Ttl::Until(deadline) => journal_deadline(db, &args[1], deadline, names),
        }
    }
    Ok(())
}
