//! The subsystems that are built on the engine. Each holds references to just those that it uses.

pub mod cluster;
pub mod journal_feed;
pub mod metrics;
pub mod persistence;
pub mod replication;
pub mod scripting;
pub mod shutdown;
