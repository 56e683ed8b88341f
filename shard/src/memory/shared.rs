//! Bytes that a request, a key and a reply can hold at once, so that a long string gets from the
//! socket to the keyspace and back without being copied.

use std::ops::{Deref, Range};
use std::sync::Arc;

use super::size_class;

/// Never changed while it is shared.
pub type SharedBuffer = Arc<Vec<u8>>;

/// Part of a [`SharedBuffer`], which it keeps alive.
#[derive(Clone, Debug, Default)]
pub struct SharedBytes {
    buffer: SharedBuffer,
    range: Range<usize>,
}

impl SharedBytes {
    /// Copying fewer bytes than this costs less than sharing them.
    pub const LEN_MIN: usize = 16 << 10;

    /// `part`, if it lies in `buffer`.
    pub fn within(buffer: &SharedBuffer, part: &[u8]) -> Option<Self> {
        let start = part.as_ptr().addr().checked_sub(buffer.as_ptr().addr())?;
        let range = start..start + part.len();
        (range.end <= buffer.len()).then(|| Self { buffer: buffer.clone(), range })
    }

    /// Whether keeping the whole buffer takes about as little memory as a copy of these bytes would.
    pub fn fills_buffer(&self) -> bool {
        let (capacity, len) = (self.capacity(), self.len());
        size_class(capacity) == size_class(len) && capacity - len <= len / 32
    }

    pub fn buffer(&self) -> &SharedBuffer {
        &self.buffer
    }

    pub fn capacity(&self) -> usize {
        self.buffer.capacity()
    }

    /// It copies only if the buffer has another holder.
    pub fn into_vec(self) -> Vec<u8> {
        match Arc::try_unwrap(self.buffer) {
            Ok(mut buffer) => {
                buffer.truncate(self.range.end);
                buffer.drain(..self.range.start);
                buffer
            }
            Err(buffer) => buffer[self.range].to_vec(),
        }
    }
}

impl From<Vec<u8>> for SharedBytes {
    fn from(bytes: Vec<u8>) -> Self {
        Self { range: 0..bytes.len(), buffer: Arc::new(bytes) }
    }
}

impl Deref for SharedBytes {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.buffer[self.range.clone()]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_part_of_the_buffer_itself_is_shared() {
        let (buffer, equal) = (Arc::new(b"0123456789".to_vec()), b"0123456789".to_vec());
        assert!(SharedBytes::within(&buffer, &equal[2..5]).is_none());
        let part = SharedBytes::within(&buffer, &buffer[2..5]).unwrap();
        assert_eq!(part.clone().into_vec(), b"234");
        drop(buffer);
        assert_eq!(part.into_vec(), b"234");
    }

    #[test]
    fn a_buffer_in_a_larger_size_class_than_its_part_is_not_filled() {
        let fills = |capacity: usize, len: usize| {
            let buffer = Arc::new(vec![0; capacity]);
            SharedBytes::within(&buffer, &buffer[..len]).unwrap().fills_buffer()
        };
        assert!(fills(100_200, 100_000));
        assert!(!fills((128 << 10) + 200, 128 << 10));
        assert!(!fills(110_000, 100_000));
    }
}
