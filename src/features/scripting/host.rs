//! Runs a script against the shards at hand: which commands it may call, and what happens once it
//! has run for too long.

use std::cell::RefCell;
use std::time::{Duration, Instant};

use shardis_shard::client_errors;
use shardis_shard::command::{Args, CommandResult, Flag, Protocol, Reply};
use shardis_shard::keyspace::Expiry;

use super::engine::{Dialect, Engine, Host, Invocation, RegistryRef};
use super::placement::{self, Behaviour};
use super::shebang::{Flags, ScriptFlag};
use super::tags::Tags;
use crate::base::clock::ScriptTime;
use crate::base::versioned::Cached;
use crate::config::Config;
use crate::engine::access::{self, Permissions};
use crate::engine::core::Core;
use crate::engine::runner::Runner;
use crate::engine::runner::routing::{ScriptFence, ScriptTerms};
use crate::state::acl::CheckContext;
use crate::state::admission_flags::{AdmissionFlag, Needs, RaisedFlags};
use crate::state::busy_scripts::{BusyGuard, BusyScript, ScriptKind};
use crate::state::journal::Targets;
use crate::state::registry::{CommandEntry, Unresolved};

/// How often a busy script lets its thread serve sockets.
const PUMP_INTERVAL: Duration = Duration::from_millis(1);

client_errors! {
    enum ScriptError {
        WritesUnderReadOnlyCommand => "ERR Can not execute a script with write flag using *_ro command.",
        UnknownCommand => "ERR Unknown Redis command called from script",
        WrongArity => "ERR Wrong number of args calling Redis command from script",
        NotAllowed => "ERR This Redis command is not allowed from script",
        ReadOnly => "ERR Write commands are not allowed from read-only scripts.",
        ArgumentTooLong => "ERR argument exceeds maximum allowed size (proto-max-bulk-len)",
        UndeclaredKey => "ERR Script attempted to access a key outside the shards of its declared keys",
        StaleStart => "MASTERDOWN Link with MASTER is down, replica-serve-stale-data is set to 'no' and 'allow-stale' flag is not set on the script.",
        StaleCall => "ERR Can not execute the command on a stale replica",
        Killed => "ERR Script killed by user with SCRIPT KILL...",
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Access {
    ReadWrite,
    ReadOnly,
}

/// An EVAL, an FCALL or one of their kin.
pub struct Request<'a> {
    pub args: Args<'a>,
    /// There are at least this many arguments after the count.
    pub key_count: usize,
    pub access: Access,
}

pub struct Program<'a> {
    pub compiled: &'a RegistryRef,
    pub name: &'a [u8],
    /// `None` for a script without a shebang.
    pub flags: Option<Flags>,
    pub behaviour: &'a Behaviour,
}

#[inline]
pub fn setting<T>(core: &'static Core, read: impl FnOnce(&Config) -> T) -> T {
    thread_local! {
        static CONFIG: RefCell<Option<Cached<Config>>> = const { RefCell::new(None) };
    }
    CONFIG.with_borrow_mut(|cache| {
        read(cache.get_or_insert_with(|| Cached::new(&core.config)).current())
    })
}

/// Holds an engine to the current memory limit.
#[inline]
pub fn limited<'e>(engine: &'e mut Engine, core: &'static Core) -> &'e mut Engine {
    engine.limit_memory(setting(core, |config| config.lua_memory_limit));
    engine
}

/// Abandons a tentative call that could not be abandoned later, and returns whether it did. The
/// script may have been loaded or replaced, or a monitor may have come, since the call was routed.
#[inline]
pub fn gives_up_at_start(behaviour: &Behaviour, request: &Request, runner: &mut Runner) -> bool {
    let gives_up = runner.current_call().is_tentative
        && (!behaviour.can_be_rerun(request.access) || runner.context.core.monitoring.is_watched());
    if gives_up {
        runner.abandon_call();
    }
    gives_up
}

