//! The journal: every write, in the one order, for the append-only file and for replicas.
//!
//! Each thread drafts the effects of the commands that it runs, and submits them before its shard
//! reports progress. The service executor merges the threads' shares up to the watermark. So every
//! prefix of the journal is a state that clients could have seen, and a command that spans shards
//! is in it whole or not at all.

mod merge;
pub mod pump;
pub mod replay;
mod segment;

use std::collections::VecDeque;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::{Mutex, MutexGuard};

pub use merge::{Merger, Transcript};
pub use segment::{Kind, Label, Place, Segment, Targets, Unit};
use shardis_shard::ShardId;

use crate::conditions::Condition;
use crate::server::Server;

/// With this much submitted and not yet written out, writes wait.
const BACKLOG_BYTES_HIGH: usize = 64 << 20;

#[derive(Default)]
#[repr(align(128))]
struct Submitted(Mutex<Segment>);

pub struct Journal {
    submitted: Box<[Submitted]>,
    backlog_bytes: AtomicUsize,
    /// The merging task sleeps until the next submission.
    is_awaited: AtomicBool,
    /// What to do at each cut that has yet to be merged, in order.
    cuts: Mutex<VecDeque<pump::AtCut>>,
    /// The readers have all that is stamped before this.
    merged_ns: AtomicU64,
    /// Someone waits for them to have all before this.
    wanted_ns: AtomicU64,
    /// See [`crate::ordering::Runner::vouch_for_journal`].
    vouched_ns: AtomicU64,
    /// `appendfsync always`: no reply leaves before the writes that it may reveal are on disk.
    holds_replies: AtomicBool,
    /// The stamp of the latest write, kept only while replies are held.
    latest_ns: AtomicU64,
    /// Every write stamped before this is on disk.
    durable_ns: AtomicU64,
}

impl Journal {
    pub fn new(threads: usize) -> Self {
        Self {
            submitted: (0..threads).map(|_| Submitted::default()).collect(),
            backlog_bytes: 0.into(),
            is_awaited: false.into(),
            cuts: Mutex::default(),
            merged_ns: 0.into(),
            wanted_ns: 0.into(),
            vouched_ns: 0.into(),
            holds_replies: false.into(),
            latest_ns: 0.into(),
            // Past `latest_ns`, so that nothing is waited for until there is a write.
            durable_ns: 1.into(),
        }
    }

    fn submitted(&self, thread: usize) -> MutexGuard<'_, Segment> {
        self.submitted[thread].0.lock().expect("a panic ends the process")
    }

    fn cuts(&self) -> MutexGuard<'_, VecDeque<pump::AtCut>> {
        self.cuts.lock().expect("a panic ends the process")
    }

    pub fn has_merged(&self, before_ns: u64) -> bool {
        self.merged_ns.load(SeqCst) >= before_ns
    }

    #[inline]
    pub fn holds_replies(&self) -> bool {
        self.holds_replies.load(SeqCst)
    }

    pub fn backlog_bytes(&self) -> usize {
        self.backlog_bytes.load(SeqCst)
    }

    /// Whether there is anything to collect. If not, the next submission nudges the service.
    fn has_submissions(&self) -> bool {
        self.is_awaited.store(true, SeqCst);
        let has_any = (0..self.submitted.len()).any(|thread| !self.submitted(thread).is_empty());
        if has_any {
            self.is_awaited.store(false, SeqCst);
        }
        has_any
    }

    fn collect(&self, merger: &mut Merger) {
        (0..self.submitted.len()).for_each(|it| merger.collect(it, &mut self.submitted(it)));
    }

    /// Frees the empty segments of a thread that has nothing to do.
    pub fn shed_spares(&self, thread: ShardId, draft: &mut Segment) {
        let segments = [draft, &mut *self.submitted(thread.index())];
        segments.into_iter().filter(|it| it.is_empty()).for_each(|it| *it = Segment::default());
    }

    /// The stamp that must be durable before replies made until now may be sent, if there is one.
    #[inline]
    pub fn undurable_ns(&self) -> Option<u64> {
        let latest_ns = self.holds_replies().then(|| self.latest_ns.load(SeqCst))?;
        (!self.is_durable(latest_ns)).then_some(latest_ns)
    }

    pub fn is_durable(&self, stamp_ns: u64) -> bool {
        stamp_ns < self.durable_ns.load(SeqCst) || !self.holds_replies.load(SeqCst)
    }
}

impl Server {
    /// Empties a thread's draft into the journal.
    pub fn submit_journal(&self, thread: ShardId, draft: &mut Segment) {
        let (journal, weight) = (&self.journal, draft.weight());
        if let Some(latest_ns) = journal.holds_replies().then(|| draft.latest_write_ns()).flatten()
        {
            journal.latest_ns.fetch_max(latest_ns, SeqCst);
        }
        // Before the submission, which is what makes the merging task look at the backlog again.
        if journal.backlog_bytes.fetch_add(weight, SeqCst) > BACKLOG_BYTES_HIGH {
            self.set_condition(Condition::JournalBacklog, true);
        }
        journal.submitted(thread.index()).append(draft);
        if journal.is_awaited.load(SeqCst) && journal.is_awaited.swap(false, SeqCst) {
            self.service.nudge();
        }
    }

    fn note_journal_merged(&self, weight: usize) {
        if self.journal.backlog_bytes.fetch_sub(weight, SeqCst) - weight < BACKLOG_BYTES_HIGH / 2 {
            self.set_condition(Condition::JournalBacklog, false);
        }
    }

    /// Starts or stops holding replies until the writes before them are durable.
    pub fn hold_replies_for_fsync(&self, holds: bool) {
        if self.journal.holds_replies.swap(holds, SeqCst) && !holds {
            self.retry_held_requests();
        }
    }

    pub fn note_journal_durable(&self, before_ns: u64) {
        let earlier_ns = self.journal.durable_ns.fetch_max(before_ns, SeqCst);
        if self.journal.holds_replies.load(SeqCst)
            && self.journal.latest_ns.load(SeqCst) >= earlier_ns
            && before_ns > earlier_ns
        {
            self.retry_held_requests();
        }
    }
}
