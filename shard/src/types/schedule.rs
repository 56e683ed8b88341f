//! Items of a dict in order of their deadlines.
//!
//! An item is named by its key's hash, so the schedule holds no copy of the key and no pointer,
//! and the item is free to move. Its owner finds it again by that hash and its deadline.

use std::collections::btree_map::{BTreeMap, Entry, IntoIter};

use crate::UnixMs;
use crate::dict::KeyHash;

/// A tree node's bytes for each of its items, when it is two thirds full.
const BYTES_PER_ITEM: usize = 32;

#[derive(Clone, Default)]
pub(crate) struct Schedule {
    /// Counted, since two keys may share a deadline and a hash.
    items: BTreeMap<(UnixMs, KeyHash), u32>,
    len: usize,
}

impl Schedule {
    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    #[inline]
    pub fn first(&self) -> Option<(UnixMs, KeyHash)> {
        self.items.first_key_value().map(|(&item, _)| item)
    }

    pub fn last_deadline(&self) -> Option<UnixMs> {
        self.items.last_key_value().map(|(&(deadline, _), _)| deadline)
    }

    /// Notes that an item's deadline has changed. Without one, it is not listed.
    #[inline]
    pub fn change(&mut self, hash: KeyHash, old: Option<UnixMs>, new: Option<UnixMs>) {
        if old != new {
            self.relist(hash, old, new);
        }
    }

    fn relist(&mut self, hash: KeyHash, old: Option<UnixMs>, new: Option<UnixMs>) {
        if let Some(old) = old {
            let Entry::Occupied(mut listed) = self.items.entry((old, hash)) else {
                unreachable!("an item is listed under its deadline")
            };
            *listed.get_mut() -= 1;
            if *listed.get() == 0 {
                listed.remove();
            }
            self.len -= 1;
        }
        if let Some(new) = new {
            *self.items.entry((new, hash)).or_default() += 1;
            self.len += 1;
        }
    }

    pub fn estimated_bytes(&self) -> usize {
        self.len * BYTES_PER_ITEM
    }

    pub fn into_remains(self) -> ScheduleRemains {
        ScheduleRemains(self.items.into_iter())
    }
}

/// A schedule that is being freed a little at a time.
pub(crate) struct ScheduleRemains(IntoIter<(UnixMs, KeyHash), u32>);

impl ScheduleRemains {
    /// Frees about `items` items. Returns whether any may be left.
    pub fn free_some(&mut self, items: usize) -> bool {
        self.0.nth(items).is_some()
    }
}
