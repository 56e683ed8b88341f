//! Spells a command from the `syntax` in its table entry, so a new command is fuzzed unasked.
//!
//! A value comes from a small pool that suits its name, so that commands meet each other's data.
//! An unusual choice takes it from any pool, or straight from the input.

use std::sync::LazyLock;

use shardis_shard::command::{Group, OwnedArgs, Spec};

use crate::base::fuzzing::Choices;
use crate::commands::command_docs::syntax::{self, Argument, Shape};

/// A key is one of these and then 0 or 1.
pub const KEY_KINDS: [(Group, &str); 8] = [
    (Group::String, "string"),
    (Group::List, "list"),
    (Group::Set, "set"),
    (Group::SortedSet, "zset"),
    (Group::Hash, "hash"),
    (Group::Stream, "stream"),
    (Group::HyperLogLog, "sketch"),
    (Group::Geo, "geo"),
];

// In a pool, `_` is the empty word and `x^9` is nine times `x`.
const INTEGERS: &str = "1 0 2 -1 3 -2 5 1 0 -1 8 17 -17 63 64 100 -100 255 1000 4096 65535 \
    2147483647 -2147483648 4294967296 281474976710655 9007199254740993 4611686018427387904 \
    -4611686018427387904 9223372036854775 9223372036854775807 -9223372036854775807 \
    -9223372036854775808 18446744073709551615";
const INSTANTS: &str = "4000000000005 4000000000100 4000000002000 4000000001 4000000003 0 1 -1 \
    4000000000000 70368744177663 281474976710655 9223372036854775 9223372036854775807";
const NUMBERS: &str = "1 0 2.5 -1 17 -0 0.1 100 1e-320 1e17 1.7e308 -1.7e308 1e4932 inf -inf nan \
    0x1p3 9223372036854775807 -9223372036854775808";
const BOUNDS: &str = "0 -1 1 -inf +inf (1 3 17 (17 - + [m1 (m17 [ (3 [5 -3 100";
const PLACES: &str = "1.5 1.01 1 2 0 -1 85.05112878 -85.05112878 180 -180 179.9999 60 1e5 1e308";
const MEMBERS: &str = "1 m1 0 m0 2 m2 3 m3 17 m17 5 m5 _ -1 1.5 4096 70000 -5000000000 007 \
    9223372036854775807 x^44 x^64 x^65 ab^150 9^300 x^4100 y^9000";
const IDS: &str = "1-1 2-1 3-1 0 > - + $ 5-1 17-1 4 (2-1 1-* 300-* 300-1 0-0 0-1 4000000000000-0 \
    18446744073709551615-18446744073709551615 18446744073709551615-* 1-18446744073709551615";
const NAMES: &str = "a b a _";
const PATTERNS: &str = "* string* hash*->1 hash0->m* # nosort m? [0-3]* *1*7 [^a \\ *-> m[1-\\]";
const TYPES: &str = "u8 i8 u1 i1 i5 u63 i64 u64 string zset stream #1 #4611686018427387904";
const POOLS: [&str; 10] =
    [INTEGERS, INSTANTS, NUMBERS, BOUNDS, PLACES, MEMBERS, IDS, NAMES, PATTERNS, TYPES];

pub struct Grammar {
    pub spec: &'static Spec,
    arguments: Vec<Argument>,
}

pub static GRAMMARS: LazyLock<Vec<Grammar>> = LazyLock::new(|| {
    // That test takes a second and no argument.
    let commands = shardis_shard::commands::all().filter(|it| it.spec.name != "pfselftest");
    let specs = commands.filter(|command| command.run.is_some()).map(|command| &command.spec);
    specs.map(|spec| Grammar { spec, arguments: syntax::parse(spec.syntax) }).collect()
});

impl Grammar {
    /// The place in [`KEY_KINDS`] of the keys that it is meant for, unless it suits all.
    pub fn key_kind(&self) -> Option<usize> {
        let group = if self.spec.group == Group::Bitmap { Group::String } else { self.spec.group };
        KEY_KINDS.iter().position(|kind| kind.0 == group)
    }

    /// `payload` is for RESTORE.
    pub fn spell(&self, choices: &mut Choices, payload: &[u8]) -> OwnedArgs {
        let words = self.spec.name.split('|').map(Vec::from).collect();
        let repeats = choices.one_of([1, 1, 2, 2, 3, 1, 2, 6]);
        let mut speller = Speller { grammar: self, choices, payload, repeats, words };
        self.arguments.iter().for_each(|argument| speller.argument(argument));
        let mut words = speller.words;
        while choices.is_unusual() {
            let [from, to] = [(); 2].map(|()| choices.below(words.len()));
            match choices.flag() {
                true if from > 0 => _ = words.remove(from),
                _ => words.insert(to + 1, words[from].clone()),
            }
        }
        words.iter().collect()
    }
}

