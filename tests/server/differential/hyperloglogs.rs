//! The HyperLogLog commands. The strings themselves are compared too, byte for byte.

use super::{Command, Family, Generator};

pub(super) const FAMILY: Family = Family { settings: &[("hll-sparse-max-bytes", "200")], generate };

#[test]
fn hyperloglog_commands_match_redis() {
    FAMILY.check();
}

fn generate(random: &mut Generator) -> Command {
    let key = random.key();
    match random.rng.u32(..60) {
        0..24 => request!["PFADD", key].with(random.several(0..=6, Generator::value)),
        24..29 => request!["PFCOUNT", key],
        29 => request![random.word("PFCOUNT PFMERGE")].with(random.keys()),
        30 => request!["PFMERGE", key, random.key()],
        31..35 => request!["PFDEBUG", random.word("DECODE DECODE ENCODING"), key],
        35 if random.percent(20) => request!["PFDEBUG", random.word("GETREG TODENSE"), key],
        // Neither may cut the last run in half: Redis would go past the end of the string.
        35..43 => return request!["SET", key, crafted(random)].exact().fixed(),
        43 => {
            let (offset, byte) = (random.rng.u8(..16), random.pick(&[0, 1, 2, 0x80]));
            return request!["SETRANGE", key, offset, [byte]].exact().fixed();
        }
        44..48 => request!["DEL", key],
        48 => request!["EXPIRE", key, random.duration()],
        _ => request!["GET", key],
    }
    .exact()
}

/// A sparse sketch with a stale estimate. Its runs may be ones that Redis would have joined, and
/// may cover too few registers or too many.
fn crafted(random: &mut Generator) -> Vec<u8> {
    let mut string = b"HYLL\x01\0\0\0\0\0\0\0\0\0\0\x80".to_vec();
    let mut left: u16 = 16384;
    for _ in 0..random.rng.usize(..30) {
        let (run, len) = (random.pick(&[0, 0x80, 0x80, 0x84, 0xfc]), random.rng.u8(..3));
        string.push(run | len);
        left -= u16::from(len) + 1;
    }
    let last = if random.percent(75) { left } else { random.pick(&[1, 9000, left - 1, 16384]) };
    string.extend((0x4000 | (last - 1)).to_be_bytes());
    string
}
