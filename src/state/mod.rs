//! What threads share or pass around, as data with its own rules. Nothing here runs a command.

pub mod acl;
pub mod admission_flags;
pub mod busy_scripts;
pub mod clients;
pub mod debug;
pub mod journal;
pub mod large_keys;
pub mod memory;
pub mod monitoring;
pub mod pause;
pub mod pubsub;
pub mod registry;
pub mod rerouting;
pub mod stats;
pub mod subscriptions;
pub mod topology;
