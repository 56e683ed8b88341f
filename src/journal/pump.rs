//! The task that merges the journal and hands it to its readers.

use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use super::{Kind, Label, Merger, Transcript};
use crate::clock;
use crate::ordering::Runner;
use crate::server::Server;
use crate::service::{until, within};

/// Between merges, so that each is worth its system calls.
const PAUSE: Duration = Duration::from_millis(1);
/// The same after a merge of this weight, when the shards are better off with the processor.
const HEAVY_PAUSE: Duration = Duration::from_millis(3);
const HEAVY_WEIGHT: usize = 32 << 10;
/// The same while a client waits. No one says when a shard moves on, so we look again.
const PAUSE_MIN: Duration = Duration::from_micros(30);

/// Runs on the service executor when everything before its cut has reached the readers, and
/// nothing after it has.
pub type AtCut = Box<dyn FnOnce() + Send>;

#[derive(Default)]
struct Readers {
    file: Option<Transcript>,
    stream: Option<Transcript>,
}

impl Readers {
    /// Only a cut starts or stops a reader. One may start at any cut, so each begins a transcript.
    fn review(&mut self, server: &Server) {
        self.file = server.persistence.aof.is_fed().then(Transcript::default);
        self.stream = server.replication.is_fed().then(Transcript::default);
    }

    fn deliver(&mut self, server: &Server, watermark_ns: u64) {
        self.file.iter_mut().for_each(|file| server.append_to_aof(&mut file.bytes, watermark_ns));
        self.stream.iter_mut().for_each(|stream| server.feed_replicas(&mut stream.bytes));
    }

    #[inline]
    fn push(&mut self, unit: &[(&Label, &[u8])]) {
        self.file.iter_mut().for_each(|file| file.push(unit, |kind| kind.targets().file));
        self.stream.iter_mut().for_each(|stream| stream.push(unit, |kind| kind.targets().replicas));
    }
}

pub async fn run(server: &'static Server) {
    let (journal, mut merger) = (&server.journal, Merger::new(server.map.shard_count()));
    let (mut readers, mut pause) = (Readers::default(), PAUSE_MIN);
    let is_wanted = || journal.wanted_ns.load(SeqCst) > journal.merged_ns.load(SeqCst);
    loop {
        let has_work = || is_wanted() || !merger.is_empty() || journal.has_submissions();
        until(|| (server.persistence.aof.has_room() && has_work()).then_some(())).await;
        let watermark_ns = server.watermark_ns(None).max(journal.vouched_ns.load(SeqCst));
        journal.collect(&mut merger);
        let weight = merger.merge(watermark_ns, |unit| match unit {
            [(label, _)] if label.kind == Kind::Cut => {
                readers.deliver(server, label.place.job.stamp_ns);
                journal.cuts().pop_front().expect("each cut has its action")();
                readers.review(server);
            }
            _ => readers.push(unit),
        });
        readers.deliver(server, watermark_ns);
        server.note_journal_merged(weight);
        journal.merged_ns.fetch_max(watermark_ns, SeqCst);
        server.count_buffers();
        server.service.nudge();
        let is_urgent = || is_wanted() || journal.holds_replies();
        if is_urgent() && (is_wanted() || !merger.is_empty()) {
            pause = if weight > 0 { PAUSE_MIN } else { (pause * 2).min(PAUSE) };
            glommio::timer::sleep(pause).await;
        } else if is_urgent() {
            futures_lite::future::yield_now().await;
        } else {
            pause = PAUSE_MIN;
            let rest = if weight < HEAVY_WEIGHT { PAUSE } else { HEAVY_PAUSE };
            within(rest, until(|| is_urgent().then_some(()))).await;
        }
    }
}

impl Server {
    /// Tells eviction what is only passing through, so that it does not evict to make room for that.
    pub fn count_buffers(&self) {
        let snapshot = self.persistence.status().snapshot.as_ref().map_or(0, |it| it.queued_bytes);
        let file = self.persistence.aof.state().queued_bytes;
        let replicas = self.replication.state().replica_buffer_bytes(&self.config());
        let bytes = self.journal.backlog_bytes() + snapshot + file + replicas;
        self.memory.not_counted_bytes.store(bytes, SeqCst);
    }

    /// Waits until the journal's readers have every write that has been answered.
    pub fn journal_caught_up(&self) -> impl Future<Output = ()> {
        let (journal, now_ns) = (&self.journal, clock::monotonic_ns() + 1);
        journal.wanted_ns.fetch_max(now_ns, SeqCst);
        self.service.nudge();
        until(move || journal.has_merged(now_ns).then_some(()))
    }
}

impl Runner<'_> {
    /// Cuts the journal here, with every shard at hand. Shards journal from now on only if some
    /// reader will want it, so that is to be settled first.
    pub fn cut_journal(&mut self, at_cut: impl FnOnce() + Send + 'static) {
        let server = self.post.server;
        let is_journalling =
            server.persistence.aof.is_enabled() || server.replication.needs_journal();
        self.db.shards_mut().iter_mut().for_each(|shard| shard.is_journalling = is_journalling);
        server.journal.cuts().push_back(Box::new(at_cut));
        self.mark_journal_cut();
    }

    /// For a command that holds every shard and has to wait for the journal's readers: what has
    /// run so far may be merged. Returns the stamp that they then reach.
    pub fn vouch_for_journal(&mut self) -> u64 {
        let (server, reached_ns) = (self.post.server, self.moment.stamp.monotonic_ns + 1);
        self.post.submit_journal();
        server.journal.vouched_ns.fetch_max(reached_ns, SeqCst);
        server.journal.wanted_ns.fetch_max(reached_ns, SeqCst);
        server.service.nudge();
        reached_ns
    }
}
