//! The task that merges the journal at short intervals, for whatever no reply is waiting on.

use std::time::Duration;

use super::JournalFeed;
use crate::io::service::{until, within};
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

pub async fn run(feed: &'static JournalFeed) {
    let (journal, mut pause) = (&feed.core.journal, PAUSE_MIN);
    // A shard thread's merge leaves the replicas' links and the syncer for this task to wake.
    let has_work = || journal.take_news() || journal.is_awaited() || journal.backlog_bytes() > 0;
    let is_due = || (feed.persistence.aof.has_room() && has_work()).then_some(());
    loop {
        while within(RECOUNT, until(is_due)).await.is_none() {
            count_buffers(feed);
        }
        let weight = feed.try_merge(|| ());
        count_buffers(feed);
        feed.core.service.wake();
        if journal.is_awaited() {
            pause = if weight > 0 { PAUSE_MIN } else { (pause * 2).min(PAUSE) };
            glommio::timer::sleep(pause).await;
            continue;
        }
        pause = PAUSE_MIN;
        let is_light = weight < HEAVY_WEIGHT && !journal.commits.holds_replies();
        let rest = if is_light { PAUSE } else { HEAVY_PAUSE };
        within(rest, until(|| journal.is_awaited().then_some(()))).await;
    }
}

/// Tells eviction what is only passing through, so that it does not evict to make room for that.
fn count_buffers(feed: &JournalFeed) {
    let file = feed.persistence.aof.state().queued_bytes;
    let replicas = feed.replication.state().replica_buffer_bytes(&feed.core.config());
    let bytes = feed.core.journal.backlog_bytes() + file + replicas;
    feed.core.memory.set_buffer_bytes(Buffer::Journal, bytes);
}
