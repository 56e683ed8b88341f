//! Streams: a log of entries in order of ID, and the consumer groups that read it.

mod group;
mod id;
mod log;
mod node;
mod persist;
mod progress;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

pub use group::{Consumer, ConsumerGroup, Delivery, Pending};
pub use id::StreamId;
pub use log::{ENTRY_BYTES_MAX, Keep, Log, Precision};
pub use node::{StoredNode, StreamEntry};
pub use progress::GroupProgress;

use super::{Encoding, Object};

/// Unlike other collections, a stream outlives its last entry. Streams are few and long, so one
/// is stored whole in its key's entry, which saves XADD a cache miss.
#[derive(Clone, Default)]
pub struct Stream {
    pub log: Log,
    pub groups: BTreeMap<Box<[u8]>, ConsumerGroup>,
}

impl Object for Stream {
    fn encoding(&self) -> Encoding {
        Encoding::Stream
    }

    fn is_vacant(&self) -> bool {
        false
    }

    #[inline]
    fn is_large(&self) -> bool {
        self.log.len() > super::LARGE_LEN
    }

    fn heap_bytes(&self, samples: usize) -> usize {
        let groups = self.groups.iter().map(|(name, group)| name.len() + group.heap_bytes(samples));
        self.log.heap_bytes(samples)
            + tree_bytes::<(Box<[u8]>, ConsumerGroup)>(self.groups.len())
            + extrapolate(groups, samples)
    }

    /// The B-tree does not show where its nodes are, so this loads the rest of the stream itself.
    fn prefetch(&self) {
        crate::memory::prefetch(std::ptr::from_ref(self).wrapping_add(1).cast::<u8>());
    }

    fn free_effort(&self) -> usize {
        let groups = self.groups.values().map(ConsumerGroup::free_effort);
        self.log.node_count() + extrapolate(groups, super::FREE_STEP_ITEMS)
    }

    fn free_step(&mut self) -> bool {
        if self.log.free_step() {
            return true;
        }
        let Some(mut group) = self.groups.first_entry() else { return false };
        if !group.get_mut().free_step() {
            group.remove();
        }
        true
    }
}

/// About what a `BTreeMap` allocates for `len` items. Its nodes have room for eleven, and
/// insertion in ascending order leaves six in each.
fn tree_bytes<Item>(len: usize) -> usize {
    len.div_ceil(6) * 11 * size_of::<Item>()
}

/// The sum of `sizes`, judged by the first `samples` of them; zero means all.
fn extrapolate(sizes: impl ExactSizeIterator<Item = usize>, samples: usize) -> usize {
    let len = sizes.len();
    let taken = if samples == 0 { len } else { samples.min(len) };
    (sizes.take(taken).sum::<usize>() as f64 / taken.max(1) as f64 * len as f64) as usize
}
