//! Delivers pushes to this thread's connections, in the order in which they happened.
//!
//! Pushes come from all shards, each at its own pace, so they wait here until every shard has got
//! past them. The replies of a connection that listens wait in the same queue, and while it has a
//! run in flight nothing later than that run's start is let through. So an invalidation can never
//! overtake the read that it cancels.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use shardis_shard::command::Protocol;

use super::Worker;
use super::connection::{Connection, OUTPUT_BYTES_HIGH};
use crate::clients::{Client, ConnectionKey};
use crate::clock::OrderKey;
use crate::journal::CommitPoint;
use crate::pubsub::{Audience, Content, Push, Topic};

/// With this much undelivered on all threads together, no new request starts. Only a thread that
/// is behind can cause that: what a subscriber has not read waits in its own output.
const BACKLOG_BYTES_HIGH: usize = 16 << 20;
/// How long to sleep before looking at other shards' progress again.
const RECHECK_MIN: Duration = Duration::from_micros(50);
const RECHECK_MAX: Duration = Duration::from_millis(5);

/// The changed keys for each connection and prefix.
type ByPrefix = BTreeMap<ConnectionKey, BTreeMap<Arc<[u8]>, BTreeSet<Box<[u8]>>>>;

#[derive(Default)]
pub struct PushQueue {
    pub waiting: Vec<Push>,
    /// When each listening connection's run in flight was started.
    pub runs: BTreeSet<(u64, ConnectionKey)>,
    /// Whether the watermark has been read since the queue last grew.
    is_checked: bool,
}

impl PushQueue {
    pub fn extend(&mut self, pushes: impl IntoIterator<Item = Push>) {
        self.waiting.extend(pushes);
        self.is_checked = false;
    }

    pub fn shed_spare_room(&mut self) {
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

impl Worker {
    /// Collects the mail, handles its notices, and delivers the pushes whose time has come.
    #[inline]
    pub(super) fn handle_mail(&mut self) {
        let others_ns = (!self.pushes.waiting.is_empty()).then(|| self.context.watermark_ns());
        self.executor.collect_mail(&mut self.notices);
        self.handle_notices();
        if let Some(others_ns) = others_ns {
            let own_ns = if self.executor.is_up_to_date() {
                u64::MAX
            } else {
                self.context.progress().reached_ns()
            };
            let runs_ns = self.pushes.runs.first().map_or(u64::MAX, |&(started_ns, _)| started_ns);
            self.deliver_before(others_ns.min(own_ns).min(runs_ns));
        }
    }

    /// Whether requests must wait for deliveries to catch up. BUSY is always answered.
    #[inline]
    pub(super) fn is_congested(&self) -> bool {
        self.server.mailboxes.push_backlog.load(Relaxed) > BACKLOG_BYTES_HIGH
            && self.server.busy.kind().is_none()
    }

    /// No one tells us when another shard moves on, so we look again soon.
    pub(super) fn time_to_recheck_pushes(&self) -> Option<Duration> {
        let Some(oldest) = self.pushes.waiting.first() else {
            return self.is_congested().then_some(RECHECK_MIN);
        };
        let age = Duration::from_nanos(
            self.now.monotonic_ns.saturating_sub(oldest.order_key.stamp.monotonic_ns),
        );
        Some(if self.pushes.is_checked {
            (age / 2).clamp(RECHECK_MIN, RECHECK_MAX)
        } else {
            Duration::ZERO
        })
    }

    fn deliver_before(&mut self, watermark_ns: u64) {
        let mut waiting = std::mem::take(&mut self.pushes.waiting);
        self.pushes.is_checked = true;
        // A command's reply goes before the pushes that it caused.
        waiting.sort_by_key(|push| (push.order_key, !matches!(push.content, Content::Reply(_))));
        let due = waiting.partition_point(|push| push.order_key.stamp.monotonic_ns < watermark_ns);
        let (mut by_prefix, mut weight) = (ByPrefix::new(), 0);
        let point = if due > 0 { self.point_of_all_shards() } else { CommitPoint::default() };
        for push in waiting.drain(..due) {
            weight += push.weight();
            match &push.audience {
                Audience::Subscribers(keys) => keys
                    .iter()
                    .for_each(|&key| self.write_push(key, &push.content, point, &mut by_prefix)),
                Audience::Connection(key) => {
                    self.write_push(*key, &push.content, point, &mut by_prefix)
                }
                Audience::Client(client) => match self.key_of(client) {
                    Some(key) => self.write_push(key, &push.content, point, &mut by_prefix),
                    None if client.is_killed() => {}
                    None => self.context.push(client.address().thread, push),
                },
            }
        }
        for (key, prefixes) in by_prefix {
            for names in prefixes.into_values() {
                write_invalidation(&mut self.connections[key], Some(&Vec::from_iter(names)));
            }
        }
        self.server.mailboxes.push_backlog.fetch_sub(weight, Relaxed);
        self.context.send_effects();
        self.pushes.waiting = waiting;
    }

    /// The client's place, if it is on this thread.
    pub(super) fn key_of(&mut self, client: &Client) -> Option<ConnectionKey> {
        let key = client.address().key;
        self.connections
            .get_mut(key)
            .is_some_and(|connection| connection.session.client.id == client.id)
            .then_some(key)
    }

    #[inline]
    fn write_push(
        &mut self,
        key: ConnectionKey,
        content: &Content,
        point: CommitPoint,
        by_prefix: &mut ByPrefix,
    ) {
        if !self.connections.contains(key) {
            return;
        }
        let connection = self.connections.touch_for_output(key);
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
                self.mark_ready(key);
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
                    self.enforce_output_limit(key);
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
                    self.enforce_output_limit(key);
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
