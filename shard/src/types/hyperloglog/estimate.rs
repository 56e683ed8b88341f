//! From registers to a count, by the improved raw estimator in Otmar Ertl's "New cardinality
//! estimation algorithms for HyperLogLog sketches", which is also Redis's.

use std::f64::consts::LOG2_E;

use super::{RANK_BITS, REGISTERS, dense};

/// How many registers have each rank. Only a forged string has one above `RANK_BITS + 1`.
pub struct Histogram([u32; dense::RANK_MAX as usize + 1]);

impl Default for Histogram {
    fn default() -> Self {
        Self([0; _])
    }
}

impl Histogram {
    #[inline]
    pub fn add(&mut self, rank: u8, registers: usize) {
        self.0[usize::from(rank)] += registers as u32;
    }

    /// Forged registers can give more than fits; Redis then answers with the lowest integer.
    pub fn estimate(&self) -> i64 {
        let registers = REGISTERS as f64;
        let share = |rank: usize| f64::from(self.0[rank]) / registers;
        let top = RANK_BITS as usize;
        let saturated = registers * tau(1.0 - share(top + 1));
        let ranked = self.0[1..=top].iter().rev();
        let sum = ranked.fold(saturated, |sum, &count| (sum + f64::from(count)) / 2.0);
        let estimate = LOG2_E / 2.0 * registers * registers / (sum + registers * sigma(share(0)));
        if estimate < i64::MAX as f64 { estimate.round() as i64 } else { i64::MIN }
    }
}

/// Adds terms to `sum` until one no longer changes it.
fn converge(mut sum: f64, mut term: impl FnMut() -> f64) -> f64 {
    loop {
        let next = sum + term();
        if next == sum {
            return sum;
        }
        sum = next;
    }
}

/// `x + Σ x^(2^k) · 2^(k-1)`, the correction for registers that are still zero.
fn sigma(x: f64) -> f64 {
    if x == 1.0 {
        return f64::INFINITY;
    }
    let (mut power, mut weight) = (x, 0.5);
    converge(x, || {
        (power, weight) = (power * power, weight * 2.0);
        power * weight
    })
}

/// `(1 - x - Σ (1 - x^(2^-k))² · 2^-k) / 3`, the correction for registers at the highest rank.
fn tau(x: f64) -> f64 {
    if x == 0.0 {
        return 0.0;
    }
    let (mut root, mut weight) = (x, 1.0);
    let sum = converge(1.0 - x, || {
        (root, weight) = (root.sqrt(), weight / 2.0);
        -(1.0 - root) * (1.0 - root) * weight
    });
    sum / 3.0
}
