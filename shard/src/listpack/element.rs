//! The bytes of one element: a head that gives its kind, a string's bytes, and then the length of
//! those two, written so that it can be read from its end.
//!
//! | First byte | Holds |
//! |---|---|
//! | `0xxxxxxx` | an integer from 0 to 127 |
//! | `10xxxxxx` | a string of up to 63 bytes |
//! | `110xxxxx` | a signed 13-bit integer, with the next byte |
//! | `1110xxxx` | a string of up to 4,095 bytes, with the next byte |
//! | `0xf0` | a string, with its length in the next four bytes |
//! | `0xf1` to `0xf4` | a signed integer in the next 2, 3, 4 or 8 bytes |

use crate::text::Text;

/// An element about to be written or looked for. Every string has exactly one encoding.
#[derive(Clone, Copy)]
pub(super) struct Encoded<'a> {
    /// Little-endian.
    head: u128,
    head_len: usize,
    string: &'a [u8],
}

impl<'a> Encoded<'a> {
    #[inline]
    pub fn new(text: Text<'a>) -> Self {
        let two_bytes = |tag: u16, bits: u16| u128::from((tag << 8 | bits).swap_bytes());
        let tagged = |tag: u128, bits: u64| tag | u128::from(bits) << 8;
        let integer = |number: i64| {
            let (head, head_len) = match number {
                0..=127 => (number as u128, 1),
                -0x1000..0x1000 => (two_bytes(0xc0, number as u16 & 0x1fff), 2),
                -0x8000..0x8000 => (tagged(0xf1, number as u64), 3),
                -0x80_0000..0x80_0000 => (tagged(0xf2, number as u64), 4),
                -0x8000_0000..0x8000_0000 => (tagged(0xf3, number as u64), 5),
                _ => (tagged(0xf4, number as u64), 9),
            };
            Self { head, head_len, string: &[] }
        };
        let string = match text {
            Text::Integer(number) => return integer(number),
            Text::Bytes(bytes) => bytes,
        };
        if let Some(number) = text.integer() {
            return integer(number);
        }
        let (head, head_len) = match string.len() {
            len @ ..64 => (0x80 | len as u128, 1),
            len @ ..4096 => (two_bytes(0xe0, len as u16), 2),
            len => (tagged(0xf0, len as u64), 5),
        };
        Self { head, head_len, string }
    }

    #[inline]
    pub fn size(&self) -> usize {
        with_trailer(self.head_len + self.string.len())
    }

    /// Fills `room`, which is [`Self::size`] bytes long.
    #[inline]
    pub fn write(&self, room: &mut [u8]) {
        let mut len = self.head_len + self.string.len();
        let (body, trailer) = room.split_at_mut(len);
        match self.head_len {
            1 => body[0] = self.head as u8,
            head_len => body[..head_len].copy_from_slice(&self.head.to_le_bytes()[..head_len]),
        }
        body[self.head_len..].copy_from_slice(self.string);
        for byte in trailer[1..].iter_mut().rev() {
            *byte = len as u8 | 0x80;
            len >>= 7;
        }
        trailer[0] = len as u8;
    }

    #[inline]
    pub fn has_first_byte(&self, byte: u8) -> bool {
        self.head as u8 == byte
    }

    /// Whether `bytes` start with this element.
    #[inline]
    pub fn starts(&self, bytes: &[u8]) -> bool {
        if !self.has_first_byte(bytes[0]) {
            return false;
        }
        let (head, rest) = bytes.split_at(self.head_len);
        if self.head_len > 1 && *head != self.head.to_le_bytes()[..self.head_len] {
            return false;
        }
        // Names tend to differ at their ends, which saves most calls to compare the rest.
        let string = &rest[..self.string.len()];
        string.last() == self.string.last() && string == self.string
    }
}

/// The size of an element whose head and string take `len` bytes. The format's limits above the
/// first are one short of what seven bits a byte could hold.
#[inline]
pub(super) fn with_trailer(len: usize) -> usize {
    len + match len {
        ..=127 => 1,
        128..16_383 => 2,
        16_383..2_097_151 => 3,
        2_097_151..268_435_455 => 4,
        _ => 5,
    }
}

