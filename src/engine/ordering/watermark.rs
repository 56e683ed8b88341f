//! How far every shard has got, so that their pushes can be merged into one order.
//!
//! Each shard reports the stamp of its latest job. One that is idle reports nothing, and holds no
//! one back: whatever it runs next will be stamped later than now.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release, SeqCst};

use shardis_shard::ShardId;

use super::Coordinator;
use super::sequencer::PartNumber;
use crate::base::clock::Stamp;

#[derive(Default)]
#[repr(align(128))]
pub struct ShardProgress {
    /// All the shard's work stamped before this has run, and its pushes have been sent.
    reached_ns: AtomicU64,
    /// While the shard is at home with nothing to do, and its thread is not reading its inbox: the
    /// number that its next part will have. Otherwise zero.
    idle_before: AtomicU64,
    /// When its thread began the job that it is running. Zero between jobs.
    job_started_ns: AtomicU64,
}

/// The latest time that any thread has found all shards to have reached.
#[derive(Default)]
#[repr(align(128))]
pub struct SharedWatermark(AtomicU64);

impl ShardProgress {
    pub fn reached_ns(&self) -> u64 {
        self.reached_ns.load(Acquire)
    }

    #[inline]
    pub(super) fn report(&self, stamp: Stamp) {
        self.reached_ns.store(stamp.monotonic_ns, Release);
    }

    #[inline]
    pub fn set_job_started_ns(&self, started_ns: u64) {
        self.job_started_ns.store(started_ns, Release);
    }

    /// For how long its thread has been inside one job, and so has served no socket.
    pub fn job_ns(&self, now_ns: u64) -> u64 {
        let started_ns = self.job_started_ns.load(Acquire);
        if started_ns == 0 { 0 } else { now_ns.saturating_sub(started_ns) }
    }

    /// Waits for events. The shard is marked idle if it has finished, with that last part.
    pub fn while_idle(&self, finished_at: Option<PartNumber>, wait: impl FnOnce()) {
        self.idle_before.store(finished_at.map_or(0, |last| last.next().0), Release);
        wait();
        self.idle_before.store(0, SeqCst);
    }
}

impl Coordinator {
    pub fn progress(&self, shard: ShardId) -> &ShardProgress {
        &self.progress[shard.index()]
    }

    /// A time before which the shards other than `own` have run everything. Their pushes from before
    /// it are in its inbox, and its parts of all tickets stamped before it have been numbered.
    ///
    /// Looking at every shard is saved if another thread has found them past `wanted_ns`.
    pub fn watermark_ns(&self, own: ShardId, wanted_ns: u64) -> u64 {
        let shared_ns = self.watermark.0.load(SeqCst);
        if shared_ns > wanted_ns {
            return shared_ns;
        }
        let now_ns = self.core.host.now().monotonic_ns;
        let reached = self.core.map.all().iter().filter(|&shard| shard != own).map(|shard| {
            // In this order: a thread stops being idle before it takes its mail.
            let next_part = self.sequencer.last_part(shard).next();
            let is_done = self.mailboxes.is_empty(shard)
                && self.progress(shard).idle_before.load(SeqCst) == next_part.0;
            if is_done { now_ns } else { self.progress(shard).reached_ns() }
        });
        let others_ns = reached.fold(now_ns, u64::min);
        let all_ns = others_ns.min(self.progress(own).reached_ns());
        if all_ns > wanted_ns {
            self.watermark.0.fetch_max(all_ns, SeqCst);
        }
        others_ns
    }
}
