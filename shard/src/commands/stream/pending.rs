//! Acknowledging and listing the entries that a group has delivered.

use std::ops::RangeInclusive;

use super::{GroupEdit, ids, no_key_or_group, reply_each, reply_id};
use crate::command::prelude::*;
use crate::types::stream::{ConsumerGroup, Stream, StreamId};

pub fn xack(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    let mut acknowledged = 0;
    if let Some(mut edit) = GroupEdit::open(db, &args[1], &args[2])? {
        let (_, group) = edit.parts();
        acknowledged = ids::all_exact(args.from(3))?.filter(|&id| group.acknowledge(id)).count();
        if acknowledged > 0 {
            edit.stream.changed_quietly(acknowledged);
        }
    }
    reply.count(acknowledged);
    Ok(())
}

/// Which entries the long form of XPENDING lists.
struct Selection<'a> {
    idle_ms_min: i64,
    count: usize,
    ids: RangeInclusive<StreamId>,
    consumer: Option<&'a [u8]>,
}

impl<'a> Selection<'a> {
    fn parse(args: &Args<'a>) -> CommandResult<Self> {
        if !(6..=9).contains(&args.len()) {
            return Err(ClientError::Syntax.into());
        }
        let (idle_ms_min, rest) = if args[3].is("idle") {
            (args[4].integer()?, args.slice(5..))
        } else {
            (0, args.slice(3..))
        };
        Ok(Self {
            idle_ms_min,
            count: rest.get(2).ok_or(ClientError::Syntax)?.integer()?.max(0) as usize,
            ids: ids::range(&rest[0], &rest[1])?,
            consumer: rest.get(3),
        })
    }
}

pub fn xpending(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    let selection = (args.len() > 3).then(|| Selection::parse(args)).transpose()?;
    let now = db.now();
    let group = db.read_as::<Stream>(&args[1])?.and_then(|stream| stream.groups.get(&args[2]));
    let group = group.ok_or_else(|| no_key_or_group(&args[1], &args[2], b""))?;
    let Some(Selection { idle_ms_min, count, ids, consumer }) = selection else {
        summarize(group, reply);
        return Ok(());
    };
    let candidates = group.pending_in(ids, consumer);
    let idle = candidates.filter(|(_, pending)| pending.delivery.idle_ms(now) >= idle_ms_min);
    reply_each(reply, idle.take(count), |reply, (id, pending)| {
        reply.array(4);
        reply_id(reply, id);
        reply.bulk(pending.owner());
        reply.integer(pending.delivery.idle_ms(now));
        reply.integer(pending.delivery.count);
    });
    Ok(())
}

fn summarize(group: &ConsumerGroup, reply: &mut Reply) {
    let pending = group.pending();
    reply.array(4);
    reply.count(pending.len());
    for end in [pending.first_key_value(), pending.last_key_value()] {
        match end {
            Some((&id, _)) => reply_id(reply, id),
            None => reply.null(),
        }
    }
    if pending.is_empty() {
        return reply.null_array();
    }
    let owners = group.consumers().filter(|consumer| consumer.pending_count() > 0);
    reply_each(reply, owners, |reply, owner| {
        reply.array(2);
        reply.bulk(owner.name());
        reply.text(Text::Integer(owner.pending_count() as i64));
    });
}
