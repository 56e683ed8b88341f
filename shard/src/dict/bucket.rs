//! One cache line of a dict: up to seven items, each with a byte of its hash.
//!
//! A full bucket gives its last slot to a link and continues in half a line, which has three slots
//! and may link to another. A chain has no holes, so an item is named by its place in it. All zeros
//! is the empty bucket.
#![allow(unsafe_code)]

use std::mem::{ManuallyDrop, MaybeUninit};
use std::ops::{Deref, DerefMut};

const BUCKET_SLOTS: usize = 7;
/// Most buckets that overflow do so by an item or two, and would leave a whole line mostly empty.
const OVERFLOW_SLOTS: usize = 3;

#[repr(C)]
union Slot<T> {
    item: ManuallyDrop<T>,
    link: ManuallyDrop<Box<Overflow<T>>>,
    unused: MaybeUninit<usize>,
}

/// A chain from one of its pieces on.
///
/// Invariant: slots below `own_len()` hold items, and the last holds a link, to a piece that is
/// not empty, exactly when `state` is `LINKED`.
#[repr(C, align(32))]
pub struct Chain<T, const SLOTS: usize> {
    tags: [u8; SLOTS],
    state: u8,
    slots: [Slot<T>; SLOTS],
}

type Overflow<T> = Chain<T, OVERFLOW_SLOTS>;

/// The start of a chain.
#[repr(C, align(64))]
pub struct Bucket<T>(Chain<T, BUCKET_SLOTS>);

impl<T> Default for Bucket<T> {
    fn default() -> Self {
        const { assert!(size_of::<Self>() == 64, "dict items are one word each") };
        Self(Chain::empty())
    }
}

impl<T> Deref for Bucket<T> {
    type Target = Chain<T, BUCKET_SLOTS>;

    #[inline(always)]
    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

impl<T> DerefMut for Bucket<T> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.0
    }
}

impl<T, const SLOTS: usize> Chain<T, SLOTS> {
    /// Items in a piece that holds a link.
    const LINKED_LEN: usize = SLOTS - 1;
    /// In `state`, in place of a length.
    const LINKED: u8 = 0x80 | Self::LINKED_LEN as u8;

    fn empty() -> Self {
        let slots = std::array::from_fn(|_| Slot { unused: MaybeUninit::uninit() });
        Self { tags: [0; SLOTS], state: 0, slots }
    }

    #[inline]
    fn own_len(&self) -> usize {
        usize::from(self.state & 7)
    }

    /// The items in this piece.
    #[inline]
    pub fn own_items(&self) -> &[T] {
        // SAFETY: These slots hold items, and a slot has an item's size.
        unsafe { std::slice::from_raw_parts(self.slots.as_ptr().cast(), self.own_len()) }
    }

    #[inline]
    pub fn next(&self) -> Option<&Overflow<T>> {
        // SAFETY: The state says that the last slot is a link.
        (self.state == Self::LINKED).then(|| unsafe { &**self.slots[Self::LINKED_LEN].link })
    }

    #[inline]
    fn next_mut(&mut self) -> Option<&mut Overflow<T>> {
        // SAFETY: As in `next`.
        (self.state == Self::LINKED).then(|| unsafe { &mut **self.slots[Self::LINKED_LEN].link })
    }

    /// The slots of this piece whose tag may be `tag`. Nearly all of them do have it.
    #[inline]
    fn candidates(&self, tag: u8) -> impl Iterator<Item = usize> + use<T, SLOTS> {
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

    #[inline]
    pub fn first_candidate(&self, tag: u8) -> Option<&T> {
        self.own_items().get(self.candidates(tag).next()?)
    }

    #[inline(always)]
    fn find_own(&self, tag: u8, matches: impl Fn(&T) -> bool) -> Option<(usize, &T)> {
        for slot in self.candidates(tag) {
            let item = &self.own_items()[slot];
            if matches(item) {
                return Some((slot, item));
            }
        }
        None
    }

    /// The first item of the chain with this tag that `matches`, and its place.
    #[inline(always)]
    pub fn find(&self, tag: u8, matches: impl Fn(&T) -> bool) -> Option<(usize, &T)> {
        if let Some(found) = self.find_own(tag, &matches) {
            return Some(found);
        }
        let (mut piece, mut passed) = (self.next()?, Self::LINKED_LEN);
        loop {
            if let Some((slot, item)) = piece.find_own(tag, &matches) {
                return Some((passed + slot, item));
            }
            piece = piece.next()?;
            passed += Overflow::<T>::LINKED_LEN;
        }
    }

    pub fn items(&self) -> impl Iterator<Item = &T> {
        let overflow = std::iter::successors(self.next(), |piece| piece.next());
        self.own_items().iter().chain(overflow.flat_map(Overflow::own_items))
    }

    #[inline]
    pub fn get(&self, place: usize) -> Option<&T> {
        self.own_items().get(place).or_else(|| self.next()?.get(place - Self::LINKED_LEN))
    }

    /// The tag and the item at `place`.
    #[inline]
    fn locate_mut(&mut self, place: usize) -> Option<(&mut u8, &mut T)> {
        if place >= self.own_len() {
            return self.next_mut()?.locate_mut(place - Self::LINKED_LEN);
        }
        // SAFETY: Slots below the length hold items.
        Some((&mut self.tags[place], unsafe { &mut self.slots[place].item }))
    }

    #[inline]
    pub fn get_mut(&mut self, place: usize) -> Option<&mut T> {
        self.locate_mut(place).map(|(_, item)| item)
    }

    /// Appends an item to the chain and returns its place.
    #[inline]
    pub fn push(&mut self, tag: u8, item: T) -> usize {
        let len = self.own_len();
        if self.state == Self::LINKED || len == SLOTS {
            return self.push_beyond(tag, item);
        }
        self.tags[len] = tag;
        self.slots[len] = Slot { item: ManuallyDrop::new(item) };
        self.state += 1;
        len
    }

    fn push_beyond(&mut self, tag: u8, item: T) -> usize {
        if let Some(next) = self.next_mut() {
            return Self::LINKED_LEN + next.push(tag, item);
        }
        let mut next = Box::new(Overflow::empty());
        let (last_tag, last) = self.pop().expect("the piece is full");
        next.push(last_tag, last);
        next.push(tag, item);
        self.slots[Self::LINKED_LEN] = Slot { link: ManuallyDrop::new(next) };
        self.state = Self::LINKED;
        SLOTS
    }

    /// Takes the chain's last item, with its tag.
    #[inline]
    pub fn pop(&mut self) -> Option<(u8, T)> {
        if self.state == Self::LINKED {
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
            self.state = Self::LINKED_LEN as u8;
            // SAFETY: The slot held the link, and the new state no longer says so.
            unsafe { ManuallyDrop::drop(&mut self.slots[Self::LINKED_LEN].link) };
            self.push(tag, item);
        }
        popped
    }

    /// Takes the item at `place`, which exists; the chain's last item moves there.
    pub fn swap_remove(&mut self, place: usize) -> T {
        let (tag, last) = self.pop().expect("the place holds an item");
        match self.locate_mut(place) {
            Some((its_tag, item)) => {
                *its_tag = tag;
                std::mem::replace(item, last)
            }
            None => last,
        }
    }
}

impl<T, const SLOTS: usize> Drop for Chain<T, SLOTS> {
    fn drop(&mut self) {
        while self.pop().is_some() {}
    }
}
