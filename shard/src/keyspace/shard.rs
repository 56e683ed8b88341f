//! One shard: its part of every database, with the memory and counters that go with it.
//!
//! A shard is a plain value. Whichever thread holds it may use it, which is how it is lent.

use std::any::Any;
use std::cell::Cell;
use std::sync::Arc;

use super::access::Usage;
use super::background::Sweep;
use super::defrag::Defrag;
use super::eviction::Evictor;
use super::garbage::Garbage;
use super::local_deadlines::LocalDeadlines;
use super::snapshot::Snapshot;
use super::table::Table;
use super::waiters::Waiters;
use super::watches::Watches;
use super::{BigKey, DbIndex, Entry, MemorySettings, Reclaim, UnixMs};
use crate::Limits;
use crate::dict::Dict;
use crate::memory::Heap;
use crate::{ShardId, ShardMap};

/// Counters that CONFIG RESETSTAT clears.
#[derive(Clone, Copy, Debug, Default)]
pub struct ShardStats {
    pub keyspace_hits: u64,
    pub keyspace_misses: u64,
    pub expired_keys: u64,
    /// Fields of hashes that have expired.
    pub expired_subkeys: u64,
    /// The most processor time in one step of resizing a database's dict.
    pub rehash_step_max_ns: u64,
    /// The same for one step of a snapshot, or for saving one large key before a write.
    pub snapshot_step_max_ns: u64,
    /// The same for any step of background work.
    pub background_step_max_ns: u64,
    /// Processor time spent finding and removing expired keys that no command met.
    pub expiry_sweep_ns: u64,
    pub evicted_keys: u64,
    pub lazyfreed_objects: u64,
    /// Entries and values that defragmentation has moved.
    pub defrag_hits: u64,
}

/// The nanoseconds that the calling thread has run for. Used only to time work, never to decide an answer.
pub type Stopwatch = fn() -> u64;

#[derive(Clone, Copy, Debug)]
pub struct DatabaseSummary {
    pub keys: usize,
    pub keys_with_deadline: usize,
    pub keys_with_expiring_fields: usize,
    pub mean_deadline: Option<UnixMs>,
}

/// What becomes of keys and fields that are past their deadline.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Expiry {
    Remove,
    /// They stay, but commands do not see them: on a replica, and while writes are paused.
    Hide,
    /// They are like any other: for replaying a journal, which says when each one went.
    Ignore,
}

pub struct Shard {
    pub limits: Limits,
    pub stats: ShardStats,
    /// Whether each change to a key is recorded for [`super::Db::take_changes`].
    pub reports_changes: bool,
    /// Whether writes are recorded for [`super::Db::take_journal`].
    pub is_journalling: bool,
    pub expiry: Expiry,
    /// Clients may write while expired keys are only hidden: `replica-read-only no`.
    pub writes_as_replica: bool,
    pub may_evict: bool,
    /// If not, an expired key or field stays until a command meets it.
    pub sweeps_expired: bool,
    /// State of the server's own that must go wherever the shard goes.
    pub extension: Box<dyn Any + Send>,
    pub(super) id: ShardId,
    pub(super) map: Arc<ShardMap>,
    /// The map's word on it, kept where a write finds it without another cache line.
    pub(super) is_clustered: bool,
    pub(super) tables: Box<[Table]>,
    /// Empty, or a second set of tables that a load is filling.
    pub(super) standby: Box<[Table]>,
    pub(super) heap: Heap,
    /// What [`Shard::take_entry_bytes_change`] last saw.
    reported_entry_bytes: Cell<usize>,
    pub(super) garbage: Garbage,
    pub(super) evictor: Evictor,
    pub(super) defrag: Defrag,
    pub(super) biggest: Vec<BigKey>,
    pub(super) waiters: Waiters,
    pub(super) watches: Watches,
    pub(super) sweep: Sweep,
    pub(super) local_deadlines: LocalDeadlines,
    pub(super) usage: Usage,
    pub(super) changes: u64,
    pub(super) snapshot: Option<Box<Snapshot>>,
    /// The mark of entries that no snapshot has yet to save.
    pub(super) saved_mark: bool,
    pub(super) has_had_stream_groups: bool,
    pub(super) stopwatch: Stopwatch,
}

