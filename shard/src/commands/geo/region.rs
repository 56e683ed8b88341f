//! A circle or a box on the globe, and the search for the members inside it.
//!
//! The method is Redis's. It estimates a geohash step (here a *level*) at which the center's cell
//! and its eight neighbours should cover the region, leaves out the neighbours that the region's
//! bounds do not reach, and tests every member of the other cells.
//!
//! Any cover of the region would be a correct search, but clients can see which one is used. So
//! the cells, and their order, are the same as in Redis:
//!
//! - Without `ASC`, `DESC` or `COUNT`, members are replied in the order in which they are found.
//! - `COUNT n ANY` stops at the first `n`, so that order decides which members are returned.
//! - The bounds are an estimate, and a member outside the chosen cells is not found. When a region
//!   reaches over a pole, that can be a near one: 600 km around 1°E 85°N misses 1°W 85°N.

use super::Unit;
use super::cell::{Cell, EARTH_RADIUS_METERS, FINEST_LEVEL, Point, RADIANS_PER_DEGREE};
use crate::types::sorted_set::{Cut, Member, Order, Side, SortedSet};

const HALF_EQUATOR_METERS: f64 = 20_037_726.37;
/// Cells narrow towards the poles: beyond each of these latitudes a search goes one level up.
const NARROWING_LATITUDES: [f64; 2] = [66.0, 80.0];
/// Columns east and rows north of the center's cell.
const NEIGHBOURHOOD: [(i32, i32); 9] =
    [(0, 0), (0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, 1), (1, -1), (-1, -1)];

/// In the region's unit.
#[derive(Clone, Copy)]
pub enum Extent {
    Circle { radius: f64 },
    Box { width: f64, height: f64 },
}

#[derive(Clone, Copy)]
pub struct Region {
    pub center: Point,
    pub extent: Extent,
    pub unit: Unit,
}

pub struct Found<'a> {
    pub member: Member<'a>,
    /// From the center, in the region's unit.
    pub distance: f64,
}

/// In degrees, which may be off the map.
struct Bounds {
    west: f64,
    east: f64,
    south: f64,
    north: f64,
}

impl Region {
    /// How far it reaches from its center, in meters: east, north, and at most.
    fn reach(self) -> [f64; 3] {
        let lengths = match self.extent {
            Extent::Circle { radius } => [radius; 3],
            Extent::Box { width, height } => {
                let (east, north) = (width / 2.0, height / 2.0);
                [east, north, (east * east + north * north).sqrt()]
            }
        };
        lengths.map(|length| length * self.unit.meters)
    }

    /// The distance to `point` in meters, if it is inside.
    fn measure(self, point: Point) -> Option<f64> {
        let [east, north, farthest] = self.reach();
        let Extent::Box { .. } = self.extent else {
            return Some(self.center.meters_to(point)).filter(|&meters| meters <= farthest);
        };
        let corner = Point { latitude: point.latitude, ..self.center };
        let inside = corner.meters_to(self.center) <= north && point.meters_to(corner) <= east;
        inside.then(|| self.center.meters_to(point))
    }

    fn bounds(self) -> Bounds {
        let ([east, north, _], Point { longitude, latitude }) = (self.reach(), self.center);
        let rise = north / EARTH_RADIUS_METERS / RADIANS_PER_DEGREE;
        // The edge nearer a pole spans more degrees.
        let poleward = if latitude < 0.0 { latitude - rise } else { latitude + rise };
        let spread =
            east / EARTH_RADIUS_METERS / (poleward * RADIANS_PER_DEGREE).cos() / RADIANS_PER_DEGREE;
        Bounds {
            west: longitude - spread,
            east: longitude + spread,
            south: latitude - rise,
            north: latitude + rise,
        }
    }

    fn level(self, bounds: &Bounds) -> u32 {
        let [.., farthest] = self.reach();
        let halvings = (0..FINEST_LEVEL + 3)
            .take_while(|&level| farthest * f64::from(1 << level) < HALF_EQUATOR_METERS);
        let narrowings = NARROWING_LATITUDES.iter().filter(|&&at| self.center.latitude.abs() > at);
        let level = halvings.count().saturating_sub(1 + narrowings.count()) as u32;
        let cell = Cell::around(self.center, level.clamp(1, FINEST_LEVEL));
        let falls_short = cell.neighbour(0, 1).latitudes().end < bounds.north
            || cell.neighbour(0, -1).latitudes().start > bounds.south
            || cell.neighbour(1, 0).longitudes().end < bounds.east
            || cell.neighbour(-1, 0).longitudes().start > bounds.west;
        level.min(FINEST_LEVEL).saturating_sub(falls_short.into()).max(1)
    }

    /// Distinct cells that cover the region.
    fn cells(self) -> Vec<Cell> {
        let bounds = self.bounds();
        let level = self.level(&bounds);
        let home = Cell::around(self.center, level);
        let (longitudes, latitudes) = (home.longitudes(), home.latitudes());
        let is_out_of_reach = |east, north| {
            (east < 0 && longitudes.start < bounds.west)
                || (east > 0 && longitudes.end > bounds.east)
                || (north < 0 && latitudes.start < bounds.south)
                || (north > 0 && latitudes.end > bounds.north)
        };
        let mut cells = Vec::with_capacity(NEIGHBOURHOOD.len());
        for (east, north) in NEIGHBOURHOOD {
            let cell = home.neighbour(east, north);
            if (level == 1 || !is_out_of_reach(east, north)) && !cells.contains(&cell) {
                cells.push(cell);
            }
        }
        cells
    }

    pub fn search(self, set: &SortedSet) -> impl Iterator<Item = Found<'_>> {
        let candidates = self.cells().into_iter().map(Cell::scores).flat_map(|scores| {
            let [low, high] = [scores.start, scores.end].map(|at| Cut::Score(Side::Before, at));
            set.members(set.ranks_between(&low, &high), Order::Ascending)
        });
        candidates.filter_map(move |member| {
            let meters = self.measure(Point::from_score(member.score))?;
            Some(Found { member, distance: meters / self.unit.meters })
        })
    }
}
