//! The hash table behind the keyspace and every large hash, set and sorted set.
//!
//! While resizing there are two tables, and the old one's buckets move over in index order. A key
//! is in the new table exactly when its old bucket has moved, so a lookup still reads one bucket.
//! Insertions and removals move a few buckets, and [`Dict::resize_step`] moves more in idle time.

mod batch;
mod bucket;
mod buckets;
#[cfg(test)]
mod tests;
mod upkeep;

use std::hash::{BuildHasher, Hasher};
use std::sync::LazyLock;

use bucket::Bucket;
use buckets::Buckets;
pub use buckets::mapped_bytes;

use crate::memory::{CACHE_LINE_BYTES, prefetch};

/// One insertion or removal in this many moves buckets. Moving several at once lets their cache
/// misses overlap.
const STEP_PERIOD: usize = 8;
/// Buckets in such a step. A shrinking table's are nearly empty, so they are cheap.
const GROW_STEP: usize = STEP_PERIOD / 2;
const SHRINK_STEP: usize = STEP_PERIOD * 8;

/// A table grows at 6.5 items for each 7 slots.
const HALF_ITEMS_PER_BUCKET: u8 = 13;

/// A dict's item: a one-word handle that knows its key.
pub trait Keyed {
    fn key(&self) -> &[u8];

    /// Starts loading what [`Keyed::key`] will read.
    fn prefetch(&self);
}

/// A key's hash, under a secret drawn at start so that clients cannot force collisions.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct KeyHash(u64);

impl KeyHash {
    #[inline(always)]
    pub fn of(key: &[u8]) -> Self {
        static SECRET: LazyLock<ahash::RandomState> = LazyLock::new(ahash::RandomState::new);
        let mut hasher = SECRET.build_hasher();
        hasher.write(key);
        Self(hasher.finish())
    }

    pub(crate) fn to_bytes(self) -> [u8; 8] {
        self.0.to_ne_bytes()
    }

    pub(crate) fn from_bytes(bytes: [u8; 8]) -> Self {
        Self(u64::from_ne_bytes(bytes))
    }

    #[inline]
    fn tag(self) -> u8 {
        (self.0 >> 56) as u8
    }

    #[inline]
    fn index(self, bucket_count: usize) -> usize {
        self.0 as usize & bucket_count.wrapping_sub(1)
    }
}

/// Where an item is, until the next insertion, removal or resize step.
#[derive(Clone, Copy)]
pub struct Position {
    hash: KeyHash,
    place: usize,
}

pub struct Dict<T> {
    table: Buckets<T>,
    /// The table that a resize is filling.
    next: Option<Box<Buckets<T>>>,
    len: usize,
    /// No chain is longer than this.
    longest_chain: u32,
    /// The same for `next` alone.
    longest_next_chain: u32,
    /// The load at which it grows.
    half_items_per_bucket: u8,
    /// It has been sized for items that are still to come, and does not shrink.
    is_reserved: bool,
}

impl<T> Default for Dict<T> {
    fn default() -> Self {
        Self {
            table: Buckets::new(0),
            next: None,
            len: 0,
            longest_chain: 0,
            longest_next_chain: 0,
            half_items_per_bucket: HALF_ITEMS_PER_BUCKET,
            is_reserved: false,
        }
    }
}

impl<T: Keyed> Dict<T> {
    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// Bytes in the bucket arrays; the items and the overflow buckets are not counted.
    pub fn table_bytes(&self) -> usize {
        (self.table.len() + self.next_buckets().len()) * CACHE_LINE_BYTES
    }

    fn next_buckets(&self) -> &[Bucket<T>] {
        self.next.as_deref().map_or(&[], |next| next)
    }

    #[inline(always)]
    fn home(&self, hash: KeyHash) -> Option<&Bucket<T>> {
        let index = hash.index(self.table.len());
        match &self.next {
            Some(next) if index < self.table.retired() => next.get(hash.index(next.len())),
            _ => self.table.get(index),
        }
    }

    #[inline]
    fn home_mut(&mut self, hash: KeyHash) -> &mut Bucket<T> {
        let index = hash.index(self.table.len());
        match &mut self.next {
            Some(next) if index < self.table.retired() => {
                let index = hash.index(next.len());
                &mut next[index]
            }
            _ => &mut self.table[index],
        }
    }

    /// The first of the steps that hide a lookup's cache misses.
    #[inline]
    pub fn prefetch_bucket(&self, hash: KeyHash) {
        if let Some(bucket) = self.home(hash) {
            prefetch(bucket);
        }
    }

