//! The deadlines that a writable replica's own clients have set.
//!
//! A replica only hides an expired key, and waits for its primary to remove it. The primary knows
//! nothing of these keys, so the sweep removes them.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::{Db, DbIndex, Expiry, KeyEdit, Shard, UnixMs};

#[derive(Default)]
pub(super) struct LocalDeadlines {
    by_key: ahash::HashMap<(u16, Arc<[u8]>), UnixMs>,
    by_time: BTreeSet<(UnixMs, u16, Arc<[u8]>)>,
}

impl LocalDeadlines {
    #[cold]
    fn insert(&mut self, db: DbIndex, key: Arc<[u8]>, deadline: UnixMs) {
        if let Some(earlier) = self.by_key.insert((db.0, key.clone()), deadline) {
            self.by_time.remove(&(earlier, db.0, key.clone()));
        }
        self.by_time.insert((deadline, db.0, key));
    }

    pub fn has_due(&self, now: UnixMs) -> bool {
        self.by_time.first().is_some_and(|first| first.0 < now)
    }
}

impl Shard {
    pub fn local_deadline_count(&self) -> usize {
        self.local_deadlines.by_key.len()
    }
}

impl KeyEdit<'_, '_> {
    /// Comes after the key is given a deadline. A primary's stream runs with expiry ignored, so a
    /// write that finds it hidden is a client's.
    #[inline]
    pub(super) fn note_deadline(&mut self, deadline: UnixMs) {
        if self.shard.expiry == Expiry::Hide && self.shard.writes_as_replica {
            self.shard.local_deadlines.insert(self.db, self.key.into(), deadline);
        }
    }
}

impl Db<'_> {
    /// Removes the key that is due first in this view's first shard, unless it has changed since.
    pub(super) fn sweep_local_deadline(&mut self) {
        let shard = &mut *self.shards[0];
        let Some((deadline, db, key)) = shard.local_deadlines.by_time.pop_first() else { return };
        shard.local_deadlines.by_key.remove(&(db, key.clone()));
        let entry = shard.tables[usize::from(db)].dict.get(&key);
        if entry.is_some_and(|entry| entry.deadline() == Some(deadline)) {
            self.in_database(DbIndex(db), |view| view.find(&key).remove_hidden());
        }
    }
}
