//! Channels, their subscribers, and publishing to them.

use std::sync::Arc;

use rpds::{HashTrieMapSync, RedBlackTreeSetSync};
use shardis_shard::command::{Protocol, Reply};
use shardis_shard::text::glob::{self, Case};
use shardis_shard::{Db, ShardId};

use super::{Audience, Content, PubSubTable, Push, Pushes};
use crate::base::clock::OrderKey;
use crate::base::ids::{ConnectionAddress, ConnectionKey};
use crate::state::subscriptions::{Subscriptions, Topic};

/// A change copies one node at each level of the trie, so narrow nodes make it cheap.
const TRIE_DEGREE: u8 = 8;

/// One name's subscribers, by thread, so that a message costs its publisher one push a thread
/// however many they are.
#[derive(Clone, Default)]
struct Subscribers(Vec<(ShardId, RedBlackTreeSetSync<ConnectionKey>)>);

impl Subscribers {
    fn count(&self) -> usize {
        self.0.iter().map(|(_, keys)| keys.size()).sum()
    }

    fn add(&mut self, address: ConnectionAddress) {
        let place = self.0.iter().position(|(thread, _)| *thread == address.thread);
        let place = place.unwrap_or_else(|| {
            self.0.reserve_exact(1);
            self.0.push((address.thread, RedBlackTreeSetSync::new_sync()));
            self.0.len() - 1
        });
        self.0[place].1.insert_mut(address.key);
    }

    fn remove(&mut self, address: ConnectionAddress) {
        self.0.retain_mut(|(thread, keys)| {
            if *thread == address.thread {
                keys.remove_mut(&address.key);
            }
            !keys.is_empty()
        });
    }
}

/// The names of one kind that have subscribers.
#[derive(Clone)]
pub struct Channels(HashTrieMapSync<Arc<[u8]>, Subscribers>);

impl Default for Channels {
    fn default() -> Self {
        Self(HashTrieMapSync::new_sync_with_degree(TRIE_DEGREE))
    }
}

impl Channels {
    pub fn count(&self) -> usize {
        self.0.size()
    }

    pub fn names(&self) -> impl Iterator<Item = &Arc<[u8]>> {
        self.0.keys()
    }

    pub fn subscriber_count(&self, name: &[u8]) -> usize {
        self.0.get(name).map_or(0, Subscribers::count)
    }

    fn add(&mut self, name: Arc<[u8]>, address: ConnectionAddress) {
        let mut subscribers = self.0.get(&name).cloned().unwrap_or_default();
        subscribers.add(address);
        self.0.insert_mut(name, subscribers);
    }

    /// For one that is subscribed.
    fn remove(&mut self, name: &[u8], address: ConnectionAddress) {
        if self.subscriber_count(name) == 1 {
            self.0.remove_mut(name);
        } else if let Some(subscribers) = self.0.get_mut(name) {
            subscribers.remove(address);
        }
    }
}

impl PubSubTable {
    pub fn subscribe(
        &mut self,
        own: &mut Subscriptions,
        address: ConnectionAddress,
        topic: Topic,
        name: &[u8],
    ) {
        let name = Arc::<[u8]>::from(name);
        if own.insert(topic, name.clone()) {
            self.topics[topic as usize].add(name, address);
        }
    }

    pub fn unsubscribe(
        &mut self,
        own: &mut Subscriptions,
        address: ConnectionAddress,
        topic: Topic,
        name: &[u8],
    ) {
        if own.remove(topic, name) {
            self.topics[topic as usize].remove(name, address);
        }
    }

    pub fn unsubscribe_from_all(&mut self, own: Subscriptions, address: ConnectionAddress) {
        for topic in Topic::ALL {
            own.of(topic).iter().for_each(|name| self.topics[topic as usize].remove(name, address));
        }
    }
}

/// Sends a message to a channel or a shard channel. Returns how many subscriptions it matched.
pub fn publish(
    db: &Db,
    pushes: &mut Pushes,
    order_key: OrderKey,
    topic: Topic,
    channel: &[u8],
    payload: &[u8],
) -> usize {
    let table = PubSubTable::of(db);
    let mut body = None;
    let mut send = |subscribers: &Subscribers, topic, pattern: Option<&Arc<[u8]>>| {
        let body = body.get_or_insert_with(|| {
            let mut bytes = Vec::with_capacity(channel.len() + payload.len() + 32);
            let mut reply = Reply::new(&mut bytes, Protocol::Resp2, usize::MAX);
            [channel, payload].iter().for_each(|word| reply.bulk(word));
            Arc::new(bytes)
        });
        for (thread, keys) in &subscribers.0 {
            let content = Content::Message { topic, pattern: pattern.cloned(), body: body.clone() };
            pushes.add(
                *thread,
                Push { order_key, audience: Audience::Subscribers(keys.clone()), content },
            );
        }
        subscribers.count()
    };
    let mut count = table.topics[topic as usize]
        .0
        .get(channel)
        .map_or(0, |subscribers| send(subscribers, topic, None));
    let patterns = &table.topics[Topic::Pattern as usize];
    if topic == Topic::Channel && patterns.count() > 0 {
        for (pattern, subscribers) in &patterns.0 {
            if glob::matches(pattern, channel, Case::Sensitive) {
                count += send(subscribers, Topic::Pattern, Some(pattern));
            }
        }
    }
    count
}
