//! One turn's requests from one thread for one shard, or for one set of shards together.
//! The batch goes out, is filled with replies, comes back and is used again.

use std::ops::Range;
use std::sync::Arc;

use shardis_shard::command::{Args, CommandError, Group, Protocol, Reply, Span};
use shardis_shard::dict::KeyHash;
use shardis_shard::keyspace::{Waiter, WaiterId};
use shardis_shard::{Db, DbIndex, Shard, ShardId, UnixMs};

use super::{Notice, Post};
use crate::clients::{ConnectionKey, Seat};
use crate::commands::{Handler, Registered};
use crate::stats::Counter;

/// How many requests ahead each step of prefetching runs.
pub const PREFETCH_DISTANCE: usize = 8;
/// A batch that has grown past this is not kept for reuse.
const REUSED_BYTES_MAX: usize = 1 << 20;

/// A request without its arguments.
#[derive(Clone, Copy)]
pub struct Call {
    pub command: &'static Registered,
    pub connection: ConnectionKey,
    pub db: DbIndex,
    pub protocol: Protocol,
    /// The hash of the key to prefetch, if the command has one.
    pub hash: KeyHash,
}

struct Request {
    call: Call,
    /// Its place among all that its thread sent in the turn.
    order: u32,
    /// Another shard's batch has the same request. If the batches run jointly, that one is enough.
    is_copy: bool,
    /// Where its spans count from.
    base: usize,
    spans: Range<usize>,
}

#[derive(Default)]
pub struct Batch {
    pub(super) origin: ShardId,
    /// Its place in the origin's outbox.
    pub(super) slot: usize,
    /// The connections whose runs have requests here.
    pub(super) connections: Vec<ConnectionKey>,
    /// Blocked clients to take off their queues.
    pub(super) withdrawals: Vec<Arc<Waiter>>,
    /// Requests that blocked. Their replies here are empty.
    pub(super) parked: Vec<Arc<Waiter>>,
    requests: Vec<Request>,
    bytes: Vec<u8>,
    spans: Vec<Span>,
    replies: Vec<u8>,
    /// One for each request that has run.
    reply_ends: Vec<usize>,
    /// Where the replies of the connection now being served start.
    run_start: usize,
}

impl Batch {
    /// Copies in a request whose arguments lie together in their buffer. Returns its index.
    #[inline]
    pub(super) fn push(&mut self, call: Call, order: u32, args: &Args) -> usize {
        let (bytes, spans) = args.parts();
        let base = self.bytes.len();
        self.bytes.extend_from_slice(&bytes[..spans.last().map_or(0, |last| last.end as usize)]);
        self.spans.extend_from_slice(spans);
        self.close_request(call, order, base, spans.len())
    }

    /// Copies in one key's share of a request. It goes without the command's name.
    #[inline]
    pub(super) fn push_share(&mut self, call: Call, order: u32, share: &Args) -> usize {
        let base = self.bytes.len();
        self.spans.push(Span::default());
        for arg in share.iter() {
            let start = (self.bytes.len() - base) as u32;
            self.bytes.extend_from_slice(arg);
            self.spans.push(Span { start, end: start + arg.len() as u32 });
        }
        self.close_request(call, order, base, share.len() + 1)
    }

    #[inline]
    fn close_request(&mut self, call: Call, order: u32, base: usize, arg_count: usize) -> usize {
        self.requests.push(Request {
            call,
            order,
            is_copy: false,
            base,
            spans: self.spans.len() - arg_count..self.spans.len(),
        });
        self.requests.len() - 1
    }

    pub(super) fn mark_last_as_copy(&mut self) {
        self.requests.last_mut().expect("a request was just pushed").is_copy = true;
    }

    /// Gives the next request an empty reply if it is a copy. Returns whether it was.
    pub(super) fn skip_copy(&mut self) -> bool {
        let is_copy = self.requests[self.reply_ends.len()].is_copy;
        if is_copy {
            self.reply_ends.push(self.replies.len());
        }
        is_copy
    }

    #[inline]
    fn args(&self, request: &Request) -> Args<'_> {
        Args::new(&self.bytes[request.base..], &self.spans[request.spans.clone()])
    }

    /// The requests that have not run yet.
    pub(super) fn pending(&self) -> impl Iterator<Item = (&'static Registered, Args<'_>)> {
        self.requests[self.reply_ends.len()..]
            .iter()
            .map(|request| (request.call.command, self.args(request)))
    }

    pub(super) fn next_order(&self) -> Option<u32> {
        self.requests.get(self.reply_ends.len()).map(|request| request.order)
    }

    #[inline]
    pub(super) fn reply(&self, index: usize) -> &[u8] {
        let start = index.checked_sub(1).map_or(0, |previous| self.reply_ends[previous]);
        &self.replies[start..self.reply_ends[index]]
    }

    /// Empties the batch, and says whether it is worth keeping.
    pub(super) fn recycle(&mut self) -> bool {
        self.connections.clear();
        self.parked.clear();
        self.requests.clear();
        self.bytes.clear();
        self.spans.clear();
        self.replies.clear();
        self.reply_ends.clear();
        self.run_start = 0;
        self.bytes.capacity()
            + self.replies.capacity()
            + self.requests.capacity() * size_of::<Request>()
            <= REUSED_BYTES_MAX
    }
}

