//! Becoming a replica, and becoming a primary.
//!
//! Whoever asks sees the new role at once. One task then makes it true, at a cut in the journal,
//! so that the offset counts exactly the writes that the data has. Writes wait meanwhile.

use futures_lite::future::or;
use shardis_shard::command::{Reply, encode_error};

use super::backlog::Backlog;
use super::history::History;
use super::upstream::{Follower, Upstream};
use super::{Replication, State, failover};
use crate::base::ids::StreamId;
use crate::config::settings::replication::Primary;
use crate::engine::runner::Runner;
use crate::io::service::until;
use crate::state::admission_flags::AdmissionFlag;

const UNBLOCKED: &[u8] =
    b"UNBLOCKED force unblock from blocking operation, instance state changed (master -> replica?)";

impl Replication {
    /// Follows this primary, or none. Returns false if that is so already.
    pub fn follow(&self, primary: Option<Primary>) -> bool {
        self.change_replication(|state| self.appoint(state, primary))
    }

    pub(super) fn appoint(&self, state: &mut State, primary: Option<Primary>) -> bool {
        if state.upstream.as_ref().map(|upstream| &upstream.primary) == primary.as_ref() {
            return false;
        }
        match &primary {
            Some(primary) => log::info!("This server is now a replica of {primary}"),
            None => log::info!("MASTER MODE enabled"),
        }
        self.core.admission_flags.set(AdmissionFlag::ChangingRole, true);
        (state.upstream, state.appointment) = (primary.map(Upstream::new), state.appointment + 1);
        true
    }

    /// Waits until the role that was last asked for is the true one.
    pub async fn role_settled(&self) {
        until(|| {
            let state = self.state();
            (state.settled_appointment == state.appointment).then_some(())
        })
        .await
    }

    /// Starts or stops the flow of the journal into the stream, as the state now asks.
    pub(super) async fn switch_feed(&'static self, and: impl FnOnce(&mut Runner) + Send + 'static) {
        let (give, switched) = self.core.service.oneshot();
        self.coordinator.on_all_shards(move |runner| {
            let is_fed = self.needs_journal();
            runner.cut_journal(move || {
                self.state().is_fed = is_fed;
                give(());
            });
            and(runner);
        });
        switched.await
    }
}

pub(super) async fn run(replication: &'static Replication, mut was_replica: bool) {
    loop {
        let (appointment, primary) = replication.change_replication(|state| {
            (state.appointment, state.upstream.as_ref().map(|it| it.primary.clone()))
        });
        match (was_replica, primary.is_some()) {
            (true, false) => promote(replication).await,
            (false, true) => demote(replication).await,
            _ => {}
        }
        was_replica = primary.is_some();
        replication.change_replication(|state| {
            state.settled_appointment = appointment;
            replication
                .core
                .admission_flags
                .set(AdmissionFlag::ChangingRole, state.appointment != appointment);
        });
        let is_replaced = || (replication.state().appointment != appointment).then_some(());
        match primary {
            Some(primary) => {
                let mut follower = Follower::new(replication);
                or(until(is_replaced), follower.follow(&primary)).await;
                follower.clean_up().await;
            }
            None => until(is_replaced).await,
        }
    }
}

async fn promote(replication: &'static Replication) {
    replication.change_replication(|state| {
        let history = &mut state.history;
        if history.backlog.is_some() {
            history.rename(StreamId::random());
        } else {
            *history = History::fresh(history.position.offset);
            history.backlog = Some(Backlog::at(history.position.offset));
        }
        (state.is_leading, state.written_offset) = (true, state.history.position.offset);
        state.drop_replicas("it has to learn the new replication id");
    });
    // Keys may expire only once their removal is journalled.
    replication
        .switch_feed(|_| replication.core.admission_flags.set(AdmissionFlag::Replica, false))
        .await;
    failover::end(replication);
}

async fn demote(replication: &'static Replication) {
    replication.core.admission_flags.set(AdmissionFlag::Replica, true);
    replication.coordinator.admitted_work_done().await;
    replication.change_replication(|state| state.is_leading = false);
    replication.switch_feed(unblock_everyone).await;
}

fn unblock_everyone(runner: &mut Runner) {
    for client in runner.context.core.clients.list() {
        let waiter = client.profile().waiter.clone();
        waiter.inspect(|waiter| _ = runner.withdraw(waiter, Some(encode_error(UNBLOCKED))));
    }
}

pub(super) fn reply_unblocked(reply: &mut Reply) {
    reply.error(UNBLOCKED);
}
