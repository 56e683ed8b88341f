//! The journal: every write, in one order, for the append-only file and for replicas.
//!
//! Each thread drafts the effects of the commands that it runs, and submits them at the end of
//! each job, before any reply leaves. A merge takes all that has been submitted, in stamp order.
//! It does not wait for a job that is still running: no one has seen that job's effects, so it can
//! be journalled as of its end. It does stop at a write that is split among shards and has not run
//! on all of them. So every prefix of the journal is a state that clients could have seen.

mod commit;
mod merge;
mod segment;

use std::collections::VecDeque;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64, AtomicUsize};
use std::thread::{self, Thread};

pub use commit::{CommitPoint, Commits};
pub use merge::{CommandStream, Merger};
pub use segment::{Kind, Label, Place, Segment, Targets, Unit};
use shardis_shard::ShardId;

use crate::base::clock;
use crate::base::lock::{Mutex, MutexGuard};
use crate::io::doorbells::Doorbells;
use crate::io::service::until;
use crate::state::admission_flags::{AdmissionFlag, AdmissionFlags};

/// With this much submitted and not yet merged, writes wait.
const BACKLOG_BYTES_HIGH: usize = 64 << 20;
/// A thread adds up the backlog each time that it has submitted this much.
const BACKLOG_CHECK_BYTES: usize = 64 << 10;

#[derive(Clone, Copy)]
pub enum Reader {
    File = 1,
    Replicas = 2,
}

/// Runs when everything before its cut has reached the readers, and nothing after it has.
pub type AtCut = Box<dyn FnOnce() + Send>;

#[derive(Default)]
#[repr(align(128))]
struct Submitted {
    segment: Mutex<Segment>,
    /// Of all that the thread has ever submitted.
    weight: AtomicUsize,
}

/// Written by each merge, and so kept apart from what every job reads.
#[derive(Default)]
#[repr(align(128))]
struct Merged {
    weight: AtomicUsize,
    /// The readers have all that was submitted before this.
    before_ns: AtomicU64,
    /// Something has been submitted since the last [`Journal::take_news`].
    has_news: AtomicBool,
}

pub struct Journal {
    submitted: Box<[Submitted]>,
    pub commits: Commits,
    admission_flags: &'static AdmissionFlags,
    merged: Merged,
    /// The thread that merges whatever no reply is waiting on.
    pump: OnceLock<Thread>,
    /// The bits of the [`Reader`]s that are being fed, or are about to be.
    expected_readers: AtomicU8,
    /// What to do at each cut that has yet to be merged, in order.
    cuts: Mutex<VecDeque<AtCut>>,
    /// Someone waits for the readers to have all before this.
    wanted_ns: AtomicU64,
}

impl Journal {
    pub fn new(
        threads: usize,
        admission_flags: &'static AdmissionFlags,
        doorbells: &'static Doorbells,
    ) -> Self {
        Self {
            submitted: (0..threads).map(|_| Submitted::default()).collect(),
            commits: Commits::new(threads, doorbells),
            admission_flags,
            merged: Merged::default(),
            pump: OnceLock::new(),
            expected_readers: 0.into(),
            cuts: Mutex::default(),
            wanted_ns: 0.into(),
        }
    }

    fn submitted(&self, thread: usize) -> MutexGuard<'_, Segment> {
        self.submitted[thread].segment.lock()
    }

    /// A reader has to be expected before the cut that starts it takes its ticket, because only
    /// then does the sequencer follow the split writes that come after that cut.
    pub fn expect_reader(&self, reader: Reader, is_expected: bool) {
        let bit = reader as u8;
        if self.expects(reader) == is_expected {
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

    pub fn expects(&self, reader: Reader) -> bool {
        self.expected_readers.load(SeqCst) & reader as u8 != 0
    }

    pub fn has_merged(&self, before_ns: u64) -> bool {
        self.merged.before_ns.load(SeqCst) >= before_ns
    }

    pub fn backlog_bytes(&self) -> usize {
        let merged = self.merged.weight.load(SeqCst);
        self.submitted.iter().map(|thread| thread.weight.load(SeqCst)).sum::<usize>() - merged
    }

    /// Takes all threads' submissions in one instant. Taken one by one, they could hold a write
    /// but not an earlier one to the same key, which another thread ran on a borrowed shard.
    pub fn collect(&self, merger: &mut Merger) {
        let all = Vec::from_iter((0..self.submitted.len()).map(|thread| self.submitted(thread)));
        all.into_iter().enumerate().for_each(|(thread, mut it)| merger.collect(thread, &mut it));
    }

    /// The readers have been given this weight, and with it all that was submitted before the time.
    pub fn note_merged(&self, weight: usize, before_ns: u64) {
        self.merged.weight.fetch_add(weight, SeqCst);
        if self.backlog_bytes() < BACKLOG_BYTES_HIGH / 2 {
            self.admission_flags.set(AdmissionFlag::JournalBacklog, false);
        }
        self.merged.before_ns.fetch_max(before_ns, SeqCst);
    }

    /// Whether anything has been submitted since the last call. If not, the next submission wakes
    /// the pump.
    pub fn take_news(&self) -> bool {
        self.merged.has_news.swap(false, SeqCst)
    }

    /// Waits until the readers have every write that has been submitted.
    pub fn caught_up(&self) -> impl Future<Output = ()> {
        let now_ns = clock::monotonic_ns() + 1;
        self.wanted_ns.fetch_max(now_ns, SeqCst);
        self.wake_pump();
        until(move || self.has_merged(now_ns).then_some(()))
    }

    pub fn pump_on_this_thread(&self) {
        self.pump.get_or_init(thread::current);
    }

    fn wake_pump(&self) {
        self.pump.get().inspect(|pump| pump.unpark());
    }

    /// Whether a task is waiting in [`Journal::caught_up`].
    pub fn is_awaited(&self) -> bool {
        !self.has_merged(self.wanted_ns.load(SeqCst))
    }

    /// For the thread that puts a cut into its draft.
    pub fn add_cut(&self, at_cut: AtCut) {
        self.cuts.lock().push_back(at_cut);
    }

    /// For the merge, when it comes to a cut.
    pub fn take_cut(&self) -> AtCut {
        self.cuts.lock().pop_front().expect("each cut has its action")
    }

    /// Frees the empty segments of a thread that has nothing to do.
    pub fn shed_spares(&self, thread: ShardId, draft: &mut Segment) {
        let segments = [draft, &mut *self.submitted(thread.index())];
        segments.into_iter().filter(|it| it.is_empty()).for_each(|it| *it = Segment::default());
    }

    /// Empties a thread's draft into the journal. It holds the work of jobs that have ended on
    /// these shards.
    pub fn submit(
        &self,
        thread: ShardId,
        draft: &mut Segment,
        shards: impl IntoIterator<Item = ShardId>,
    ) {
        let is_for_file = draft.is_for_file();
        // Before the submission, which is what makes a merge look at the backlog again.
        let before = self.submitted[thread.index()].weight.fetch_add(draft.weight(), SeqCst);
        let is_check_due = before % BACKLOG_CHECK_BYTES + draft.weight() >= BACKLOG_CHECK_BYTES;
        if is_check_due && self.backlog_bytes() > BACKLOG_BYTES_HIGH {
            self.admission_flags.set(AdmissionFlag::JournalBacklog, true);
        }
        self.submitted(thread.index()).append(draft);
        if is_for_file {
            self.commits.note_writes(shards);
        }
        if !self.merged.has_news.load(SeqCst) && !self.merged.has_news.swap(true, SeqCst) {
            self.wake_pump();
        }
    }
}
