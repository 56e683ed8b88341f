//! Libraries of functions. Whoever changes them holds every shard.
//!
//! A library's local variables outlive a call. If its calls may change them, copies would drift
//! apart, so it lives only in the first shard's Lua state ([`states`]) and its calls hold that shard
//! too. That also journals them in the order in which they ran.

mod states;

use std::cell::RefCell;
use std::collections::{BTreeMap, HashMap};
use std::rc::Rc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use ahash::AHashMap;
use shardis_shard::ShardId;
use shardis_shard::command::{CommandError, CommandResult, Reply};
use shardis_shard::keyspace::Expiry;
use states::{LibraryId, State};

use super::confinement::LibraryProof;
pub use super::engine::Declaration;
use super::engine::Loading;
use super::host::{self, Program, Request};
use super::placement::Behaviour;
use super::shebang;
use crate::base::lock::{RwLock, RwLockReadGuard, RwLockWriteGuard};
use crate::engine::runner::Runner;

/// For a library's top level.
const LOAD_TIME_MAX: Duration = Duration::from_millis(500);
/// A copy, or one from a file or a primary, has loaded before. A busy machine must not fail it now.
const RELOAD_TIME_MAX: Duration = Duration::from_secs(60);

pub struct Function {
    pub declaration: Declaration,
    pub(super) behaviour: Behaviour,
    library: LibraryId,
    source: Arc<[u8]>,
    /// Among its library's.
    place: usize,
}

pub struct Library {
    id: LibraryId,
    pub source: Arc<[u8]>,
    functions: Vec<Arc<Function>>,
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
static CHANGES: AtomicU64 = AtomicU64::new(0);

pub fn catalogue() -> RwLockReadGuard<'static, Catalogue> {
    CATALOGUE.read()
}

fn catalogue_mut() -> RwLockWriteGuard<'static, Catalogue> {
    let catalogue = CATALOGUE.write();
    CHANGES.fetch_add(1, SeqCst);
    catalogue
}

/// Counted by its own thread, so that a call writes to nothing that threads share.
type Handle = Rc<Arc<Function>>;

/// The functions that a thread has looked up.
#[derive(Default)]
struct Found {
    changes_seen: u64,
    by_lower_case_name: AHashMap<Vec<u8>, Handle>,
    name: Vec<u8>,
}

pub fn find(name: &[u8]) -> Option<Handle> {
    const NAME_BYTES_KEPT_MAX: usize = 256;
    thread_local!(static FOUND: RefCell<Found> = RefCell::default());
    FOUND.with_borrow_mut(|found| {
        let changes_seen = CHANGES.load(SeqCst);
        if changes_seen != found.changes_seen {
            *found = Found { changes_seen, ..Found::default() };
        }
        if name.len() > NAME_BYTES_KEPT_MAX {
            return catalogue().function(name).cloned().map(Rc::new);
        }
        found.name.clear();
        found.name.extend(name.iter().map(u8::to_ascii_lowercase));
        if let Some(function) = found.by_lower_case_name.get(&found.name) {
            return Some(function.clone());
        }
        let function = Rc::new(catalogue().function(name)?.clone());
        found.by_lower_case_name.insert(found.name.clone(), function.clone());
        Some(function)
    })
}

impl Catalogue {
    pub fn function_count(&self) -> usize {
        self.places.len()
    }

    pub fn source_bytes(&self) -> usize {
        self.libraries.values().map(|library| library.source.len()).sum()
    }

