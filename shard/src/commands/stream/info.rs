//! XINFO: the state of a stream, its groups and their consumers.

use super::{count_or_all, no_group, subcommand_misused};
use super::{reply_each, reply_entries, reply_entry, reply_id};
use crate::command::prelude::*;
use crate::types::stream::{ConsumerGroup, GroupProgress, Log, Stream, StreamId};

/// How many entries each list in the FULL form has, unless COUNT says otherwise.
const FULL_COUNT_DEFAULT: usize = 10;

/// Writes a map's key; its value comes next.
fn field<'r, 'a>(reply: &'r mut Reply<'a>, name: &str) -> &'r mut Reply<'a> {
    reply.bulk(name.as_bytes());
    reply
}

fn read_stream<'a>(db: &'a mut Db, args: &Args) -> Result<&'a Stream, ClientError> {
    db.read_as(&args[2])?.ok_or(ClientError::NoSuchKey)
}

/// The length of the lists, if the FULL form is asked for.
fn parse_full(args: &Args) -> CommandResult<Option<usize>> {
    match args.len() {
        3 => Ok(None),
        4 if args[3].is("full") => Ok(Some(FULL_COUNT_DEFAULT)),
        6 if args[3].is("full") && args[4].is("count") => Ok(Some(match args[5].integer()? {
            ..0 => FULL_COUNT_DEFAULT,
            count => count_or_all(count),
        })),
        _ => Err(subcommand_misused(b"XINFO", args)),
    }
}

pub fn stream(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    let Stream { log, groups } = read_stream(db, args)?;
    let full = parse_full(args)?;
    reply.map(if full.is_some() { 9 } else { 10 });
    field(reply, "length").count(log.len());
    // Clients expect both. The index here is a B-tree, so both give the number of listpacks.
    field(reply, "radix-tree-keys").count(log.node_count());
    field(reply, "radix-tree-nodes").count(log.node_count());
    reply_id(field(reply, "last-generated-id"), log.last_id);
    reply_id(field(reply, "max-deleted-entry-id"), log.max_deleted_id);
    field(reply, "entries-added").integer(log.entries_added);
    reply_id(field(reply, "recorded-first-entry-id"), log.first_id());
    if let Some(count) = full {
        reply_entries(field(reply, "entries"), log.after(StreamId::MIN).take(count));
        reply_each(field(reply, "groups"), groups.iter(), |reply, (name, group)| {
            describe_in_full(reply, log, name, group, count);
        });
        return Ok(());
    }
    field(reply, "groups").count(groups.len());
    for (name, entry) in [("first-entry", log.first()), ("last-entry", log.last())] {
        match entry {
            Some(entry) => reply_entry(field(reply, name), &entry),
            None => field(reply, name).null(),
        }
    }
    Ok(())
}

fn describe_in_full(
    reply: &mut Reply,
    log: &Log,
    name: &[u8],
    group: &ConsumerGroup,
    count: usize,
) {
    let list_pending = |reply: &mut Reply, total: usize, consumer: Option<&[u8]>| {
        field(reply, "pel-count").count(total);
        let listed = group.pending_in(StreamId::MIN..=StreamId::MAX, consumer).take(count);
        reply_each(field(reply, "pending"), listed, |reply, (id, pending)| {
            reply.array(if consumer.is_none() { 4 } else { 3 });
            reply_id(reply, id);
            if consumer.is_none() {
                reply.bulk(pending.owner());
            }
            reply.integer(pending.delivery.at.0);
            reply.integer(pending.delivery.count);
        });
    };
    reply.map(7);
    field(reply, "name").bulk(name);
    describe_progress(reply, log, group.progress);
    list_pending(reply, group.pending().len(), None);
    reply_each(field(reply, "consumers"), group.consumers(), |reply, consumer| {
        reply.map(5);
        field(reply, "name").bulk(consumer.name());
        field(reply, "seen-time").integer(consumer.seen_at.0);
        field(reply, "active-time").integer(consumer.active_at.map_or(-1, |at| at.0));
        list_pending(reply, consumer.pending_count(), Some(consumer.name()));
    });
}

/// Three fields.
fn describe_progress(reply: &mut Reply, log: &Log, progress: GroupProgress) {
    reply_id(field(reply, "last-delivered-id"), progress.last_delivered);
    for (name, count) in [("entries-read", progress.entries_read), ("lag", progress.lag(log))] {
        match count {
            Some(count) => field(reply, name).integer(count),
            None => field(reply, name).null(),
        }
    }
}

pub fn groups(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    let Stream { log, groups } = read_stream(db, args)?;
    reply_each(reply, groups.iter(), |reply, (name, group)| {
        reply.map(6);
        field(reply, "name").bulk(name);
        field(reply, "consumers").count(group.consumers().len());
        field(reply, "pending").count(group.pending().len());
        describe_progress(reply, log, group.progress);
    });
    Ok(())
}

pub fn consumers(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    let now = db.now();
    let group = read_stream(db, args)?.groups.get(&args[3]).ok_or_else(|| no_group(args))?;
    reply_each(reply, group.consumers(), |reply, consumer| {
        reply.map(4);
        field(reply, "name").bulk(consumer.name());
        field(reply, "pending").count(consumer.pending_count());
        field(reply, "idle").integer((now.0 - consumer.seen_at.0).max(0));
        field(reply, "inactive").integer(consumer.active_at.map_or(-1, |at| (now.0 - at.0).max(0)));
    });
    Ok(())
}
