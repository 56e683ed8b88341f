//! A large sorted set's member and its score, in one allocation that the dict and the tree share.
//!
//! The allocation holds the score, a state byte and the name. The state byte says whether there
//! are two owners, and holds the name's length; a long name's length follows it instead.
#![allow(unsafe_code)]

use std::alloc::{self, Layout};
use std::ptr::NonNull;

use crate::dict::Keyed;
use crate::memory::{prefetch, size_class};

const STATE_AT: usize = size_of::<f64>();
const SHORT_HEADER_BYTES: usize = STATE_AT + 1;
const LONG_HEADER_BYTES: usize = SHORT_HEADER_BYTES + size_of::<usize>();
const SHARED: u8 = 0x80;
/// In the state byte, in place of a length.
const LONG: u8 = 0x7f;

/// One of at most two owners of a record. Like an `Rc`, it stays on its twin's thread.
#[derive(PartialEq, Eq)]
pub struct Record(NonNull<u8>);

// SAFETY: It holds both owners of each of its records and gives up neither, so twins change
// threads together. Nothing else in it is tied to a thread.
unsafe impl Send for super::ranked::Ranked {}

fn layout(bytes: usize) -> Layout {
    Layout::from_size_align(bytes, align_of::<f64>()).expect("the name is already in memory")
}

impl Record {
    /// The two owners of a new record.
    pub fn twins(name: &[u8], score: f64) -> (Self, Self) {
        let short_len = u8::try_from(name.len()).ok().filter(|&len| len < LONG);
        let header_bytes = if short_len.is_some() { SHORT_HEADER_BYTES } else { LONG_HEADER_BYTES };
        let layout = layout(header_bytes + name.len());
        // SAFETY: The layout is not empty, is aligned for the score, and covers every write.
        unsafe {
            let start = NonNull::new(alloc::alloc(layout))
                .unwrap_or_else(|| alloc::handle_alloc_error(layout));
            start.cast().write(score);
            start.add(STATE_AT).write(SHARED | short_len.unwrap_or(LONG));
            if short_len.is_none() {
                start.add(SHORT_HEADER_BYTES).cast().write_unaligned(name.len());
            }
            start.add(header_bytes).as_ptr().copy_from_nonoverlapping(name.as_ptr(), name.len());
            (Self(start), Self(start))
        }
    }

    #[inline]
    pub fn score(&self) -> f64 {
        // SAFETY: The record lives as long as either owner, and starts with the score.
        unsafe { self.0.cast().read() }
    }

    /// Changes the score for both owners.
    #[inline]
    pub fn set_score(&mut self, score: f64) {
        // SAFETY: As in `score`. No reference to the score is ever made.
        unsafe { self.0.cast().write(score) }
    }

    #[inline]
    fn state(&self) -> u8 {
        // SAFETY: `twins` wrote this byte.
        unsafe { self.0.add(STATE_AT).read() }
    }

    /// Where the name starts, and its length.
    #[inline]
    fn name_span(&self) -> (usize, usize) {
        match self.state() & !SHARED {
            // SAFETY: The state says that `twins` wrote a length here.
            LONG => (LONG_HEADER_BYTES, unsafe {
                self.0.add(SHORT_HEADER_BYTES).cast().read_unaligned()
            }),
            len => (SHORT_HEADER_BYTES, len.into()),
        }
    }

    #[inline]
    pub fn name(&self) -> &[u8] {
        let (start, len) = self.name_span();
        // SAFETY: `twins` wrote the name there, and nothing changes it.
        unsafe { std::slice::from_raw_parts(self.0.add(start).as_ptr(), len) }
    }

    pub fn heap_bytes(&self) -> usize {
        size_class(self.size())
    }

    fn size(&self) -> usize {
        let (start, len) = self.name_span();
        start + len
    }
}

impl Keyed for Record {
    #[inline]
    fn key(&self) -> &[u8] {
        self.name()
    }

    #[inline]
    fn prefetch(&self) {
        prefetch(self.0.as_ptr());
    }
}

impl Drop for Record {
    fn drop(&mut self) {
        let state = self.state();
        if state & SHARED != 0 {
            // SAFETY: The byte is inside the record, and no reference covers it.
            unsafe { self.0.add(STATE_AT).write(state & !SHARED) }
        } else {
            // SAFETY: This is the last owner, and the layout is the one allocated.
            unsafe { alloc::dealloc(self.0.as_ptr(), layout(self.size())) }
        }
    }
}
