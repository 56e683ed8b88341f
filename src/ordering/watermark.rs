//! How far every shard has got, so that their pushes can be merged into one order.
//!
//! Each shard reports the stamp of its latest job. One that is idle reports nothing, and holds no
//! one back: whatever it runs next will be stamped later than now.

use std::sync::atomic::Ordering::{Acquire, Release, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};

use super::ThreadContext;
use crate::clock::Stamp;
use crate::server::Server;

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
}

impl ThreadContext {
    pub fn progress(&self) -> &'static ShardProgress {
        self.server.mailboxes.progress(self.thread)
    }

    #[inline]
    pub(super) fn report_progress(&self, stamp: Stamp) {
        self.progress().reached_ns.store(stamp.monotonic_ns, Release);
    }

    /// Waits for events with the shard marked idle, if it is.
    pub fn while_idle(&self, is_idle: bool, wait: impl FnOnce()) {
        self.progress().is_idle.store(is_idle, Release);
        wait();
        self.progress().is_idle.store(false, SeqCst);
    }

    /// A time before which the *other* shards have run everything. Their pushes from before it are
    /// in this thread's inbox, and so are this shard's parts of all tickets stamped before it.
    pub fn watermark_ns(&self) -> u64 {
        let Server { host, mailboxes, sequencer, map, .. } = self.server;
        let now_ns = host.now().monotonic_ns;
        sequencer.await_taken(&**host);
        let reached = map.all().iter().filter(|&shard| shard != self.thread).map(|shard| {
            // In this order: a thread stops being idle before it takes its mail.
            let is_done =
                mailboxes.is_empty(shard) && mailboxes.progress(shard).is_idle.load(SeqCst);
            if is_done { now_ns } else { mailboxes.progress(shard).reached_ns() }
        });
        reached.fold(now_ns, u64::min)
    }
}
