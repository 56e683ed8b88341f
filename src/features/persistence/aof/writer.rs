//! Writes the append-only file: one step at a time, in the order in which they were queued.

use std::io;
use std::time::Duration;

use super::files::Files;
use super::{Phase, State};
use crate::base::clock;
use crate::config::settings::persistence::Fsync;
use crate::features::persistence::Persistence;
use crate::io::service::{blocking, until, within};
use crate::state::monitoring::latency::Event;

const WRITE_RETRY: Duration = Duration::from_millis(100);
/// After a write that takes this long, shard threads leave writing to the task.
const SLOW_WRITE: Duration = Duration::from_millis(10);
/// They also leave it this much at once, which would keep their other clients waiting.
const LONG_WRITE_BYTES: usize = 4 << 20;

const WRITE: Event = Event {
    name: "aof-write",
    advice: "A write to the append-only file was slow. Replies wait for it. Give the file a disk of its own, or try no-appendfsync-on-rewrite.",
};

/// Gives what to do once the state shows its result.
type Operation = Box<dyn FnOnce(&mut Option<Files>) -> Box<dyn FnOnce() + Send> + Send>;

pub(super) enum Step {
    Append(Vec<u8>),
    Operate(Operation),
}

impl Persistence {
    /// Queues a blocking operation on the files, behind the bytes that have been delivered.
    pub(super) fn with_aof_files<
        T: Send + 'static,
        F: FnOnce(&mut Option<Files>) -> T + Send + 'static,
    >(
        &'static self,
        operate: F,
    ) -> impl Future<Output = T> + use<T, F> {
        let (give, answer) = self.core.service.oneshot();
        self.aof.state().steps.push_back(Step::Operate(Box::new(|files| {
            let result = operate(files);
            Box::new(|| give(result))
        })));
        self.core.service.wake();
        answer
    }

    /// Takes no more of the journal, and lets go of the files.
    pub(super) fn close_aof(&'static self) {
        self.change_aof(|state| state.is_fed = false);
        drop(self.with_aof_files(|files| {
            if let Some(Err(error)) = files.take().as_mut().map(Files::flush) {
                log::warn!("The append-only file is closed without its last writes: {error}");
            }
        }));
    }
}

impl Persistence {
    /// For a shard thread that has just merged the journal. Whatever might take long is left to
    /// the task.
    pub fn write_aof_here(&self) {
        let mut state = self.aof.state();
        let is_quick = !state.is_slow
            && state.failure().is_none()
            && state.queued_bytes < LONG_WRITE_BYTES
            && matches!(state.steps.front(), Some(Step::Append(_)));
        if let Some(step) = is_quick.then(|| state.begin_step()).flatten() {
            drop(state);
            self.carry_out(step);
            state = self.aof.state();
        }
        if !state.steps.is_empty() || state.fsync == Fsync::Always || state.failure().is_some() {
            self.core.service.wake();
        }
    }

    /// Blocks. The step is from [`State::begin_step`].
    fn carry_out(&self, step: Step) {
        let aof = &self.aof;
        let mut files = aof.files.lock();
        let unwritten = |files: &Option<Files>| files.as_ref().map_or(0, Files::unwritten_bytes);
        let (mut pending_bytes, mut finish) = (unwritten(&files), None);
        let (mut result, mut total_bytes, mut is_slow) = (Ok(()), None, None);
        match step {
            Step::Append(bytes) => {
                pending_bytes += bytes.len();
                let started_ns = clock::monotonic_ns();
                result = files.as_mut().map_or(Ok(()), |files| files.append(bytes));
                let duration = clock::since(started_ns);
                self.core.monitoring.latency.report(&WRITE, duration);
                is_slow = Some(duration >= SLOW_WRITE);
            }
            Step::Operate(operate) => {
                finish = Some(operate(&mut files));
                total_bytes = files.as_ref().map(Files::total_bytes);
            }
        }
        let (mut state, written_bytes) = (aof.state(), pending_bytes - unwritten(&files));
        (state.is_writing, state.is_slow) = (false, is_slow.unwrap_or(state.is_slow));
        state.queued_bytes -= written_bytes;
        state.current_bytes = total_bytes.unwrap_or(state.current_bytes + written_bytes as u64);
        state.increment = files.as_ref().and_then(Files::listed_increment);
        // What goes to an increment that no manifest names counts once a rewrite has named it.
        if state.increment.is_some() || state.phase != Phase::On {
            state.offsets.written = state.offsets.delivered.minus(state.queued_bytes);
        }
        note_write(&mut state, result, files.as_ref());
        self.publish_aof(&mut state);
        drop((state, files));
        finish.into_iter().for_each(|finish| finish());
    }
}

impl State {
    fn begin_step(&mut self) -> Option<Step> {
        let step = self.steps.pop_front_if(|_| !self.is_writing)?;
        self.is_writing = true;
        Some(step)
    }
}

pub async fn run_writer(persistence: &'static Persistence) {
    let aof = &persistence.aof;
    let has_failed = || aof.state().write_failure.is_some();
    loop {
        let next = until(|| {
            let step = aof.state().begin_step();
            (step.is_some() || has_failed()).then_some(step)
        });
        let step = match next.await {
            None => within(WRITE_RETRY, until(|| aof.state().begin_step())).await,
            step => step,
        };
        match step {
            Some(step) => {
                blocking(move || persistence.carry_out(step)).await;
                // Those that found the files in use have left their writes unmerged.
                persistence.core.journal.commits.wake_waiters();
                persistence.core.service.wake();
            }
            // The files keep the bytes that they could not write, and try them again first.
            None => aof.state().steps.push_back(Step::Append(Vec::new())),
        }
    }
}

fn note_write(state: &mut State, result: io::Result<()>, files: Option<&Files>) {
    if let Err(error) = result {
        if state.write_failure.replace(describe(&error)).is_none() {
            log::warn!(
                "Error writing to the AOF file: {error}. Writes are refused until that works"
            );
        }
    } else if files.is_none_or(|files| files.unwritten_bytes() == 0)
        && let Some(failure) = state.write_failure.take()
    {
        if state.increment.is_some() {
            log::warn!("AOF write error looks solved, writes are accepted again");
        } else {
            state.lasting_failure = Some(failure);
        }
    }
    if files.is_none() {
        state.lasting_failure = None;
    } else if state.phase == Phase::On && state.increment.is_none() {
        state.lasting_failure.get_or_insert("the last increment could not be finished".into());
    }
}

/// As `strerror` words it.
pub(super) fn describe(error: &io::Error) -> String {
    error.to_string().split(" (os error").next().unwrap_or_default().into()
}
