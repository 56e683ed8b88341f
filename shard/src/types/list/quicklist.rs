//! A long list: a ring of [`Node`]s, none of them empty.
//!
//! Between calls, the nodes within the compression depth of an end are open, and the others are
//! compressed if that saves anything. Nodes fill, split and merge at the same points as Redis's do,
//! because being down to one node is what turns a list back into a listpack.

use std::collections::VecDeque;
use std::ops::{ControlFlow, Range};

use super::chunk::Chunk;
use super::node::Node;
use super::{End, Layout};
use crate::listpack::FRAME_BYTES;
use crate::text::Text;

/// What an element is assumed to take beyond its value, when deciding whether it fits.
const ELEMENT_OVERHEAD_BYTES: usize = 8;

/// Replacing elements with longer ones may take a node to this many times its limit.
const OVERFILL_FACTOR_MAX: usize = 4;

#[derive(Clone)]
pub struct Quicklist {
    pub(super) nodes: VecDeque<Node>,
    len: usize,
    /// The settings at the time it was made.
    layout: Layout,
}

/// What DEBUG OBJECT tells of a quicklist.
pub struct QuicklistSummary {
    pub nodes: usize,
    pub len: usize,
    /// `list-max-listpack-size` when it was made.
    pub chunk_size: i32,
    pub compresses: bool,
    pub uncompressed_bytes: usize,
}

impl Quicklist {
    pub(super) fn new(first: Chunk, layout: Layout) -> Self {
        let len = first.len();
        let nodes = (len > 0).then_some(Node::Open(first)).into_iter().collect();
        Self { nodes, len, layout }
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.len
    }

    pub fn summary(&self) -> QuicklistSummary {
        QuicklistSummary {
            nodes: self.nodes.len(),
            len: self.len,
            chunk_size: self.layout.chunk_size,
            compresses: self.layout.compress_depth > 0,
            uncompressed_bytes: self.nodes.iter().map(Node::byte_size).sum(),
        }
    }

    pub(super) fn heap_bytes(&self, samples: usize) -> usize {
        let count = self.nodes.len();
        let sampled = if samples == 0 { count } else { samples.min(count) };
        let spread = (0..sampled)
            .map(|sample| self.nodes[(2 * sample + 1) * count / (2 * sampled)].heap_bytes());
        let in_nodes = spread.sum::<usize>() as u128 * count as u128 / sampled.max(1) as u128;
        size_of::<Self>() + self.nodes.capacity() * size_of::<Node>() + in_nodes as usize
    }

    /// Takes the only node's elements if they are within one `divisor`th of `layout`'s limit.
    #[inline]
    pub(super) fn take_small(&mut self, layout: Layout, divisor: usize) -> Option<Chunk> {
        let only = self.nodes.front().filter(|_| self.nodes.len() == 1)?;
        if !layout.is_within_share(only.len(), only.byte_size(), divisor) {
            return None;
        }
        let chunk = self.nodes[0].open();
        let is_oversized = |element: Text| self.layout.is_oversized(&element.bytes());
        (!chunk.iter().next().is_some_and(is_oversized)).then(|| std::mem::take(chunk))
    }

    #[inline]
    pub(super) fn push(&mut self, end: End, value: &[u8]) {
        self.len += 1;
        let place = self.place_from(end, 0);
        if self.has_room(place, value) {
            self.nodes[place].open().push_at(end, value);
        } else {
            self.push_node(end, value);
        }
    }

    /// Adds a node, which is not empty, at the tail.
    pub(super) fn push_chunk(&mut self, chunk: Chunk) {
        self.len += chunk.len();
        self.nodes.push_back(Node::Open(chunk));
        self.settle(0..0);
    }

    #[cold]
    fn push_node(&mut self, end: End, value: &[u8]) {
        let full = self.place_from(end, 0);
        if let Some(full) = self.nodes.get_mut(full) {
            full.open().shrink_to_fit();
        }
        match end {
            End::Head => self.nodes.push_front(Node::of(value)),
            End::Tail => self.nodes.push_back(Node::of(value)),
        }
        self.settle(0..0);
    }

