//! Delivers pushes to this thread's connections, in the order in which they happened.
//!
//! Pushes come from all shards, each at its own pace, so they wait here until every shard has got
//! past them. The replies of a connection that listens wait in the same queue, and while it has a
//! run in flight nothing later than that run's start is let through. So an invalidation can never
//! overtake the read that it cancels.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use shardis_shard::command::Protocol;

use super::{Connection, Connections, OUTPUT_BYTES_HIGH};
use crate::base::clock::OrderKey;
use crate::base::ids::ConnectionKey;
use crate::state::journal::CommitPoint;
use crate::state::memory::Buffer;
use crate::state::pubsub::{Audience, Content, Push};
use crate::state::subscriptions::Topic;
use crate::worker::thread::Thread;

/// How long to sleep before looking at other shards' progress again.
const RECHECK_MIN: Duration = Duration::from_micros(50);
const RECHECK_MAX: Duration = Duration::from_millis(5);

/// As much as a thread keeps in spare output buffers.
const EXCUSED_BYTES_MAX: usize = 4 << 20;

/// The changed keys for each connection and prefix.
type ByPrefix = BTreeMap<ConnectionKey, BTreeMap<Arc<[u8]>, BTreeSet<Box<[u8]>>>>;

#[derive(Default)]
pub struct PushQueue {
    pub waiting: Vec<Push>,
    /// When each listening connection's run in flight was started.
    pub runs: BTreeSet<(u64, ConnectionKey)>,
    /// Whether the watermark has been read since the queue last grew.
    is_checked: bool,
    /// This thread's part of [`Buffer::Invalidations`].
    excused_bytes: usize,
}

impl PushQueue {
    pub fn extend(&mut self, pushes: impl IntoIterator<Item = Push>) {
        self.waiting.extend(pushes);
        self.is_checked = false;
    }

    /// Keeps output buffers that have just grown for invalidations from being made room for.
    fn excuse(&mut self, thread: &mut Thread, weight: usize) {
        let bytes_max = EXCUSED_BYTES_MAX.min(thread.rules.config().memory.limit_bytes / 8);
        // A buffer grows by doubling.
        self.set_excused_bytes(thread, bytes_max.min(self.excused_bytes + 2 * weight));
    }

    fn set_excused_bytes(&mut self, thread: &Thread, bytes: usize) {
        let before = std::mem::replace(&mut self.excused_bytes, bytes);
        thread.core.memory.change_buffer_bytes(Buffer::Invalidations, before, bytes);
    }

    /// To be called at each tick, after the spare output buffers have been shed.
    pub fn shed_spare_room(&mut self, thread: &Thread) {
        self.set_excused_bytes(thread, self.excused_bytes / 4 * 3);
        self.waiting.shrink_to(self.waiting.capacity() / 4 * 3);
    }

    /// Queues a reply of a connection that listens.
    pub fn hold(
        &mut self,
        key: ConnectionKey,
        connection: &mut Connection,
        order_key: OrderKey,
        reply: Vec<u8>,
    ) {
        connection.held_replies += 1;
        self.extend([Push {
            order_key,
            audience: Audience::Connection(key),
            content: Content::Reply(reply),
        }]);
    }
}

impl Connections {
    /// No one tells us when another shard moves on, so we look again soon.
    pub fn time_to_recheck_pushes(&self, thread: &mut Thread) -> Option<Duration> {
        let patience = self.catching_up.patience_left(thread).map(|left| left.max(RECHECK_MIN));
        let Some(oldest) = self.pushes.waiting.first() else {
            return thread.is_congested().then_some(RECHECK_MIN).or(patience);
        };
        let age = Duration::from_nanos(
            thread.now.monotonic_ns.saturating_sub(oldest.order_key.stamp.monotonic_ns),
        );
        Some(if self.pushes.is_checked {
            (age / 2).clamp(RECHECK_MIN, patience.unwrap_or(RECHECK_MAX))
        } else {
            Duration::ZERO
        })
    }

