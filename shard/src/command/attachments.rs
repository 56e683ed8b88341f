//! Long strings that belong in a buffer of replies, and are sent from where they are.

use std::ops::Range;

use crate::memory::SharedBytes;

/// Each with the offset in the buffer at which it belongs, which is inside its reply.
#[derive(Default)]
pub struct Attachments {
    /// In order of offset.
    items: Vec<(usize, SharedBytes)>,
    bytes: usize,
}

impl Attachments {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.items.is_empty()
    }

    /// Their total length.
    #[inline]
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Attaches `bytes` at the end of `buffer`.
    pub fn attach(&mut self, buffer: &[u8], bytes: SharedBytes) {
        self.bytes += bytes.len();
        self.items.push((buffer.len(), bytes));
    }

    /// The attachment of the reply that takes up this range of the buffer, and its offset in that.
    pub fn of_reply(&self, reply: Range<usize>) -> Option<(usize, &SharedBytes)> {
        let first = self.items.partition_point(|(offset, _)| *offset < reply.start);
        let (offset, bytes) = self.items.get(first)?;
        reply.contains(offset).then(|| (offset - reply.start, bytes))
    }

    /// The total length of those before `offset`.
    pub fn bytes_before(&self, offset: usize) -> usize {
        self.items.iter().take_while(|(at, _)| *at < offset).map(|(_, bytes)| bytes.len()).sum()
    }

    /// The pieces of `buffer` with the attachments between them.
    pub fn interleave<'a>(&'a self, buffer: &'a [u8]) -> impl Iterator<Item = &'a [u8]> {
        let rest = &buffer[self.items.last().map_or(0, |(offset, _)| *offset)..];
        let mut start = 0;
        let pairs = self.items.iter().flat_map(move |(offset, bytes)| {
            [&buffer[std::mem::replace(&mut start, *offset)..*offset], &**bytes]
        });
        pairs.chain([rest])
    }

    /// Copies them into their places.
    pub fn merge_into(self, buffer: &mut Vec<u8>) {
        *buffer = self.interleave(buffer).collect::<Vec<_>>().concat();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn attachments_come_out_where_they_were_attached() {
        let (mut buffer, mut attachments) = (Vec::new(), Attachments::default());
        for (head, body) in [("<", "one"), ("..<", "three")] {
            buffer.extend(head.as_bytes());
            attachments.attach(&buffer, body.as_bytes().to_vec().into());
            buffer.push(b'>');
        }
        let of_reply = |range| attachments.of_reply(range).map(|(at, bytes)| (at, bytes.len()));
        assert_eq!([0..2, 2..4, 4..6].map(of_reply), [Some((1, 3)), None, Some((1, 5))]);
        assert_eq!([0, 2, 6].map(|offset| attachments.bytes_before(offset)), [0, 3, 8]);
        attachments.merge_into(&mut buffer);
        assert_eq!(buffer, b"<one>..<three>");
    }
}
