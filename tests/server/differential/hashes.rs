//! The hash commands, and the deadlines of fields.

use super::sets::{sample_count, scan_options};
use super::{Command, Compare, Family, Generator};
use crate::support::{Arg, Peer, Request, Server};

const SMALL_LIMITS: &[(&str, &str)] =
    &[("hash-max-listpack-entries", "7"), ("hash-max-listpack-value", "100")];

pub(super) const FAMILY: Family =
    Family { settings: SMALL_LIMITS, generate: generate_with_deadlines };

#[test]
fn hash_commands_match_redis() {
    Family { settings: SMALL_LIMITS, generate }.check();
}

#[test]
fn field_deadlines_match_redis() {
    FAMILY.check();
}

#[test]
fn hgetex_hsetex_and_hgetdel_match_redis() {
    Family { settings: SMALL_LIMITS, generate: generate_joined }.check_against(Peer::NewRedis);
}

#[test]
fn mistakes_in_hgetex_hsetex_and_hgetdel_have_the_words_of_redis_8_2() {
    let server = Server::shardis(1);
    let mut client = server.client();
    for (request, wording) in [
        ("HGETDEL h FIELD 1 a", "ERR Mandatory argument FIELDS is missing"),
        ("HGETEX h EX 9 PERSIST FIELDS 1 a", "ERR Mandatory argument FIELDS is missing"),
        ("HSETEX h FNX FXX FIELDS 1 a 1", "ERR Only one of FXX or FNX"),
        ("HSETEX h EX 9 KEEPTTL FIELDS 1 a 1", "ERR Only one of EX, PX, EXAT, PXAT or KEEPTTL"),
        ("HSETEX h SOON FIELDS 1 a 1", "ERR unknown argument: SOON"),
        ("HSETEX h FIELDS 0 a 1", "ERR invalid number of fields"),
        ("HSETEX h FIELDS 2 a 1", "ERR wrong number of arguments"),
    ] {
        let reply = client.call(request);
        assert!(reply.is_error(wording), "{request}: {reply:?}");
    }
    assert_eq!(client.call("EXISTS h").int(), 0);
}

fn name(random: &mut Generator) -> Vec<u8> {
    if random.percent(4) { random.value() } else { random.member(9) }
}

fn names(random: &mut Generator) -> Vec<Vec<u8>> {
    random.several(1..=4, name)
}

fn pairs(random: &mut Generator) -> Vec<Vec<u8>> {
    let count_max = random.pick(&[1, 1, 3, 3, 3, 9]);
    random.several(1..=count_max, |random| [name(random), random.value()]).concat()
}

fn with_fields(request: Request, random: &mut Generator) -> Request {
    let names = names(random);
    request.with(["FIELDS"]).with([names.len()]).with(names)
}

fn generate(random: &mut Generator) -> Command {
    let key = random.key();
    match random.rng.u32(..26) {
        0..6 => request![random.word("HSET HSET HMSET"), key].with(pairs(random)).exact(),
        6 => request!["HSETNX", key, name(random), random.value()].exact(),
        7..10 => request![random.word("HGET HEXISTS HSTRLEN"), key, name(random)].exact(),
        10..13 => request![random.word("HMGET HDEL HDEL"), key].with(names(random)).exact(),
        13 | 14 => request!["HINCRBY", key, name(random), random.integer()].exact(),
        15 => {
            let increment = random.word("1 0.1 -2.5 1e3 1e-18 1e120 1e4932 inf nan x");
            request!["HINCRBYFLOAT", key, name(random), increment].exact()
        }
        16 | 17 => request![random.word("HLEN HKEYS HVALS"), key].compared(Compare::Unordered),
        18 => request!["HGETALL", key].compared(Compare::UnorderedPairs),
        19 | 20 => request!["HRANDFIELD", key]
            .with(random.several(0..=1, sample_count))
            .with(random.options("WITHVALUES WITHVALUES", 30))
            .compared(Compare::Shape)
            .fixed(),
        21 => {
            let no_values = random.options("NOVALUES", 40);
            let compare = Compare::FullScan { pairs: no_values.is_empty() };
            request!["HSCAN", key, 0].with(scan_options(random)).with(no_values).compared(compare)
        }
        22 | 23 => request!["OBJECT", "ENCODING", key].exact(),
        24 => request![random.word("COPY RENAME"), key, random.key()].exact(),
        _ => request!["DEL", key].exact(),
    }
}

fn generate_with_deadlines(random: &mut Generator) -> Command {
    let key = random.key();
    let (request, compare) = match random.rng.u32(..20) {
        0..5 => {
            let command = random.word("HEXPIRE HPEXPIRE HEXPIREAT HPEXPIREAT");
            let time = match command {
                "HEXPIREAT" => random.deadline_seconds(),
                "HPEXPIREAT" => random.deadline_ms(),
                _ => random.duration(),
            };
            (request![command, key, time].with(random.options("NX XX GT LT", 15)), Compare::Exact)
        }
        5 => (request!["HPERSIST", key], Compare::Exact),
        6 | 7 => (request![random.word("HTTL HEXPIRETIME"), key], Compare::SECONDS),
        8 => (request![random.word("HPTTL HPEXPIRETIME"), key], Compare::MILLISECONDS),
        _ => return generate(random),
    };
    with_fields(request, random).compared(compare)
}

/// Options are in order and agree, since releases of Redis 8 word such mistakes differently.
fn generate_joined(random: &mut Generator) -> Command {
    let key = random.key();
    let lifetime = |random: &mut Generator, otherwise: &str| match random.percent(60) {
        true => random.expiry_option().to_vec(),
        false => random.percent(40).then(|| otherwise.to_arg()).into_iter().collect(),
    };
    match random.rng.u32(..10) {
        0 => with_fields(request!["HGETDEL", key], random),
        1 | 2 => with_fields(request!["HGETEX", key].with(lifetime(random, "PERSIST")), random),
        3..6 => {
            let pairs = pairs(random);
            request!["HSETEX", key]
                .with(random.percent(40).then(|| random.word("FNX FXX")))
                .with(lifetime(random, "KEEPTTL"))
                .with(["FIELDS".to_arg(), (pairs.len() / 2).to_arg()])
                .with(pairs)
        }
        6 => {
            let request = with_fields(request!["HPEXPIRETIME", key], random);
            return request.compared(Compare::MILLISECONDS).fixed();
        }
        _ => return generate(random).fixed(),
    }
    .exact()
    .fixed()
}
