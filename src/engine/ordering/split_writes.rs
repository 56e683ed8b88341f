//! The tickets whose writes are split among shards and have not run on all of them.
//!
//! Such a ticket has to be journalled whole, and before whatever has seen a part of it. So the
//! journal is merged only up to the oldest.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

pub(super) struct SplitWrite {
    parts_left: AtomicUsize,
}

impl SplitWrite {
    pub fn new(parts: usize) -> Arc<Self> {
        Arc::new(Self { parts_left: parts.into() })
    }

    /// For a part whose journal has been submitted. Returns whether it was the last.
    pub fn finish_part(&self) -> bool {
        self.parts_left.fetch_sub(1, SeqCst) == 1
    }
}

/// Each with its stamp, oldest first.
#[derive(Default)]
pub(super) struct SplitWrites(VecDeque<(u64, Arc<SplitWrite>)>);

impl SplitWrites {
    pub fn push(&mut self, stamp_ns: u64, write: Arc<SplitWrite>) {
        self.forget_finished();
        self.0.push_back((stamp_ns, write));
    }

    pub fn oldest_unfinished_ns(&mut self) -> Option<u64> {
        self.forget_finished();
        self.0.front().map(|&(stamp_ns, _)| stamp_ns)
    }

    fn forget_finished(&mut self) {
        while self.0.pop_front_if(|(_, write)| write.parts_left.load(SeqCst) == 0).is_some() {}
    }
}
