//! A shard thread: its ring, its connections and its shard, served in turns.
//!
//! A turn collects completions and mail, runs the work that other threads sent, reads its own
//! connections' requests, and queues their replies. All its sends leave in one system call.
//!
//! [`Worker`] only takes the turns. Its parts own the state: [`Sockets`] talks to the kernel,
//! [`Requests`] runs commands, and both work on [`Connections`].

pub mod acceptor;
mod connections;
mod network;
mod requests;
mod shard;
#[cfg(test)]
mod simulation;
mod snapshot_pace;
mod sockets;
mod thread;

use std::time::Duration;

use connections::Connections;
use network::Network;
use requests::Requests;
use shard::{OpenShard, Upkeep};
use shardis_shard::{Shard, UnixMs};
use sockets::Sockets;
use thread::Thread;

use crate::base::clock::{self, OrderKey, TICK_NS};
use crate::commands::server::Server;
use crate::engine::ordering::{Executor, Inbox, Notice, Sender};
use crate::engine::runner::ThreadContext;
use crate::io::ring::Ring;
use crate::state::stats::Counter;

/// A thread that took no more turns than this in a tick had no clients to serve.
const IDLE_TURNS_MAX: u64 = 3;

pub struct Worker<N = Sockets> {
    thread: Thread,
    connections: Connections,
    network: N,
    requests: Requests,
    executor: Executor,
    upkeep: Upkeep,
    /// Mail that has been collected but not yet handled.
    notices: Vec<Notice>,
    next_tick_ns: u64,
    turns_at_last_tick: u64,
}

impl<N: Network> Worker<N> {
    fn on(network: N, thread: Thread, shard: Box<Shard>, inbox: Inbox) -> Self {
        Self {
            connections: Connections::default(),
            network,
            requests: Requests::new(&thread),
            executor: Executor::new(thread.server.coordinator, inbox, shard),
            upkeep: Upkeep::default(),
            notices: Vec::new(),
            next_tick_ns: 0,
            turns_at_last_tick: 0,
            thread,
        }
    }

    fn turn(&mut self) {
        self.network.receive(&mut self.thread, &mut self.connections);
        self.handle_mail();
        let was_busy = self.connections.table.has_ready() || self.executor.has_work();
        let order_key = self.run_jobs();
        let order_key = self.serve_requests(order_key);
        if self.thread.now.monotonic_ns >= self.next_tick_ns {
            self.tick();
        }
        self.requests.time_out_waiters(&mut self.thread, &mut self.connections);
        self.thread.send_effects();
        if self.thread.core.journal.commits.holds_replies() {
            self.commit_for_replies();
        }
        let release = |thread: &mut _, connections: &mut _, key| {
            self.requests.release(thread, connections, key)
        };
        self.network.review(&mut self.thread, &mut self.connections, release);
        self.send_mail();
        if let Some((shard, order_key)) = self.executor.shard().zip(order_key) {
            let open = OpenShard { shard, order_key };
            self.upkeep.run(&mut self.thread, open, &mut self.network, was_busy);
        }
        self.thread.context.counters.add(Counter::Turns, 1);
    }

    /// Collects the mail, handles its notices, and delivers the pushes whose time has come.
    #[inline]
    fn handle_mail(&mut self) {
        let (coordinator, id) = (self.thread.server.coordinator, self.thread.id);
        let latest = self.connections.pushes.waiting.last();
        let others_ns =
            latest.map(|it| coordinator.watermark_ns(id, it.order_key.stamp.monotonic_ns));
        self.executor.collect_mail(&mut self.notices);
        self.handle_notices();
        if self.thread.core.doorbells.take_retry(id) {
            self.connections.table.retry_held();
            self.connections.revisit_withheld();
        }
        if let Some(others_ns) = others_ns {
            let own_ns = if self.executor.is_up_to_date() {
                u64::MAX
            } else {
                coordinator.progress(id).reached_ns()
            };
            self.connections.deliver_before(&mut self.thread, others_ns.min(own_ns));
        }
        self.thread.send_effects();
    }

