//! A listpack as Redis stores it: its size and count, the elements, and an end mark.

use super::element::{self, Encoded};
use super::{FRAME_BYTES, Iter, Offset, Pack, Storage};
use crate::text::Text;

const HEAD_BYTES: usize = FRAME_BYTES - 1;
pub const END: u8 = 0xff;
/// In place of a count that is this or more.
const UNCOUNTED: u16 = u16::MAX;

/// What goes before `count` elements.
pub fn head(count: usize, element_bytes: usize) -> [u8; HEAD_BYTES] {
    let [a, b, c, d] = ((element_bytes + FRAME_BYTES) as u32).to_le_bytes();
    let [e, f] = u16::try_from(count).unwrap_or(UNCOUNTED).to_le_bytes();
    [a, b, c, d, e, f]
}

/// Writes a framed listpack into an empty buffer.
pub struct Builder<'a> {
    bytes: &'a mut Vec<u8>,
    count: usize,
}

impl<'a> Builder<'a> {
    pub fn new(bytes: &'a mut Vec<u8>) -> Self {
        bytes.resize(HEAD_BYTES, 0);
        Self { bytes, count: 0 }
    }

    pub fn count(&self) -> usize {
        self.count
    }

    #[inline]
    pub fn push(&mut self, text: Text) {
        let (encoded, start) = (Encoded::new(text), self.bytes.len());
        self.bytes.resize(start + encoded.size(), 0);
        encoded.write(&mut self.bytes[start..]);
        self.count += 1;
    }

    pub fn finish(self) {
        let head = head(self.count, self.bytes.len() - HEAD_BYTES);
        self.bytes[..HEAD_BYTES].copy_from_slice(&head);
        self.bytes.push(END);
    }
}

/// Whether Redis and Valkey 9 give an element of this size, in Redis's form, different trailers.
/// Neither of them loads a listpack that has the other's.
pub fn is_disputed_size(size: usize) -> bool {
    (2..=4).any(|trailer_len| size == element::with_trailer((1 << (7 * trailer_len)) - 1))
}

/// A listpack with Valkey's trailers, given Redis's.
pub fn from_valkey(framed: &[u8]) -> Option<Vec<u8>> {
    let mut converted = Vec::new();
    let mut builder = Builder::new(&mut converted);
    walk(framed, element::with_valkey_trailer, |text, _| builder.push(text))?;
    builder.finish();
    Some(converted)
}

/// Shows each element and its bytes. Returns all their bytes and their count, if the frame agrees.
#[inline]
fn walk(
    framed: &[u8],
    with_trailer: impl Fn(usize) -> usize,
    mut visit: impl FnMut(Text, &[u8]),
) -> Option<(&[u8], usize)> {
    let (&[a, b, c, d, e, f], rest) = framed.split_first_chunk()?;
    let elements = rest.strip_suffix(&[END])?;
    let (mut rest, mut count) = (elements, 0);
    while !rest.is_empty() {
        let (text, size) = element::read_checked(rest, &with_trailer)?;
        visit(text, rest.split_off(..size)?);
        count += 1;
    }
    let stored_count = u16::from_le_bytes([e, f]);
    let agrees = u32::from_le_bytes([a, b, c, d]) as usize == framed.len()
        && (stored_count == UNCOUNTED || usize::from(stored_count) == count);
    agrees.then_some((elements, count))
}

/// The elements of a listpack from outside, each of which has been found whole.
#[derive(Clone, Copy)]
pub struct Checked<'a> {
    elements: &'a [u8],
    count: usize,
    /// Each element has the one encoding that a [`Pack`] relies on.
    is_canonical: bool,
}

impl<'a> Checked<'a> {
    pub fn new(framed: &'a [u8]) -> Option<Self> {
        let mut is_canonical = true;
        let (elements, count) = walk(framed, element::with_trailer, |text, bytes| {
            let canonical = Encoded::new(text);
            is_canonical &= canonical.size() == bytes.len() && canonical.has_first_byte(bytes[0]);
        })?;
        Some(Self { elements, count, is_canonical })
    }

    pub fn count(self) -> usize {
        self.count
    }

    /// The size with the frame.
    pub fn byte_size(self) -> usize {
        self.elements.len() + FRAME_BYTES
    }

    pub fn iter(self) -> Iter<'a> {
        Iter::new(self.elements, Offset(self.elements.len()))
    }

    /// The first element, and the others.
    pub fn split_first(self) -> Option<(Text<'a>, Self)> {
        let count = self.count.checked_sub(1)?;
        let (first, size) = element::read(self.elements);
        Some((first, Self { elements: &self.elements[size..], count, ..self }))
    }

    pub fn to_pack<S: Storage>(self) -> Pack<S> {
        if !self.is_canonical {
            return self.iter().collect();
        }
        let mut storage = S::default();
        storage.rewrite(0..0, self.elements.len(), self.count).copy_from_slice(self.elements);
        Pack(storage)
    }
}
