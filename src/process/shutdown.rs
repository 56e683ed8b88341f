//! Stopping the server without losing a write that it has answered.

use std::pin::pin;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use shardis_shard::client_errors;
use shardis_shard::command::Arg;

use crate::admission_flags::AdmissionFlag;
use crate::clock;
use crate::deferred::DeferredReply;
use crate::persistence::aof::Phase;
use crate::persistence::save::{self, SaveMode};
use crate::persistence::snapshot::{Purpose, SnapshotPermit};
use crate::server::Server;
use crate::service::{Urgency, until, within};

/// How long a shutdown that does not save waits for shards that a script or a stalled disk may be holding.
const HASTY_WAIT: Duration = Duration::from_secs(1);
/// How long one that does not wait for replicas gives their links to take the last writes.
const LAST_SEND_WAIT: Duration = Duration::from_millis(100);
/// How often to look whether a script has become busy, or has ended.
const SCRIPT_POLL: Duration = Duration::from_millis(50);

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Options {
    pub save: bool,
    pub no_save: bool,
    /// Without waiting for replicas.
    pub now: bool,
    /// Even if data is lost.
    pub force: bool,
}

impl Options {
    pub const NAMES: [&str; 4] = ["save", "nosave", "now", "force"];

    pub fn parse<'a>(words: impl Iterator<Item = &'a [u8]> + Clone) -> Option<Self> {
        let [save, no_save, now, force] =
            Self::NAMES.map(|name| words.clone().any(|it| it.is(name)));
        let are_known = words.clone().all(|word| Self::NAMES.iter().any(|name| word.is(name)));
        (are_known && !(save && no_save)).then_some(Self { save, no_save, now, force })
    }

    pub fn names(self) -> impl Iterator<Item = &'static str> {
        let chosen = [self.save, self.no_save, self.now, self.force];
        Self::NAMES
            .into_iter()
            .zip(chosen)
            .filter_map(|(name, is_chosen)| is_chosen.then_some(name))
    }
}

client_errors! {
    pub enum ShutdownError {
        NothingToAbort => "ERR No shutdown in progress.",
        Failed => "ERR Errors trying to SHUTDOWN. Check logs.",
    }
}

#[derive(Default)]
pub struct Shutdown {
    is_under_way: AtomicBool,
    /// An abort also ends the shutdowns that are waiting for their turn.
    aborts: AtomicU64,
    /// When the latest wait for replicas began.
    drain_started_ns: AtomicU64,
}

impl Shutdown {
    pub fn is_under_way(&self) -> bool {
        self.is_under_way.load(SeqCst)
    }
}

impl Server {
    /// Ends the process, or else answers `deferred` with an error and goes on serving.
    pub fn begin_shutdown(
        &'static self,
        reason: &str,
        options: Options,
        deferred: Option<DeferredReply>,
    ) {
        let aborts = self.shutdown.aborts.load(SeqCst);
        log::warn!("{reason}; shutting down");
        if options.now {
            // One that is waiting for replicas gives way.
            self.set_condition(AdmissionFlag::Draining, false);
        }
        self.service.spawn(Urgency::Prompt, move || async move {
            // Meanwhile SCRIPT KILL and SHUTDOWN NOSAVE must still be served.
            while self.saves_at_shutdown(options) && !options.force && self.busy.kind().is_some() {
                glommio::timer::sleep(SCRIPT_POLL).await;
            }
            until(|| (!self.shutdown.is_under_way.swap(true, SeqCst)).then_some(())).await;
            let goes_ahead = self.shutdown.aborts.load(SeqCst) == aborts && self.await_replicas(options).await;
            let outcome = if goes_ahead { self.secure_data(options).await.map(|()| true) } else { Ok(false) };
            match outcome {
                Ok(false) => log::warn!("The shutdown is aborted"),
                Ok(true) => {
                    within(LAST_SEND_WAIT, self.stream_sent()).await;
                    self.exit(0)
                }
                Err(failure) if options.force => {
                    log::warn!("{failure}. Exiting all the same");
                    self.exit(0)
                }
                Err(failure) => log::warn!("{failure}, so the server stays up. SHUTDOWN FORCE or NOSAVE ends it all the same"),
            }
            self.set_condition(AdmissionFlag::Draining, false);
            self.set_condition(AdmissionFlag::Stopping, false);
            self.shutdown.is_under_way.store(false, SeqCst);
            self.service.wake();
            deferred.into_iter().for_each(|deferred| deferred.fail(ShutdownError::Failed));
        });
    }

