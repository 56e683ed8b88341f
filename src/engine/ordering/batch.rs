//! One turn's requests from one thread for one shard, or for one set of shards together.
//! The batch goes out, is filled with replies, comes back and is used again.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicIsize;

use shardis_shard::command::{Args, Attachments, Reply, Span};
use shardis_shard::dict::KeyHash;
use shardis_shard::keyspace::{Lookup, PREFETCH_BURST, Waiter};
use shardis_shard::memory::{CACHE_LINE_BYTES, SharedBytes, prefetch};
use shardis_shard::{Shard, ShardId};

use crate::base::clock::OrderKey;
use crate::base::ids::ConnectionKey;
use crate::engine::runner::{Call, ReplySink, Runner};
use crate::state::clients::Client;
use crate::state::journal::{CommitPoint, Unit};
use crate::state::registry::CommandEntry;
use crate::state::stats::Counter;

pub type ShardTask = Box<dyn FnOnce(&mut Runner) + Send>;

/// Prefetching more keys than this at once would only push the first out of the cache.
const FURTHER_KEYS_MAX: usize = 256;

struct Request {
    call: Call,
    /// Its place among all that its thread sent in the turn.
    order: u32,
    unit: Unit,
    /// Its place in the batch's `clients`.
    client: u32,
    /// Another shard's batch has the same request. If the batches run jointly, that one is enough.
    is_copy: bool,
    /// For a share that was timed.
    spent_ns: u64,
    source: Source,
    spans: Range<usize>,
}

/// Where a request's spans count from.
#[derive(Clone, Copy)]
enum Source {
    /// This offset in [`Arguments::bytes`].
    Copied(usize),
    /// The start of this one of [`Arguments::shared`].
    Shared(usize),
}

/// The bytes and spans of a batch's requests.
#[derive(Default)]
struct Arguments {
    bytes: Vec<u8>,
    /// Long requests, left where they arrived.
    shared: Vec<SharedBytes>,
    spans: Vec<Span>,
}

impl Arguments {
    #[inline]
    fn of(&self, request: &Request) -> Args<'_> {
        let spans = &self.spans[request.spans.clone()];
        match request.source {
            Source::Copied(base) => Args::new(&self.bytes[base..], spans),
            Source::Shared(index) => {
                Args::new(&self.shared[index], spans).owned_by(Some(self.shared[index].buffer()))
            }
        }
    }
}

#[derive(Default)]
pub struct Batch {
    pub(super) origin: ShardId,
    /// Its place in the origin's outbox.
    pub(super) id: usize,
    /// It has no origin to go back to, and no requests: only this, until it has run.
    task: Option<Option<ShardTask>>,
    /// Those whose runs have requests here. Each one's requests are together.
    pub(super) clients: Vec<(ConnectionKey, Arc<Client>)>,
    /// Blocked clients to take off their queues.
    pub(super) withdrawals: Vec<Arc<Waiter>>,
    /// Requests that blocked. Their replies here are empty.
    pub(super) parked: Vec<Arc<Waiter>>,
    /// What its replies have to wait for.
    pub commit_point: CommitPoint,
    /// Shared by a ticket's separable batches: how many more have to be answered before any of their
    /// runs can be complete. Until then their origin has no reason to wake.
    pub(super) answers_wanted: Option<Arc<AtomicIsize>>,
    may_write: bool,
    requests: Vec<Request>,
    arguments: Arguments,
    /// For prefetching: the keys of shares that have several, beyond the first.
    further_keys: Vec<Lookup>,
    replies: Vec<u8>,
    attachments: Attachments,
    /// One for each request that has run.
    reply_ends: Vec<usize>,
    /// The length of the replies, with their attachments, before the connection now being served.
    run_start: usize,
    /// Each job that ran some of it, with the first request that it ran.
    jobs: Vec<(usize, OrderKey)>,
}

/// Starts loading the first lines of a buffer, after which the processor follows by itself.
#[inline]
fn prefetch_start<T>(start: *const T, len: usize) {
    const BYTES_MAX: usize = 8 * CACHE_LINE_BYTES;
    let offsets = (0..BYTES_MAX.min(len * size_of::<T>())).step_by(CACHE_LINE_BYTES);
    offsets.for_each(|offset| prefetch(start.wrapping_byte_add(offset)));
}

