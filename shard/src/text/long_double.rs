//! The x87 80-bit float, in which Redis does INCRBYFLOAT's arithmetic.
//!
//! Its eleven extra bits are why 0.1 plus 0.2 prints as 0.3. It is done in software, so the
//! answer is the same on every processor.

use std::fmt::Write;

use rustc_apfloat::ieee::X87DoubleExtended;
use rustc_apfloat::{Float, Round, Status};

/// Redis refuses longer numbers.
const TEXT_LEN_MAX: usize = 5 * 1024 - 1;
const DECIMALS: u32 = 17;

/// Parses what C's `strtod` family takes whole, except NaN, leading space, and values that
/// overflow or underflow to zero.
pub fn parse_c_float<F: Float>(bytes: &[u8]) -> Option<F> {
    let text = str::from_utf8(bytes).ok()?.to_ascii_lowercase();
    let unsigned = text.strip_prefix(['+', '-']).unwrap_or(&text);
    let magnitude = if matches!(unsigned, "inf" | "infinity") {
        F::INFINITY
    } else {
        let (prefix, radix, marker) =
            if unsigned.starts_with("0x") { ("0x", 16, 'p') } else { ("", 10, 'e') };
        let body = &unsigned[prefix.len()..];
        let (mantissa, exponent) = body.split_once(marker).unwrap_or((body, "0"));
        let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
        let mut digits = whole.chars().chain(fraction.chars()).peekable();
        if digits.peek().is_none() || !digits.all(|digit| digit.is_digit(radix)) {
            return None;
        }
        let exponent = parse_exponent(exponent)?;
        let plain = format!("{prefix}0{whole}.{fraction}0{marker}{exponent}");
        let parsed = F::from_str_r(&plain, Round::NearestTiesToEven).ok()?;
        let vanished = parsed.value.is_zero() && parsed.status.contains(Status::INEXACT);
        if vanished || parsed.value.is_infinite() {
            return None;
        }
        parsed.value
    };
    Some(if text.starts_with('-') { -magnitude } else { magnitude })
}

/// Saturates well outside the range of every float.
fn parse_exponent(text: &str) -> Option<i32> {
    let digits = text.strip_prefix(['+', '-']).unwrap_or(text);
    let mut values = digits.chars().map(|digit| digit.to_digit(10));
    let first = values.next()??;
    let magnitude = values.try_fold(first, |sum, digit| Some((sum * 10 + digit?).min(99_999)))?;
    Some(if text.starts_with('-') { -magnitude.cast_signed() } else { magnitude.cast_signed() })
}

#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub struct LongDouble(X87DoubleExtended);

impl LongDouble {
    pub const ZERO: Self = Self(X87DoubleExtended::ZERO);

    pub fn parse(bytes: &[u8]) -> Option<Self> {
        (bytes.len() <= TEXT_LEN_MAX).then(|| parse_c_float(bytes).map(Self))?
    }

    pub fn is_finite(self) -> bool {
        self.0.is_finite()
    }

    /// The sum, unless it is infinite or not a number.
    pub fn checked_add(self, other: Self) -> Option<Self> {
        Some(Self((self.0 + other.0).value)).filter(|sum| sum.is_finite())
    }

    /// This many seconds in milliseconds, rounded up and saturating.
    pub fn seconds_to_ms(self) -> i128 {
        let ms = (self.0 * X87DoubleExtended::from_u128(1000).value).value;
        ms.to_i128_r(128, Round::TowardPositive, &mut false).value
    }

    /// A finite value with up to 17 decimals, no exponent and no trailing zeros.
    pub fn to_plain(self) -> String {
        let bits = self.0.to_bits();
        let mantissa = bits as u64;
        let exponent = ((bits >> 64) as i32 & 0x7fff).max(1) - 16383 - 63;
        let digits = match exponent {
            0.. => whole_number(mantissa, exponent.unsigned_abs()),
            _ => with_decimals(mantissa, exponent.unsigned_abs()),
        };
        if self.0.is_negative() && digits != "0" { format!("-{digits}") } else { digits }
    }
}

/// `mantissa * 2^doublings` in decimal.
fn whole_number(mantissa: u64, mut doublings: u32) -> String {
    const BASE: u128 = 10u128.pow(18);
    let mut limbs = vec![u128::from(mantissa) % BASE, u128::from(mantissa) / BASE];
    while doublings > 0 {
        let shift = doublings.min(56);
        let mut carry = 0;
        for limb in &mut limbs {
            let wide = (*limb << shift) + carry;
            (*limb, carry) = (wide % BASE, wide / BASE);
        }
        limbs.push(carry);
        doublings -= shift;
    }
    let mut text = String::new();
    limbs.iter().rev().for_each(|limb| _ = write!(text, "{limb:018}"));
    text.trim_start_matches('0').to_owned()
}

/// `mantissa / 2^halvings` in decimal, rounded half to even.
fn with_decimals(mantissa: u64, halvings: u32) -> String {
    const SCALE: u128 = 10u128.pow(DECIMALS);
    let scaled = u128::from(mantissa) * SCALE;
    let halvings = halvings.min(127);
    let (floor, dropped) = (scaled >> halvings, scaled & ((1 << halvings) - 1));
    let rounded = floor + u128::from(dropped + (floor & 1) > 1 << (halvings - 1));
    let text = format!("{}.{:017}", rounded / SCALE, rounded % SCALE);
    text.trim_end_matches('0').trim_end_matches('.').to_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sum(left: &str, right: &str) -> Option<String> {
        let parse = |text: &str| LongDouble::parse(text.as_bytes());
        Some(parse(left)?.checked_add(parse(right)?)?.to_plain())
    }

    #[test]
    fn sums_print_as_in_redis() {
        for (left, right, expected) in [
            ("0.1", "0.2", "0.3"),
            ("10.50", "-5e0", "5.5"),
            ("0x10", ".5", "16.5"),
            ("-1e-30", "0", "0"),
            ("1e20", "0.", "100000000000000000000"),
            ("0x1p100", "0e999999999999", "1267650600228229401496703205376"),
            ("1000", "1.8", "1001.79999999999999999"),
        ] {
            assert_eq!(sum(left, right).as_deref(), Some(expected), "{left} + {right}");
        }
    }

    #[test]
    fn malformed_and_out_of_range_numbers_are_refused() {
        for text in
            ["", " 1", "1 ", ".", "1e", "e1", "0x", "nan", "1e5000", "1e-5000", "--1", "inf"]
        {
            assert_eq!(sum(text, "0"), None, "{text:?}");
        }
    }
}