    fn handle_notices(&mut self) {
        let Self { thread, connections, network, requests, notices, .. } = self;
        for notice in notices.drain(..) {
            match notice {
                Notice::Answered(batch) => requests.take_answers(thread, connections, batch),
                Notice::Unblocked(key, unblocked) => {
                    requests.unblock(thread, connections, key, unblocked.reply, unblocked.order_key)
                }
                Notice::Pushes(pushes) => connections.pushes.extend(pushes),
                Notice::Connection(moving) => network.adopt(thread, connections, *moving),
                Notice::Recheck(key) => {
                    connections.table.look_for_kill(key);
                    requests.recheck_access(thread, connections, key);
                }
                Notice::Deferred(client, reply) => {
                    connections.deliver_deferred(thread, &client, reply)
                }
            }
        }
    }

    /// Runs the work that was sent to the shard. Unless that leaves it lent, returns the place in
    /// the order at which this thread's own connections may use it.
    fn run_jobs(&mut self) -> Option<OrderKey> {
        let Thread { server, core, id, .. } = self.thread;
        self.thread.now = self.executor.queue_arrivals(&mut self.notices);
        while let Some(job) = self.executor.next_job() {
            // The thread's own are for the turns that a long script takes from inside its job.
            let mut context = ThreadContext::new(core, server, id);
            let mut sender = Sender::new(server.coordinator, Some(id));
            std::mem::swap(&mut context.draft, &mut self.thread.context.draft);
            let reply_bytes_max = self.thread.rules.config().client_reply_limit;
            let progress = server.coordinator.progress(id);
            progress.set_job_started_ns(self.thread.now.monotonic_ns);
            let shard = job.run(&mut context, &mut sender, reply_bytes_max, &mut || self.pump());
            progress.set_job_started_ns(0);
            self.executor.take_back(shard);
            std::mem::swap(&mut context.draft, &mut self.thread.context.draft);
            sender.wake_receivers();
        }
        let Thread { context, sender, now, .. } = &mut self.thread;
        let order_key = self.executor.open(sender);
        if let Some(order_key) = order_key {
            *now = order_key.stamp;
        } else if let Some(kind) = core.busy.kind() {
            self.executor.refuse_waiting(&kind.busy_error().wording(""), context, sender);
        }
        order_key
    }

    /// A turn inside a job, which has the shard.
    fn pump(&mut self) {
        self.network.flush();
        self.turn();
    }

    /// Returns the place in the order that this leaves the shard at.
    #[inline]
    fn serve_requests(&mut self, order_key: Option<OrderKey>) -> Option<OrderKey> {
        let open = self.executor.shard().zip(order_key);
        let mut open = open.map(|(shard, order_key)| OpenShard { shard, order_key });
        open.iter_mut().for_each(|open| open.keep_within_memory(&mut self.thread));
        if !self.thread.is_congested() {
            self.requests.serve_ready(&mut self.thread, &mut self.connections, &mut open);
        }
        open.map(|open| open.order_key)
    }

    /// Before the turn's replies are sent, commits what they may reveal.
    fn commit_for_replies(&mut self) {
        let Thread { server, core, id, .. } = self.thread;
        let commits = &core.journal.commits;
        let point = self.connections.withholding.point(commits.point_of(id));
        if !commits.has_reached(point) {
            // Other shards should not wait for the write.
            self.send_mail();
            server.journal_feed.commit(id, point);
            self.connections.withholding.has_waited = true;
        }
        if self.connections.withholding.has_waited && commits.has_reached(point) {
            self.connections.withholding.has_waited = false;
            self.connections.revisit_withheld();
        }
    }

    #[inline]
    fn send_mail(&mut self) {
        self.requests.outbox.dispatch(&mut self.thread.sender);
        self.thread.send_effects();
        self.thread.sender.wake_receivers();
    }

