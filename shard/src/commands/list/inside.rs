//! Reading and changing a list by index or by value.

use std::ops::ControlFlow;

use crate::command::prelude::*;
use crate::commands::options::{at_least, index_range};
use crate::types::list::End::{self, Head, Tail};
use crate::types::list::List;

pub const COMMANDS: &[DataCommand] = &[
    DataCommand::new("llen", Exactly(2), llen)
        .about(Group::List, "1.0.0", "Counts the elements of a list.")
        .syntax("key")
        .flags(&[ReadOnly, Fast])
        .keys(&[KeySpec::at(1, &[Ro])]),
    DataCommand::new("lindex", Exactly(3), lindex)
        .about(Group::List, "1.0.0", "Reads the element at an index.")
        .syntax("key index")
        .flags(&[ReadOnly])
        .keys(&[KeySpec::at(1, &[Ro, Access])]),
    DataCommand::new("lrange", Exactly(4), lrange)
        .about(Group::List, "1.0.0", "Reads the elements from one index to another.")
        .syntax("key start stop")
        .flags(&[ReadOnly, Light])
        .keys(&[KeySpec::at(1, &[Ro, Access])]),
    DataCommand::new("lpos", AtLeast(3), lpos)
        .about(Group::List, "6.0.6", "Finds the indexes at which an element occurs.")
        .syntax("key element [RANK rank] [COUNT count] [MAXLEN length]")
        .flags(&[ReadOnly])
        .keys(&[KeySpec::at(1, &[Ro, Access])]),
    DataCommand::new("lset", Exactly(4), lset)
        .about(Group::List, "1.0.0", "Replaces the element at an index.")
        .syntax("key index element")
        .flags(&[Write, DenyOom])
        .keys(&[KeySpec::at(1, &[Rw, Update])]),
    DataCommand::new("linsert", Exactly(5), linsert)
        .about(Group::List, "2.2.0", "Adds an element next to the first copy of another.")
        .syntax("key <BEFORE | AFTER> pivot element")
        .flags(&[Write, DenyOom])
        .keys(&[KeySpec::at(1, &[Rw, Insert])]),
    DataCommand::new("lrem", Exactly(4), lrem)
        .about(
            Group::List,
            "1.0.0",
            "Removes copies of an element, from either end or all of them.",
        )
        .syntax("key count element")
        .flags(&[Write])
        .keys(&[KeySpec::at(1, &[Rw, Delete])]),
    DataCommand::new("ltrim", Exactly(4), ltrim)
        .about(Group::List, "1.0.0", "Keeps only the elements from one index to another.")
        .syntax("key start stop")
        .flags(&[Write])
        .keys(&[KeySpec::at(1, &[Rw, Delete])]),
];

client_errors! {
    enum ListError {
        IndexOutOfRange => "ERR index out of range",
        RankZero => "ERR RANK can't be zero: use 1 to start from the first match, 2 from the second ... or use negative to start from the end of the list",
        CountNegative => "ERR COUNT can't be negative",
        MaxLenNegative => "ERR MAXLEN can't be negative",
    }
}

/// The element that `index` names, if there is one. Negatives count from the tail.
fn resolve(index: i64, len: usize) -> Option<usize> {
    let from_head = if index < 0 { index + len as i64 } else { index };
    usize::try_from(from_head).ok().filter(|&index| index < len)
}

/// A count whose sign says which end to start from.
fn directed_count(arg: &[u8]) -> Result<(End, usize), ClientError> {
    let number = arg.integer()?;
    let count = number.checked_abs().ok_or(ClientError::NotNegatable)?;
    Ok((if number < 0 { Tail } else { Head }, count as usize))
}

fn unlimited_if_zero(limit: usize) -> usize {
    if limit == 0 { usize::MAX } else { limit }
}

fn llen(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    reply.count(db.read_as(&args[1])?.map_or(0, List::len));
    Ok(())
}

