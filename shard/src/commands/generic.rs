//! Commands on keys of any type.

use super::options::int32;
use crate::command::prelude::*;
use crate::keyspace::Entry;
use crate::keyspace::{Detached, KeyEdit, Reclaim};

const EACH_KEY_SUMMED: Route = Route::PerKey { stride: 1, merge: Merge::Sum };
const SUMMED_TIPS: &[&str] = &["request_policy:multi_shard", "response_policy:agg_sum"];

pub const COMMANDS: &[DataCommand] = &[
    DataCommand::new("del", AtLeast(2), del)
        .about(Group::Generic, "1.0.0", "Deletes keys.")
        .syntax("key [key ...]")
        .flags(&[Write, Light])
        .keys(&[KeySpec::rest(1, &[Rm, Delete])])
        .route(EACH_KEY_SUMMED)
        .tips(SUMMED_TIPS),
    DataCommand::new("unlink", AtLeast(2), unlink)
        .about(Group::Generic, "4.0.0", "Deletes keys, and frees large values in the background.")
        .syntax("key [key ...]")
        .flags(&[Write, Fast])
        .keys(&[KeySpec::rest(1, &[Rm, Delete])])
        .route(EACH_KEY_SUMMED)
        .tips(SUMMED_TIPS),
    DataCommand::new("exists", AtLeast(2), exists)
        .about(Group::Generic, "1.0.0", "Counts the keys that exist.")
        .syntax("key [key ...]")
        .flags(&[ReadOnly, Fast])
        .keys(&[KeySpec::rest(1, &[Ro])])
        .route(EACH_KEY_SUMMED)
        .tips(SUMMED_TIPS),
    DataCommand::new("touch", AtLeast(2), touch)
        .about(Group::Generic, "3.2.1", "Marks keys as just used, and counts those that exist.")
        .syntax("key [key ...]")
        .flags(&[ReadOnly, Fast])
        .keys(&[KeySpec::rest(1, &[Ro])])
        .route(EACH_KEY_SUMMED)
        .tips(SUMMED_TIPS),
    DataCommand::new("type", Exactly(2), value_type)
        .about(Group::Generic, "1.0.0", "Names the type of a key's value.")
        .syntax("key")
        .flags(&[ReadOnly, Fast])
        .keys(&[KeySpec::at(1, &[Ro])]),
    DataCommand::new("rename", Exactly(3), rename)
        .about(Group::Generic, "1.0.0", "Gives a key another name, replacing any key of that name.")
        .syntax("key newkey")
        .flags(&[Write])
        .keys(&[KeySpec::at(1, &[Rw, Access, Delete]), KeySpec::at(2, &[Ow, Update])]),
    DataCommand::new("renamenx", Exactly(3), renamenx)
        .about(Group::Generic, "1.0.0", "Gives a key another name, if that name is free.")
        .syntax("key newkey")
        .flags(&[Write, Fast])
        .keys(&[KeySpec::at(1, &[Rw, Access, Delete]), KeySpec::at(2, &[Ow, Insert])]),
    DataCommand::new("copy", AtLeast(3), copy)
        .about(Group::Generic, "6.2.0", "Copies a value and its TTL to another key.")
        .syntax("source destination [DB index] [REPLACE]")
        .flags(&[Write, DenyOom])
        .keys(&[KeySpec::at(1, &[Ro, Access]), KeySpec::at(2, &[Ow, Update])]),
    DataCommand::new("move", Exactly(3), move_key)
        .about(Group::Generic, "1.0.0", "Moves a key to a database that lacks it.")
        .syntax("key index")
        .flags(&[Write, Fast])
        .keys(&[KeySpec::at(1, &[Rw, Access, Update])]),
];

client_errors! {
    enum KeyError {
        SameObject => "ERR source and destination objects are the same",
        MoveInCluster => "ERR MOVE is not allowed in cluster mode",
    }
}

fn del(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    let reclaim = Reclaim::lazily_if(db.shards()[0].memory_settings().lazy_user_del);
    reply.count(args.from(1).filter(|key| db.edit(key).delete(reclaim)).count());
    Ok(())
}

fn unlink(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    reply.count(args.from(1).filter(|key| db.edit(key).delete(Reclaim::InBackground)).count());
    Ok(())
}

fn exists(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    reply.count(args.from(1).filter(|key| db.inspect(key).is_some()).count());
    Ok(())
}

fn touch(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    // It works even for a client that has asked for NO-TOUCH.
    let touches = std::mem::replace(&mut db.touches, true);
    reply.count(args.from(1).filter(|key| db.read(key).is_some()).count());
    db.touches = touches;
    Ok(())
}

fn value_type(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    reply.simple(db.inspect(&args[1]).map_or("none", |entry| entry.value_type().name()));
    Ok(())
}

fn rename(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    if args[1] == args[2] {
        db.peek(&args[1]).ok_or(ClientError::NoSuchKey)?;
    } else {
        transfer(db, &args[1], &args[2])?;
    }
    reply.ok();
    Ok(())
}

fn renamenx(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    db.peek(&args[1]).ok_or(ClientError::NoSuchKey)?;
    let free = !db.edit(&args[2]).exists();
    reply.flag(free);
    if free { transfer(db, &args[1], &args[2]) } else { Ok(()) }
}

fn transfer(db: &mut Db, from: &[u8], to: &[u8]) -> CommandResult {
    let value = db.edit(from).take(Event::Silent).ok_or(ClientError::NoSuchKey)?;
    store_as_new(db.edit(to), value, Event::Silent);
    db.edit(from).report(Event::RenameFrom);
    db.edit(to).report(Event::RenameTo);
    Ok(())
}

/// A key that gets another's value is announced as new, even if it existed. That comes before
/// the events of a move's two ends.
fn store_as_new(mut key: KeyEdit, value: Detached, event: Event) {
    if key.exists() {
        key.report(Event::New);
    }
    key.attach(value, event);
}

fn copy(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    let (mut target, mut replace) = (db.index(), false);
    let mut options = args.from(3);
    while let Some(option) = options.next() {
        if option.is("replace") {
            replace = true;
        } else {
            let number = options.next().filter(|_| option.is("db")).ok_or(ClientError::Syntax)?;
            target = db.database(int32(number)?)?;
        }
    }
    if target == db.index() && args[1] == args[2] {
        return Err(KeyError::SameObject.into());
    }
    let allowed = db.read(&args[1]).is_some()
        && (replace || db.in_database(target, |db| !db.edit(&args[2]).exists()));
    if let Some(value) = db.reread_key(&args[1]).filter(|_| allowed).map(Entry::copy) {
        db.in_database(target, |db| store_as_new(db.edit(&args[2]), value, Event::CopyTo));
    }
    reply.flag(allowed);
    Ok(())
}

fn move_key(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    if db.map().is_clustered() {
        return Err(KeyError::MoveInCluster.into());
    }
    let (key, target) = (&args[1], db.database(int32(&args[2])?)?);
    if target == db.index() {
        return Err(KeyError::SameObject.into());
    }
    let free = db.in_database(target, |db| db.peek(key).is_none());
    let value = free.then(|| db.edit(key).take(Event::Silent)).flatten();
    reply.flag(value.is_some());
    if let Some(value) = value {
        db.in_database(target, |db| store_as_new(db.edit(key), value, Event::Silent));
        db.edit(key).report(Event::MoveFrom);
        db.in_database(target, |db| db.edit(key).report(Event::MoveTo));
    }
    Ok(())
}
