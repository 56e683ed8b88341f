//! Libraries of functions.
//!
//! A library's local variables outlive a call, so copies of it on several threads would drift
//! apart. All libraries live in one engine instead. Whoever calls or changes them holds every
//! shard, so no thread ever waits for that engine, or to read the catalogue during a call.

use std::collections::{BTreeMap, HashMap};
use std::sync::LazyLock;
use std::time::Duration;

use shardis_shard::command::{CommandError, CommandResult, Reply};
use shardis_shard::keyspace::Expiry;

pub use super::engine::Declaration;
use super::engine::{Dialect, Engine, Registration};
use super::host::{self, Program, Request};
use super::shebang;
use crate::base::lock::{Mutex, MutexGuard, RwLock, RwLockReadGuard, RwLockWriteGuard};
use crate::engine::core::Core;
use crate::engine::runner::Runner;

/// For a library's top level.
const LOAD_TIME_MAX: Duration = Duration::from_millis(500);
/// One from a file or a primary has loaded before, and a busy machine must not fail it now.
const RELOAD_TIME_MAX: Duration = Duration::from_secs(60);

pub struct Library {
    pub source: Box<[u8]>,
    functions: Vec<Registration>,
}

impl Library {
    pub fn functions(&self) -> impl ExactSizeIterator<Item = &Declaration> {
        self.functions.iter().map(|function| &function.declaration)
    }
}

#[derive(Default)]
pub struct Catalogue {
    pub libraries: BTreeMap<Box<[u8]>, Library>,
    /// For each function's name in lower case, its library and its place there.
    places: HashMap<Vec<u8>, (Box<[u8]>, usize)>,
}

static CATALOGUE: LazyLock<RwLock<Catalogue>> = LazyLock::new(RwLock::default);
static ENGINE: Mutex<Option<Engine>> = Mutex::new(None);

pub fn catalogue() -> RwLockReadGuard<'static, Catalogue> {
    CATALOGUE.read()
}

fn catalogue_mut() -> RwLockWriteGuard<'static, Catalogue> {
    CATALOGUE.write()
}

fn engine_slot() -> MutexGuard<'static, Option<Engine>> {
    ENGINE.lock()
}

fn with_engine<T>(core: &'static Core, body: impl FnOnce(&mut Engine) -> T) -> T {
    body(host::limited(engine_slot().get_or_insert_with(|| Engine::new(Dialect::Function)), core))
}

impl Catalogue {
    pub fn function_count(&self) -> usize {
        self.places.len()
    }

    pub fn source_bytes(&self) -> usize {
        self.libraries.values().map(|library| library.source.len()).sum()
    }

    pub fn function(&self, name: &[u8]) -> Option<&Registration> {
        let (library, place) = self.places.get(&name.to_ascii_lowercase())?;
        Some(&self.libraries[library].functions[*place])
    }

    /// Refuses a library that would take a function's name from one that is not being replaced.
    fn check(&self, library: &Library, is_replaced: impl Fn(&[u8]) -> bool) -> CommandResult {
        let is_taken = |function: &&Declaration| {
            self.places
                .get(&function.name.to_ascii_lowercase())
                .is_some_and(|(owner, _)| !is_replaced(owner))
        };
        match library.functions().find(is_taken) {
            Some(taken) => {
                Err(CommandError::worded(&[b"ERR Function ", &taken.name, b" already exists"]))
            }
            None => Ok(()),
        }
    }

    /// The name of the library in `source`, if that may be added.
    fn admit(&self, source: &[u8], may_replace: bool) -> CommandResult<Box<[u8]>> {
        let name = shebang::library_name(source)?;
        if !may_replace && self.libraries.contains_key(&name) {
            return Err(CommandError::worded(&[b"ERR Library '", &name, b"' already exists"]));
        }
        Ok(name)
    }

    /// If it fails, the library that it would replace stays.
    fn add(&mut self, name: &[u8], library: Library, engine: &mut Engine) -> CommandResult {
        self.check(&library, |owner| owner == name).inspect_err(|_| release(&library, engine))?;
        self.remove(name, engine);
        self.insert(name, library);
        Ok(())
    }