/// The same for Valkey 9, whose limits are not one short.
pub(super) fn with_valkey_trailer(len: usize) -> usize {
    len + (usize::BITS - len.leading_zeros()).div_ceil(7) as usize
}

#[inline]
fn following<const N: usize>(bytes: &[u8]) -> [u8; N] {
    *bytes[1..].first_chunk().expect("a listpack holds whole elements")
}

/// The element that `bytes` start with, and its size.
#[inline(always)]
pub(super) fn read(bytes: &[u8]) -> (Text<'_>, usize) {
    let string = |head_len: usize, len: usize| {
        (Text::Bytes(&bytes[head_len..head_len + len]), with_trailer(head_len + len))
    };
    let first = bytes[0];
    let (number, size) = match first {
        0x80..0xc0 => return string(1, usize::from(first & 0x3f)),
        0..0x80 => (first.into(), 2),
        0xc0..0xe0 => ((i16::from_be_bytes([first, bytes[1]]) << 3 >> 3).into(), 3),
        0xe0..0xf0 => return string(2, u16::from_be_bytes([first & 0x0f, bytes[1]]).into()),
        0xf0 => return string(5, u32::from_le_bytes(following(bytes)) as usize),
        0xf1 => (i16::from_le_bytes(following(bytes)).into(), 4),
        0xf2 => ((i32::from_le_bytes([0, bytes[1], bytes[2], bytes[3]]) >> 8).into(), 5),
        0xf3 => (i32::from_le_bytes(following(bytes)).into(), 6),
        _ => (i64::from_le_bytes(following(bytes)), 10),
    };
    (Text::Integer(number), size)
}

/// Like [`read`], for bytes that may not start with a whole element.
#[inline]
pub(super) fn read_checked(
    bytes: &[u8],
    size_of: impl Fn(usize) -> usize,
) -> Option<(Text<'_>, usize)> {
    let len = match *bytes {
        [0..0x80, ..] => 1,
        [first @ 0x80..0xc0, ..] => 1 + usize::from(first & 0x3f),
        [0xc0..0xe0, ..] => 2,
        [first @ 0xe0..=0xef, low, ..] => 2 + usize::from(u16::from_be_bytes([first & 0x0f, low])),
        [0xf0, a, b, c, d, ..] => 5 + u32::from_le_bytes([a, b, c, d]) as usize,
        [integer @ 0xf1..=0xf3, ..] => usize::from(integer - 0xf1) + 3,
        [0xf4, ..] => 9,
        _ => return None,
    };
    let (&first, others) = bytes.get(len..size_of(len))?.split_first()?;
    let stored_len = others.iter().try_fold(usize::from(first), |high, &byte| {
        (byte >= 0x80).then_some(high << 7 | usize::from(byte & 0x7f))
    });
    (first < 0x80 && stored_len == Some(len)).then(|| (read(bytes).0, size_of(len)))
}

/// The size of the element that `bytes` start with.
#[inline(always)]
pub(super) fn first_size(bytes: &[u8]) -> usize {
    match bytes[0] {
        first @ 0x80..0xc0 => usize::from(first & 0x3f) + 2,
        0..0x80 => 2,
        0xc0..0xe0 => 3,
        integer @ 0xf1..=0xf3 => usize::from(integer - 0xf1) + 4,
        0xf4.. => 10,
        _ => read(bytes).1,
    }
}

/// The size of the element that `bytes` end with.
#[inline]
pub(super) fn last_size(bytes: &[u8]) -> usize {
    let (mut len, mut trailer_len) = (0, 0);
    loop {
        let byte = bytes[bytes.len() - 1 - trailer_len];
        len |= usize::from(byte & 0x7f) << (7 * trailer_len);
        trailer_len += 1;
        if byte < 0x80 {
            return len + trailer_len;
        }
    }
}
