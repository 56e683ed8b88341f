//! A shard thread: its ring, its connections and its shard, served in turns.
//!
//! A turn collects completions and mail, runs the work that other threads sent, reads its own
//! connections' requests, and queues their replies. All its sends leave in one system call.

mod access;
mod affinity;
mod blocking;
mod connection;
mod encryption;
mod idle;
mod input;
mod long_requests;
mod metering;
mod offsets;
mod pushes;
mod replies;
mod requests;
mod runs;
mod saving;
mod sockets;
mod staging;
mod sweep;
mod table;
mod waiting;
mod withholding;

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use idle::Polling;
use pushes::PushQueue;
use shardis_shard::{Shard, ShardId, UnixMs};
use slab::Slab;
use staging::Group;
use sweep::Sweep;
use table::Connections;
use withholding::Withholding;

use crate::clients::ConnectionKey;
use crate::clock::{self, OrderKey, Stamp};
use crate::memory;
use crate::monitoring::latency;
use crate::net::Listener;
use crate::ordering::{Executor, Inbox, Notice, Outbox, Runner, ThreadContext};
use crate::ring::{Completion, Ring};
use crate::server::{ConfigCache, Server};
use crate::stats::Counter;

pub const TICK_NS: u64 = 100_000_000;
/// A thread that took no more turns than this in a tick had no clients to serve.
const IDLE_TURNS_MAX: u64 = 3;
/// Background work gets as long in a turn as requests took, so that it keeps up with any load,
/// and at least this.
const BACKGROUND_NS_MIN: u64 = 100_000;

pub struct Worker {
    server: &'static Server,
    id: ShardId,
    config: ConfigCache,
    ring: Ring,
    context: ThreadContext,
    executor: Executor,
    outbox: Outbox,
    connections: Connections,
    /// Connections that may have requests to run.
    ready: VecDeque<ConnectionKey>,
    /// Connections whose next request waits for a condition to end. Some may have left.
    held: Vec<ConnectionKey>,
    withholding: Withholding,
    snapshot_pace: saving::Pace,
    /// When blocked clients time out.
    timeouts: BTreeSet<(UnixMs, ConnectionKey)>,
    /// Those that the ring is accepting from.
    listeners: Slab<Arc<Listener>>,
    pushes: PushQueue,
    sweep: Sweep,
    polling: Polling,
    now: Stamp,
    next_tick_ns: u64,
    turns_at_last_tick: u64,
    shard_owes_tick: bool,
    // Kept between turns for their capacity.
    notices: Vec<Notice>,
    completions: Vec<Completion>,
    answered: Vec<ConnectionKey>,
    group: Group,
}

impl Worker {
    pub fn new(server: &'static Server, shard: Box<Shard>, inbox: Inbox, mut ring: Ring) -> Self {
        let id = shard.id();
        ring.watch(server.mailboxes.bell(id));
        Self {
            server,
            id,
            config: ConfigCache::new(server),
            ring,
            context: ThreadContext::new(server, id),
            executor: Executor::new(inbox, shard),
            outbox: Outbox::new(id, server.map.clone()),
            connections: Connections::default(),
            ready: VecDeque::new(),
            held: Vec::new(),
            withholding: Withholding::default(),
            snapshot_pace: saving::Pace::default(),
            timeouts: BTreeSet::new(),
            listeners: Slab::new(),
            pushes: PushQueue::default(),
            sweep: Sweep::default(),
            polling: Polling::for_this_thread(),
            now: clock::now(),
            next_tick_ns: 0,
            turns_at_last_tick: 0,
            shard_owes_tick: false,
            notices: Vec::new(),
            completions: Vec::new(),
            answered: Vec::new(),
            group: Group::default(),
        }
    }

    pub fn run(mut self) -> ! {
        loop {
            self.turn();
            self.await_events();
        }
    }

