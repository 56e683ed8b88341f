//! Byte strings as Redis reads and writes them: integers, floats and glob patterns.

pub mod double;
pub mod glob;
mod grisu;
pub mod long_double;

use std::ops::Deref;

/// The longest 64-bit integer in decimal, with its sign.
const INTEGER_LEN_MAX: usize = 20;

/// Parses only the one spelling that printing the number gives back: no `+`, spaces, leading
/// zeros or `-0`. So a string that parses can be stored as its number.
#[inline]
pub fn parse_integer(bytes: &[u8]) -> Option<i64> {
    let (negative, digits) = match bytes {
        [b'0'] => return Some(0),
        _ if bytes.len() > INTEGER_LEN_MAX => return None,
        [b'1'..=b'9', ..] => (false, bytes),
        [b'-', b'1'..=b'9', ..] => (true, &bytes[1..]),
        _ => return None,
    };
    let magnitude = digits.iter().try_fold(0u64, |sum, byte| {
        let digit = byte.wrapping_sub(b'0');
        (digit < 10).then(|| sum.checked_mul(10)?.checked_add(digit.into()))?
    })?;
    if negative { 0i64.checked_sub_unsigned(magnitude) } else { magnitude.try_into().ok() }
}

/// A stored string, which may be held as the integer that it spells.
#[derive(Clone, Copy, Debug)]
pub enum Text<'a> {
    Integer(i64),
    Bytes(&'a [u8]),
}

impl<'a> Text<'a> {
    /// The integer if `bytes` spell one, else the bytes.
    #[inline]
    pub fn compact(bytes: &'a [u8]) -> Self {
        parse_integer(bytes).map_or(Self::Bytes(bytes), Self::Integer)
    }

    #[inline]
    pub fn integer(self) -> Option<i64> {
        match self {
            Self::Integer(number) => Some(number),
            Self::Bytes(bytes) => parse_integer(bytes),
        }
    }

    /// The string's bytes, without allocating.
    #[inline]
    pub fn bytes(self) -> TextBytes<'a> {
        match self {
            Self::Bytes(bytes) => TextBytes::Borrowed(bytes),
            Self::Integer(number) => {
                let mut buffer = itoa::Buffer::new();
                let spelled = buffer.format(number).as_bytes();
                let mut digits = [0; INTEGER_LEN_MAX];
                digits[..spelled.len()].copy_from_slice(spelled);
                TextBytes::Digits(digits, spelled.len() as u8)
            }
        }
    }
}

/// What [`Text::bytes`] returns; it derefs to the bytes.
#[derive(Clone, Copy)]
pub enum TextBytes<'a> {
    Borrowed(&'a [u8]),
    Digits([u8; INTEGER_LEN_MAX], u8),
}

impl Deref for TextBytes<'_> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match self {
            Self::Borrowed(bytes) => bytes,
            Self::Digits(digits, len) => &digits[..usize::from(*len)],
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_string_parses_exactly_when_it_is_a_printed_integer() {
        let mut rng = fastrand::Rng::with_seed(5);
        let edges =
            ["-9223372036854775808", "9223372036854775807", "9223372036854775808", "-0", ""];
        let random = (0..20_000).map(|_| {
            (0..rng.usize(1..23))
                .map(|_| rng.choice("-+ 0011234567899999".chars().collect::<Vec<_>>()).unwrap())
                .collect()
        });
        for text in edges.map(String::from).into_iter().chain(random) {
            let expected = text.parse::<i64>().ok().filter(|number| number.to_string() == text);
            assert_eq!(parse_integer(text.as_bytes()), expected, "{text:?}");
            assert_eq!(&*Text::compact(text.as_bytes()).bytes(), text.as_bytes());
        }
    }
}