fn lindex(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    if let Some(list) = db.read_as::<List>(&args[1])?
        && let Some(index) = resolve(args[2].integer()?, list.len())
    {
        list.each(Head, index, 1, |element| reply.text(element));
    } else {
        reply.null();
    }
    Ok(())
}

fn lrange(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    let (start, stop) = (args[2].integer()?, args[3].integer()?);
    let list = db.read_as::<List>(&args[1])?;
    let range = index_range(start, stop, list.map_or(0, List::len));
    reply.array(range.len());
    if let Some(list) = list {
        list.each(Head, range.start, range.len(), |element| reply.text(element));
    }
    Ok(())
}

fn lpos(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    let (mut end, mut passed_over, mut count, mut searched) = (Head, 0, None, 0);
    let mut options = args.from(3);
    while let Some(option) = options.next() {
        let value = options.next().ok_or(ClientError::Syntax)?;
        if option.is("rank") {
            let (from, rank) = directed_count(value)?;
            (end, passed_over) = (from, rank.checked_sub(1).ok_or(ListError::RankZero)?);
        } else if option.is("count") {
            count = Some(at_least(value, 0, ListError::CountNegative)?);
        } else if option.is("maxlen") {
            searched = at_least(value, 0, ListError::MaxLenNegative)?;
        } else {
            return Err(ClientError::Syntax.into());
        }
    }
    let list = db.read_as::<List>(&args[1])?;
    let wanted = count.map_or(1, unlimited_if_zero);
    let write_indexes = |reply: &mut Reply| {
        let Some(list) = list else { return 0 };
        let mut matches = 0;
        list.search(end, &args[2], unlimited_if_zero(searched), |index| {
            matches += 1;
            if matches > passed_over {
                reply.count(index);
            }
            let is_done = matches == passed_over.saturating_add(wanted);
            if is_done { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        });
        matches.saturating_sub(passed_over)
    };
    if count.is_some() {
        reply.counted(Reply::array, write_indexes);
    } else if write_indexes(reply) == 0 {
        reply.null();
    }
    Ok(())
}

fn lset(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    let layout = db.limits().into();
    let mut list = db.edit_as::<List>(&args[1])?.ok_or(ClientError::NoSuchKey)?;
    let index = resolve(args[2].integer()?, list.len());
    // As in Redis, the encoding changes even if the index then turns out to be wrong.
    list.reserve(1, args[3].len(), layout);
    list.set(index.ok_or(ListError::IndexOutOfRange)?, &args[3]);
    list.shrink(layout);
    list.changed(Event::LSet);
    reply.ok();
    Ok(())
}

fn linsert(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    let side = args[2].one_of(&[("before", Head), ("after", Tail)]).ok_or(ClientError::Syntax)?;
    let layout = db.limits().into();
    let Some(mut list) = db.edit_as::<List>(&args[1])? else {
        reply.count(0);
        return Ok(());
    };
    list.reserve(1, args[4].len(), layout);
    match list.search(Head, &args[3], usize::MAX, ControlFlow::Break) {
        Some(pivot) => {
            list.insert(pivot, side, &args[4]);
            list.changed(Event::LInsert);
            reply.count(list.len());
        }
        None => reply.integer(-1),
    }
    Ok(())
}

fn lrem(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    let (end, limit) = directed_count(&args[2])?;
    let layout = db.limits().into();
    reply.count(db.edit_as::<List>(&args[1])?.map_or(0, |mut list| {
        let removed = list.remove_matches(end, &args[3], unlimited_if_zero(limit));
        if removed > 0 {
            list.shrink(layout);
            list.changed_by(Event::LRem, removed);
        }
        removed
    }));
    Ok(())
}

fn ltrim(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    let (start, stop) = (args[2].integer()?, args[3].integer()?);
    let layout = db.limits().into();
    if let Some(mut list) = db.edit_as::<List>(&args[1])? {
        let len = list.len();
        let kept = index_range(start, stop, len);
        list.remove(Head, kept.start);
        list.remove(Tail, len - kept.end);
        list.shrink(layout);
        list.changed_by(Event::LTrim, len - kept.len());
    }
    reply.ok();
    Ok(())
}