    #[inline]
    pub(super) fn remove(&mut self, end: End, mut count: usize) {
        self.len -= count;
        let node_count = self.nodes.len();
        while count > 0 {
            let place = self.place_from(end, 0);
            let node = &mut self.nodes[place];
            if count < node.len() {
                node.open().remove_at(end, count);
                break;
            }
            count -= node.len();
            self.nodes.remove(place);
        }
        if self.nodes.len() != node_count {
            self.settle(0..0);
        }
    }

    #[inline]
    pub(super) fn walk<B>(
        &self,
        end: End,
        skipped: usize,
        mut visit: impl FnMut(Text) -> ControlFlow<B>,
    ) -> ControlFlow<B> {
        let (first, mut skipped) = self.locate(end, skipped);
        for steps in first..self.nodes.len() {
            self.nodes[self.place_from(end, steps)].chunk().walk(end, skipped, &mut visit)?;
            skipped = 0;
        }
        ControlFlow::Continue(())
    }

    pub(super) fn set(&mut self, index: usize, value: &[u8]) {
        let (place, within) = self.locate(End::Head, index);
        let chunk = self.nodes[place].open();
        let offset = chunk.offset_of(within);
        let overfull = chunk.byte_size() > OVERFILL_FACTOR_MAX * self.layout.chunk_bytes_max();
        if chunk.len() == 1 || !(overfull || self.layout.is_oversized(value)) {
            chunk.replace(offset, Text::Bytes(value));
            return self.settle(place..place + 1);
        }
        chunk.remove(offset, 1);
        let alone = self.insert_alone(place, within, value);
        self.merge_around(alone);
    }

    /// Inserts `value` next to element `index`, on the side that faces `side`.
    pub(super) fn insert(&mut self, index: usize, side: End, value: &[u8]) {
        let (place, pivot) = self.locate(End::Head, index);
        let within = pivot + usize::from(side == End::Tail);
        let at_edge = within == 0 || within == self.nodes[place].len();
        let neighbour = if side == End::Head { place.wrapping_sub(1) } else { place + 1 };
        self.len += 1;
        if self.has_room(place, value) {
            let chunk = self.nodes[place].open();
            chunk.insert(chunk.offset_of(within), [Text::Bytes(value)]);
        } else if at_edge && self.has_room(neighbour, value) {
            self.nodes[neighbour].open().push_at(side.opposite(), value);
        } else if at_edge || self.layout.is_oversized(value) {
            self.insert_alone(place, within, value);
        } else {
            // The value joins the half that does not hold the pivot.
            self.split(place, within);
            let (joined, kept) =
                if side == End::Head { (place, place + 1) } else { (place + 1, place) };
            self.nodes[joined].open().push_at(side.opposite(), value);
            return self.merge_around(kept);
        }
        self.settle(place.saturating_sub(1)..place + 3);
    }

    pub(super) fn remove_matches(&mut self, end: End, value: Text, limit: usize) -> usize {
        let (mut removed, mut steps, mut emptied) = (0, 0, false);
        while removed < limit && steps < self.nodes.len() {
            let place = self.place_from(end, steps);
            let node = &mut self.nodes[place];
            steps += 1;
            if matches!(node, Node::Open(_)) || node.chunk().find(value, 1).is_some() {
                removed += node.open().remove_matches(end, value, limit - removed);
                emptied |= node.len() == 0;
                self.settle_node(place);
            }
        }
        self.len -= removed;
        if emptied {
            self.drop_empty_nodes(end, steps);
        }
        removed
    }

    /// Drops the empty ones among the `count` nodes nearest to `end`, without visiting the rest.
    fn drop_empty_nodes(&mut self, end: End, count: usize) {
        let mut kept_from = count;
        for steps in (0..count).rev() {
            let place = self.place_from(end, steps);
            if self.nodes[place].len() > 0 {
                kept_from -= 1;
                self.nodes.swap(place, self.place_from(end, kept_from));
            }
        }
        match end {
            End::Head => drop(self.nodes.drain(..kept_from)),
            End::Tail => self.nodes.truncate(self.nodes.len() - kept_from),
        }
        self.settle(0..0);
    }

