//! What clients hear without asking: messages, keyspace notifications and cache invalidations.
//!
//! Who listens to what is a [`PubSubTable`]. Each shard refers to the version that is in force at
//! its place in the order. So any shard can publish, with an exact count and without a lock, and
//! a publish is ordered like a write. What it sends is a [`Push`] to each listener's thread, which
//! delivers pushes and replies by their order keys.

pub mod catch_up;
pub mod notifications;
mod push;
mod subscriptions;
mod table;
pub mod tracking;

pub use push::{Audience, Content, Push, PushBacklog, Pushes};
pub use subscriptions::publish;
pub use table::{PubSubTable, ShardExtension, TableVersion};
