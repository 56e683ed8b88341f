//! The set commands.

use super::{Command, Compare, Family, Generator};
use crate::support::Arg;

/// An intset may be the longer, as by default. Otherwise the encoding of a union would depend on
/// the order in which a dict lists its members.
const SMALL_LIMITS: &[(&str, &str)] = &[
    ("set-max-intset-entries", "9"),
    ("set-max-listpack-entries", "7"),
    ("set-max-listpack-value", "12"),
];

pub(super) const FAMILY: Family = Family { settings: SMALL_LIMITS, generate };

#[test]
fn set_commands_match_redis() {
    FAMILY.check();
}

fn member(random: &mut Generator) -> Vec<u8> {
    match random.rng.u32(..20) {
        0 => random.value(),
        1..3 => random.integer().to_arg(),
        3..9 => random.member(10),
        _ => random.rng.i32(..).rem_euclid(12).to_arg(),
    }
}

fn members(random: &mut Generator) -> Vec<Vec<u8>> {
    let count_max = random.pick(&[1, 2, 4, 4, 11]);
    random.several(1..=count_max, member)
}

fn generate(random: &mut Generator) -> Command {
    let key = random.key();
    match random.rng.u32(..30) {
        0..9 => request!["SADD", key].with(members(random)).exact(),
        9..12 => request![random.word("SREM SREM SMISMEMBER"), key].with(members(random)).exact(),
        12 => request!["SISMEMBER", key, member(random)].exact(),
        13 => request![random.word("SCARD SMEMBERS"), key].compared(Compare::Unordered),
        14 | 15 => request!["SMOVE", key, random.key(), member(random)].exact(),
        16 | 17 => request![random.word("SINTER SUNION SDIFF"), key]
            .with(random.several(0..=4, Generator::key))
            .compared(Compare::Unordered),
        18..21 => request![random.word("SINTERSTORE SUNIONSTORE SDIFFSTORE"), key]
            .with(random.several(1..=3, Generator::key))
            .exact(),
        21 => {
            let keys = random.several(1..=3, Generator::key);
            let limits = random.several(0..=2, |random| ["LIMIT", random.word("0 1 2 9 -1")]);
            request!["SINTERCARD", keys.len()].with(keys).with(limits.concat()).exact()
        }
        // Taking some of the members would leave the servers with different ones.
        22 => request!["SPOP", key, random.word("0 1000 9223372036854775807 -1 x")]
            .with(random.options("surplus", 10))
            .compared(Compare::Unordered)
            .fixed(),
        23 | 24 => request!["SRANDMEMBER", key]
            .with(random.several(0..=1, sample_count))
            .with(random.options("surplus", 5))
            .compared(Compare::Shape)
            .fixed(),
        25 => request!["SSCAN", key, 0]
            .with(scan_options(random))
            .with(random.options("NOVALUES", 5))
            .compared(Compare::FullScan { pairs: false }),
        26 | 27 => request!["OBJECT", "ENCODING", key].exact(),
        28 => request![random.word("COPY RENAME"), key, random.key()].exact(),
        _ => request!["DEL", key].exact(),
    }
}

/// A count for SRANDMEMBER or its kin. None asks for a huge reply.
pub(super) fn sample_count(random: &mut Generator) -> &'static str {
    random.word("0 1 2 3 7 100 -1 -2 -30 9223372036854775807 -9223372036854775808 1.5")
}

pub(super) fn scan_options(random: &mut Generator) -> Vec<Vec<u8>> {
    let option = |random: &mut Generator| match random.rng.u32(..12) {
        0 => [b"TYPE".to_vec(), b"set".to_vec()],
        1..6 => [b"MATCH".to_vec(), random.glob()],
        _ => [b"COUNT".to_vec(), random.word("1 1 3 3 1000 0").to_arg()],
    };
    random.several(0..=2, option).concat()
}
