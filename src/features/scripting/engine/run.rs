//! The state of one run of Lua code, which native functions reach through their thread, and the
//! watch that is kept on its time.
//!
//! Once a run is told to stop it stays stopped: every further instruction raises, and so does every
//! command, whatever the script catches.
#![allow(unsafe_code)]

use std::cell::Cell;
use std::ptr::NonNull;
use std::time::{Duration, Instant};

use shardis_shard::command::{Args, Protocol, Span};

use super::registration::Registered;
use super::stack::State;
use super::values;
use crate::state::journal::Targets;

/// The work between two looks at the clock. A step is about as long as a Lua instruction.
pub const STEPS_PER_CHECK: usize = 1000;

/// What a script runs against.
pub trait Host {
    /// Runs a command, or refuses it, and appends the reply to `out`.
    fn call(&mut self, args: &Args, protocol: Protocol, out: &mut Vec<u8>);

    /// Whether the latest command has ended the run, whose outcome will be thrown away.
    fn is_abandoned(&self) -> bool;

    /// Whether the caller's user may run the command; `None` if there is no such command.
    fn may_call(&self, args: &Args) -> Option<bool>;

    /// Chooses who hears of the run's later writes.
    fn journal_for(&mut self, targets: Targets);

    /// Asked every few microseconds of a long run.
    fn is_killed(&mut self, elapsed: Duration) -> bool;
}

pub enum RunMode<'a> {
    Script(&'a mut dyn Host),
    /// A library's top level, which can only register functions, and the time that it may take.
    Loading(&'a mut Registered, Duration),
}

/// A command on its way out and its reply on the way back.
#[derive(Default)]
pub struct Buffers {
    pub bytes: Vec<u8>,
    pub spans: Vec<Span>,
    pub reply: Vec<u8>,
}

pub struct Run<'a> {
    pub mode: RunMode<'a>,
    pub buffers: Buffers,
    /// The most bytes in the arguments of one command.
    pub command_bytes_max: usize,
    /// What `redis.setresp` chose.
    pub protocol: Protocol,
    /// The state of `math.random`, once this run has seeded it.
    pub random_state: Option<u64>,
    pub has_tuned_collector: bool,
    /// The source and line at which the error that ends the run was raised.
    pub error_place: Option<(Vec<u8>, i32)>,
    /// The error that stops the run.
    pub stop: Option<&'static str>,
    /// The first look at the clock. A short script never takes one.
    started: Option<Instant>,
    unchecked_steps: usize,
}

thread_local! {
    static CURRENT: Cell<Option<NonNull<Run<'static>>>> = const { Cell::new(None) };
}

impl<'a> Run<'a> {
    pub fn new(mode: RunMode<'a>, buffers: Buffers, command_bytes_max: usize) -> Self {
        Self {
            mode,
            buffers,
            command_bytes_max,
            protocol: Protocol::Resp2,
            random_state: None,
            has_tuned_collector: false,
            error_place: None,
            stop: None,
            started: None,
            unchecked_steps: 0,
        }
    }

    /// Makes this the thread's run during `body`, which must not raise.
    pub fn enter<T>(&mut self, body: impl FnOnce() -> T) -> T {
        let outer = CURRENT.replace(Some(NonNull::from(self).cast()));
        let result = body();
        CURRENT.set(outer);
        result
    }

    fn count_steps(&mut self, steps: usize) -> Option<&'static str> {
        self.unchecked_steps = self.unchecked_steps.saturating_add(steps);
        if self.unchecked_steps >= STEPS_PER_CHECK && self.stop.is_none() {
            self.unchecked_steps = 0;
            let now = Instant::now();
            let elapsed = now - *self.started.get_or_insert(now);
            self.stop = match &mut self.mode {
                RunMode::Script(host) => host
                    .is_killed(elapsed)
                    .then_some("ERR Script killed by user with SCRIPT KILL..."),
                RunMode::Loading(_, time_max) => {
                    (elapsed > *time_max).then_some("ERR FUNCTION LOAD timeout")
                }
            };
        }
        self.stop
    }
}

/// Lends the thread's run to `body`, which must not raise or run Lua code.
pub fn with<T>(body: impl FnOnce(&mut Run) -> T) -> T {
    let mut run = CURRENT.take().expect("Lua code runs only within a run");
    // SAFETY: `enter` holds the run's only reference for as long as the pointer is set, and the
    // pointer is taken away while it is lent. `body` must accept any lifetime, so nothing escapes.
    let result = body(unsafe { run.as_mut() });
    CURRENT.set(Some(run));
    result
}

/// Counts work that the hook cannot see, and raises if the run has to stop.
pub fn count_steps(stack: &State, steps: usize) {
    if let Some(message) = with(|run| run.count_steps(steps)) {
        stack.hook_every(1);
        values::throw_error(stack, message);
    }
}

pub fn on_hook(stack: &State) {
    // An earlier run may have left this coroutine stopping at every instruction.
    stack.hook_every(STEPS_PER_CHECK as i32);
    count_steps(stack, STEPS_PER_CHECK);
}

/// For a native function that returns something with a state of its own.
pub fn note_hidden_state() {
    with(|run| {
        if let RunMode::Loading(registered, _) = &mut run.mode {
            registered.has_hidden_state = true;
        }
    })
}
