//! Walking a run of elements from either end.

use super::Offset;
use super::element::{self, Encoded};
use crate::text::Text;

/// The elements between two offsets. Skipping with `nth` decodes nothing.
#[derive(Clone)]
pub struct Iter<'a> {
    rest: &'a [u8],
    /// The offset at which `rest` ends.
    end: usize,
}

impl<'a> Iter<'a> {
    #[inline]
    pub(super) fn new(rest: &'a [u8], end: Offset) -> Self {
        Self { rest, end: end.0 }
    }

    /// Where the element that `next` would return starts.
    #[inline]
    pub fn offset(&self) -> Offset {
        Offset(self.end - self.rest.len())
    }

    /// Where the element that `next_back` would return ends, and the last one it returned starts.
    #[inline]
    pub fn back_offset(&self) -> Offset {
        Offset(self.end)
    }

    #[inline]
    pub fn is_finished(&self) -> bool {
        self.rest.is_empty()
    }

    /// Passes over `count` elements, or all that are left.
    #[inline]
    pub fn advance(&mut self, count: usize) {
        for _ in 0..count {
            if self.is_finished() {
                break;
            }
            self.rest = &self.rest[element::first_size(self.rest)..];
        }
    }

    /// As [`Self::advance`], from the back.
    #[inline]
    pub fn advance_back(&mut self, count: usize) {
        for _ in 0..count {
            if self.is_finished() {
                break;
            }
            self.take_back();
        }
    }

    /// Moves just past the first element equal to `needle` and returns where it starts. Only
    /// every `stride`th element is compared, beginning with the next.
    #[inline]
    pub fn seek(&mut self, needle: Text, stride: usize) -> Option<Offset> {
        let needle = Encoded::new(needle);
        while !self.is_finished() {
            if needle.starts(self.rest) {
                let found = self.offset();
                self.rest = &self.rest[needle.size()..];
                return Some(found);
            }
            self.advance(stride);
        }
        None
    }

    #[inline]
    fn take_back(&mut self) -> &'a [u8] {
        let (rest, last) = self.rest.split_at(self.rest.len() - element::last_size(self.rest));
        self.rest = rest;
        self.end -= last.len();
        last
    }
}

impl<'a> Iterator for Iter<'a> {
    type Item = Text<'a>;

    #[inline]
    fn next(&mut self) -> Option<Text<'a>> {
        if self.is_finished() {
            return None;
        }
        let (text, size) = element::read(self.rest);
        self.rest = &self.rest[size..];
        Some(text)
    }

    #[inline]
    fn nth(&mut self, skipped: usize) -> Option<Text<'a>> {
        self.advance(skipped);
        self.next()
    }
}

impl<'a> DoubleEndedIterator for Iter<'a> {
    #[inline]
    fn next_back(&mut self) -> Option<Text<'a>> {
        (!self.is_finished()).then(|| element::read(self.take_back()).0)
    }

    #[inline]
    fn nth_back(&mut self, skipped: usize) -> Option<Text<'a>> {
        self.advance_back(skipped);
        self.next_back()
    }
}