    fn turn(&mut self) {
        self.handle_completions();
        self.handle_mail();
        let was_busy = !self.ready.is_empty() || self.executor.has_work();
        let mut order_key = self.run_jobs();
        self.keep_within_memory(&mut order_key);
        if !self.is_congested() {
            self.serve_ready(&mut order_key);
        }
        if self.now.monotonic_ns >= self.next_tick_ns {
            self.tick();
        }
        self.time_out_waiters();
        self.context.send_effects();
        if self.server.journal.commits.holds_replies() {
            self.commit_for_replies();
        }
        self.review_connections();
        self.outbox.dispatch(&mut self.context);
        self.context.send_effects();
        self.context.wake_receivers();
        if let Some(order_key) = order_key {
            self.work_in_background(order_key);
            self.work_on_snapshot(order_key, was_busy);
        }
        self.context.counters.add(Counter::Turns, 1);
    }

    /// Runs the work that was sent to the shard. Unless that leaves it lent, returns the moment at
    /// which this thread's own connections may use it.
    fn run_jobs(&mut self) -> Option<OrderKey> {
        self.now = self.executor.queue_arrivals(&self.context, &mut self.notices);
        while let Some(job) = self.executor.next_job(&self.context) {
            let mut context = ThreadContext::new(self.server, self.id);
            std::mem::swap(&mut context.draft, &mut self.context.draft);
            let reply_bytes_max = self.config.current(self.server).client_reply_limit;
            let shard = job.run(&mut context, reply_bytes_max, &mut || self.pump());
            self.executor.take_back(shard);
            std::mem::swap(&mut context.draft, &mut self.context.draft);
            context.wake_receivers();
        }
        let Some(order_key) = self.executor.open(&mut self.context) else {
            if let Some(kind) = self.server.busy.kind() {
                self.executor.refuse_waiting(&kind.busy_error().wording(""), &mut self.context);
            }
            return None;
        };
        self.now = order_key.stamp;
        Some(order_key)
    }

    /// Under a memory limit, evicts whatever is due from the shard, if it is at home.
    #[inline]
    fn keep_within_memory(&mut self, order_key: &mut Option<OrderKey>) {
        if let Some((shard, order_key)) = self.executor.shard().zip(order_key.as_mut())
            && shard.memory_settings().limit_bytes != 0
        {
            order_key.request += 1;
            let (shards, reply_bytes_max) =
                (std::slice::from_mut(shard), self.config.current(self.server).client_reply_limit);
            Runner::new(shards, *order_key, &mut self.context, reply_bytes_max)
                .enforce_memory_limit();
        }
    }

    /// A turn inside a job, which has the shard.
    fn pump(&mut self) {
        if self.ring.needs_enter() {
            self.ring.enter();
        }
        self.turn();
    }

    fn handle_notices(&mut self) {
        let mut notices = std::mem::take(&mut self.notices);
        for notice in notices.drain(..) {
            match notice {
                Notice::Answered(batch) => {
                    let (mut answered, point) =
                        (std::mem::take(&mut self.answered), batch.commit_point);
                    self.outbox.take_back(batch, &mut answered);
                    answered.drain(..).for_each(|key| self.note_answer(key, point));
                    self.answered = answered;
                }
                Notice::Unblocked(key, reply, order_key) => self.unblock(key, reply, order_key),
                Notice::Pushes(pushes) => self.pushes.extend(pushes),
                Notice::MovingConnection(moving) => self.adopt(*moving),
                Notice::Look(key) => {
                    self.look_for_kill(key);
                    self.recheck_access(key);
                }
                Notice::Deferred(client, reply) => self.deliver_deferred(&client, reply),
                Notice::Retry => {
                    self.retry_held();
                    self.revisit_withheld();
                }
            }
        }
        self.notices = notices;
    }