/// Loads the entries and values that the requests after `index` will need.
#[inline]
pub fn prefetch_ahead(shard: &Shard, index: usize, call_at: impl Fn(usize) -> Option<Call>) {
    if let Some(call) = call_at(index + PREFETCH_DISTANCE) {
        shard.prefetch_entry(call.db, call.hash);
    }
    if let Some(call) = call_at(index + PREFETCH_DISTANCE / 2)
        .filter(|call| call.command.spec.group != Group::String)
    {
        shard.prefetch_value(call.db, call.hash);
    }
}

/// Runs commands on the shards at hand, at one instant.
pub struct Runner<'a> {
    pub db: Db<'a>,
    pub post: &'a mut Post,
    reply_bytes_max: usize,
}

impl<'a> Runner<'a> {
    #[inline]
    pub fn new(
        shards: &'a mut [Box<Shard>],
        now: UnixMs,
        post: &'a mut Post,
        reply_bytes_max: usize,
    ) -> Self {
        Self { db: Db::new(shards, now), post, reply_bytes_max }
    }

    /// Runs one command and appends its reply to `out`, where its run's replies start at
    /// `run_start`. If the command blocks, there is no reply but a waiter.
    #[inline]
    pub fn run(
        &mut self,
        call: &Call,
        origin: ShardId,
        args: &Args,
        out: &mut Vec<u8>,
        run_start: usize,
    ) -> Option<Arc<Waiter>> {
        let spec = &call.command.spec;
        let mut reply = Reply::new(out, call.protocol, run_start + self.reply_bytes_max);
        self.db.select(call.db);
        let result = match call.command.handler {
            Handler::Data(run) => match run(&mut self.db, args, &mut reply) {
                Err(CommandError::Blocked(wait)) => {
                    reply.clear();
                    let id = Seat { thread: origin, key: call.connection }.into();
                    let waiter = self.db.park(id, (spec, run), args, call.protocol, *wait);
                    self.serve_waiters();
                    return Some(waiter);
                }
                result => result,
            },
            Handler::Server(run) => run(self.post, &mut self.db, args, &mut reply),
            Handler::Connection(_) | Handler::Help | Handler::Container => {
                unreachable!("{} needs no shard", spec.name)
            }
        };
        if !reply.finish(spec, result) {
            self.post.counters.add(Counter::ErrorReplies, 1);
        }
        self.serve_waiters();
        None
    }

    /// Blocked clients are served before the next command.
    #[inline]
    pub fn serve_waiters(&mut self) {
        if self.db.has_ready_keys() {
            self.db.serve_waiters(self.reply_bytes_max, |id, reply| {
                self.post.unblock(id, Some(reply))
            });
        }
    }

    pub(super) fn withdraw_waiters(&mut self, batch: &mut Batch) {
        for waiter in batch.withdrawals.drain(..) {
            if self.db.unpark(&waiter) {
                self.post.unblock(waiter.id, None);
            }
        }
    }

    /// Runs the batch's next request.
    #[inline]
    pub(super) fn run_next(&mut self, batch: &mut Batch) {
        let index = batch.reply_ends.len();
        let request = &batch.requests[index];
        if index > 0 && batch.requests[index - 1].call.connection != request.call.connection {
            batch.run_start = batch.replies.len();
        }
        let args = Args::new(&batch.bytes[request.base..], &batch.spans[request.spans.clone()]);
        if let Some(waiter) =
            self.run(&request.call, batch.origin, &args, &mut batch.replies, batch.run_start)
        {
            batch.parked.push(waiter);
        }
        batch.reply_ends.push(batch.replies.len());
    }

    /// Runs a batch on the one shard at hand, up to a request for which `stop` says so.
    /// Returns whether the batch is finished.
    pub(super) fn run_batch(
        &mut self,
        batch: &mut Batch,
        stop: impl Fn(&Shard, &Call, &Args) -> bool,
    ) -> bool {
        const LEAD: usize = 2 * PREFETCH_DISTANCE;
        self.withdraw_waiters(batch);
        let shard = &self.db.shards()[0];
        let first = || batch.requests.iter().map(|request| &request.call);
        first().take(LEAD).for_each(|call| shard.prefetch_bucket(call.db, call.hash));
        first().take(PREFETCH_DISTANCE).for_each(|call| shard.prefetch_entry(call.db, call.hash));
        for index in 0..batch.requests.len() {
            let (shard, request) = (&self.db.shards()[0], &batch.requests[index]);
            if stop(shard, &request.call, &batch.args(request)) {
                return false;
            }
            let call_at = |index: usize| batch.requests.get(index).map(|request| request.call);
            call_at(index + LEAD).inspect(|call| shard.prefetch_bucket(call.db, call.hash));
            prefetch_ahead(shard, index, call_at);
            self.run_next(batch);
        }
        true
    }
}

impl Post {
    /// Tells a blocked client's thread that it is off its queues.
    pub fn unblock(&mut self, id: WaiterId, reply: Option<Vec<u8>>) {
        let seat = Seat::from(id);
        self.notify(seat.thread, Notice::Unblocked(seat.key, reply));
    }

    pub(super) fn answer(&mut self, batch: Box<Batch>) {
        self.notify(batch.origin, Notice::Answered(batch));
    }
}
