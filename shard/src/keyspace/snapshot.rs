//! A shard's keys as they were at one instant, the *cut*, handed out while the shard goes on.
//!
//! Every entry has a one-bit mark, and the cut flips which value means "saved". A walk then saves
//! and marks the entries in small steps, a write to an unmarked entry saves it first, and new
//! entries are born marked. So each key of the cut is saved exactly once, as it was, though the
//! walk's cursor may repeat keys. The walk must always finish, or the marks would be out of step.
//!
//! A large value is saved in steps of its own, ahead of the walk. The server makes its writers wait
//! for that. One that comes all the same pays for saving the rest at once.

use super::table::Table;
use super::{DbIndex, Entry, Reclaim, Shard};
use crate::dict::{KeyHash, Keyed, Position};

const STEP_BUCKETS: usize = 16;
/// How much of a large value one step saves.
const STEP_BYTES: usize = 16 << 10;
/// A value of this size takes about a millisecond to save.
const LARGE_BYTES: usize = 256 << 10;

/// Where a snapshot's keys go. It never makes the shard wait.
pub trait SnapshotSink: Send {
    /// Whether the walk should go on. Keys that are about to change arrive regardless.
    fn has_room(&self) -> bool;

    /// Returns the bytes that the key took.
    fn save(&mut self, db: DbIndex, entry: &Entry) -> usize;

    /// Starts on a large value. Until it is finished no other is begun, and it does not change.
    fn begin_large(&mut self, db: DbIndex, entry: &Entry);

    /// Saves about `bytes_goal` more of it. Returns whether it is finished.
    fn resume_large(&mut self, entry: &Entry, bytes_goal: usize) -> bool;

    /// One of the keys that [`Shard::large_keys`] listed at the cut is saved.
    fn release(&mut self, key: KeyHash);

    /// Whether a writer is waiting for this key.
    fn is_wanted(&self, key: KeyHash) -> bool;

    /// Every key has been saved.
    fn finish(self: Box<Self>);
}

/// A table's part in the snapshot. It stays with the table through SWAPDB and FLUSHDB.
#[derive(Clone, Copy)]
pub(super) struct Cut {
    /// The table's number at the cut.
    db: DbIndex,
    /// `None` once the walk has passed every bucket.
    cursor: Option<u64>,
}

struct LargeKey {
    db: DbIndex,
    key: Box<[u8]>,
}

pub(super) struct Snapshot {
    sink: Box<dyn SnapshotSink>,
    /// Tables of the cut that have been flushed since.
    pub flushed: Vec<Table>,
    /// Some may have been saved since they were listed.
    large: Vec<LargeKey>,
    under_way: Option<LargeKey>,
}

impl Snapshot {
    fn save(&mut self, db: DbIndex, entry: &Entry, mark: bool) -> usize {
        entry.set_mark(mark);
        self.sink.save(db, entry)
    }

    fn finish_large(&mut self, entry: &Entry, mark: bool) {
        entry.set_mark(mark);
        if entry.is_large() {
            self.sink.release(KeyHash::of(entry.key()));
        }
    }

    /// Takes one step with a large value. Returns false if none is left.
    fn step_large(&mut self, tables: &[Table], mark: bool) -> bool {
        let is_begun = self.under_way.is_some();
        let Some(large) = self.under_way.take().or_else(|| {
            let is_wanted = |large: &LargeKey| self.sink.is_wanted(KeyHash::of(&large.key));
            let wanted = self.large.iter().position(is_wanted);
            wanted.map(|place| self.large.swap_remove(place)).or_else(|| self.large.pop())
        }) else {
            return false;
        };
        let flushed = std::mem::take(&mut self.flushed);
        let is_its_table = |table: &&Table| table.cut.is_some_and(|cut| cut.db == large.db);
        let entry = tables.iter().chain(&flushed).find(is_its_table);
        if let Some(entry) = entry.and_then(|table| table.dict.get(&large.key))
            && entry.mark() != mark
        {
            if !is_begun {
                self.sink.begin_large(large.db, entry);
            }
            if self.sink.resume_large(entry, STEP_BYTES) {
                self.finish_large(entry, mark);
            } else {
                self.under_way = Some(large);
            }
        }
        self.flushed = flushed;
        true
    }

    /// Walks a few buckets of a table, loading each kind of memory a pass ahead of its use.
    fn step_walk(&mut self, table: &Table, Cut { db, cursor }: Cut, mark: bool) -> Option<u64> {
        let steps = |step: &dyn Fn(u64) -> u64, count| {
            std::iter::successors(cursor, |&cursor| Some(step(cursor)).filter(|&next| next != 0))
                .take(count)
                .count()
        };
        steps(&|cursor| table.dict.prefetch_scan(cursor), 2 * STEP_BUCKETS);
        steps(&|cursor| table.dict.scan(cursor, Entry::prefetch), STEP_BUCKETS);
        let (mut cursor, mut bytes) = (cursor?, 0);
        for _ in 0..STEP_BUCKETS {
            cursor = table.dict.scan(cursor, |entry| {
                if entry.mark() == mark {
                } else if entry.any_object().is_some() && entry.memory_bytes(4) > LARGE_BYTES {
                    self.large.push(LargeKey { db, key: entry.key().into() });
                } else {
                    bytes += self.save(db, entry, mark);
                }
            });
            if cursor == 0 || bytes >= STEP_BYTES {
                break;
            }
        }
        (cursor != 0).then_some(cursor)
    }
}

