//! One sandboxed Lua state: it compiles scripts, loads libraries and runs either against a
//! [`Host`]. It knows nothing of shards, caches or connections.

pub mod api;
mod registration;
pub mod run;
pub mod stack;
mod values;

use std::ffi::CStr;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use mlua::Lua;
pub use registration::Declaration;
use registration::Registered;
pub use run::Host;
use run::{Buffers, Run, RunMode};
use shardis_shard::command::{Args, CommandError, CommandResult, Reply};
pub use stack::RegistryRef;
use stack::{Failed, Kind, RegistrySlot, Stack};
pub use values::until_nul;

use super::{libraries, sandbox};

/// Garbage beyond this is collected when a run ends, since the next run may be far off.
const IDLE_GARBAGE_BYTES_MAX: usize = 4 << 20;
const IDLE_BUFFER_BYTES_MAX: usize = 64 << 10;
/// The memory in use is published when it has moved by this much, which a steady load seldom does.
const REPORT_STEP_BYTES: usize = 128 << 10;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Dialect {
    /// Keys and arguments are the globals `KEYS` and `ARGV`.
    Eval,
    /// Keys and arguments are parameters.
    Function,
}

impl Dialect {
    fn gauge(self) -> &'static AtomicUsize {
        static GAUGES: [AtomicUsize; 2] = [const { AtomicUsize::new(0) }; 2];
        &GAUGES[self as usize]
    }

    /// The memory of all the states of this dialect.
    pub fn used_bytes(self) -> usize {
        self.gauge().load(Relaxed)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Loading {
    Original,
    /// The library has been loaded into another state, and has logged there what it logs.
    Copy,
}

pub struct Invocation<'a> {
    /// What errors call the script.
    pub name: &'a [u8],
    pub keys: Args<'a>,
    pub arguments: Args<'a>,
}

pub struct Engine {
    lua: Lua,
    stack: Stack,
    dialect: Dialect,
    buffers: Buffers,
    memory_limit_bytes: usize,
    /// The memory in use after the last full collection.
    live_bytes: usize,
    reported_bytes: usize,
}

// SAFETY: A Lua state is tied to no thread, and every handle to this one is inside the engine or
// inside the state itself, so they all move together.
#[allow(unsafe_code)]
unsafe impl Send for Engine {}

impl Engine {
    pub fn new(dialect: Dialect) -> Self {
        let (lua, mut stack) = sandbox::build(dialect).expect("no memory limit is set yet");
        stack.push_closure(handle_error, 0);
        stack.set_slot(RegistrySlot::ErrorHandler);
        stack.hook_every(run::STEPS_PER_CHECK as i32);
        let buffers = Buffers::default();
        let mut engine = Self {
            lua,
            stack,
            dialect,
            buffers,
            memory_limit_bytes: 0,
            live_bytes: 0,
            reported_bytes: 0,
        };
        engine.report(engine.stack.used_bytes());
        engine
    }

    pub fn dialect(&self) -> Dialect {
        self.dialect
    }

    pub fn limit_memory(&mut self, bytes: usize) {
        if std::mem::replace(&mut self.memory_limit_bytes, bytes) != bytes {
            self.apply_limit(bytes);
        }
    }

    fn apply_limit(&self, bytes: usize) {
        self.lua.set_memory_limit(bytes).expect("the state has mlua's allocator");
    }

    /// For housekeeping that allocates a little and must not fail.
    fn without_limit(&mut self, body: impl FnOnce(&mut Stack)) {
        self.apply_limit(0);
        body(&mut self.stack);
        self.apply_limit(self.memory_limit_bytes);
    }

    /// Whether what outlives runs leaves them less than half of the memory.
    pub fn is_crowded(&self) -> bool {
        self.live_bytes > self.memory_limit_bytes / 2
    }

    /// On failure, returns Lua's message.
    pub fn compile(&mut self, source: &[u8], name: &CStr) -> Result<RegistryRef, Vec<u8>> {
        let mut compiled = None;
        let outcome = self.stack.protect(|stack| {
            // Lua would let the parser's garbage grow as large as all that is kept.
            stack.step_collector();
            stack.compile(source, name).unwrap_or_else(|_| stack.throw());
            compiled = Some(stack.create_ref());
        });
        let result = compiled.ok_or_else(|| self.stack.string(-1).unwrap_or_default().to_vec());
        self.clean_up(outcome);
        result
    }

    pub fn release(&mut self, function: &RegistryRef) {
        self.without_limit(|stack| stack.release_ref(function));
    }

    /// Runs a library's top level. On failure, returns the error's message.
    pub fn load_library(
        &mut self,
        chunk: &RegistryRef,
        loading: Loading,
        time_max: Duration,
    ) -> Result<Registered, Vec<u8>> {
        let mut registered = Registered::default();
        registered.is_copy = loading == Loading::Copy;
        self.without_limit(|stack| sandbox::show_globals(stack, RegistrySlot::LoadingGlobals));
        let result = self.enter(RunMode::Loading(&mut registered, time_max), |stack| {
            stack.push_ref(chunk);
            stack.call(0, 0);
        });
        self.without_limit(|stack| sandbox::show_globals(stack, RegistrySlot::Globals));
        if let Err(failure) = result {
            registered.functions.iter().for_each(|function| self.release(&function.callback));
            return Err(failure.message);
        }
        Ok(registered)
    }

