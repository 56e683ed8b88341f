//! A stream's entries: nodes in a B-tree, each under the ID of the first entry that it was given.
//!
//! Live entries are in order of ID, and each is below the next node's base. XDEL frees a node
//! with its last entry; trimming can leave the first node with none, as it does in Redis.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use super::node::Node;
use super::{StoredNode, StreamEntry, StreamId};
use crate::Limits;
use crate::listpack::frame::Checked;
use crate::types::{FREE_STEP_ITEMS, drop_first};

/// The most bytes of names and values in an entry, and about the most in a node.
pub const ENTRY_BYTES_MAX: usize = 1 << 30;

#[derive(Clone, Default)]
pub struct Log {
    nodes: BTreeMap<StreamId, Node>,
    len: usize,
    /// New entries must be above this. It is at least the ID of every live entry.
    pub last_id: StreamId,
    /// The highest ID that XDEL has removed; trimming does not count.
    pub max_deleted_id: StreamId,
    /// XSETID can put this anywhere, so arithmetic on it wraps.
    pub entries_added: i64,
}

/// Which old entries trimming keeps.
#[derive(Clone, Copy, Debug)]
pub enum Keep {
    Newest(usize),
    From(StreamId),
}

#[derive(Clone, Copy, Debug)]
pub enum Precision {
    Exact,
    /// Only whole nodes go, with no more than `removed_max` entries in all.
    WholeNodes {
        removed_max: usize,
    },
}

impl Log {
    pub fn len(&self) -> usize {
        self.len
    }

    pub(super) fn free_step(&mut self) -> bool {
        drop_first(&mut self.nodes, FREE_STEP_ITEMS)
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub fn node_count(&self) -> usize {
        self.nodes.len()
    }

    /// `fields` are names and values in turn, of `field_bytes` in all.
    #[inline]
    pub fn append<'a>(
        &mut self,
        id: StreamId,
        fields: impl ExactSizeIterator<Item = &'a [u8]> + Clone,
        field_bytes: usize,
        limits: &Limits,
    ) {
        debug_assert!(id > self.last_id && field_bytes <= ENTRY_BYTES_MAX);
        self.len += 1;
        self.last_id = id;
        self.entries_added = self.entries_added.wrapping_add(1);
        if let Some(mut tail) = self.nodes.last_entry() {
            let base = *tail.key();
            if id <= base {
                // XSETID went back below a node that has only deleted entries.
                tail.remove();
            } else if has_room(tail.get(), field_bytes, limits) {
                return tail.get_mut().push(base, id, fields);
            } else {
                tail.get_mut().seal();
            }
        }
        let mut node = Node::new(fields.clone().step_by(2));
        node.push(id, id, fields);
        self.nodes.insert(id, node);
    }

    /// The nodes whose bases are `from` or above.
    pub fn stored_nodes(&self, from: StreamId) -> impl Iterator<Item = (StreamId, StoredNode<'_>)> {
        self.nodes.range(from..).map(|(&base, node)| (base, node.stored()))
    }

    /// Adds a saved node after the others. Fails if it is malformed or out of order.
    pub fn restore_node(&mut self, base: StreamId, listpack: Checked) -> Option<()> {
        let node = Node::restore(listpack)?;
        if node.live() > 0 {
            let follows = self.is_empty() || base > self.last_id;
            self.last_id = node.entries(base).try_fold(self.last_id, |last, entry| {
                (follows && entry.id > last && entry.id >= base).then_some(entry.id)
            })?;
            self.len += node.live();
            self.nodes.insert(base, node);
        }
        Some(())
    }

    fn base_of(&self, id: StreamId) -> Option<StreamId> {
        self.nodes.range(..=id).next_back().map(|(&base, _)| base)
    }

