//! The commands that need more than the keyspace.

mod acl;
mod admin;
mod client;
mod client_list;
mod cluster;
pub mod command_docs;
mod config;
mod connection;
mod debug;
mod function;
mod info;
mod introspection;
mod latency;
mod memory;
mod memory_report;
mod migrate;
mod modules;
mod persistence;
mod prelude;
mod pubsub;
mod reconfigure;
mod replication;
mod script;
pub mod server;
mod shard_ports;
mod shardis;
mod slowlog;
pub mod table;
mod tracking;
mod transaction;

pub use info::info_for_metrics;
pub use migrate::close_idle_links;
