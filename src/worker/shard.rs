//! The thread's own shard while it is at home, and the work on it that no client asked for.

use std::time::Duration;

use shardis_shard::Shard;

use super::network::Network;
use super::snapshot_pace::Pace;
use super::thread::Thread;
use crate::base::clock::{self, OrderKey};
use crate::engine::runner::Runner;
use crate::state::monitoring::latency;

/// Background work gets as long in a turn as requests took, so that it keeps up with any load,
/// and at least this.
const BACKGROUND_NS_MIN: u64 = 100_000;

/// The shard, once it has run all that other threads had sent it.
pub struct OpenShard<'a> {
    pub shard: &'a mut Box<Shard>,
    /// The place in the order of what ran on it last.
    pub order_key: OrderKey,
}

impl OpenShard<'_> {
    /// Under a memory limit, evicts whatever is due.
    #[inline]
    pub fn keep_within_memory(&mut self, thread: &mut Thread) {
        if self.shard.memory_settings().limit_bytes != 0 {
            self.order_key.request += 1;
            self.runner(thread).enforce_memory_limit();
        }
    }

    #[inline]
    pub fn runner<'a>(&'a mut self, thread: &'a mut Thread) -> Runner<'a> {
        let reply_bytes_max = thread.rules.config().client_reply_limit;
        Runner::new(
            std::slice::from_mut(self.shard),
            self.order_key,
            &mut thread.context,
            reply_bytes_max,
        )
    }
}

/// Expiry, rehashing, freeing and snapshots, done at the end of turns.
#[derive(Default)]
pub struct Upkeep {
    pub owes_tick: bool,
    snapshot_pace: Pace,
}

impl Upkeep {
    /// `was_busy` says whether the turn served anything.
    #[inline]
    pub fn run(
        &mut self,
        thread: &mut Thread,
        mut open: OpenShard,
        network: &mut impl Network,
        was_busy: bool,
    ) {
        if std::mem::take(&mut self.owes_tick) {
            open.shard.tick();
            thread.server.persistence.publish_changes(thread.id, open.shard.changes());
            thread.core.memory.tick(open.shard);
        }
        if open.shard.has_background_work() {
            work_in_background(thread, &mut open, network);
        }
        if open.shard.has_snapshot_work() {
            self.snapshot_pace.earn(thread, open.order_key, was_busy);
            self.snapshot_pace.spend(open.shard, network);
        }
    }

    /// How long the thread may sleep before some is due.
    #[inline]
    pub fn time_to_next(&self, shard: &Shard) -> Option<Duration> {
        if shard.has_background_work() {
            return Some(Duration::ZERO);
        }
        shard.has_snapshot_work().then(|| self.snapshot_pace.pause())
    }
}

fn work_in_background(thread: &mut Thread, open: &mut OpenShard, network: &mut impl Network) {
    network.flush();
    let (core, started_ns) = (thread.core, clock::monotonic_ns());
    let turn_ns = started_ns.saturating_sub(open.order_key.stamp.monotonic_ns);
    let until_ns = started_ns + turn_ns.max(BACKGROUND_NS_MIN);
    open.order_key.request = u64::MAX;
    let mut runner = open.runner(thread);
    core.monitoring.latency.time(&latency::BACKGROUND, || {
        loop {
            runner.db.background_step();
            runner.serve_waiters();
            if !runner.db.shards()[0].has_background_work() || clock::monotonic_ns() >= until_ns {
                break;
            }
        }
    });
    thread.send_effects();
    thread.sender.wake_receivers();
}
