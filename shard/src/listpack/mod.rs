//! A sequence of strings packed into one allocation, for collections small enough to scan.
//!
//! Elements are in Redis's listpack format, byte for byte. The frame around them is not kept: a
//! 32-bit count stands in for it, so that the length is always known. A string that spells an
//! integer is always stored as that integer, so equal strings have equal bytes.

mod element;
pub mod frame;
mod iter;
#[cfg(test)]
mod tests;

use std::ops::Range;

use element::Encoded;
pub use iter::Iter;

use crate::memory::ThinBuffer;
use crate::text::Text;

/// What Redis's format puts around the elements: a size, a count and an end mark.
pub const FRAME_BYTES: usize = 7;

/// No listpack is to grow past this, whatever the configured limits allow.
const BYTES_MAX: usize = 1 << 30;

const COUNT_BYTES: usize = size_of::<u32>();

/// The bytes that `text` takes as an element.
#[inline]
pub fn encoded_size(text: Text) -> usize {
    Encoded::new(text).size()
}

/// The start of an element, or the end of the last. A change leaves the offsets up to it valid.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Offset(usize);

impl Offset {
    pub const START: Self = Self(0);
}

/// Where a [`Pack`] keeps its elements and their count.
pub trait Storage: Default {
    fn count(&self) -> usize;

    fn elements(&self) -> &[u8];

    /// Puts `len` bytes in place of `range`, which leaves `count` elements in all, and returns
    /// those bytes to be overwritten.
    fn rewrite(&mut self, range: Range<usize>, len: usize, count: usize) -> &mut [u8];
}

impl Storage for ThinBuffer {
    #[inline]
    fn count(&self) -> usize {
        self.first_chunk().map_or(0, |count| u32::from_le_bytes(*count) as usize)
    }

    #[inline]
    fn elements(&self) -> &[u8] {
        self.get(COUNT_BYTES..).unwrap_or_default()
    }

    #[inline]
    fn rewrite(&mut self, range: Range<usize>, len: usize, count: usize) -> &mut [u8] {
        if count == 0 {
            self.resize(0);
            return self;
        }
        if self.is_empty() {
            self.resize(COUNT_BYTES + len);
        } else {
            self.splice(COUNT_BYTES + range.start..COUNT_BYTES + range.end, len);
        }
        self[..COUNT_BYTES].copy_from_slice(&(count as u32).to_le_bytes());
        &mut self[COUNT_BYTES + range.start..][..len]
    }
}

/// Packed elements in any [`Storage`].
#[derive(Clone, Default)]
pub struct Pack<S>(pub(crate) S);

/// One word wide, with no spare room, and no allocation while empty.
pub type Listpack = Pack<ThinBuffer>;

impl Listpack {
    pub fn heap_bytes(&self) -> usize {
        self.0.heap_bytes()
    }

    #[inline]
    pub fn prefetch(&self) {
        self.0.prefetch();
    }
}

impl<S: Storage> Pack<S> {
    #[inline]
    pub fn len(&self) -> usize {
        self.0.count()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The size in Redis's format, which is what its limits measure.
    #[inline]
    pub fn byte_size(&self) -> usize {
        FRAME_BYTES + self.end().0
    }

    /// The elements' bytes, without the frame.
    #[inline]
    pub fn elements(&self) -> &[u8] {
        self.0.elements()
    }

    /// Whether `bytes` more may be added. If not, the collection needs its large encoding.
    #[inline]
    pub fn has_room_for(&self, bytes: usize) -> bool {
        self.byte_size().saturating_add(bytes) <= BYTES_MAX
    }

    #[inline]
    pub fn end(&self) -> Offset {
        Offset(self.0.elements().len())
    }

    #[inline]
    pub fn iter(&self) -> Iter<'_> {
        Iter::new(self.0.elements(), self.end())
    }

