//! One cache line of a dict: up to seven items, each with a byte of its hash.
//!
//! A full bucket gives its last slot to a link and continues in another bucket. A chain has no
//! holes, so an item is named by its place in it. All zeros is the empty bucket.
#![allow(unsafe_code)]

use std::mem::{ManuallyDrop, MaybeUninit};

const SLOTS: usize = 7;
/// Items in a bucket that holds a link.
const LINKED_LEN: usize = SLOTS - 1;
/// In `state`, in place of a length.
const LINKED: u8 = 0x80 | LINKED_LEN as u8;

#[repr(C)]
union Slot<T> {
    item: ManuallyDrop<T>,
    link: ManuallyDrop<Box<Bucket<T>>>,
    unused: MaybeUninit<usize>,
}

/// Invariant: slots below `own_len()` hold items, and the last holds a link, to a bucket that is
/// not empty, exactly when `state` is `LINKED`.
#[repr(C, align(64))]
pub struct Bucket<T> {
    tags: [u8; SLOTS],
    state: u8,
    slots: [Slot<T>; SLOTS],
}

impl<T> Default for Bucket<T> {
    fn default() -> Self {
        const { assert!(size_of::<Self>() == 64, "dict items are one word each") };
        let slots = std::array::from_fn(|_| Slot { unused: MaybeUninit::uninit() });
        Self { tags: [0; SLOTS], state: 0, slots }
    }
}

impl<T> Bucket<T> {
    #[inline]
    fn own_len(&self) -> usize {
        usize::from(self.state & 7)
    }

    /// The items in this cache line.
    #[inline]
    pub fn own_items(&self) -> &[T] {
        // SAFETY: These slots hold items, and a slot has an item's size.
        unsafe { std::slice::from_raw_parts(self.slots.as_ptr().cast(), self.own_len()) }
    }

    #[inline]
    fn own_items_mut(&mut self) -> &mut [T] {
        // SAFETY: As in `own_items`.
        unsafe { std::slice::from_raw_parts_mut(self.slots.as_mut_ptr().cast(), self.own_len()) }
    }

    #[inline]
    pub fn next(&self) -> Option<&Self> {
        // SAFETY: The state says that the last slot is a link.
        (self.state == LINKED).then(|| unsafe { &**self.slots[LINKED_LEN].link })
    }

    #[inline]
    fn next_mut(&mut self) -> Option<&mut Self> {
        // SAFETY: As in `next`.
        (self.state == LINKED).then(|| unsafe { &mut **self.slots[LINKED_LEN].link })
    }

    /// The slots of this cache line whose tag may be `tag`. Nearly all of them do have it.
    #[inline]
    pub fn candidates(&self, tag: u8) -> impl Iterator<Item = usize> + use<T> {
        const ONES: u64 = u64::from_le_bytes([1; 8]);
        let mut word = [self.state; 8];
        word[..SLOTS].copy_from_slice(&self.tags);
        let difference = u64::from_le_bytes(word) ^ (ONES * u64::from(tag));
        let zero_bytes = difference.wrapping_sub(ONES) & !difference & (ONES << 7);
        let mut hits = zero_bytes & ((1 << (8 * self.own_len())) - 1);
        std::iter::from_fn(move || {
            let slot = (hits != 0).then(|| hits.trailing_zeros() as usize / 8)?;
            hits &= hits - 1;
            Some(slot)
        })
    }

    /// The first item of the chain with this tag that `matches`, and its place.
    #[inline(always)]
    pub fn find(&self, tag: u8, matches: impl Fn(&T) -> bool) -> Option<(usize, &T)> {
        let (mut bucket, mut passed) = (self, 0);
        loop {
            for slot in bucket.candidates(tag) {
                let item = &bucket.own_items()[slot];
                if matches(item) {
                    return Some((passed + slot, item));
                }
            }
            bucket = bucket.next()?;
            passed += LINKED_LEN;
        }
    }

    pub fn items(&self) -> impl Iterator<Item = &T> {
        std::iter::successors(Some(self), |bucket| bucket.next()).flat_map(Self::own_items)
    }

    #[inline]
    pub fn get(&self, mut place: usize) -> Option<&T> {
        let mut bucket = self;
        while place >= bucket.own_len() {
            bucket = bucket.next()?;
            place -= LINKED_LEN;
        }
        bucket.own_items().get(place)
    }

    #[inline]
    fn locate_mut(&mut self, mut place: usize) -> Option<(&mut Self, usize)> {
        let mut bucket = self;
        while place >= bucket.own_len() {
            bucket = bucket.next_mut()?;
            place -= LINKED_LEN;
        }
        Some((bucket, place))
    }

    #[inline]
    pub fn get_mut(&mut self, place: usize) -> Option<&mut T> {
        let (bucket, slot) = self.locate_mut(place)?;
        bucket.own_items_mut().get_mut(slot)
    }

    /// Appends an item to the chain and returns its place.
    #[inline]
    pub fn push(&mut self, tag: u8, item: T) -> usize {
        let len = self.own_len();
        if self.state == LINKED || len == SLOTS {
            return self.push_beyond(tag, item);
        }
        self.tags[len] = tag;
        self.slots[len] = Slot { item: ManuallyDrop::new(item) };
        self.state += 1;
        len
    }

    fn push_beyond(&mut self, tag: u8, item: T) -> usize {
        if let Some(next) = self.next_mut() {
            return LINKED_LEN + next.push(tag, item);
        }
        let mut next = Box::<Self>::default();
        let (last_tag, last) = self.pop().expect("the bucket is full");
        next.push(last_tag, last);
        next.push(tag, item);
        self.slots[LINKED_LEN] = Slot { link: ManuallyDrop::new(next) };
        self.state = LINKED;
        SLOTS
    }

    /// Takes the chain's last item, with its tag.
    #[inline]
    pub fn pop(&mut self) -> Option<(u8, T)> {
        if self.state == LINKED {
            return self.pop_beyond();
        }
        self.state = self.state.checked_sub(1)?;
        let slot = self.own_len();
        // SAFETY: The slot held an item, and the new length no longer counts it.
        Some((self.tags[slot], unsafe { ManuallyDrop::take(&mut self.slots[slot].item) }))
    }

    fn pop_beyond(&mut self) -> Option<(u8, T)> {
        let next = self.next_mut()?;
        let popped = next.pop();
        if next.state == 1 {
            // The one item left fits where the link is.
            let (tag, item) = next.pop()?;
            self.state = LINKED_LEN as u8;
            // SAFETY: The slot held the link, and the new state no longer says so.
            unsafe { ManuallyDrop::drop(&mut self.slots[LINKED_LEN].link) };
            self.push(tag, item);
        }
        popped
    }

    /// Takes the item at `place`, which exists; the chain's last item moves there.
    pub fn swap_remove(&mut self, place: usize) -> T {
        let (tag, last) = self.pop().expect("the place holds an item");
        match self.locate_mut(place) {
            Some((bucket, slot)) => {
                bucket.tags[slot] = tag;
                std::mem::replace(&mut bucket.own_items_mut()[slot], last)
            }
            None => last,
        }
    }
}

impl<T> Drop for Bucket<T> {
    fn drop(&mut self) {
        while self.pop().is_some() {}
    }
}