impl Shard {
    /// The keys whose writers should wait until a snapshot has saved them.
    pub fn large_keys(&self) -> impl Iterator<Item = KeyHash> {
        self.tables.iter().flat_map(|table| &table.large_keys).map(|key| KeyHash::of(key))
    }

    /// Makes the cut. The last snapshot must have finished.
    pub fn begin_snapshot(&mut self, sink: Box<dyn SnapshotSink>) {
        assert!(self.snapshot.is_none());
        self.saved_mark = !self.saved_mark;
        let mut large = Vec::new();
        for (index, table) in self.tables.iter_mut().enumerate() {
            let db = DbIndex(index as u16);
            table.cut = (!table.dict.is_empty()).then_some(Cut { db, cursor: Some(0) });
            large.extend(table.large_keys.iter().map(|key| LargeKey { db, key: key.clone() }));
        }
        self.snapshot =
            Some(Box::new(Snapshot { sink, flushed: Vec::new(), large, under_way: None }));
    }

    #[inline]
    pub fn is_saving(&self) -> bool {
        self.snapshot.is_some()
    }

    /// Whether a snapshot has yet to save this entry.
    pub fn is_unsaved(&self, entry: &Entry) -> bool {
        entry.mark() != self.saved_mark
    }

    /// Whether a snapshot is part-way through this entry's value, or will need several steps for it.
    #[inline]
    pub(super) fn is_saving_in_steps(&self, entry: &Entry) -> bool {
        self.is_saving()
            && self.is_unsaved(entry)
            && (entry.is_large() || entry.memory_bytes(4) > LARGE_BYTES)
    }

    #[inline]
    pub fn has_snapshot_work(&self) -> bool {
        self.snapshot.as_ref().is_some_and(|snapshot| snapshot.sink.has_room())
    }

    /// Some tens of microseconds of the snapshot's work.
    pub fn snapshot_step(&mut self) {
        self.timed_for_snapshot(Self::untimed_snapshot_step);
    }

    fn timed_for_snapshot(&mut self, work: impl FnOnce(&mut Self)) {
        let started_ns = (self.stopwatch)();
        work(self);
        let longest = &mut self.stats.snapshot_step_max_ns;
        *longest = ((self.stopwatch)() - started_ns).max(*longest);
    }

    fn untimed_snapshot_step(&mut self) {
        let Some(mut snapshot) = self.snapshot.take() else { return };
        if !snapshot.step_large(&self.tables, self.saved_mark) {
            let mut flushed = std::mem::take(&mut snapshot.flushed);
            let unwalked = flushed
                .iter_mut()
                .chain(&mut self.tables)
                .find_map(|table| Some((table.cut.filter(|cut| cut.cursor.is_some())?, table)));
            let Some((cut, table)) = unwalked else {
                self.tables.iter_mut().for_each(|table| table.cut = None);
                for table in flushed {
                    self.free_table(table, Reclaim::InBackground);
                }
                return snapshot.sink.finish();
            };
            table.cut =
                Some(Cut { cursor: snapshot.step_walk(table, cut, self.saved_mark), ..cut });
            snapshot.flushed = flushed;
        }
        self.snapshot = Some(snapshot);
    }

    /// For an entry that is about to be changed or removed, while a snapshot runs.
    #[inline(never)]
    pub(super) fn save_before_write(&mut self, db: DbIndex, position: Position) {
        match self.tables[db.get()].dict.at(position) {
            entry if !self.is_unsaved(entry) => {}
            entry if entry.is_large() => self.timed_for_snapshot(|it| it.save_at(db, position)),
            _ => self.save_at(db, position),
        }
    }

    fn save_at(&mut self, db: DbIndex, position: Position) {
        let (table, mark) = (&self.tables[db.get()], self.saved_mark);
        let entry = table.dict.at(position);
        let (Some(snapshot), Some(cut)) = (&mut self.snapshot, table.cut) else {
            return;
        };
        let is_this = |large: &mut LargeKey| large.db == cut.db && *large.key == *entry.key();
        if snapshot.under_way.take_if(is_this).is_some() {
            while !snapshot.sink.resume_large(entry, LARGE_BYTES) {}
        } else {
            snapshot.sink.save(cut.db, entry);
        }
        snapshot.finish_large(entry, mark);
    }
}

#[cfg(test)]
mod tests;
