//! Channels, their subscribers, and publishing to them.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use shardis_shard::ShardId;
use shardis_shard::command::{Protocol, Reply};
use shardis_shard::text::glob::{self, Case};

use super::{Audience, Content, PubSubTable, Push};
use crate::clients::{ConnectionAddress, ConnectionKey};
use crate::ordering::Runner;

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

/// One client's subscriptions. They change together with the hub.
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

    pub fn add(
        &mut self,
        table: &mut PubSubTable,
        address: ConnectionAddress,
        topic: Topic,
        name: &[u8],
    ) {
        let name = Arc::<[u8]>::from(name);
        if self.0[topic as usize].insert(name.clone()) {
            table.topics[topic as usize].entry(name).or_default().add(address);
        }
    }

    pub fn remove(
        &mut self,
        table: &mut PubSubTable,
        address: ConnectionAddress,
        topic: Topic,
        name: &[u8],
    ) {
        let channels = &mut table.topics[topic as usize];
        if self.0[topic as usize].remove(name)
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
pub fn publish(runner: &mut Runner, topic: Topic, channel: &[u8], payload: &[u8]) -> usize {
    let (table, order_key, context) =
        (PubSubTable::of(&runner.db), runner.order_key, &mut *runner.context);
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
            context.push(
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
