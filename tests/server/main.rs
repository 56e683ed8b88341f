//! Shardis as a client sees it: the real binary, real sockets and real peers, a module a subject.

#[macro_use]
pub mod support;

pub mod differential;

mod access;
mod blocking;
mod chaos;
mod check;
mod clients;
mod cluster;
mod command_table;
mod configuration;
mod connection;
mod debug;
mod deploy;
mod dump;
mod every_command;
mod expiry;
mod field_expiry;
mod hyperloglog;
mod independence;
mod journal;
mod listeners;
mod loans;
mod long_values;
mod lua_libraries;
mod memory;
mod memory_usage;
mod migrate;
mod migration;
mod monitoring;
mod muted;
mod notifications;
mod ordering;
mod persistence;
mod process;
mod protocol;
mod pubsub;
mod replication;
mod sampling;
mod scanning;
mod scripting;
mod shard_ports;
mod slow_shard;
mod soak;
mod sorted_sets;
mod startup;
mod status;
mod stream_blocking;
mod tls;
mod tracking;
mod transactions;
