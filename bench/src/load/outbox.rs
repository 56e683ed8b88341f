//! Requests on their way out. A long value is not copied in; only its places are noted.

use std::iter;

#[derive(Default)]
pub struct Outbox {
    bytes: Vec<u8>,
    /// Ascending offsets in `bytes`.
    values_at: Vec<usize>,
}

impl Outbox {
    /// Adds a request that has the value at `values_at`, and returns the copy of its `bytes`.
    pub fn append(&mut self, bytes: &[u8], values_at: &[usize]) -> &mut [u8] {
        let start = self.bytes.len();
        self.bytes.extend_from_slice(bytes);
        self.values_at.extend(values_at.iter().map(|offset| start + offset));
        &mut self.bytes[start..]
    }

    pub fn is_empty(&self) -> bool {
        self.bytes.is_empty()
    }

    pub fn len(&self, value: &[u8]) -> usize {
        self.bytes.len() + self.values_at.len() * value.len()
    }

    pub fn clear(&mut self) {
        self.bytes.clear();
        self.values_at.clear();
    }

    /// All of it, unless a value is left out.
    pub fn as_one_piece(&self) -> Option<&[u8]> {
        self.values_at.is_empty().then_some(&self.bytes)
    }

    /// What follows the first `sent_bytes`, with `value` in its places.
    pub fn pieces<'a>(
        &'a self,
        value: &'a [u8],
        mut sent_bytes: usize,
    ) -> impl Iterator<Item = &'a [u8]> {
        let starts = iter::once(&0).chain(&self.values_at);
        let tail = &self.bytes[self.values_at.last().copied().unwrap_or(0)..];
        let heads = starts.zip(&self.values_at).map(|(&start, &end)| &self.bytes[start..end]);
        heads.flat_map(move |head| [head, value]).chain([tail]).filter_map(move |piece| {
            let (sent, rest) = piece.split_at(sent_bytes.min(piece.len()));
            sent_bytes -= sent.len();
            (!rest.is_empty()).then_some(rest)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_send_can_resume_at_any_byte() {
        let mut outbox = Outbox::default();
        outbox.append(b"ab;", &[1, 1, 2]);
        outbox.append(b"c;", &[]);
        outbox.append(b"d;", &[1])[0] = b'e';
        let (value, whole) = (b"XYZ", b"aXYZXYZbXYZ;c;eXYZ;");
        assert_eq!((outbox.len(value), outbox.as_one_piece()), (whole.len(), None));
        for sent_bytes in 0..=whole.len() {
            let pieces: Vec<_> = outbox.pieces(value, sent_bytes).collect();
            assert_eq!(pieces.concat(), whole[sent_bytes..], "after {sent_bytes}");
        }
    }
}
