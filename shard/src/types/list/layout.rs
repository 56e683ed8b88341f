//! What `list-max-listpack-size` and `list-compress-depth` ask of a list.

use super::node::Node;
use crate::Limits;

/// The most bytes in a chunk whose limit is a count of elements.
const COUNTED_BYTES_MAX: usize = 8192;

#[derive(Clone, Copy)]
pub struct Layout {
    /// A count of elements, or -1 to -5 for 4 to 64 KiB.
    pub(super) chunk_size: i32,
    /// See [`Limits::list_lone_element_bytes`].
    lone_element_bytes: u32,
    /// How many nodes at each end stay uncompressed. Zero compresses nothing.
    pub(super) compress_depth: usize,
}

impl From<Limits> for Layout {
    #[inline]
    fn from(limits: Limits) -> Self {
        Self {
            chunk_size: limits.list_max_listpack_size,
            lone_element_bytes: limits.list_lone_element_bytes,
            compress_depth: limits.list_compress_depth,
        }
    }
}

impl Layout {
    #[inline]
    pub(super) fn chunk_bytes_max(self) -> usize {
        match self.chunk_size {
            0.. => COUNTED_BYTES_MAX,
            level => 2048 << level.unsigned_abs().min(5),
        }
    }

    #[inline]
    fn chunk_len_max(self) -> Option<usize> {
        usize::try_from(self.chunk_size).ok().map(|len| len.max(1))
    }

    /// Whether one chunk may have `len` elements in `bytes`.
    #[inline]
    pub(super) fn allows(self, len: usize, bytes: usize) -> bool {
        bytes <= self.chunk_bytes_max() && self.chunk_len_max().is_none_or(|max| len <= max)
    }

    /// Whether a value needs a node to itself.
    #[inline]
    pub(super) fn is_oversized(self, value: &[u8]) -> bool {
        value.len() > self.chunk_bytes_max() || self.needs_own_node(value)
    }

    /// Whether a value is to have a node to itself, even if it would fit in another.
    #[inline]
    pub(super) fn needs_own_node(self, value: &[u8]) -> bool {
        self.lone_element_bytes > 0 && value.len() >= self.lone_element_bytes as usize
    }

    /// Whether a node holds such a value.
    #[inline]
    pub(super) fn reserves(self, node: &Node) -> bool {
        self.lone_element_bytes > 0
            && node.len() == 1
            && node.chunk().iter().all(|element| self.needs_own_node(&element.bytes()))
    }

    /// Whether a chunk is within one `divisor`th of the limit that the setting names.
    #[inline]
    pub(super) fn is_within_share(self, len: usize, bytes: usize, divisor: usize) -> bool {
        match self.chunk_len_max() {
            Some(max) => len <= max / divisor,
            None => bytes <= self.chunk_bytes_max() / divisor,
        }
    }
}
