//! Who listens to what, and how that reaches each shard.
//!
//! A change is a ticket that every shard runs alone, so shards can be at different versions of the
//! table. Versions share all that did not change, and each links to the next. The first shard to
//! reach a change makes the next version; the others only follow the link.

use std::cell::Cell;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::thread;
use std::time::Duration;

use rpds::RedBlackTreeMapSync;
use shardis_shard::{Db, Shard, ShardId};

use super::subscriptions::Channels;
use super::tracking::{TrackedKeys, Trackers};
use crate::base::clock;
use crate::config::Config;
use crate::config::event_filter::EventFilter;
use crate::state::topology::Routes;

/// A copy is cheap, whatever its size.
#[derive(Clone, Default)]
pub struct PubSubTable {
    /// One table for each [`super::Topic`].
    pub topics: [Channels; 3],
    /// The clients that have tracking on.
    pub trackers: Trackers,
    /// Those of them that track by prefix.
    pub prefixes: RedBlackTreeMapSync<Arc<[u8]>, Trackers>,
    pub events: EventFilter,
    /// `tracking-table-max-keys`, and how many shards divide it.
    tracked_keys_limit: Option<(usize, usize)>,
}

impl PubSubTable {
    pub fn configure(&mut self, config: &Config) {
        self.events = config.notify_keyspace_events;
        let total = config.tracking_table_max_keys;
        self.tracked_keys_limit = (total > 0).then_some((total, config.shards));
    }

    pub fn tracked_keys_max(&self, shard: ShardId) -> usize {
        self.tracked_keys_limit.map_or(usize::MAX, |(total, shards)| {
            total / shards + usize::from(shard.index() < total % shards)
        })
    }

    pub fn of<'a>(db: &'a Db) -> &'a Self {
        ShardExtension::of(&db.shards()[0]).table()
    }

    /// Takes the shards at hand to the next version. If no other shard has been here first,
    /// `change` makes that version, and its result is returned.
    ///
    /// Every shard must call this exactly once for each change. So a command that runs on each
    /// shard alone decides nothing outside `change`, not even whether its arguments are valid.
    pub fn change<R>(db: &mut Db, change: impl FnOnce(&mut Self) -> R) -> Option<R> {
        let (first, others) = db.shards_mut().split_first_mut().expect("a view has a shard");
        let version = &mut ShardExtension::of_mut(first).version;
        let result = TableVersion::advance(version, change);
        for shard in others {
            shard.reports_changes = version.table.follows_changes();
            ShardExtension::of_mut(shard).version = version.clone();
        }
        first.reports_changes = version.table.follows_changes();
        result
    }

    /// Whether anyone is to be told of changes to keys.
    fn follows_changes(&self) -> bool {
        let has_subscribers = self.topics.iter().any(|channels| channels.count() > 0);
        !self.trackers.is_empty() || (has_subscribers && self.events.is_on())
    }
}

/// The table between two changes. It lasts until the slowest shard has left it.
pub struct TableVersion {
    pub(super) table: PubSubTable,
    /// A shard has begun to make the next.
    is_claimed: AtomicBool,
    next: OnceLock<Arc<Self>>,
}

impl TableVersion {
    pub fn new(table: PubSubTable) -> Arc<Self> {
        Arc::new(Self { table, is_claimed: false.into(), next: OnceLock::new() })
    }

    fn advance<R>(this: &mut Arc<Self>, change: impl FnOnce(&mut PubSubTable) -> R) -> Option<R> {
        // With no shard here, behind or ahead, this is the only one, and needs no copy.
        if let Some(only) = Arc::get_mut(this).filter(|it| it.next.get().is_none()) {
            return Some(change(&mut only.table));
        }
        let mut result = None;
        if this.next.get().is_none() && !this.is_claimed.swap(true, Relaxed) {
            let mut table = this.table.clone();
            result = Some(change(&mut table));
            _ = this.next.set(Self::new(table));
        }
        *this = this.next.get().unwrap_or_else(|| this.await_next()).clone();
        result
    }

    /// For a shard that has caught up with the one that is making the change. One change is soon
    /// made. But in a pipeline of them it would catch up at each, so it lets the other get ahead.
    #[cold]
    fn await_next(&self) -> &Arc<Self> {
        const SPIN_NS: u64 = 10_000;
        const PAUSE: Duration = Duration::from_micros(100);
        thread_local! {
            static LAST_WAIT_ENDED_NS: Cell<u64> = const { Cell::new(0) };
        }
        let started_ns = clock::monotonic_ns();
        let is_in_pipeline = started_ns < LAST_WAIT_ENDED_NS.get() + SPIN_NS;
        loop {
            let now_ns = clock::monotonic_ns();
            match self.next.get() {
                Some(next) => {
                    LAST_WAIT_ENDED_NS.set(now_ns);
                    return next;
                }
                None if is_in_pipeline || now_ns > started_ns + SPIN_NS => thread::sleep(PAUSE),
                None => std::hint::spin_loop(),
            }
        }
    }
}

impl Drop for TableVersion {
    /// In a loop, since a long chain would overflow the stack.
    fn drop(&mut self) {
        while let Some(mut next) = self.next.take().and_then(Arc::into_inner) {
            self.next = std::mem::take(&mut next.next);
        }
    }
}

/// What travels with each shard.
pub struct ShardExtension {
    pub(super) version: Arc<TableVersion>,
    pub tracked: TrackedKeys,
    /// In cluster mode, those in force at the shard's place in the order of things.
    pub routes: Option<Arc<Routes>>,
}

impl ShardExtension {
    pub fn new(version: Arc<TableVersion>, routes: Option<Arc<Routes>>) -> Self {
        Self { version, tracked: TrackedKeys::default(), routes }
    }

    pub fn table(&self) -> &PubSubTable {
        &self.version.table
    }

    pub fn of(shard: &Shard) -> &Self {
        shard.extension.downcast_ref().expect("every shard gets its extension at start")
    }

    pub fn of_mut(shard: &mut Shard) -> &mut Self {
        shard.extension.downcast_mut().expect("every shard gets its extension at start")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn set_limit(version: &mut Arc<TableVersion>, total: usize) -> Option<()> {
        TableVersion::advance(version, |table| table.tracked_keys_limit = Some((total, 1)))
    }

    #[test]
    fn a_shard_that_lags_passes_through_each_version() {
        let mut leader = TableVersion::new(PubSubTable::default());
        let mut follower = leader.clone();
        (1..=3).for_each(|total| assert!(set_limit(&mut leader, total).is_some()));
        for total in 1..=3 {
            assert!(set_limit(&mut follower, 0).is_none());
            assert_eq!(follower.table.tracked_keys_max(ShardId::default()), total);
        }
        assert!(set_limit(&mut follower, 4).is_some());
        assert_eq!(leader.table.tracked_keys_max(ShardId::default()), 3);
    }

    #[test]
    fn a_long_chain_is_dropped_without_recursion() {
        let oldest = TableVersion::new(PubSubTable::default());
        let mut newest = oldest.clone();
        (0..100_000).for_each(|total| _ = set_limit(&mut newest, total));
        drop(oldest);
        assert_eq!(Arc::strong_count(&newest), 1);
    }
}