    /// The second step, once the bucket has had time to arrive. Returns whether it takes a third.
    #[inline]
    pub fn prefetch_item(&self, hash: KeyHash) -> bool {
        let Some(bucket) = self.home(hash) else { return false };
        match bucket.first_candidate(hash.tag()) {
            Some(item) => item.prefetch(),
            None => return bucket.next().inspect(|&next| prefetch(next)).is_some(),
        }
        false
    }

    #[inline]
    pub fn prefetch_overflowed_item(&self, hash: KeyHash) {
        let bucket = self.home(hash).filter(|it| it.first_candidate(hash.tag()).is_none());
        bucket.and_then(|it| it.next()?.first_candidate(hash.tag())).inspect(|it| it.prefetch());
    }

    /// The item that these steps have loaded, which nearly always has the hash.
    #[inline]
    pub fn prefetched_item(&self, hash: KeyHash) -> Option<&T> {
        let bucket = self.home(hash)?;
        bucket.first_candidate(hash.tag()).or_else(|| bucket.next()?.first_candidate(hash.tag()))
    }

    #[inline(always)]
    pub fn find(&self, hash: KeyHash, key: &[u8]) -> Option<(Position, &T)> {
        self.find_by(hash, |item| item.key() == key)
    }

    /// An item with this hash, for a caller that knows it by something other than its key.
    #[inline(always)]
    pub fn find_by(&self, hash: KeyHash, matches: impl Fn(&T) -> bool) -> Option<(Position, &T)> {
        let (place, item) = self.home(hash)?.find(hash.tag(), matches)?;
        Some((Position { hash, place }, item))
    }

    #[inline]
    pub fn at(&self, position: Position) -> &T {
        self.home(position.hash).and_then(|home| home.get(position.place)).expect("a live position")
    }

    /// The caller leaves the item's key as it is.
    #[inline(always)]
    pub fn at_mut(&mut self, position: Position) -> &mut T {
        self.home_mut(position.hash).get_mut(position.place).expect("a live position")
    }

    #[inline]
    pub fn get(&self, key: &[u8]) -> Option<&T> {
        self.find(KeyHash::of(key), key).map(|(_, item)| item)
    }

    /// Adds an item whose key, with this hash, is not in the dict.
    #[inline]
    pub fn insert_new(&mut self, hash: KeyHash, item: T) -> Position {
        self.keep_resizing();
        self.place(hash, item)
    }

    #[inline]
    fn place(&mut self, hash: KeyHash, item: T) -> Position {
        let place = self.home_mut(hash).push(hash.tag(), item);
        self.len += 1;
        self.note_chain(place + 1);
        Position { hash, place }
    }

    pub fn remove_at(&mut self, position: Position) -> T {
        let item = self.home_mut(position.hash).swap_remove(position.place);
        self.len -= 1;
        self.keep_resizing();
        item
    }

    pub fn remove(&mut self, key: &[u8]) -> Option<T> {
        let (position, _) = self.find(KeyHash::of(key), key)?;
        Some(self.remove_at(position))
    }

    #[inline]
    fn note_chain(&mut self, len: usize) {
        let len = len as u32;
        self.longest_chain = self.longest_chain.max(len);
        self.longest_next_chain = self.longest_next_chain.max(len);
    }

    #[inline]
    fn is_full(&self) -> bool {
        self.len >= self.table.len() * usize::from(self.half_items_per_bucket) / 2
    }

    /// Sizes an empty dict for about `count` items, until [`Dict::end_reservation`].
    pub fn reserve(&mut self, count: usize) {
        if self.is_empty() {
            let buckets = (count * 2).div_ceil(HALF_ITEMS_PER_BUCKET.into()).next_power_of_two();
            let half_items_per_bucket = self.half_items_per_bucket;
            *self = Self {
                table: Buckets::new(buckets),
                half_items_per_bucket,
                is_reserved: true,
                ..Self::default()
            };
            self.table.finish_filling();
        }
    }

    pub fn end_reservation(&mut self) {
        self.is_reserved = false;
    }

    /// Whether a resize is under way or about to start.
    #[inline]
    pub fn is_resizing(&self) -> bool {
        self.next.is_some()
            || self.is_full()
            || (self.len + 1 < self.table.len() && !self.is_reserved)
    }

    /// Whether the next insertion or removal may take a step of a resize.
    #[inline]
    pub fn may_step(&self) -> bool {
        self.len % STEP_PERIOD <= 1 && self.is_resizing()
    }

    #[inline]
    fn keep_resizing(&mut self) {
        if self.len.is_multiple_of(STEP_PERIOD) && self.is_resizing() {
            let shrinking = self.len < self.table.len();
            self.resize_step(if shrinking { SHRINK_STEP } else { GROW_STEP });
        }
    }

