//! Tells AddressSanitizer which parts of our own mappings are free, so that it reports any access
//! to them. In other builds this is nothing.
#![allow(unsafe_code)]

use std::ptr::NonNull;

/// Whether the `len` bytes at `start`, which the caller owns, may be read and written from now on.
#[inline(always)]
pub fn set_accessible(start: NonNull<u8>, len: usize, is_accessible: bool) {
    #[cfg(asan)]
    {
        // SAFETY: These only write the sanitizer's own record of memory.
        unsafe extern "C" {
            safe fn __asan_poison_memory_region(start: NonNull<u8>, len: usize);
            safe fn __asan_unpoison_memory_region(start: NonNull<u8>, len: usize);
        }
        match is_accessible {
            true => __asan_unpoison_memory_region(start, len),
            false => __asan_poison_memory_region(start, len),
        }
    }
    #[cfg(not(asan))]
    let _ = (start, len, is_accessible);
}
