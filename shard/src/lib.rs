//! What one core owns: a [`Shard`] of the keyspace, its value types and the data commands.
//!
//! Nothing here knows of sockets, threads, files or the clock. A command is a plain function
//! over a [`Db`], a view of one shard or several at one instant.

mod codec;
pub mod command;
pub mod commands;
pub mod dict;
pub mod digest;
pub mod keyspace;
mod limits;
pub mod listpack;
pub mod memory;
pub mod rdb;
pub mod slot;
pub mod text;
mod time;
pub mod types;

pub use keyspace::{Db, DbIndex, Shard};
pub use limits::Limits;
pub use slot::{ShardId, ShardMap, ShardSet, Slot, hash_tag};
pub use time::UnixMs;
