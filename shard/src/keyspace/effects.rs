//! What a command's writes leave for the server to act on once the command has finished.

use super::journal::Journal;
use super::waiters::ReadyKeys;
use super::{Db, DbIndex, Event};

pub enum Change {
    /// Recorded only for a shard that [reports its changes](super::Shard::reports_changes).
    Key { db: DbIndex, key: Box<[u8]>, event: Event },
    /// FLUSHDB or FLUSHALL.
    Flush,
    /// The RDB file is to be written soon, if there are save points.
    SaveDue,
}

#[derive(Default)]
pub(super) struct Effects {
    pub ready: ReadyKeys,
    pub changes: Vec<Change>,
    pub journal: Journal,
}

impl Db<'_> {
    /// Whether there are changes or a journal to take, or waiters to serve.
    #[inline]
    pub fn has_effects(&self) -> bool {
        !self.effects.ready.is_empty()
            | !self.effects.changes.is_empty()
            | !self.effects.journal.is_empty()
    }

    pub(crate) fn ask_for_save(&mut self) {
        self.effects.changes.push(Change::SaveDue);
    }

    pub fn take_changes(&mut self) -> Vec<Change> {
        std::mem::take(&mut self.effects.changes)
    }
}
