//! What the simulated clients ask, and the answers that they can get.

use fastrand::Rng;
use shardis_shard::{ShardMap, UnixMs};

/// Strings and lists have separate keys, so that no command meets the wrong type.
pub const STRINGS: usize = 5;
pub const LISTS: usize = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct StringKey(pub usize);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ListKey(pub usize);

/// No two commands write the same one, so each read names the write that it saw.
pub type Token = i64;

#[derive(Clone, Debug)]
pub enum Operation {
    Set(StringKey, Token, Option<UnixMs>),
    Get(StringKey),
    /// PTTL, which tells the exact time at which it ran.
    TimeLeft(StringKey),
    MultiSet(Vec<StringKey>, Token),
    MultiSetIfAbsent(Vec<StringKey>, Token),
    MultiGet(Vec<StringKey>),
    Rename(StringKey, StringKey),
    CountKeys,
    Push(ListKey, Token),
    Pop(ListKey),
    Length(ListKey),
    BlockingPop(Vec<ListKey>),
    BlockingMove(ListKey, ListKey),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Answer {
    Done,
    Refused,
    Null,
    /// An integer, a token or a key's number.
    Number(i64),
    Several(Vec<Answer>),
}

impl Answer {
    /// Takes one RESP2 reply off the front of `lines`.
    pub fn parse<'a>(lines: &mut impl Iterator<Item = &'a str>) -> Option<Self> {
        let number = |text: &str| text.parse::<i64>().expect("a number");
        Some(match lines.next()?.split_at(1) {
            ("+", "OK") => Self::Done,
            ("-", "ERR no such key") => Self::Refused,
            ("$" | "*", "-1") => Self::Null,
            (":", integer) => Self::Number(number(integer)),
            ("$", _) => Self::Number(number(lines.next()?.rsplit(':').next()?)),
            ("*", len) => {
                Self::Several((0..number(len)).map(|_| Self::parse(lines)).collect::<Option<_>>()?)
            }
            other => panic!("an unexpected reply: {other:?}"),
        })
    }
}

/// Each run dwells on one subject, so that its few commands meet each other.
#[derive(Clone, Copy, Debug)]
enum Theme {
    Atomicity,
    Time,
    Waiting,
    Everything,
}

/// One run's keys, which fall on shards at random, and its mix of commands.
pub struct Workload {
    theme: Theme,
    /// The strings' names, then the lists'.
    names: Vec<String>,
}

impl Workload {
    pub fn new(rng: &mut Rng) -> Self {
        let themes = [Theme::Atomicity, Theme::Time, Theme::Waiting, Theme::Everything];
        let numbers = (0..STRINGS).chain(0..LISTS);
        let names = numbers.map(|number| format!("{}:{number}", rng.u32(..))).collect();
        Self { theme: themes[rng.usize(..themes.len())], names }
    }

    pub fn describe(&self, map: &ShardMap) -> String {
        let owners: Vec<_> =
            self.names.iter().map(|key| map.owner(key.as_bytes()).index()).collect();
        let (strings, lists) = owners.split_at(STRINGS);
        format!("{:?}; strings on shards {strings:?}, lists on shards {lists:?}", self.theme)
    }

    pub fn draw(&self, rng: &mut Rng, token: Token, now: UnixMs) -> Operation {
        let [key, other] = [(); 2].map(|()| StringKey(rng.usize(..STRINGS)));
        let [list, other_list] = [(); 2].map(|()| ListKey(rng.usize(..LISTS)));
        let keys = (0..rng.usize(2..=4)).map(|_| StringKey(rng.usize(..STRINGS))).collect();
        let kinds = match self.theme {
            Theme::Atomicity => 0..11,
            Theme::Time => 8..19,
            Theme::Waiting => 19..29,
            Theme::Everything => 0..29,
        };
        match rng.u32(kinds) {
            0 => Operation::Set(key, token, None),
            1..4 => Operation::MultiSet(keys, token),
            4 => Operation::MultiSetIfAbsent(vec![key, other], token),
            5 => Operation::CountKeys,
            6..9 => Operation::Get(key),
            9 => Operation::MultiGet(keys),
            10 => Operation::Rename(key, other),
            11 => Operation::Set(key, token, Some(UnixMs(now.0 + rng.i64(0..30)))),
            12..14 => Operation::Set(key, token, Some(UnixMs(now.0 + 10_000 * token))),
            14..19 => Operation::TimeLeft(key),
            19..23 => Operation::Push(list, token),
            23 => Operation::Pop(list),
            24 | 25 => Operation::Length(list),
            26 => Operation::BlockingPop(vec![list]),
            27 => Operation::BlockingPop(vec![list, other_list]),
            _ => Operation::BlockingMove(list, other_list),
        }
    }

    /// The command, with spaces between its arguments.
    pub fn spell(&self, operation: &Operation) -> String {
        let string = |key: &StringKey| &self.names[key.0];
        let list = |key: &ListKey| &self.names[STRINGS + key.0];
        let each = |keys: &[StringKey], suffix: &str| {
            keys.iter().map(|key| format!(" {}{suffix}", string(key))).collect::<String>()
        };
        match operation {
            Operation::Set(key, token, None) => format!("SET {} {token}", string(key)),
            Operation::Set(key, token, Some(deadline)) => {
                format!("SET {} {token} PXAT {}", string(key), deadline.0)
            }
            Operation::Get(key) => format!("GET {}", string(key)),
            Operation::TimeLeft(key) => format!("PTTL {}", string(key)),
            Operation::MultiSet(keys, token) => format!("MSET{}", each(keys, &format!(" {token}"))),
            Operation::MultiSetIfAbsent(keys, token) => {
                format!("MSETNX{}", each(keys, &format!(" {token}")))
            }
            Operation::MultiGet(keys) => format!("MGET{}", each(keys, "")),
            Operation::Rename(from, to) => format!("RENAME {} {}", string(from), string(to)),
            Operation::CountKeys => "DBSIZE".to_owned(),
            Operation::Push(key, token) => format!("LPUSH {} {token}", list(key)),
            Operation::Pop(key) => format!("LPOP {}", list(key)),
            Operation::Length(key) => format!("LLEN {}", list(key)),
            Operation::BlockingPop(keys) => {
                let names: Vec<_> = keys.iter().map(|key| list(key).as_str()).collect();
                format!("BLPOP {} 0", names.join(" "))
            }
            Operation::BlockingMove(from, to) => {
                format!("BLMOVE {} {} LEFT LEFT 0", list(from), list(to))
            }
        }
    }
}
