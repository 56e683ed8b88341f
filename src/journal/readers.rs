//! Merges the journal and hands it to its readers. Any thread may, one at a time.

use std::sync::atomic::Ordering::SeqCst;

use super::{CommandStream, Kind, Label, Merger};
use crate::admission_flags::AdmissionFlag;
use crate::clock;
use crate::ordering::Runner;
use crate::server::Server;

/// Writes wait once the merge has been held up for this long. Otherwise, with replicas and no
/// file, answered writes would pile up unsent.
const LAG_NS_MAX: u64 = 10_000_000;

/// Runs when everything before its cut has reached the readers, and nothing after it has.
pub type AtCut = Box<dyn FnOnce() + Send>;

#[derive(Default)]
struct Readers {
    file: Option<CommandStream>,
    stream: Option<CommandStream>,
}

impl Readers {
    /// Only a cut starts or stops a reader. One may start at any cut, so each begins a transcript.
    fn review(&mut self, server: &Server) {
        self.file = server.persistence.aof.is_fed().then(CommandStream::default);
        self.stream = server.replication.is_fed().then(CommandStream::default);
    }

    fn deliver(&mut self, server: &Server) {
        self.file.iter_mut().for_each(|file| server.append_to_aof(&mut file.bytes));
        self.stream.iter_mut().for_each(|stream| server.feed_replicas(&mut stream.bytes));
    }

    #[inline]
    fn push(&mut self, unit: &[(&Label, &[u8])]) {
        self.file.iter_mut().for_each(|file| file.push(unit, |kind| kind.targets().file));
        self.stream.iter_mut().for_each(|stream| stream.push(unit, |kind| kind.targets().replicas));
    }
}

pub(super) struct Merging {
    merger: Merger,
    readers: Readers,
}

impl Merging {
    pub fn new(threads: usize) -> Self {
        Self { merger: Merger::new(threads), readers: Readers::default() }
    }

    /// Returns the weight that it merged.
    fn merge(&mut self, server: &Server) -> usize {
        let (journal, Self { merger, readers }) = (&server.journal, self);
        let watermark_ns = server.sequencer.journal_watermark_ns(&*server.host);
        journal.collect(merger);
        let weight = merger.merge(watermark_ns, |unit| match unit {
            [(label, _)] if label.kind == Kind::Cut => {
                readers.deliver(server);
                let at_cut = journal.cuts().pop_front().expect("each cut has its action");
                at_cut();
                readers.review(server);
            }
            _ => readers.push(unit),
        });
        readers.deliver(server);
        server.note_aof_delivered(watermark_ns);
        server.note_journal_merged(weight);
        journal.merged_ns.fetch_max(watermark_ns, SeqCst);
        let is_lagging = !merger.is_empty() && clock::monotonic_ns() > watermark_ns + LAG_NS_MAX;
        server.set_condition(AdmissionFlag::JournalLagging, is_lagging);
        weight
    }
}

impl Server {
    /// Merges and then calls `then`, unless another thread is merging. Returns the weight merged.
    pub(super) fn try_merge_journal(&self, then: impl FnOnce()) -> usize {
        let is_contended = &self.journal.commits.is_contended;
        is_contended.store(true, SeqCst);
        let Some(mut merging) = self.journal.merging.try_lock() else { return 0 };
        is_contended.store(false, SeqCst);
        let weight = merging.merge(self);
        then();
        drop(merging);
        if is_contended.load(SeqCst) {
            self.wake_commit_waiters();
        }
        weight
    }
}

impl Runner<'_> {
    /// Cuts the journal here, with every shard at hand. Shards journal from now on only if some
    /// reader will want it, so that is to be settled first.
    pub fn cut_journal(&mut self, at_cut: impl FnOnce() + Send + 'static) {
        let server = self.context.server;
        let is_journalling =
            server.persistence.aof.is_enabled() || server.replication.needs_journal();
        self.db.shards_mut().iter_mut().for_each(|shard| shard.is_journalling = is_journalling);
        server.journal.cuts().push_back(Box::new(at_cut));
        self.mark_journal_cut();
    }

    /// For a command that holds every shard: gives the readers all that has run so far.
    pub fn merge_journal_here(&mut self) {
        let server = self.context.server;
        self.context.submit_journal(server.map.all().iter());
        server.journal.merging.lock().merge(server);
        server.wake_commit_waiters();
        server.service.wake();
    }
}
