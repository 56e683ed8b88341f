//! Something for a thread to write to its connections, at a given point in the order of things.

use std::sync::Arc;
use std::sync::atomic::{AtomicIsize, Ordering::Relaxed};

use rpds::RedBlackTreeSetSync;
use shardis_shard::ShardId;

use crate::base::clock::OrderKey;
use crate::base::ids::{ClientId, ConnectionKey};
use crate::state::clients::Client;
use crate::state::subscriptions::Topic;

pub struct Push {
    pub order_key: OrderKey,
    pub audience: Audience,
    pub content: Content,
}

pub enum Audience {
    /// Those that have left since are passed over.
    Subscribers(RedBlackTreeSetSync<ConnectionKey>),
    /// A client that may have moved or left since.
    Client(Arc<Client>),
    /// A connection that is waiting for this.
    Connection(ConnectionKey),
}

#[derive(Clone)]
pub enum Content {
    /// A reply to a connection that also gets pushes, and so has to wait its turn among them.
    Reply(Vec<u8>),
    /// `body` is the channel and the payload, encoded once for all who get them.
    Message {
        topic: Topic,
        pattern: Option<Arc<[u8]>>,
        body: Arc<Vec<u8>>,
    },
    /// A key has changed, or without one, all have.
    Invalidation(Option<Box<[u8]>>),
    /// A key under a tracked prefix has changed. These are sent together, by prefix.
    PrefixInvalidation {
        prefix: Arc<[u8]>,
        key: Box<[u8]>,
    },
    RedirectBroken(ClientId),
    /// A subscription has ended because its channel's slot has left. `count` of its kind remain.
    SlotLeft {
        channel: Arc<[u8]>,
        count: usize,
    },
    /// A command, encoded once for all monitors.
    MonitorLine(Arc<Vec<u8>>),
}

impl Push {
    /// About how many bytes delivering it will write.
    pub fn weight(&self) -> usize {
        let len = match &self.content {
            Content::Reply(_) => return 0,
            Content::Message { body, .. } | Content::MonitorLine(body) => body.len(),
            Content::Invalidation(Some(key)) | Content::PrefixInvalidation { key, .. } => key.len(),
            Content::SlotLeft { channel, .. } => channel.len(),
            Content::Invalidation(None) | Content::RedirectBroken(_) => 0,
        };
        let copies = if let Audience::Subscribers(keys) = &self.audience { keys.size() } else { 1 };
        size_of::<Self>() + len * copies
    }
}

/// The pushes that a thread has made and not yet sent, for each receiving thread.
#[derive(Default)]
pub struct Pushes {
    by_thread: Vec<Vec<Push>>,
    weight: usize,
}

impl Pushes {
    pub fn add(&mut self, to: ShardId, push: Push) {
        if self.by_thread.len() <= to.index() {
            self.by_thread.resize_with(to.index() + 1, Vec::new);
        }
        self.weight += push.weight();
        self.by_thread[to.index()].push(push);
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.by_thread.is_empty()
    }

    /// Their [`Push::weight`] together.
    pub fn weight(&self) -> usize {
        self.weight
    }

    pub fn drain(&mut self) -> impl Iterator<Item = (ShardId, Vec<Push>)> {
        self.weight = 0;
        let all = self.by_thread.drain(..).enumerate();
        all.filter(|(_, pushes)| !pushes.is_empty()).map(|(to, pushes)| (ShardId::new(to), pushes))
    }
}

/// A thread adds to the backlog's total when its own part has changed by this much.
const UNREPORTED_WEIGHT_MAX: usize = 8 << 10;

#[derive(Default)]
#[repr(align(128))]
struct Weight(AtomicIsize);

/// The weight of the pushes that have been sent and not yet delivered, on all threads.
pub struct PushBacklog {
    total: Weight,
    /// What each thread has sent, less what it has delivered, since it last added to the total.
    unreported: Box<[Weight]>,
}

impl PushBacklog {
    pub fn new(threads: usize) -> Self {
        Self {
            total: Weight::default(),
            unreported: (0..threads).map(|_| Weight::default()).collect(),
        }
    }

    /// Only `thread` itself may call this.
    pub fn change(&self, thread: ShardId, weight: isize) {
        let own = &self.unreported[thread.index()].0;
        let unreported = own.load(Relaxed) + weight;
        own.store(unreported, Relaxed);
        if unreported.unsigned_abs() > UNREPORTED_WEIGHT_MAX {
            self.report(thread);
        }
    }

    /// The same goes for this, which makes the total exact as far as that thread is concerned.
    pub fn report(&self, thread: ShardId) {
        let unreported = self.unreported[thread.index()].0.swap(0, Relaxed);
        if unreported != 0 {
            self.total.0.fetch_add(unreported, Relaxed);
        }
    }

    #[inline]
    pub fn weight_seen_by(&self, thread: ShardId) -> usize {
        let own = self.unreported[thread.index()].0.load(Relaxed);
        (self.total.0.load(Relaxed) + own).max(0).cast_unsigned()
    }
}
