//! Admitting a command, bringing it to its shards in the right order, and running it.

pub mod access;
pub mod admission;
pub mod core;
pub mod deferred;
pub mod ordering;
pub mod runner;
pub mod task_stream;
