//! Checks that a snapshot, taken in steps while commands go on, loads as what was there at its cut.

use std::sync::mpsc::{Receiver, Sender, channel};

use shardis_shard::dict::KeyHash;
use shardis_shard::keyspace::{Entry, Expiry, SnapshotSink};
use shardis_shard::rdb::{Dialect, Encoder, Format, Loaded, Options, RecordProgress, load_record};
use shardis_shard::{DbIndex, Limits, UnixMs};

use super::node::{Contents, Node, each_command};

pub struct Snapshot {
    format: Format,
    at_cut: Vec<Contents>,
    records: Receiver<(DbIndex, Vec<u8>)>,
}

impl Snapshot {
    pub fn begin(node: &mut Node, format: Format) -> Self {
        let (sender, records) = channel();
        for shard in &mut node.shards {
            let (compresses, memory) = (shard.limits.rdb_compression, *shard.memory_settings());
            let encoder = Encoder::new(Options { format, compresses, memory });
            let records = sender.clone();
            shard.begin_snapshot(Box::new(Sink { encoder, now: node.now, records, large: None }));
        }
        Self { format, at_cut: node.contents(), records }
    }

    pub fn finish(self, node: &mut Node, limits: Limits) {
        for shard in &mut node.shards {
            while shard.is_saving() {
                shard.snapshot_step();
            }
        }
        let mut copy = Node::new(1, limits, Expiry::Ignore, node.now);
        for (index, record) in self.records {
            copy.index = index;
            match self.format {
                Format::Commands => each_command(&record, |args| copy.replay(index, args)),
                Format::Rdb => {
                    let loaded = load_record(&mut copy.db(), Dialect::Redis, &record, true);
                    assert_eq!(loaded, Ok(Loaded::Stored), "{}", record.escape_ascii());
                }
            }
        }
        let [mut at_cut, mut loaded] = [self.at_cut, copy.contents()];
        if self.format == Format::Commands {
            // No command can make an entry pending that has been deleted.
            at_cut.iter_mut().chain(&mut loaded).for_each(|key| key.progress.clear());
        }
        assert_eq!(at_cut, loaded, "a snapshot as {:?} differs from its cut", self.format);
    }
}

struct Sink {
    encoder: Encoder,
    now: UnixMs,
    records: Sender<(DbIndex, Vec<u8>)>,
    large: Option<(DbIndex, Vec<u8>, RecordProgress)>,
}

impl SnapshotSink for Sink {
    fn has_room(&self) -> bool {
        true
    }

    /// In the smallest of steps, since these values are too small to be given any.
    fn save(&mut self, db: DbIndex, entry: &Entry) -> usize {
        let mut record = Vec::new();
        let mut progress = self.encoder.begin(entry, self.now, &mut record);
        while !self.encoder.resume(entry, &mut progress, &mut record, 1) {}
        self.records.send((db, record)).expect("the snapshot is waited for");
        // More than any step may do, so that commands come between the keys.
        1 << 20
    }

    fn begin_large(&mut self, db: DbIndex, entry: &Entry) {
        let mut record = Vec::new();
        let progress = self.encoder.begin(entry, self.now, &mut record);
        assert!(self.large.replace((db, record, progress)).is_none());
    }

    fn resume_large(&mut self, entry: &Entry, bytes_goal: usize) -> bool {
        let (db, mut record, mut progress) = self.large.take().expect("one was begun");
        match self.encoder.resume(entry, &mut progress, &mut record, bytes_goal) {
            true => self.records.send((db, record)).expect("the snapshot is waited for"),
            false => self.large = Some((db, record, progress)),
        }
        self.large.is_none()
    }

    fn release(&mut self, _: KeyHash) {}

    fn is_wanted(&self, _: KeyHash) -> bool {
        false
    }

    fn finish(self: Box<Self>) {
        assert!(self.large.is_none());
    }
}
