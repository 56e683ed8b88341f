//! The geo commands, over sorted sets whose scores are positions.

mod cell;
pub(super) mod position;
mod region;
pub(super) mod search;

use cell::Point;

use crate::command::prelude::*;

client_errors! {
    enum UnitError {
        Unsupported => "ERR unsupported unit provided. please use M, KM, FT, MI",
    }
}

/// A unit of length.
#[derive(Clone, Copy)]
struct Unit {
    meters: f64,
}

impl Unit {
    const METER: Self = Self { meters: 1.0 };

    fn parse(arg: &[u8]) -> Result<Self, UnitError> {
        let meters = arg.one_of(&[("m", 1.0), ("km", 1000.0), ("ft", 0.3048), ("mi", 1609.34)]);
        meters.map(|meters| Self { meters }).ok_or(UnitError::Unsupported)
    }
}

fn parse_point(longitude: &[u8], latitude: &[u8]) -> CommandResult<Point> {
    let (longitude, latitude) = (longitude.double()?, latitude.double()?);
    Point::checked(longitude, latitude).ok_or_else(|| {
        format!("ERR invalid longitude,latitude pair {longitude:.6},{latitude:.6}").into()
    })
}

/// Seventeen decimals, less trailing zeros.
fn reply_point(point: Point, reply: &mut Reply) {
    reply.array(2);
    for degrees in [point.longitude, point.latitude] {
        let text = format!("{degrees:.17}");
        reply.printed_double(text.trim_end_matches('0').trim_end_matches('.').as_bytes());
    }
}

/// Four decimals, as a string in either protocol.
fn reply_distance(distance: f64, reply: &mut Reply) {
    let scaled = (distance * 10_000.0).round_ties_even() as u64;
    reply.bulk(format!("{}.{:04}", scaled / 10_000, scaled % 10_000).as_bytes());
}
