//! Reading entries: by range, from a position, or as a member of a group.

use std::ops::Range;

use super::journal::GroupChanges;
use super::{GroupEdit, READS, count_or_all, ids, no_key_or_group};
use super::{reply_each, reply_entries, reply_entry, reply_id};
use crate::UnixMs;
use crate::command::prelude::*;
use crate::command::{KeyFlag, OwnedArgs};
use crate::commands::options::timeout_in_millis;
use crate::keyspace::{Need, Wait};
use crate::types::stream::{ConsumerGroup, Delivery, Log, Stream, StreamId};

client_errors! {
    enum ReadError {
        Unbalanced => "ERR Unbalanced 'xread' list of streams: for each stream key an ID or '$' must be specified.",
        UnbalancedInGroup => "ERR Unbalanced 'xreadgroup' list of streams: for each stream key an ID or '>' must be specified.",
        GroupOption => "ERR The GROUP option is only supported by XREADGROUP. You called XREAD instead.",
        NoAckOption => "ERR The NOACK option is only supported by XREADGROUP. You called XREAD instead.",
        GroupMissing => "ERR Missing GROUP option for XREADGROUP",
        UndeliveredWithoutGroup => "ERR The > ID can be specified only when calling XREADGROUP using the GROUP <group> <consumer> option.",
        FutureInGroup => "ERR The $ ID is meaningless in the context of XREADGROUP: you want to read the history of this consumer by specifying a proper ID, or use the > ID to get new messages. The $ ID would just return an empty result set.",
        LastInGroup => "ERR The + ID is meaningless in the context of XREADGROUP: you want to read the history of this consumer by specifying a proper ID, or use the > ID to get new messages. The + ID would just return an empty result set.",
    }
}

pub fn xlen(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    reply.count(db.read_as::<Stream>(&args[1])?.map_or(0, |stream| stream.log.len()));
    Ok(())
}

pub fn xrange(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    let ids = ids::range(&args[2], &args[3])?;
    read_range(db, args, reply, |reply, log, count| {
        reply_entries(reply, log.forward(ids).take(count))
    })
}

pub fn xrevrange(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    let ids = ids::range(&args[3], &args[2])?;
    read_range(db, args, reply, |reply, log, count| {
        reply_entries(reply, log.backward(ids).take(count))
    })
}

fn read_range(
    db: &mut Db,
    args: &Args,
    reply: &mut Reply,
    list: impl FnOnce(&mut Reply, &Log, usize),
) -> CommandResult {
    let (mut count, mut options) = (i64::MAX, args.from(4));
    while let Some(word) = options.next() {
        count =
            options.next().filter(|_| word.is("count")).ok_or(ClientError::Syntax)?.integer()?;
    }
    match db.read_as::<Stream>(&args[1])? {
        None => reply.array(0),
        Some(_) if count <= 0 => reply.null_array(),
        Some(stream) => list(reply, &stream.log, count as usize),
    }
    Ok(())
}

#[derive(Clone, Copy)]
enum ReadOption {
    Block,
    Count,
    Group,
    NoAck,
    Streams,
}

/// Each option of XREAD or XREADGROUP with the index of its first operand, up to STREAMS or to a
/// word that is no option. Routing and the handlers both use this, so they find the same keys.
fn options(args: Args) -> impl Iterator<Item = (ReadOption, usize)> {
    use ReadOption::*;
    let mut index = 1;
    std::iter::from_fn(move || {
        let (option, operands) = args.get(index)?.one_of(&[
            ("block", (Block, 1)),
            ("count", (Count, 1)),
            ("group", (Group, 2)),
            ("noack", (NoAck, 0)),
            ("streams", (Streams, (args.len() - index - 1).max(1))),
        ])?;
        let first_operand = index + 1;
        index = first_operand + operands;
        (index <= args.len()).then_some((option, first_operand))
    })
}

/// The keys among the keys and IDs from `first` on, if they pair up.
fn keys_from(args: &Args, first: usize) -> Option<Range<usize>> {
    let count = args.len() - first;
    count.is_multiple_of(2).then_some(first..first + count / 2)
}

pub fn find_keys(args: &Args, found: &mut dyn FnMut(usize, &'static [KeyFlag])) {
    if let Some((ReadOption::Streams, first)) = options(*args).last() {
        keys_from(args, first).unwrap_or_default().for_each(|index| found(index, READS));
    }
}

#[derive(Default)]
struct Request<'a> {
    count: usize,
    blocks: bool,
    deadline: Option<UnixMs>,
    /// The names of the group and the consumer.
    member: Option<(&'a [u8], &'a [u8])>,
    no_ack: bool,
    keys: Range<usize>,
}

