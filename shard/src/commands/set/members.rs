//! Adding, removing, testing and listing the members of a set.

use super::reply_members;
use crate::command::prelude::*;
use crate::commands::journal::{self, journal};
use crate::commands::options::at_least;
use crate::commands::random::{self, Count, Population};
use crate::commands::scan::{ScanOptions, Scanned, parse_cursor, reply_cursor};
use crate::dict::Keyed;
use crate::types::set::Set;
use crate::types::{Encoding, Object};

const READ: &[KeySpec] = &[KeySpec::at(1, &[Ro, Access])];

pub const COMMANDS: &[DataCommand] = &[
    DataCommand::new("sadd", AtLeast(3), sadd)
        .about(Group::Set, "1.0.0", "Adds members to a set, and counts the new ones.")
        .syntax("key member [member ...]")
        .flags(&[Write, DenyOom, Fast])
        .keys(&[KeySpec::at(1, &[Rw, Insert])]),
    DataCommand::new("srem", AtLeast(3), srem)
        .about(Group::Set, "1.0.0", "Removes members from a set.")
        .syntax("key member [member ...]")
        .flags(&[Write, Fast])
        .keys(&[KeySpec::at(1, &[Rw, Delete])]),
    DataCommand::new("smove", Exactly(4), smove)
        .about(Group::Set, "1.0.0", "Takes a member out of one set and puts it in another.")
        .syntax("source destination member")
        .flags(&[Write, Fast])
        .keys(&[KeySpec::at(1, &[Rw, Access, Delete]), KeySpec::at(2, &[Rw, Insert])]),
    DataCommand::new("spop", AtLeast(2), spop)
        .about(Group::Set, "1.0.0", "Removes and gives members chosen at random.")
        .syntax("key [count]")
        .flags(&[Write, Fast])
        .keys(&[KeySpec::at(1, &[Rw, Access, Delete])])
        .tips(&["nondeterministic_output"]),
    DataCommand::new("scard", Exactly(2), scard)
        .about(Group::Set, "1.0.0", "Counts a set's members.")
        .syntax("key")
        .flags(&[ReadOnly, Fast])
        .keys(&[KeySpec::at(1, &[Ro])]),
    DataCommand::new("sismember", Exactly(3), sismember)
        .about(Group::Set, "1.0.0", "Tells whether a set has a member.")
        .syntax("key member")
        .flags(&[ReadOnly, Fast])
        .keys(&[KeySpec::at(1, &[Ro])]),
    DataCommand::new("smismember", AtLeast(3), smismember)
        .about(Group::Set, "6.2.0", "Tells which of several members a set has.")
        .syntax("key member [member ...]")
        .flags(&[ReadOnly, Fast])
        .keys(READ),
    DataCommand::new("smembers", Exactly(2), smembers)
        .about(Group::Set, "1.0.0", "Lists a whole set.")
        .syntax("key")
        .flags(&[ReadOnly, Light])
        .keys(READ)
        .tips(&["nondeterministic_output_order"]),
    DataCommand::new("srandmember", AtLeast(2), srandmember)
        .about(Group::Set, "1.0.0", "Gives members at random; a negative count allows repeats.")
        .syntax("key [count]")
        .flags(&[ReadOnly])
        .keys(READ)
        .tips(&["nondeterministic_output"]),
    DataCommand::new("sscan", AtLeast(3), sscan)
        .about(Group::Set, "2.8.0", "Walks a set's members, a few in each call.")
        .syntax("key cursor [MATCH pattern] [COUNT count]")
        .flags(&[ReadOnly])
        .keys(READ)
        .tips(&["nondeterministic_output"]),
];

/// SPOP chooses the encoding afresh when it takes this many members for each that it leaves.
const POPPED_PER_SURVIVOR: usize = 5;

impl<'a> Population for &'a Set {
    type Element = Text<'a>;

    fn size(self) -> usize {
        self.len()
    }

    fn draws_quickly(self) -> bool {
        self.encoding() != Encoding::Listpack
    }

    fn draw(self) -> Option<Text<'a>> {
        self.random()
    }

    fn list(self) -> Vec<Text<'a>> {
        self.iter().collect()
    }

    fn identity(member: Text) -> u64 {
        match member {
            Text::Integer(number) => number.cast_unsigned(),
            Text::Bytes(bytes) => bytes.as_ptr().addr() as u64,
        }
    }
}

fn add(db: &mut Db, key: &[u8], members: Args) -> Result<usize, ClientError> {
    let limits = db.limits();
    let mut set = db.edit_or_create::<Set>(key)?;
    let target = &mut *set;
    target.prepare_for(Text::Bytes(&members[0]), members.len(), &limits);
    let added = members.iter().filter(|member| target.insert(Text::Bytes(member), &limits)).count();
    if added > 0 {
        set.changed_by(Event::SAdd, added);
    }
    Ok(added)
}

