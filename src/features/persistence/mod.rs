//! Keeping the data across restarts: snapshots, the append-only file, and loading either.
//!
//! All of it runs on the service executor. Shards only encode their own keys and journal.

pub mod aof;
pub mod check;
pub mod load;
pub mod position;
pub mod replay;
pub mod save;
pub mod schedule;
pub mod snapshot;

use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use position::StreamPosition;
use shardis_shard::{ShardId, UnixMs};
use snapshot::Purpose;

use crate::base::clock::{self, Stamp};
use crate::base::lock::{Mutex, MutexGuard};
use crate::engine::core::Core;
use crate::engine::ordering::Coordinator;

/// How a kind of snapshot has fared.
#[derive(Default)]
pub struct Attempts {
    pub count: u64,
    pub failures_in_a_row: u32,
    pub last_started: Option<Stamp>,
    pub last_duration: Option<Duration>,
    /// One is to start as soon as no snapshot is running.
    pub is_scheduled: bool,
}

impl Attempts {
    fn begin(&mut self) {
        (self.last_started, self.is_scheduled) = (Some(clock::now()), false);
        self.count += 1;
    }

    fn end(&mut self, succeeded: bool) {
        self.last_duration = self.since_start();
        self.failures_in_a_row = if succeeded { 0 } else { self.failures_in_a_row + 1 };
    }

    fn since_start(&self) -> Option<Duration> {
        self.last_started.map(|started| clock::since(started.monotonic_ns))
    }
}

#[derive(Default)]
pub struct Status {
    pub snapshot: Option<snapshot::Running>,
    pub saves: Attempts,
    pub rewrites: Attempts,
    /// No save has begun since a FLUSHALL that calls for one.
    pub is_flush_unsaved: bool,
    /// When the RDB file was last written, or else when the server started.
    pub saved_at: UnixMs,
    /// The shards' count of changes at that file's cut.
    pub saved_changes: u64,
    pub loading: Option<load::LoadProgress>,
    pub last_load: load::Counts,
}

impl Status {
    /// A rewrite that waits only for FLUSHALL's save counts, since Redis would have begun it.
    pub fn is_rewriting(&self) -> bool {
        match self.snapshot.as_ref().map(|running| running.purpose) {
            None | Some(Purpose::Flush) => self.rewrites.is_scheduled,
            Some(purpose) => purpose == Purpose::Rewrite,
        }
    }
}

pub struct Persistence {
    core: &'static Core,
    coordinator: &'static Coordinator,
    /// Set once, at start.
    stream: OnceLock<&'static dyn StreamPosition>,
    status: Mutex<Status>,
    pub aof: aof::Aof,
    /// Each shard's count of changes at its last tick.
    changes: Box<[AtomicU64]>,
}

impl Persistence {
    pub fn new(coordinator: &'static Coordinator) -> Self {
        Self {
            core: coordinator.core,
            coordinator,
            stream: OnceLock::new(),
            status: Mutex::new(Status { saved_at: clock::now().unix, ..Status::default() }),
            aof: Default::default(),
            changes: (0..coordinator.core.map.shard_count()).map(|_| AtomicU64::new(0)).collect(),
        }
    }

    /// Has each snapshot note where it stands in this replication stream.
    pub fn note_positions_in(&self, stream: &'static dyn StreamPosition) {
        self.stream.get_or_init(|| stream);
    }

    /// For CONFIG RESETSTAT.
    pub fn reset_counts(&self) {
        self.aof.state().delayed_fsyncs = 0;
        let mut status = self.status();
        (status.saves.count, status.rewrites.count) = (0, 0);
    }

    pub fn status(&self) -> MutexGuard<'_, Status> {
        self.status.lock()
    }

    pub fn publish_changes(&self, shard: ShardId, changes: u64) {
        self.changes[shard.index()].store(changes, Relaxed);
    }

    fn changes(&self) -> u64 {
        self.changes.iter().map(|changes| changes.load(Relaxed)).sum()
    }
}
