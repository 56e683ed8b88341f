//! Who listens to what, and how that reaches each shard.

use std::collections::BTreeMap;
use std::sync::Arc;

use shardis_shard::{Db, Shard, ShardId};

use super::subscriptions::Channels;
use super::tracking::TrackedKeys;
use crate::base::ids::ClientId;
use crate::config::Config;
use crate::config::event_filter::EventFilter;
use crate::state::clients::Client;
use crate::state::topology::Routes;

#[derive(Default)]
pub struct PubSubTable {
    /// One table for each [`super::Topic`].
    pub topics: [Channels; 3],
    /// The clients that have tracking on.
    pub trackers: BTreeMap<ClientId, Arc<Client>>,
    /// Those of them that track by prefix.
    pub prefixes: BTreeMap<Arc<[u8]>, Vec<Arc<Client>>>,
    pub events: EventFilter,
    /// Each shard's share of `tracking-table-max-keys`; empty for no limit.
    tracked_keys_max: Vec<usize>,
}

impl PubSubTable {
    pub fn configure(&mut self, config: &Config) {
        self.events = config.notify_keyspace_events;
        let (total, shards) = (config.tracking_table_max_keys, config.shards);
        let share = |index| total / shards + usize::from(index < total % shards);
        self.tracked_keys_max = (0..shards).filter(|_| total > 0).map(share).collect();
    }

    pub fn tracked_keys_max(&self, shard: ShardId) -> usize {
        self.tracked_keys_max.get(shard.index()).copied().unwrap_or(usize::MAX)
    }

    pub fn of<'a>(db: &'a Db) -> &'a Self {
        &ShardExtension::of(&db.shards()[0]).table
    }

    /// Changes the table. The view must hold every shard.
    pub fn change<R>(db: &mut Db, change: impl FnOnce(&mut Self) -> R) -> R {
        let placeholder = Arc::new(Self::default());
        let shards = db.shards_mut().iter_mut();
        let handles = shards.map(|shard| {
            std::mem::replace(&mut ShardExtension::of_mut(shard).table, placeholder.clone())
        });
        let mut table = handles.reduce(|kept, _| kept).expect("a view has a shard");
        let result = change(Arc::get_mut(&mut table).expect("only shards refer to the table"));
        let has_subscribers = table.topics.iter().any(|channels| !channels.is_empty());
        for shard in db.shards_mut() {
            shard.reports_changes =
                !table.trackers.is_empty() || (has_subscribers && table.events.is_on());
            ShardExtension::of_mut(shard).table = table.clone();
        }
        result
    }
}

/// What travels with each shard.
pub struct ShardExtension {
    pub(super) table: Arc<PubSubTable>,
    pub tracked: TrackedKeys,
    /// In cluster mode, those in force at the shard's place in the order of things.
    pub routes: Option<Arc<Routes>>,
}

impl ShardExtension {
    pub fn new(table: Arc<PubSubTable>, routes: Option<Arc<Routes>>) -> Self {
        Self { table, tracked: TrackedKeys::default(), routes }
    }

    pub fn of(shard: &Shard) -> &Self {
        shard.extension.downcast_ref().expect("every shard gets its extension at start")
    }

    pub fn of_mut(shard: &mut Shard) -> &mut Self {
        shard.extension.downcast_mut().expect("every shard gets its extension at start")
    }
}
