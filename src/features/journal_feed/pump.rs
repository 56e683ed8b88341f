//! The thread that merges the journal at short intervals, for whatever no reply is waiting on. It
//! is not the service executor's, so that a snapshot or a replica's link does not delay it.

use std::thread;
use std::time::{Duration, Instant};

use super::JournalFeed;
use crate::state::memory::Buffer;

/// Between merges, so that each is worth its system calls.
const PAUSE: Duration = Duration::from_millis(1);
/// The same after a merge of this weight, when the shards are better off with the processor.
const HEAVY_PAUSE: Duration = Duration::from_millis(3);
const HEAVY_WEIGHT: usize = 32 << 10;
/// The same while a task waits. No one tells it when a split write ends, so we look again.
const PAUSE_MIN: Duration = Duration::from_micros(30);

/// How often buffers are counted while nothing is journalled, since the readers still drain theirs.
const RECOUNT: Duration = Duration::from_millis(250);

pub fn run(feed: &'static JournalFeed) -> ! {
    let (journal, mut pause, mut has_tried) = (&feed.core.journal, PAUSE_MIN, false);
    journal.pump_on_this_thread();
    // A shard thread's merge leaves the replicas' links and the syncer for this thread to wake.
    let has_work = || journal.take_news() || journal.is_awaited() || journal.backlog_bytes() > 0;
    loop {
        count_buffers(feed);
        if !feed.persistence.aof.has_room() {
            thread::sleep(PAUSE);
            continue;
        } else if !has_work() {
            // Another thread may have been merging when this one last tried, and has ended now.
            if std::mem::take(&mut has_tried) {
                feed.core.service.wake();
            }
            feed.core.memory.tidy_up(true);
            thread::park_timeout(RECOUNT);
            continue;
        }
        let weight = feed.try_merge(|| ());
        has_tried = true;
        feed.core.service.wake();
        if journal.is_awaited() {
            pause = if weight > 0 { PAUSE_MIN } else { (pause * 2).min(PAUSE) };
            thread::sleep(pause);
            continue;
        }
        pause = PAUSE_MIN;
        let is_light = weight < HEAVY_WEIGHT && !journal.commits.holds_replies();
        let end = Instant::now() + if is_light { PAUSE } else { HEAVY_PAUSE };
        while let Some(left) = end.checked_duration_since(Instant::now())
            && !journal.is_awaited()
        {
            thread::park_timeout(left);
        }
    }
}

/// Tells eviction what is only passing through, so that it does not evict to make room for that.
fn count_buffers(feed: &JournalFeed) {
    let file = feed.persistence.aof.state().queued_bytes;
    let replicas = feed.replication.state().replica_buffer_bytes(&feed.core.config());
    let bytes = feed.core.journal.backlog_bytes() + file + replicas;
    feed.core.memory.set_buffer_bytes(Buffer::Journal, bytes);
}
