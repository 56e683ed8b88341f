//! Zeroed memory straight from the kernel, which can be handed back piece by piece.
#![allow(unsafe_code)]

use std::alloc::{Layout, handle_alloc_error};
use std::ops::Range;
use std::ptr::{self, NonNull};

pub const HUGE_PAGE_BYTES: usize = 2 << 20;

/// An anonymous mapping, aligned to a huge page. Its pages cost nothing until written.
pub struct Mapping {
    start: NonNull<u8>,
    len: usize,
}

// SAFETY: A mapping is plain memory with one owner.
unsafe impl Send for Mapping {}

impl Mapping {
    pub fn new(len: usize) -> Self {
        assert!(len > 0 && len.is_multiple_of(HUGE_PAGE_BYTES));
        let padded = len + HUGE_PAGE_BYTES;
        let protection = libc::PROT_READ | libc::PROT_WRITE;
        let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;
        // SAFETY: A new anonymous mapping overlaps nothing.
        let base = unsafe { libc::mmap(ptr::null_mut(), padded, protection, flags, -1, 0) };
        if base == libc::MAP_FAILED {
            handle_alloc_error(Layout::array::<u8>(len).unwrap_or(Layout::new::<u8>()));
        }
        let lead = base.addr().next_multiple_of(HUGE_PAGE_BYTES) - base.addr();
        // SAFETY: Both trimmed ends lie inside the mapping just made, which nothing refers to.
        unsafe {
            let start = base.byte_add(lead);
            if lead > 0 {
                libc::munmap(base, lead);
            }
            libc::munmap(start.byte_add(len), HUGE_PAGE_BYTES - lead);
            Self { start: NonNull::new_unchecked(start.cast()), len }
        }
    }

    pub fn start(&self) -> NonNull<u8> {
        self.start
    }

    pub fn bytes(&self) -> usize {
        self.len
    }

    /// Asks for huge pages, or forbids them. Random lookups miss the TLB far less with them.
    pub fn set_huge_pages(&self, range: Range<usize>, wanted: bool) {
        let advice = if wanted { libc::MADV_HUGEPAGE } else { libc::MADV_NOHUGEPAGE };
        // SAFETY: This advice leaves the contents alone.
        unsafe { self.advise(range, advice) }
    }

    /// Returns the pages of `range` to the system. They read as zeros afterwards.
    ///
    /// # Safety
    /// Nothing may hold a reference into `range` or depend on its contents.
    pub unsafe fn release(&self, range: Range<usize>) {
        // SAFETY: The caller has given the contents up.
        unsafe { self.advise(range, libc::MADV_DONTNEED) }
    }

    /// Refused advice, as on a kernel without huge pages, only costs speed or memory.
    unsafe fn advise(&self, range: Range<usize>, advice: libc::c_int) {
        assert!(range.start <= range.end && range.end <= self.len);
        // SAFETY: The range is inside the mapping; the caller answers for the advice's effect.
        unsafe { libc::madvise(self.start.add(range.start).as_ptr().cast(), range.len(), advice) };
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: The mapping is ours, and its users do not outlive it.
        unsafe { libc::munmap(self.start.as_ptr().cast(), self.len) };
    }
}
