//! FAILOVER: a primary holds its writes until a replica has them all, and changes places with it.

use std::time::Duration;

use super::downstream::Replica;
use super::{Replication, State};
use crate::config::settings::replication::Primary;
use crate::io::service::{Urgency, within};
use crate::state::admission_flags::AdmissionFlag;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Phase {
    Idle,
    /// With the number of the attempt.
    AwaitingReplica(u64),
    /// This server is a replica already, and asks the other to take over as it syncs.
    HandingOver,
}

pub struct Plan {
    pub target: Option<Primary>,
    pub timeout: Duration,
    /// At the timeout, hand over to the target even if it is behind.
    pub is_forced: bool,
}

impl Replica {
    pub fn address(&self) -> Primary {
        Primary { host: self.ip().into(), port: self.handshake.port }
    }
}

impl Replication {
    /// For a primary with no failover under way.
    pub fn begin_failover(&'static self, state: &mut State, plan: Plan) {
        let phase = Phase::AwaitingReplica(fastrand::u64(..));
        state.failover = phase;
        self.core.admission_flags.set(AdmissionFlag::FailingOver, true);
        self.core.service.spawn(Urgency::Prompt, move || async move {
            let successor = |state: &State, offset| {
                let is_fit = |replica: &&Replica| {
                    replica.has_received(offset)
                        && plan.target.as_ref().is_none_or(|it| *it == replica.address())
                };
                let successor = state.online_replicas().find(is_fit).map(Replica::address);
                (successor.is_some() || state.failover != phase).then_some(successor)
            };
            let successor = within(plan.timeout, self.drain_to_replicas(successor)).await;
            let successor = successor.unwrap_or(plan.target.filter(|_| plan.is_forced));
            self.change_replication(|state| match successor {
                _ if state.failover != phase => {}
                Some(_) => {
                    state.failover = Phase::HandingOver;
                    self.appoint(state, successor);
                }
                None => give_up(self, state, "no replica caught up in time"),
            });
        });
    }

    /// Returns false if there is no failover to abort.
    pub fn abort_failover(&self) -> bool {
        self.change_replication(|state| {
            (state.failover != Phase::Idle)
                .then(|| give_up(self, state, "it was aborted"))
                .is_some()
        })
    }
}

/// This server takes its writes back.
fn give_up(replication: &Replication, state: &mut State, reason: &str) {
    log::warn!("FAILOVER is given up: {reason}");
    if state.failover == Phase::HandingOver {
        replication.appoint(state, None);
    }
    finish(replication, state);
}

fn finish(replication: &Replication, state: &mut State) {
    state.failover = Phase::Idle;
    replication.core.admission_flags.set(AdmissionFlag::FailingOver, false);
}

/// The other server has taken over, or this one is a primary again.
pub(super) fn end(replication: &Replication) {
    replication.change_replication(|state| {
        if state.failover == Phase::HandingOver {
            finish(replication, state);
        }
    });
}

/// An attempt to sync has failed, which may have been the one to hand over.
pub(super) fn note_refusal(replication: &Replication) {
    replication.change_replication(|state| {
        if state.failover == Phase::HandingOver {
            give_up(replication, state, "the replica did not take over");
        }
    });
}
