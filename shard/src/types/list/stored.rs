//! A list by the node, which is how it is saved and loaded.

use std::borrow::Cow;

use super::node::Node;
use super::{Chunk, List, ListBuilder};
use crate::listpack::frame::Checked;

/// A node as it lies in memory.
pub enum StoredNode<'a> {
    Open(&'a Chunk),
    Compressed { lzf: &'a [u8], len: usize, element_bytes: usize },
}

impl List {
    pub fn node_count(&self) -> usize {
        match self {
            Self::Packed(_) => 1,
            Self::Quick(quick) => quick.nodes.len(),
        }
    }

    pub fn stored_node(&self, place: usize) -> Option<StoredNode<'_>> {
        Some(match self {
            Self::Packed(chunk) => StoredNode::Open((place == 0).then_some(chunk)?),
            Self::Quick(quick) => match quick.nodes.get(place)? {
                Node::Open(chunk) | Node::Incompressible(chunk) => StoredNode::Open(chunk),
                Node::Compressed { lzf, len, element_bytes } => StoredNode::Compressed {
                    lzf,
                    len: *len as usize,
                    element_bytes: *element_bytes as usize,
                },
            },
        })
    }

    pub fn node_elements(&self, place: usize) -> Option<Cow<'_, Chunk>> {
        match self {
            Self::Packed(chunk) => (place == 0).then_some(Cow::Borrowed(chunk)),
            Self::Quick(quick) => quick.nodes.get(place).map(Node::chunk),
        }
    }
}

impl ListBuilder {
    /// Adds a listpack's elements, as one node if the layout allows.
    pub fn append(&mut self, listpack: Checked) {
        if listpack.count() > 0 && self.layout.allows(listpack.count(), listpack.byte_size()) {
            self.quick.push_chunk(listpack.to_pack());
        } else {
            listpack.iter().for_each(|element| self.push(&element.bytes()));
        }
    }
}
