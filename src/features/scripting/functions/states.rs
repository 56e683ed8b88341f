//! The Lua states that functions run in: one for each shard.
//!
//! A call uses that of the first shard that it holds, so no thread ever waits for a state. Every
//! library is loaded into the first shard's. One that keeps nothing between calls is loaded again
//! into each other state where it is called.

use std::time::Duration;

use ahash::AHashMap;
use shardis_shard::ShardId;
use shardis_shard::command::{CommandError, CommandResult};

use crate::base::lock::Mutex;
use crate::engine::core::Core;
use crate::features::scripting::engine::{Declaration, Dialect, Engine, Loading, RegistryRef};
use crate::features::scripting::{host, shebang};

/// Differs for each time that a library is loaded or replaced.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct LibraryId(pub u64);

pub struct State {
    pub engine: Engine,
    /// Each library's, in the order in which it registered them.
    pub callbacks: AHashMap<LibraryId, Vec<RegistryRef>>,
}

/// Cores lock theirs at the same time, so they share no cache line.
#[repr(align(128))]
struct Place(Mutex<Option<Box<State>>>);

static STATES: [Place; ShardId::LIMIT] = [const { Place(Mutex::new(None)) }; ShardId::LIMIT];

/// The caller holds the shard.
#[inline]
pub fn with<T>(shard: ShardId, core: &'static Core, body: impl FnOnce(&mut State) -> T) -> T {
    let mut place = STATES[shard.index()].0.lock();
    let state = place.get_or_insert_with(|| {
        Box::new(State { engine: Engine::new(Dialect::Function), callbacks: AHashMap::new() })
    });
    host::limited(&mut state.engine, core);
    body(state)
}

/// Frees these libraries in every state. The caller holds every shard.
pub fn release(libraries: &[LibraryId]) {
    for Place(place) in &STATES {
        if let Some(state) = &mut *place.lock() {
            let callbacks = libraries.iter().filter_map(|id| state.callbacks.remove(id));
            callbacks.flatten().for_each(|callback| state.engine.release(&callback));
        }
    }
}

/// The caller holds every shard.
pub fn drop_all() {
    STATES.iter().for_each(|Place(place)| *place.lock() = None);
}

pub struct Loaded {
    pub declarations: Vec<Declaration>,
    pub has_hidden_state: bool,
}

impl State {
    /// Runs a library's top level, and returns what it has registered.
    pub fn load(
        &mut self,
        id: LibraryId,
        source: &[u8],
        loading: Loading,
        time_max: Duration,
    ) -> CommandResult<Loaded> {
        let chunk =
            self.engine.compile(shebang::body(source), c"@user_function").map_err(|message| {
                CommandError::worded(&[b"ERR Error compiling function: ", &message])
            })?;
        let registered = self.engine.load_library(&chunk, loading, time_max);
        self.engine.release(&chunk);
        let registered = registered.map_err(|wording| {
            CommandError::worded(&[b"ERR Error registering functions: ", &wording])
        })?;
        let (functions, has_hidden_state) = (registered.functions, registered.has_hidden_state);
        if functions.is_empty() {
            return Err(CommandError::Fixed("ERR No functions registered"));
        }
        let (declarations, callbacks) =
            functions.into_iter().map(|it| (it.declaration, it.callback)).unzip();
        self.callbacks.insert(id, callbacks);
        Ok(Loaded { declarations, has_hidden_state })
    }
}
