//! A shard's share of a snapshot, done between turns.
//!
//! The walk earns time as the clock runs: all of it on a quiet shard, and a small part on a busy
//! one. Writes save their own keys besides, so a busy shard still finishes.

use std::time::Duration;

use super::Worker;
use crate::admission_flags::AdmissionFlag;
use crate::clock::{self, OrderKey};

/// The walk gets one part in this many of the time that requests take,
const BUSY_PARTS: u64 = 12;
/// and in this many of the short gaps between them, when other threads may want the core.
const GAP_PARTS: u64 = 6;
/// A shard that has had no request for this long is quiet.
const QUIET_NS: u64 = 1_000_000;
const SLICE_NS_MAX: u64 = 200_000;

#[derive(Default)]
pub struct Pace {
    /// Time that the walk may take now, or owes.
    credit_ns: i64,
    /// When time was last counted, and when the shard last served something.
    counted_ns: u64,
    busy_ns: u64,
    is_unhindered: bool,
}

impl Worker {
    #[inline]
    fn has_snapshot_work(&mut self) -> bool {
        self.executor.shard().is_some_and(|shard| shard.has_snapshot_work())
    }

    /// How long the thread may sleep before the walk is due, if there is one.
    #[inline]
    pub(super) fn time_to_snapshot_work(&mut self) -> Option<Duration> {
        let pause_ns = if self.snapshot_pace.is_unhindered { 0 } else { QUIET_NS };
        self.has_snapshot_work().then(|| Duration::from_nanos(pause_ns))
    }

    /// `was_busy` says whether the turn that began at `order_key` served anything.
    #[inline]
    pub(super) fn work_on_snapshot(&mut self, order_key: OrderKey, was_busy: bool) {
        if self.has_snapshot_work() {
            self.earn_snapshot_time(order_key, was_busy);
            self.spend_snapshot_time();
        }
    }

    fn earn_snapshot_time(&mut self, order_key: OrderKey, was_busy: bool) {
        let (pace, now_ns) = (&mut self.snapshot_pace, clock::monotonic_ns());
        let turn_ns =
            if was_busy { now_ns.saturating_sub(order_key.stamp.monotonic_ns) } else { 0 };
        let gap_ns = (now_ns - pace.counted_ns).saturating_sub(turn_ns);
        if was_busy {
            pace.busy_ns = now_ns;
        }
        let is_awaited = self.server.admission_flags.active().has(AdmissionFlag::LargeKeysUnsaved)
            && self.server.persistence.large_keys.is_any_wanted_on(self.id);
        pace.is_unhindered = is_awaited || now_ns - pace.busy_ns >= QUIET_NS;
        let earned_ns = match (pace.is_unhindered, was_busy) {
            (true, false) => SLICE_NS_MAX,
            // A writer waits for a large value, so that gets as long as the other clients do.
            (true, true) => turn_ns,
            (false, _) => turn_ns / BUSY_PARTS + gap_ns / GAP_PARTS,
        };
        pace.credit_ns += earned_ns.min(QUIET_NS).cast_signed();
        pace.counted_ns = now_ns;
    }

    fn spend_snapshot_time(&mut self) {
        // Replies should not wait for this.
        if self.snapshot_pace.credit_ns > 0 && self.ring.needs_enter() {
            self.ring.enter();
        }
        while self.snapshot_pace.credit_ns > 0 && self.has_snapshot_work() {
            self.executor.shard().into_iter().for_each(|shard| shard.snapshot_step());
            let (pace, now_ns) = (&mut self.snapshot_pace, clock::monotonic_ns());
            let spent_ns = now_ns - std::mem::replace(&mut pace.counted_ns, now_ns);
            pace.credit_ns -= spent_ns.min(SLICE_NS_MAX).cast_signed();
        }
        self.snapshot_pace.credit_ns = self.snapshot_pace.credit_ns.min(0);
    }
}
