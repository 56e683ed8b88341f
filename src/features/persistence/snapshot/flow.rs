//! The bounded queues between the shards of a snapshot and its reader.
//!
//! A shard never waits here. When the queue is full its walk pauses, and when writes that save
//! their keys first fill it further, they are held at admission.
//!
//! A value must be contiguous in the file, and other keys cannot wait for a huge one. So its pieces
//! go to a nameless file, and join the queue as one item when the last has come.

use std::collections::VecDeque;
use std::fs::{self, File};
use std::io::{self, Seek, Write};
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use shardis_shard::rdb::Version;
use shardis_shard::{DbIndex, ShardId};

use super::{Purpose, SnapshotPermit};
use crate::base::lock::{Mutex, MutexGuard};
use crate::features::persistence::Persistence;
use crate::io::service::{blocking, until};
use crate::state::admission_flags::AdmissionFlag;
use crate::state::memory::Buffer;

pub(super) const CHUNK_BYTES: usize = 128 << 10;
/// What the queue holds before the walks pause, besides a chunk for each shard.
const ROOM_BYTES: usize = 2 << 20;
/// Writes wait at this many times the room.
const BACKLOG_FACTOR: usize = 6;

/// Whole keys. The database of the first is for the reader to select.
pub(super) struct Chunk {
    pub first_db: DbIndex,
    pub last_db: DbIndex,
    pub keys: u64,
    pub bytes: Vec<u8>,
    /// The bytes of a huge value are here instead.
    pub spilled: Option<(Arc<File>, Range<u64>)>,
}

impl Chunk {
    pub fn new(db: DbIndex, bytes: Vec<u8>) -> Self {
        Self { first_db: db, last_db: db, keys: 0, bytes, spilled: None }
    }
}

pub(super) struct LargePiece {
    pub shard: ShardId,
    pub db: DbIndex,
    pub bytes: Vec<u8>,
    pub is_last: bool,
}

#[derive(Default)]
pub(super) struct Queues {
    chunks: VecDeque<Chunk>,
    large: VecDeque<LargePiece>,
    finished_shards: usize,
    /// The oldest that holds the keys of the shards that have finished.
    pub version: Version,
    /// Set once nothing more will be queued.
    pub outcome: Option<io::Result<()>>,
}

pub(super) struct Flow {
    pub persistence: &'static Persistence,
    /// The next snapshot cannot start until every shard has let go of this one.
    pub permit: Arc<SnapshotPermit>,
    queues: Mutex<Queues>,
    room_bytes: usize,
    queued_bytes: AtomicUsize,
    unspilled_bytes: AtomicUsize,
    is_abandoned: AtomicBool,
}

impl Flow {
    pub fn new(permit: Arc<SnapshotPermit>) -> Self {
        Self {
            persistence: permit.persistence,
            room_bytes: ROOM_BYTES + permit.persistence.core.map.shard_count() * CHUNK_BYTES,
            permit,
            queues: Mutex::default(),
            queued_bytes: 0.into(),
            unspilled_bytes: 0.into(),
            is_abandoned: false.into(),
        }
    }

