//! The append-only file, in Redis 7's layout: a manifest, a base and increments.
//!
//! A merge of the journal delivers bytes, which are then written and later synced. The shard thread
//! that merged writes them itself, as replies wait for that and a write to the page cache takes less
//! than waking another thread. A task takes over while the disk is slow, and another task syncs.

mod files;
mod load;
pub mod manifest;
mod progress;
pub mod reader;
mod rewrite;
mod syncer;
mod writer;

use std::collections::VecDeque;
use std::fs::File;
use std::sync::Arc;

pub use load::{create, load_closed, load_here, resume};
pub use progress::AofOffset;
use progress::Offsets;
pub use rewrite::rewrite;
pub use syncer::run_syncer;
use writer::Step;
pub use writer::run_writer;

use super::Persistence;
use super::snapshot::{Purpose, SnapshotPermit};
use crate::base::clock;
use crate::base::lock::{Mutex, MutexGuard};
use crate::config::settings::persistence::{Fsync, Persistence as Settings};
use crate::engine::runner::Runner;
use crate::io::service::{Urgency, until};
use crate::state::journal::Reader;

/// With this much waiting for the disk, the journal backs up, and in the end writes wait.
const QUEUED_BYTES_MAX: usize = 16 << 20;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Phase {
    #[default]
    Off,
    /// Switched on, but there is nothing to load until a rewrite has finished.
    AwaitingBase,
    On,
}

#[derive(Default)]
pub struct State {
    pub phase: Phase,
    /// How often it has been switched on or off, so that a rewrite can tell if it is out of date.
    switches: u64,
    /// Kept here, since a new setting takes effect before other threads can read it.
    fsync: Fsync,
    /// Whether the journal, as far as it has been merged, comes here.
    is_fed: bool,
    steps: VecDeque<Step>,
    /// Bytes that have come and are not in the file.
    pub queued_bytes: usize,
    offsets: Offsets,
    /// A step is being carried out, by the thread that has the files.
    is_writing: bool,
    /// The last write took too long for a shard thread to make the next.
    is_slow: bool,
    /// The file to sync, if syncing it makes what is written durable.
    increment: Option<Arc<File>>,
    pub is_syncing: bool,
    /// Fsyncs that took over two seconds.
    pub delayed_fsyncs: u64,
    /// It ends when a write succeeds.
    write_failure: Option<String>,
    /// The files cannot be trusted, so it ends only with a rewrite.
    lasting_failure: Option<String>,
    /// An fsync has failed since the last rewrite's cut, so that rewrite cannot end the failure.
    has_lost_sync: bool,
    pub current_bytes: u64,
    /// `current_bytes` at the start, or after the last rewrite.
    pub base_bytes: u64,
    annotated_second: i64,
}

impl State {
    pub fn failure(&self) -> Option<&str> {
        self.write_failure.as_ref().or(self.lasting_failure.as_ref()).map(String::as_str)
    }

    fn switch_to(&mut self, phase: Phase) {
        (self.phase, self.switches) = (phase, self.switches + 1);
    }

    /// How far the journal has gone as far as replies require. `None` if none waits for the file.
    fn committed(&self) -> Option<AofOffset> {
        let Offsets { written, excused, synced, .. } = self.offsets;
        match self.phase {
            Phase::On if self.fsync == Fsync::Always => Some(synced.max(excused)),
            Phase::On => Some(written),
            // So that no answered write is still on its way when the base is ready.
            Phase::AwaitingBase if self.is_fed && self.failure().is_none() => Some(written),
            Phase::AwaitingBase | Phase::Off => None,
        }
    }

    /// Whether only a rewrite can make the files hold the data.
    pub fn depends_on_rewrite(&self) -> bool {
        self.phase == Phase::AwaitingBase
            || (self.phase == Phase::On && self.lasting_failure.is_some())
    }
}

/// INFO takes this lock while it holds the [status](super::Status)'s, so no one may do the reverse.
#[derive(Default)]
pub struct Aof {
    state: Mutex<State>,
    files: Mutex<Option<files::Files>>,
}

impl Aof {
    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock()
    }

    pub fn is_enabled(&self) -> bool {
        self.state().phase != Phase::Off
    }

    pub fn is_fed(&self) -> bool {
        self.state().is_fed
    }

    /// A file that fails takes nothing, but writes are refused then.
    pub fn has_room(&self) -> bool {
        let state = self.state();
        state.queued_bytes < QUEUED_BYTES_MAX || state.failure().is_some()
    }

    /// Whether bytes that were delivered now would be the next to be written. If not, the writes
    /// that they hold are better left to join a later group.
    pub fn is_ready_for_more(&self) -> bool {
        let state = self.state();
        !state.is_writing && state.steps.is_empty()
    }

    pub fn needs_rewrite(&self, settings: &Settings) -> bool {
        let (state, percentage) = (self.state(), settings.rewrite_percentage);
        let growth = (state.current_bytes * 100 / state.base_bytes.max(1)).saturating_sub(100);
        let has_grown = percentage > 0
            && growth >= percentage
            && state.current_bytes > settings.rewrite_bytes_min as u64;
        // A cut while writes fail would give up the increment, and then a full disk would need
        // room for a whole base to recover, rather than for a few commands.
        state.depends_on_rewrite()
            || (state.phase == Phase::On && has_grown && state.write_failure.is_none())
    }

    /// Names all that the journal has delivered so far, for [`Aof::has_synced`].
    pub fn delivered(&self) -> AofOffset {
        self.state().offsets.delivered
    }

    pub fn has_synced(&self, offset: AofOffset) -> bool {
        let state = self.state();
        state.phase == Phase::On && state.offsets.synced >= offset
    }
}

