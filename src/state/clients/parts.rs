//! Where the shards leave their parts of a client's command, for the last of them to put together.

use std::any::Any;
use std::collections::{BTreeMap, VecDeque};

use shardis_shard::ShardId;

use super::Client;

/// A shard can be several commands of a transaction ahead of another. But all run them in the same
/// order, so the oldest parts of all shards belong together. No queue is empty.
#[derive(Default)]
pub(super) struct Parts(BTreeMap<ShardId, VecDeque<Box<dyn Any + Send>>>);

impl Client {
    /// Leaves one shard's part. The last shard to do so gets them all, in the shards' order.
    pub fn gather<T: Any + Send>(&self, shard: ShardId, shards: usize, part: T) -> Option<Vec<T>> {
        let queues = &mut self.profile().parts.0;
        queues.entry(shard).or_default().push_back(Box::new(part));
        if queues.len() < shards {
            return None;
        }
        let oldest = queues.values_mut().filter_map(VecDeque::pop_front);
        let all = oldest.map(|part| *part.downcast().expect("they are of one command")).collect();
        queues.retain(|_, queue| !queue.is_empty());
        if queues.is_empty() {
            // An emptied tree keeps a node.
            *queues = BTreeMap::new();
        }
        Some(all)
    }
}
