//! What the simulated clients ask, and the answers that they can get.

use fastrand::Rng;
use shardis_shard::{ShardMap, UnixMs};

/// Strings and lists have separate keys, so that no command meets the wrong type.
pub const STRINGS: usize = 5;
pub const LISTS: usize = 3;
const PATIENCE_MS_MAX: u64 = 60;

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
    /// These two give up after so many milliseconds.
    BlockingPop(Vec<ListKey>, u64),
    BlockingMove(ListKey, ListKey, u64),
    Transaction(Vec<Operation>),
    Script(Declared, Vec<Operation>),
    /// Subscribes to the one channel, or unsubscribes.
    Subscribe(bool),
    Publish(Token),
}

/// Which of its keys a script is given in KEYS. It has the others in its text.
#[derive(Clone, Copy, Debug)]
pub enum Declared {
    All,
    First,
    /// The same, for a script that is run as read-only.
    FirstOfReads,
}

impl Operation {
    pub fn patience_ms(&self) -> Option<u64> {
        if let Self::BlockingPop(_, ms) | Self::BlockingMove(.., ms) = *self {
            Some(ms)
        } else {
            None
        }
    }

    /// The commands that it consists of.
    pub fn parts(&self) -> Vec<&Self> {
        match self {
            Self::Transaction(parts) | Self::Script(_, parts) => {
                parts.iter().flat_map(Self::parts).collect()
            }
            _ => vec![self],
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Answer {
    Done,
    Refused,
    Null,
    /// An integer, a token or a key's number.
    Number(i64),
    Several(Vec<Answer>),
    /// Heard on the channel.
    Message(Token),
}

impl Answer {
    /// Takes one RESP3 reply or push off the front of `lines`.
    pub fn parse<'a>(lines: &mut impl Iterator<Item = &'a str>) -> Option<Self> {
        let number = |text: &str| text.parse::<i64>().expect("a number");
        Some(match lines.next()?.split_at(1) {
            ("+", "OK" | "QUEUED") => Self::Done,
            ("-", "ERR no such key") => Self::Refused,
            ("_", "") => Self::Null,
            (">", "3") => match (lines.nth(1)?, lines.nth(1), Self::parse(lines)?) {
                ("message", _, Self::Number(token)) => Self::Message(token),
                (.., subscriptions) => subscriptions,
            },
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
    Listening,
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
        let themes =
            [Theme::Atomicity, Theme::Time, Theme::Waiting, Theme::Listening, Theme::Everything];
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
        let is_about_lists = matches!(self.theme, Theme::Waiting);
        let part = |rng: &mut Rng, only_reads: bool| {
            let (key, list) = (StringKey(rng.usize(..STRINGS)), ListKey(rng.usize(..LISTS)));
            match (is_about_lists, if only_reads { 0 } else { rng.u8(..3) }) {
                (false, 0) => Operation::Get(key),
                (false, _) => Operation::Set(key, token, None),
                (true, 0) => Operation::Length(list),
                (true, 1) => Operation::Push(list, token),
                (true, _) => Operation::Pop(list),
            }
        };
        let parts = |rng: &mut Rng, only_reads| {
            (0..rng.usize(1..=3)).map(|_| part(rng, only_reads)).collect()
        };
        let listens = match self.theme {
            Theme::Listening => rng.bool(),
            Theme::Everything => rng.u8(..8) == 0,
            _ => false,
        };
        match rng.u8(..24) {
            0..9 if listens => return Operation::Subscribe(rng.u8(..3) > 0),
            _ if listens => return Operation::Publish(token),
            0 | 1 => return Operation::Transaction(parts(rng, false)),
            2 => {
                return Operation::Transaction(vec![
                    Operation::Script(Declared::All, parts(rng, false)),
                    part(rng, false),
                ]);
            }
            3 => return Operation::Script(Declared::All, parts(rng, false)),
            4 => return Operation::Script(Declared::First, parts(rng, false)),
            5 => return Operation::Script(Declared::FirstOfReads, parts(rng, true)),
            _ => {}
        }
        let patience_ms = rng.u64(1..=PATIENCE_MS_MAX);
        let [key, other] = [(); 2].map(|()| StringKey(rng.usize(..STRINGS)));
        let [list, other_list] = [(); 2].map(|()| ListKey(rng.usize(..LISTS)));
        let keys = (0..rng.usize(2..=4)).map(|_| StringKey(rng.usize(..STRINGS))).collect();
        let kinds = match self.theme {
            Theme::Atomicity | Theme::Listening => 0..11,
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
            26 => Operation::BlockingPop(vec![list], patience_ms),
            27 => Operation::BlockingPop(vec![list, other_list], patience_ms),
            _ => Operation::BlockingMove(list, other_list, patience_ms),
        }
    }

    /// Its requests.
    pub fn spell(&self, operation: &Operation) -> Vec<Vec<String>> {
        let words = |text: &str| Vec::from_iter(text.split(' ').map(String::from));
        match operation {
            Operation::Transaction(parts) => {
                let queued = parts.iter().flat_map(|part| self.spell(part));
                [words("MULTI")].into_iter().chain(queued).chain([words("EXEC")]).collect()
            }
            Operation::Script(declared, parts) => vec![words(&self.spell_script(*declared, parts))],
            _ => vec![words(&self.spell_command(operation))],
        }
    }

    fn spell_script(&self, declared: Declared, parts: &[Operation]) -> String {
        let (mut keys, mut calls) = (Vec::new(), Vec::new());
        for part in parts {
            let command = self.spell_command(part);
            let mut words = Vec::from_iter(command.split(' ').map(|word| format!("'{word}'")));
            if keys.is_empty() || matches!(declared, Declared::All) {
                keys.push(words[1].replace('\'', ""));
                words[1] = format!("KEYS[{}]", keys.len());
            }
            calls.push(format!("redis.call({})", words.join(",")));
        }
        let name = if matches!(declared, Declared::FirstOfReads) { "EVAL_RO" } else { "EVAL" };
        format!("{name} return{{{}}} {} {}", calls.join(","), keys.len(), keys.join(" "))
    }

    /// With spaces between its arguments.
    fn spell_command(&self, operation: &Operation) -> String {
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
            Operation::Subscribe(true) => "SUBSCRIBE channel".to_owned(),
            Operation::Subscribe(false) => "UNSUBSCRIBE channel".to_owned(),
            Operation::Publish(token) => format!("PUBLISH channel {token}"),
            Operation::Transaction(_) | Operation::Script(..) => unreachable!("it has parts"),
            Operation::Push(key, token) => format!("LPUSH {} {token}", list(key)),
            Operation::Pop(key) => format!("LPOP {}", list(key)),
            Operation::Length(key) => format!("LLEN {}", list(key)),
            Operation::BlockingPop(keys, ms) => {
                let names: Vec<_> = keys.iter().map(|key| list(key).as_str()).collect();
                format!("BLPOP {} 0.{ms:03}", names.join(" "))
            }
            Operation::BlockingMove(from, to, ms) => {
                format!("BLMOVE {} {} LEFT LEFT 0.{ms:03}", list(from), list(to))
            }
        }
    }
}
