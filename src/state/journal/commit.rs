//! Which writes the append-only file has *committed*, and who waits for that.
//!
//! A write is committed once the kernel has it, or under `appendfsync always` once the disk has.
//! No reply leaves before every write that it could reveal is committed.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};

use shardis_shard::ShardId;

use crate::base::clock;
use crate::io::doorbells::Doorbells;

/// Stands for all the writes that had been submitted by some time. The default stands for none.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct CommitPoint(u64);

impl CommitPoint {
    /// Its writes were all submitted before this time.
    pub fn before_ns(self) -> u64 {
        self.0 + 1
    }
}

#[derive(Default)]
#[repr(align(128))]
struct LatestWrite(AtomicU64);

pub struct Commits {
    /// Whether there is a file to wait for.
    holds_replies: AtomicBool,
    /// For each shard, a time after its latest write was submitted.
    latest_writes: Box<[LatestWrite]>,
    /// Every write that was submitted before this is committed.
    committed_ns: AtomicU64,
    /// A bit for each thread that is to be woken when that may have changed.
    waiting: Box<[AtomicU64]>,
    doorbells: &'static Doorbells,
}

impl Commits {
    pub(super) fn new(shards: usize, doorbells: &'static Doorbells) -> Self {
        Self {
            holds_replies: false.into(),
            latest_writes: (0..shards).map(|_| LatestWrite::default()).collect(),
            // Past the default point.
            committed_ns: 1.into(),
            waiting: (0..shards.div_ceil(64)).map(|_| 0.into()).collect(),
            doorbells,
        }
    }

    #[inline]
    pub fn holds_replies(&self) -> bool {
        self.holds_replies.load(SeqCst)
    }

    pub(super) fn note_writes(&self, shards: impl IntoIterator<Item = ShardId>) {
        let now_ns = clock::monotonic_ns();
        shards.into_iter().for_each(|it| self.latest_writes[it.index()].0.store(now_ns, SeqCst));
    }

    /// What a reply that was made from this shard's keys has to wait for.
    #[inline]
    pub fn point_of(&self, shard: ShardId) -> CommitPoint {
        CommitPoint(self.latest_writes[shard.index()].0.load(SeqCst))
    }

    /// The same for a reply or a push that may come of any shard's keys.
    pub fn point_of_all_shards(&self) -> CommitPoint {
        let shards = (0..self.latest_writes.len()).map(ShardId::new);
        shards.map(|shard| self.point_of(shard)).max().unwrap_or_default()
    }

    #[inline]
    pub fn has_reached(&self, point: CommitPoint) -> bool {
        point.0 < self.committed_ns.load(SeqCst) || !self.holds_replies()
    }

    /// Has the thread woken when a commit may have been made, or may be possible.
    pub fn add_waiter(&self, thread: ShardId) {
        self.waiting[thread.index() / 64].fetch_or(1 << (thread.index() % 64), SeqCst);
    }

    #[inline]
    pub fn wake_waiters(&self) {
        for (word, waiting) in self.waiting.iter().enumerate() {
            let mut bits = if waiting.load(SeqCst) == 0 { 0 } else { waiting.swap(0, SeqCst) };
            while bits != 0 {
                self.doorbells.retry(ShardId::new(word * 64 + bits.trailing_zeros() as usize));
                bits &= bits - 1;
            }
        }
    }

    /// Starts or stops holding replies until the writes before them are committed.
    pub fn set_holds_replies(&self, holds: bool) {
        let holds_replies = &self.holds_replies;
        if holds_replies.load(SeqCst) != holds && holds_replies.swap(holds, SeqCst) {
            self.doorbells.retry_all();
        }
    }

    pub fn note_committed(&self, before_ns: u64) {
        if self.committed_ns.fetch_max(before_ns, SeqCst) < before_ns {
            self.wake_waiters();
        }
    }
}