    /// The entries in `ids`, oldest first.
    pub fn forward(&self, ids: RangeInclusive<StreamId>) -> impl Iterator<Item = StreamEntry<'_>> {
        let (start, end) = (*ids.start(), self.last_id.min(*ids.end()));
        let nodes = (start <= end).then(|| self.base_of(start).unwrap_or(start)..=end);
        let nodes = nodes.map(|bases| self.nodes.range(bases)).unwrap_or_default();
        nodes
            .flat_map(|(&base, node)| node.entries(base))
            .skip_while(move |entry| entry.id < start)
            .take_while(move |entry| entry.id <= end)
    }

    /// The entries in `ids`, newest first.
    pub fn backward(&self, ids: RangeInclusive<StreamId>) -> impl Iterator<Item = StreamEntry<'_>> {
        let (start, end) = ids.into_inner();
        (self.nodes.range(..=end).rev())
            .flat_map(|(&base, node)| node.entries(base).rev())
            .skip_while(move |entry| entry.id > end)
            .take_while(move |entry| entry.id >= start)
    }

    pub fn after(&self, id: StreamId) -> impl Iterator<Item = StreamEntry<'_>> {
        id.successor().into_iter().flat_map(|start| self.forward(start..=StreamId::MAX))
    }

    pub fn get(&self, id: StreamId) -> Option<StreamEntry<'_>> {
        self.forward(id..=id).next()
    }

    pub fn first(&self) -> Option<StreamEntry<'_>> {
        self.forward(StreamId::MIN..=StreamId::MAX).next()
    }

    pub fn last(&self) -> Option<StreamEntry<'_>> {
        self.backward(StreamId::MIN..=StreamId::MAX).next()
    }

    /// `0-0` if there are no entries.
    pub fn first_id(&self) -> StreamId {
        self.first().map_or(StreamId::MIN, |entry| entry.id)
    }

    /// Returns whether the entry existed.
    pub fn delete(&mut self, id: StreamId) -> bool {
        let Some((&base, node)) = self.nodes.range_mut(..=id).next_back() else { return false };
        if node.delete(base, |met| (met <= id).then_some(met == id)) == 0 {
            return false;
        }
        if node.live() == 0 {
            self.nodes.remove(&base);
        }
        self.len -= 1;
        self.max_deleted_id = self.max_deleted_id.max(id);
        true
    }

    /// Removes old entries and returns their number.
    pub fn trim(&mut self, keep: Keep, precision: Precision) -> usize {
        let len_before = self.len;
        while let Some(mut oldest) = self.nodes.first_entry() {
            let (base, node) = (*oldest.key(), oldest.get_mut());
            let goes_whole = match keep {
                Keep::Newest(count) if self.len <= count => break,
                Keep::Newest(count) => self.len - node.live() >= count,
                Keep::From(id) => node.slots_from(base).next_back().is_none_or(|last| last.id < id),
            };
            if let Precision::WholeNodes { removed_max } = precision
                && (!goes_whole || len_before - self.len + node.live() > removed_max)
            {
                break;
            }
            if goes_whole {
                self.len -= oldest.remove().live();
                continue;
            }
            node.delete(base, |id| {
                let goes = match keep {
                    Keep::Newest(count) => self.len > count,
                    Keep::From(first) => id < first,
                };
                self.len -= usize::from(goes);
                goes.then_some(true)
            });
            break;
        }
        len_before - self.len
    }

    pub(super) fn heap_bytes(&self, samples: usize) -> usize {
        let sizes = self.nodes.values().map(Node::byte_size);
        super::tree_bytes::<(StreamId, Node)>(self.nodes.len()) + super::extrapolate(sizes, samples)
    }
}

/// A limit of zero is no limit.
#[inline]
fn has_room(node: &Node, field_bytes: usize, limits: &Limits) -> bool {
    let bytes_max = match limits.stream_node_max_bytes {
        0 => ENTRY_BYTES_MAX,
        bytes => bytes.min(ENTRY_BYTES_MAX),
    };
    let slots_max = limits.stream_node_max_entries;
    node.byte_size() + field_bytes < bytes_max && (slots_max == 0 || node.slots() < slots_max)
}
