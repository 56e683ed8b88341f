//! What clients hear without asking: messages, keyspace notifications and cache invalidations.
//!
//! Who listens to what is one [`Hub`], which every shard refers to and which changes only while
//! all shards are together. So any shard can publish, with an exact count and without a lock, and
//! a publish is ordered like a write. What it sends is a [`Push`] to each listener's thread, which
//! delivers pushes and replies in the order of their moments.

mod hub;
mod notifications;
mod push;
mod subscriptions;
pub mod tracking;

pub use hub::{Companion, Hub};
pub use notifications::EventFilter;
pub use push::{Audience, Content, Push};
use shardis_shard::keyspace::Change;
pub use subscriptions::{Subscriptions, Topic, publish};

use crate::clients::ClientId;
use crate::ordering::Runner;

/// Tells listeners of the changes that `author`, if anyone, has just made.
pub fn announce_changes(runner: &mut Runner, author: Option<ClientId>) {
    for change in runner.db.take_changes() {
        match change {
            Change::Key { db, key, event } => {
                tracking::invalidate(runner, &key, event, author);
                notifications::notify(runner, db, &key, event);
            }
            Change::Flush => tracking::invalidate_all(runner),
        }
    }
}
