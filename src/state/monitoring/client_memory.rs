//! The memory that clients hold, and `maxmemory-clients`.
//!
//! While there is a limit, each thread adds its connections' changes to one total, in steps. The
//! total only says when to look: victims are chosen from what the clients themselves show.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicIsize, Ordering::Relaxed};

use crate::base::clock;
use crate::base::lock::{Mutex, MutexGuard};
use crate::state::clients::Peak;

const PEAK_SECONDS: u64 = 8;
#[derive(Default)]
#[repr(align(128))]
pub struct ClientMemory {
    total_bytes: AtomicIsize,
    /// Held by the thread that is choosing clients to evict.
    pub next_eviction_ns: Mutex<u64>,
    /// With the second that each was seen in.
    peaks: Mutex<VecDeque<(u64, Peak)>>,
}

impl ClientMemory {
    /// Returns the new total.
    pub fn add(&self, change_bytes: isize) -> usize {
        (self.total_bytes.fetch_add(change_bytes, Relaxed) + change_bytes).max(0).cast_unsigned()
    }

    fn recent_peaks(&self) -> (MutexGuard<'_, VecDeque<(u64, Peak)>>, u64) {
        let mut peaks = self.peaks.lock();
        let second = clock::monotonic_ns() / 1_000_000_000;
        peaks.retain(|&(seen, _)| seen + PEAK_SECONDS > second);
        (peaks, second)
    }

    pub fn note_peak(&self, peak: Peak) {
        let (mut peaks, second) = self.recent_peaks();
        let earlier = peaks.pop_back_if(|(seen, _)| *seen == second).unwrap_or_default().1;
        peaks.push_back((second, peak.max(earlier)));
    }

    pub fn recent_peak(&self) -> Peak {
        self.recent_peaks().0.iter().fold(Peak::default(), |most, &(_, peak)| most.max(peak))
    }
}
