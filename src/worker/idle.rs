//! Whether to poll for a moment before sleeping.
//!
//! Waking a sleeping thread costs the sender several microseconds, and a client that is slower
//! than the server would pay that for every request. So a thread polls briefly, but only while
//! polling keeps being rewarded and no other process wants the server's cores.

use crate::clock;
use crate::os::Usage;

const POLL_NS: u64 = 100_000;
/// If the average thread loses its core more often than this in a tick, the cores are shared.
const PREEMPTIONS_MAX: u64 = 20;
/// Ticks without polling once they have been found to be shared.
const SHARED_TICKS: u8 = 5;
/// A wait that polling would cover earns one point, up to this; one that it would not costs two.
const SCORE_MAX: u8 = 16;

#[derive(Default)]
pub struct Polling {
    score: u8,
    idle_since_ns: u64,
    preemptions: u64,
    shared_ticks_left: u8,
}

impl Polling {
    pub fn tick(&mut self, threads: usize) {
        let earlier = std::mem::replace(&mut self.preemptions, Usage::of_process().preemptions);
        let is_shared = self.preemptions - earlier > PREEMPTIONS_MAX * threads as u64;
        self.shared_ticks_left =
            if is_shared { SHARED_TICKS } else { self.shared_ticks_left.saturating_sub(1) };
    }

    /// Returns whether `has_event` came true. If not, the thread sleeps and calls [`Polling::woke`].
    pub fn poll(&mut self, mut has_event: impl FnMut() -> bool) -> bool {
        self.idle_since_ns = clock::monotonic_ns();
        if self.score < SCORE_MAX / 2 || self.shared_ticks_left > 0 {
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

    pub fn woke(&mut self) {
        self.note_wait(clock::monotonic_ns() - self.idle_since_ns < POLL_NS);
    }

    fn note_wait(&mut self, was_short: bool) {
        self.score =
            if was_short { SCORE_MAX.min(self.score + 1) } else { self.score.saturating_sub(2) };
    }
}
