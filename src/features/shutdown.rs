//! Stopping the server without losing a write that it has answered.

use std::pin::pin;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use shardis_shard::client_errors;

use crate::base::clock;
use crate::config::settings::persistence::ShutdownOptions;
use crate::engine::core::Core;
use crate::engine::deferred::DeferredReply;
use crate::engine::ordering::Coordinator;
use crate::features::persistence::Persistence;
use crate::features::persistence::aof::Phase;
use crate::features::persistence::save::{self, SaveMode};
use crate::features::persistence::snapshot::{Purpose, SnapshotPermit};
use crate::features::replication::Replication;
use crate::io::service::{Urgency, until, within};
use crate::state::admission_flags::AdmissionFlag;

/// How long a shutdown that does not save waits for shards that a script or a stalled disk may be holding.
const HASTY_WAIT: Duration = Duration::from_secs(1);
/// How long one that does not wait for replicas gives their links to take the last writes.
const LAST_SEND_WAIT: Duration = Duration::from_millis(100);
/// How often to look whether a script has become busy, or has ended.
const SCRIPT_POLL: Duration = Duration::from_millis(50);

client_errors! {
    pub enum ShutdownError {
        NothingToAbort => "ERR No shutdown in progress.",
        Failed => "ERR Errors trying to SHUTDOWN. Check logs.",
    }
}

pub struct Shutdown {
    core: &'static Core,
    coordinator: &'static Coordinator,
    persistence: &'static Persistence,
    replication: &'static Replication,
    is_under_way: AtomicBool,
    /// An abort also ends the shutdowns that are waiting for their turn.
    aborts: AtomicU64,
    /// When the latest wait for replicas began.
    drain_started_ns: AtomicU64,
}

impl Shutdown {
    pub fn new(
        coordinator: &'static Coordinator,
        persistence: &'static Persistence,
        replication: &'static Replication,
    ) -> Self {
        Self {
            core: coordinator.core,
            coordinator,
            persistence,
            replication,
            is_under_way: false.into(),
            aborts: 0.into(),
            drain_started_ns: 0.into(),
        }
    }

    pub fn is_under_way(&self) -> bool {
        self.is_under_way.load(SeqCst)
    }

    /// Ends the process, or else answers `deferred` with an error and goes on serving.
    pub fn begin(
        &'static self,
        reason: &str,
        options: ShutdownOptions,
        deferred: Option<DeferredReply>,
    ) {
        let aborts = self.aborts.load(SeqCst);
        log::warn!("{reason}; shutting down");
        if options.now {
            // One that is waiting for replicas gives way.
            self.core.admission_flags.set(AdmissionFlag::Draining, false);
        }
        self.core.service.spawn(Urgency::Prompt, move || async move {
            // Meanwhile SCRIPT KILL and SHUTDOWN NOSAVE must still be served.
            while self.saves_at_shutdown(options) && !options.force && self.core.busy.kind().is_some() {
                glommio::timer::sleep(SCRIPT_POLL).await;
            }
            until(|| (!self.is_under_way.swap(true, SeqCst)).then_some(())).await;
            let goes_ahead = self.aborts.load(SeqCst) == aborts && self.await_replicas(options).await;
            let outcome = if goes_ahead { self.secure_data(options).await.map(|()| true) } else { Ok(false) };
            match outcome {
                Ok(false) => log::warn!("The shutdown is aborted"),
                Ok(true) => {
                    within(LAST_SEND_WAIT, self.replication.stream_sent()).await;
                    self.core.exit(0)
                }
                Err(failure) if options.force => {
                    log::warn!("{failure}. Exiting all the same");
                    self.core.exit(0)
                }
                Err(failure) => log::warn!("{failure}, so the server stays up. SHUTDOWN FORCE or NOSAVE ends it all the same"),
            }
            self.core.admission_flags.set(AdmissionFlag::Draining, false);
            self.core.admission_flags.set(AdmissionFlag::Stopping, false);
            self.is_under_way.store(false, SeqCst);
            self.core.service.wake();
            deferred.into_iter().for_each(|deferred| deferred.fail(ShutdownError::Failed));
        });
    }

