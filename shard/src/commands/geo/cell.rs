//! Positions on the globe, and the grid that turns them into scores.
//!
//! At level `n` the map is 2^n columns by 2^n rows. A cell's number interleaves the bits of its
//! column and its row, so the cells inside a coarser cell have consecutive numbers. A score is the
//! number of a cell at the finest level. The arithmetic rounds as Redis's does, step for step, so
//! that scores and distances are the same to the last bit.

use std::f64::consts::PI;
use std::ops::Range;

pub const FINEST_LEVEL: u32 = 26;
pub const EARTH_RADIUS_METERS: f64 = 6_372_797.560_856;
pub const RADIANS_PER_DEGREE: f64 = PI / 180.0;

/// Degrees from `-self.0` to `self.0`.
#[derive(Clone, Copy)]
struct Axis(f64);

const LONGITUDE: Axis = Axis(180.0);
/// As far as the square Mercator map reaches.
const LATITUDE: Axis = Axis(85.051_128_78);
const GEOHASH_LATITUDE: Axis = Axis(90.0);

impl Axis {
    /// The very end of the axis lies one past the last cell.
    fn index(self, degrees: f64, level: u32) -> u32 {
        ((degrees + self.0) / (2.0 * self.0) * f64::from(1 << level)) as u32
    }

    fn span(self, index: u32, level: u32) -> Range<f64> {
        let edge = |index: u32| f64::from(index) / f64::from(1 << level) * (2.0 * self.0) - self.0;
        edge(index)..edge(index.wrapping_add(1))
    }

    fn middle(self, index: u32) -> f64 {
        let span = self.span(index, FINEST_LEVEL);
        span.start.midpoint(span.end).clamp(-self.0, self.0)
    }
}

/// For each round of spreading bits apart: how far half of them move, and where all then lie.
const SPREADS: [(u32, u64); 5] = [
    (16, 0x0000_ffff_0000_ffff),
    (8, 0x00ff_00ff_00ff_00ff),
    (4, 0x0f0f_0f0f_0f0f_0f0f),
    (2, 0x3333_3333_3333_3333),
    (1, 0x5555_5555_5555_5555),
];

fn to_even_bits(index: u32) -> u64 {
    SPREADS.iter().fold(index.into(), |bits, (shift, mask)| (bits | bits << shift) & mask)
}

fn from_even_bits(bits: u64) -> u32 {
    let gather = |bits: u64, &(shift, mask): &(u32, u64)| (bits & mask) | (bits & mask) >> shift;
    SPREADS.iter().rev().fold(bits, gather) as u32
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Cell {
    column: u32,
    row: u32,
    level: u32,
}

impl Cell {
    pub fn around(point: Point, level: u32) -> Self {
        let column = LONGITUDE.index(point.longitude, level);
        Self { column, row: LATITUDE.index(point.latitude, level), level }
    }

    /// The cell so many columns east and rows north. The map wraps both ways.
    pub fn neighbour(self, east: i32, north: i32) -> Self {
        let step = |index: u32, by| match by {
            0 => index,
            _ => index.wrapping_add_signed(by) % (1 << self.level),
        };
        Self { column: step(self.column, east), row: step(self.row, north), ..self }
    }

    pub fn longitudes(self) -> Range<f64> {
        LONGITUDE.span(self.column, self.level)
    }

    pub fn latitudes(self) -> Range<f64> {
        LATITUDE.span(self.row, self.level)
    }

    fn number(self) -> u64 {
        to_even_bits(self.column) << 1 | to_even_bits(self.row)
    }

    /// The scores of the positions inside.
    pub fn scores(self) -> Range<f64> {
        let finest = |number: u64| (number << (2 * (FINEST_LEVEL - self.level))) as f64;
        finest(self.number())..finest(self.number() + 1)
    }
}

/// In degrees.
#[derive(Clone, Copy, Debug)]
pub struct Point {
    pub longitude: f64,
    pub latitude: f64,
}

impl Point {
    /// The point, if it is on the map.
    pub fn checked(longitude: f64, latitude: f64) -> Option<Self> {
        let on_map = longitude.abs() <= LONGITUDE.0 && latitude.abs() <= LATITUDE.0;
        on_map.then_some(Self { longitude, latitude })
    }

    /// The middle of the score's cell. Any score gives some point on the map.
    pub fn from_score(score: f64) -> Self {
        let number = score as i128 as u64;
        Self {
            longitude: LONGITUDE.middle(from_even_bits(number >> 1)),
            latitude: LATITUDE.middle(from_even_bits(number)),
        }
    }

    pub fn score(self) -> f64 {
        Cell::around(self, FINEST_LEVEL).number() as f64
    }

    /// The standard geohash, whose grid reaches the poles. A score has bits for only ten letters.
    pub fn geohash(self) -> [u8; 11] {
        const LETTERS: &[u8; 32] = b"0123456789bcdefghjkmnpqrstuvwxyz";
        let row = GEOHASH_LATITUDE.index(self.latitude, FINEST_LEVEL);
        let number = Cell { row, ..Cell::around(self, FINEST_LEVEL) }.number();
        std::array::from_fn(|place| {
            let shift = (2 * FINEST_LEVEL as usize).checked_sub(5 * (place + 1));
            LETTERS[shift.map_or(0, |shift| (number >> shift) as usize % 32)]
        })
    }

    /// Along a great circle, by the haversine formula.
    pub fn meters_to(self, other: Self) -> f64 {
        let radians = |degrees: f64| degrees * RADIANS_PER_DEGREE;
        let (from, to) = (radians(self.latitude), radians(other.latitude));
        let across = ((radians(other.longitude) - radians(self.longitude)) / 2.0).sin();
        if across == 0.0 {
            return EARTH_RADIUS_METERS * (to - from).abs();
        }
        let along = ((to - from) / 2.0).sin();
        let haversine = along * along + from.cos() * to.cos() * across * across;
        2.0 * EARTH_RADIUS_METERS * haversine.sqrt().min(1.0).asin()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_score_keeps_a_position_to_half_a_meter_and_lies_in_every_cell_around_it() {
        let mut rng = fastrand::Rng::with_seed(9);
        for _ in 0..2000 {
            let point =
                Point::checked(rng.f64() * 360.0 - 180.0, rng.f64() * 170.0 - 85.0).unwrap();
            let stored = Point::from_score(point.score());
            assert!(stored.meters_to(point) < 0.5, "{point:?} became {stored:?}");
            let cell = Cell::around(point, rng.u32(1..=FINEST_LEVEL));
            assert!(cell.scores().contains(&point.score()), "{point:?} is outside {cell:?}");
        }
    }
}
