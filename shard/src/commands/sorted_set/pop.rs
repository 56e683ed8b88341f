//! Taking members from either end, at once or when there are some.

use super::Shape;
use crate::command::prelude::*;
use crate::commands::journal::journal;
use crate::commands::options::{MultiPop, at_least, timeout_in_seconds};
use crate::keyspace::{Edit, Need, Wait};
use crate::types::sorted_set::Order::{self, Ascending, Descending};
use crate::types::sorted_set::SortedSet;

pub const COMMANDS: &[DataCommand] = &[
    DataCommand::new("zpopmin", AtLeast(2), |db, args, reply| zpop(db, args, reply, Ascending))
        .about(Group::SortedSet, "5.0.0", "Takes the members with the lowest scores.")
        .syntax("key [count]")
        .flags(&[Write, Fast])
        .keys(&[KeySpec::at(1, &[Rw, Access, Delete])]),
    DataCommand::new("zpopmax", AtLeast(2), |db, args, reply| zpop(db, args, reply, Descending))
        .about(Group::SortedSet, "5.0.0", "Takes the members with the highest scores.")
        .syntax("key [count]")
        .flags(&[Write, Fast])
        .keys(&[KeySpec::at(1, &[Rw, Access, Delete])]),
    DataCommand::new("bzpopmin", AtLeast(3), |db, args, reply| bzpop(db, args, reply, Ascending))
        .about(
            Group::SortedSet,
            "5.0.0",
            "Takes the lowest member of the first key that has one, waiting if none has.",
        )
        .syntax("key [key ...] timeout")
        .flags(&[Write, Blocking, Fast])
        .keys(&[KeySpec::range(1, -2, 1, &[Rw, Access, Delete])]),
    DataCommand::new("bzpopmax", AtLeast(3), |db, args, reply| bzpop(db, args, reply, Descending))
        .about(
            Group::SortedSet,
            "5.0.0",
            "Takes the highest member of the first key that has one, waiting if none has.",
        )
        .syntax("key [key ...] timeout")
        .flags(&[Write, Blocking, Fast])
        .keys(&[KeySpec::range(1, -2, 1, &[Rw, Access, Delete])]),
    DataCommand::new("zmpop", AtLeast(4), zmpop)
        .about(
            Group::SortedSet,
            "7.0.0",
            "Takes members from one end of the first key that has any.",
        )
        .syntax("numkeys key [key ...] <MIN | MAX> [COUNT count]")
        .flags(&[Write])
        .keys(&[KeySpec::counted(1, &[Rw, Access, Delete])]),
    DataCommand::new("bzmpop", AtLeast(5), bzmpop)
        .about(
            Group::SortedSet,
            "7.0.0",
            "Takes members from one end of the first key that has any, waiting if none has.",
        )
        .syntax("timeout numkeys key [key ...] <MIN | MAX> [COUNT count]")
        .flags(&[Write, Blocking])
        .keys(&[KeySpec::counted(2, &[Rw, Access, Delete])]),
];

const ENDS: &[(&str, Order)] = &[("min", Ascending), ("max", Descending)];

fn plain_name(order: Order) -> &'static str {
    if order == Ascending { "ZPOPMIN" } else { "ZPOPMAX" }
}

/// Replies with the first `count` members in `order`, which exist, and removes them.
fn take(
    mut set: Edit<SortedSet>,
    order: Order,
    count: usize,
    shape: Shape,
    reply: &mut Reply,
) -> CommandResult {
    let ranks = order.page(0..set.len(), 0, count);
    set.members(ranks.clone(), order).for_each(|member| shape.write(member, reply));
    reply.ensure_room(0)?;
    set.remove_ranks(ranks.clone());
    set.changed_by(if order == Ascending { Event::ZPopMin } else { Event::ZPopMax }, ranks.len());
    Ok(())
}

fn zpop(db: &mut Db, args: &Args, reply: &mut Reply, order: Order) -> CommandResult {
    let (count, shape) = match args.len() {
        2 => (1, Shape::Flat),
        3 => (at_least(&args[2], 0, ClientError::NotPositive)?, Shape::new(true, reply)),
        _ => return Err(ClientError::Syntax.into()),
    };
    let set = db.edit_as::<SortedSet>(&args[1])?.filter(|_| count > 0);
    let count = set.as_ref().map_or(0, |set| count.min(set.len()));
    shape.start(count, reply);
    set.map_or(Ok(()), |set| take(set, order, count, shape, reply))
}

fn bzpop(db: &mut Db, args: &Args, reply: &mut Reply, order: Order) -> CommandResult {
    let keys = 1..args.len() - 1;
    let deadline = timeout_in_seconds(&args[keys.end], db.now())?;
    for key in args.slice(keys.clone()).iter() {
        let Some(set) = db.edit_as::<SortedSet>(key)? else { continue };
        reply.array(3);
        reply.bulk(key);
        take(set, order, 1, Shape::Flat, reply)?;
        journal!(db, plain_name(order), key);
        return Ok(());
    }
    Err(Wait::new(keys, Need::SortedSet, deadline).into())
}

/// Returns whether any of the keys had members.
fn pop_first(
    db: &mut Db,
    args: &Args,
    pop: &MultiPop<Order>,
    reply: &mut Reply,
) -> CommandResult<bool> {
    for key in args.slice(pop.keys.clone()).iter() {
        let Some(set) = db.edit_as::<SortedSet>(key)? else { continue };
        let count = pop.count.min(set.len());
        reply.array(2);
        reply.bulk(key);
        reply.array(count);
        take(set, pop.end, count, Shape::Pair, reply)?;
        journal!(db, plain_name(pop.end), key, count);
        return Ok(true);
    }
    Ok(false)
}

fn zmpop(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    if !pop_first(db, args, &MultiPop::parse(args, 1, ENDS)?, reply)? {
        reply.null_array();
    }
    Ok(())
}

fn bzmpop(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    let pop = MultiPop::parse(args, 2, ENDS)?;
    let deadline = timeout_in_seconds(&args[1], db.now())?;
    let popped = pop_first(db, args, &pop, reply)?;
    if popped { Ok(()) } else { Err(Wait::new(pop.keys, Need::SortedSet, deadline).into()) }
}
