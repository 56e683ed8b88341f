//! A dict's array of buckets.
//!
//! A large array is mapped from the kernel. It is then born zeroed, and is handed back in pieces
//! as it is emptied, so neither end of a resize has a step that grows with the table.
#![allow(unsafe_code)]

use std::ops::{Deref, DerefMut};
use std::ptr::NonNull;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::bucket::Bucket;
use crate::memory::{CACHE_LINE_BYTES, HUGE_PAGE_BYTES, Mapping};

const BUCKETS_PER_HUGE_PAGE: usize = HUGE_PAGE_BYTES / CACHE_LINE_BYTES;
/// How much of an emptied array goes back to the system in one step.
const RELEASE_BYTES: usize = 256 << 10;

static MAPPED_BYTES: AtomicUsize = AtomicUsize::new(0);

/// Resident bytes in all the process's dict tables that bypass the global allocator. A resize
/// changes this gradually, so eviction can keep pace with it.
pub fn mapped_bytes() -> usize {
    MAPPED_BYTES.load(Relaxed)
}

struct Mapped {
    mapping: Mapping,
    /// Its part of [`MAPPED_BYTES`].
    counted_bytes: usize,
}

impl Mapped {
    fn count(&mut self, bytes: usize) {
        if bytes != self.counted_bytes {
            MAPPED_BYTES.fetch_add(bytes.wrapping_sub(self.counted_bytes), Relaxed);
            self.counted_bytes = bytes;
        }
    }
}

pub struct Buckets<T> {
    all: NonNull<[Bucket<T>]>,
    /// Without one, `all` is a leaked box.
    mapped: Option<Box<Mapped>>,
    /// Buckets below this are empty for good.
    retired: usize,
}

// SAFETY: The array owns its buckets, as a box would.
unsafe impl<T: Send> Send for Buckets<T> {}

impl<T> Buckets<T> {
    /// `count` is zero or a power of two.
    pub fn new(count: usize) -> Self {
        if count < BUCKETS_PER_HUGE_PAGE {
            let boxed: Box<[_]> = (0..count).map(|_| Bucket::default()).collect();
            return Self { all: Box::leak(boxed).into(), mapped: None, retired: 0 };
        }
        let mapping = Mapping::new(count * CACHE_LINE_BYTES);
        // Faulting in a huge page can take milliseconds, on a virtual machine above all.
        mapping.set_huge_pages(0..mapping.bytes(), false);
        let all = NonNull::slice_from_raw_parts(mapping.start().cast(), count);
        Self { all, mapped: Some(Box::new(Mapped { mapping, counted_bytes: 0 })), retired: 0 }
    }

    /// Notes that about this many buckets have been written to.
    #[inline]
    pub fn note_filled(&mut self, buckets: usize) {
        if let Some(mapped) = &mut self.mapped {
            mapped.count((buckets * CACHE_LINE_BYTES).next_multiple_of(RELEASE_BYTES));
        }
    }

    /// Once the array is filled, lets the kernel move it to huge pages in its own time.
    pub fn finish_filling(&mut self) {
        self.note_filled(self.len());
        if let Some(mapped) = &self.mapped {
            mapped.mapping.set_huge_pages(0..mapped.mapping.bytes(), true);
        }
    }

    #[inline]
    pub fn retired(&self) -> usize {
        self.retired
    }

    /// Takes the first bucket not yet retired. Nothing may be put in its place afterwards.
    pub fn retire_next(&mut self) -> Option<Bucket<T>> {
        let index = self.retired;
        let bucket = std::mem::take(self.get_mut(index)?);
        self.retired += 1;
        if let Some(mapped) = &mut self.mapped
            && self.retired.is_multiple_of(RELEASE_BYTES / CACHE_LINE_BYTES)
        {
            mapped.count(mapped.counted_bytes.saturating_sub(RELEASE_BYTES));
            let mapping = &mapped.mapping;
            if self.retired * CACHE_LINE_BYTES == RELEASE_BYTES {
                // Otherwise the kernel would fill the holes again to rebuild huge pages.
                mapping.set_huge_pages(0..mapping.bytes(), false);
            }
            let end = self.retired * CACHE_LINE_BYTES;
            // SAFETY: We have exclusive access, and zeros are as empty as these buckets were.
            unsafe { mapping.release(end - RELEASE_BYTES..end) };
        }
        Some(bucket)
    }
}

impl<T> Deref for Buckets<T> {
    type Target = [Bucket<T>];

    #[inline]
    fn deref(&self) -> &Self::Target {
        // SAFETY: The array is ours and initialised: all zeros is the empty bucket.
        unsafe { self.all.as_ref() }
    }
}

impl<T> DerefMut for Buckets<T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut Self::Target {
        // SAFETY: As in `deref`.
        unsafe { self.all.as_mut() }
    }
}

impl<T> Drop for Buckets<T> {
    fn drop(&mut self) {
        if self.mapped.is_some() {
            while self.retire_next().is_some() {}
        } else {
            // SAFETY: This is the box that `new` leaked.
            drop(unsafe { Box::from_raw(self.all.as_ptr()) });
        }
    }
}
