//! A shard's share of a snapshot, done between turns.
//!
//! The walk earns time as the clock runs: all of it on a quiet shard, and a small part on a busy
//! one. Writes save their own keys besides, so a busy shard still finishes.

use std::time::Duration;

use shardis_shard::Shard;

use super::network::Network;
use super::thread::Thread;
use crate::base::clock::{self, OrderKey};
use crate::state::admission_flags::AdmissionFlag;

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

impl Pace {
    /// How long the thread may sleep before the walk is due.
    pub fn pause(&self) -> Duration {
        Duration::from_nanos(if self.is_unhindered { 0 } else { QUIET_NS })
    }

    /// `was_busy` says whether the turn that began at `order_key` served anything.
    pub fn earn(&mut self, thread: &Thread, order_key: OrderKey, was_busy: bool) {
        let now_ns = clock::monotonic_ns();
        let turn_ns =
            if was_busy { now_ns.saturating_sub(order_key.stamp.monotonic_ns) } else { 0 };
        let gap_ns = (now_ns - self.counted_ns).saturating_sub(turn_ns);
        if was_busy {
            self.busy_ns = now_ns;
        }
        let is_awaited = thread.core.admission_flags.raised().has(AdmissionFlag::LargeKeysUnsaved)
            && thread.core.large_keys.is_any_wanted_on(thread.id);
        self.is_unhindered = is_awaited || now_ns - self.busy_ns >= QUIET_NS;
        let earned_ns = match (self.is_unhindered, was_busy) {
            (true, false) => SLICE_NS_MAX,
            // A writer waits for a large value, so that gets as long as the other clients do.
            (true, true) => turn_ns,
            (false, _) => turn_ns / BUSY_PARTS + gap_ns / GAP_PARTS,
        };
        self.credit_ns += earned_ns.min(QUIET_NS).cast_signed();
        self.counted_ns = now_ns;
    }

    pub fn spend(&mut self, shard: &mut Shard, network: &mut impl Network) {
        if self.credit_ns > 0 {
            network.flush();
        }
        while self.credit_ns > 0 && shard.has_snapshot_work() {
            shard.snapshot_step();
            let now_ns = clock::monotonic_ns();
            let spent_ns = now_ns - std::mem::replace(&mut self.counted_ns, now_ns);
            self.credit_ns -= spent_ns.min(SLICE_NS_MAX).cast_signed();
        }
        self.credit_ns = self.credit_ns.min(0);
    }
}