    pub fn run(
        &mut self,
        function: &RegistryRef,
        invocation: &Invocation,
        host: &mut dyn Host,
        reply: &mut Reply,
    ) -> CommandResult {
        let dialect = self.dialect;
        let result = self.enter(RunMode::Script(host), |stack| {
            stack.push_ref(function);
            if dialect == Dialect::Eval {
                stack.push_slot(RegistrySlot::Globals);
                for (name, list) in [("KEYS", &invocation.keys), ("ARGV", &invocation.arguments)] {
                    push_list(stack, list);
                    stack.set_field(name);
                }
                stack.pop(1);
            } else {
                push_list(stack, &invocation.keys);
                push_list(stack, &invocation.arguments);
            }
            stack.call(stack.len() - 1, 1);
            // The script may have caught the error that stops it just before its end.
            run::count_steps(stack, 0);
            let script_protocol = run::with(|run| run.protocol);
            values::Writer { stack, reply, script_protocol }.write(0);
        });
        let Err(Failure { message, place }) = result else { return Ok(reply.ensure_room(0)?) };
        let Some((source, line)) = place else { return Err(CommandError::worded(&[&message])) };
        let line = format!(":{line}.");
        let parts =
            [&message, &b" script: "[..], invocation.name, b", on ", &source, line.as_bytes()];
        Err(CommandError::worded(&parts))
    }

    fn enter(&mut self, mode: RunMode, body: impl FnMut(&mut Stack)) -> Result<(), Failure> {
        let stack = &mut self.stack;
        let command_bytes_max = self.memory_limit_bytes.min(i32::MAX as usize);
        let mut run = Run::new(mode, std::mem::take(&mut self.buffers), command_bytes_max);
        libraries::forget_settings();
        stack.push_slot(RegistrySlot::ErrorHandler);
        let outcome = run.enter(|| stack.protect_with(1, body));
        if run.has_tuned_collector {
            stack.reset_collector();
        }
        if run.stop.is_some() {
            stack.hook_every(run::STEPS_PER_CHECK as i32);
        }
        let result = outcome.map_err(|failed| {
            let message = match (run.stop, failed, stack.string(-1)) {
                (Some(message), ..) => message.as_bytes(),
                (_, Failed::OutOfMemory, _) => b"ERR not enough memory",
                // The handler, which gives every error a code, failed in its turn.
                (.., Some(b"error in error handling") | None) => b"ERR error in error handling",
                (.., Some(message)) => until_nul(message),
            };
            Failure { message: message.to_vec(), place: run.error_place.take() }
        });
        if run.buffers.bytes.capacity() + run.buffers.reply.capacity() <= IDLE_BUFFER_BYTES_MAX {
            self.buffers = run.buffers;
        }
        self.clean_up(outcome);
        result
    }

    fn clean_up(&mut self, outcome: Result<(), Failed>) {
        let stack = &mut self.stack;
        stack.set_len(0);
        sandbox::restore_environments(stack);
        let mut used_bytes = stack.used_bytes();
        // Lua 5.1 does not collect when an allocation fails, so garbage must not near the limit.
        let room_bytes = self.memory_limit_bytes.saturating_sub(self.live_bytes);
        let garbage_bytes_max = IDLE_GARBAGE_BYTES_MAX.max(self.live_bytes).min(room_bytes / 2);
        if outcome == Err(Failed::OutOfMemory) || used_bytes > self.live_bytes + garbage_bytes_max {
            self.without_limit(|stack| {
                sandbox::forget_arguments(stack);
                stack.collect_garbage();
            });
            used_bytes = self.stack.used_bytes();
            self.live_bytes = used_bytes;
        }
        if used_bytes.abs_diff(self.reported_bytes) >= REPORT_STEP_BYTES {
            self.report(used_bytes);
        }
    }

    fn report(&mut self, used_bytes: usize) {
        let earlier = std::mem::replace(&mut self.reported_bytes, used_bytes);
        self.dialect.gauge().fetch_add(used_bytes.wrapping_sub(earlier), Relaxed);
    }
}

impl Drop for Engine {
    fn drop(&mut self) {
        self.report(0);
    }
}

struct Failure {
    message: Vec<u8>,
    place: Option<(Vec<u8>, i32)>,
}

fn push_list(stack: &mut Stack, items: &Args) {
    stack.push_table(items.len(), 0);
    for (position, item) in (1..).zip(items.iter()) {
        stack.push_bytes(item);
        stack.set_item(-2, position);
    }
}

/// Notes where an uncaught error was raised, and turns it into its message.
fn handle_error(stack: &mut Stack) -> i32 {
    let frame = stack.frame(1).filter(|&(.., is_native)| !is_native).or_else(|| stack.frame(2));
    let is_stopped = run::with(|run| {
        run.error_place = frame.map(|(source, line, _)| (source.to_vec(), line));
        run.stop.is_some()
    });
    // An error from the hook is handled with the hook off, so no `__tostring` may run then.
    if is_stopped {
        return 1;
    }
    if stack.kind(1) != Kind::Table {
        stack.push_description(1);
        stack.push_joined(&[b"ERR ", stack.bytes(-1).unwrap_or_default()]);
    } else {
        stack.push_field(1, "err");
        if stack.string(-1).is_none() {
            stack.push_bytes(b"ERR unknown error");
        }
    }
    1
}
