//! The bitmap commands.

use super::{Command, Family, Generator};
use crate::support::Request;

/// The lowest limit there is, so that no offset makes a large string.
pub(super) const FAMILY: Family = Family { settings: &[("proto-max-bulk-len", "1mb")], generate };

#[test]
fn bitmap_commands_match_redis() {
    FAMILY.check();
}

fn generate(random: &mut Generator) -> Command {
    let key = random.key();
    match random.rng.u32(..20) {
        0..3 => request!["SETBIT", key, offset(random), random.rng.u8(..2)],
        3 => request!["GETBIT", key, offset(random)],
        4..6 => request!["BITCOUNT", key].with(window(random)),
        6..9 => request!["BITPOS", key, random.rng.u8(..2)].with(window(random)),
        9 => request!["BITOP", random.word("AND OR XOR"), key].with(random.keys()),
        10 => request!["BITOP", "NOT", key, random.key()],
        11..15 => bitfield(random, request!["BITFIELD", key], "GET SET INCRBY INCRBY OVERFLOW"),
        15 => bitfield(random, request!["BITFIELD_RO", key], "GET GET GET GET SET OVERFLOW"),
        16 => request!["SET", key, random.value()],
        17 => request!["SET", key, vec![random.pick(&[0, u8::MAX]); random.rng.usize(..40)]],
        18 => request![random.word("GET GET DEL"), key],
        _ => request!["EXPIRE", key, random.duration()],
    }
    .exact()
}

fn offset(random: &mut Generator) -> i64 {
    if random.percent(3) { 8 << 20 } else { random.rng.i64(-1..300) }
}

fn window(random: &mut Generator) -> Vec<String> {
    let (unit, reach) = random.pick(&[("BYTE", 30), ("BIT", 300), ("BIT", 20)]);
    let mut words = random.several(2..=2, |random| random.index(reach).to_string());
    words.push(unit.into());
    words.truncate(random.pick(&[0, 1, 2, 3, 3, 3]));
    words
}

fn bitfield(random: &mut Generator, mut request: Request, verbs: &str) -> Request {
    for verb in random.several(0..=4, |random| random.word(verbs)) {
        request.push(verb);
        if verb == "OVERFLOW" {
            request.push(random.word("WRAP SAT FAIL"));
            continue;
        }
        let width = if random.percent(25) { random.rng.u8(62..=64) } else { random.rng.u8(1..=34) };
        request.push(format!("{}{width}", random.word("i u")));
        let index = format!("#{}", random.rng.u8(..4));
        request.push(if random.rng.bool() { index } else { offset(random).to_string() });
        if verb != "GET" {
            request.push(random.integer());
        }
    }
    request
}
