//! Requests as they come off the wire. Replies are written by [`shardis_shard::command::Reply`].

mod parser;
mod words;

pub use parser::{ParseProgress, Parsed, Parser, ProtocolError};
pub use words::split_words;
