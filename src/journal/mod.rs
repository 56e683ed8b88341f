//! The journal: every write, in one order, for the append-only file and for replicas.
//!
//! Each thread drafts the effects of the commands that it runs, and submits them at the end of
//! each job, before any reply leaves. A merge takes all that has been submitted, in stamp order.
//! It does not wait for a job that is still running: no one has seen that job's effects, so it can
//! be journalled as of its end. It does stop at a write that is split among shards and has not run
//! on all of them. So every prefix of the journal is a state that clients could have seen.

mod commit;
mod merge;
pub mod pump;
mod readers;
pub mod replay;
mod segment;

use std::collections::VecDeque;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64, AtomicUsize};

pub use commit::{CommitPoint, Commits};
pub use merge::{CommandStream, Merger};
pub use segment::{Kind, Label, Place, Segment, Targets, Unit};
use shardis_shard::ShardId;

use crate::admission_flags::AdmissionFlag;
use crate::lock::{Mutex, MutexGuard};
use crate::server::Server;

/// With this much submitted and not yet merged, writes wait.
const BACKLOG_BYTES_HIGH: usize = 64 << 20;

#[derive(Clone, Copy)]
pub enum Reader {
    File = 1,
    Replicas = 2,
}

#[derive(Default)]
#[repr(align(128))]
struct Submitted(Mutex<Segment>);

pub struct Journal {
    submitted: Box<[Submitted]>,
    pub commits: Commits,
    backlog_bytes: AtomicUsize,
    /// Something has been submitted since the pump last looked.
    has_news: AtomicBool,
    /// The bits of the [`Reader`]s that are being fed, or are about to be.
    expected_readers: AtomicU8,
    /// Whoever holds this merges.
    merging: Mutex<readers::Merging>,
    /// What to do at each cut that has yet to be merged, in order.
    cuts: Mutex<VecDeque<readers::AtCut>>,
    /// The readers have all that was submitted before this.
    merged_ns: AtomicU64,
    /// Someone waits for them to have all before this.
    wanted_ns: AtomicU64,
}

impl Journal {
    pub fn new(threads: usize) -> Self {
        Self {
            submitted: (0..threads).map(|_| Submitted::default()).collect(),
            commits: Commits::new(threads),
            backlog_bytes: 0.into(),
            has_news: false.into(),
            expected_readers: 0.into(),
            merging: Mutex::new(readers::Merging::new(threads)),
            cuts: Mutex::default(),
            merged_ns: 0.into(),
            wanted_ns: 0.into(),
        }
    }

    fn submitted(&self, thread: usize) -> MutexGuard<'_, Segment> {
        self.submitted[thread].0.lock()
    }

    fn cuts(&self) -> MutexGuard<'_, VecDeque<readers::AtCut>> {
        self.cuts.lock()
    }

    /// A reader has to be expected before the cut that starts it takes its ticket, because only
    /// then does the sequencer follow the split writes that come after that cut.
    pub fn expect_reader(&self, reader: Reader, is_expected: bool) {
        let bit = reader as u8;
        if (self.expected_readers.load(SeqCst) & bit != 0) == is_expected {
        } else if is_expected {
            self.expected_readers.fetch_or(bit, SeqCst);
        } else {
            self.expected_readers.fetch_and(!bit, SeqCst);
        }
    }

    #[inline]
    pub fn expects_readers(&self) -> bool {
        self.expected_readers.load(SeqCst) != 0
    }

    pub fn has_merged(&self, before_ns: u64) -> bool {
        self.merged_ns.load(SeqCst) >= before_ns
    }

    pub fn backlog_bytes(&self) -> usize {
        self.backlog_bytes.load(SeqCst)
    }

    /// Takes all threads' submissions in one instant. Taken one by one, they could hold a write
    /// but not an earlier one to the same key, which another thread ran on a borrowed shard.
    fn collect(&self, merger: &mut Merger) {
        let all = Vec::from_iter((0..self.submitted.len()).map(|thread| self.submitted(thread)));
        all.into_iter().enumerate().for_each(|(thread, mut it)| merger.collect(thread, &mut it));
    }

    /// Frees the empty segments of a thread that has nothing to do.
    pub fn shed_spares(&self, thread: ShardId, draft: &mut Segment) {
        let segments = [draft, &mut *self.submitted(thread.index())];
        segments.into_iter().filter(|it| it.is_empty()).for_each(|it| *it = Segment::default());
    }
}

impl Server {
    /// Empties a thread's draft into the journal. It holds the work of jobs that have ended on
    /// these shards.
    pub fn submit_journal(
        &self,
        thread: ShardId,
        draft: &mut Segment,
        shards: impl IntoIterator<Item = ShardId>,
    ) {
        let (journal, is_for_file) = (&self.journal, draft.is_for_file());
        // Before the submission, which is what makes a merge look at the backlog again.
        if journal.backlog_bytes.fetch_add(draft.weight(), SeqCst) > BACKLOG_BYTES_HIGH {
            self.set_condition(AdmissionFlag::JournalBacklog, true);
        }
        journal.submitted(thread.index()).append(draft);
        if is_for_file {
            journal.commits.note_writes(shards);
        }
        if !journal.has_news.load(SeqCst) && !journal.has_news.swap(true, SeqCst) {
            self.service.wake();
        }
    }

    fn note_journal_merged(&self, weight: usize) {
        if self.journal.backlog_bytes.fetch_sub(weight, SeqCst) - weight < BACKLOG_BYTES_HIGH / 2 {
            self.set_condition(AdmissionFlag::JournalBacklog, false);
        }
    }
}
