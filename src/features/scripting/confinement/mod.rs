//! Proves from a script's tokens that every key it can touch is in `KEYS`, so that it needs only
//! their shards. Whatever is not understood is not proved. The argument has three steps:
//!
//! 1. The globals are read-only and no function that reaches them by value is named, so commands
//!    are run only where the tokens `redis.call(` or `redis.pcall(` stand.
//! 2. `KEYS` is only ever indexed, measured, unpacked or looped over. It is neither changed nor
//!    handed on, so `KEYS[...]` is a declared key or nil.
//! 3. Each call names its command with a literal, and wherever the command table expects a key it
//!    has `KEYS[...]`, or a name that is never bound to anything else in any scope.

#[cfg(test)]
mod tests;
mod tokens;

use std::collections::HashSet;

use shardis_shard::command::{FindKeys, OwnedArgs, Route, StartKeys};
use tokens::Token::{self, Keyword, Name, Nothing, Symbol, Text};

use crate::state::registry::Registry;

/// A longer script does so much that borrowing every shard adds little.
const TOKENS_MAX: usize = 20_000;

/// Names that lead to the globals, or to code that is not in the source.
const ESCAPES: [&[u8]; 5] = [b"_G", b"getfenv", b"setfenv", b"load", b"loadstring"];
/// Names that can hold a string without any binding in the source.
const BOUND_BY_LUA: [&[u8]; 3] = [b"_VERSION", b"self", b"arg"];
const KEYS: Token = Name(b"KEYS");
/// Stands for the unknown number of values that a call or `...` adds to a command. It is enough to
/// reach every fixed key position, and a key in every stride.
const OPEN_ENDED_ARGS: usize = 8;

pub fn touches_only_declared_keys(source: &[u8]) -> bool {
    Source::read(source).is_some_and(|source| (0..source.tokens.len()).all(|at| source.is_safe(at)))
}

#[derive(Clone, Copy, PartialEq)]
enum Argument<'a> {
    Key,
    Literal(&'a [u8]),
    Unknown,
}

struct Source<'a> {
    tokens: Vec<Token<'a>>,
    /// For each opening bracket, the position after its partner.
    group_ends: Vec<usize>,
    /// Whether what ends before each position may be the target of an assignment.
    ends_target: Vec<bool>,
    /// The names that are bound to a key somewhere.
    key_names: HashSet<&'a [u8]>,
    /// The names that may be bound to something else somewhere.
    other_names: HashSet<&'a [u8]>,
}

impl<'a> Source<'a> {
    fn read(source: &'a [u8]) -> Option<Self> {
        let tokens = tokens::tokenize(source, TOKENS_MAX)?;
        let (mut group_ends, mut open) = (vec![0; tokens.len()], Vec::new());
        for (at, token) in tokens.iter().enumerate() {
            match token {
                Symbol("(" | "[" | "{") => open.push(at),
                Symbol(")" | "]" | "}") => group_ends[open.pop()?] = at + 1,
                _ => {}
            }
        }
        if !open.is_empty() {
            return None;
        }
        let (key_names, other_names) = (HashSet::new(), HashSet::from(BOUND_BY_LUA));
        let mut source =
            Self { tokens, group_ends, ends_target: Vec::new(), key_names, other_names };
        source.find_targets();
        source.find_bindings();
        Some(source)
    }

