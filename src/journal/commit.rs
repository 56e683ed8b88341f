//! Which writes the append-only file has *committed*, and who waits for that.
//!
//! A write is committed once the kernel has it, or under `appendfsync always` once the disk has.
//! No reply leaves before every write that it could reveal is committed.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};

use shardis_shard::ShardId;

use crate::clock;
use crate::server::Server;

/// Stands for all the writes that had been submitted by some time. The default stands for none.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct CommitPoint(u64);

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
    /// A thread has found another merging, which may have begun too early to take its writes.
    pub(super) is_contended: AtomicBool,
}

impl Commits {
    pub(super) fn new(shards: usize) -> Self {
        Self {
            holds_replies: false.into(),
            latest_writes: (0..shards).map(|_| LatestWrite::default()).collect(),
            // Past the default point.
            committed_ns: 1.into(),
            waiting: (0..shards.div_ceil(64)).map(|_| 0.into()).collect(),
            is_contended: false.into(),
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
}

impl Server {
    /// For a thread with replies that wait for `point`: commits all threads' writes as one group,
    /// unless another thread is doing so. If that does not reach the point, it is woken later.
    pub fn commit_journal(&self, thread: ShardId, point: CommitPoint) {
        let commits = &self.journal.commits;
        commits.waiting[thread.index() / 64].fetch_or(1 << (thread.index() % 64), SeqCst);
        if !self.journal.has_merged(point.0 + 1) && self.persistence.aof.is_ready_for_more() {
            self.try_merge_journal(|| self.write_aof_here());
        }
    }

    #[inline]
    pub fn wake_commit_waiters(&self) {
        for (word, waiting) in self.journal.commits.waiting.iter().enumerate() {
            let mut bits = if waiting.load(SeqCst) == 0 { 0 } else { waiting.swap(0, SeqCst) };
            while bits != 0 {
                self.wake(ShardId::new(word * 64 + bits.trailing_zeros() as usize));
                bits &= bits - 1;
            }
        }
    }

    /// Starts or stops holding replies until the writes before them are committed.
    pub fn hold_replies_for_commits(&self, holds: bool) {
        let holds_replies = &self.journal.commits.holds_replies;
        if holds_replies.load(SeqCst) != holds && holds_replies.swap(holds, SeqCst) {
            self.retry_held_requests();
        }
    }

    pub fn note_journal_committed(&self, before_ns: u64) {
        if self.journal.commits.committed_ns.fetch_max(before_ns, SeqCst) < before_ns {
            self.wake_commit_waiters();
        }
    }
}
