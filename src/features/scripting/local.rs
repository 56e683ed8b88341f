//! A thread's engine, and its view of the [`cache`] with what it has compiled from there.

use std::cell::{Cell, OnceCell};
use std::rc::Rc;
use std::sync::Arc;

use ahash::AHashMap;
use shardis_shard::command::{CommandError, CommandResult, Reply};

use super::cache::{self, Retention, Script, Sha};
use super::engine::{Dialect, Engine, RegistryRef};
use super::host::{self, Request};
use super::placement::Behaviour;
use super::shebang;
use crate::engine::core::Core;
use crate::engine::runner::{Runner, ThreadContext};

/// Evicted scripts are dropped from a view this many at a time, since that visits all of it.
const EVICTIONS_PER_SWEEP: u64 = 32;

/// How a request names its script.
#[derive(Clone, Copy)]
pub enum Name<'a> {
    Source(&'a [u8]),
    Digest(Sha),
}

struct Entry {
    script: Arc<Script>,
    compiled: OnceCell<RegistryRef>,
}

#[derive(Default)]
struct Local {
    by_sha: AHashMap<Sha, Rc<Entry>>,
    /// Spares EVAL the digest.
    by_source: AHashMap<Arc<[u8]>, Rc<Entry>>,
    /// Made when the thread first compiles something.
    engine: Option<Engine>,
    flushes_seen: u64,
    evictions_seen: u64,
}

thread_local! {
    static LOCAL: Cell<Option<Box<Local>>> = const { Cell::new(None) };
}

/// Whatever the thread does from inside a busy script gets a view of its own.
fn with_local<T>(body: impl FnOnce(&mut Local) -> T) -> T {
    let mut local = LOCAL.take().unwrap_or_default();
    local.catch_up();
    let result = body(&mut local);
    if !local.engine.as_ref().is_some_and(Engine::is_crowded) {
        LOCAL.set(Some(local));
    }
    result
}

/// Returns `None` for a digest that is not known.
pub fn with_behaviour<T>(name: Name, read: impl FnOnce(&Behaviour) -> T) -> Option<T> {
    match (with_local(|local| local.find(name)), name) {
        (Some(entry), _) => Some(read(&entry.script.behaviour)),
        (None, Name::Source(source)) => Some(read(&cache::behaviour_of(source))),
        (None, Name::Digest(_)) => None,
    }
}

/// Caches a script until the next flush.
pub fn load(context: &ThreadContext, source: &[u8]) -> CommandResult<Sha> {
    with_local(|local| Ok(local.add(context, source, Retention::UntilFlushed)?.script.sha))
}

/// Returns `None` for a digest that is not known.
pub fn run(
    name: Name,
    request: &Request,
    runner: &mut Runner,
    reply: &mut Reply,
) -> Option<CommandResult> {
    with_local(|local| {
        let entry = match (local.find(name), name) {
            (Some(entry), _) => Ok(entry),
            (None, Name::Source(source)) => local.add(runner.context, source, Retention::Evictable),
            (None, Name::Digest(_)) => return None,
        };
        Some(entry.and_then(|entry| local.run(&entry, request, runner, reply)))
    })
}

pub fn flush() {
    cache::flush();
    forget_flushed();
}

/// Frees what the thread has compiled of scripts that have since left the cache.
pub fn forget_flushed() {
    with_local(|_| {});
}

impl Local {
    #[inline]
    fn catch_up(&mut self) {
        let (flushes_seen, evictions_seen) = (cache::flushes(), cache::evictions());
        if flushes_seen != self.flushes_seen {
            *self = Self { flushes_seen, evictions_seen, ..Self::default() };
        } else if evictions_seen >= self.evictions_seen + EVICTIONS_PER_SWEEP {
            self.evictions_seen = evictions_seen;
            let evicted = self.by_sha.values().filter(|entry| entry.script.is_evicted());
            let evicted: Vec<_> = evicted.map(|entry| entry.script.sha).collect();
            evicted.into_iter().for_each(|sha| self.forget(sha));
        }
    }

    fn forget(&mut self, sha: Sha) {
        let Some(entry) = self.by_sha.remove(&sha) else { return };
        self.by_source.remove(&entry.script.source);
        if let (Some(engine), Some(compiled)) = (&mut self.engine, entry.compiled.get()) {
            engine.release(compiled);
        }
    }

    fn remember(&mut self, script: Arc<Script>) -> Rc<Entry> {
        self.forget(script.sha);
        let entry = Rc::new(Entry { script, compiled: OnceCell::new() });
        self.by_sha.insert(entry.script.sha, entry.clone());
        self.by_source.insert(entry.script.source.clone(), entry.clone());
        entry
    }

    #[inline]
    fn find(&mut self, name: Name) -> Option<Rc<Entry>> {
        let seen = match name {
            Name::Source(source) => self.by_source.get(source),
            Name::Digest(sha) => self.by_sha.get(&sha),
        };
        if let Some(entry) = seen.filter(|entry| !entry.script.is_evicted()) {
            return Some(entry.clone());
        }
        let script = match name {
            // SHA-1 has known collisions.
            Name::Source(source) => {
                cache::find(Sha::of(source)).filter(|known| *known.source == *source)
            }
            Name::Digest(sha) => cache::find(sha),
        };
        Some(self.remember(script?))
    }

    fn engine(&mut self, core: &'static Core) -> &mut Engine {
        host::limited(self.engine.get_or_insert_with(|| Engine::new(Dialect::Eval)), core)
    }

    fn compile(&mut self, core: &'static Core, script: &Script) -> CommandResult<RegistryRef> {
        self.engine(core).compile(shebang::body(&script.source), c"@user_script").map_err(
            |message| {
                CommandError::worded(&[b"ERR Error compiling script (new function): ", &message])
            },
        )
    }

    /// Only a script that compiles is cached.
    fn add(
        &mut self,
        context: &ThreadContext,
        source: &[u8],
        retention: Retention,
    ) -> CommandResult<Rc<Entry>> {
        let (core, script) = (context.core, Script::new(source)?);
        let compiled = self.compile(core, &script)?;
        let entry = self.remember(cache::add(script, retention, context.counters));
        if *entry.script.source != *source {
            self.engine(core).release(&compiled);
            return Err(CommandError::Fixed("ERR A different script has the same SHA-1 digest"));
        }
        entry.compiled.get_or_init(|| compiled);
        Ok(entry)
    }

    #[inline]
    fn run(
        &mut self,
        entry: &Entry,
        request: &Request,
        runner: &mut Runner,
        reply: &mut Reply,
    ) -> CommandResult {
        let (core, script) = (runner.context.core, &*entry.script);
        script.note_use();
        if host::gives_up_at_start(&script.behaviour, request, runner) {
            return Ok(());
        }
        let compiled = match entry.compiled.get() {
            Some(compiled) => compiled,
            None => {
                let compiled = self.compile(core, script)?;
                entry.compiled.get_or_init(|| compiled)
            }
        };
        let (name, flags, behaviour) = (script.sha.hex(), script.flags, &script.behaviour);
        let program = host::Program { compiled, name, flags, behaviour };
        host::run(self.engine(core), &program, request, runner, reply)
    }
}