impl Batch {
    /// For one that has just come from another core. Each of its buffers is a cache miss, and
    /// a small batch would otherwise spend more time on those than on its requests.
    pub(super) fn prefetch(&self) {
        prefetch_start(self, 1);
        let Arguments { bytes, spans, .. } = &self.arguments;
        let has_run = !self.reply_ends.is_empty();
        prefetch_start(self.requests.as_ptr(), self.requests.len());
        prefetch_start(self.clients.as_ptr(), self.clients.len());
        prefetch_start(self.replies.as_ptr(), self.replies.len().max(2 * CACHE_LINE_BYTES));
        prefetch_start(self.reply_ends.as_ptr(), self.requests.len());
        prefetch(self.jobs.as_ptr());
        if !has_run {
            prefetch_start(bytes.as_ptr(), bytes.len());
            prefetch_start(spans.as_ptr(), spans.len());
            prefetch_start(self.further_keys.as_ptr(), self.further_keys.len());
        }
    }

    pub(super) fn of_task(task: ShardTask) -> Box<Self> {
        Box::new(Self { task: Some(Some(task)), may_write: true, ..Self::default() })
    }

    pub(super) fn is_task(&self) -> bool {
        self.task.is_some()
    }

    pub(super) fn may_write(&self) -> bool {
        self.may_write
    }

    /// Copies in a request of the latest client. Returns its index.
    #[inline(always)]
    pub(super) fn push(&mut self, call: &Call, order: u32, args: &Args) -> usize {
        let ((bytes, spans), all) = (args.parts(), &mut self.arguments);
        let source = match args.shared_whole() {
            Some(shared) => {
                all.shared.push(shared);
                Source::Shared(all.shared.len() - 1)
            }
            None => {
                all.bytes.extend_from_slice(bytes);
                Source::Copied(all.bytes.len() - bytes.len())
            }
        };
        all.spans.extend_from_slice(spans);
        self.close_request(call, order, source, spans.len())
    }

    /// Starts a share of a request. It goes without the command's name.
    #[inline]
    pub(super) fn push_nameless(&mut self, call: &Call, order: u32) -> usize {
        self.arguments.spans.push(Span::default());
        self.close_request(call, order, Source::Copied(self.arguments.bytes.len()), 1)
    }

    /// Gives the latest share one more argument.
    #[inline]
    pub(super) fn extend_last(&mut self, arg: &[u8]) {
        let Some(Request { source: Source::Copied(base), spans, .. }) = self.requests.last_mut()
        else {
            unreachable!("a share was just pushed")
        };
        let start = (self.arguments.bytes.len() - *base) as u32;
        self.arguments.bytes.extend_from_slice(arg);
        self.arguments.spans.push(Span { start, end: start + arg.len() as u32 });
        spans.end += 1;
    }

    /// Gives the latest share one more key.
    #[inline]
    pub(super) fn extend_last_by_key(&mut self, key: &[u8]) {
        self.extend_last(key);
        if self.further_keys.len() < FURTHER_KEYS_MAX {
            let db = self.requests.last().map(|request| request.call.db);
            self.further_keys.extend(db.map(|db| Lookup::of_entry(db, KeyHash::of(key))));
        }
    }

    #[inline(always)]
    fn close_request(
        &mut self,
        call: &Call,
        order: u32,
        source: Source,
        arg_count: usize,
    ) -> usize {
        let (client, end) = (self.clients.len() as u32 - 1, self.arguments.spans.len());
        self.may_write |= call.command.spec.may_be_journalled();
        // With room made first, the request is built in its place and not copied from the stack.
        self.requests.extend(std::iter::once_with(|| Request {
            call: *call,
            order,
            unit: Unit(order),
            client,
            is_copy: false,
            spent_ns: 0,
            source,
            spans: end - arg_count..end,
        }));
        self.requests.len() - 1
    }

    #[inline]
    pub(super) fn set_unit(&mut self, index: usize, unit: Unit) {
        self.requests[index].unit = unit;
    }

    pub(super) fn mark_last_as_copy(&mut self) {
        self.requests.last_mut().expect("a request was just pushed").is_copy = true;
    }

    /// The requests that have not run yet.
    pub(super) fn pending(&self) -> impl Iterator<Item = (&'static CommandEntry, Args<'_>)> {
        self.requests[self.reply_ends.len()..]
            .iter()
            .map(|request| (request.call.command, self.arguments.of(request)))
    }

