//! Cluster mode, with real processes: Shardis alone, and among Redis and Valkey nodes.

mod bus;
mod failover;
mod files;
mod harness;
mod mixed;
mod partition;
mod resharding;
mod routing;
mod tools;
mod valkey_primaries;

pub use harness::{Cluster, Kind};
