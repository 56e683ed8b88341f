//! Pushing to and popping from the ends of a list.

use std::ops::Range;

use super::{ENDS, pop_event, push_event};
use crate::command::prelude::*;
use crate::commands::journal::journal;
use crate::commands::options::{MultiPop, at_least, timeout_in_seconds};
use crate::keyspace::{Edit, Need, Wait};
use crate::types::list::End::{self, Head, Tail};
use crate::types::list::{Layout, List};

const PUSHED_KEY: &[KeySpec] = &[KeySpec::at(1, &[Rw, Insert])];
const POPPED_KEY: &[KeySpec] = &[KeySpec::at(1, &[Rw, Access, Delete])];
const AWAITED_KEYS: &[KeySpec] = &[KeySpec::range(1, -2, 1, &[Rw, Access, Delete])];

pub const COMMANDS: &[DataCommand] = &[
    DataCommand::new("lpush", AtLeast(3), |db, args, reply| push(db, args, reply, Head))
        .about(Group::List, "1.0.0", "Adds elements at the head of a list.")
        .syntax("key element [element ...]")
        .flags(&[Write, DenyOom, Fast])
        .keys(PUSHED_KEY),
    DataCommand::new("rpush", AtLeast(3), |db, args, reply| push(db, args, reply, Tail))
        .about(Group::List, "1.0.0", "Adds elements at the tail of a list.")
        .syntax("key element [element ...]")
        .flags(&[Write, DenyOom, Fast])
        .keys(PUSHED_KEY),
    DataCommand::new("lpushx", AtLeast(3), |db, args, reply| pushx(db, args, reply, Head))
        .about(Group::List, "2.2.0", "Adds elements at the head of a list that already exists.")
        .syntax("key element [element ...]")
        .flags(&[Write, DenyOom, Fast])
        .keys(PUSHED_KEY),
    DataCommand::new("rpushx", AtLeast(3), |db, args, reply| pushx(db, args, reply, Tail))
        .about(Group::List, "2.2.0", "Adds elements at the tail of a list that already exists.")
        .syntax("key element [element ...]")
        .flags(&[Write, DenyOom, Fast])
        .keys(PUSHED_KEY),
    DataCommand::new("lpop", AtLeast(2), |db, args, reply| pop(db, args, reply, Head))
        .about(Group::List, "1.0.0", "Takes elements from the head of a list.")
        .syntax("key [count]")
        .flags(&[Write, Fast])
        .keys(POPPED_KEY),
    DataCommand::new("rpop", AtLeast(2), |db, args, reply| pop(db, args, reply, Tail))
        .about(Group::List, "1.0.0", "Takes elements from the tail of a list.")
        .syntax("key [count]")
        .flags(&[Write, Fast])
        .keys(POPPED_KEY),
    DataCommand::new("blpop", AtLeast(3), |db, args, reply| bpop(db, args, reply, Head))
        .about(
            Group::List,
            "2.0.0",
            "Takes the head of the first list that exists, or waits for one.",
        )
        .syntax("key [key ...] timeout")
        .flags(&[Write, Blocking])
        .keys(AWAITED_KEYS),
    DataCommand::new("brpop", AtLeast(3), |db, args, reply| bpop(db, args, reply, Tail))
        .about(
            Group::List,
            "2.0.0",
            "Takes the tail of the first list that exists, or waits for one.",
        )
        .syntax("key [key ...] timeout")
        .flags(&[Write, Blocking])
        .keys(AWAITED_KEYS),
    DataCommand::new("lmpop", AtLeast(4), lmpop)
        .about(Group::List, "7.0.0", "Takes elements from the first list that exists.")
        .syntax("numkeys key [key ...] <LEFT | RIGHT> [COUNT count]")
        .flags(&[Write])
        .keys(&[KeySpec::counted(1, &[Rw, Access, Delete])]),
    DataCommand::new("blmpop", AtLeast(5), blmpop)
        .about(
            Group::List,
            "7.0.0",
            "Takes elements from the first list that exists, or waits for one.",
        )
        .syntax("timeout numkeys key [key ...] <LEFT | RIGHT> [COUNT count]")
        .flags(&[Write, Blocking])
        .keys(&[KeySpec::counted(2, &[Rw, Access, Delete])]),
];