    /// With its place among all that its thread sent in the turn.
    pub(super) fn first_request(&self) -> Option<(u32, &Call, Args<'_>)> {
        self.requests.first().map(|it| (it.order, &it.call, self.arguments.of(it)))
    }

    pub(super) fn next_order(&self) -> Option<u32> {
        self.requests.get(self.reply_ends.len()).map(|request| request.order)
    }

    #[inline]
    fn reply_range(&self, index: usize) -> Range<usize> {
        index.checked_sub(1).map_or(0, |previous| self.reply_ends[previous])..self.reply_ends[index]
    }

    /// A reply without its attachment. That of a share never has one.
    #[inline]
    pub(super) fn reply(&self, index: usize) -> &[u8] {
        &self.replies[self.reply_range(index)]
    }

    /// Appends a reply to `out`. Without `attachments`, its own is copied in.
    #[inline]
    pub(super) fn write_reply(
        &self,
        index: usize,
        out: &mut Vec<u8>,
        attachments: Option<&mut Attachments>,
    ) {
        let mut reply = self.reply(index);
        if !self.attachments.is_empty()
            && let Some((offset, bytes)) = self.attachments.of_reply(self.reply_range(index))
        {
            out.extend_from_slice(&reply[..offset]);
            match attachments {
                Some(attachments) => attachments.attach(out, bytes.clone()),
                None => out.extend_from_slice(bytes),
            }
            reply = &reply[offset..];
        }
        out.extend_from_slice(reply);
    }

    /// A request that has run, with the time that it took if it is a share that was timed.
    #[inline]
    pub(super) fn ran(&self, index: usize) -> (&Call, Args<'_>, u64) {
        let request = &self.requests[index];
        (&request.call, self.arguments.of(request), request.spent_ns)
    }

    /// When a request ran.
    pub(super) fn order_key(&self, index: usize) -> OrderKey {
        let (_, job) =
            self.jobs.iter().rfind(|(first, _)| *first <= index).expect("the request has run");
        OrderKey { request: self.requests[index].order.into(), ..*job }
    }

    /// Empties the batch, and returns about how many bytes it still holds.
    pub(super) fn recycle(&mut self) -> usize {
        self.clients.clear();
        self.parked.clear();
        self.requests.clear();
        self.arguments.bytes.clear();
        self.arguments.shared.clear();
        self.arguments.spans.clear();
        self.further_keys.clear();
        self.replies.clear();
        self.attachments = Attachments::default();
        self.reply_ends.clear();
        self.jobs.clear();
        (self.run_start, self.may_write) = (0, false);
        self.arguments.bytes.capacity()
            + self.replies.capacity()
            + self.requests.capacity() * size_of::<Request>()
            + self.arguments.spans.capacity() * size_of::<Span>()
    }

    /// The first step of each job that runs some of the batch.
    pub(super) fn begin(&mut self, runner: &mut Runner) {
        self.jobs.push((self.reply_ends.len(), runner.order_key));
        self.withdrawals.drain(..).for_each(|waiter| _ = runner.withdraw(&waiter, None));
        if let Some(task) = self.task.as_mut().and_then(Option::take) {
            task(runner);
        }
    }

    #[inline]
    fn run_next(&mut self, runner: &mut Runner) {
        let index = self.reply_ends.len();
        let request = &self.requests[index];
        let replied_bytes = self.replies.len() + self.attachments.bytes();
        if index > 0 && self.requests[index - 1].client != request.client {
            self.run_start = replied_bytes;
        }
        let args = self.arguments.of(request);
        let client = &self.clients[request.client as usize].1;
        runner.order_key.request = request.order.into();
        (runner.journal_scope.unit, runner.journal_scope.is_copy) =
            (Some(request.unit), request.is_copy);
        let sink = ReplySink {
            bytes: &mut self.replies,
            attachments: Some(&mut self.attachments),
            run_bytes: replied_bytes - self.run_start,
        };
        if let Some(waiter) = runner.run(&request.call, self.origin, client, &args, sink) {
            self.parked.push(waiter);
        }
        if let Some(spent_ns) = runner.take_share_ns() {
            self.requests[index].spent_ns = spent_ns;
        }
        self.reply_ends.push(self.replies.len());
    }

    /// Runs the next request together with other batches, where a copy gets an empty reply.
    pub(super) fn run_next_jointly(&mut self, runner: &mut Runner) {
        if self.requests[self.reply_ends.len()].is_copy {
            self.reply_ends.push(self.replies.len());
        } else {
            self.run_next(runner);
        }
    }

