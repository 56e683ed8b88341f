//! Owned byte strings that are one word wide, because they keep their length in their allocation.
#![allow(unsafe_code)]

use std::alloc::{self, Layout};
use std::ops::{Deref, DerefMut, Range};
use std::ptr::{self, NonNull};
use std::slice;

/// What the allocator really hands out for a request of `bytes`: its classes step by 16 bytes up
/// to 128, then by a quarter of each power of two.
#[inline]
pub fn size_class(bytes: usize) -> usize {
    let step = if bytes <= 8 { 8 } else { (1 << (bytes - 1).ilog2() >> 2).max(16) };
    (bytes + step - 1) & !(step - 1)
}

#[inline]
fn layout(bytes: usize) -> Layout {
    Layout::array::<u8>(bytes).expect("the bytes are in memory already")
}

#[inline]
fn allocated(start: *mut u8, bytes: usize) -> NonNull<u8> {
    NonNull::new(start).unwrap_or_else(|| alloc::handle_alloc_error(layout(bytes)))
}

/// Bytes of a fixed length, which takes one byte to record when it is under 255.
pub struct ThinBytes(NonNull<u8>);

// SAFETY: It owns its allocation, as a `Box<[u8]>` does.
unsafe impl Send for ThinBytes {}

impl ThinBytes {
    /// In place of a short length: a `usize` follows.
    const LONG: u8 = u8::MAX;

    #[inline]
    pub fn new(bytes: &[u8]) -> Self {
        Self::concat(&[bytes])
    }

    /// The `parts`, one after another.
    #[inline]
    pub fn concat(parts: &[&[u8]]) -> Self {
        let len = parts.iter().map(|part| part.len()).sum();
        let mut filled = Self::header_bytes(len);
        // SAFETY: The allocation is not empty, and has room for the header and for every part.
        unsafe {
            let start = allocated(alloc::alloc(layout(filled + len)), filled + len);
            start.write(len.min(Self::LONG.into()) as u8);
            if filled > 1 {
                start.add(1).cast::<usize>().write_unaligned(len);
            }
            for part in parts {
                ptr::copy_nonoverlapping(part.as_ptr(), start.as_ptr().add(filled), part.len());
                filled += part.len();
            }
            Self(start)
        }
    }

    pub fn heap_bytes(&self) -> usize {
        size_class(self.contents().end)
    }

    #[inline]
    pub fn prefetch(&self) {
        super::prefetch(self.0.as_ptr());
    }

    #[inline]
    fn header_bytes(len: usize) -> usize {
        if len < Self::LONG.into() { 1 } else { 1 + size_of::<usize>() }
    }

    /// Where the bytes lie in the allocation, which ends with them.
    #[inline]
    fn contents(&self) -> Range<usize> {
        // SAFETY: `concat` wrote the first byte, and a length after it if it is `LONG`.
        let (header, len) = unsafe {
            match self.0.read() {
                Self::LONG => (1 + size_of::<usize>(), self.0.add(1).cast().read_unaligned()),
                short => (1, usize::from(short)),
            }
        };
        header..header + len
    }
}

impl Deref for ThinBytes {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        let contents = self.contents();
        // SAFETY: `concat` filled that range.
        unsafe { slice::from_raw_parts(self.0.as_ptr().add(contents.start), contents.len()) }
    }
}

impl DerefMut for ThinBytes {
    #[inline]
    fn deref_mut(&mut self) -> &mut [u8] {
        let contents = self.contents();
        // SAFETY: `concat` filled that range, which leaves out the header.
        unsafe { slice::from_raw_parts_mut(self.0.as_ptr().add(contents.start), contents.len()) }
    }
}

impl Clone for ThinBytes {
    fn clone(&self) -> Self {
        Self::new(self)
    }
}

impl Drop for ThinBytes {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: This is the layout that `concat` allocated.
        unsafe { alloc::dealloc(self.0.as_ptr(), layout(self.contents().end)) }
    }
}

/// Resizable bytes, under 4 GiB. The allocation is a `u32` length and the bytes, rounded up to
/// the [`size_class`]: the only spare room is what the allocator would have wasted anyway, and no
/// capacity needs storing. Empty, it allocates nothing.
#[derive(Default)]
pub struct ThinBuffer(Option<NonNull<u8>>);

// SAFETY: It owns its allocation, as a `Vec<u8>` does.
unsafe impl Send for ThinBuffer {}

impl ThinBuffer {
    const HEADER_BYTES: usize = size_of::<u32>();

    pub fn new(bytes: &[u8]) -> Self {
        let mut buffer = Self::default();
        buffer.splice(0..0, bytes.len()).copy_from_slice(bytes);
        buffer
    }

    /// The most bytes that fit in the allocation that `len` bytes would get.
    pub fn capacity_for(len: usize) -> usize {
        size_class(Self::HEADER_BYTES + len) - Self::HEADER_BYTES
    }

