//! Strings used as numbers.

use super::journal;
use crate::command::prelude::*;
use crate::keyspace::Ttl;
use crate::text::long_double::LongDouble;

const COUNTER: &[KeySpec] = &[KeySpec::at(1, &[Rw, Access, Update])];

pub const COMMANDS: &[DataCommand] = &[
    DataCommand::new("incr", Exactly(2), |db, args, reply| add(db, &args[1], 1, reply))
        .about(Group::String, "1.0.0", "Adds one to an integer; a missing key counts as zero.")
        .syntax("key")
        .flags(&[Write, DenyOom, Fast])
        .keys(COUNTER),
    DataCommand::new("decr", Exactly(2), |db, args, reply| add(db, &args[1], -1, reply))
        .about(Group::String, "1.0.0", "Subtracts one from an integer.")
        .syntax("key")
        .flags(&[Write, DenyOom, Fast])
        .keys(COUNTER),
    DataCommand::new("incrby", Exactly(3), |db, args, reply| {
        add(db, &args[1], args[2].integer()?, reply)
    })
    .about(Group::String, "1.0.0", "Adds to an integer.")
    .syntax("key increment")
    .flags(&[Write, DenyOom, Fast])
    .keys(COUNTER),
    DataCommand::new("decrby", Exactly(3), decrby)
        .about(Group::String, "1.0.0", "Subtracts from an integer.")
        .syntax("key decrement")
        .flags(&[Write, DenyOom, Fast])
        .keys(COUNTER),
    DataCommand::new("incrbyfloat", Exactly(3), incrbyfloat)
        .about(Group::String, "2.6.0", "Adds to a decimal number.")
        .syntax("key increment")
        .flags(&[Write, DenyOom, Fast])
        .keys(COUNTER),
];

client_errors! {
    enum CounterError {
        DecrementOverflow => "ERR decrement would overflow",
    }
}

fn add(db: &mut Db, key: &[u8], increment: i64, reply: &mut Reply) -> CommandResult {
    let mut key = db.edit(key);
    let old = key.string()?.map_or(Some(0), Text::integer).ok_or(ClientError::NotInteger)?;
    let sum = old.checked_add(increment).ok_or(ClientError::Overflow)?;
    key.set_string(Text::Integer(sum), Ttl::Keep, Event::IncrBy);
    reply.integer(sum);
    Ok(())
}

fn decrby(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    let increment = args[2].integer()?.checked_neg().ok_or(CounterError::DecrementOverflow)?;
    add(db, &args[1], increment, reply)
}

fn incrbyfloat(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    let mut key = db.edit(&args[1]);
    let old = key.string()?.map_or(Some(LongDouble::ZERO), |text| LongDouble::parse(&text.bytes()));
    let (old, increment) = old.zip(LongDouble::parse(&args[2])).ok_or(ClientError::NotFloat)?;
    let sum = old.checked_add(increment).ok_or(ClientError::NotFinite)?.to_plain();
    key.set_string(Text::Bytes(sum.as_bytes()), Ttl::Keep, Event::IncrByFloat);
    journal::string(db, &args[1], sum.as_bytes(), Ttl::Keep);
    reply.bulk(sum.as_bytes());
    Ok(())
}