fn push(db: &mut Db, args: &Args, reply: &mut Reply, end: End) -> CommandResult {
    let layout = db.limits().into();
    reply.count(push_all(db.edit_or_create(&args[1])?, args, end, layout));
    Ok(())
}

fn pushx(db: &mut Db, args: &Args, reply: &mut Reply, end: End) -> CommandResult {
    let layout = db.limits().into();
    reply.count(db.edit_as(&args[1])?.map_or(0, |edit| push_all(edit, args, end, layout)));
    Ok(())
}

/// Returns the list's new length.
#[inline]
fn push_all(mut edit: Edit<List>, args: &Args, end: End, layout: Layout) -> usize {
    let (list, values) = (&mut *edit, args.from(2));
    list.reserve(values.len(), values.clone().map(<[u8]>::len).sum(), layout);
    values.for_each(|value| list.push(end, value));
    let len = list.len();
    edit.changed_by(push_event(end), args.len() - 2);
    len
}

/// What to take from a list: an array of up to `count` elements, or else one on its own.
#[derive(Clone, Copy)]
struct Pop {
    end: End,
    count: Option<usize>,
}

impl Pop {
    /// Returns the number taken.
    #[inline]
    fn take(self, mut edit: Edit<List>, layout: Layout, reply: &mut Reply) -> CommandResult<usize> {
        let list = &mut *edit;
        let count = self.count.unwrap_or(1).min(list.len());
        if self.count.is_some() {
            reply.array(count);
        }
        if count > 0 {
            list.each(self.end, 0, count, |element| reply.text(element));
            reply.ensure_room(0)?;
            list.remove(self.end, count);
            list.shrink(layout);
            edit.changed_by(pop_event(self.end), count);
        }
        Ok(count)
    }

    /// Answers with the first of `keys` that exists and what it gave. Returns whether one did.
    fn take_from_first(self, db: &mut Db, keys: Args, reply: &mut Reply) -> CommandResult<bool> {
        let layout = db.limits().into();
        for key in keys.iter() {
            let Some(edit) = db.edit_as(key)? else { continue };
            reply.array(2);
            reply.bulk(key);
            let taken = self.take(edit, layout, reply)?;
            let name = if self.end == Head { "LPOP" } else { "RPOP" };
            match self.count {
                Some(_) => journal!(db, name, key, taken),
                None => journal!(db, name, key),
            }
            return Ok(true);
        }
        Ok(false)
    }

    fn take_or_wait(
        self,
        db: &mut Db,
        args: &Args,
        keys: Range<usize>,
        timeout: &[u8],
        reply: &mut Reply,
    ) -> CommandResult {
        let deadline = timeout_in_seconds(timeout, db.now())?;
        let taken = self.take_from_first(db, args.slice(keys.clone()), reply)?;
        if taken { Ok(()) } else { Err(Wait::new(keys, Need::List, deadline).into()) }
    }
}

fn pop(db: &mut Db, args: &Args, reply: &mut Reply, end: End) -> CommandResult {
    if args.len() > 3 {
        return Err(CommandError::WrongArity);
    }
    let count =
        args.get(2).map(|count| at_least(count, 0, ClientError::NotPositive)).transpose()?;
    let layout = db.limits().into();
    match db.edit_as(&args[1])? {
        Some(edit) => _ = Pop { end, count }.take(edit, layout, reply)?,
        None if count.is_some() => reply.null_array(),
        None => reply.null(),
    }
    Ok(())
}

fn bpop(db: &mut Db, args: &Args, reply: &mut Reply, end: End) -> CommandResult {
    let last = args.len() - 1;
    Pop { end, count: None }.take_or_wait(db, args, 1..last, &args[last], reply)
}

fn lmpop(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    let (keys, pop) = parse_multi_pop(args, 1)?;
    if !pop.take_from_first(db, args.slice(keys), reply)? {
        reply.null_array();
    }
    Ok(())
}

fn blmpop(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    let (keys, pop) = parse_multi_pop(args, 2)?;
    pop.take_or_wait(db, args, keys, &args[1], reply)
}

/// Reads `numkeys key... <LEFT | RIGHT> [COUNT count]`, which starts at argument `start`.
fn parse_multi_pop(args: &Args, start: usize) -> Result<(Range<usize>, Pop), ClientError> {
    let MultiPop { keys, end, count } = MultiPop::parse(args, start, ENDS)?;
    Ok((keys, Pop { end, count: Some(count) }))
}
