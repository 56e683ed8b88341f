//! Loading keys' memory ahead of the commands that need it.
//!
//! A lookup misses the cache, and the TLB, at the bucket and again at the entry. A prefetch that
//! misses the TLB holds the processor up until its page has been found, so prefetches that are spread
//! among other work wait one by one. Those of a tight loop wait together.

use super::{DbIndex, Entry, Shard};
use crate::dict::KeyHash;

/// About how many keys to prefetch together. Many more would push the first out of the cache.
pub const PREFETCH_BURST: usize = 64;

/// A key that is about to be used.
#[derive(Clone, Copy)]
pub struct Lookup {
    pub db: DbIndex,
    pub hash: KeyHash,
    /// Its value probably lives outside its entry.
    pub wants_object: bool,
}

impl Lookup {
    #[inline]
    pub fn of_entry(db: DbIndex, hash: KeyHash) -> Self {
        Self { db, hash, wants_object: false }
    }
}

impl Shard {
    /// Each pass reads what the one before has asked for.
    #[inline]
    pub fn prefetch(&self, lookups: impl Iterator<Item = Lookup> + Clone) {
        let dict = |lookup: &Lookup| &self.tables[lookup.db.get()].dict;
        lookups.clone().for_each(|it| dict(&it).prefetch_bucket(it.hash));
        let (mut has_overflowed, mut wants_objects) = (false, false);
        lookups.clone().for_each(|it| {
            has_overflowed |= dict(&it).prefetch_item(it.hash);
            wants_objects |= it.wants_object;
        });
        if has_overflowed {
            lookups.clone().for_each(|it| dict(&it).prefetch_overflowed_item(it.hash));
        }
        if wants_objects {
            let entries = lookups
                .filter(|it| it.wants_object)
                .filter_map(|it| dict(&it).prefetched_item(it.hash));
            entries.filter_map(Entry::any_object).for_each(|object| object.any_prefetch());
        }
    }
}
