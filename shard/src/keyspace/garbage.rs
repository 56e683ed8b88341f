//! Flushed tables and large values that no key refers to any more, freed a little at a time.
//!
//! The shard's own thread does it, between requests. Entries belong to a heap without atomics, and
//! mimalloc too is fastest when the thread that frees a block is the one that allocated it.

use super::table::{FlushedTable, LargeValue, Table};
use super::{Event, KeyEdit, MemorySettings, Reclaim, Shard};

/// A value whose effort to free is at most this is quicker to free than to queue.
pub(super) const LAZYFREE_THRESHOLD: usize = 64;
const FLUSHED_BUCKETS_PER_STEP: usize = 16;

#[derive(Default)]
pub(super) struct Garbage {
    tables: Vec<FlushedTable>,
    values: Vec<LargeValue>,
}

impl Reclaim {
    pub fn lazily_if(is_lazy: bool) -> Self {
        if is_lazy { Self::InBackground } else { Self::Now }
    }

    /// What the `lazyfree-*` settings say of a removal that no client spelled out.
    pub(crate) fn after(event: Event, settings: &MemorySettings) -> Self {
        Self::lazily_if(match event {
            Event::Expired => settings.lazy_expire,
            Event::Evicted => settings.lazy_eviction,
            _ => settings.lazy_server_del,
        })
    }

    /// The command that makes a replica free a key in the same way.
    pub(crate) fn command(self) -> &'static str {
        if self == Self::Now { "DEL" } else { "UNLINK" }
    }
}

impl Shard {
    #[inline]
    pub(super) fn has_garbage(&self) -> bool {
        !self.garbage.tables.is_empty() | !self.garbage.values.is_empty()
    }

    /// The keys of flushed tables, and the large values, that have yet to be freed.
    pub fn garbage_count(&self) -> usize {
        self.garbage.values.len() + self.garbage.tables.iter().map(FlushedTable::len).sum::<usize>()
    }

    #[cold]
    pub(super) fn free_value(&mut self, value: LargeValue, reclaim: Reclaim) {
        if reclaim == Reclaim::InBackground {
            self.garbage.values.push(value);
        }
    }

    pub(super) fn free_table(&mut self, table: Table, reclaim: Reclaim) {
        let mut flushed = table.into_flushed();
        match reclaim {
            Reclaim::InBackground => self.garbage.tables.push(flushed),
            Reclaim::Now => _ = flushed.free_some(&mut self.heap, usize::MAX, drop),
        }
    }

    /// Some tens of microseconds of freeing.
    pub(super) fn free_some_garbage(&mut self) {
        let Garbage { tables, values } = &mut self.garbage;
        if let Some(value) = values.last_mut() {
            if !value.any_free_step() {
                values.pop();
                self.stats.lazyfreed_objects += 1;
            }
        } else if let Some(flushed) = tables.last_mut() {
            let keys = flushed.len();
            let is_left = flushed
                .free_some(&mut self.heap, FLUSHED_BUCKETS_PER_STEP, |value| values.push(value));
            // Those that were passed on are counted when they are gone.
            self.stats.lazyfreed_objects += (keys - flushed.len() - values.len()) as u64;
            if !is_left {
                tables.pop();
            }
        }
    }
}

impl KeyEdit<'_, '_> {
    /// Removes the key for DEL or UNLINK. Returns whether it existed.
    pub fn delete(&mut self, reclaim: Reclaim) -> bool {
        self.remove_with(Event::Del, reclaim)
    }
}
