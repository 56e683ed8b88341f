//! The decimal digits of a double, by Grisu2 (Loitsch, "Printing Floating-Point Numbers Quickly
//! and Accurately with Integers", 2010).
//!
//! The digits always read back as the same double, but about one time in a thousand they are not
//! the shortest that do: 1e23 is 9.999999999999999e22. Redis prints those longer digits, which
//! rules out the crates that always find the shortest.

use std::sync::LazyLock;

use rustc_apfloat::Float;
use rustc_apfloat::ieee::X87DoubleExtended;

/// Scaling leaves at most this many bits after the point, so ten times a fraction fits 64 bits.
const FRACTION_BITS_MAX: i32 = 60;

/// `digits * 10^exponent`.
#[derive(Clone, Copy, Debug)]
pub struct Decimal {
    pub digits: u64,
    pub exponent: i32,
}

/// `10^decimal`, rounded to `mantissa * 2^binary`.
struct PowerOfTen {
    decimal: i32,
    mantissa: u64,
    binary: i32,
}

/// Every eighth power. The x87 float's mantissa has just the 64 bits that are wanted.
static POWERS: LazyLock<Vec<PowerOfTen>> = LazyLock::new(|| {
    let power = |decimal| {
        let float: X87DoubleExtended = format!("1e{decimal}").parse().expect("a plain number");
        let bits = float.to_bits();
        PowerOfTen { decimal, mantissa: bits as u64, binary: (bits >> 64) as i32 - 16383 - 63 }
    };
    (-348..=340).step_by(8).map(power).collect()
});

/// The digits of a finite, non-zero number's magnitude.
pub fn decimal(number: f64) -> Decimal {
    const HIDDEN_BIT: u64 = 1 << 52;
    let (field, biased) = (number.to_bits() % HIDDEN_BIT, (number.to_bits() >> 52) as i32 & 0x7ff);
    let mantissa = if biased == 0 { field } else { field | HIDDEN_BIT };

    // In quarters of the last place, the halfway points to both neighbours are whole.
    let exact = mantissa * 4;
    let (below, above) = (exact - if mantissa == HIDDEN_BIT { 1 } else { 2 }, exact + 2);
    let shift = above.leading_zeros();
    let binary = biased.max(1) - 1075 - 2 - shift.cast_signed();

    let fraction_bits = |power: &PowerOfTen| -(binary + power.binary + 64);
    let power = &POWERS[POWERS.partition_point(|power| fraction_bits(power) > FRACTION_BITS_MAX)];
    let scale = |value: u64| {
        ((u128::from(value << shift) * u128::from(power.mantissa) + (1 << 63)) >> 64) as u64
    };
    // The interval shrinks by the error that scaling may have made.
    let (low, target, high) = (scale(below) + 1, scale(exact), scale(above) - 1);
    let found = roundest_between(low, target, high, fraction_bits(power).unsigned_abs());
    Decimal { exponent: found.exponent - power.decimal, ..found }
}

/// Of the decimals with fewest digits from `low` to `high`, the nearest to `target`. All three
/// are in fixed point.
fn roundest_between(low: u64, target: u64, high: u64, fraction_bits: u32) -> Decimal {
    let one = 1 << fraction_bits;
    let (mut width, mut wanted_cut) = (high - low, high - target);
    // `digits` is `high` rounded down to a multiple of `step`, which takes `cut` off it.
    let (mut digits, mut exponent) = (high >> fraction_bits, 0);
    let (mut cut, mut step) = (high & (one - 1), one);
    if cut <= width {
        while digits >= 10 && cut + digits % 10 * step <= width {
            cut += digits % 10 * step;
            (digits, exponent, step) = (digits / 10, exponent + 1, step * 10);
        }
    } else {
        while cut >= width {
            digits = digits * 10 + ((cut * 10) >> fraction_bits);
            (cut, exponent) = ((cut * 10) & (one - 1), exponent - 1);
            (width, wanted_cut) = (width * 10, wanted_cut * 10);
        }
    }
    while width - cut >= step && (cut + step).abs_diff(wanted_cut) < cut.abs_diff(wanted_cut) {
        (digits, cut) = (digits - 1, cut + step);
    }
    Decimal { digits, exponent }
}
