//! Waiting until writes have reached replicas, or disks.

use std::time::{Duration, Instant};

use super::downstream::Replica;
use super::{Replication, State, role};
use crate::base::ids::ClientId;
use crate::engine::deferred::DeferredReply;
use crate::features::persistence::aof::AofOffset;
use crate::io::service::{Urgency, until, within};
use crate::state::clients::Session;

/// How long a wait with a shorter timeout may take to learn which writes it is for. That takes
/// well under a millisecond unless a shard or the disk is stuck.
const MARKING_TIME_MAX: Duration = Duration::from_secs(1);

/// The error that CLIENT UNBLOCK ends a wait with; without one, it ends as at its timeout.
pub type Interruption = Option<&'static [u8]>;

#[derive(Clone, Copy)]
pub enum Goal {
    /// WAIT.
    Received { replicas: i64 },
    /// WAITAOF.
    Fsynced { is_local: bool, replicas: i64 },
}

/// The writes that are waited for.
#[derive(Clone, Copy, Default)]
pub struct Mark {
    /// `None` if there are no writes.
    offset: Option<u64>,
    delivered: AofOffset,
}

impl Mark {
    /// All that the journal has delivered.
    pub fn latest(replication: &Replication) -> Self {
        let offset = Some(replication.state().written_offset);
        Self { offset, delivered: replication.persistence.aof.delivered() }
    }
}

#[derive(Clone, Copy)]
pub struct AckCounts {
    is_local: bool,
    replicas: usize,
}

impl Goal {
    pub fn acks(self, replication: &Replication, mark: Mark) -> AckCounts {
        let has_it = |replica: &&Replica| match self {
            Self::Received { .. } => mark.offset.is_none_or(|it| replica.has_received(it)),
            Self::Fsynced { .. } => replica.fsynced_offset >= mark.offset,
        };
        let replicas = replication.state().online_replicas().filter(has_it).count();
        AckCounts { is_local: replication.persistence.aof.has_synced(mark.delivered), replicas }
    }

    fn is_met(self, acks: AckCounts) -> bool {
        match self {
            Self::Received { replicas } => acks.replicas as i64 >= replicas,
            Self::Fsynced { is_local, replicas } => {
                acks.replicas as i64 >= replicas && acks.is_local >= is_local
            }
        }
    }

    pub fn reply(self, acks: AckCounts, reply: &mut shardis_shard::command::Reply) {
        if let Self::Fsynced { .. } = self {
            reply.array(2);
            reply.count(acks.is_local.into());
        }
        reply.count(acks.replicas);
    }
}

pub const NO_AOF: &str =
    "ERR WAITAOF cannot be used when numlocal is set but appendonly is disabled.";

impl AckCounts {
    pub const NONE: Self = Self { is_local: false, replicas: 0 };
}

impl Replication {
    /// Answers once the goal is met for every write so far, or for none if the client has made none.
    pub fn answer_when_met(
        &'static self,
        goal: Goal,
        session: &Session,
        timeout: Duration,
        deferred: DeferredReply,
    ) {
        let (id, has_written, started) = (session.client.id, session.has_written, Instant::now());
        self.state().waits.insert(id, None);
        self.core.service.spawn(Urgency::Prompt, move || async move {
            let is_replica = || self.state().upstream.is_some();
            let lacks_aof = || {
                matches!(goal, Goal::Fsynced { is_local: true, .. })
                    && !self.persistence.aof.is_enabled()
            };
            let is_interrupted = || self.state().waits.get(&id).is_some_and(Option::is_some);
            let mut mark = Some(Mark::default());
            if has_written {
                let caught_up =
                    within(timeout.max(MARKING_TIME_MAX), self.core.journal.caught_up());
                mark = caught_up.await.map(|()| Mark::latest(self));
            }
            let acks = || mark.map_or(AckCounts::NONE, |mark| goal.acks(self, mark));
            if !goal.is_met(acks()) {
                self.change_replication(|state| state.ask_for_acks(&self.core.config()));
                let is_off =
                    || is_replica() || lacks_aof() || is_interrupted() || deferred.is_abandoned();
                let ended = until(|| (goal.is_met(acks()) || is_off()).then_some(()));
                within(timeout.saturating_sub(started.elapsed()), ended).await;
            }
            let interruption = self.state().waits.remove(&id).flatten();
            deferred.send(|reply| match interruption {
                Some(Some(error)) => reply.error(error),
                _ if is_replica() => role::reply_unblocked(reply),
                _ if lacks_aof() => reply.error(NO_AOF.as_bytes()),
                _ => goal.reply(acks(), reply),
            });
        });
    }

    /// Returns false if the client is not in WAIT or WAITAOF.
    pub fn interrupt_wait(&self, id: ClientId, interruption: Interruption) -> bool {
        self.change_replication(|state| {
            let wait = state.waits.get_mut(&id).filter(|wait| wait.is_none());
            wait.map(|wait| *wait = Some(interruption)).is_some()
        })
    }

    /// Waits until the replicas' links have taken every write that has been answered.
    pub async fn stream_sent(&self) {
        if self.state().online_replicas().count() > 0 {
            self.core.journal.caught_up().await;
            let offset = self.state().history.position.offset;
            let is_sent = |replica: &Replica| replica.cursor.is_none_or(|cursor| cursor >= offset);
            while !self.state().online_replicas().all(is_sent) {
                glommio::timer::sleep(Duration::from_millis(1)).await;
            }
        }
    }

    /// With writes held: waits until `are_done` accepts the state, given the stream's last offset.
    pub async fn drain_to_replicas<T>(
        &'static self,
        are_done: impl Fn(&State, u64) -> Option<T>,
    ) -> T {
        self.coordinator.admitted_work_done().await;
        self.core.journal.caught_up().await;
        // A request that no one waits for might not arrive, and so leave the replicas behind.
        let offset = self.change_replication(|state| {
            let offset = state.history.position.offset;
            if are_done(state, offset).is_none() {
                state.ask_for_acks(&self.core.config());
            }
            offset
        });
        until(|| are_done(&self.state(), offset)).await
    }
}