    /// The place of the node that is `steps` from `end`. There is no node at it if none is so far.
    #[inline]
    fn place_from(&self, end: End, steps: usize) -> usize {
        if end == End::Head { steps } else { self.nodes.len().wrapping_sub(steps + 1) }
    }

    /// Finds the element that is `index` from `end`: how many nodes lie between its node and that
    /// end, and how many elements in its node. It counts from whichever end is nearer.
    #[inline]
    fn locate(&self, end: End, index: usize) -> (usize, usize) {
        let count_from = |end: End, mut index: usize| {
            let mut steps = 0;
            loop {
                let len = self.nodes[self.place_from(end, steps)].len();
                if index < len {
                    return (steps, index, len);
                }
                (steps, index) = (steps + 1, index - len);
            }
        };
        if index <= self.len / 2 {
            let (steps, within, _) = count_from(end, index);
            (steps, within)
        } else {
            let (steps, within, len) = count_from(end.opposite(), self.len - 1 - index);
            (self.nodes.len() - 1 - steps, len - 1 - within)
        }
    }

    #[inline]
    fn has_room(&self, place: usize, value: &[u8]) -> bool {
        self.nodes.get(place).is_some_and(|node| {
            self.layout
                .allows(node.len() + 1, node.byte_size() + value.len() + ELEMENT_OVERHEAD_BYTES)
                && !self.layout.needs_own_node(value)
                && !self.layout.reserves(node)
        })
    }

    /// Moves a node's elements from `within` on to a new node after it.
    fn split(&mut self, place: usize, within: usize) {
        let chunk = self.nodes[place].open();
        let tail = chunk.split_off(chunk.offset_of(within));
        self.nodes.insert(place + 1, Node::Open(tail));
    }

    /// Gives `value` a node of its own, before element `within` of a node. Returns its place.
    fn insert_alone(&mut self, place: usize, within: usize, value: &[u8]) -> usize {
        if (1..self.nodes[place].len()).contains(&within) {
            self.split(place, within);
        }
        let alone = place + usize::from(within > 0);
        self.nodes.insert(alone, Node::of(value));
        alone
    }

    /// After a split, merges what fits among the two nodes on each side of `place` and that node.
    fn merge_around(&mut self, mut place: usize) {
        if place >= 2 && self.merge_with_next(place - 2) {
            place -= 1;
        }
        self.merge_with_next(place + 1);
        if place >= 1 && self.merge_with_next(place - 1) {
            place -= 1;
        }
        self.merge_with_next(place);
        self.settle(place.saturating_sub(2)..place + 3);
    }

    fn merge_with_next(&mut self, place: usize) -> bool {
        let fits = self.nodes.get(place + 1).is_some_and(|next| {
            let node = &self.nodes[place];
            self.layout
                .allows(node.len() + next.len(), node.byte_size() + next.byte_size() - FRAME_BYTES)
                && !self.layout.reserves(node)
                && !self.layout.reserves(next)
        });
        if fits && let Some(next) = self.nodes.remove(place + 1) {
            self.nodes[place].open().append(&*next.chunk());
        }
        fits
    }

    /// Restores what should be compressed, after the nodes at `opened` have changed, any number
    /// have gone and at most two have been added.
    fn settle(&mut self, opened: Range<usize>) {
        let count = self.nodes.len();
        if self.nodes.capacity() > 4 * count + 8 {
            self.nodes.shrink_to(2 * count);
        }
        if self.layout.compress_depth > 0 {
            let margin = self.layout.compress_depth.saturating_add(2).min(count);
            let opened = opened.start..opened.end.min(count);
            (0..margin)
                .chain(opened)
                .chain(count - margin..count)
                .for_each(|place| self.settle_node(place));
        }
    }

    fn settle_node(&mut self, place: usize) {
        let depth = place.min(self.nodes.len() - 1 - place);
        if (1..=depth).contains(&self.layout.compress_depth) {
            self.nodes[place].compress();
        } else {
            self.nodes[place].open();
        }
    }
}
