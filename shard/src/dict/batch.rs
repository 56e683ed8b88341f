//! Walking a dict that does not change, in the order of its memory and a little at a time.

use super::{Dict, Keyed};

const BATCH_BUCKETS: usize = 8;

impl<T: Keyed> Dict<T> {
    /// Visits the items of a few buckets and returns where the next batch starts. The first starts
    /// at zero. Each item is visited once, provided that no resize takes a step in between.
    pub fn visit_batch<'a>(&'a self, from: usize, visit: impl FnMut(&'a T)) -> Option<usize> {
        let (old, next) = (&self.table[self.table.retired()..], self.next_buckets());
        let count = old.len() + next.len();
        let batch = |from: usize| {
            (from..count.min(from + BATCH_BUCKETS))
                .map(|index| old.get(index).unwrap_or_else(|| &next[index - old.len()]))
                .flat_map(|bucket| bucket.items())
        };
        let following = from + BATCH_BUCKETS;
        batch(following).for_each(T::prefetch);
        batch(from).for_each(visit);
        (following < count).then_some(following)
    }
}
