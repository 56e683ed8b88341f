//! The sorted-set commands.

use super::{Command, Compare, Family, Generator};
use crate::support::{Arg, Request};

const SMALL_LISTPACKS: &[(&str, &str)] =
    &[("zset-max-listpack-entries", "8"), ("zset-max-listpack-value", "20")];
const MEMBERS: usize = 24;

pub(super) const FAMILY: Family = Family { settings: SMALL_LISTPACKS, generate };

#[test]
fn sorted_set_commands_match_redis() {
    FAMILY.check();
}

#[test]
fn ranges_of_names_match_redis() {
    Family { settings: SMALL_LISTPACKS, generate: generate_with_equal_scores }.check();
}

#[test]
fn scores_print_as_in_redis() {
    Family { settings: &[], generate: generate_any_score }.check();
}

fn member(random: &mut Generator) -> Vec<u8> {
    if random.percent(3) { random.value() } else { random.member(MEMBERS) }
}

fn members(random: &mut Generator) -> Vec<Vec<u8>> {
    random.several(1..=4, member)
}

fn score(random: &mut Generator) -> String {
    match random.rng.u32(..10) {
        0 => random.word("inf -inf +inf -0 0 1e308 -1e308 5e-324 1e23 .5 4.7e18").to_owned(),
        1..4 => format!("{:.2}", random.rng.f64() * 10.0 - 5.0),
        _ => random.rng.i32(-5..=5).to_string(),
    }
}

fn score_ends(random: &mut Generator) -> [Vec<u8>; 2] {
    [(); 2].map(|()| format!("{}{}", random.pick(&["", "", "("]), score(random)).to_arg())
}

fn name_ends(random: &mut Generator) -> [Vec<u8>; 2] {
    [(); 2].map(|()| match random.word("- + [ [ ( (") {
        open @ ("-" | "+") => open.to_arg(),
        bracket => [bracket.to_arg(), member(random)].concat(),
    })
}

fn indexes(random: &mut Generator) -> [Vec<u8>; 2] {
    [(); 2].map(|()| random.index(12).to_arg())
}

fn limit(random: &mut Generator, chance: u32) -> Vec<Vec<u8>> {
    let limit = ["LIMIT".to_arg(), random.rng.i32(0..6).to_arg(), random.rng.i32(-2..8).to_arg()];
    if random.percent(chance) { limit.into() } else { Vec::new() }
}

/// ZRANGE or ZRANGESTORE, up to its two ends.
fn general_range(random: &mut Generator, key: Vec<u8>) -> Request {
    if random.percent(30) {
        request!["ZRANGESTORE", random.key(), key]
    } else {
        request!["ZRANGE", key]
    }
}

fn generate(random: &mut Generator) -> Command {
    let key = random.key();
    match random.rng.u32(..40) {
        0..10 => {
            let pairs = random.several(1..=9, |random| [score(random).to_arg(), member(random)]);
            request!["ZADD", key].with(random.options("NX XX GT LT CH", 12)).with(pairs.concat())
        }
        10 | 11 => request!["ZADD", key, "INCR"]
            .with(random.options("NX XX GT LT CH", 20))
            .with([score(random).to_arg(), member(random)]),
        12 => request!["ZINCRBY", key, score(random), member(random)],
        13 => request![random.word("ZREM ZMSCORE"), key].with(members(random)),
        14 => request!["ZSCORE", key, member(random)],
        15 | 16 => request![random.word("ZRANK ZREVRANK"), key, member(random)]
            .with(random.options("WITHSCORE", 50)),
        17 | 18 => general_range(random, key)
            .with(indexes(random))
            .with(random.options("REV WITHSCORES", 35))
            .with(limit(random, 10)),
        19 | 20 => general_range(random, key)
            .with(score_ends(random))
            .with(["BYSCORE"])
            .with(random.options("REV WITHSCORES", 35))
            .with(limit(random, 40)),
        21 => {
            request!["ZREVRANGE", key].with(indexes(random)).with(random.options("WITHSCORES", 50))
        }
        22 | 23 => request![random.word("ZRANGEBYSCORE ZREVRANGEBYSCORE"), key]
            .with(score_ends(random))
            .with(limit(random, 40))
            .with(random.options("WITHSCORES", 50)),
        24 => request![random.word("ZCOUNT ZCOUNT ZREMRANGEBYSCORE"), key].with(score_ends(random)),
        25 => request!["ZREMRANGEBYRANK", key].with(indexes(random)),
        26 | 27 => request![random.word("ZPOPMIN ZPOPMAX"), key]
            .with(random.several(0..=1, |random| random.rng.i32(0..4))),
        28 => {
            let keys = random.keys();
            let request = request!["ZMPOP", keys.len()].with(keys).with([random.word("MIN MAX")]);
            if random.rng.bool() { request.with(["COUNT", random.word("1 2 30")]) } else { request }
        }
        29..35 => algebra(random),
        35 => {
            let count = random.several(0..=1, |random| random.index(12));
            let request =
                request!["ZRANDMEMBER", key].with(count).with(random.options("WITHSCORES", 40));
            return request.compared(Compare::Shape).fixed();
        }
        36 => {
            let request = request!["ZSCAN", key, 0, "COUNT", random.rng.i32(0..9)];
            let request = if random.rng.bool() {
                request.with(["MATCH".to_arg(), random.glob()])
            } else {
                request
            };
            return request.compared(Compare::FullScan { pairs: true });
        }
        37 => request![random.word("ZCARD ZCARD DEL"), key],
        38 => request!["SADD", key].with(members(random)),
        _ => request!["OBJECT", "ENCODING", key],
    }
    .exact()
}