    /// Puts `len` bytes in place of `range`, and returns them for the caller to overwrite.
    #[inline]
    pub fn splice(&mut self, range: Range<usize>, len: usize) -> &mut [u8] {
        let old_len = self.len();
        let new_len = old_len - self[range.clone()].len() + len;
        if new_len > old_len {
            self.resize(new_len);
        }
        if new_len != old_len && range.end < old_len {
            self.copy_within(range.end..old_len, range.start + len);
        }
        if new_len < old_len {
            self.resize(new_len);
        }
        &mut self[range.start..][..len]
    }

    /// Cuts the bytes to `len`, or lengthens them with zeros.
    #[inline]
    pub fn resize(&mut self, len: usize) {
        let recorded = u32::try_from(len).expect("callers keep a thin buffer under 4 GiB");
        if len == 0 {
            *self = Self::default();
            return;
        }
        let (old_len, old_bytes) = (self.len(), self.heap_bytes());
        let bytes = size_class(Self::HEADER_BYTES + len);
        // SAFETY: An existing allocation has `old_bytes`. The resulting one has room for the
        // header and `len` bytes, of which those past `old_len` are initialized here.
        unsafe {
            let start = match self.0 {
                Some(start) if bytes == old_bytes => start.as_ptr(),
                Some(start) => alloc::realloc(start.as_ptr(), layout(old_bytes), bytes),
                None => alloc::alloc(layout(bytes)),
            };
            let start = allocated(start, bytes);
            start.cast::<u32>().write_unaligned(recorded);
            if len > old_len {
                start.add(Self::HEADER_BYTES + old_len).write_bytes(0, len - old_len);
            }
            self.0 = Some(start);
        }
    }

    #[inline]
    pub fn heap_bytes(&self) -> usize {
        self.0.map_or(0, |_| size_class(Self::HEADER_BYTES + self.len()))
    }

    /// Where the allocation starts, found without reading it; for prefetching.
    #[inline]
    pub fn address(&self) -> *const u8 {
        self.0.map_or(ptr::null(), |start| start.as_ptr())
    }

    /// Starts loading the first two cache lines.
    #[inline]
    pub fn prefetch(&self) {
        self.prefetch_at(super::CACHE_LINE_BYTES - Self::HEADER_BYTES);
    }

    /// Starts loading the length, and the byte at `index`.
    #[inline]
    pub fn prefetch_at(&self, index: usize) {
        if let Some(start) = self.0 {
            super::prefetch(start.as_ptr());
            super::prefetch(start.as_ptr().wrapping_add(Self::HEADER_BYTES + index));
        }
    }

    #[inline]
    fn contents(&self) -> NonNull<[u8]> {
        let (start, len) = self.0.map_or((NonNull::dangling(), 0), |start| {
            // SAFETY: An allocation starts with the header that `resize` wrote.
            unsafe { (start.add(Self::HEADER_BYTES), start.cast::<u32>().read_unaligned()) }
        });
        NonNull::slice_from_raw_parts(start, len as usize)
    }
}

impl Deref for ThinBuffer {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        // SAFETY: `resize` initialized as many bytes as it recorded.
        unsafe { self.contents().as_ref() }
    }
}

impl DerefMut for ThinBuffer {
    #[inline]
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: As in `deref`, and `self` is borrowed exclusively.
        unsafe { self.contents().as_mut() }
    }
}

impl Clone for ThinBuffer {
    fn clone(&self) -> Self {
        Self::new(self)
    }
}

impl Drop for ThinBuffer {
    #[inline]
    fn drop(&mut self) {
        if let Some(start) = self.0 {
            // SAFETY: This is the layout that `resize` last allocated.
            unsafe { alloc::dealloc(start.as_ptr(), layout(self.heap_bytes())) }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn size_classes_step_by_sixteen_and_then_by_quarters() {
        let classes = [1, 8, 9, 17, 128, 129, 257, 1024, 1025].map(size_class);
        assert_eq!(classes, [8, 8, 16, 32, 128, 160, 320, 1024, 1280]);
    }

    #[test]
    fn thin_bytes_keep_their_contents_on_both_sides_of_the_short_length() {
        for len in [0, 1, 253, 254, 255, 256, 70_000] {
            let bytes: Vec<u8> = (0..len).map(|index| index as u8).collect();
            let mut thin = ThinBytes::concat(&[&bytes[..len / 3], &bytes[len / 3..]]);
            let copy = thin.clone();
            thin.fill(0xff);
            assert_eq!((&*copy, thin.len()), (&*bytes, len));
        }
    }

    #[test]
    fn a_thin_buffer_splices_like_a_vector() {
        let mut rng = fastrand::Rng::with_seed(1);
        let (mut buffer, mut model) = (ThinBuffer::default(), Vec::new());
        for _ in 0..3000 {
            let start = rng.usize(..=model.len());
            let range = start..rng.usize(start..=model.len());
            let bytes: Vec<u8> = (0..rng.usize(..100)).map(|_| rng.u8(..)).collect();
            buffer.splice(range.clone(), bytes.len()).copy_from_slice(&bytes);
            model.splice(range, bytes);
            assert_eq!(*buffer.clone(), *model);
        }
        buffer.resize(0);
        assert_eq!(buffer.heap_bytes(), 0);
    }
}
