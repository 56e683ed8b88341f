//! One call of SCAN or its kin, as it visits shards in turn.
//!
//! Each visit is a run of its own, so the call never holds two shards. A shard that reaches its end
//! with some of the count left says so in its reply, and the client's thread sends the call on.

use shardis_shard::command::{Args, OwnedArgs, Protocol, Reply};

use super::run::split_header;
use crate::engine::runner::Call;

pub struct Scan {
    pub call: Call,
    /// As the client sent them.
    pub args: OwnedArgs,
    cursor_index: usize,
    cursor: Vec<u8>,
    count_left: Option<usize>,
    found: Found,
    /// The time of its visits together, if they were timed.
    pub(super) spent_ns: u64,
}

enum Found {
    Nothing,
    /// With their encoding.
    Keys(usize, Vec<u8>),
    Count(usize),
    Error(Vec<u8>),
}

impl Scan {
    pub(super) fn new(call: Call, args: &Args, cursor_index: usize) -> Self {
        let (args, cursor, found) = (args.iter().collect(), Vec::new(), Found::Nothing);
        Self { call, args, cursor_index, cursor, count_left: None, found, spent_ns: 0 }
    }

    /// Takes in one shard's reply.
    pub(super) fn absorb(&mut self, mut reply: &[u8], spent_ns: u64) {
        (self.count_left, self.spent_ns) = (None, self.spent_ns + spent_ns);
        if reply.starts_with(b"-") {
            // A later shard's error would hide what the earlier ones did. The next call meets it.
            if let Found::Nothing = self.found {
                self.found = Found::Error(reply.into());
            }
            return;
        } else if reply.starts_with(b":") {
            let (count, rest) = split_header(reply);
            (self.count_left, reply) = (Some(count), rest);
        }
        let (cursor_len, rest) = split_header(split_header(reply).1);
        let (cursor, results) = (&rest[..cursor_len], &rest[cursor_len + 2..]);
        self.cursor = cursor.into();
        let (count, keys) = split_header(results);
        match &mut self.found {
            Found::Keys(total, all) => {
                *total += count;
                all.extend_from_slice(keys);
            }
            Found::Count(total) => *total += count,
            _ if results.starts_with(b":") => self.found = Found::Count(count),
            _ => self.found = Found::Keys(count, keys.into()),
        }
    }

    /// The request for the next shard, unless the call is over. Its last COUNT is the one that counts.
    pub fn next_request(&self) -> Option<OwnedArgs> {
        let (count, args) = (self.count_left?.to_string(), self.args.args());
        let moved = args.iter().enumerate();
        let moved = moved.map(|(at, arg)| if at == self.cursor_index { &self.cursor } else { arg });
        Some(moved.chain([b"COUNT", count.as_bytes()]).collect())
    }

    pub(super) fn error(&self) -> Option<&[u8]> {
        if let Found::Error(reply) = &self.found { Some(reply) } else { None }
    }

    /// The reply for the visits so far.
    pub(super) fn write_reply(&self, out: &mut Vec<u8>) {
        // These types are the same in both protocols.
        let mut reply = Reply::new(out, Protocol::Resp2, usize::MAX);
        if let Some(error) = self.error() {
            return reply.raw(error);
        }
        reply.array(2);
        reply.bulk(&self.cursor);
        match &self.found {
            Found::Keys(count, keys) => {
                reply.array(*count);
                reply.raw(keys);
            }
            Found::Count(count) => reply.count(*count),
            Found::Nothing | Found::Error(_) => unreachable!("a shard has answered"),
        }
    }
}
