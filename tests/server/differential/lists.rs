//! The list commands. Those that block are given a timeout of a millisecond.

use super::{Command, Family, Generator};
use crate::support::{Arg, Request};

const BRIEF_TIMEOUT: &str = "0.001";

pub(super) const FAMILY: Family = Family {
    settings: &[("list-max-listpack-size", "4"), ("list-compress-depth", "1")],
    generate: |random| generate(random, 60),
};

#[test]
fn lists_limited_by_count_match_redis() {
    FAMILY.check();
}

#[test]
fn lists_limited_by_size_match_redis() {
    let settings = &[("list-max-listpack-size", "-1")];
    Family { settings, generate: |random| generate(random, 1500) }.check();
}

/// A quarter of the elements are about `long_bytes` long.
fn generate(random: &mut Generator, long_bytes: usize) -> Command {
    let element = |random: &mut Generator| match random.rng.u32(..100) {
        0 => vec![b'z'; random.pick(&[4096, 4097, 8192, 8193])],
        1..25 => vec![b'y'; long_bytes / random.rng.usize(1..=3)],
        25..35 => random.value(),
        _ => random.member(6),
    };
    let key = random.key();
    match random.rng.u32(..36) {
        0..9 => {
            let name = random.word("LPUSH RPUSH LPUSH RPUSH LPUSHX RPUSHX");
            request![name, key].with(random.several(1..=4, element))
        }
        9..12 => {
            let count = random.several(0..=1, |random| random.rng.i32(-1..5));
            request![random.word("LPOP RPOP"), key].with(count)
        }
        12 => request!["LLEN", key],
        13 => request!["LINDEX", key, random.index(8)],
        14 | 15 => request!["LRANGE", key, random.index(8), random.index(8)],
        16 | 17 => request!["LSET", key, random.index(6), element(random)],
        18..22 => {
            request!["LINSERT", key, random.word("BEFORE AFTER"), element(random), element(random)]
        }
        22 | 23 => request!["LREM", key, random.rng.i32(-2..=2), element(random)],
        24 => request!["LTRIM", key, random.rng.i32(-12..4), random.rng.i32(-4..12)],
        25 | 26 => request!["LPOS", key, element(random)].with(lpos_options(random)),
        27 => request!["RPOPLPUSH", key, random.key()],
        28 | 29 => request!["LMOVE", key, random.key(), end(random), end(random)],
        30 => request!["LMPOP"].with(multi_pop_args(random)),
        31 => return blocking(random).exact().fixed(),
        32 => request![random.word("COPY RENAME"), key, random.key()],
        _ => request!["OBJECT", "ENCODING", key],
    }
    .exact()
}

fn end(random: &mut Generator) -> &'static str {
    random.word("LEFT RIGHT")
}

fn lpos_options(random: &mut Generator) -> Vec<Vec<u8>> {
    let options = random.options("RANK COUNT MAXLEN", 50).into_iter();
    let least = |option| if option == "RANK" { -3 } else { -1 };
    options
        .flat_map(|option| [option.to_arg(), random.rng.i32(least(option)..5).to_arg()])
        .collect()
}

fn multi_pop_args(random: &mut Generator) -> Vec<Vec<u8>> {
    let keys = random.keys();
    let count = random.several(0..=1, |random| ["COUNT".to_arg(), random.rng.i32(0..4).to_arg()]);
    request![keys.len()].with(keys).with([end(random)]).with(count.concat()).0
}

fn blocking(random: &mut Generator) -> Request {
    const INVALID_TIMEOUTS: &str = "-1 -0.5 x 1x nan 9223372036854775807 1e100";
    let timeout = if random.percent(15) { random.word(INVALID_TIMEOUTS) } else { BRIEF_TIMEOUT };
    match random.rng.u32(..5) {
        0 | 1 => request![random.word("BLPOP BRPOP")].with(random.keys()).with([timeout]),
        2 => request!["BRPOPLPUSH", random.key(), random.key(), timeout],
        3 => request!["BLMOVE", random.key(), random.key(), end(random), end(random), timeout],
        _ => request!["BLMPOP", timeout].with(multi_pop_args(random)),
    }
}
