//! The names that one client has subscribed to.

use std::collections::BTreeSet;
use std::sync::Arc;

/// The three kinds of name that a client can subscribe to.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Topic {
    Channel,
    Pattern,
    ShardChannel,
}

impl Topic {
    pub const ALL: [Self; 3] = [Self::Channel, Self::Pattern, Self::ShardChannel];

    /// What the names of its commands and messages start with.
    pub fn prefix(self) -> &'static str {
        ["", "p", "s"][self as usize]
    }
}

/// One client's subscriptions. They change together with the server's table of subscribers.
#[derive(Default)]
pub struct Subscriptions([BTreeSet<Arc<[u8]>>; 3]);

impl Subscriptions {
    pub fn of(&self, topic: Topic) -> &BTreeSet<Arc<[u8]>> {
        &self.0[topic as usize]
    }

    pub fn is_empty(&self) -> bool {
        self.0.iter().all(BTreeSet::is_empty)
    }

    /// The count in a confirmation: channels and patterns together, or shard channels.
    pub fn count_with(&self, topic: Topic) -> usize {
        match topic {
            Topic::ShardChannel => self.of(topic).len(),
            Topic::Channel | Topic::Pattern => {
                self.of(Topic::Channel).len() + self.of(Topic::Pattern).len()
            }
        }
    }

    /// Returns whether it is new.
    pub fn insert(&mut self, topic: Topic, name: Arc<[u8]>) -> bool {
        self.0[topic as usize].insert(name)
    }

    /// Returns whether it was there.
    pub fn remove(&mut self, topic: Topic, name: &[u8]) -> bool {
        self.0[topic as usize].remove(name)
    }
}
