//! The random arguments that families build their commands from.

use std::ops::{Range, RangeInclusive};

use fastrand::Rng;

use crate::support::{Arg, Request};

/// Where generated absolute deadlines lie: early in 2100, which no generated duration reaches.
pub const ABSOLUTE_DEADLINES_MS: Range<i64> = 4_102_444_800_000..4_102_444_820_000;

/// Generated durations are multiples of this, so that even in milliseconds they outlast a run.
pub const DURATION_STEP: i64 = 1_000_000;

/// A key of each type, and the command that makes it. The harness plants these again and again,
/// and [`Generator::key`] sometimes returns one, so every command meets every type.
const SAMPLES: &[(&str, &str)] = &[
    ("a-string", "SET a-string text"),
    ("an-integer", "SET an-integer 12"),
    ("a-hash", "HSET a-hash m1 1"),
    ("a-set", "SADD a-set m1"),
    ("a-list", "RPUSH a-list 3 1 2"),
    ("a-stream", "XADD a-stream 1-1 field value"),
    ("a-zset", "ZADD a-zset 0 m1"),
];

/// Few, so that commands meet each other's data. They cover all of four shards.
const KEYS: &[&[u8]] =
    &[b"k0", b"k1", b"k2", b"k3", b"key:4", b"{k0}5", b"{k0}6", b"K7", b"", b"\xff\r\n 9"];

pub(super) const EXTREME_NUMBERS: &[&str] = &[
    "0",
    "-1",
    "1",
    "-0",
    "+1",
    "01",
    " 1",
    "1 ",
    "1.0",
    "1.5",
    "1e3",
    "0x10",
    "2147483647",
    "2147483648",
    "-2147483649",
    "4294967296",
    "9223372036854775807",
    "9223372036854775808",
    "-9223372036854775807",
    "-9223372036854775808",
    "-9223372036854775809",
    "18446744073709551615",
    "18446744073709551616",
    "inf",
    "-inf",
    "nan",
];

pub struct Generator {
    pub rng: Rng,
}

impl Generator {
    pub fn percent(&mut self, chance: u32) -> bool {
        self.rng.u32(..100) < chance
    }

    pub fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices[self.rng.usize(..choices.len())].clone()
    }

    /// One of the words of `choices`.
    pub fn word<'a>(&mut self, choices: &'a str) -> &'a str {
        self.pick(&choices.split_whitespace().collect::<Vec<_>>())
    }

    /// Each word of `options` with the given chance, in random order.
    pub fn options<'a>(&mut self, options: &'a str, chance: u32) -> Vec<&'a str> {
        let mut chosen: Vec<_> =
            options.split_whitespace().filter(|_| self.percent(chance)).collect();
        self.rng.shuffle(&mut chosen);
        chosen
    }

    pub fn several<T>(
        &mut self,
        count: RangeInclusive<usize>,
        mut make: impl FnMut(&mut Self) -> T,
    ) -> Vec<T> {
        (0..self.rng.usize(count)).map(|_| make(self)).collect()
    }

    pub fn key(&mut self) -> Vec<u8> {
        if self.percent(6) { self.pick(SAMPLES).0.to_arg() } else { self.pick(KEYS).to_arg() }
    }

    pub fn keys(&mut self) -> Vec<Vec<u8>> {
        self.several(1..=5, Self::key)
    }

    /// Mostly small, and sometimes at the edge of an integer width.
    pub fn integer(&mut self) -> i64 {
        if self.percent(80) {
            return self.rng.i64(-20..=20);
        }
        let edge = i64::MAX >> self.pick(&[0, 1, 32, 40, 48, 51, 56]);
        let edge = if self.rng.bool() { edge } else { !edge };
        edge.saturating_add(self.rng.i64(-2..=2))
    }

    /// An index from either end of something about `length` long.
    pub fn index(&mut self, length: i64) -> i64 {
        self.rng.i64(-length - 2..=length + 2)
    }

    pub fn letters(&mut self, length: RangeInclusive<usize>) -> Vec<u8> {
        self.several(length, |random| random.rng.u8(b'a'..=b'd'))
    }

    /// An integer, something that only looks like one, text or binary, short or long.
    pub fn value(&mut self) -> Vec<u8> {
        match self.rng.u32(..10) {
            0..3 => self.integer().to_arg(),
            3 => self.pick(EXTREME_NUMBERS).to_arg(),
            4 => self.several(0..=12, |random| random.rng.u8(..)),
            5 => self.letters(40..=140),
            _ => self.letters(0..=10),
        }
    }

    /// One of `count` names that recur, half of them integers: a member or a field.
    pub fn member(&mut self, count: usize) -> Vec<u8> {
        let number = self.rng.usize(..count);
        if number.is_multiple_of(2) { number.to_arg() } else { format!("m{number}").to_arg() }
    }

    pub fn glob(&mut self) -> Vec<u8> {
        const PIECES: &str =
            r"* * * ? ? k k K m a 1 2 : { [0-3] [3-0] [^1] [a-z] [km] \k \* [ ] \ [] [^ [\]] -";
        self.several(1..=4, |random| random.word(PIECES)).concat().into_bytes()
    }

    /// A time to live, in seconds or milliseconds, that will not run out during a test.
    pub fn duration(&mut self) -> i64 {
        DURATION_STEP * self.rng.i64(1..=1000)
    }

    /// A Unix time in the far future or, now and then, in the past.
    pub fn deadline_ms(&mut self) -> i64 {
        if self.percent(10) {
            return self.rng.i64(1000..1_000_000);
        }
        // Few values, so that GT and LT meet equal ones; the offsets test rounding to seconds.
        ABSOLUTE_DEADLINES_MS.start + self.rng.i64(0..4) * 1000 + self.pick(&[0, 499, 500])
    }

    pub fn deadline_seconds(&mut self) -> i64 {
        self.deadline_ms() / 1000
    }

    /// `EX`, `PX`, `EXAT` or `PXAT`, and its time.
    pub fn expiry_option(&mut self) -> [Vec<u8>; 2] {
        let option = self.word("EX PX EXAT PXAT");
        let time = match option {
            "EXAT" => self.deadline_seconds(),
            "PXAT" => self.deadline_ms(),
            _ => self.duration(),
        };
        [option.to_arg(), time.to_arg()]
    }

    /// The requests that put one sample key back.
    pub(super) fn plant_sample(&mut self) -> [Request; 2] {
        let (key, line) = self.pick(SAMPLES);
        [request!["DEL", key], line.into()]
    }
}

#[test]
fn generated_keys_cover_four_shards() {
    for shard in 0..4 {
        assert!(KEYS.iter().any(|key| crate::support::shard_of(key, 4) == shard), "shard {shard}");
    }
}
