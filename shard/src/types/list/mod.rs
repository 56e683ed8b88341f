//! The list type: one listpack while it is short, and a quicklist of them beyond that.
//!
//! The encoding changes only in [`List::reserve`] and [`List::shrink`], which a command calls
//! before it adds and after it removes. A list goes back to being a listpack at half the size at
//! which it stopped being one, so that one hovering at the limit does not convert over and over.

mod chunk;
mod layout;
mod node;
mod persist;
mod quicklist;
mod stored;
#[cfg(test)]
mod tests;

use std::ops::ControlFlow;

use chunk::Chunk;
pub use layout::Layout;
use quicklist::Quicklist;
pub use quicklist::QuicklistSummary;
pub use stored::StoredNode;

use super::{Encoding, Object};
use crate::text::Text;

/// The head is the left end, where index 0 is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    Head,
    Tail,
}

impl End {
    fn opposite(self) -> Self {
        if self == Self::Head { Self::Tail } else { Self::Head }
    }
}

#[derive(Clone)]
pub enum List {
    Packed(Chunk),
    Quick(Box<Quicklist>),
}

const _: () = assert!(size_of::<List>() == 16);

impl Default for List {
    fn default() -> Self {
        Self::Packed(Chunk::default())
    }
}

impl List {
    #[inline]
    pub fn len(&self) -> usize {
        match self {
            Self::Packed(chunk) => chunk.len(),
            Self::Quick(quick) => quick.len(),
        }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Takes the encoding that has room for `count` more values of `bytes` in all.
    #[inline]
    pub fn reserve(&mut self, count: usize, bytes: usize, layout: Layout) {
        if let Self::Packed(chunk) = self
            && !layout.allows(chunk.len() + count, chunk.byte_size() + bytes)
        {
            *self = Self::Quick(Box::new(Quicklist::new(std::mem::take(chunk), layout)));
        }
    }

    /// Goes back to being a listpack, if little enough is left.
    #[inline]
    pub fn shrink(&mut self, layout: Layout) {
        if let Self::Quick(quick) = self
            && let Some(chunk) = quick.take_small(layout, 2)
        {
            *self = Self::Packed(chunk);
        }
    }

    #[inline]
    pub fn push(&mut self, end: End, value: &[u8]) {
        match self {
            Self::Packed(chunk) => chunk.push_at(end, value),
            Self::Quick(quick) => quick.push(end, value),
        }
    }

    /// Removes `count` elements, all of which must exist.
    #[inline]
    pub fn remove(&mut self, end: End, count: usize) {
        match self {
            Self::Packed(chunk) => chunk.remove_at(end, count),
            Self::Quick(quick) => quick.remove(end, count),
        }
    }

    /// Replaces element `index`, which must exist.
    pub fn set(&mut self, index: usize, value: &[u8]) {
        match self {
            Self::Packed(chunk) => chunk.replace(chunk.offset_of(index), Text::Bytes(value)),
            Self::Quick(quick) => quick.set(index, value),
        }
    }

    /// Inserts `value` next to element `index`, on the side that faces `side`.
    pub fn insert(&mut self, index: usize, side: End, value: &[u8]) {
        match self {
            Self::Packed(chunk) => {
                let offset = chunk.offset_of(index + usize::from(side == End::Tail));
                chunk.insert(offset, [Text::Bytes(value)]);
            }
            Self::Quick(quick) => quick.insert(index, side, value),
        }
    }

    /// Removes the `limit` copies of `value` that are nearest to `end`, and counts them.
    pub fn remove_matches(&mut self, end: End, value: &[u8], limit: usize) -> usize {
        let value = Text::compact(value);
        match self {
            Self::Packed(chunk) => chunk.remove_matches(end, value, limit),
            Self::Quick(quick) => quick.remove_matches(end, value, limit),
        }
    }

    /// Visits up to `count` elements inwards from `end`, after passing over `skipped`.
    #[inline]
    pub fn each(&self, end: End, skipped: usize, count: usize, mut visit: impl FnMut(Text)) {
        self.walk(end, skipped, count, |element| {
            visit(element);
            ControlFlow::<()>::Continue(())
        });
    }

    /// Reports the index of each copy of `value` among the `searched` elements nearest to `end`,
    /// nearest first, until `found` breaks.
    pub fn search<B>(
        &self,
        end: End,
        value: &[u8],
        searched: usize,
        mut found: impl FnMut(usize) -> ControlFlow<B>,
    ) -> Option<B> {
        let (value, len, mut seen) = (Text::compact(value), self.len(), 0);
        self.walk(end, 0, searched, |element| {
            seen += 1;
            if !is_same(element, value) {
                return ControlFlow::Continue(());
            }
            found(if end == End::Head { seen - 1 } else { len - seen })
        })
    }

    #[inline]
    fn walk<B>(
        &self,
        end: End,
        skipped: usize,
        mut count: usize,
        mut visit: impl FnMut(Text) -> ControlFlow<B>,
    ) -> Option<B> {
        if count == 0 || skipped >= self.len() {
            return None;
        }
        let counted = |element: Text| {
            visit(element).map_break(Some)?;
            count -= 1;
            if count == 0 { ControlFlow::Break(None) } else { ControlFlow::Continue(()) }
        };
        let outcome = match self {
            Self::Packed(chunk) => chunk.walk(end, skipped, counted),
            Self::Quick(quick) => quick.walk(end, skipped, counted),
        };
        outcome.break_value().flatten()
    }
}

/// Makes a list from head to tail, in the smallest encoding that holds it.
pub struct ListBuilder {
    quick: Quicklist,
    layout: Layout,
}

impl ListBuilder {
    pub fn new(layout: Layout) -> Self {
        Self { quick: Quicklist::new(Chunk::default(), layout), layout }
    }

    pub fn push(&mut self, value: &[u8]) {
        self.quick.push(End::Tail, value);
    }

    pub fn finish(mut self) -> List {
        let small = self.quick.take_small(self.layout, 1);
        small.map_or_else(|| List::Quick(Box::new(self.quick)), List::Packed)
    }
}

/// Both must be compact, as stored elements are.
#[inline]
fn is_same(element: Text, value: Text) -> bool {
    match (element, value) {
        (Text::Integer(element), Text::Integer(value)) => element == value,
        (Text::Bytes(element), Text::Bytes(value)) => element == value,
        _ => false,
    }
}

impl Object for List {
    fn encoding(&self) -> Encoding {
        match self {
            Self::Packed(_) => Encoding::Listpack,
            Self::Quick(_) => Encoding::Quicklist,
        }
    }

    #[inline]
    fn is_vacant(&self) -> bool {
        self.is_empty()
    }

    #[inline]
    fn is_large(&self) -> bool {
        self.len() > super::LARGE_LEN
    }

    fn heap_bytes(&self, samples: usize) -> usize {
        match self {
            Self::Packed(chunk) => chunk.heap_bytes(),
            Self::Quick(quick) => quick.heap_bytes(samples),
        }
    }

    fn prefetch(&self) {
        match self {
            Self::Packed(chunk) => chunk.prefetch_head(),
            Self::Quick(quick) => crate::memory::prefetch(&raw const **quick),
        }
    }

    fn free_effort(&self) -> usize {
        if let Self::Quick(quick) = self { quick.nodes.len() } else { 1 }
    }

    fn free_step(&mut self) -> bool {
        let Self::Quick(quick) = self else { return false };
        quick.nodes.truncate(quick.nodes.len().saturating_sub(super::FREE_STEP_ITEMS));
        !quick.nodes.is_empty()
    }
}
