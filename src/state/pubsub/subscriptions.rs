//! Channels, their subscribers, and publishing to them.

use std::collections::HashMap;
use std::sync::Arc;

use shardis_shard::command::{Protocol, Reply};
use shardis_shard::text::glob::{self, Case};
use shardis_shard::{Db, ShardId};

use super::{Audience, Content, PubSubTable, Push, Pushes};
use crate::base::clock::OrderKey;
use crate::base::ids::{ConnectionAddress, ConnectionKey};
use crate::state::subscriptions::{Subscriptions, Topic};

/// One name's subscribers, by thread, so that a message costs its publisher one push a thread
/// however many they are. A list is copied only if it changes while a push still refers to it.
#[derive(Default)]
pub struct Subscribers(Vec<(ShardId, Arc<Vec<ConnectionKey>>)>);

impl Subscribers {
    pub fn count(&self) -> usize {
        self.0.iter().map(|(_, keys)| keys.len()).sum()
    }

    fn add(&mut self, address: ConnectionAddress) {
        match self.0.iter_mut().find(|(thread, _)| *thread == address.thread) {
            Some((_, keys)) => Arc::make_mut(keys).push(address.key),
            None => self.0.push((address.thread, Arc::new(vec![address.key]))),
        }
    }

    fn remove(&mut self, address: ConnectionAddress) {
        self.0.retain_mut(|(thread, keys)| {
            if *thread == address.thread {
                Arc::make_mut(keys).retain(|&key| key != address.key);
            }
            !keys.is_empty()
        });
    }
}

pub type Channels = HashMap<Arc<[u8]>, Subscribers>;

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
            self.topics[topic as usize].entry(name).or_default().add(address);
        }
    }

    pub fn unsubscribe(
        &mut self,
        own: &mut Subscriptions,
        address: ConnectionAddress,
        topic: Topic,
        name: &[u8],
    ) {
        let channels = &mut self.topics[topic as usize];
        if own.remove(topic, name)
            && let Some(subscribers) = channels.get_mut(name)
        {
            subscribers.remove(address);
            if subscribers.0.is_empty() {
                channels.remove(name);
            }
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
        .get(channel)
        .map_or(0, |subscribers| send(subscribers, topic, None));
    if topic == Topic::Channel {
        for (pattern, subscribers) in &table.topics[Topic::Pattern as usize] {
            if glob::matches(pattern, channel, Case::Sensitive) {
                count += send(subscribers, Topic::Pattern, Some(pattern));
            }
        }
    }
    count
}
