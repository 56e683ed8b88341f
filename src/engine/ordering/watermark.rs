//! How far every shard has got, so that their pushes can be merged into one order.
//!
//! Each shard reports the stamp of its latest job. One that is idle reports nothing, and holds no
//! one back: whatever it runs next will be stamped later than now.

use std::sync::atomic::Ordering::{Acquire, Release, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};

use shardis_shard::ShardId;

use super::Coordinator;
use crate::base::clock::Stamp;

#[derive(Default)]
#[repr(align(128))]
pub struct ShardProgress {
    /// All the shard's work stamped before this has run, and its pushes have been sent.
    reached_ns: AtomicU64,
    /// The shard is at home with nothing to do, and its thread is not reading its inbox.
    is_idle: AtomicBool,
}

impl ShardProgress {
    pub fn reached_ns(&self) -> u64 {
        self.reached_ns.load(Acquire)
    }

    #[inline]
    pub(super) fn report(&self, stamp: Stamp) {
        self.reached_ns.store(stamp.monotonic_ns, Release);
    }

    /// Waits for events with the shard marked idle, if it is.
    pub fn while_idle(&self, is_idle: bool, wait: impl FnOnce()) {
        self.is_idle.store(is_idle, Release);
        wait();
        self.is_idle.store(false, SeqCst);
    }
}

impl Coordinator {
    pub fn progress(&self, shard: ShardId) -> &ShardProgress {
        &self.progress[shard.index()]
    }

    /// A time before which the shards other than `own` have run everything. Their pushes from before
    /// it are in its inbox, and so are its parts of all tickets stamped before it.
    pub fn watermark_ns(&self, own: ShardId) -> u64 {
        let now_ns = self.core.host.now().monotonic_ns;
        self.sequencer.await_taken(&*self.core.host);
        let reached = self.core.map.all().iter().filter(|&shard| shard != own).map(|shard| {
            // In this order: a thread stops being idle before it takes its mail.
            let is_done =
                self.mailboxes.is_empty(shard) && self.progress(shard).is_idle.load(SeqCst);
            if is_done { now_ns } else { self.progress(shard).reached_ns() }
        });
        reached.fold(now_ns, u64::min)
    }
}
