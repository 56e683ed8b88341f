//! A shard thread: its ring, its connections and its shard, served in turns.
//!
//! A turn collects completions and mail, runs the work that other threads sent, reads its own
//! connections' requests, and queues their replies. All its sends leave in one system call.

mod affinity;
mod blocking;
mod connection;
mod idle;
mod input;
mod requests;
mod sockets;
mod staging;

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use connection::Connections;
use idle::Polling;
use shardis_shard::{ShardId, UnixMs};
use staging::Group;

use crate::clients::ConnectionKey;
use crate::clock::{self, Stamp};
use crate::ordering::{Executor, Inbox, Notice, Outbox, Post, Runner};
use crate::ring::{Completion, Ring};
use crate::server::{ConfigCache, Server};
use crate::stats::Counter;

const TICK_NS: u64 = 100_000_000;
/// Background work gets as long in a turn as requests took, so that it keeps up with any load,
/// and at least this.
const BACKGROUND_NS_MIN: u64 = 100_000;

pub struct Worker {
    server: &'static Server,
    id: ShardId,
    config: ConfigCache,
    ring: Ring,
    post: Post,
    executor: Executor,
    outbox: Outbox,
    connections: Connections,
    /// Connections that may have requests to run.
    ready: VecDeque<ConnectionKey>,
    /// When blocked clients time out.
    timeouts: BTreeSet<(UnixMs, ConnectionKey)>,
    /// Listeners that are not accepting. Only the first thread has any.
    idle_listeners: Vec<usize>,
    polling: Polling,
    now: Stamp,
    next_tick_ns: u64,
    shard_owes_tick: bool,
    // Kept between turns for their capacity.
    notices: Vec<Notice>,
    completions: Vec<Completion>,
    answered: Vec<ConnectionKey>,
    group: Group,
}

impl Worker {
    pub fn new(server: &'static Server, id: ShardId, inbox: Inbox, mut ring: Ring) -> Self {
        ring.watch(server.mailboxes.bell(id));
        let listeners = if id.index() == 0 { server.listeners.sockets.len() } else { 0 };
        Self {
            server,
            id,
            config: ConfigCache::new(server),
            ring,
            post: Post::new(server, id),
            executor: Executor::new(inbox, server.new_shard(id)),
            outbox: Outbox::new(id, server.map.clone()),
            connections: Connections::default(),
            ready: VecDeque::new(),
            timeouts: BTreeSet::new(),
            idle_listeners: (0..listeners).collect(),
            polling: Polling::default(),
            now: clock::now(),
            next_tick_ns: 0,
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
        self.executor.collect_mail(&mut self.notices);
        self.handle_notices();

        let reply_bytes_max = self.config.current(self.server).client_reply_limit;
        let stamp = self.executor.advance(&mut self.post, reply_bytes_max, &mut self.notices);
        self.post.wake_receivers();
        self.now = stamp.unwrap_or_else(clock::now);

        self.serve_ready(stamp);
        if self.now.monotonic_ns >= self.next_tick_ns {
            self.tick();
        }
        self.time_out_waiters();
        self.review_connections();
        self.outbox.dispatch(&mut self.post);
        self.post.wake_receivers();
        if let Some(stamp) = stamp {
            self.work_in_background(stamp, reply_bytes_max);
        }
        self.post.counters.add(Counter::Turns, 1);
    }

    fn handle_notices(&mut self) {
        let mut notices = std::mem::take(&mut self.notices);
        for notice in notices.drain(..) {
            match notice {
                Notice::Answered(batch) => {
                    let mut answered = std::mem::take(&mut self.answered);
                    self.outbox.take_back(batch, &mut answered);
                    answered.drain(..).for_each(|key| self.note_answer(key));
                    self.answered = answered;
                }
                Notice::Unblocked(key, reply) => self.unblock(key, reply),
                Notice::Arrival(arrival) => self.adopt(*arrival),
                Notice::Look(key) => self.look_for_kill(key),
            }
        }
        self.notices = notices;
    }

    fn tick(&mut self) {
        self.next_tick_ns = self.now.monotonic_ns + TICK_NS;
        self.shard_owes_tick = true;
        self.polling.tick();
        self.resume_accepting();
        self.revisit_paused_connections();
        if self.id.index() == 0 {
            clock::resynchronise();
            self.server.stats.sample(self.now.monotonic_ns);
        }
    }

    fn work_in_background(&mut self, stamp: Stamp, reply_bytes_max: usize) {
        let Some(shard) = self.executor.shard() else { return };
        if std::mem::take(&mut self.shard_owes_tick) {
            shard.tick();
        }
        if !shard.has_background_work() {
            return;
        }
        // Replies should not wait for this.
        if self.ring.needs_enter() {
            self.ring.enter();
        }
        let started_ns = clock::monotonic_ns();
        let until_ns =
            started_ns + started_ns.saturating_sub(stamp.monotonic_ns).max(BACKGROUND_NS_MIN);
        let mut runner =
            Runner::new(std::slice::from_mut(shard), stamp.unix, &mut self.post, reply_bytes_max);
        loop {
            runner.db.background_step();
            runner.serve_waiters();
            if !runner.db.shards()[0].has_background_work() || clock::monotonic_ns() >= until_ns {
                break;
            }
        }
        self.post.wake_receivers();
    }

    /// Submits this turn's operations, and waits if there is nothing else to do.
    fn await_events(&mut self) {
        if self.ring.needs_enter() {
            return self.ring.enter();
        }
        let has_work = !self.ready.is_empty()
            || !self.notices.is_empty()
            || self.executor.has_work()
            || self.executor.shard().is_some_and(|shard| shard.has_background_work());
        let inbox = self.executor.inbox();
        if has_work || self.ring.has_completions() || !inbox.is_empty() {
            return;
        }
        let timeout = self.time_to_next_timer();
        if !self.polling.poll(|| self.ring.needs_enter() || !inbox.is_empty()) {
            self.server.mailboxes.sleep_unless_mail(self.id, inbox, || self.ring.wait(timeout));
            self.polling.woke();
        } else if self.ring.needs_enter() {
            self.ring.enter();
        }
    }

    fn time_to_next_timer(&self) -> Duration {
        let tick = Duration::from_nanos(self.next_tick_ns.saturating_sub(self.now.monotonic_ns));
        let until =
            |deadline: UnixMs| Duration::from_millis(deadline.0.abs_diff(self.now.unix.0) + 1);
        self.timeouts.first().map_or(tick, |&(deadline, _)| tick.min(until(deadline)))
    }
}
