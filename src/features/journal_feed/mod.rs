//! Merges the journal and hands it to its readers: the append-only file and the replicas.
//!
//! Any thread may merge, one at a time. A shard thread does so when its replies wait for a commit,
//! and a thread of its own does so for everything else.

pub mod pump;

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use shardis_shard::ShardId;

use crate::base::clock;
use crate::base::lock::Mutex;
use crate::engine::core::Core;
use crate::engine::ordering::Coordinator;
use crate::engine::runner::Runner;
use crate::features::persistence::Persistence;
use crate::features::replication::Replication;
use crate::state::admission_flags::AdmissionFlag;
use crate::state::journal::{CommandStream, CommitPoint, Kind, Label, Merger};

/// Writes wait once the merge has been held up for this long. Otherwise, with replicas and no
/// file, answered writes would pile up unsent.
const LAG_NS_MAX: u64 = 10_000_000;

/// What has been merged for each reader that is being fed.
#[derive(Default)]
struct Streams {
    file: Option<CommandStream>,
    replicas: Option<CommandStream>,
}

impl Streams {
    #[inline]
    fn push(&mut self, unit: &[(&Label, &[u8])]) {
        self.file.iter_mut().for_each(|it| it.push(unit, |kind| kind.targets().file));
        self.replicas.iter_mut().for_each(|it| it.push(unit, |kind| kind.targets().replicas));
    }
}

pub struct JournalFeed {
    core: &'static Core,
    coordinator: &'static Coordinator,
    persistence: &'static Persistence,
    replication: &'static Replication,
    /// Whoever holds this merges.
    merging: Mutex<(Merger, Streams)>,
    /// A thread has found another merging, which may have begun too early to take its writes.
    is_contended: AtomicBool,
}

impl JournalFeed {
    pub fn new(
        coordinator: &'static Coordinator,
        persistence: &'static Persistence,
        replication: &'static Replication,
    ) -> Self {
        let core = coordinator.core;
        let merging = Mutex::new((Merger::new(core.map.shard_count()), Streams::default()));
        Self { core, coordinator, persistence, replication, merging, is_contended: false.into() }
    }

    /// For a thread with replies that wait for `point`: commits all threads' writes as one group,
    /// unless another thread is doing so. If that does not reach the point, it is woken later.
    pub fn commit(&self, thread: ShardId, point: CommitPoint) {
        let journal = &self.core.journal;
        journal.commits.add_waiter(thread);
        if !journal.has_merged(point.before_ns()) && self.persistence.aof.is_ready_for_more() {
            self.try_merge(|| self.persistence.write_aof_here());
        }
    }

    /// For a command that holds every shard: gives the readers all that has run so far.
    pub fn merge_here(&self, runner: &mut Runner) {
        runner.context.submit_journal(self.core.map.all().iter());
        self.merge(&mut self.merging.lock());
        self.core.journal.commits.wake_waiters();
        self.core.service.wake();
    }

    /// Merges and then calls `then`, unless another thread is merging. Returns the weight merged.
    fn try_merge(&self, then: impl FnOnce()) -> usize {
        self.is_contended.store(true, SeqCst);
        let Some(mut merging) = self.merging.try_lock() else { return 0 };
        self.is_contended.store(false, SeqCst);
        let weight = self.merge(&mut merging);
        then();
        drop(merging);
        if self.is_contended.load(SeqCst) {
            self.core.journal.commits.wake_waiters();
        }
        weight
    }

    fn merge(&self, (merger, streams): &mut (Merger, Streams)) -> usize {
        let journal = &self.core.journal;
        let watermark_ns = self.coordinator.sequencer.journal_watermark_ns(&*self.core.host);
        journal.collect(merger);
        let weight = merger.merge(watermark_ns, |unit| match unit {
            [(label, _)] if label.kind == Kind::Cut => {
                self.deliver(streams);
                journal.take_cut()();
                // Only a cut starts or stops a reader. One may start at any, so each begins a stream.
                streams.file = self.persistence.aof.is_fed().then(CommandStream::default);
                streams.replicas = self.replication.is_fed().then(CommandStream::default);
            }
            _ => streams.push(unit),
        });
        self.deliver(streams);
        self.persistence.note_aof_delivered(watermark_ns);
        journal.note_merged(weight, watermark_ns);
        let is_lagging = !merger.is_empty() && clock::monotonic_ns() > watermark_ns + LAG_NS_MAX;
        self.core.admission_flags.set(AdmissionFlag::JournalLagging, is_lagging);
        weight
    }

    fn deliver(&self, streams: &mut Streams) {
        streams.file.iter_mut().for_each(|it| self.persistence.append_to_aof(&mut it.bytes));
        streams.replicas.iter_mut().for_each(|it| self.replication.feed_replicas(&mut it.bytes));
    }
}