    /// Runs the batch on one shard. Unless `is_ticketed`, it stops before a request that would
    /// wake a joint waiter. Returns whether it finished.
    pub(super) fn run_alone(&mut self, runner: &mut Runner, is_ticketed: bool) -> bool {
        runner.journal_scope.alone.take_if(|_| is_ticketed);
        self.begin(runner);
        for index in 0..self.requests.len() {
            let shard = &runner.db.shards()[0];
            if shard.has_joint_waiters() && !is_ticketed && self.meets_joint_waiter(index, shard) {
                break;
            }
            self.prefetch_keys(index, shard);
            self.run_next(runner);
        }
        runner.serve_waiters();
        self.next_order().is_none()
    }

    #[inline]
    fn prefetch_keys(&self, index: usize, shard: &Shard) {
        if index.is_multiple_of(PREFETCH_BURST) {
            let burst = self.requests[index..].iter().take(PREFETCH_BURST);
            let further = if index == 0 { &self.further_keys[..] } else { &[] };
            shard.prefetch(burst.map(|it| it.call.lookup()).chain(further.iter().copied()));
        }
    }

    /// Whether it holds only clients' own commands, each of which could be refused by itself.
    pub(super) fn can_be_refused(&self) -> bool {
        let is_plain =
            |request: &Request| !request.call.is_inner && !request.call.command.is_internal();
        self.withdrawals.is_empty() && self.requests.iter().all(is_plain)
    }

    /// Answers every request with an error, in place of running it.
    pub(super) fn refuse(&mut self, wording: &[u8], order_key: OrderKey) {
        self.jobs.push((0, order_key));
        for request in &self.requests {
            Reply::new(&mut self.replies, request.call.protocol, usize::MAX).error(wording);
            self.reply_ends.push(self.replies.len());
        }
    }

    /// A transaction is judged whole, at its start.
    fn meets_joint_waiter(&self, index: usize, shard: &Shard) -> bool {
        let first = &self.requests[index];
        let is_with_first = |other: &&Request| first.call.is_inner && other.client == first.client;
        let is_under_way =
            self.requests[..index].last().is_some_and(|previous| is_with_first(&previous));
        let mut unit = std::iter::once(first)
            .chain(self.requests[index + 1..].iter().take_while(is_with_first));
        !is_under_way
            && unit.any(|request| {
                shard.meets_joint_waiter(&request.call.command.spec, &self.arguments.of(request))
            })
    }
}

/// A batch of commands from a journal, which runs inside a shard task and does not come back.
impl Batch {
    pub fn is_empty(&self) -> bool {
        self.requests.is_empty()
    }

    /// All its commands are one client's.
    #[inline]
    pub fn push_replayed(
        &mut self,
        client: &Arc<Client>,
        call: &Call,
        order: u32,
        unit: Unit,
        args: &Args,
    ) {
        if self.clients.is_empty() {
            self.clients.push((call.connection, client.clone()));
        }
        let index = self.push(call, order, args);
        self.set_unit(index, unit);
    }

    /// Leaves room for one like it, within reason.
    pub fn take(&mut self) -> Self {
        let mut next = Self::default();
        next.requests.reserve(self.requests.len().min(4 << 10));
        next.arguments.bytes.reserve(self.arguments.bytes.len().min(256 << 10));
        next.arguments.spans.reserve(self.arguments.spans.len().min(16 << 10));
        std::mem::replace(self, next)
    }

    /// Runs it until `on_error` fails. No reply is kept, so that together they reach no limit.
    pub fn replay<E>(
        &mut self,
        runner: &mut Runner,
        on_error: impl Fn(&Args, &[u8]) -> Result<(), E>,
    ) -> Result<(), E> {
        runner.context.counters.add(Counter::Commands, self.requests.len());
        self.reply_ends.reserve(self.requests.len());
        for index in 0..self.requests.len() {
            if let [shard] = runner.db.shards() {
                self.prefetch_keys(index, shard);
            }
            self.run_next(runner);
            if let [b'-', error @ ..] = &self.replies[..] {
                on_error(&self.arguments.of(&self.requests[index]), error)?;
            }
            self.replies.clear();
            self.attachments = Attachments::default();
        }
        Ok(())
    }
}
