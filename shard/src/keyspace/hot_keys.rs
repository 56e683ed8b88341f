//! A shard's most used keys, from a sample of its accesses.
//!
//! An access costs one decrement. The gap between samples follows the load, so that there are
//! about a thousand a second at most. They go to a Space-Saving summary: a key that is not listed
//! takes the place of the lowest, and inherits its count as a possible error. Counts fade, so they
//! stand for about the last ten seconds.

use super::{DbIndex, Shard};
use crate::dict::KeyHash;

const LISTED_MAX: usize = 128;
/// Longer keys are not worth a copy.
const KEY_BYTES_MAX: usize = 1024;
const SAMPLES_PER_TICK_MIN: u32 = 32;
const SAMPLES_PER_TICK_MAX: u32 = 128;
const GAP_MAX: u32 = 1 << 20;
const KEPT_PER_TICK: f32 = 0.99;

#[derive(Default)]
struct TrackedKey {
    hash: KeyHash,
    db: DbIndex,
    count: f32,
    /// The part of `count` that may belong to other keys.
    inherited: f32,
    key: Vec<u8>,
}

pub struct HotKey<'a> {
    pub db: DbIndex,
    pub key: &'a [u8],
    /// An estimate for about the last ten seconds.
    pub accesses: usize,
}

pub(super) struct HotKeys {
    accesses_to_sample: u32,
    mean_gap: u32,
    samples_in_tick: u32,
    listed: Vec<TrackedKey>,
}

impl Default for HotKeys {
    fn default() -> Self {
        Self { accesses_to_sample: 1, mean_gap: 1, samples_in_tick: 0, listed: Vec::new() }
    }
}

impl HotKeys {
    /// Counts an access. If this returns true, [`HotKeys::sample_if_due`] must follow.
    #[inline(always)]
    pub fn count_down(&mut self) -> bool {
        self.accesses_to_sample -= 1;
        self.accesses_to_sample == 0
    }

    #[inline]
    pub fn sample_if_due(&mut self, db: DbIndex, key: &[u8]) {
        if self.accesses_to_sample > 0 {
            return;
        }
        if key.len() <= KEY_BYTES_MAX {
            self.list(db, key);
        }
        self.samples_in_tick += 1;
        if self.samples_in_tick.is_multiple_of(SAMPLES_PER_TICK_MAX) {
            self.mean_gap = (self.mean_gap * 2).min(GAP_MAX);
        }
        self.draw_gap();
    }

    /// A fixed gap could fall in step with a client that cycles through its keys.
    fn draw_gap(&mut self) {
        self.accesses_to_sample = fastrand::u32(1..2 * self.mean_gap);
    }

    #[cold]
    fn list(&mut self, db: DbIndex, key: &[u8]) {
        let (hash, weight) = (KeyHash::of(key), self.mean_gap as f32);
        if let Some(known) =
            self.listed.iter_mut().find(|known| (known.hash, known.db) == (hash, db))
        {
            return known.count += weight;
        }
        if self.listed.len() < LISTED_MAX {
            self.listed.push(TrackedKey::default());
        }
        let lowest = self.listed.iter_mut().min_by(|a, b| a.count.total_cmp(&b.count));
        let lowest = lowest.expect("one has just been added if there was none");
        (lowest.hash, lowest.db, lowest.inherited) = (hash, db, lowest.count);
        lowest.count += weight;
        key.clone_into(&mut lowest.key);
    }

    pub fn tick(&mut self) {
        if std::mem::take(&mut self.samples_in_tick) < SAMPLES_PER_TICK_MIN && self.mean_gap > 1 {
            self.mean_gap /= 2;
            self.draw_gap();
        }
        self.listed.retain_mut(|listed| {
            listed.count *= KEPT_PER_TICK;
            listed.inherited *= KEPT_PER_TICK;
            listed.count >= 0.5
        });
    }
}

impl Shard {
    /// In no order. Some may have been deleted since.
    pub fn hot_keys(&self) -> impl Iterator<Item = HotKey<'_>> {
        let all = self.usage.hot_keys.listed.iter().map(|listed| HotKey {
            db: listed.db,
            key: &listed.key,
            accesses: (listed.count - listed.inherited).round() as usize,
        });
        all.filter(|hot| hot.accesses > 0)
    }
}