impl<'a> Request<'a> {
    fn parse(args: &Args<'a>, now: UnixMs, in_group: bool) -> CommandResult<Self> {
        use ReadError::*;
        let mut request = Self { count: usize::MAX, ..Self::default() };
        for (option, operand) in options(*args) {
            match option {
                ReadOption::Block => {
                    request.deadline = timeout_in_millis(&args[operand], now)?;
                    request.blocks = true;
                }
                ReadOption::Count => request.count = count_or_all(args[operand].integer()?),
                ReadOption::Group if !in_group => return Err(GroupOption.into()),
                ReadOption::Group => {
                    request.member = Some((args.at(operand), args.at(operand + 1)))
                }
                ReadOption::NoAck if !in_group => return Err(NoAckOption.into()),
                ReadOption::NoAck => request.no_ack = true,
                ReadOption::Streams => {
                    let error = if in_group { UnbalancedInGroup } else { Unbalanced };
                    request.keys = keys_from(args, operand).ok_or(error)?;
                    return Ok(request);
                }
            }
        }
        Err(ClientError::Syntax.into())
    }

    /// Each key with its ID argument.
    fn streams(&self, args: &Args<'a>) -> impl Iterator<Item = (&'a [u8], &'a [u8])> + use<'a> {
        args.slice(self.keys.clone()).iter().zip(args.from(self.keys.end))
    }

    /// Ends a read that found nothing. `wait` is asked only if it blocks.
    fn block_or_reply_null(&self, reply: &mut Reply, wait: impl FnOnce() -> Wait) -> CommandResult {
        reply.clear();
        if !self.blocks {
            reply.null_array();
            return Ok(());
        }
        Err(wait().into())
    }
}

/// Replies with a map in RESP3 and with pairs in RESP2. `serve` starts a stream's part, if it
/// has one, with [`reply_key`]. Returns how many did.
fn reply_by_key<T>(
    reply: &mut Reply,
    streams: impl Iterator<Item = T>,
    mut serve: impl FnMut(&mut Reply, T) -> bool,
) -> usize {
    let header = if reply.is_resp3() { Reply::map } else { Reply::array };
    reply.counted(header, |reply| streams.map(|stream| usize::from(serve(reply, stream))).sum())
}

fn reply_key(reply: &mut Reply, key: &[u8]) {
    if !reply.is_resp3() {
        reply.array(2);
    }
    reply.bulk(key);
}

pub fn xread(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    let request = Request::parse(args, db.now(), false)?;
    let position = |(key, id)| {
        let log = db.read_as::<Stream>(key)?.map(|stream| &stream.log);
        Ok(match id as &[u8] {
            b"$" => log.map(|log| log.last_id).unwrap_or_default(),
            b"+" => log.and_then(|log| log.last()?.id.predecessor()).unwrap_or_default(),
            b">" => return Err(ReadError::UndeliveredWithoutGroup.into()),
            _ => ids::exact(id)?,
        })
    };
    let positions = request.streams(args).map(position).collect::<CommandResult<Vec<_>>>()?;

    let served =
        reply_by_key(reply, request.streams(args).zip(&positions), |reply, ((key, _), &id)| {
            // Redis counts and announces this second lookup too.
            let Ok(Some(stream)) = db.read_as::<Stream>(key) else { return false };
            let mut entries = stream.log.after(id).take(request.count).peekable();
            let has_news = entries.peek().is_some();
            if has_news {
                reply_key(reply, key);
                reply_entries(reply, entries);
            }
            has_news
        });
    if served > 0 {
        return Ok(());
    }
    request.block_or_reply_null(reply, || {
        let mut retry: OwnedArgs = args.slice(..request.keys.end).iter().collect();
        for ((_, id), position) in request.streams(args).zip(&positions) {
            let spelled = position.spelled();
            retry.push(if id == b"$" { &spelled } else { id });
        }
        let (keys, deadline) = (request.keys.clone(), request.deadline);
        let needs = positions.into_iter().map(Need::EntryAfter).collect();
        Wait { keys, needs, deadline, retry_args: Some(retry) }
    })
}

/// Redis takes the highest ID as another way to write `>`.
const UNDELIVERED: StreamId = StreamId::MAX;

pub fn xreadgroup(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    let now = db.now();
    let request = Request::parse(args, now, true)?;
    let (group_name, consumer) = request.member.ok_or(ReadError::GroupMissing)?;
    let position = |(key, id)| {
        if !db.read_as::<Stream>(key)?.is_some_and(|stream| stream.groups.contains_key(group_name))
        {
            return Err(no_key_or_group(key, group_name, b" in XREADGROUP with GROUP option"));
        }
        match id as &[u8] {
            b"$" => Err(ReadError::FutureInGroup.into()),
            b"+" => Err(ReadError::LastInGroup.into()),
            b">" => Ok(UNDELIVERED),
            _ => Ok(ids::exact(id)?),
        }
    };
    let positions = request.streams(args).map(position).collect::<CommandResult<Vec<_>>>()?;

    let reader = Reader { consumer, count: request.count, no_ack: request.no_ack, now };
    let mut has_served = false;
    let served =
        reply_by_key(reply, request.streams(args).zip(positions), |reply, ((key, _), id)| {
            let mut edit =
                GroupEdit::open(db, key, group_name).ok().flatten().expect("checked above");
            let mut changes = GroupChanges::default();
            let mut read = |reply: &mut Reply| reader.read(&mut edit, key, id, &mut changes, reply);
            // An error now would lose what an earlier stream has delivered.
            let is_served =
                if has_served { reply.if_it_fits(read).unwrap_or(false) } else { read(reply) };
            drop(edit);
            changes.journal(db, key, group_name, consumer);
            has_served |= is_served;
            is_served
        });
    if served > 0 {
        return Ok(());
    }
    request.block_or_reply_null(reply, || {
        Wait::new(request.keys.clone(), Need::Undelivered(group_name.into()), request.deadline)
    })
}

/// A consumer, reading one stream at a time.
struct Reader<'a> {
    consumer: &'a [u8],
    count: usize,
    no_ack: bool,
    now: UnixMs,
}