    /// Only a shutdown that is waiting for replicas can be aborted.
    pub fn abort_shutdown(&self) -> bool {
        let is_waiting = self.admission_flags.active().has(AdmissionFlag::Draining);
        self.shutdown.aborts.fetch_add(is_waiting.into(), SeqCst);
        self.set_condition(AdmissionFlag::Draining, false);
        is_waiting
    }

    /// How much longer a shutdown will wait for replicas, if one is waiting.
    pub fn time_to_shutdown(&self) -> Option<Duration> {
        self.admission_flags.active().has(AdmissionFlag::Draining).then(|| {
            let limit = Duration::from_secs(self.config().replication.shutdown_wait_seconds);
            limit.saturating_sub(clock::since(self.shutdown.drain_started_ns.load(SeqCst)))
        })
    }

    /// Holds writes until the replicas have them all, or it is too late. Returns false if aborted.
    async fn await_replicas(&'static self, options: Options) -> bool {
        let limit = Duration::from_secs(self.config().replication.shutdown_wait_seconds);
        let has_replicas = self.replication.state().online_replicas().count() > 0;
        if options.now || limit.is_zero() || !has_replicas || self.busy.kind().is_some() {
            return true;
        }
        log::info!("Waiting for replicas before shutting down.");
        self.shutdown.drain_started_ns.store(clock::monotonic_ns(), SeqCst);
        self.set_condition(AdmissionFlag::Draining, true);
        let is_wanted = || self.admission_flags.active().has(AdmissionFlag::Draining);
        let drained = self.drain_to_replicas(|state, offset| {
            let mut acking = state.online_replicas().filter(|replica| replica.sends_acks);
            (acking.all(|replica| replica.acked_offset >= offset) || !is_wanted()).then_some(())
        });
        if within(limit, drained).await.is_none() {
            log::warn!("Some replicas have not caught up within shutdown-timeout");
        }
        is_wanted()
    }

    fn saves_at_shutdown(&self, options: Options) -> bool {
        options.save || (!options.no_save && !self.config().persistence.save_points.is_empty())
    }

    /// Waits for the commands that are running. Returns false if one is a busy script.
    async fn await_running_commands(&'static self) -> bool {
        let mut answer = pin!(self.ask_all_shards(|_| ()));
        while self.busy.kind().is_none() {
            if within(SCRIPT_POLL, &mut answer).await.is_some() {
                return true;
            }
        }
        false
    }

    async fn secure_data(&'static self, options: Options) -> Result<(), String> {
        if self.admission_flags.active().is_loading() {
            // Half of the data must not replace the whole.
            return Ok(());
        }
        // From here on no reply is sent, so a write that comes too late is not acknowledged.
        self.set_condition(AdmissionFlag::Stopping, true);
        let phase = self.persistence.aof.state().phase;
        if phase == Phase::AwaitingBase && !options.force {
            return Err("The first append-only file is still being written".into());
        }
        let saves = self.saves_at_shutdown(options);
        let is_stuck = (saves || phase == Phase::On) && !self.await_running_commands().await;
        // This removes the temporary file of any snapshot that is running.
        let patience = if saves && !is_stuck { Duration::MAX } else { HASTY_WAIT };
        let permit = within(patience, SnapshotPermit::seize(self, Purpose::Save)).await;
        let mut outcome = Ok(());
        if phase == Phase::On {
            within(if is_stuck { HASTY_WAIT } else { Duration::MAX }, self.journal_caught_up())
                .await;
            let flushed = self.flush_aof().await;
            outcome = flushed
                .map_err(|error| format!("The append-only file cannot be finished: {error}"));
        }
        if saves && is_stuck {
            return Err("A script is holding the data".into());
        }
        match permit.filter(|_| saves) {
            Some(permit) => {
                log::info!("Saving the final RDB snapshot before exiting.");
                let saved = save::save(self, &permit, SaveMode::Awaited, || ()).await;
                outcome.and(saved.map_err(|error| format!("Error trying to save the DB: {error}")))
            }
            None if options.no_save => {
                Ok(_ = outcome.inspect_err(|failure| log::warn!("{failure}")))
            }
            None => outcome,
        }
    }
}