fn algebra(random: &mut Generator) -> Request {
    let name = random.word("ZUNION ZINTER ZDIFF ZUNIONSTORE ZINTERSTORE ZDIFFSTORE ZINTERCARD");
    let keys = random.several(1..=4, Generator::key);
    let destination = name.ends_with("STORE").then(|| random.key());
    let mut request = request![name].with(destination).with([keys.len()]).with(&keys);
    let options = match name {
        "ZUNION" | "ZINTER" => "WEIGHTS AGGREGATE WITHSCORES WITHSCORES",
        "ZUNIONSTORE" | "ZINTERSTORE" => "WEIGHTS AGGREGATE",
        "ZDIFF" => "WITHSCORES",
        "ZINTERCARD" => "LIMIT",
        _ => "",
    };
    let misplaced = random.options("WEIGHTS AGGREGATE WITHSCORES LIMIT", 2);
    for option in [random.options(options, 50), misplaced].concat() {
        request.push(option);
        match option {
            "WEIGHTS" => keys.iter().for_each(|_| request.push(score(random))),
            "AGGREGATE" => request.push(random.word("SUM MIN MAX")),
            "LIMIT" => request.push(random.rng.i32(-1..5)),
            _ => {}
        }
    }
    request
}

/// Ranges of names are defined only while all of a set's scores are equal.
fn generate_with_equal_scores(random: &mut Generator) -> Command {
    let key = random.key();
    match random.rng.u32(..12) {
        0..4 => {
            let pairs = members(random).into_iter().flat_map(|member| [0.to_arg(), member]);
            return request!["ZADD", key].with(pairs).exact().fixed();
        }
        4..7 => general_range(random, key)
            .with(name_ends(random))
            .with(["BYLEX"])
            .with(random.options("REV REV WITHSCORES", 15))
            .with(limit(random, 40)),
        7..10 => request![random.word("ZRANGEBYLEX ZREVRANGEBYLEX"), key]
            .with(name_ends(random))
            .with(limit(random, 40)),
        _ => {
            request![random.word("ZLEXCOUNT ZLEXCOUNT ZREMRANGEBYLEX"), key].with(name_ends(random))
        }
    }
    .exact()
}

fn generate_any_score(random: &mut Generator) -> Command {
    let score = match random.rng.u32(..3) {
        0 => format!("{:e}", f64::from_bits(random.rng.u64(..))),
        1 => format!("{}e{}", random.rng.f64(), random.rng.i32(-9..26)),
        _ => format!("{}e{}", random.rng.i32(-999..999), random.rng.i32(-12..26)),
    };
    let key = random.key();
    if random.percent(30) {
        request!["DEL", key]
    } else {
        request!["ZINCRBY", key, score, random.member(100)]
    }
    .exact()
}