impl Reader<'_> {
    /// Returns whether there was anything to reply with.
    fn read(
        &self,
        edit: &mut GroupEdit,
        key: &[u8],
        after: StreamId,
        changes: &mut GroupChanges,
        reply: &mut Reply,
    ) -> bool {
        changes.added_consumer = edit.see_consumer(self.consumer, self.now);
        let (log, group) = edit.parts();
        if let Some(start) = after.successor() {
            // Redis does not count rereading as a change, though delivery counts go up.
            changes.delivered = self.reread(log, group, key, start, reply);
            return true;
        }
        let took = self.take_undelivered(log, group, key, changes, reply);
        if changes.advanced {
            edit.stream.changed_quietly(1);
        }
        took
    }

    /// Returns whether there was anything to reply with.
    fn take_undelivered(
        &self,
        log: &Log,
        group: &mut ConsumerGroup,
        key: &[u8],
        changes: &mut GroupChanges,
        reply: &mut Reply,
    ) -> bool {
        let mut entries = log.after(group.progress.last_delivered).take(self.count).peekable();
        if entries.peek().is_none() {
            return false;
        }
        let mut ids = Vec::new();
        reply_key(reply, key);
        reply_entries(reply, entries.inspect(|entry| ids.push(entry.id)));
        // Entries that are too large to send stay undelivered.
        if reply.ensure_room(0).is_ok() {
            group.progress.advance(log, &ids);
            changes.advanced = true;
            if !self.no_ack {
                let delivery = Delivery::first(self.now);
                ids.iter().for_each(|&id| group.assign(id, self.consumer, delivery, self.now));
                changes.delivered = ids;
            }
        }
        true
    }

    /// The consumer's pending entries from `start` on. One that was deleted has null fields.
    /// Returns those that count as delivered again.
    fn reread(
        &self,
        log: &Log,
        group: &mut ConsumerGroup,
        key: &[u8],
        start: StreamId,
        reply: &mut Reply,
    ) -> Vec<StreamId> {
        let mut redelivered = Vec::new();
        let pending = group.pending_in(start..=StreamId::MAX, Some(self.consumer));
        reply_key(reply, key);
        reply_each(reply, pending.take(self.count), |reply, (id, _)| match log.get(id) {
            Some(entry) => {
                reply_entry(reply, &entry);
                redelivered.push(id);
            }
            None => {
                reply.array(2);
                reply_id(reply, id);
                reply.null_array();
            }
        });
        if reply.ensure_room(0).is_err() {
            redelivered.clear();
        }
        redelivered.iter().for_each(|&id| group.redeliver(id, self.now));
        redelivered
    }
}