struct Speller<'a, 'input> {
    grammar: &'a Grammar,
    choices: &'a mut Choices<'input>,
    payload: &'a [u8],
    /// One for the whole command, so that its lists and their counts agree.
    repeats: usize,
    words: Vec<Vec<u8>>,
}

impl Speller<'_, '_> {
    fn argument(&mut self, argument: &Argument) {
        if argument.is_optional && self.choices.below(3) != 1 {
            return;
        }
        for round in 0..if argument.repeats { self.repeats } else { 1 } {
            let token = argument.token.filter(|_| round == 0 || argument.repeats_token);
            self.words.extend(token.map(Vec::from));
            match &argument.shape {
                Shape::Keyword => {}
                Shape::Block(parts) => parts.iter().for_each(|part| self.argument(part)),
                Shape::OneOf(options) => {
                    let chosen = self.choices.among(options);
                    self.argument(chosen)
                }
                Shape::Value(name) => {
                    let value = self.value(name);
                    self.words.push(value)
                }
            }
        }
    }

    fn value(&mut self, name: &str) -> Vec<u8> {
        let pool = match (name, self.grammar.spec.group) {
            _ if self.choices.is_unusual() => match self.choices.flag() {
                true => return self.choices.bytes(40).into(),
                false => self.choices.one_of(POOLS),
            },
            ("key" | "key1" | "key2" | "newkey" | "source" | "destination" | "src" | "dst", _) => {
                return self.key().into();
            }
            ("numkeys" | "numfields", _) => return self.repeats.to_string().into(),
            ("payload", _) => return self.payload.into(),
            ("id" | "last-id" | "start" | "end" | "threshold", Group::Stream) => IDS,
            ("min" | "max" | "start" | "stop", Group::SortedSet) => BOUNDS,
            ("value", Group::Bitmap) => INTEGERS,
            ("value" | "field" | "element" | "pivot" | "member" | "member1" | "member2", _) => {
                MEMBERS
            }
            ("longitude" | "latitude" | "radius" | "width" | "height", _) => PLACES,
            ("score" | "weight" | "increment" | "timeout", _) => NUMBERS,
            ("unix-seconds" | "unix-milliseconds", _) => INSTANTS,
            ("group" | "consumer", _) => NAMES,
            ("pattern", _) => PATTERNS,
            ("type", _) => TYPES,
            _ => INTEGERS,
        };
        let word = *self.choices.among(&pool.split(' ').collect::<Vec<_>>());
        match word.rsplit_once('^').map(|(unit, count)| (unit, count.parse())) {
            Some((unit, Ok(count))) => unit.repeat(count).into(),
            _ if word == "_" => Vec::new(),
            _ => word.into(),
        }
    }

    fn key(&mut self) -> String {
        let choice = usize::from(self.choices.byte());
        let own = self.grammar.key_kind().filter(|_| choice < 200);
        let (_, kind) = KEY_KINDS[own.unwrap_or(choice / 3 % KEY_KINDS.len())];
        format!("{kind}{}", choice % 3 / 2)
    }
}

/// Commands that add many items to a key of the kind at this place in [`KEY_KINDS`].
pub fn filling(kind: usize, choices: &mut Choices) -> Vec<OwnedArgs> {
    let ((group, kind), number) = (KEY_KINDS[kind], choices.below(2));
    let key = format!("{kind}{number}");
    let (len, prefix) = (choices.one_of([4, 7, 20, 4, 7, 20, 70, 260]), choices.one_of(["", "m"]));
    let with_items = |name: &str, item: &dyn Fn(usize) -> String| {
        (0..len).fold(format!("{name} {key}"), |line, n| line + " " + &item(n))
    };
    let member = |n| format!("{prefix}{n}");
    let lines = match group {
        Group::List => vec![with_items("rpush", &|n| member(n % 18).repeat(1 + n / 40 * 9))],
        Group::Set => vec![with_items("sadd", &member)],
        Group::HyperLogLog => vec![with_items("pfadd", &member)],
        Group::SortedSet => vec![with_items("zadd", &|n| format!("{} {}", n / 3, member(n)))],
        Group::Geo => vec![with_items("geoadd", &|n| format!("1.{n} 1.{} {}", n % 7, member(n)))],
        Group::Hash => vec![
            with_items("hset", &|n| format!("{} {n}", member(n))),
            format!("hpexpire {key} 50 fields 1 {}", member(choices.below(2 * len))),
        ],
        Group::Stream => (1..=len.min(70))
            .map(|n| format!("xadd {key} {n}-1 {} {n}", member(n / 3)))
            .chain([format!("xgroup create {key} a 0")])
            .chain([format!("xreadgroup group a a count 3 streams {key} >")])
            .collect(),
        _ => vec![format!("append {key} {}", member(1).repeat(len))],
    };
    lines.iter().map(|line| line.split(' ').collect()).collect()
}