    /// Only a shutdown that is waiting for replicas can be aborted.
    pub fn abort(&self) -> bool {
        let is_waiting = self.core.admission_flags.raised().has(AdmissionFlag::Draining);
        self.aborts.fetch_add(is_waiting.into(), SeqCst);
        self.core.admission_flags.set(AdmissionFlag::Draining, false);
        is_waiting
    }

    /// How much longer a shutdown will wait for replicas, if one is waiting.
    pub fn time_left(&self) -> Option<Duration> {
        self.core.admission_flags.raised().has(AdmissionFlag::Draining).then(|| {
            let limit = Duration::from_secs(self.core.config().replication.shutdown_wait_seconds);
            limit.saturating_sub(clock::since(self.drain_started_ns.load(SeqCst)))
        })
    }

    /// Holds writes until the replicas have them all, or it is too late. Returns false if aborted.
    async fn await_replicas(&'static self, options: ShutdownOptions) -> bool {
        let limit = Duration::from_secs(self.core.config().replication.shutdown_wait_seconds);
        let has_replicas = self.replication.state().online_replicas().count() > 0;
        if options.now || limit.is_zero() || !has_replicas || self.core.busy.kind().is_some() {
            return true;
        }
        log::info!("Waiting for replicas before shutting down.");
        self.drain_started_ns.store(clock::monotonic_ns(), SeqCst);
        self.core.admission_flags.set(AdmissionFlag::Draining, true);
        let is_wanted = || self.core.admission_flags.raised().has(AdmissionFlag::Draining);
        let drained = self.replication.drain_to_replicas(|state, offset| {
            let mut acking = state.online_replicas().filter(|replica| replica.sends_acks);
            (acking.all(|replica| replica.acked_offset >= offset) || !is_wanted()).then_some(())
        });
        if within(limit, drained).await.is_none() {
            log::warn!("Some replicas have not caught up within shutdown-timeout");
        }
        is_wanted()
    }

    fn saves_at_shutdown(&self, options: ShutdownOptions) -> bool {
        options.save || (!options.no_save && !self.core.config().persistence.save_points.is_empty())
    }

    /// Waits for the commands that are running. Returns false if one is a busy script.
    async fn await_running_commands(&'static self) -> bool {
        let mut answer = pin!(self.coordinator.ask_all_shards(|_| ()));
        while self.core.busy.kind().is_none() {
            if within(SCRIPT_POLL, &mut answer).await.is_some() {
                return true;
            }
        }
        false
    }

    async fn secure_data(&'static self, options: ShutdownOptions) -> Result<(), String> {
        if self.core.admission_flags.raised().is_loading() {
            // Half of the data must not replace the whole.
            return Ok(());
        }
        // From here on no reply is sent, so a write that comes too late is not acknowledged.
        self.core.admission_flags.set(AdmissionFlag::Stopping, true);
        let phase = self.persistence.aof.state().phase;
        if phase == Phase::AwaitingBase && !options.force {
            return Err("The first append-only file is still being written".into());
        }
        let saves = self.saves_at_shutdown(options);
        let is_stuck = (saves || phase == Phase::On) && !self.await_running_commands().await;
        // This removes the temporary file of any snapshot that is running.
        let patience = if saves && !is_stuck { Duration::MAX } else { HASTY_WAIT };
        let permit = within(patience, SnapshotPermit::seize(self.persistence, Purpose::Save)).await;
        let mut outcome = Ok(());
        if phase == Phase::On {
            within(
                if is_stuck { HASTY_WAIT } else { Duration::MAX },
                self.core.journal.caught_up(),
            )
            .await;
            let flushed = self.persistence.flush_aof().await;
            outcome = flushed
                .map_err(|error| format!("The append-only file cannot be finished: {error}"));
        }
        if saves && is_stuck {
            return Err("A script is holding the data".into());
        }
        match permit.filter(|_| saves) {
            Some(permit) => {
                log::info!("Saving the final RDB snapshot before exiting.");
                let saved = save::save(self.persistence, &permit, SaveMode::Awaited, || ()).await;
                outcome.and(saved.map_err(|error| format!("Error trying to save the DB: {error}")))
            }
            None if options.no_save => {
                Ok(_ = outcome.inspect_err(|failure| log::warn!("{failure}")))
            }
            None => outcome,
        }
    }
}
