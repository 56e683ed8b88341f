//! One chunk of a quicklist, which may be held compressed with LZF.

use std::borrow::Cow;

use super::chunk::Chunk;
use crate::listpack::{FRAME_BYTES, Storage};
use crate::memory::ThinBuffer;

const COMPRESSED_BYTES_MIN: usize = 48;
const SAVED_BYTES_MIN: usize = 8;

#[derive(Clone)]
pub(super) enum Node {
    Open(Chunk),
    /// Compression has been tried on these contents, and would save nothing.
    Incompressible(Chunk),
    Compressed {
        lzf: ThinBuffer,
        len: u32,
        element_bytes: u32,
    },
}

impl Node {
    pub fn of(value: &[u8]) -> Self {
        Self::Open(Chunk::from_iter([crate::text::Text::Bytes(value)]))
    }

    #[inline]
    pub fn len(&self) -> usize {
        match self {
            Self::Open(chunk) | Self::Incompressible(chunk) => chunk.len(),
            Self::Compressed { len, .. } => *len as usize,
        }
    }

    /// The size of its listpack, uncompressed.
    #[inline]
    pub fn byte_size(&self) -> usize {
        match self {
            Self::Open(chunk) | Self::Incompressible(chunk) => chunk.byte_size(),
            Self::Compressed { element_bytes, .. } => FRAME_BYTES + *element_bytes as usize,
        }
    }

    pub fn heap_bytes(&self) -> usize {
        match self {
            Self::Open(chunk) | Self::Incompressible(chunk) => chunk.heap_bytes(),
            Self::Compressed { lzf, .. } => lzf.heap_bytes(),
        }
    }

    /// The elements, for reading. A compressed node stays so.
    #[inline]
    pub fn chunk(&self) -> Cow<'_, Chunk> {
        match self {
            Self::Open(chunk) | Self::Incompressible(chunk) => Cow::Borrowed(chunk),
            Self::Compressed { lzf, len, element_bytes } => {
                Cow::Owned(decompress(lzf, *len as usize, *element_bytes as usize))
            }
        }
    }

    /// The elements, for changing. The node stays uncompressed until [`Node::compress`].
    #[inline]
    pub fn open(&mut self) -> &mut Chunk {
        if !matches!(self, Self::Open(_)) {
            self.reopen();
        }
        let Self::Open(chunk) = self else { unreachable!("it has just been opened") };
        chunk
    }

    #[cold]
    fn reopen(&mut self) {
        *self = Self::Open(match self {
            Self::Incompressible(chunk) => std::mem::take(chunk),
            _ => self.chunk().into_owned(),
        });
    }

    pub fn compress(&mut self) {
        let Self::Open(chunk) = self else { return };
        let elements = chunk.0.elements();
        *self = match compress(elements) {
            Some(lzf) => Self::Compressed {
                lzf,
                len: chunk.len() as u32,
                element_bytes: elements.len() as u32,
            },
            None => Self::Incompressible(std::mem::take(chunk)),
        };
    }
}

fn compress(elements: &[u8]) -> Option<ThinBuffer> {
    if elements.len() < COMPRESSED_BYTES_MIN {
        return None;
    }
    let mut lzf = vec![0; elements.len() - SAVED_BYTES_MIN];
    let len = lzf_rust::compress(elements, &mut lzf).ok()?;
    Some(ThinBuffer::new(&lzf[..len]))
}

#[cold]
fn decompress(lzf: &[u8], len: usize, element_bytes: usize) -> Chunk {
    let mut chunk = Chunk::default();
    let elements = chunk.0.rewrite(0..0, element_bytes, len);
    lzf_rust::decompress(lzf, elements).expect("a node holds what `compress` wrote");
    chunk
}
