//! Strings that do not fit in their entry.

use super::{Encoding, LARGE_LEN, Object};
use crate::memory::SharedBytes;

const LARGE_BYTES: usize = 32 * LARGE_LEN;

/// A long string that was stored whole. Replies share it, so it never changes: an edit first turns
/// it into a `Vec<u8>`.
#[derive(Default)]
pub struct LongString(pub SharedBytes);

/// A real copy, since defragmentation moves a value by cloning it.
impl Clone for LongString {
    fn clone(&self) -> Self {
        Self(self.0.to_vec().into())
    }
}

impl Object for LongString {
    fn encoding(&self) -> Encoding {
        Encoding::Raw
    }

    fn is_vacant(&self) -> bool {
        false
    }

    fn is_large(&self) -> bool {
        self.0.len() > LARGE_BYTES
    }

    fn heap_bytes(&self, _samples: usize) -> usize {
        self.0.capacity()
    }

    fn prefetch(&self) {
        crate::memory::prefetch(self.0.as_ptr());
    }
}

/// A string that has been edited in place, or that is too short to be a [`LongString`].
impl Object for Vec<u8> {
    fn encoding(&self) -> Encoding {
        Encoding::Raw
    }

    fn is_vacant(&self) -> bool {
        false
    }

    fn is_large(&self) -> bool {
        self.len() > LARGE_BYTES
    }

    fn heap_bytes(&self, _samples: usize) -> usize {
        self.capacity()
    }

    fn prefetch(&self) {
        crate::memory::prefetch(self.as_ptr());
    }
}

/// Lengthens a string to `len` with zeros. It keeps spare room, so that repeated growth is
/// linear, but no more than an eighth of a large string.
pub fn grow_buffer(buffer: &mut Vec<u8>, len: usize) {
    const DOUBLING_BYTES_MAX: usize = 1 << 20;
    if len > buffer.capacity() {
        let spare = if buffer.is_empty() { 0 } else { len.min(DOUBLING_BYTES_MAX).max(len / 8) };
        buffer.reserve_exact(len + spare - buffer.len());
    }
    if len > buffer.len() {
        buffer.resize(len, 0);
    }
}
