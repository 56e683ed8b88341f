//! Whether to poll for a moment before sleeping.
//!
//! Waking a sleeping thread costs the sender several microseconds, and a client that is slower
//! than the server would pay that for every request. So a thread polls briefly, but only while
//! polling keeps being rewarded and no other process wants the server's cores.
//!
//! If one does, the thread offers it the core once instead. That is often a client, whose requests
//! are then waiting when the thread runs again, and no one has had to wake it.

use std::sync::atomic::Ordering::Relaxed;

use crate::base::clock;
use crate::base::os::SchedulerStatistics;
use crate::state::stats::{Counters, Stats};

const POLL_NS: u64 = 100_000;
/// If the threads wait for a core for more than this part of the time that they run, the cores are shared.
const QUEUED_SHARE_MAX: u64 = 8;
/// Ticks without polling once they have been found to be shared.
const SHARED_TICKS: u8 = 5;
/// A wait that polling would cover earns one point, up to this; one that it would not costs two.
const SCORE_MAX: u8 = 16;
/// A yield that lasts this long went to a process that keeps the core, whereas a sleeping thread
/// could have taken it back.
const LONG_YIELD_NS: u64 = 1_000_000;
/// A long yield costs two credits, and a tick earns one, up to this.
const YIELD_CREDITS_MAX: u8 = 20;

pub struct Polling {
    score: u8,
    idle_since_ns: u64,
    /// Without them, the cores never count as shared.
    statistics: Option<SchedulerStatistics>,
    /// The totals of all threads at the last tick.
    cpu_ns: u64,
    queued_ns: u64,
    shared_ticks_left: u8,
    yield_credits: u8,
}

impl Polling {
    pub fn for_this_thread() -> Self {
        Self {
            score: 0,
            idle_since_ns: 0,
            statistics: SchedulerStatistics::of_this_thread().ok(),
            cpu_ns: 0,
            queued_ns: 0,
            shared_ticks_left: 0,
            yield_credits: YIELD_CREDITS_MAX,
        }
    }

    /// Judges by all threads, since polling for one that has lost its core is as useless.
    pub fn tick(&mut self, own: &Counters, all: &Stats) {
        let own_queued_ns = self.statistics.as_ref().and_then(SchedulerStatistics::queued_ns);
        own_queued_ns.inspect(|&ns| own.queued_ns.store(ns, Relaxed));
        let (cpu_ns, queued_ns) = all.cpu_and_queued_ns();
        let is_shared = (queued_ns - self.queued_ns) * QUEUED_SHARE_MAX > cpu_ns - self.cpu_ns;
        (self.cpu_ns, self.queued_ns) = (cpu_ns, queued_ns);
        self.shared_ticks_left =
            if is_shared { SHARED_TICKS } else { self.shared_ticks_left.saturating_sub(1) };
        self.yield_credits = YIELD_CREDITS_MAX.min(self.yield_credits + 1);
    }

    /// Returns whether `has_event` came true. If not, the thread sleeps and calls [`Polling::woke`].
    pub fn poll(&mut self, mut has_event: impl FnMut() -> bool) -> bool {
        self.idle_since_ns = clock::monotonic_ns();
        if self.shared_ticks_left > 0 {
            return self.offer_core() && has_event();
        } else if self.score < SCORE_MAX / 2 {
            return false;
        }
        while clock::monotonic_ns() - self.idle_since_ns < POLL_NS {
            if has_event() {
                self.note_wait(true);
                return true;
            }
            std::hint::spin_loop();
        }
        false
    }

    /// Returns whether it did.
    fn offer_core(&mut self) -> bool {
        let Some(credits_if_long) = self.yield_credits.checked_sub(2) else { return false };
        std::thread::yield_now();
        if clock::monotonic_ns() - self.idle_since_ns >= LONG_YIELD_NS {
            self.yield_credits = credits_if_long;
        }
        true
    }

    pub fn woke(&mut self) {
        self.note_wait(clock::monotonic_ns() - self.idle_since_ns < POLL_NS);
    }

    fn note_wait(&mut self, was_short: bool) {
        self.score =
            if was_short { SCORE_MAX.min(self.score + 1) } else { self.score.saturating_sub(2) };
    }
}
