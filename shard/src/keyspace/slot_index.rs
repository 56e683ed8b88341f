//! Which keys each slot has, in cluster mode, so that counting and listing them costs in proportion
//! to that slot.
//!
//! It holds keys' hashes, not their entries, so only creating and removing a key change it: not
//! overwriting, and not moving an entry. Changes wait in a short list and are made together, which
//! lets their cache misses overlap.

use super::table::Table;
use super::{Db, Entry, Shard};
use crate::Slot;
use crate::dict::{Dict, KeyHash, Keyed};
use crate::memory::prefetch;

const PENDING_MAX: usize = 32;

/// A key's hash. Two keys with the same one are in the index twice.
#[repr(align(8))]
struct Fingerprint([u8; 8]);

impl Keyed for Fingerprint {
    fn key(&self) -> &[u8] {
        &self.0
    }

    fn prefetch(&self) {}
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum IndexChange {
    Added,
    Removed,
}

struct Pending {
    place: usize,
    fingerprint: Fingerprint,
    change: IndexChange,
}

#[derive(Default)]
pub(super) struct SlotIndex {
    /// By a slot's place among its shard's.
    slots: Vec<Dict<Fingerprint>>,
    pending: Vec<Pending>,
}

impl SlotIndex {
    fn note(&mut self, place: usize, hash: KeyHash, change: IndexChange) {
        if place >= self.slots.len() {
            self.slots.resize_with(place + 1, Dict::default);
        }
        prefetch(&self.slots[place]);
        self.pending.push(Pending { place, fingerprint: Fingerprint(hash.to_bytes()), change });
        if self.pending.len() == PENDING_MAX {
            self.catch_up();
        }
    }

    fn catch_up(&mut self) {
        for Pending { place, fingerprint, .. } in &self.pending {
            self.slots[*place].prefetch_bucket(KeyHash::of(fingerprint.key()));
        }
        for Pending { place, fingerprint, change } in self.pending.drain(..) {
            let slot = &mut self.slots[place];
            match change {
                IndexChange::Added => {
                    _ = slot.insert_new(KeyHash::of(fingerprint.key()), fingerprint)
                }
                IndexChange::Removed => _ = slot.remove(fingerprint.key()),
            }
            if slot.is_empty() {
                *slot = Dict::default();
            }
        }
    }

    /// Frees about `buckets_max` buckets, and returns whether anything is left.
    pub fn free_some(&mut self, buckets_max: usize) -> bool {
        let mut budget = buckets_max;
        while let Some(last) = self.slots.last_mut().filter(|_| budget > 0) {
            let spent = (last.len() / 4 + 1).min(budget);
            if !last.free_some(spent, drop) {
                self.slots.pop();
            }
            budget -= spent;
        }
        !self.slots.is_empty()
    }
}

impl Table {
    fn key_of(&self, Fingerprint(bytes): &Fingerprint, slot: Slot) -> Option<&[u8]> {
        let hash = KeyHash::from_bytes(*bytes);
        let matches = |it: &Entry| KeyHash::of(it.key()) == hash && Slot::of(it.key()) == slot;
        self.dict.find_by(hash, matches).map(|(_, entry)| entry.key())
    }
}

impl Shard {
    /// A cluster has one database.
    #[inline]
    pub(super) fn index_by_slot(&mut self, key: &[u8], hash: KeyHash, change: IndexChange) {
        if self.is_clustered {
            self.tables[0].slots.note(self.map.place_in_shard(Slot::of(key)), hash, change);
        }
    }
}

/// For cluster mode, with the slot's shard at hand. Keys past their deadline count until removed.
impl Db<'_> {
    fn indexed(&mut self, slot: Slot) -> Option<(&Table, &Dict<Fingerprint>)> {
        let (owner, place) = (self.map().owner_of_slot(slot), self.map().place_in_shard(slot));
        let shard = self.place_of_shard(owner).expect("routing brings the slot's shard");
        let table = &mut self.shards[shard].tables[0];
        table.slots.catch_up();
        Some((table, table.slots.slots.get(place)?))
    }

    pub fn count_in_slot(&mut self, slot: Slot) -> usize {
        self.indexed(slot).map_or(0, |(_, fingerprints)| fingerprints.len())
    }

    pub fn keys_in_slot(&mut self, slot: Slot) -> impl Iterator<Item = &[u8]> {
        self.indexed(slot).into_iter().flat_map(move |(table, fingerprints)| {
            fingerprints.iter().filter_map(move |fingerprint| table.key_of(fingerprint, slot))
        })
    }

    /// One step of a walk over a slot's keys, as in [`Dict::scan`].
    pub fn scan_slot(&mut self, slot: Slot, cursor: u64, mut visit: impl FnMut(&[u8])) -> u64 {
        self.indexed(slot).map_or(0, |(table, fingerprints)| {
            fingerprints.scan(cursor, |it| table.key_of(it, slot).into_iter().for_each(&mut visit))
        })
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;
    use std::sync::Arc;

    use super::*;
    use crate::ShardMap;
    use crate::keyspace::{Event, Reclaim, Ttl, UnixMs};
    use crate::text::Text;

    #[test]
    fn each_slot_lists_exactly_its_keys_through_writes_removals_and_flushes() {
        let map = Arc::new(ShardMap::interleaved(3));
        let mut shards: Vec<_> =
            map.all().iter().map(|id| Shard::new(id, map.clone(), 1, || 0)).collect();
        let (mut db, mut model) = (Db::new(&mut shards, UnixMs(0)), BTreeSet::new());
        let mut rng = fastrand::Rng::with_seed(5);
        for step in 1..=20_000 {
            let tag = rng.usize(..5);
            let key = format!("{{{tag}}}{}", rng.usize(..300)).into_bytes();
            // Phases in which slots fill, and in which they drain.
            if rng.usize(..10) < if step / 2500 % 2 == 0 { 8 } else { 1 } {
                let ttl = if rng.bool() { Ttl::Clear } else { Ttl::Until(UnixMs(9)) };
                db.edit(&key).set_string(Text::Bytes(&vec![0; rng.usize(..99)]), ttl, Event::Set);
                model.insert(key);
            } else {
                db.edit(&key).remove(Event::Del);
                model.remove(&key);
            }
            if step % 6000 == 0 {
                db.flush(None, Reclaim::Now);
                model.clear();
            } else if step % 97 == 0 {
                let slot = Slot::of(tag.to_string().as_bytes());
                let expected: Vec<_> = model.iter().filter(|it| Slot::of(it) == slot).collect();
                let mut listed: Vec<_> = db.keys_in_slot(slot).collect();
                listed.sort();
                assert_eq!(listed, expected);
                assert_eq!(db.count_in_slot(slot), expected.len());
            }
        }
    }
}