    fn tick(&mut self) {
        self.next_tick_ns = self.now.monotonic_ns + TICK_NS;
        if !self.server.debug.pauses_upkeep() {
            self.shard_owes_tick = true;
            self.sweep();
        }
        crate::scripting::local::forget_flushed();
        let turns = self.context.counters.get(Counter::Turns);
        let recent_turns = turns - std::mem::replace(&mut self.turns_at_last_tick, turns);
        self.shed_spare_memory(recent_turns <= IDLE_TURNS_MAX);
        self.resume_accepting();
        self.revisit_paused_connections();
        self.time_out_handshakes();
        self.server.end_pause_by(self.now.monotonic_ns);
        self.context.counters.tick();
        self.polling.tick(self.context.counters, &self.server.stats);
        if self.id.index() == 0 {
            clock::resynchronise();
            crate::commands::close_idle_links();
            self.server.stats.sample(self.now.monotonic_ns);
        }
    }

    /// What a burst has left behind counts toward `maxmemory`, and would take the place of keys.
    fn shed_spare_memory(&mut self, is_idle: bool) {
        self.ring.shed_spare_buffers();
        self.connections.spare_buffers.shed();
        self.outbox.shed_spares();
        self.pushes.shed_spare_room();
        if is_idle {
            self.server.journal.shed_spares(self.id, &mut self.context.draft);
        }
        memory::tidy_up(self.server, is_idle);
    }

    fn work_in_background(&mut self, order_key: OrderKey) {
        let Some(shard) = self.executor.shard() else { return };
        if std::mem::take(&mut self.shard_owes_tick) {
            shard.tick();
            self.server.persistence.publish_changes(self.id, shard.changes());
            memory::tick(self.server, shard);
        }
        if !shard.has_background_work() {
            return;
        }
        // Replies should not wait for this.
        if self.ring.needs_enter() {
            self.ring.enter();
        }
        let started_ns = clock::monotonic_ns();
        let until_ns = started_ns
            + started_ns.saturating_sub(order_key.stamp.monotonic_ns).max(BACKGROUND_NS_MIN);
        let reply_bytes_max = self.config.current(self.server).client_reply_limit;
        let order_key = OrderKey { request: u64::MAX, ..order_key };
        let mut runner =
            Runner::new(std::slice::from_mut(shard), order_key, &mut self.context, reply_bytes_max);
        self.server.monitoring.latency.time(&latency::BACKGROUND, || {
            loop {
                runner.db.background_step();
                runner.serve_waiters();
                if !runner.db.shards()[0].has_background_work() || clock::monotonic_ns() >= until_ns
                {
                    break;
                }
            }
        });
        self.context.send_effects();
        self.context.wake_receivers();
    }

    /// Submits this turn's operations, and waits if there is nothing else to do.
    fn await_events(&mut self) {
        if self.ring.needs_enter() {
            return self.ring.enter();
        }
        let has_work = (!self.ready.is_empty() && !self.is_congested())
            || !self.notices.is_empty()
            || self.executor.has_work()
            || self.executor.shard().is_some_and(|shard| shard.has_background_work());
        let timeout = self.time_to_next_timer();
        let inbox = self.executor.inbox();
        if has_work || self.ring.has_completions() || !inbox.is_empty() || timeout.is_zero() {
            return;
        }
        self.context.while_idle(self.executor.is_up_to_date(), || {
            if !self.polling.poll(|| self.ring.needs_enter() || !inbox.is_empty()) {
                self.server.mailboxes.sleep_unless_mail(self.id, inbox, || self.ring.wait(timeout));
                self.polling.woke();
            } else if self.ring.needs_enter() {
                self.ring.enter();
            }
        });
    }

    fn time_to_next_timer(&mut self) -> Duration {
        let tick = Duration::from_nanos(self.next_tick_ns.saturating_sub(self.now.monotonic_ns));
        let until =
            |deadline: UnixMs| Duration::from_millis(deadline.0.abs_diff(self.now.unix.0) + 1);
        let timeout = self.timeouts.first().map(|&(deadline, _)| until(deadline));
        [timeout, self.time_to_recheck_pushes(), self.time_to_snapshot_work()]
            .into_iter()
            .flatten()
            .fold(tick, Duration::min)
    }
}
