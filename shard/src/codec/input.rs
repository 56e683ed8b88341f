//! Reading the lengths and strings that everything else is made of.

use std::ops::Deref;

use super::codes::mark;
use super::{Cause, lzf};
use crate::UnixMs;
use crate::text::Text;

/// For keys and for the parts of collections, whose lengths are kept in 32 bits.
const PART_LEN_MAX: usize = u32::MAX as usize;
const SHORT_LEN_MAX: usize = 62;

/// A string as the file has it.
#[derive(Clone, Copy)]
pub enum Stored<'a> {
    Plain(&'a [u8]),
    Integer(i32),
    /// `len` is within what `lzf` could expand to.
    Compressed {
        lzf: &'a [u8],
        len: usize,
    },
}

/// A string that may have been stored as an integer or compressed. It derefs to the bytes.
#[derive(Clone, Debug)]
pub struct Decoded<'a>(Storage<'a>);

#[derive(Clone, Debug)]
enum Storage<'a> {
    Input(&'a [u8]),
    Short([u8; SHORT_LEN_MAX], u8),
    Long(Vec<u8>),
}

impl Deref for Decoded<'_> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match &self.0 {
            Storage::Input(bytes) => bytes,
            Storage::Short(bytes, len) => &bytes[..usize::from(*len)],
            Storage::Long(bytes) => bytes,
        }
    }
}

impl<'a> Stored<'a> {
    #[inline]
    pub fn decode(self) -> Result<Decoded<'a>, Cause> {
        match self {
            Self::Plain(bytes) if bytes.len() <= PART_LEN_MAX => Ok(Decoded(Storage::Input(bytes))),
            _ => self.expand(),
        }
    }

    fn expand(self) -> Result<Decoded<'a>, Cause> {
        let mut short = [0; SHORT_LEN_MAX];
        let len = match self {
            Self::Integer(number) => {
                let digits = Text::Integer(number.into()).bytes();
                short[..digits.len()].copy_from_slice(&digits);
                digits.len()
            }
            Self::Compressed { lzf, len: len @ ..=SHORT_LEN_MAX } => {
                decompress(lzf, &mut short[..len])?;
                len
            }
            Self::Compressed { lzf, len: len @ ..=PART_LEN_MAX } => {
                return Ok(Decoded(Storage::Long(decompressed(lzf, len)?)));
            }
            _ => return Err(Cause::TooLong),
        };
        Ok(Decoded(Storage::Short(short, len as u8)))
    }
}

/// Fills `room` exactly.
#[inline]
pub fn decompress(lzf: &[u8], room: &mut [u8]) -> Result<(), Cause> {
    let fills = lzf_rust::decompress(lzf, room).is_ok_and(|len| len == room.len());
    fills.then_some(()).ok_or(Cause::Lzf)
}

pub fn decompressed(lzf: &[u8], len: usize) -> Result<Vec<u8>, Cause> {
    let mut bytes = Vec::new();
    bytes.try_reserve_exact(len).map_err(|_| Cause::TooLong)?;
    bytes.resize(len, 0);
    decompress(lzf, &mut bytes)?;
    Ok(bytes)
}

/// How far earlier calls of [`Input::skip_items`] came in a record that has not all arrived.
#[derive(Clone, Copy, Default)]
pub struct SkippedItems {
    items: u64,
    bytes: usize,
}

/// Bytes not yet read. Reading past their end is [`Cause::Truncated`].
#[derive(Clone, Copy)]
pub struct Input<'a>(pub &'a [u8]);

impl<'a> Input<'a> {
    #[inline]
    pub fn take(&mut self, len: u64) -> Result<&'a [u8], Cause> {
        let len = usize::try_from(len).ok();
        len.and_then(|len| self.0.split_off(..len)).ok_or(Cause::Truncated)
    }

    #[inline]
    pub fn array<const N: usize>(&mut self) -> Result<[u8; N], Cause> {
        let (&bytes, rest) = self.0.split_first_chunk().ok_or(Cause::Truncated)?;
        self.0 = rest;
        Ok(bytes)
    }

    #[inline]
    pub fn byte(&mut self) -> Result<u8, Cause> {
        self.array().map(|[byte]| byte)
    }

    #[inline]
    pub fn time(&mut self) -> Result<UnixMs, Cause> {
        self.array().map(|bytes| UnixMs(i64::from_le_bytes(bytes)))
    }

    #[inline]
    pub fn length(&mut self) -> Result<u64, Cause> {
        let first = self.byte()?;
        self.length_after(first)
    }

    #[inline]
    fn length_after(&mut self, first: u8) -> Result<u64, Cause> {
        Ok(match first {
            ..mark::LENGTH_14 => first.into(),
            mark::LENGTH_14..mark::LENGTH_32 => {
                u16::from_be_bytes([first - mark::LENGTH_14, self.byte()?]).into()
            }
            mark::LENGTH_32 => u32::from_be_bytes(self.array()?).into(),
            mark::LENGTH_64 => u64::from_be_bytes(self.array()?),
            _ => return Err(Cause::Length),
        })
    }

    pub fn skip_lengths(&mut self, count: usize) -> Result<(), Cause> {
        (0..count).try_for_each(|_| self.length().map(drop))
    }

    #[inline(always)]
    pub fn stored(&mut self) -> Result<Stored<'a>, Cause> {
        match self.byte()? {
            len @ ..mark::LENGTH_14 => self.take(len.into()).map(Stored::Plain),
            first => self.stored_after(first),
        }
    }

    fn stored_after(&mut self, first: u8) -> Result<Stored<'a>, Cause> {
        Ok(match first {
            mark::INTEGER_8 => Stored::Integer(i8::from_le_bytes(self.array()?).into()),
            mark::INTEGER_16 => Stored::Integer(i16::from_le_bytes(self.array()?).into()),
            mark::INTEGER_32 => Stored::Integer(i32::from_le_bytes(self.array()?)),
            mark::LZF => {
                let (lzf_len, len) = (self.length()?, self.length()?);
                if len > lzf_len.saturating_mul(lzf::EXPANSION_MAX as u64) {
                    return Err(Cause::Lzf);
                }
                Stored::Compressed { lzf: self.take(lzf_len)?, len: len as usize }
            }
            _ => {
                let len = self.length_after(first)?;
                Stored::Plain(self.take(len)?)
            }
        })
    }

    #[inline]
    pub fn skip_string(&mut self) -> Result<(), Cause> {
        self.stored().map(drop)
    }

    #[inline]
    pub fn skip_string_pair(&mut self) -> Result<(), Cause> {
        self.skip_string().and_then(|()| self.skip_string())
    }

    /// Passes over a count and that many items, without reading again those already `skipped`.
    #[inline]
    pub fn skip_items(
        &mut self,
        skipped: &mut SkippedItems,
        skip: impl Fn(&mut Self) -> Result<(), Cause>,
    ) -> Result<(), Cause> {
        let count = self.length()?;
        let available = self.0.len();
        self.take(skipped.bytes as u64)?;
        while skipped.items < count {
            skip(self)?;
            *skipped = SkippedItems { items: skipped.items + 1, bytes: available - self.0.len() };
        }
        Ok(())
    }

    #[inline]
    pub fn string(&mut self) -> Result<Decoded<'a>, Cause> {
        self.stored()?.decode()
    }

    /// The text of a score from before version 8. Three lengths stand for scores themselves.
    pub fn printed_score(&mut self) -> Result<&'a [u8], Cause> {
        match self.byte()? {
            253 => Ok(b"nan"),
            254 => Ok(b"inf"),
            255 => Ok(b"-inf"),
            len => self.take(len.into()),
        }
    }
}