    /// Delivers the pushes from before the time that every shard has reached.
    pub fn deliver_before(&mut self, thread: &mut Thread, shards_ns: u64) {
        let runs_ns = self.pushes.runs.first().map_or(u64::MAX, |&(started_ns, _)| started_ns);
        let watermark_ns = shards_ns.min(runs_ns);
        let mut waiting = std::mem::take(&mut self.pushes.waiting);
        self.pushes.is_checked = true;
        // A command's reply goes before the pushes that it caused.
        waiting.sort_by_key(|push| (push.order_key, !matches!(push.content, Content::Reply(_))));
        let due = waiting.partition_point(|push| push.order_key.stamp.monotonic_ns < watermark_ns);
        let (mut by_prefix, mut weight) = (ByPrefix::new(), 0);
        let point = if due > 0 { thread.point_of_all_shards() } else { CommitPoint::default() };
        let invalidates = |push: &&Push| {
            matches!(push.content, Content::Invalidation(_) | Content::PrefixInvalidation { .. })
        };
        if let weight @ 1.. = waiting[..due].iter().filter(invalidates).map(Push::weight).sum() {
            self.pushes.excuse(thread, weight);
        }
        for push in waiting.drain(..due) {
            weight += push.weight();
            match &push.audience {
                Audience::Subscribers(keys) => keys.iter().for_each(|&key| {
                    self.write_push(thread, key, &push.content, point, &mut by_prefix)
                }),
                Audience::Connection(key) => {
                    self.write_push(thread, *key, &push.content, point, &mut by_prefix)
                }
                Audience::Client(client) => match self.table.key_of(client) {
                    Some(key) => self.write_push(thread, key, &push.content, point, &mut by_prefix),
                    None if client.is_killed() => {}
                    None => thread.context.pushes.add(client.address().thread, push),
                },
            }
        }
        for (key, prefixes) in by_prefix {
            for names in prefixes.into_values() {
                write_invalidation(&mut self.table[key], Some(&Vec::from_iter(names)));
            }
        }
        thread.core.push_backlog.change(thread.id, -weight.cast_signed());
        thread.send_effects();
        self.pushes.waiting = waiting;
    }

    #[inline]
    fn write_push(
        &mut self,
        thread: &mut Thread,
        key: ConnectionKey,
        content: &Content,
        point: CommitPoint,
        by_prefix: &mut ByPrefix,
    ) {
        if !self.table.contains(key) {
            return;
        }
        let connection = self.table.touch_for_output(key);
        // A reply's own point was noted when it was made.
        if !matches!(content, Content::Reply(_)) {
            self.withholding.note(&mut connection.reveals, point);
        }
        let is_resp3 = connection.session.protocol == Protocol::Resp3;
        connection.has_pushes |= !matches!(content, Content::Reply(_));
        match content {
            Content::Reply(reply) => {
                // Changes that came before this reply must not be told after it.
                for (_, names) in by_prefix.remove(&key).unwrap_or_default() {
                    write_invalidation(connection, Some(&Vec::from_iter(names)));
                }
                connection.output.extend_from_slice(reply);
                connection.held_replies -= 1;
                self.table.mark_ready(key);
            }
            _ if connection.session.closing => {}
            Content::Message { topic, pattern, body } => {
                let mut reply = connection.reply();
                reply.push(3 + usize::from(pattern.is_some()));
                reply.raw(match topic {
                    Topic::Channel => b"$7\r\nmessage\r\n",
                    Topic::Pattern => b"$8\r\npmessage\r\n",
                    Topic::ShardChannel => b"$8\r\nsmessage\r\n",
                });
                pattern.iter().for_each(|pattern| reply.bulk(pattern));
                reply.raw(body);
                // One turn may bring far more than the limit.
                if connection.output.len() > OUTPUT_BYTES_HIGH {
                    connection.enforce_output_limit(thread);
                }
            }
            Content::Invalidation(name) => {
                write_invalidation(connection, name.as_ref().map(std::slice::from_ref))
            }
            Content::PrefixInvalidation { prefix, key: name } => {
                let prefixes = by_prefix.entry(key).or_default();
                prefixes.entry(prefix.clone()).or_default().insert(name.clone());
            }
            Content::SlotLeft { channel, count } => {
                let session = &mut connection.session;
                session.is_subscribed = !session.client.profile().subscriptions.is_empty();
                let mut reply = connection.reply();
                reply.push(3);
                [b"sunsubscribe", &channel[..]].iter().for_each(|word| reply.bulk(word));
                reply.count(*count);
            }
            Content::RedirectBroken(id) if is_resp3 => {
                let mut reply = connection.reply();
                reply.push(2);
                reply.bulk(b"tracking-redir-broken");
                reply.integer(id.0.cast_signed());
            }
            Content::MonitorLine(line) if connection.session.is_monitor => {
                connection.output.extend_from_slice(line);
                if connection.output.len() > OUTPUT_BYTES_HIGH {
                    connection.enforce_output_limit(thread);
                }
            }
            Content::RedirectBroken(_) | Content::MonitorLine(_) => {}
        }
    }
}

/// RESP2 has no pushes, so there only a subscriber can be told, by a message.
fn write_invalidation(connection: &mut Connection, names: Option<&[Box<[u8]>]>) {
    let words: &[&[u8]] = match connection.session.protocol {
        Protocol::Resp3 => &[b"invalidate"],
        Protocol::Resp2 if connection.session.is_subscribed => {
            &[b"message", b"__redis__:invalidate"]
        }
        Protocol::Resp2 => return,
    };
    let mut reply = connection.reply();
    reply.push(words.len() + 1);
    words.iter().for_each(|word| reply.bulk(word));
    match names {
        Some(names) => reply.bulks(names),
        None => reply.null(),
    }
}
