//! Streams and their consumer groups: the table, and what the handlers share.

mod claim;
mod group;
mod ids;
mod info;
mod journal;
mod pending;
mod read;
mod write;

use crate::command::prelude::*;
use crate::command::{FindKeys, KeyFlag, StartKeys, quoted};
use crate::keyspace::Edit;
use crate::types::stream::{ConsumerGroup, Log, Stream, StreamEntry, StreamId};

const READS: &[KeyFlag] = &[Ro, Access];
const UPDATES: &[KeySpec] = &[KeySpec::at(1, &[Rw, Update])];
const DELETES: &[KeySpec] = &[KeySpec::at(1, &[Rw, Delete])];
const VARIES: &[&str] = &["nondeterministic_output"];

/// The first half of what follows STREAMS.
const fn streams_after(from: usize) -> KeySpec {
    KeySpec {
        start: StartKeys::Keyword { keyword: "STREAMS", from },
        find: FindKeys::Range { last: -1, step: 1, limit: 2 },
        flags: READS,
    }
}

pub const COMMANDS: &[DataCommand] = &[
    DataCommand::new("xadd", AtLeast(5), write::xadd)
        .about(Group::Stream, "5.0.0", "Appends an entry to a stream, and may trim it.")
        .syntax("key [NOMKSTREAM] [<MAXLEN | MINID> [= | ~] threshold [LIMIT count]] <* | id> field value [field value ...]")
        .flags(&[Write, DenyOom, Fast])
        .keys(UPDATES)
        .tips(VARIES),
    DataCommand::new("xtrim", AtLeast(4), write::xtrim)
        .about(Group::Stream, "5.0.0", "Removes a stream's oldest entries.")
        .syntax("key <MAXLEN | MINID> [= | ~] threshold [LIMIT count]")
        .flags(&[Write])
        .keys(DELETES)
        .tips(VARIES),
    DataCommand::new("xdel", AtLeast(3), write::xdel)
        .about(Group::Stream, "5.0.0", "Removes entries by ID.")
        .syntax("key id [id ...]")
        .flags(&[Write, Fast])
        .keys(DELETES),
    DataCommand::new("xsetid", AtLeast(3), write::xsetid)
        .about(Group::Stream, "5.0.0", "Sets a stream's last ID and its counters.")
        .syntax("key last-id [ENTRIESADDED count] [MAXDELETEDID id]")
        .flags(&[Write, DenyOom, Fast])
        .keys(UPDATES),
    DataCommand::new("xlen", Exactly(2), read::xlen)
        .about(Group::Stream, "5.0.0", "Counts a stream's entries.")
        .syntax("key")
        .flags(&[ReadOnly, Fast])
        .keys(&[KeySpec::at(1, &[Ro])]),
    DataCommand::new("xrange", AtLeast(4), read::xrange)
        .about(Group::Stream, "5.0.0", "Reads the entries between two IDs, oldest first.")
        .syntax("key start end [COUNT count]")
        .flags(&[ReadOnly, Light])
        .keys(&[KeySpec::at(1, READS)]),
    DataCommand::new("xrevrange", AtLeast(4), read::xrevrange)
        .about(Group::Stream, "5.0.0", "Reads the entries between two IDs, newest first.")
        .syntax("key end start [COUNT count]")
        .flags(&[ReadOnly, Light])
        .keys(&[KeySpec::at(1, READS)]),
    DataCommand::new("xread", AtLeast(4), read::xread)
        .about(Group::Stream, "5.0.0", "Reads what follows an ID in each stream, or waits for it.")
        .syntax("[COUNT count] [BLOCK milliseconds] STREAMS key [key ...] id [id ...]")
        .flags(&[ReadOnly, Blocking])
        .keys(&[streams_after(1)])
        .key_finder(read::find_keys),
    DataCommand::new("xreadgroup", AtLeast(7), read::xreadgroup)
        .about(Group::Stream, "5.0.0", "Takes a group's next entries, or rereads a consumer's own.")
        .syntax("GROUP group consumer [COUNT count] [BLOCK milliseconds] [NOACK] STREAMS key [key ...] id [id ...]")
        .flags(&[Write, Blocking])
        .keys(&[streams_after(4)])
        .key_finder(read::find_keys),
    DataCommand::new("xack", AtLeast(4), pending::xack)
        .about(Group::Stream, "5.0.0", "Tells a group that entries have been dealt with.")
        .syntax("key group id [id ...]")
        .flags(&[Write, Fast])
        .keys(UPDATES),
    DataCommand::new("xpending", AtLeast(3), pending::xpending)
        .about(Group::Stream, "5.0.0", "Sums up or lists a group's unacknowledged entries.")
        .syntax("key group [[IDLE min-idle-ms] start end count [consumer]]")
        .flags(&[ReadOnly])
        .keys(&[KeySpec::at(1, READS)])
        .tips(VARIES),
    DataCommand::new("xclaim", AtLeast(6), claim::xclaim)
        .about(Group::Stream, "5.0.0", "Hands the named pending entries to a consumer.")
        .syntax("key group consumer min-idle-ms id [id ...] [IDLE ms] [TIME unix-milliseconds] [RETRYCOUNT count] [FORCE] [JUSTID] [LASTID id]")
        .flags(&[Write, Fast])
        .keys(UPDATES)
        .tips(VARIES),
    DataCommand::new("xautoclaim", AtLeast(6), claim::xautoclaim)
        .about(Group::Stream, "6.2.0", "Finds idle pending entries and hands them to a consumer.")
        .syntax("key group consumer min-idle-ms start [COUNT count] [JUSTID]")
        .flags(&[Write, Fast])
        .keys(DELETES)
        .tips(VARIES),
    DataCommand::container("xgroup").about(Group::Stream, "5.0.0", "Manages consumer groups."),
    DataCommand::new("xgroup|create", AtLeast(5), group::create)
        .about(Group::Stream, "5.0.0", "Adds a group that reads from after an ID.")
        .syntax("key group <id | $> [MKSTREAM] [ENTRIESREAD count]")
        .flags(&[Write, DenyOom])
        .keys(&[KeySpec::at(2, &[Rw, Insert])]),
    DataCommand::new("xgroup|setid", AtLeast(5), group::set_id)
        .about(Group::Stream, "5.0.0", "Moves a group to another place in its stream.")
        .syntax("key group <id | $> [ENTRIESREAD count]")
        .flags(&[Write])
        .keys(&[KeySpec::at(2, &[Rw, Update])]),
    DataCommand::new("xgroup|destroy", Exactly(4), group::destroy)
        .about(Group::Stream, "5.0.0", "Removes a group and all that it has pending.")
        .syntax("key group")
        .flags(&[Write])
        .keys(&[KeySpec::at(2, &[Rw, Delete])]),
    DataCommand::new("xgroup|createconsumer", Exactly(5), group::create_consumer)
        .about(Group::Stream, "6.2.0", "Adds a consumer to a group.")
        .syntax("key group consumer")
        .flags(&[Write, DenyOom])
        .keys(&[KeySpec::at(2, &[Rw, Insert])]),
    DataCommand::new("xgroup|delconsumer", Exactly(5), group::delete_consumer)
        .about(Group::Stream, "5.0.0", "Removes a consumer and all that it has pending.")
        .syntax("key group consumer")
        .flags(&[Write])
        .keys(&[KeySpec::at(2, &[Rw, Delete])]),
    DataCommand::container("xinfo").about(Group::Stream, "5.0.0", "Inspects streams and groups."),
    DataCommand::new("xinfo|stream", AtLeast(3), info::stream)
        .about(Group::Stream, "5.0.0", "Describes a stream; with FULL, its entries and groups too.")
        .syntax("key [FULL [COUNT count]]")
        .flags(&[ReadOnly])
        .keys(&[KeySpec::at(2, READS)]),
    DataCommand::new("xinfo|groups", Exactly(3), info::groups)
        .about(Group::Stream, "5.0.0", "Describes each group of a stream.")
        .syntax("key")
        .flags(&[ReadOnly])
        .keys(&[KeySpec::at(2, READS)]),
    DataCommand::new("xinfo|consumers", Exactly(4), info::consumers)
        .about(Group::Stream, "5.0.0", "Describes each consumer of a group.")
        .syntax("key group")
        .flags(&[ReadOnly])
        .keys(&[KeySpec::at(2, READS)])
        .tips(VARIES),
];