pub fn run(
    engine: &mut Engine,
    program: &Program,
    request: &Request,
    runner: &mut Runner,
    reply: &mut Reply,
) -> CommandResult {
    let access = match program.flags {
        Some(flags) if flags.has(ScriptFlag::NoWrites) => Access::ReadOnly,
        Some(_) if request.access == Access::ReadOnly => {
            return Err(ScriptError::WritesUnderReadOnlyCommand.into());
        }
        _ => request.access,
    };
    let core = runner.context.core;
    let terms = program.flags.map(|flags| ScriptTerms {
        is_refused: flags.has(ScriptFlag::NoCluster),
        writes: access == Access::ReadWrite,
        may_cross_slots: flags.has(ScriptFlag::AllowCrossSlotKeys),
    });
    let fence = ScriptFence::around(runner, &request.args, terms)?;
    // A script from a file or from a primary has been admitted once, and nothing may stop it now.
    let is_replayed = runner.db.shards()[0].expiry == Expiry::Ignore;
    if !is_replayed {
        check_admission_flags(runner, program.flags, access)?;
    }
    let is_out_of_memory =
        !is_replayed && admission_flags_for(runner).has(AdmissionFlag::OutOfMemory);
    let needs_room = |flags: Flags| !flags.has(ScriptFlag::AllowOom) && access == Access::ReadWrite;
    if is_out_of_memory && program.flags.is_some_and(needs_room) {
        return Err(AdmissionFlag::OutOfMemory.error(core.admission_flags));
    }
    let lacks_memory = is_out_of_memory && program.flags.is_none();
    let (keys_end, db) = (3 + request.key_count, runner.db.index());
    let invocation = Invocation {
        name: program.name,
        keys: request.args.slice(3..keys_end),
        arguments: request.args.slice(keys_end..),
    };
    let kind =
        if engine.dialect() == Dialect::Eval { ScriptKind::Eval } else { ScriptKind::Function };
    let (name, args) = (program.name, request.args);
    let permissions = Permissions::limiting(core, runner.caller()).filter(|_| !is_replayed);
    let is_held = !is_replayed && placement::is_held_to_tags(core, &invocation.keys);
    let attempt =
        if runner.current_call().is_tentative { Attempt::Tentative } else { Attempt::Final };
    let mut host = Shards {
        runner,
        attempt,
        tags: is_held.then(|| Tags::of(&invocation.keys)),
        permissions,
        fence,
        kind,
        name,
        args,
        access,
        is_replayed,
        lacks_memory,
        has_written: false,
        busy: None,
    };
    if !host.runner.is_in_transaction() {
        ScriptTime::NotAsked.set();
    }
    host.runner.db.is_scripted = true;
    let result = engine.run(program.compiled, &invocation, &mut host, reply);
    host.runner.db.is_scripted = false;
    ScriptTime::NotKept.set();
    host.journal_for(Targets::ALL);
    host.runner.db.select(db);
    if host.attempt == Attempt::Abandoned {
        program.behaviour.note_straying();
        reply.clear();
        host.runner.abandon_call();
        return Ok(());
    }
    result
}

/// The flags at the script's place in the order. Admission lets a script through on a replica,
/// and a promotion admits writes again before they are journalled: it holds those that it admits,
/// but has to refuse these.
#[inline]
fn admission_flags_for(runner: &Runner) -> RaisedFlags {
    // A flag that was raised after EXEC had been admitted must not stop a part of the transaction.
    let admission_flags = if runner.is_in_transaction() {
        runner.caller().activity.transaction_flags.get()
    } else {
        runner.context.core.admission_flags.raised()
    };
    let follows =
        admission_flags.has(AdmissionFlag::Replica) && !runner.db.shards()[0].writes_as_replica;
    if follows { admission_flags.with(AdmissionFlag::ReadOnly) } else { admission_flags }
}