    #[inline]
    pub fn iter_from(&self, start: Offset) -> Iter<'_> {
        self.iter_between(start..self.end())
    }

    #[inline]
    pub fn iter_between(&self, range: Range<Offset>) -> Iter<'_> {
        Iter::new(&self.0.elements()[range.start.0..range.end.0], range.end)
    }

    /// The element at `offset`, which must not be the end.
    #[inline]
    pub fn get(&self, offset: Offset) -> Text<'_> {
        element::read(&self.0.elements()[offset.0..]).0
    }

    /// The offset `count` elements after `offset`, or the end.
    #[inline]
    pub fn skip(&self, offset: Offset, count: usize) -> Offset {
        let mut rest = self.iter_from(offset);
        rest.advance(count);
        rest.offset()
    }

    /// The offset `count` elements before `offset`, or the start.
    #[inline]
    pub fn skip_back(&self, offset: Offset, count: usize) -> Offset {
        let mut rest = self.iter_between(Offset::START..offset);
        rest.advance_back(count);
        rest.back_offset()
    }

    /// The offset of element `index`, or the end. It walks from the nearer end.
    #[inline]
    pub fn offset_of(&self, index: usize) -> Offset {
        if index <= self.len() / 2 {
            self.skip(Offset::START, index)
        } else {
            self.skip_back(self.end(), self.len().saturating_sub(index))
        }
    }

    /// The first of elements 0, `stride`, 2 × `stride`... that equals `needle`.
    /// [`Iter::seek`] does the same and can go on to read what follows.
    #[inline]
    pub fn find(&self, needle: Text, stride: usize) -> Option<Offset> {
        self.iter().seek(needle, stride)
    }

    #[inline]
    pub fn push(&mut self, text: Text) {
        self.insert(self.end(), [text]);
    }

    #[inline]
    pub fn insert<const N: usize>(&mut self, offset: Offset, texts: [Text; N]) {
        self.splice(offset, 0, texts);
    }

    #[inline]
    pub fn replace(&mut self, offset: Offset, text: Text) {
        self.splice(offset, 1, [text]);
    }

    /// Removes `count` elements, all of which must exist.
    #[inline]
    pub fn remove(&mut self, offset: Offset, count: usize) {
        self.splice(offset, count, []);
    }

    /// Puts `texts` in place of `removed` elements, all of which must exist.
    #[inline]
    pub fn splice<const N: usize>(&mut self, offset: Offset, removed: usize, texts: [Text; N]) {
        let end = self.skip(offset, removed);
        debug_assert_eq!(self.iter_between(offset..end).count(), removed);
        let encoded = texts.map(Encoded::new);
        let len = encoded.iter().map(Encoded::size).sum();
        let mut room = self.0.rewrite(offset.0..end.0, len, self.len() - removed + N);
        for element in &encoded {
            let (own, rest) = room.split_at_mut(element.size());
            element.write(own);
            room = rest;
        }
    }

    /// Removes the elements from `offset` on, and returns them.
    pub fn split_off(&mut self, offset: Offset) -> Self {
        let (moved, count) = (&self.0.elements()[offset.0..], self.iter_from(offset).count());
        let mut tail = S::default();
        tail.rewrite(0..0, moved.len(), count).copy_from_slice(moved);
        self.0.rewrite(offset.0..self.end().0, 0, self.len() - count);
        Self(tail)
    }

    /// Adds a copy of `other`'s elements at the end.
    pub fn append(&mut self, other: &Pack<impl Storage>) {
        let (end, added) = (self.end().0, other.0.elements());
        self.0.rewrite(end..end, added.len(), self.len() + other.len()).copy_from_slice(added);
    }
}

impl<'a, S: Storage> FromIterator<Text<'a>> for Pack<S> {
    fn from_iter<I: IntoIterator<Item = Text<'a>>>(texts: I) -> Self {
        let mut pack = Self::default();
        texts.into_iter().for_each(|text| pack.push(text));
        pack
    }
}
