//! What one shard tells INFO and the metrics. It is copied out, so that adding up and formatting
//! need no shard.

use std::collections::BTreeMap;

use shardis_shard::keyspace::{DatabaseSummary, MemorySettings, ShardStats};
use shardis_shard::{DbIndex, Shard, ShardId};

use crate::base::allocator;
use crate::state::pubsub::ShardExtension;

pub struct DatabaseFigures {
    pub number: usize,
    pub summary: DatabaseSummary,
    pub table_bytes: usize,
    pub deadline_bytes: usize,
}

/// The sizes of the shard's version of the table of listeners.
#[derive(Clone, Copy)]
pub struct ListenerFigures {
    /// For each [`crate::state::subscriptions::Topic`].
    pub names: [usize; 3],
    pub trackers: usize,
    pub prefixes: usize,
}

pub struct ShardFigures {
    pub id: ShardId,
    pub stats: ShardStats,
    /// Those that have keys, in order.
    pub databases: Vec<DatabaseFigures>,
    pub changes: u64,
    pub memory_settings: MemorySettings,
    /// In the pages of its heap, but in no entry.
    pub heap_waste_bytes: usize,
    pub defrag_cpu_percent: usize,
    pub garbage: usize,
    pub local_deadlines: usize,
    pub waited_keys: usize,
    /// Those whose removal would wake a client.
    pub keys_waited_on_loss: usize,
    pub tracked_keys: usize,
    pub tracked_items: usize,
    pub listeners: ListenerFigures,
}

impl ShardFigures {
    /// Also brings the shard's part of the memory in use up to date.
    pub fn of(shard: &Shard) -> Self {
        allocator::adjust(shard.take_entry_bytes_change());
        let with_keys = shard.databases().enumerate().filter(|(_, summary)| summary.keys > 0);
        let databases = with_keys.filter_map(|(number, summary)| {
            let db = DbIndex::new(number as i64, number + 1)?;
            let (table_bytes, deadline_bytes) = shard.index_bytes(db);
            Some(DatabaseFigures { number, summary, table_bytes, deadline_bytes })
        });
        let (waited_keys, keys_waited_on_loss) = shard.waited_keys();
        let extension = ShardExtension::of(shard);
        let table = extension.table();
        Self {
            id: shard.id(),
            stats: shard.stats,
            databases: databases.collect(),
            changes: shard.changes(),
            memory_settings: *shard.memory_settings(),
            heap_waste_bytes: shard.entry_page_bytes() - shard.entry_bytes(),
            defrag_cpu_percent: shard.defrag_cpu_percent(),
            garbage: shard.garbage_count(),
            local_deadlines: shard.local_deadline_count(),
            waited_keys,
            keys_waited_on_loss,
            tracked_keys: extension.tracked.key_count(),
            tracked_items: extension.tracked.item_count(),
            listeners: ListenerFigures {
                names: table.topics.each_ref().map(|channels| channels.count()),
                trackers: table.trackers.size(),
                prefixes: table.prefixes.size(),
            },
        }
    }

    pub fn of_each(shards: &[Box<Shard>]) -> Vec<Self> {
        shards.iter().map(|shard| Self::of(shard)).collect()
    }

    /// The shards' parts of each database that has keys, by its number.
    pub fn by_database(shards: &[Self]) -> BTreeMap<usize, Vec<&DatabaseFigures>> {
        let mut all = BTreeMap::<_, Vec<_>>::new();
        for part in shards.iter().flat_map(|shard| &shard.databases) {
            all.entry(part.number).or_default().push(part);
        }
        all
    }
}