/// A script with a shebang has said what it will do, and is refused before it starts.
#[inline]
fn check_admission_flags(runner: &Runner, flags: Option<Flags>, access: Access) -> CommandResult {
    let (core, admission_flags) = (runner.context.core, admission_flags_for(runner));
    if admission_flags.is_empty() {
        return Ok(());
    }
    let writes = flags.is_some() && access == Access::ReadWrite;
    match (
        admission_flags.refusing(Needs { writes, needs_disk: writes, ..Needs::default() }),
        flags,
    ) {
        (Some(flag), _) => Err(flag.error(core.admission_flags)),
        (None, _) if !admission_flags.has(AdmissionFlag::Stale) => Ok(()),
        (None, None) => Err(AdmissionFlag::Stale.error(core.admission_flags)),
        (None, Some(flags)) if flags.has(ScriptFlag::AllowStale) => Ok(()),
        (None, Some(_)) => Err(ScriptError::StaleStart.into()),
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Attempt {
    Final,
    /// It has had no effect, and can be run again on all shards.
    Tentative,
    Abandoned,
}

struct Shards<'a, 'r> {
    runner: &'a mut Runner<'r>,
    attempt: Attempt,
    /// Those that it is held to.
    tags: Option<Tags<'a>>,
    permissions: Option<Permissions>,
    fence: Option<ScriptFence>,
    kind: ScriptKind,
    name: &'a [u8],
    args: Args<'a>,
    access: Access,
    is_replayed: bool,
    /// Memory had run out when it began, and it has no flags to say what then.
    lacks_memory: bool,
    has_written: bool,
    /// With the time into the run at which sockets are next served.
    busy: Option<(BusyGuard, Duration)>,
}

impl Shards<'_, '_> {
    fn admit(&mut self, args: &Args) -> CommandResult<&'static CommandEntry> {
        let core = self.runner.context.core;
        let command = core.registry.resolve(args).map_err(|refusal| match refusal {
            Unresolved::WrongArity(_) => ScriptError::WrongArity,
            _ => ScriptError::UnknownCommand,
        })?;
        let (spec, is_write) = (&command.spec, command.spec.has(Flag::Write));
        let may_debug =
            || core.config().enable_debug_command.allows(self.runner.caller().endpoints.is_local);
        if spec.has(Flag::NoScript) && !(core.debug.admit_in_script(spec.name, args) && may_debug())
        {
            return Err(ScriptError::NotAllowed.into());
        }
        if let Some(permissions) = &self.permissions
            && let Err(denial) = permissions.user().check_to_run(command, args)
        {
            let (context, client) = (&*self.runner.context, self.runner.caller());
            return Err(access::refuse(
                context,
                client,
                (command, args),
                denial,
                CheckContext::Script,
            ));
        }
        if self.access == Access::ReadOnly && spec.has_any([Flag::Write, Flag::Journalled]) {
            return Err(ScriptError::ReadOnly.into());
        }
        if let Some(tags) = self.tags.as_ref().filter(|_| command.needs_shards()) {
            tags.admit(spec, args)?;
        }
        let is_covered = !command.needs_shards() || self.runner.covers(command, args);
        if self.attempt == Attempt::Tentative && (!is_covered || spec.may_be_journalled()) {
            self.attempt = Attempt::Abandoned;
            return Err(ScriptError::UndeclaredKey.into());
        }
        if let Some(fence) = &mut self.fence {
            fence.admit(&self.runner.db, command, args)?;
        }
        let admission_flags = admission_flags_for(self.runner);
        // A script that has written goes on, or it would be left half done.
        if !admission_flags.is_empty()
            && !self.has_written
            && !self.is_replayed
            && let Some(flag) = admission_flags.refusing(Needs {
                needs_memory: self.lacks_memory && spec.has(Flag::DenyOom),
                needs_disk: is_write,
                needs_fresh_data: false,
                ..Needs::of(spec)
            })
        {
            return Err(flag.error(core.admission_flags));
        }
        if admission_flags.has(AdmissionFlag::Stale) && !spec.has(Flag::Stale) && !self.is_replayed
        {
            return Err(ScriptError::StaleCall.into());
        }
        let len_max = self.runner.db.limits().proto_max_bulk_len;
        if args.iter().any(|arg| arg.len() > len_max) {
            return Err(ScriptError::ArgumentTooLong.into());
        }
        // Only an unsound proof leads here.
        if !is_covered {
            return Err(ScriptError::UndeclaredKey.into());
        }
        if is_write && self.busy.as_ref().is_some_and(|(guard, _)| !guard.note_write()) {
            return Err(ScriptError::Killed.into());
        }
        self.has_written |= is_write;
        Ok(command)
    }

    #[cold]
    fn become_busy(&mut self, elapsed: Duration) {
        log::warn!(
            "Slow script detected: still in execution after {} milliseconds. You can try killing the script using the {} command. Script name is: {}.",
            elapsed.as_millis(),
            if self.kind == ScriptKind::Eval { "SCRIPT KILL" } else { "FUNCTION KILL" },
            String::from_utf8_lossy(self.name),
        );
        let script = BusyScript {
            kind: self.kind,
            name: self.name.into(),
            command: self.args.iter().collect(),
            started: Instant::now() - elapsed,
        };
        self.busy = Some((self.runner.context.core.busy.enter(script, self.has_written), elapsed));
    }
}

impl Host for Shards<'_, '_> {
    fn call(&mut self, args: &Args, protocol: Protocol, out: &mut Vec<u8>) {
        match self.admit(args) {
            Ok(command) => self.runner.run_nested(command, args, protocol, out),
            Err(_) if self.is_abandoned() => Reply::new(out, protocol, usize::MAX).null(),
            Err(error) => {
                let wording = error.wording("");
                self.runner.count_nested_refusal(args, &wording);
                Reply::new(out, protocol, usize::MAX).error(&wording)
            }
        }
    }

    fn is_abandoned(&self) -> bool {
        self.attempt == Attempt::Abandoned
    }

    fn may_call(&self, args: &Args) -> Option<bool> {
        let (Ok(command) | Err(Unresolved::WrongArity(command))) =
            self.runner.context.core.registry.resolve(args)
        else {
            return None;
        };
        Some(self.permissions.as_ref().is_none_or(|limits| limits.would_allow(command, args)))
    }

    fn journal_for(&mut self, targets: Targets) {
        self.runner.journal_scope.targets = targets;
    }

    fn is_killed(&mut self, elapsed: Duration) -> bool {
        if self.busy.is_none() {
            let threshold_ms =
                setting(self.runner.context.core, |config| config.busy_reply_threshold_ms);
            if threshold_ms > 0 && elapsed >= Duration::from_millis(threshold_ms) {
                self.become_busy(elapsed);
            }
        }
        let Some((guard, next_pump)) = &mut self.busy else { return false };
        if elapsed >= *next_pump {
            *next_pump = elapsed + PUMP_INTERVAL;
            self.runner.pump();
        }
        guard.is_killed()
    }
}
