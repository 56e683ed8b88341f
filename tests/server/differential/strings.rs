//! The string commands.

use super::{Command, Compare, Family, Generator, exclusions};
use crate::support::Request;

pub(super) const FAMILY: Family = Family { settings: &[], generate };

#[test]
fn string_commands_match_redis() {
    FAMILY.check();
}

#[test]
fn float_arithmetic_matches_redis() {
    Family { settings: &[], generate: generate_float_arithmetic }.check();
}

fn generate(random: &mut Generator) -> Command {
    let key = random.key();
    match random.rng.u32(..26) {
        0..5 => set(random),
        5..8 => request![random.word("GET GET GETDEL STRLEN"), key],
        8..11 => request![random.word("SETNX GETSET APPEND APPEND"), key, random.value()],
        11 => request![random.word("SETEX PSETEX"), key, random.duration(), random.value()],
        12 => {
            let expiries = random.several(0..=1, Generator::expiry_option).concat();
            request!["GETEX", key].with(expiries).with(random.options("PERSIST", 25))
        }
        13 => request![random.word("INCR DECR"), key],
        14 | 15 => request![random.word("INCRBY DECRBY"), key, random.integer()],
        16 => request!["INCRBYFLOAT", key, decimal(random)],
        17 => request![random.word("GETRANGE SUBSTR"), key, random.index(10), random.index(10)],
        18 => request!["SETRANGE", key, random.rng.i32(-1..50), random.value()],
        19 => request!["MGET"].with(random.keys()),
        20 | 21 => {
            let pairs = random.several(1..=4, |random| [random.key(), random.value()]);
            request![random.word("MSET MSETNX")].with(pairs.concat())
        }
        22 => lcs(random),
        23 => request!["DEL"].with(random.keys()),
        24 => return request!["PTTL", key].compared(Compare::MILLISECONDS),
        _ => {
            let compare = Compare::Normalized(exclusions::embstr_as_raw);
            return request!["OBJECT", "ENCODING", key].compared(compare);
        }
    }
    .exact()
}

fn set(random: &mut Generator) -> Request {
    let flags = random.options("NX XX GET KEEPTTL", 20);
    let (before, after) = flags.split_at(random.rng.usize(..=flags.len()));
    let expiry_count = random.pick(&[0, 0, 0, 0, 1, 1, 1, 2]);
    let expiries = random.several(expiry_count..=expiry_count, Generator::expiry_option).concat();
    request!["SET", random.key(), random.value()].with(before).with(expiries).with(after)
}

fn lcs(random: &mut Generator) -> Request {
    let mut request = request!["LCS", random.key(), random.key()];
    for option in random.options("LEN IDX IDX MINMATCHLEN WITHMATCHLEN", 35) {
        request.push(option);
        if option == "MINMATCHLEN" {
            request.push(random.rng.i32(-1..4));
        }
    }
    request
}

fn generate_float_arithmetic(random: &mut Generator) -> Command {
    const UNUSUAL: &str = "0.1 0.2 -0.3 .5 5. +.5e1 -0 -0.0 0e0 1E2 1e+2 1e-17 4e-18 -1e-18 1e17 \
        1e19 1e308 1e309 1e4932 -1e4932 1.2e4932 1e-4940 1e-5000 1e99999999999 0x1p4 0x.8 -0X1.8P-1 \
        0x 0x1p 1e 1e+ e1 . - + 1..2 1,5 1_0 1f --1 inf +inf -Infinity infin NaN nan(1) 007.50 \
        9007199254740993 18446744073709551617 0.1234567890123456789012345";
    let key = random.key();
    let number = if random.percent(35) { random.word(UNUSUAL).to_owned() } else { decimal(random) };
    match random.rng.u32(..10) {
        0 | 1 => request!["SET", key, number].with(random.options("KEEPTTL", 50)),
        2 => request!["DEL", key],
        3 => request!["INCR", key],
        _ => request!["INCRBYFLOAT", key, number],
    }
    .exact()
}

fn decimal(random: &mut Generator) -> String {
    let mut digits =
        |count| String::from_iter(random.several(count, |random| random.rng.digit(10)));
    let (whole, fraction, long_fraction) = (digits(1..=4), digits(1..=3), digits(10..=25));
    let sign = random.pick(&["", "", "-"]);
    match random.rng.u32(..6) {
        0 => format!("{sign}{whole}"),
        1 => format!("{sign}{whole}.{long_fraction}"),
        2 => format!("{sign}{whole}.{fraction}e{}", random.rng.i32(-22..=22)),
        _ => format!("{sign}{whole}.{fraction}"),
    }
}