    fn token(&self, at: usize) -> Token<'a> {
        self.tokens.get(at).copied().unwrap_or(Nothing)
    }

    fn before(&self, at: usize) -> Token<'a> {
        self.token(at.wrapping_sub(1))
    }

    fn from(&self, at: usize) -> &[Token<'a>] {
        self.tokens.get(at..).unwrap_or_default()
    }

    /// Works backwards from each `=` over whatever could be a list of variables.
    fn find_targets(&mut self) {
        let mut leads_to_equals = vec![false; self.tokens.len() + 2];
        self.ends_target = leads_to_equals.clone();
        for at in (0..self.tokens.len()).rev() {
            leads_to_equals[at] = match self.from(at) {
                [Symbol("="), ..] => true,
                [Symbol("," | "." | ":"), Name(_), ..] => leads_to_equals[at + 2],
                [Symbol(","), Symbol("("), ..] => leads_to_equals[self.group_ends[at + 1]],
                [Symbol("(" | "[" | "{"), ..] => leads_to_equals[self.group_ends[at]],
                [Text(_), ..] => leads_to_equals[at + 1],
                _ => false,
            };
            self.ends_target[at] =
                leads_to_equals[at] && matches!(self.token(at), Symbol("=" | ","));
        }
    }

    fn find_bindings(&mut self) {
        let mut at = 0;
        while at < self.tokens.len() {
            at = match *self.from(at) {
                [Keyword("local"), Name(_), ..] => self.bind_locals(at + 1),
                [Keyword("for"), Name(index), Symbol(","), Name(key), Keyword("in"), ..]
                    if self.is_loop_over_keys(at + 4) =>
                {
                    self.other_names.insert(index);
                    self.key_names.insert(key);
                    at + 4
                }
                [Keyword("for" | "function"), ..] => self.bind_header(at + 1),
                // A field, not a variable.
                [Symbol("." | ":"), Name(_), ..] | [Symbol("{"), Name(_), Symbol("="), ..] => {
                    at + 2
                }
                [Name(name), ..] if self.ends_target[at + 1] => {
                    self.other_names.insert(name);
                    at + 1
                }
                _ => at + 1,
            };
        }
    }

    /// Takes in the names of a loop, or the name and parameters of a function. Returns their end.
    fn bind_header(&mut self, mut at: usize) -> usize {
        loop {
            match self.token(at) {
                Name(name) => _ = self.other_names.insert(name),
                Symbol("," | "." | ":" | "(") => {}
                _ => return at,
            }
            at += 1;
        }
    }

    /// Takes in the names after `local`, and returns their end. Values are followed only for as
    /// long as each is a key.
    fn bind_locals(&mut self, first: usize) -> usize {
        let mut end = first + 1;
        while let [Symbol(","), Name(_), ..] = self.from(end) {
            end += 2;
        }
        let mut value = (self.token(end) == Symbol("=")).then_some(end + 1);
        for at in (first..end).step_by(2) {
            let Name(name) = self.token(at) else { continue };
            let value_end = value.and_then(|value| self.indexed_key_end(value));
            let value_end = value_end.filter(|&end| match self.token(end) {
                Symbol("," | ";") | Name(_) | Nothing => true,
                Keyword(keyword) => !matches!(keyword, "and" | "or"),
                _ => false,
            });
            let names =
                if value_end.is_some() { &mut self.key_names } else { &mut self.other_names };
            names.insert(name);
            value = value_end.filter(|&end| self.token(end) == Symbol(",")).map(|end| end + 1);
        }
        end
    }

    /// Where `KEYS[...]` ends, if it starts at `at`.
    fn indexed_key_end(&self, at: usize) -> Option<usize> {
        matches!(self.from(at), [KEYS, Symbol("["), ..]).then(|| self.group_ends[at + 1])
    }

    fn is_loop_over_keys(&self, at: usize) -> bool {
        matches!(
            self.from(at),
            [
                Keyword("in"),
                Name(b"ipairs" | b"pairs"),
                Symbol("("),
                KEYS,
                Symbol(")"),
                Keyword("do"),
                ..
            ]
        )
    }

    fn is_unpacking_of_keys(&self, at: usize) -> bool {
        matches!(self.from(at), [Name(b"unpack"), Symbol("("), KEYS, Symbol(")"), ..])
            && !matches!(self.before(at), Symbol("." | ":"))
    }

    /// Whether the name at `at` is sure to mean the global.
    fn is_global(&self, at: usize) -> bool {
        matches!(self.token(at), Name(name) if !self.key_names.contains(name) && !self.other_names.contains(name))
    }

    fn is_safe(&self, at: usize) -> bool {
        match self.from(at) {
            [Name(name), ..] if ESCAPES.contains(name) => false,
            [Name(b"redis"), Symbol("."), Name(b"call" | b"pcall"), Symbol("("), ..] => {
                self.arguments(at + 3).is_some_and(|arguments| is_confined(&arguments))
            }
            [Name(b"redis"), Symbol("."), Name(member), ..] => {
                !matches!(*member, b"call" | b"pcall")
            }
            [Name(b"redis"), ..] => false,
            [KEYS, Symbol("["), ..] => !self.ends_target[self.group_ends[at + 1]],
            // `^` binds tighter than `#`, and would hand the table to a metamethod.
            [KEYS, ..] if self.before(at) == Symbol("#") => self.token(at + 1) != Symbol("^"),
            [KEYS, ..] => {
                let function = at.wrapping_sub(2);
                self.is_global(function)
                    && (self.is_unpacking_of_keys(function)
                        || self.is_loop_over_keys(at.wrapping_sub(3)))
            }
            _ => true,
        }
    }

    /// What is known of the values in the parentheses that open at `open`.
    fn arguments(&self, open: usize) -> Option<Vec<Argument<'a>>> {
        let close = self.group_ends[open] - 1;
        let (mut arguments, mut start, mut at) = (Vec::new(), open + 1, open + 1);
        while at < close {
            match self.token(at) {
                // The commas in its body would pass for separators.
                Keyword("function") => return None,
                Symbol("(" | "[" | "{") => at = self.group_ends[at],
                Symbol(",") => {
                    arguments.push(self.argument(start, at));
                    at += 1;
                    start = at;
                }
                _ => at += 1,
            }
        }
        let last = self.argument(start, close);
        let is_call = matches!(self.before(close), Symbol(")" | "}" | "...") | Text(_));
        if self.is_unpacking_of_keys(start) && start + 4 == close {
            arguments.extend([Argument::Key; OPEN_ENDED_ARGS]);
        } else if last == Argument::Unknown && is_call {
            arguments.extend([Argument::Unknown; OPEN_ENDED_ARGS]);
        } else {
            arguments.push(last);
        }
        Some(arguments)
    }

    fn argument(&self, start: usize, end: usize) -> Argument<'a> {
        match self.tokens[start..end] {
            [Text(Some(literal))] => Argument::Literal(literal),
            [Name(name)] if self.key_names.contains(name) && !self.other_names.contains(name) => {
                Argument::Key
            }
            _ if self.indexed_key_end(start) == Some(end) => Argument::Key,
            _ => Argument::Unknown,
        }
    }
}

/// Whether a command with these arguments needs no shard but those of declared keys.
fn is_confined(arguments: &[Argument]) -> bool {
    let spelling = |argument: &Argument<'_>| match *argument {
        Argument::Literal(literal) => literal.to_vec(),
        Argument::Key | Argument::Unknown => Vec::new(),
    };
    let args: OwnedArgs = arguments.iter().map(spelling).collect();
    let args = args.args();
    let command = Registry::get().find(&args[0]).and_then(|command| match args.get(1) {
        Some(name) if !command.subcommands.is_empty() => command.subcommand(name),
        _ => Some(command),
    });
    let Some(spec) = command.map(|command| &command.spec) else { return false };
    let is_key = |index: usize| arguments.get(index) == Some(&Argument::Key);
    match spec.route {
        // A script is ordered against blocked clients by its keys in the database that it starts in.
        _ if spec.name == "select" => false,
        Route::Key(index) => is_key(index),
        Route::Keys | Route::PerKey { .. } => spec.keys.iter().all(|keys| {
            matches!((keys.start, keys.find), (StartKeys::Index(first), FindKeys::Range { .. }) if is_key(first))
                && keys.indexes(&args).all(is_key)
        }),
        _ => false,
    }
}
