//! A listpack that is cheap to change at its head as well as at its tail.
//!
//! It keeps a gap before its first element. A pop widens the gap and a push narrows it, so neither
//! moves the other elements, except when the gap is used up or has grown to half their size.

use std::num::NonZeroU32;
use std::ops::{ControlFlow, Range};

use super::End;
use crate::listpack::{Offset, Pack, Storage};
use crate::memory::ThinBuffer;
use crate::text::Text;

pub type Chunk = Pack<GapBuffer>;

#[derive(Clone)]
pub struct GapBuffer {
    /// The gap, then the elements.
    buffer: ThinBuffer,
    gap: u32,
    /// Never zero, which lets an enum that holds a chunk be no larger than the chunk.
    count_plus_one: NonZeroU32,
}

impl Default for GapBuffer {
    fn default() -> Self {
        Self { buffer: ThinBuffer::default(), gap: 0, count_plus_one: NonZeroU32::MIN }
    }
}

impl GapBuffer {
    /// A gap no wider than this is never worth closing.
    const HARMLESS_GAP_BYTES: usize = 32;

    fn set_gap(&mut self, bytes: usize) {
        self.buffer.splice(0..self.gap as usize, bytes);
        self.gap = bytes as u32;
    }

    /// Makes the gap at least `bytes` wide, with enough over to pay for moving the elements.
    #[cold]
    fn widen_gap(&mut self, bytes: usize) {
        let used = self.elements().len();
        self.set_gap(ThinBuffer::capacity_for(bytes + used + used / 8) - used);
    }
}

impl Storage for GapBuffer {
    #[inline]
    fn count(&self) -> usize {
        self.count_plus_one.get() as usize - 1
    }

    #[inline]
    fn elements(&self) -> &[u8] {
        &self.buffer[self.gap as usize..]
    }

    /// Moves whichever side of `range` is shorter.
    #[inline]
    fn rewrite(&mut self, range: Range<usize>, len: usize, count: usize) -> &mut [u8] {
        if count == 0 {
            *self = Self::default();
            return &mut [];
        }
        self.count_plus_one = NonZeroU32::MIN.saturating_add(count as u32);
        if range.start < self.elements().len() - range.end {
            if self.gap as usize + range.len() < len {
                self.widen_gap(len - range.len());
            }
            let old_gap = self.gap as usize;
            let new_gap = old_gap + range.len() - len;
            if range.start > 0 {
                self.buffer.copy_within(old_gap..old_gap + range.start, new_gap);
            }
            self.gap = new_gap as u32;
        } else {
            let gap = self.gap as usize;
            self.buffer.splice(gap + range.start..gap + range.end, len);
        }
        if self.gap as usize > self.elements().len() / 2 + Self::HARMLESS_GAP_BYTES {
            self.set_gap(0);
        }
        &mut self.buffer[self.gap as usize + range.start..][..len]
    }
}

impl Chunk {
    pub(super) fn heap_bytes(&self) -> usize {
        self.0.buffer.heap_bytes()
    }

    #[inline]
    pub(super) fn prefetch_head(&self) {
        self.0.buffer.prefetch_at(self.0.gap as usize);
    }

    /// Gives back the gap, if that makes the allocation smaller.
    pub(super) fn shrink_to_fit(&mut self) {
        let GapBuffer { buffer, gap, .. } = &mut self.0;
        let elements = &buffer[*gap as usize..];
        if ThinBuffer::capacity_for(elements.len()) < buffer.len() {
            // A copy, because the allocator would keep the whole block through a `realloc`.
            (*buffer, *gap) = (ThinBuffer::new(elements), 0);
        }
    }

    #[inline]
    pub(super) fn push_at(&mut self, end: End, value: &[u8]) {
        let offset = if end == End::Head { Offset::START } else { self.end() };
        self.insert(offset, [Text::Bytes(value)]);
    }

    #[inline]
    pub(super) fn remove_at(&mut self, end: End, count: usize) {
        let offset =
            if end == End::Head { Offset::START } else { self.skip_back(self.end(), count) };
        self.remove(offset, count);
    }

    /// Visits the elements inwards from `end`, passing over the first `skipped`.
    #[inline]
    pub(super) fn walk<B>(
        &self,
        end: End,
        skipped: usize,
        visit: impl FnMut(Text) -> ControlFlow<B>,
    ) -> ControlFlow<B> {
        match end {
            End::Head => self.iter_from(self.offset_of(skipped)).try_for_each(visit),
            End::Tail => {
                let stop = self.offset_of(self.len() - skipped);
                self.iter_between(Offset::START..stop).rev().try_for_each(visit)
            }
        }
    }

    /// Removes the `limit` copies of `value` that are nearest to `end`, and counts them.
    pub(super) fn remove_matches(&mut self, end: End, value: Text, limit: usize) -> usize {
        let mut from = if end == End::Head { Offset::START } else { self.end() };
        for removed in 0..limit {
            let found = match end {
                End::Head => self.iter_from(from).seek(value, 1),
                End::Tail => {
                    let mut before = self.iter_between(Offset::START..from);
                    before
                        .rfind(|&element| super::is_same(element, value))
                        .map(|_| before.back_offset())
                }
            };
            let Some(offset) = found else { return removed };
            self.remove(offset, 1);
            from = offset;
        }
        limit
    }
}
