//! A large set: a dict of one-word members, and the memory that holds their bytes.
//!
//! The allocator would give a 16-byte member and its length 32 bytes. So a member's word carries
//! its length, the shortest members live in the word itself, and those of up to 64 bytes fill the
//! slots of a slab for their size. A slab has no holes: its last member moves into a freed slot.
//!
//! What keeps this sound: a slot is in use exactly while one member in the dict points to it,
//! chunks never move, and members leave this module only by reference.
#![allow(unsafe_code)]

use std::ptr::{self, NonNull};
use std::slice;

use crate::dict::{Dict, KeyHash, Keyed};
use crate::memory::{prefetch, size_class};
use crate::types::{FREE_STEP_BUCKETS, FREE_STEP_ITEMS, sampled_bytes};

const INLINE_LEN_MAX: usize = 7;
const SLOT_STEP: usize = 8;
const SLOT_BYTES_MAX: usize = 64;
/// With this many, every slab's chunks are a size class of the allocator.
const CHUNK_SLOTS: usize = 32;
/// In place of the length of a member that is too long for a slab.
const BOXED: u8 = u8::MAX;
const BOX_HEADER_BYTES: usize = size_of::<u32>();

/// The last byte is the length. The others are the member, if it fits, or else the address of its
/// slot; or, after `BOXED`, of a box that the member owns, holding a `u32` length and the bytes.
#[repr(align(8))]
pub struct Member([u8; 8]);

impl Member {
    fn inline(bytes: &[u8]) -> Self {
        let mut word = [bytes.len() as u8; 8];
        word[..bytes.len()].copy_from_slice(bytes);
        Self(word)
    }

    #[inline]
    fn pointing(start: *mut u8, len: u8) -> Self {
        let mut word = (start.expose_provenance() as u64).to_le_bytes();
        assert_eq!(word[7], 0, "a user-space address fits 56 bits");
        word[7] = len;
        Self(word)
    }

    fn boxed(bytes: &[u8]) -> Self {
        let len = u32::try_from(bytes.len()).expect("arguments are shorter than 4 GiB");
        let boxed = [&len.to_ne_bytes(), bytes].concat().into_boxed_slice();
        Self::pointing(Box::into_raw(boxed).cast(), BOXED)
    }

    #[inline]
    fn address(&self) -> *mut u8 {
        ptr::with_exposed_provenance_mut((u64::from_le_bytes(self.0) << 8 >> 8) as usize)
    }

    fn box_bytes(&self) -> Option<usize> {
        (self.0[7] == BOXED).then(|| BOX_HEADER_BYTES + self.key().len())
    }
}

impl Keyed for Member {
    #[inline]
    fn key(&self) -> &[u8] {
        let start = self.address();
        // SAFETY: The last byte says what the address leads to. A box lives as long as its member;
        // a slot is unchanged while the table, and so this member, is borrowed.
        unsafe {
            match self.0[7] {
                len if usize::from(len) <= INLINE_LEN_MAX => &self.0[..len.into()],
                BOXED => {
                    let len = start.cast::<u32>().read_unaligned();
                    slice::from_raw_parts(start.add(BOX_HEADER_BYTES), len as usize)
                }
                len => slice::from_raw_parts(start, len.into()),
            }
        }
    }

    #[inline]
    fn prefetch(&self) {
        if usize::from(self.0[7]) > INLINE_LEN_MAX {
            prefetch(self.address());
        }
    }
}

impl Drop for Member {
    #[inline]
    fn drop(&mut self) {
        if let Some(bytes) = self.box_bytes() {
            // SAFETY: This is the box that `boxed` gave up.
            drop(unsafe { Box::from_raw(ptr::slice_from_raw_parts_mut(self.address(), bytes)) });
        }
    }
}

/// A leaked box of slots. It is no `Box`, since moving one would invalidate pointers into it.
struct Chunk(NonNull<[u8]>);

// SAFETY: It owns its allocation.
unsafe impl Send for Chunk {}

impl Drop for Chunk {
    fn drop(&mut self) {
        // SAFETY: This is the box that `Slab::push` leaked.
        drop(unsafe { Box::from_raw(self.0.as_ptr()) });
    }
}

/// Slots of one size, of which the first `len` are in use.
#[derive(Default)]
struct Slab {
    chunks: Vec<Chunk>,
    len: usize,
}

/// The slab for members of `len` bytes, and the size of its slots.
#[inline]
fn slab_for(len: usize) -> Option<(usize, usize)> {
    let steps = len.div_ceil(SLOT_STEP);
    (INLINE_LEN_MAX < len && len <= SLOT_BYTES_MAX).then(|| (steps - 1, steps * SLOT_STEP))
}

impl Slab {
    #[inline]
    fn slot(&self, index: usize, slot_bytes: usize) -> *mut u8 {
        let chunk = self.chunks[index / CHUNK_SLOTS].0.cast::<u8>();
        chunk.as_ptr().wrapping_add(index % CHUNK_SLOTS * slot_bytes)
    }