fn remove(db: &mut Db, key: &[u8], members: Args) -> Result<usize, ClientError> {
    let Some(mut set) = db.edit_as::<Set>(key)? else { return Ok(0) };
    let removed = members.iter().filter(|member| set.remove(Text::Bytes(member))).count();
    if removed > 0 {
        set.changed_by(Event::SRem, removed);
    }
    Ok(removed)
}

fn sadd(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    reply.count(add(db, &args[1], args.slice(2..))?);
    Ok(())
}

fn srem(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    reply.count(remove(db, &args[1], args.slice(2..))?);
    Ok(())
}

fn smove(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    let (source, destination, member) = (&args[1], &args[2], &args[3]);
    let found = db.edit_as::<Set>(source)?.map(|set| set.contains(Text::Bytes(member)));
    if found.is_some() {
        db.edit_as::<Set>(destination)?;
    }
    if found == Some(true) && source != destination {
        remove(db, source, args.slice(3..))?;
        add(db, destination, args.slice(3..))?;
    }
    reply.flag(found == Some(true));
    Ok(())
}

fn spop(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    match args.len() {
        2 => pop_one(db, &args[1], reply),
        3 => pop_several(db, &args[1], at_least(&args[2], 0, ClientError::NotPositive)?, reply),
        _ => Err(ClientError::Syntax.into()),
    }
}

fn pop_one(db: &mut Db, key: &[u8], reply: &mut Reply) -> CommandResult {
    let set = db.edit_as::<Set>(key)?;
    let member = set.as_ref().and_then(|set| set.random()).map(|member| member.bytes().to_vec());
    reply.text_or_null(member.as_deref().map(Text::Bytes));
    let Some((mut set, member)) = set.zip(member) else { return Ok(()) };
    reply.ensure_room(0)?;
    set.remove(Text::Bytes(&member));
    set.changed(Event::SPop);
    drop(set);
    journal!(db, "SREM", key, member);
    Ok(())
}

fn pop_several(db: &mut Db, key: &[u8], count: usize, reply: &mut Reply) -> CommandResult {
    let limits = db.limits();
    let Some(mut set) = db.edit_as::<Set>(key)?.filter(|_| count > 0) else {
        reply.set(0);
        return Ok(());
    };
    let count = count.min(set.len());
    let chosen = if count == set.len() {
        reply_members(&set, reply);
        reply.ensure_room(0)?;
        *set = Set::default();
        None
    } else {
        let chosen = random::distinct(&*set, count);
        reply.set(count);
        chosen.iter().for_each(|&member| reply.text(member));
        reply.ensure_room(0)?;
        let chosen: Vec<_> = chosen.into_iter().map(|member| member.bytes().to_vec()).collect();
        chosen.iter().for_each(|member| _ = set.remove(Text::Bytes(member)));
        if set.dict().is_some() && set.len() * POPPED_PER_SURVIVOR <= count {
            set.repack(&limits);
        }
        Some(chosen)
    };
    set.changed_by(Event::SPop, count);
    drop(set);
    match chosen {
        Some(chosen) => journal::in_batches(db, "SREM", key, &chosen),
        None => journal::removal(db, key, Event::Del),
    }
    Ok(())
}

fn scard(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    reply.count(db.read_as::<Set>(&args[1])?.map_or(0, Set::len));
    Ok(())
}

fn sismember(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    let set = db.read_as::<Set>(&args[1])?;
    for member in args.from(2) {
        reply.flag(set.is_some_and(|set| set.contains(Text::Bytes(member))));
    }
    Ok(())
}

fn smismember(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    reply.array(args.len() - 2);
    sismember(db, args, reply)
}

fn smembers(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    reply_members(db.read_as(&args[1])?.unwrap_or(&Set::default()), reply);
    Ok(())
}

fn srandmember(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    if args.len() > 3 {
        return Err(ClientError::Syntax.into());
    }
    let count = args.get(2).map(Count::parse).transpose()?;
    match (db.read_as::<Set>(&args[1])?, count) {
        (set, None) => reply.text_or_null(set.and_then(Set::random)),
        (None, Some(_)) => reply.array(0),
        (Some(set), Some(count)) => {
            random::reply_sample(set, count, 1, reply, |reply, member| reply.text(member))?
        }
    }
    Ok(())
}

fn sscan(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    let cursor = parse_cursor(&args[2])?;
    let Some(set) = db.read_as::<Set>(&args[1])? else {
        reply_cursor(0, reply);
        reply.array(0);
        return Ok(());
    };
    let options = ScanOptions::parse(args.from(3), Scanned::Members)?;
    let (cursor, members): (_, Vec<_>) = match set.dict() {
        Some(dict) => {
            let (cursor, members) = options.walk(dict, cursor);
            (cursor, members.into_iter().map(|member| Text::Bytes(member.key())).collect())
        }
        None => (0, set.iter().filter(|member| options.selects(&member.bytes())).collect()),
    };
    reply_cursor(cursor, reply);
    reply.array(members.len());
    members.into_iter().for_each(|member| reply.text(member));
    Ok(())
}
