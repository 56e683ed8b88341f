//! Writing the lengths and strings that everything else is made of.

use super::codes::mark;
use crate::text::parse_integer;

/// The longest 32-bit integer in decimal, with its sign.
const SHORT_INTEGER_LEN_MAX: usize = 11;

#[inline]
pub fn write_length(len: u64, out: &mut Vec<u8>) {
    match len {
        ..0x40 => out.push(len as u8),
        0x40..0x4000 => out.extend_from_slice(&[mark::LENGTH_14 | (len >> 8) as u8, len as u8]),
        0x4000..=0xffff_ffff => write_marked(mark::LENGTH_32, (len as u32).to_be_bytes(), out),
        _ => write_marked(mark::LENGTH_64, len.to_be_bytes(), out),
    }
}

#[inline]
pub fn write_marked<const N: usize>(mark: u8, bytes: [u8; N], out: &mut Vec<u8>) {
    out.push(mark);
    out.extend_from_slice(&bytes);
}

/// A string, uncompressed.
#[inline]
pub fn write_string(bytes: &[u8], out: &mut Vec<u8>) {
    if bytes.len() <= SHORT_INTEGER_LEN_MAX
        && let Some(number) = parse_integer(bytes)
    {
        return write_integer(number, out);
    }
    write_length(bytes.len() as u64, out);
    out.extend_from_slice(bytes);
}

/// The string that spells `number`.
pub fn write_integer(number: i64, out: &mut Vec<u8>) {
    if let Ok(number) = i8::try_from(number) {
        write_marked(mark::INTEGER_8, number.to_le_bytes(), out);
    } else if let Ok(number) = i16::try_from(number) {
        write_marked(mark::INTEGER_16, number.to_le_bytes(), out);
    } else if let Ok(number) = i32::try_from(number) {
        write_marked(mark::INTEGER_32, number.to_le_bytes(), out);
    } else {
        let mut digits = itoa::Buffer::new();
        let digits = digits.format(number).as_bytes();
        write_length(digits.len() as u64, out);
        out.extend_from_slice(digits);
    }
}
