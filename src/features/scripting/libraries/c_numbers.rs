//! Numbers as C converts, reads and prints them, which is what scripts written for Redis expect.

#![allow(unsafe_code)]

use std::ptr;

const TWO_TO_63: f64 = (1u64 << 63) as f64;

/// Drops the fraction. What does not fit becomes `i64::MIN`, as on x86-64.
#[inline]
pub fn truncate(number: f64) -> i64 {
    if number < TWO_TO_63 { number as i64 } else { i64::MIN }
}

/// The low 64 bits of a number that may be signed or unsigned.
pub fn low_bits(number: f64) -> u64 {
    if number >= TWO_TO_63 {
        truncate(number - TWO_TO_63) as u64 ^ (1 << 63)
    } else {
        truncate(number) as u64
    }
}

/// The number that `strtod` finds at the start of `text`, and its length. `text` ends in a NUL.
#[inline]
pub fn read_prefix(text: &[u8]) -> Option<(f64, usize)> {
    const EXACT_DIGITS_MAX: usize = 15;
    assert_eq!(text.last(), Some(&0));
    let digits = text.iter().take_while(|byte| byte.is_ascii_digit()).count();
    if (1..=EXACT_DIGITS_MAX).contains(&digits) && !b".eExX".contains(&text[digits]) {
        let integer =
            text[..digits].iter().fold(0, |sum, digit| sum * 10 + i64::from(digit - b'0'));
        return Some((integer as f64, digits));
    }
    let mut end = ptr::null_mut();
    // SAFETY: `strtod` stops at the NUL, if not before.
    let number = unsafe { libc::strtod(text.as_ptr().cast(), &mut end) };
    let len = end.addr() - text.as_ptr().addr();
    (len > 0).then_some((number, len))
}

/// Appends `number` as `%.*g` prints it with `precision` digits, at most 17.
#[inline]
pub fn print(number: f64, precision: i32, text: &mut Vec<u8>) {
    let integer = number as i64;
    if (integer as f64).to_bits() == number.to_bits()
        && integer.unsigned_abs() < 10u64.pow(precision.unsigned_abs())
    {
        return text.extend_from_slice(itoa::Buffer::new().format(integer).as_bytes());
    }
    let mut buffer = [0u8; 32];
    // SAFETY: The arguments match the format, and `snprintf` stays within the buffer.
    let len = unsafe {
        libc::snprintf(
            buffer.as_mut_ptr().cast(),
            buffer.len(),
            c"%.*g".as_ptr(),
            precision,
            number,
        )
    };
    text.extend_from_slice(&buffer[..len as usize]);
}
