//! The keys that clients have asked to WATCH.
//!
//! A watcher is a flag that any change to one of its keys raises. The shard holds it weakly, so
//! UNWATCH and a disconnect need no message: they drop the flag, and its traces are swept later.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};

use super::{Db, DbIndex};

/// Whether any key that a client watches has changed.
#[derive(Clone, Default)]
pub struct WatchFlag(Arc<AtomicBool>);

impl WatchFlag {
    /// The caller holds the watched keys' shards, which orders this after their writes.
    pub fn is_raised(&self) -> bool {
        self.0.load(Ordering::Relaxed)
    }
}

type Watchers = Vec<(DbIndex, Weak<AtomicBool>)>;

#[derive(Default)]
pub(super) struct Watches {
    by_key: HashMap<Box<[u8]>, Watchers, ahash::RandomState>,
    /// Work done, in keys added and ticks passed, toward the cost of the next sweep.
    sweep_credit: usize,
}

/// Raises, and forgets, the watchers in the databases that are `chosen`. Returns whether any is left.
fn raise(watchers: &mut Watchers, chosen: impl Fn(DbIndex) -> bool) -> bool {
    for (_, flag) in watchers.extract_if(.., |(db, _)| chosen(*db)) {
        flag.upgrade().inspect(|flag| flag.store(true, Ordering::Relaxed));
    }
    !watchers.is_empty()
}

impl Watches {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.by_key.is_empty()
    }

    pub fn keys(&self) -> impl Iterator<Item = &[u8]> {
        self.by_key.keys().map(|key| &**key)
    }

    pub fn touch(&mut self, db: DbIndex, key: &[u8]) {
        if self.by_key.get_mut(key).is_some_and(|watchers| !raise(watchers, |other| other == db)) {
            self.by_key.remove(key);
        }
    }

    /// For a change to whole databases.
    pub fn touch_where(&mut self, is_changed: impl Fn(DbIndex, &[u8]) -> bool) {
        self.by_key.retain(|key, watchers| raise(watchers, |db| is_changed(db, key)));
    }

    pub fn tick(&mut self) {
        self.add_sweep_credit(1024);
    }

    fn add_sweep_credit(&mut self, credit: usize) {
        self.sweep_credit += credit;
        if self.sweep_credit > self.by_key.len() {
            self.sweep_credit = 0;
            self.by_key.retain(|_, watchers| {
                watchers.retain(|(_, flag)| flag.strong_count() > 0);
                !watchers.is_empty()
            });
            self.by_key.shrink_to(2 * self.by_key.len());
        }
    }
}

impl Db<'_> {
    /// A key that has already expired goes first, so that its removal is not taken for a change.
    pub fn watch(&mut self, key: &[u8], flag: &WatchFlag) {
        self.peek(key);
        let db = self.index();
        let watches = &mut self.shard_of(key).watches;
        watches.add_sweep_credit(2);
        let watchers = watches.by_key.entry(key.into()).or_default();
        if watchers.len() == watchers.capacity() {
            watchers.retain(|(_, flag)| flag.strong_count() > 0);
        }
        watchers.push((db, Arc::downgrade(&flag.0)));
    }
}