/// The annotation by which `redis-check-aof` can cut a file at a time.
pub fn timestamp(unix_seconds: i64) -> Vec<u8> {
    format!("#TS:{unix_seconds}\r\n").into()
}

impl Persistence {
    /// Takes the next bytes of the journal.
    pub fn append_to_aof(&self, bytes: &mut Vec<u8>) {
        if bytes.is_empty() {
            return;
        }
        let (mut state, second) = (self.aof.state(), clock::now().unix.0 / 1000);
        let mut bytes = std::mem::replace(bytes, Vec::with_capacity(bytes.len().min(1 << 20)));
        if second > state.annotated_second && self.core.config().persistence.has_timestamps {
            state.annotated_second = second;
            bytes.splice(..0, timestamp(second));
        }
        state.queued_bytes += bytes.len();
        state.offsets.deliver(bytes.len());
        match state.steps.back_mut() {
            Some(Step::Append(queued)) => queued.extend(bytes),
            _ => state.steps.push_back(Step::Append(bytes)),
        }
    }

    /// The file has been given all that it gets of what was submitted before this time.
    pub fn note_aof_delivered(&self, before_ns: u64) {
        let mut state = self.aof.state();
        state.offsets.note_time(before_ns);
        self.publish_commits(&mut state);
    }

    fn publish_commits(&self, state: &mut State) {
        let committed = state.committed();
        self.core.journal.commits.set_holds_replies(committed.is_some());
        let time = state.offsets.take_time(committed.unwrap_or(state.offsets.delivered));
        time.inspect(|&before_ns| self.core.journal.commits.note_committed(before_ns));
    }

    /// Tells the rest of the server what follows from the state.
    fn publish_aof(&self, state: &mut State) {
        self.core
            .admission_flags
            .set_aof_failure(state.failure().filter(|_| state.phase == Phase::On));
        self.core.journal.expect_reader(Reader::File, state.phase != Phase::Off);
        self.publish_commits(state);
    }

    fn change_aof<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.aof.state();
        let result = change(&mut state);
        self.publish_aof(&mut state);
        self.core.service.wake();
        result
    }

    pub fn set_aof_fsync(&self, fsync: Fsync) {
        self.change_aof(|state| state.fsync = fsync);
    }

    /// Switches the file on. It holds the data once a rewrite has finished.
    pub fn start_aof(&'static self) {
        self.change_aof(|state| state.switch_to(Phase::AwaitingBase));
        // One that is under way has no increment to go with its base.
        self.cancel_snapshot(Purpose::Rewrite);
        _ = self.start_rewrite();
    }

    /// Returns false if it has to wait for another snapshot, other than FLUSHALL's.
    pub fn start_rewrite(&'static self) -> bool {
        let permit = SnapshotPermit::try_new(self, Purpose::Rewrite);
        self.status().rewrites.is_scheduled = permit.is_err();
        match permit {
            Ok(permit) => {
                self.core
                    .service
                    .spawn(Urgency::Bulk, move || async move { _ = rewrite(self, &permit).await });
                true
            }
            Err(running) => {
                self.core.service.wake();
                running == Purpose::Flush
            }
        }
    }

    /// Writes and syncs what the journal has delivered.
    pub async fn flush_aof(&'static self) -> std::io::Result<()> {
        self.with_aof_files(|files| files.as_mut().map_or(Ok(()), files::Files::flush)).await?;
        let failure = self.aof.state().lasting_failure.clone();
        failure.map_or(Ok(()), |failure| Err(std::io::Error::other(failure)))
    }

    /// Waits until the file has synced every write that has been answered.
    pub async fn aof_caught_up(&self) {
        self.core.journal.caught_up().await;
        let (aof, delivered) = (&self.aof, self.aof.delivered());
        until(|| aof.has_synced(delivered).then_some(())).await
    }

    /// Switches the file off, with every shard at hand. It keeps the writes so far.
    pub fn stop_aof(&'static self, runner: &mut Runner) {
        self.change_aof(|state| state.switch_to(Phase::Off));
        self.cancel_snapshot(Purpose::Rewrite);
        self.status().rewrites.is_scheduled = false;
        runner.cut_journal(|| self.close_aof());
    }
}
