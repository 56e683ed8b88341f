//! What every part of a worker knows of its thread.

use shardis_shard::ShardId;

use crate::base::clock::{OrderKey, Stamp};
use crate::commands::server::Server;
use crate::engine::admission::Rules;
use crate::engine::core::Core;
use crate::engine::ordering::Sender;
use crate::engine::runner::ThreadContext;
use crate::state::admission_flags::AdmissionFlag;
use crate::state::journal::CommitPoint;

/// With this much undelivered on all threads together, no new request starts. Only a thread that
/// is behind can cause that: what a subscriber has not read waits in its own output.
const BACKLOG_BYTES_HIGH: usize = 16 << 20;

pub struct Thread {
    pub server: &'static Server,
    pub core: &'static Core,
    pub id: ShardId,
    pub rules: Rules,
    pub context: ThreadContext,
    pub sender: Sender,
    /// When this turn's work began.
    pub now: Stamp,
}

impl Thread {
    pub fn new(server: &'static Server, id: ShardId) -> Self {
        Self {
            server,
            core: server.core,
            id,
            rules: Rules::new(server.core),
            context: ThreadContext::new(server.core, server, id),
            sender: Sender::new(server.coordinator, Some(id)),
            now: server.core.host.now(),
        }
    }

    #[inline]
    pub fn send_effects(&mut self) {
        self.sender.send_effects(&mut self.context);
    }

    /// The place of a command that needs no shard: after all that this thread has run.
    pub fn order_key_here(&self) -> OrderKey {
        OrderKey { stamp: self.now, job: u32::MAX, request: 0 }
    }

    /// Whether requests must wait for deliveries to catch up. BUSY is always answered.
    #[inline]
    pub fn is_congested(&self) -> bool {
        self.core.push_backlog.weight_seen_by(self.id) > BACKLOG_BYTES_HIGH
            && self.core.busy.kind().is_none()
    }

    /// Whether output made until now may have to wait.
    #[inline]
    pub fn must_withhold(&self) -> bool {
        self.core.journal.commits.holds_replies()
            || self.core.admission_flags.raised().has(AdmissionFlag::Stopping)
    }

    /// What a push, or a reply that did not come with a batch, has to wait for.
    pub fn point_of_all_shards(&self) -> CommitPoint {
        let commits = &self.core.journal.commits;
        if commits.holds_replies() { commits.point_of_all_shards() } else { CommitPoint::default() }
    }
}
