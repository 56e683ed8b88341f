//! One database's keys in one shard: the dict that owns the entries, and the list of deadlines
//! that refers to some of them.
//!
//! Two things keep that sound. An entry is listed exactly while it is in the dict with a deadline,
//! so it is unlisted before it moves or is freed. And a table never leaves its shard, whose heap
//! is the one passed to every call.
#![allow(unsafe_code)]

use std::cell::Cell;
use std::collections::HashSet;

use super::deadlines::Deadlines;
use super::garbage::LAZYFREE_THRESHOLD;
use super::slot_index::SlotIndex;
use super::snapshot::Cut;
use super::{AnyObject, Entry, UnixMs};
use crate::dict::{Dict, KeyHash, Keyed, Position};
use crate::memory::Heap;
use crate::types::ExpiryIndex;

/// A value that has left its entry and would take long to free.
pub(super) type LargeValue = Box<dyn AnyObject>;

#[derive(Default)]
pub(super) struct Table {
    /// An entry goes in through `insert`, and one taken out goes to `free`.
    pub dict: Dict<Entry>,
    pub deadlines: Deadlines,
    /// The hashes whose fields have deadlines, each under its earliest.
    pub field_schedule: ExpiryIndex,
    /// The keys of the entries that are [marked as large](Entry::is_large).
    pub large_keys: HashSet<Box<[u8]>>,
    /// Empty outside cluster mode.
    pub slots: SlotIndex,
    pub cut: Option<Cut>,
    /// Where eviction, and the search for big keys, look next.
    pub eviction_cursor: Cell<usize>,
    pub size_cursor: Cell<usize>,
}

impl Table {
    #[inline]
    pub fn insert(&mut self, hash: KeyHash, entry: Entry) -> Position {
        list(&mut self.deadlines, &entry);
        self.dict.insert_new(hash, entry)
    }

    /// Puts in another entry for the same key.
    pub fn replace(
        &mut self,
        heap: &mut Heap,
        position: Position,
        entry: Entry,
    ) -> Option<LargeValue> {
        list(&mut self.deadlines, &entry);
        let old = std::mem::replace(self.dict.at_mut(position), entry);
        self.free(heap, old)
    }

    /// Frees an entry that was just taken out of this table's dict.
    pub fn free(&mut self, heap: &mut Heap, entry: Entry) -> Option<LargeValue> {
        if let Some(place) = entry.deadline_place() {
            self.deadlines.remove(place);
        }
        if !self.field_schedule.is_empty()
            && let Some(deadline) = entry.next_field_deadline()
        {
            self.field_schedule.change(KeyHash::of(entry.key()), Some(deadline), None);
        }
        if entry.is_large() {
            self.large_keys.remove(entry.key());
        }
        // SAFETY: The entry is unlisted, and this is its shard's heap.
        unsafe { free_entry(heap, entry) }
    }

    /// Moves an entry to a new block.
    pub fn relocate(&mut self, heap: &mut Heap, position: Position) {
        let entry = self.dict.at_mut(position);
        // SAFETY: This is its shard's heap, and its one alias is replaced at once.
        unsafe {
            entry.relocate(heap);
            if let Some(place) = entry.deadline_place() {
                self.deadlines.replace(place, entry.alias());
            }
        }
    }

    #[inline]
    pub fn set_deadline(&mut self, heap: &mut Heap, position: Position, deadline: Option<UnixMs>) {
        let entry = self.dict.at_mut(position);
        match (entry.deadline_place(), deadline) {
            (None, None) => return,
            (Some(place), Some(deadline)) => return self.deadlines.change(entry, place, deadline),
            (Some(place), None) => self.deadlines.remove(place),
            (None, Some(_)) => {}
        }
        // SAFETY: The entry is unlisted, and this is its shard's heap.
        unsafe { entry.reshape(heap, deadline) };
        list(&mut self.deadlines, entry);
    }

    #[cold]
    pub fn mark_large(&mut self, position: Position) {
        let entry = self.dict.at_mut(position);
        entry.mark_large();
        self.large_keys.insert(entry.key().into());
    }

    pub fn into_flushed(self) -> FlushedTable {
        FlushedTable(self)
    }
}

#[inline]
fn list(deadlines: &mut Deadlines, entry: &Entry) {
    if entry.deadline().is_some() {
        // SAFETY: See the module's header. The list is used only through its table, and holds no
        // borrow of an entry between calls.
        deadlines.push(unsafe { entry.alias() });
    }
}

/// # Safety
/// As for [`Entry::free`].
#[inline]
unsafe fn free_entry(heap: &mut Heap, mut entry: Entry) -> Option<LargeValue> {
    let value = entry.any_object_mut();
    let large_value = value.filter(|value| value.any_free_effort() > LAZYFREE_THRESHOLD);
    let large_value = large_value.map(AnyObject::taken);
    // SAFETY: The caller vouches for it.
    unsafe { entry.free(heap) };
    large_value
}

/// A flushed table, waiting to be freed.
pub(super) struct FlushedTable(Table);

impl FlushedTable {
    pub fn len(&self) -> usize {
        self.0.dict.len()
    }

    /// Frees the entries of up to `buckets_max` buckets. Returns whether anything is left.
    pub fn free_some(
        &mut self,
        heap: &mut Heap,
        buckets_max: usize,
        mut pass_on: impl FnMut(LargeValue),
    ) -> bool {
        let Table { dict, deadlines, field_schedule, slots, .. } = &mut self.0;
        let entries_left = dict.free_some(buckets_max, |entry| {
            // SAFETY: The list of deadlines is never read again, and this is the shard's heap.
            unsafe { free_entry(heap, entry) }.into_iter().for_each(&mut pass_on);
        });
        deadlines.free_some(buckets_max)
            | field_schedule.free_some(buckets_max.saturating_mul(8))
            | slots.free_some(buckets_max)
            | entries_left
    }
}