    pub fn queues(&self) -> MutexGuard<'_, Queues> {
        self.queues.lock()
    }

    pub fn queued_bytes(&self) -> usize {
        self.queued_bytes.load(SeqCst)
    }

    pub fn has_room(&self) -> bool {
        self.queued_bytes() < self.room_bytes
    }

    pub fn can_spill(&self) -> bool {
        self.unspilled_bytes.load(SeqCst) < self.room_bytes
    }

    #[inline]
    pub fn is_abandoned(&self) -> bool {
        self.is_abandoned.load(SeqCst)
    }

    /// The shards then finish their walks without encoding anything.
    pub fn abandon(&self) {
        let mut queues = self.queues();
        self.is_abandoned.store(true, SeqCst);
        queues.chunks.clear();
        self.count_queued(0);
        self.persistence.core.large_keys.list(&[]);
    }

    /// With the queues locked.
    fn count_queued(&self, bytes: usize) {
        let had_room = self.has_room();
        self.queued_bytes.store(bytes, SeqCst);
        self.permit.update(|running| running.queued_bytes = bytes);
        self.persistence.core.memory.set_buffer_bytes(Buffer::Snapshot, bytes);
        // A replica that is too slow is dropped instead.
        let holds_writes =
            bytes > BACKLOG_FACTOR * self.room_bytes && self.permit.purpose != Purpose::Stream;
        self.persistence.core.admission_flags.set(AdmissionFlag::SnapshotBacklog, holds_writes);
        if !had_room && self.has_room() {
            self.persistence.core.doorbells.retry_all();
        }
    }

    pub fn push(&self, chunk: Chunk) {
        let mut queues = self.queues();
        if !self.is_abandoned() {
            self.count_queued(self.queued_bytes() + chunk.bytes.len());
            queues.chunks.push_back(chunk);
        }
        // Fewer, larger writes; the last shard to finish rouses the reader in any case.
        if self.queued_bytes() >= self.room_bytes / 4 {
            self.persistence.core.service.wake();
        }
    }

    /// The next chunk, if there is one.
    pub fn pop(&self) -> Option<Chunk> {
        let mut queues = self.queues();
        let chunk = queues.chunks.pop_front()?;
        self.count_queued(self.queued_bytes() - chunk.bytes.len());
        self.permit.update(|running| running.keys_saved += chunk.keys);
        Some(chunk)
    }

    pub fn has_news(&self) -> bool {
        let queues = self.queues();
        !queues.chunks.is_empty() || queues.outcome.is_some()
    }

    pub fn spill(&self, piece: LargePiece) {
        self.unspilled_bytes.fetch_add(piece.bytes.len(), SeqCst);
        self.queues().large.push_back(piece);
        self.persistence.core.service.wake();
    }

    pub fn note_shard_finished(&self, version: Version) {
        let mut queues = self.queues();
        queues.version = queues.version.max(version);
        queues.finished_shards += 1;
        self.persistence.core.service.wake();
    }

    /// Writes out the pieces of huge values until every shard has finished.
    pub async fn spill_large_values(self: Arc<Self>) {
        let outcome = self.try_spill_large_values().await;
        self.queues().outcome = Some(outcome);
        self.persistence.core.service.wake();
    }

    async fn try_spill_large_values(&self) -> io::Result<()> {
        let shard_count = self.persistence.core.map.shard_count();
        let mut spills: Vec<Option<(Arc<File>, u64)>> = vec![None; shard_count];
        let next_piece = || {
            let mut queues = self.queues();
            let piece = queues.large.pop_front();
            (piece.is_some() || queues.finished_shards == shard_count).then_some(piece)
        };
        while let Some(LargePiece { shard, db, bytes, is_last }) = until(next_piece).await {
            let (spill, len) = (&mut spills[shard.index()], bytes.len());
            let (file, start) = match spill.take() {
                Some(open) => open,
                None => {
                    let folder = self.persistence.core.config().dir.clone();
                    (Arc::new(blocking(move || nameless_file(folder)).await?), 0)
                }
            };
            let mut written = file.clone();
            let end = blocking(move || {
                written.write_all(&bytes).and_then(|()| written.stream_position())
            })
            .await?;
            if is_last {
                let spilled = Some((file.clone(), start..end));
                self.push(Chunk { keys: 1, spilled, ..Chunk::new(db, Vec::new()) });
                self.persistence.core.service.wake();
            }
            *spill = Some((file, if is_last { end } else { start }));
            if self.unspilled_bytes.fetch_sub(len, SeqCst) >= self.room_bytes {
                self.persistence.core.doorbells.retry_all();
            }
        }
        Ok(())
    }
}

/// A primary that replicates without a disk may have no writable `dir`.
fn nameless_file(folder: PathBuf) -> io::Result<File> {
    let name = format!("temp-{}-{:016x}.spill", std::process::id(), fastrand::u64(..));
    let create = |folder: PathBuf| {
        let path = folder.join(&name);
        let file = File::options().read(true).write(true).create_new(true).open(&path)?;
        fs::remove_file(path).map(|()| file)
    };
    create(folder).or_else(|_| create(std::env::temp_dir()))
}
