//! What a shard does differently while keys are loaded into it.

use super::table::Table;
use super::{Db, DbIndex, Reclaim, Shard};

/// What [`Shard::begin_loading`] has put aside.
#[must_use]
pub struct Paused {
    reports_changes: bool,
    is_journalling: bool,
    changes: u64,
    uses_standby: bool,
}

impl Shard {
    /// Until [`Shard::end_loading`], stored keys are not counted, reported or journalled. With
    /// `uses_standby` they go to a second set of databases, which commands never see. No snapshot
    /// may begin while there is one, since its keys would miss the change of marks.
    pub fn begin_loading(&mut self, uses_standby: bool) -> Paused {
        if uses_standby {
            self.swap_standby();
        }
        Paused {
            reports_changes: std::mem::take(&mut self.reports_changes),
            is_journalling: std::mem::take(&mut self.is_journalling),
            changes: self.changes,
            uses_standby,
        }
    }

    pub fn end_loading(&mut self, paused: Paused) {
        if paused.uses_standby {
            self.swap_standby();
        }
        (self.reports_changes, self.is_journalling, self.changes) =
            (paused.reports_changes, paused.is_journalling, paused.changes);
    }

    fn swap_standby(&mut self) {
        if self.standby.is_empty() {
            self.standby = self.tables.iter().map(|_| Table::default()).collect();
        }
        std::mem::swap(&mut self.tables, &mut self.standby);
    }

    pub fn discard_standby(&mut self) {
        let tables = std::mem::take(&mut self.standby).into_iter();
        tables.for_each(|table| self.free_table(table, Reclaim::InBackground));
    }

    /// Sizes an empty database for about this many keys, until [`Shard::end_reservations`].
    pub fn reserve(&mut self, db: DbIndex, keys: usize) {
        self.tables[db.get()].dict.reserve(keys);
    }

    pub fn end_reservations(&mut self) {
        self.tables.iter_mut().for_each(|table| table.dict.end_reservation());
    }
}

impl Db<'_> {
    /// Puts the standby databases in place of those in use.
    pub fn adopt_standby(&mut self, reclaim: Reclaim) {
        self.flush(None, reclaim);
        self.journal_nothing();
        for shard in self.shards.iter_mut() {
            shard.swap_standby();
            shard.discard_standby();
        }
    }
}