impl Shard {
    pub fn new(
        id: ShardId,
        map: Arc<ShardMap>,
        databases: usize,
        stopwatch: Stopwatch,
    ) -> Box<Self> {
        assert!((1..=DbIndex::LIMIT).contains(&databases));
        Box::new(Self {
            limits: Limits::default(),
            stats: ShardStats::default(),
            reports_changes: false,
            is_journalling: false,
            expiry: Expiry::Remove,
            writes_as_replica: false,
            may_evict: true,
            sweeps_expired: true,
            extension: Box::new(()),
            watches: Watches::default(),
            id,
            is_clustered: map.is_clustered(),
            map,
            tables: (0..databases).map(|_| Table::default()).collect(),
            standby: Box::default(),
            heap: Heap::new(),
            reported_entry_bytes: Cell::new(0),
            garbage: Garbage::default(),
            evictor: Evictor::default(),
            defrag: Defrag::default(),
            biggest: Vec::new(),
            waiters: Waiters::default(),
            sweep: Sweep::default(),
            local_deadlines: LocalDeadlines::default(),
            usage: Usage::default(),
            changes: 0,
            snapshot: None,
            saved_mark: false,
            has_had_stream_groups: false,
            stopwatch,
        })
    }

    pub fn id(&self) -> ShardId {
        self.id
    }

    pub fn configure_memory(&mut self, settings: MemorySettings) {
        self.usage.configure(settings);
        self.evictor.forget();
        self.follow_crowding();
        let limit_bytes = if settings.limit_bytes == 0 { usize::MAX } else { settings.limit_bytes };
        self.heap.fit_to(limit_bytes / self.map.shard_count());
    }

    /// Changes to keys since the start.
    pub fn changes(&self) -> u64 {
        self.changes
    }

    /// If not, no stream here has a consumer.
    pub fn has_had_stream_groups(&self) -> bool {
        self.has_had_stream_groups
    }

    /// Bytes in entries, which do not come from the global allocator.
    pub fn entry_bytes(&self) -> usize {
        self.heap.used_bytes()
    }

    /// By how much [`Shard::entry_bytes`] has grown since the last call.
    #[inline]
    pub fn take_entry_bytes_change(&self) -> isize {
        let bytes = self.entry_bytes();
        bytes.wrapping_sub(self.reported_entry_bytes.replace(bytes)).cast_signed()
    }

    /// Bytes in the pages that the entries' heap has not given back.
    pub fn entry_page_bytes(&self) -> usize {
        self.heap.held_bytes()
    }

    /// Bytes in the bucket arrays and lists of deadlines of one database.
    pub fn index_bytes(&self, db: DbIndex) -> (usize, usize) {
        let table = &self.tables[db.get()];
        (table.dict.table_bytes(), table.deadlines.len() * size_of::<Entry>())
    }

    /// One summary for each database, in order.
    pub fn databases(&self) -> impl Iterator<Item = DatabaseSummary> {
        self.tables.iter().map(|table| DatabaseSummary {
            keys: table.dict.len(),
            keys_with_deadline: table.deadlines.len(),
            keys_with_expiring_fields: table.field_schedule.len(),
            mean_deadline: table.deadlines.mean(),
        })
    }

    /// Runs a change to a table's dict, timing it if it includes a step of a resize.
    #[inline]
    pub(super) fn resizing<R>(
        &mut self,
        db: DbIndex,
        takes_step: fn(&Dict<Entry>) -> bool,
        change: impl FnOnce(&mut Table) -> R,
    ) -> R {
        let table = &mut self.tables[db.get()];
        let started_ns = takes_step(&table.dict).then(self.stopwatch);
        let result = change(table);
        if let Some(started_ns) = started_ns {
            let longest = &mut self.stats.rehash_step_max_ns;
            *longest = ((self.stopwatch)() - started_ns).max(*longest);
        }
        result
    }

    /// Takes a database's keys away to be freed, by way of the snapshot if they belong to its cut.
    pub(super) fn discard(&mut self, db: DbIndex, reclaim: Reclaim) {
        let table = std::mem::take(&mut self.tables[db.get()]);
        self.changes += table.dict.len() as u64;
        match &mut self.snapshot {
            _ if table.dict.is_empty() => {}
            Some(snapshot) if table.cut.is_some() => snapshot.flushed.push(table),
            _ => self.free_table(table, reclaim),
        }
    }
}

impl Drop for Shard {
    fn drop(&mut self) {
        self.discard_standby();
        let flushed = self.snapshot.take().into_iter().flat_map(|snapshot| snapshot.flushed);
        let tables = std::mem::take(&mut self.tables).into_iter().chain(flushed);
        tables.for_each(|table| self.free_table(table, Reclaim::Now));
        while self.has_garbage() {
            self.free_some_garbage();
        }
    }
}
