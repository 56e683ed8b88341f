//! The task that merges the journal at short intervals, for whatever no reply is waiting on.

use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use crate::clock;
use crate::server::Server;
use crate::service::{until, within};

/// Between merges, so that each is worth its system calls.
const PAUSE: Duration = Duration::from_millis(1);
/// The same after a merge of this weight, when the shards are better off with the processor.
const HEAVY_PAUSE: Duration = Duration::from_millis(3);
const HEAVY_WEIGHT: usize = 32 << 10;
/// The same while a task waits. No one tells it when a split write ends, so we look again.
const PAUSE_MIN: Duration = Duration::from_micros(30);

pub async fn run(server: &'static Server) {
    let (journal, mut pause) = (&server.journal, PAUSE_MIN);
    let is_wanted = || !journal.has_merged(journal.wanted_ns.load(SeqCst));
    // A shard thread's merge leaves the replicas' links and the syncer for this task to wake.
    let has_news = || journal.has_news.swap(false, SeqCst);
    let has_work = || has_news() || is_wanted() || journal.backlog_bytes() > 0;
    loop {
        until(|| (server.persistence.aof.has_room() && has_work()).then_some(())).await;
        let weight = server.try_merge_journal(|| ());
        server.count_buffers();
        server.service.wake();
        if is_wanted() {
            pause = if weight > 0 { PAUSE_MIN } else { (pause * 2).min(PAUSE) };
            glommio::timer::sleep(pause).await;
            continue;
        }
        pause = PAUSE_MIN;
        let is_light = weight < HEAVY_WEIGHT && !journal.commits.holds_replies();
        let rest = if is_light { PAUSE } else { HEAVY_PAUSE };
        within(rest, until(|| is_wanted().then_some(()))).await;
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
        self.service.wake();
        until(move || journal.has_merged(now_ns).then_some(()))
    }
}