    fn function(&self, name: &[u8]) -> Option<&Arc<Function>> {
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
    fn add(&mut self, name: &[u8], library: Library) -> CommandResult {
        let checked = self.check(&library, |owner| owner == name);
        checked.inspect_err(|_| states::release(&[library.id]))?;
        self.remove(name);
        self.insert(name, library);
        Ok(())
    }

    /// Removes the libraries that `restored` displaces, or none if `policy` refuses any.
    fn make_way(&mut self, restored: &Self, policy: Policy) -> CommandResult {
        let is_displaced =
            |name: &[u8]| policy == Policy::Flush || restored.libraries.contains_key(name);
        let displaced: Vec<_> =
            self.libraries.keys().filter(|name| is_displaced(name)).cloned().collect();
        if let (Policy::Append, Some(name)) = (policy, displaced.first()) {
            return Err(CommandError::worded(&[b"ERR Library ", name, b" already exists"]));
        }
        restored.libraries.values().try_for_each(|library| self.check(library, is_displaced))?;
        displaced.iter().for_each(|name| _ = self.remove(name));
        Ok(())
    }

    fn insert(&mut self, name: &[u8], library: Library) {
        for (place, function) in library.functions().enumerate() {
            self.places.insert(function.name.to_ascii_lowercase(), (name.into(), place));
        }
        self.libraries.insert(name.into(), library);
    }

    fn remove(&mut self, name: &[u8]) -> bool {
        let Some(library) = self.libraries.remove(name) else { return false };
        for function in library.functions() {
            self.places.remove(&function.name.to_ascii_lowercase());
        }
        states::release(&[library.id]);
        true
    }
}

fn compile(source: &[u8], runner: &Runner) -> CommandResult<Library> {
    static COMPILED: AtomicU64 = AtomicU64::new(0);
    let id = LibraryId(COMPILED.fetch_add(1, SeqCst));
    let is_replayed = runner.db.shards()[0].expiry == Expiry::Ignore;
    let time_max = if is_replayed { RELOAD_TIME_MAX } else { LOAD_TIME_MAX };
    let states::Loaded { declarations, has_hidden_state } =
        states::with(ShardId::default(), runner.context.core, |state| {
            state.load(id, source, Loading::Original, time_max)
        })?;
    let names: Vec<_> = declarations.iter().map(|declaration| &*declaration.name).collect();
    let LibraryProof { keeps_state, functions } = if has_hidden_state {
        LibraryProof::none(names.len())
    } else {
        LibraryProof::of(shebang::body(source), &names)
    };
    let source = Arc::<[u8]>::from(source);
    let function = |(place, (declaration, proof)): (usize, (Declaration, _))| {
        let behaviour = Behaviour::new(proof, Some(declaration.flags), keeps_state);
        Arc::new(Function { declaration, behaviour, library: id, source: source.clone(), place })
    };
    let functions = declarations.into_iter().zip(functions).enumerate().map(function).collect();
    Ok(Library { id, source, functions })
}

/// Returns the library's name. If it fails, the library that it would replace stays.
pub fn load(runner: &Runner, source: &[u8], may_replace: bool) -> CommandResult<Box<[u8]>> {
    let name = catalogue().admit(source, may_replace)?;
    let library = compile(source, runner)?;
    catalogue_mut().add(&name, library)?;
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
    let mut restored = Catalogue::default();
    let compiled = sources.iter().try_for_each(|source| {
        let name = restored.admit(source, false)?;
        restored.add(&name, compile(source, runner)?)
    });
    let mut catalogue = catalogue_mut();
    let outcome = compiled.and_then(|()| catalogue.make_way(&restored, policy));
    if outcome.is_ok() {
        restored.libraries.into_iter().for_each(|(name, library)| catalogue.insert(&name, library));
    } else {
        states::release(&Vec::from_iter(restored.libraries.values().map(|library| library.id)));
    }
    outcome
}

/// Returns whether there was such a library.
pub fn delete(name: &[u8]) -> bool {
    catalogue_mut().remove(name)
}

pub fn flush() {
    *catalogue_mut() = Catalogue::default();
    states::drop_all();
}

pub fn call(
    function: &Function,
    request: &Request,
    runner: &mut Runner,
    reply: &mut Reply,
) -> CommandResult {
    const MISPLACED: CommandError =
        CommandError::Fixed("ERR The function's library changed before the call could run");
    let Function { declaration, behaviour, library, source, place } = function;
    if host::gives_up_at_start(behaviour, request, runner) {
        return Ok(());
    }
    states::with(runner.db.shards()[0].id(), runner.context.core, |state| {
        if !state.callbacks.contains_key(library) && !behaviour.keeps_state {
            state.load(*library, source, Loading::Copy, RELOAD_TIME_MAX)?;
        }
        let State { engine, callbacks } = state;
        let compiled = callbacks.get(library).and_then(|all| all.get(*place)).ok_or(MISPLACED)?;
        let (name, flags) = (&*declaration.name, Some(declaration.flags));
        host::run(engine, &Program { compiled, name, flags, behaviour }, request, runner, reply)
    })
}
