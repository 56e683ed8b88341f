//! The geo commands.

use super::{Command, Compare, Family, Generator, exclusions};
use crate::support::Request;

/// Members gather around these: in both hemispheres, near the poles and across the date line.
const TOWNS: &[(f64, f64)] =
    &[(13.4, 38.1), (0.0, 0.0), (179.9, -17.0), (-179.9, -17.0), (20.0, 70.0), (-60.0, -83.0)];

pub(super) const FAMILY: Family =
    Family { settings: &[("zset-max-listpack-entries", "16")], generate };

#[test]
fn geo_commands_match_redis() {
    FAMILY.check();
}

fn member(random: &mut Generator) -> Vec<u8> {
    random.member(40)
}

fn position(random: &mut Generator) -> [String; 2] {
    let ((longitude, latitude), spread) =
        (random.pick(TOWNS), random.pick(&[0.001, 0.1, 0.2, 4.0]));
    [longitude, latitude].map(|degrees| (degrees + (random.rng.f64() - 0.5) * spread).to_string())
}

fn lengths(random: &mut Generator, count: usize) -> Vec<String> {
    let scale = 10f64.powi(random.rng.i32(0..6));
    let mut args = random.several(count..=count, |random| (random.rng.f64() * scale).to_string());
    args.push(random.word("m km KM mi ft").to_owned());
    args
}

fn generate(random: &mut Generator) -> Command {
    let key = random.key();
    let request = match random.rng.u32(..20) {
        0..6 => {
            let mut request = request!["GEOADD", key].with(random.options("NX XX CH", 12));
            for _ in 0..random.rng.u32(1..8) {
                request = request.with(position(random)).with([member(random)]);
            }
            // A mutation could put two members in one place, and Redis orders ties arbitrarily.
            return request.exact().fixed();
        }
        6 | 7 => request![random.word("GEOPOS GEOHASH"), key].with(random.several(0..=3, member)),
        8 => request!["GEODIST", key, member(random), member(random)]
            .with(random.options("km mi ft", 25)),
        9..12 => {
            let request = request![random.word("GEORADIUS GEORADIUS GEORADIUS_RO"), key];
            with_options(request.with(position(random)).with(lengths(random, 1)), random)
        }
        12..14 => {
            let request = request![random.word("GEORADIUSBYMEMBER GEORADIUSBYMEMBER_RO"), key];
            with_options(request.with([member(random)]).with(lengths(random, 1)), random)
        }
        14..19 => with_options(geosearch(random, key), random),
        _ => request!["DEL", key],
    };
    request.compared(Compare::Normalized(exclusions::with_coordinates_as_numbers))
}

fn geosearch(random: &mut Generator, key: Vec<u8>) -> Request {
    let mut request = match random.percent(30) {
        true => request!["GEOSEARCHSTORE", random.key(), key],
        false => request!["GEOSEARCH", key],
    };
    let mut parts = random.options("FROMMEMBER FROMLONLAT BYRADIUS BYBOX", 4);
    parts.extend([random.word("FROMMEMBER FROMLONLAT"), random.word("BYRADIUS BYBOX")]);
    random.rng.shuffle(&mut parts);
    for part in parts {
        request.push(part);
        request = match part {
            "FROMMEMBER" => request.with([member(random)]),
            "FROMLONLAT" => request.with(position(random)),
            "BYRADIUS" => request.with(lengths(random, 1)),
            _ => request.with(lengths(random, 2)),
        };
    }
    request
}

fn with_options(mut request: Request, random: &mut Generator) -> Request {
    let stores = request.name() == "GEOSEARCHSTORE";
    let details = random.options("WITHCOORD WITHDIST WITHHASH", if stores { 3 } else { 30 });
    for option in [details, random.options("ASC DESC COUNT COUNT", 25)].concat() {
        request.push(option);
        if option == "COUNT" {
            request = request.with([random.rng.i32(0..8)]).with(random.options("ANY", 30));
        }
    }
    // Stored distances would be read back as positions, many of them the same.
    match stores {
        false if random.percent(15) => request.with(["STORE"]).with([random.key()]),
        false if random.percent(8) => request.with(["STOREDIST", "distances"]),
        true if random.percent(30) => {
            request.0[1] = b"distances".into();
            request.with(["STOREDIST"])
        }
        _ => request,
    }
}