fn whole(arg: &[u8]) -> &[u8] {
    quoted(arg, usize::MAX)
}

/// `context` ends the sentence.
fn no_key_or_group(key: &[u8], group: &[u8], context: &[u8]) -> CommandError {
    let (key, group) = (whole(key), whole(group));
    let parts = [b"NOGROUP No such key '", key, b"' or consumer group '", group, b"'", context];
    CommandError::worded(&parts)
}

/// For the subcommands, whose key and group are arguments 2 and 3.
fn no_group(args: &Args) -> CommandError {
    let (key, group) = (whole(&args[2]), whole(&args[3]));
    CommandError::worded(&[
        b"NOGROUP No such consumer group '",
        group,
        b"' for key name '",
        key,
        b"'",
    ])
}

fn subcommand_misused(container: &[u8], args: &Args) -> CommandError {
    let opening = b"ERR unknown subcommand or wrong number of arguments for '";
    CommandError::worded(&[opening, quoted(&args[1], 128), b"'. Try ", container, b" HELP."])
}

/// A stream that is known to have a certain group, open for change.
struct GroupEdit<'a, 'k> {
    stream: Edit<'a, 'k, Stream>,
    name: &'k [u8],
}

impl<'a, 'k> GroupEdit<'a, 'k> {
    /// Counts as a read of the key, as these commands do in Redis.
    fn open(db: &'a mut Db, key: &'k [u8], name: &'k [u8]) -> Result<Option<Self>, ClientError> {
        let mut key = db.edit(key);
        key.count_read();
        Ok(key.object()?.and_then(|stream| Self::of(stream, name)))
    }

