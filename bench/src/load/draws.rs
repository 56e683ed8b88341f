//! Which key and member a request gets. One seed always gives one sequence.

use std::str::FromStr;

use anyhow::{Context, ensure};
use fastrand::Rng;

use super::Shape;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Distribution {
    Uniform,
    /// Key `k`, from 0, is drawn in proportion to `(k + 1)^-exponent`.
    Zipf(f64),
    /// Every key in turn with the first member, then with the second, and so on.
    Sequential,
}

impl FromStr for Distribution {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> anyhow::Result<Self> {
        match text {
            "uniform" => Ok(Self::Uniform),
            "sequential" => Ok(Self::Sequential),
            _ => {
                let exponent = text.strip_prefix("zipf:");
                let exponent = exponent.context("expected uniform, sequential or zipf:EXPONENT")?;
                let exponent: f64 = exponent.parse()?;
                ensure!((0.0..=10.0).contains(&exponent), "the exponent must be from 0 to 10");
                Ok(Self::Zipf(exponent))
            }
        }
    }
}

enum Order {
    Uniform,
    Zipf(Zipf),
    Sequential { key_step: u64, member_step: u64, stride: u64 },
}

pub struct Draws {
    pub rng: Rng,
    order: Order,
    shape: Shape,
}

impl Draws {
    /// The draws of one of `threads`. Sequential threads share out the steps between them.
    pub fn new(kind: Distribution, shape: Shape, seed: u64, thread: u64, threads: u64) -> Self {
        let order = match kind {
            Distribution::Uniform => Order::Uniform,
            Distribution::Zipf(exponent) => Order::Zipf(Zipf::new(shape.keys, exponent)),
            Distribution::Sequential => {
                Order::Sequential { key_step: thread, member_step: thread, stride: threads }
            }
        };
        Self { rng: Rng::with_seed(seed ^ thread.rotate_right(16)).fork(), order, shape }
    }

    pub fn key(&mut self) -> u64 {
        match &mut self.order {
            Order::Uniform => self.rng.u64(..self.shape.keys),
            Order::Zipf(zipf) => zipf.draw(&mut self.rng),
            Order::Sequential { key_step, stride, .. } => {
                advance(key_step, *stride) % self.shape.keys
            }
        }
    }

    pub fn member(&mut self) -> u64 {
        match &mut self.order {
            Order::Sequential { member_step, stride, .. } => {
                advance(member_step, *stride) / self.shape.keys % self.shape.members
            }
            _ => self.rng.u64(..self.shape.members),
        }
    }
}

fn advance(step: &mut u64, stride: u64) -> u64 {
    std::mem::replace(step, *step + stride)
}

/// Exact Zipf sampling without a table, by rejection-inversion: pick a point under the curve
/// `x^-exponent`, round it to a rank, and keep it if it is within that rank's true weight.
struct Zipf {
    exponent: f64,
    ranks: f64,
    area_start: f64,
    area_span: f64,
    /// A point no further than this below its rank is always kept.
    sure_distance: f64,
}

impl Zipf {
    fn new(count: u64, exponent: f64) -> Self {
        let ranks = count as f64;
        let area_start = area_to(1.5, exponent) - 1.0;
        Self {
            exponent,
            ranks,
            area_start,
            area_span: area_to(ranks + 0.5, exponent) - area_start,
            sure_distance: 2.0 - point_at(least_kept_area(2.0, exponent), exponent),
        }
    }

    fn draw(&self, rng: &mut Rng) -> u64 {
        loop {
            let area = self.area_start + rng.f64() * self.area_span;
            let point = point_at(area, self.exponent);
            let rank = point.round().clamp(1.0, self.ranks);
            if rank - point <= self.sure_distance || area >= least_kept_area(rank, self.exponent) {
                return (rank as u64).saturating_sub(1);
            }
        }
    }
}

/// The area under the curve from 1 to `point`.
fn area_to(point: f64, exponent: f64) -> f64 {
    let power = 1.0 - exponent;
    if power == 0.0 { point.ln() } else { (power * point.ln()).exp_m1() / power }
}

/// The inverse of `area_to`.
fn point_at(area: f64, exponent: f64) -> f64 {
    let power = 1.0 - exponent;
    if power == 0.0 { area.exp() } else { ((power * area).ln_1p() / power).exp() }
}

fn least_kept_area(rank: f64, exponent: f64) -> f64 {
    area_to(rank + 0.5, exponent) - rank.powf(-exponent)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn zipf_frequencies_follow_the_law() {
        const DRAWS: u32 = 100_000;
        for exponent in [0.0, 0.9, 1.0, 2.0] {
            let (zipf, mut rng) = (Zipf::new(20, exponent), Rng::with_seed(7));
            let mut counts = [0.0; 20];
            (0..DRAWS).for_each(|_| counts[zipf.draw(&mut rng) as usize] += 1.0);
            let weight = |rank: u32| f64::from(rank).powf(-exponent);
            let total: f64 = (1..=20).map(weight).sum();
            for (rank, count) in (1..).zip(counts) {
                let expected = f64::from(DRAWS) * weight(rank) / total;
                let off = (count - expected).abs() / expected.sqrt();
                assert!(off < 4.5, "exponent {exponent}, rank {rank}: {count}, not {expected}");
            }
        }
    }

    #[test]
    fn sequential_threads_cover_every_pair_once() {
        let shape = Shape { keys: 3, members: 2, ..Shape::DEFAULT };
        let mut pairs = Vec::new();
        for thread in 0..2 {
            let mut draws = Draws::new(Distribution::Sequential, shape, 1, thread, 2);
            pairs.extend((0..3).map(|_| (draws.key(), draws.member())));
        }
        pairs.sort_unstable();
        assert_eq!(pairs, [(0, 0), (0, 1), (1, 0), (1, 1), (2, 0), (2, 1)]);
    }

    #[test]
    fn seed_and_thread_decide_the_keys() {
        let key =
            |seed, thread| Draws::new(Distribution::Uniform, Shape::DEFAULT, seed, thread, 2).key();
        assert_eq!(key(1, 0), key(1, 0));
        assert_ne!(key(1, 0), key(2, 0));
        assert_ne!(key(1, 0), key(1, 1));
    }
}
