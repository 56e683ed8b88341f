//! The name of a stream entry: a time in milliseconds and a sequence number within it.

use std::ops::Deref;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct StreamId {
    pub ms: u64,
    pub sequence: u64,
}

impl StreamId {
    /// `0-0`, which no entry can have.
    pub const MIN: Self = Self { ms: 0, sequence: 0 };
    pub const MAX: Self = Self { ms: u64::MAX, sequence: u64::MAX };

    fn offset_by(self, steps: i128) -> Option<Self> {
        let number = u128::from_be_bytes(self.to_be_bytes()).checked_add_signed(steps)?;
        Some(Self::from_be_bytes(number.to_be_bytes()))
    }

    pub fn to_be_bytes(self) -> [u8; 16] {
        (u128::from(self.ms) << 64 | u128::from(self.sequence)).to_be_bytes()
    }

    pub fn from_be_bytes(bytes: [u8; 16]) -> Self {
        let number = u128::from_be_bytes(bytes);
        Self { ms: (number >> 64) as u64, sequence: number as u64 }
    }

    pub fn successor(self) -> Option<Self> {
        self.offset_by(1)
    }

    pub fn predecessor(self) -> Option<Self> {
        self.offset_by(-1)
    }

    /// `ms-sequence`, without allocating.
    #[inline]
    pub fn spelled(self) -> impl Deref<Target = [u8]> {
        let mut spelling = IdText { bytes: [0; _], len: 0 };
        spelling.push(itoa::Buffer::new().format(self.ms));
        spelling.push("-");
        spelling.push(itoa::Buffer::new().format(self.sequence));
        spelling
    }
}

struct IdText {
    bytes: [u8; 41],
    len: usize,
}

impl IdText {
    #[inline]
    fn push(&mut self, text: &str) {
        self.bytes[self.len..][..text.len()].copy_from_slice(text.as_bytes());
        self.len += text.len();
    }
}

impl Deref for IdText {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}