    /// Starts a resize if one is due, and moves up to `buckets_max` buckets.
    pub fn resize_step(&mut self, buckets_max: usize) {
        if !self.is_resizing() {
            return;
        }
        let mut next = self.next.take().unwrap_or_else(|| {
            self.longest_next_chain = 0;
            let old = self.table.len();
            let count = if self.is_full() { old * 2 } else { old / 4 };
            Box::new(Buckets::new(count.max(1)))
        });
        for _ in 0..buckets_max {
            // Moving an item means hashing its key, so fetch the keys ahead of their turn.
            if let Some(ahead) = self.table.get(self.table.retired() + 2) {
                ahead.own_items().iter().for_each(T::prefetch);
                ahead.next().inspect(|&next| prefetch(next));
            }
            if let Some(overflow) =
                self.table.get(self.table.retired() + 1).and_then(|bucket| bucket.next())
            {
                overflow.own_items().iter().for_each(T::prefetch);
            }
            let Some(mut bucket) = self.table.retire_next() else { break };
            while let Some((tag, item)) = bucket.pop() {
                let index = KeyHash::of(item.key()).index(next.len());
                self.note_chain(next[index].push(tag, item) + 1);
            }
        }
        if self.table.retired() == self.table.len() {
            self.table = *next;
            self.table.finish_filling();
            self.longest_chain = self.longest_next_chain;
        } else {
            let filled =
                self.table.retired() as u128 * next.len() as u128 / self.table.len() as u128;
            next.note_filled(filled as usize);
            self.next = Some(next);
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = &T> {
        self.table[self.table.retired()..]
            .iter()
            .chain(self.next_buckets())
            .flat_map(|bucket| bucket.items())
    }

    /// Visits one bucket's worth of items and returns the next cursor. Start and end are zero.
    ///
    /// An item present throughout an iteration is visited at least once, whatever resizes happen
    /// in between. The cursor counts with its bits reversed: buckets that split from, or merge
    /// into, one another differ only in high index bits, so they are neighbours in that order and
    /// "before the cursor" means the same hashes at every table size. The price is that a shrink
    /// may repeat items.
    pub fn scan<'a>(&'a self, cursor: u64, mut visit: impl FnMut(&'a T)) -> u64 {
        self.scan_buckets(cursor, |bucket| bucket.items().for_each(&mut visit))
    }

    /// Starts loading the buckets that [`Dict::scan`] would read, and returns the next cursor.
    pub fn prefetch_scan(&self, cursor: u64) -> u64 {
        self.scan_buckets(cursor, |bucket| prefetch(bucket))
    }

    #[inline]
    fn scan_buckets<'a>(&'a self, cursor: u64, visit: impl FnMut(&'a Bucket<T>)) -> u64 {
        let (small, large) = match self.next_buckets() {
            [] => (&self.table[..], &[][..]),
            next if next.len() < self.table.len() => (next, &self.table[..]),
            next => (&self.table[..], next),
        };
        let Some(mask) = (small.len() as u64).checked_sub(1) else { return 0 };
        let index = (cursor & mask) as usize;
        let related = large.iter().skip(index).step_by(small.len());
        std::iter::once(&small[index]).chain(related).for_each(visit);
        (cursor | !mask).reverse_bits().wrapping_add(1).reverse_bits()
    }

    /// An item chosen uniformly: every place of every chain is equally likely, and empty places
    /// are drawn again. Shrinking keeps the share of empty ones bounded.
    pub fn random(&self) -> Option<&T> {
        if self.is_empty() {
            return None;
        }
        let (old, next) = (&self.table[self.table.retired()..], self.next_buckets());
        loop {
            let index = fastrand::usize(..old.len() + next.len());
            let bucket = old.get(index).unwrap_or_else(|| &next[index - old.len()]);
            if let Some(item) = bucket.get(fastrand::usize(..self.longest_chain as usize)) {
                return Some(item);
            }
        }
    }

    /// A dict of what `duplicate` makes of each item, which has the same key.
    pub fn clone_with(&self, mut duplicate: impl FnMut(&T) -> T) -> Self {
        // Sized up front: items arrive in bucket order, which would crowd a smaller table.
        let count = (self.len * 2).div_ceil(HALF_ITEMS_PER_BUCKET.into()).next_power_of_two();
        let mut copy = Self { table: Buckets::new(count), ..Self::default() };
        for item in self.iter() {
            copy.place(KeyHash::of(item.key()), duplicate(item));
        }
        copy.table.finish_filling();
        copy
    }
}

impl<T: Keyed + Clone> Clone for Dict<T> {
    fn clone(&self) -> Self {
        self.clone_with(T::clone)
    }
}
