//! Setting, deleting and adding to the fields of a hash.

use super::deadlines::journal_kept_deadline;
use super::{READ_AND_UPDATED, UPDATED};
use crate::command::prelude::*;
use crate::commands::journal::journal;
use crate::text::long_double::LongDouble;
use crate::text::parse_integer;
use crate::types::hash::{Field, Hash};

const PAIRS_SYNTAX: &str = "key field value [field value ...]";

pub const COMMANDS: &[DataCommand] = &[
    DataCommand::new("hset", AtLeast(4), |db, args, reply| {
        set_pairs(db, args).map(|added| reply.count(added))
    })
    .about(Group::Hash, "2.0.0", "Sets fields, clearing their TTLs, and counts the new ones.")
    .syntax(PAIRS_SYNTAX)
    .flags(&[Write, DenyOom, Fast])
    .keys(UPDATED),
    DataCommand::new("hmset", AtLeast(4), |db, args, reply| {
        set_pairs(db, args).map(|_| reply.ok())
    })
    .about(Group::Hash, "2.0.0", "Sets fields, as HSET does, and answers OK.")
    .syntax(PAIRS_SYNTAX)
    .flags(&[Write, DenyOom, Fast])
    .keys(UPDATED),
    DataCommand::new("hsetnx", Exactly(4), hsetnx)
        .about(Group::Hash, "2.0.0", "Sets a field unless it exists.")
        .syntax("key field value")
        .flags(&[Write, DenyOom, Fast])
        .keys(&[KeySpec::at(1, &[Rw, Insert])]),
    DataCommand::new("hdel", AtLeast(3), hdel)
        .about(Group::Hash, "2.0.0", "Deletes fields.")
        .syntax("key field [field ...]")
        .flags(&[Write, Fast])
        .keys(&[KeySpec::at(1, &[Rw, Delete])]),
    DataCommand::new("hincrby", Exactly(4), hincrby)
        .about(Group::Hash, "2.0.0", "Adds to an integer field; a missing one counts as zero.")
        .syntax("key field increment")
        .flags(&[Write, DenyOom, Fast])
        .keys(READ_AND_UPDATED),
    DataCommand::new("hincrbyfloat", Exactly(4), hincrbyfloat)
        .about(Group::Hash, "2.6.0", "Adds to a decimal number in a field.")
        .syntax("key field increment")
        .flags(&[Write, DenyOom, Fast])
        .keys(READ_AND_UPDATED),
];

client_errors! {
    enum ValueError {
        NotInteger => "ERR hash value is not an integer",
        NotFloat => "ERR hash value is not a float",
        InfiniteIncrement => "ERR value is NaN or Infinity",
    }
}

/// Returns the number of new fields.
fn set_pairs(db: &mut Db, args: &Args) -> CommandResult<usize> {
    let (pairs, limits) = (args.pairs(2).ok_or(CommandError::WrongArity)?, db.limits());
    let names = pairs.clone().map(|(name, _)| name);
    let mut edit = db.edit_hash(&args[1], names).object_or_new::<Hash>()?;
    let hash = &mut *edit;
    let count = pairs.len();
    hash.prepare_for(count, &limits);
    let fields = pairs.map(|(name, value)| Field { name, value, deadline: None });
    let added = fields.filter(|&field| hash.set(field, &limits)).count();
    edit.changed_by(Event::HSet, count);
    Ok(added)
}

fn hsetnx(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    let (name, limits) = (&args[2], db.limits());
    let mut hash = db.edit_hash(&args[1], [name]).object_or_new::<Hash>()?;
    let is_new = hash.find(name).is_none();
    if is_new {
        hash.set(Field { name, value: &args[3], deadline: None }, &limits);
        hash.changed(Event::HSet);
    }
    reply.flag(is_new);
    Ok(())
}

fn hdel(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    let mut removed = 0;
    if let Some(mut hash) = db.edit_hash(&args[1], args.from(2)).object::<Hash>()? {
        removed = args.from(2).filter(|name| hash.remove(name)).count();
        if removed > 0 {
            hash.changed_by(Event::HDel, removed);
        }
    }
    reply.count(removed);
    Ok(())
}

/// Replaces a field's value, "0" if it is missing, by what `change` makes of it. The field keeps
/// its deadline. Returns the new value.
fn update<T: AsRef<[u8]>>(
    db: &mut Db,
    args: &Args,
    event: Event,
    change: impl FnOnce(&[u8]) -> CommandResult<T>,
) -> CommandResult<T> {
    let (name, limits) = (&args[2], db.limits());
    let mut hash = db.edit_hash(&args[1], [name]).object_or_new::<Hash>()?;
    let old = hash.find(name).unwrap_or(Field { name, value: b"0", deadline: None });
    let (value, deadline) = (change(old.value)?, old.deadline);
    hash.set(Field { name, value: value.as_ref(), deadline }, &limits);
    hash.changed(event);
    Ok(value)
}

fn hincrby(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    let (increment, digits) = (args[3].integer()?, &mut itoa::Buffer::new());
    update(db, args, Event::HIncrBy, move |old| {
        let old = parse_integer(old).ok_or(ValueError::NotInteger)?;
        let sum = old.checked_add(increment).ok_or(ClientError::Overflow)?;
        reply.integer(sum);
        Ok(digits.format(sum))
    })?;
    Ok(())
}

fn hincrbyfloat(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    let increment = LongDouble::parse(&args[3]).ok_or(ClientError::NotFloat)?;
    if !increment.is_finite() {
        return Err(ValueError::InfiniteIncrement.into());
    }
    let sum = update(db, args, Event::HIncrByFloat, |old| {
        let old = LongDouble::parse(old).ok_or(ValueError::NotFloat)?;
        let sum = old.checked_add(increment).ok_or(ClientError::NotFinite)?.to_plain();
        reply.bulk(sum.as_bytes());
        Ok(sum)
    })?;
    if db.is_journalling() {
        journal!(db, "HSET", args[1], args[2], sum);
        journal_kept_deadline(db, &args[1], &args[2]);
    }
    Ok(())
}