    fn tick(&mut self) {
        let Self { thread, connections, network, .. } = self;
        let (core, counters, now_ns) =
            (thread.core, thread.context.counters, thread.now.monotonic_ns);
        self.next_tick_ns = now_ns + TICK_NS;
        self.upkeep.owes_tick |= !core.debug.pauses_upkeep();
        network.tick(thread, connections);
        crate::features::scripting::local::forget_flushed();
        let turns = counters.get(Counter::Turns);
        let recent_turns = turns - std::mem::replace(&mut self.turns_at_last_tick, turns);
        self.shed_spare_memory(recent_turns <= IDLE_TURNS_MAX);
        core.pause.end_by(now_ns);
        counters.tick();
        core.push_backlog.report(self.thread.id);
        if self.thread.id.index() == 0 {
            clock::resynchronise();
            crate::commands::close_idle_links();
            core.stats.sample(now_ns);
        }
    }

    /// What a burst has left behind counts toward `maxmemory`, and would take the place of keys.
    fn shed_spare_memory(&mut self, is_idle: bool) {
        self.connections.table.spare_buffers.shed();
        self.connections.pushes.shed_spare_room(&self.thread);
        let Thread { core, id, context, .. } = &mut self.thread;
        self.requests.outbox.shed_spares();
        if is_idle {
            core.journal.shed_spares(*id, &mut context.draft);
        }
        core.memory.tidy_up(is_idle);
    }

    /// How long the thread may sleep if no event comes, ticks aside.
    fn time_to_next_work(&mut self) -> Option<Duration> {
        if (self.connections.table.has_ready() && !self.thread.is_congested())
            || !self.notices.is_empty()
            || self.executor.has_work()
        {
            return Some(Duration::ZERO);
        }
        let now = self.thread.now.unix;
        let until = |deadline: UnixMs| Duration::from_millis(deadline.0.abs_diff(now.0) + 1);
        let timers = [
            self.requests.next_timeout().map(until),
            self.connections.time_to_recheck_pushes(&mut self.thread),
            self.executor.shard().and_then(|shard| self.upkeep.time_to_next(shard)),
        ];
        timers.into_iter().flatten().min()
    }
}

impl Worker {
    pub fn run(server: &'static Server, shard: Box<Shard>, inbox: Inbox, ring: Ring) -> ! {
        let thread = Thread::new(server, shard.id());
        let mut worker = Self::on(Sockets::new(&thread, ring), thread, shard, inbox);
        loop {
            worker.turn();
            worker.await_events();
        }
    }

    /// Submits this turn's operations, and waits if there is nothing else to do.
    fn await_events(&mut self) {
        // The kernel can leave its flag set with no work behind it. Polling for that would spin.
        let mut is_flag_stale = false;
        if self.network.ring.needs_enter() {
            self.network.ring.enter();
            if self.network.ring.has_completions() {
                return;
            }
            is_flag_stale = self.network.ring.needs_enter();
        }
        let Thread { server, core, id, now, .. } = self.thread;
        let tick = Duration::from_nanos(self.next_tick_ns.saturating_sub(now.monotonic_ns));
        let timeout = self.time_to_next_work().map_or(tick, |due| due.min(tick));
        let (Sockets { ring, polling, .. }, inbox) = (&mut self.network, self.executor.inbox());
        let has_mail = || !inbox.is_empty() || core.doorbells.should_retry(id);
        if timeout.is_zero() || ring.has_completions() || has_mail() {
            return;
        }
        server.coordinator.progress(id).while_idle(self.executor.finished_at(), || {
            if is_flag_stale {
                core.doorbells.sleep_unless(id, has_mail, || ring.wait(timeout));
            } else if !polling.poll(|| ring.needs_enter() || has_mail()) {
                core.doorbells.sleep_unless(id, has_mail, || ring.wait(timeout));
                polling.woke();
            } else if ring.needs_enter() {
                ring.enter();
            }
        });
    }
}