    fn of(stream: Edit<'a, 'k, Stream>, name: &'k [u8]) -> Option<Self> {
        stream.groups.contains_key(name).then_some(Self { stream, name })
    }

    fn parts(&mut self) -> (&Log, &mut ConsumerGroup) {
        let Stream { log, groups } = &mut *self.stream;
        (log, groups.get_mut(self.name).expect("checked when the edit began"))
    }

    /// Notes that a consumer has called, adding it if it is new. Returns whether it is.
    fn see_consumer(&mut self, consumer: &[u8], now: crate::UnixMs) -> bool {
        let is_new = self.parts().1.see_consumer(consumer, now);
        if is_new {
            self.stream.changed(Event::XGroupCreateConsumer);
        }
        is_new
    }
}

/// A COUNT under which zero, or less, is no limit.
fn count_or_all(count: i64) -> usize {
    usize::try_from(count).ok().filter(|&count| count > 0).unwrap_or(usize::MAX)
}

#[inline]
fn reply_id(reply: &mut Reply, id: StreamId) {
    reply.bulk(&id.spelled());
}

fn reply_entry(reply: &mut Reply, entry: &StreamEntry) {
    reply.array(2);
    reply_id(reply, entry.id);
    let fields = entry.fields();
    reply.array(fields.len() * 2);
    for (name, value) in fields {
        reply.text(name);
        reply.text(value);
    }
}

/// An array with an element for each item. It stops early once the reply is too large to send.
fn reply_each<T>(
    reply: &mut Reply,
    items: impl Iterator<Item = T>,
    mut element: impl FnMut(&mut Reply, T),
) -> usize {
    reply.counted(Reply::array, |reply| {
        items.map_while(|item| reply.ensure_room(0).ok().map(|()| element(reply, item))).count()
    })
}

fn reply_entries<'a>(reply: &mut Reply, entries: impl Iterator<Item = StreamEntry<'a>>) {
    reply_each(reply, entries, |reply, entry| reply_entry(reply, &entry));
}
