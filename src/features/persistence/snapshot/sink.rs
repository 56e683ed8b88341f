//! A shard's end of a snapshot: encodes its keys into chunks for the service executor.

use std::sync::Arc;

use shardis_shard::dict::KeyHash;
use shardis_shard::keyspace::{Entry, SnapshotSink};
use shardis_shard::rdb::{Encoder, Options, RecordProgress};
use shardis_shard::{DbIndex, ShardId, UnixMs};

use super::flow::{CHUNK_BYTES, Chunk, Flow, LargePiece};
use super::framing::write_select;
use crate::base::clock;

pub(super) struct Sink {
    flow: Arc<Flow>,
    shard: ShardId,
    options: Options,
    encoder: Encoder,
    cut_time: UnixMs,
    chunk: Option<Chunk>,
    large: Option<Large>,
    /// `rdb-key-save-delay`, and the time until which it holds the walk back.
    key_delay_ns: u64,
    delayed_until_ns: u64,
}

struct Large {
    db: DbIndex,
    progress: RecordProgress,
    bytes: Vec<u8>,
    is_spilling: bool,
}

impl Sink {
    pub fn new(flow: Arc<Flow>, shard: ShardId, options: Options, cut_time: UnixMs) -> Self {
        let key_delay_ns = flow.persistence.core.config().persistence.key_save_delay_us * 1000;
        let (encoder, delayed_until_ns) = (Encoder::new(options), clock::monotonic_ns());
        Self {
            flow,
            shard,
            options,
            encoder,
            cut_time,
            chunk: None,
            large: None,
            key_delay_ns,
            delayed_until_ns,
        }
    }

    fn is_delayed(&self) -> bool {
        self.key_delay_ns > 0 && clock::monotonic_ns() < self.delayed_until_ns
    }
}

impl SnapshotSink for Sink {
    fn has_room(&self) -> bool {
        let is_urgent = || {
            self.large.is_some()
                || self.flow.persistence.core.large_keys.is_any_wanted_on(self.shard)
        };
        self.flow.is_abandoned()
            || (self.flow.can_spill()
                && ((self.flow.has_room() && !self.is_delayed()) || is_urgent()))
    }

    #[inline]
    fn save(&mut self, db: DbIndex, entry: &Entry) -> usize {
        if self.flow.is_abandoned() {
            return 0;
        }
        let chunk = self
            .chunk
            .get_or_insert_with(|| Chunk::new(db, Vec::with_capacity(CHUNK_BYTES + 4096)));
        let start = chunk.bytes.len();
        if std::mem::replace(&mut chunk.last_db, db) != db {
            write_select(self.options.format, db, &mut chunk.bytes);
        }
        self.encoder.write(entry, self.cut_time, &mut chunk.bytes);
        chunk.keys += 1;
        self.delayed_until_ns += self.key_delay_ns;
        let len = chunk.bytes.len();
        self.chunk.take_if(|_| len >= CHUNK_BYTES).into_iter().for_each(|it| self.flow.push(it));
        len - start
    }

    fn begin_large(&mut self, db: DbIndex, entry: &Entry) {
        let mut bytes = Vec::new();
        let progress = self.encoder.begin(entry, self.cut_time, &mut bytes);
        self.large = Some(Large { db, progress, bytes, is_spilling: false });
    }

    fn resume_large(&mut self, entry: &Entry, bytes_goal: usize) -> bool {
        let Some(mut large) = self.large.take().filter(|_| !self.flow.is_abandoned()) else {
            return true;
        };
        let is_last = self.encoder.resume(entry, &mut large.progress, &mut large.bytes, bytes_goal);
        if is_last && !large.is_spilling {
            self.flow.push(Chunk { keys: 1, ..Chunk::new(large.db, large.bytes) });
            return true;
        }
        if is_last || large.bytes.len() >= 2 * CHUNK_BYTES {
            let (shard, bytes) = (self.shard, std::mem::take(&mut large.bytes));
            self.flow.spill(LargePiece { shard, db: large.db, bytes, is_last });
            large.is_spilling = true;
        }
        self.large = Some(large).filter(|_| !is_last);
        is_last
    }

    fn release(&mut self, key: KeyHash) {
        self.flow.persistence.core.large_keys.release(key);
    }

    fn is_wanted(&self, key: KeyHash) -> bool {
        self.flow.persistence.core.large_keys.is_wanted(key)
    }

    fn finish(mut self: Box<Self>) {
        self.chunk.take().into_iter().for_each(|chunk| self.flow.push(chunk));
        self.flow.note_shard_finished(self.encoder.version());
    }
}
