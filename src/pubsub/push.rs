//! Something for a thread to write to its connections, at a given point in the order of things.

use std::sync::Arc;

use super::Topic;
use crate::clients::{Client, ClientId, ConnectionKey};
use crate::clock::OrderKey;

pub struct Push {
    pub order_key: OrderKey,
    pub audience: Audience,
    pub content: Content,
}

pub enum Audience {
    /// Those that have left since are passed over.
    Subscribers(Arc<Vec<ConnectionKey>>),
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
        let copies = if let Audience::Subscribers(keys) = &self.audience { keys.len() } else { 1 };
        size_of::<Self>() + len * copies
    }
}
