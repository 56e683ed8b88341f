//! What eviction and lazy freeing need of a dict.

use std::cell::Cell;

use super::bucket::Bucket;
use super::buckets::Buckets;
use super::{Dict, HALF_ITEMS_PER_BUCKET, Keyed};
use crate::memory::prefetch;

/// At nine items a bucket, most chains have overflowed.
const DENSE_HALF_ITEMS_PER_BUCKET: u8 = 18;
const SWEEP_LOOKAHEAD: usize = 4;

impl<T: Keyed> Dict<T> {
    /// While this is set, the dict takes longer chains rather than double its table.
    pub fn set_avoids_growth(&mut self, avoids_growth: bool) {
        self.half_items_per_bucket =
            if avoids_growth { DENSE_HALF_ITEMS_PER_BUCKET } else { HALF_ITEMS_PER_BUCKET };
    }

    /// The buckets that hold what belongs at `index` of the old table. While the dict shrinks,
    /// items that have moved count at the lowest of the indexes that merge.
    fn buckets_at(&self, index: usize) -> impl Iterator<Item = &Bucket<T>> {
        let all = if index < self.table.retired() { self.next_buckets() } else { &self.table[..] };
        all.iter().skip(index).step_by(self.table.len())
    }

    /// Visits whole buckets in order of address from `cursor`, until it has seen `wanted` items or
    /// gone once round.
    pub fn sweep<'a>(&'a self, cursor: &Cell<usize>, wanted: usize, mut visit: impl FnMut(&'a T)) {
        let (count, mut seen) = (self.table.len(), 0);
        let merged = self.next_buckets().len()..self.table.retired();
        let mut step = cursor.get();
        while seen < wanted && step < cursor.get() + count {
            let index = step & (count - 1);
            if merged.contains(&index) {
                step += merged.end - index;
                continue;
            }
            let ahead = self.buckets_at((step + SWEEP_LOOKAHEAD) & (count - 1));
            ahead.filter_map(|bucket| bucket.next()).for_each(|overflow| prefetch(overflow));
            for item in self.buckets_at(index).flat_map(|bucket| bucket.items()) {
                visit(item);
                seen += 1;
            }
            step += 1;
        }
        cursor.set(step % count.max(1));
    }

    /// Hands over the items of up to `buckets_max` buckets, and returns whether any bucket is left.
    /// Afterwards the dict is good only for more of this, for its length, and to be dropped.
    pub fn free_some(&mut self, buckets_max: usize, mut dispose: impl FnMut(T)) -> bool {
        for _ in 0..buckets_max {
            if let Some(ahead) = self.table.get(self.table.retired() + 2) {
                ahead.own_items().iter().for_each(T::prefetch);
            }
            if let Some(mut bucket) = self.table.retire_next() {
                while let Some((_, item)) = bucket.pop() {
                    self.len -= 1;
                    dispose(item);
                }
            } else if let Some(next) = self.next.take() {
                self.table = *next;
            } else {
                self.table = Buckets::new(0);
                return false;
            }
        }
        true
    }
}
