//! Items of a dict in order of their deadlines.
//!
//! An item is named by its key's hash, so the schedule holds no copy of the key and no pointer,
//! and the item is free to move. Its owner finds it again by that hash and its deadline.

use std::collections::btree_map::{BTreeMap, Entry};

use crate::UnixMs;
use crate::dict::KeyHash;

/// A tree node's bytes for each of its items, when it is two thirds full.
const BYTES_PER_ITEM: usize = 32;

#[derive(Clone, Default)]
pub(crate) struct ExpiryIndex {
    /// Counted, since two keys may share a deadline and a hash.
    items: BTreeMap<(UnixMs, KeyHash), u32>,
    len: usize,
}

impl ExpiryIndex {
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

    /// Drops up to `items_max` items, and returns whether any are left.
    pub fn free_some(&mut self, items_max: usize) -> bool {
        super::drop_first(&mut self.items, items_max)
    }
}