    /// Fills the next slot. Unless the member needs the slot's last byte, that gets its length,
    /// so a slot alone narrows its member down to two candidates.
    #[inline]
    fn push(&mut self, bytes: &[u8], slot_bytes: usize) -> Member {
        if self.len == self.chunks.len() * CHUNK_SLOTS {
            let chunk = vec![0; CHUNK_SLOTS * slot_bytes].into_boxed_slice();
            self.chunks.push(Chunk(Box::leak(chunk).into()));
        }
        let start = self.slot(self.len, slot_bytes);
        self.len += 1;
        // SAFETY: The slot lies in its chunk, and no member points to it.
        let slot = unsafe { slice::from_raw_parts_mut(start, slot_bytes) };
        slot[slot_bytes - 1] = bytes.len() as u8;
        slot[..bytes.len()].copy_from_slice(bytes);
        Member::pointing(start, bytes.len() as u8)
    }
}

#[derive(Default)]
pub(super) struct Table {
    dict: Dict<Member>,
    /// Up to the largest slot size that has been needed.
    slabs: Vec<Slab>,
}

impl Table {
    #[inline]
    pub fn dict(&self) -> &Dict<Member> {
        &self.dict
    }

    /// Returns whether the member is new.
    #[inline]
    pub fn insert(&mut self, bytes: &[u8]) -> bool {
        let hash = KeyHash::of(bytes);
        if self.dict.find(hash, bytes).is_some() {
            return false;
        }
        let member = self.store(bytes);
        self.dict.insert_new(hash, member);
        true
    }

    #[inline]
    fn store(&mut self, bytes: &[u8]) -> Member {
        match slab_for(bytes.len()) {
            Some((slab, slot_bytes)) => {
                if slab >= self.slabs.len() {
                    self.slabs.resize_with(slab + 1, Slab::default);
                }
                self.slabs[slab].push(bytes, slot_bytes)
            }
            None if bytes.len() <= INLINE_LEN_MAX => Member::inline(bytes),
            None => Member::boxed(bytes),
        }
    }

    /// Returns whether the member was there.
    pub fn remove(&mut self, bytes: &[u8]) -> bool {
        let Some(removed) = self.dict.remove(bytes) else { return false };
        if let Some((slab, slot_bytes)) = slab_for(bytes.len()) {
            self.fill_hole(removed.address(), slab, slot_bytes);
        }
        true
    }

    /// Moves a slab's last member to `hole`, the slot of one that has left the dict.
    fn fill_hole(&mut self, hole: *mut u8, slab: usize, slot_bytes: usize) {
        let slab = &mut self.slabs[slab];
        slab.len -= 1;
        let last = slab.slot(slab.len, slot_bytes);
        if last != hole {
            // SAFETY: These are two slots of this slab, and no member points to the hole.
            let moved = unsafe {
                hole.copy_from_nonoverlapping(last, slot_bytes);
                slice::from_raw_parts(hole, slot_bytes)
            };
            let lengths = [usize::from(moved[slot_bytes - 1]), slot_bytes];
            let owner = lengths.into_iter().find_map(|len| {
                let hash = KeyHash::of(moved.get(..len)?);
                let points_to_last = |member: &Member| {
                    usize::from(member.0[7]) > INLINE_LEN_MAX && member.address() == last
                };
                self.dict.find_by(hash, points_to_last).map(|(position, _)| position)
            });
            let owner = self.dict.at_mut(owner.expect("a slot in use has a member"));
            *owner = Member::pointing(hole, owner.0[7]);
        }
        // Half a chunk stays spare, so that adding and removing in turn does not allocate.
        if slab.len + CHUNK_SLOTS * 3 / 2 <= slab.chunks.len() * CHUNK_SLOTS {
            slab.chunks.pop();
        }
    }

    /// The members go first, since they point into the slabs.
    pub fn free_step(&mut self) -> bool {
        if self.dict.free_some(FREE_STEP_BUCKETS, drop) {
            return true;
        }
        let Some(Slab { chunks, .. }) = self.slabs.last_mut() else { return false };
        chunks.truncate(chunks.len().saturating_sub(FREE_STEP_ITEMS));
        self.slabs.pop_if(|slab| slab.chunks.is_empty());
        true
    }

    pub fn heap_bytes(&self, samples: usize) -> usize {
        let chunks = self.slabs.iter().flat_map(|slab| {
            let bytes = |chunk: &Chunk| slab.chunks.len() * (chunk.0.len() + size_of::<Chunk>());
            slab.chunks.first().map(bytes)
        });
        let boxes = self.dict.iter().map(|member| member.box_bytes().map_or(0, size_class));
        size_of::<Self>()
            + self.dict.table_bytes()
            + chunks.sum::<usize>()
            + sampled_bytes(boxes, self.dict.len(), samples)
    }
}

impl Clone for Table {
    fn clone(&self) -> Self {
        let mut copy = Self::default();
        copy.dict = self.dict.clone_with(|member| copy.store(member.key()));
        copy
    }
}