    /// Removes the libraries that `restored` displaces, or none if `policy` refuses any.
    fn make_way(&mut self, restored: &Self, policy: Policy, engine: &mut Engine) -> CommandResult {
        let is_displaced =
            |name: &[u8]| policy == Policy::Flush || restored.libraries.contains_key(name);
        let displaced: Vec<_> =
            self.libraries.keys().filter(|name| is_displaced(name)).cloned().collect();
        if let (Policy::Append, Some(name)) = (policy, displaced.first()) {
            return Err(CommandError::worded(&[b"ERR Library ", name, b" already exists"]));
        }
        restored.libraries.values().try_for_each(|library| self.check(library, is_displaced))?;
        displaced.iter().for_each(|name| _ = self.remove(name, engine));
        Ok(())
    }

    fn insert(&mut self, name: &[u8], library: Library) {
        for (place, function) in library.functions().enumerate() {
            self.places.insert(function.name.to_ascii_lowercase(), (name.into(), place));
        }
        self.libraries.insert(name.into(), library);
    }

    fn remove(&mut self, name: &[u8], engine: &mut Engine) -> bool {
        let Some(library) = self.libraries.remove(name) else { return false };
        for function in library.functions() {
            self.places.remove(&function.name.to_ascii_lowercase());
        }
        release(&library, engine);
        true
    }
}

fn release(library: &Library, engine: &mut Engine) {
    library.functions.iter().for_each(|function| engine.release(&function.callback));
}

fn compile(source: &[u8], engine: &mut Engine, runner: &Runner) -> CommandResult<Library> {
    let is_replayed = runner.db.shards()[0].expiry == Expiry::Ignore;
    let chunk = engine
        .compile(shebang::body(source), c"@user_function")
        .map_err(|message| CommandError::worded(&[b"ERR Error compiling function: ", &message]))?;
    let functions =
        engine.load_library(&chunk, if is_replayed { RELOAD_TIME_MAX } else { LOAD_TIME_MAX });
    engine.release(&chunk);
    let functions = functions.map_err(|wording| {
        CommandError::worded(&[b"ERR Error registering functions: ", &wording])
    })?;
    if functions.is_empty() {
        return Err(CommandError::Fixed("ERR No functions registered"));
    }
    Ok(Library { source: source.into(), functions })
}

/// Returns the library's name. If it fails, the library that it would replace stays.
pub fn load(runner: &Runner, source: &[u8], may_replace: bool) -> CommandResult<Box<[u8]>> {
    let name = catalogue().admit(source, may_replace)?;
    with_engine(runner.context.core, |engine| {
        let library = compile(source, engine, runner)?;
        catalogue_mut().add(&name, library, engine)
    })?;
    Ok(name)
}

/// What restoring libraries does to those that are there.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Policy {
    /// None may have the name of a restored one.
    Append,
    Replace,
    Flush,
}

/// Loads all of `sources`, or changes nothing.
pub fn restore(runner: &Runner, sources: &[Vec<u8>], policy: Policy) -> CommandResult {
    with_engine(runner.context.core, |engine| {
        let mut restored = Catalogue::default();
        let compiled = sources.iter().try_for_each(|source| {
            let name = restored.admit(source, false)?;
            restored.add(&name, compile(source, engine, runner)?, engine)
        });
        let mut catalogue = catalogue_mut();
        let outcome = compiled.and_then(|()| catalogue.make_way(&restored, policy, engine));
        for (name, library) in restored.libraries {
            if outcome.is_ok() {
                catalogue.insert(&name, library)
            } else {
                release(&library, engine)
            }
        }
        outcome
    })
}

/// Returns whether there was such a library.
pub fn delete(name: &[u8]) -> bool {
    engine_slot().as_mut().is_some_and(|engine| catalogue_mut().remove(name, engine))
}

pub fn flush() {
    *catalogue_mut() = Catalogue::default();
    *engine_slot() = None;
}

pub fn call(
    function: &Registration,
    request: &Request,
    runner: &mut Runner,
    reply: &mut Reply,
) -> CommandResult {
    let Registration { declaration, callback } = function;
    let program =
        Program { compiled: callback, name: &declaration.name, flags: Some(declaration.flags) };
    with_engine(runner.context.core, |engine| host::run(engine, &program, request, runner, reply))
}
