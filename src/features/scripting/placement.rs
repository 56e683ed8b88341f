//! Which shards a call of a script or function starts on.
//!
//! A running script cannot be given further shards, which may have run later work. So one that may
//! write holds all that it could need from its start: its keys' shards if that is proved, or
//! promised by `script-key-scope tag`, and otherwise every shard. One that has no effect can be
//! abandoned, so it tries its keys' shards first.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use shardis_shard::command::{Arg, Args, Route};

use super::confinement::Proof;
use super::host::{Access, setting};
use super::local::{self, Name};
use super::shebang::{Flags, ScriptFlag};
use super::{functions, tags};
use crate::config::KeyScope;
use crate::engine::core::Core;
use crate::state::admission_flags::AdmissionFlag;

/// A command's route is given only the arguments.
static CORE: OnceLock<&'static Core> = OnceLock::new();

/// Has calls routed by this server's settings.
pub fn attach(core: &'static Core) {
    CORE.get_or_init(|| core);
}

/// What is known of how a script or function behaves.
pub struct Behaviour {
    proof: Proof,
    /// It may change what its library keeps between calls, so it needs the first shard's Lua state.
    pub keeps_state: bool,
    declares_no_writes: bool,
    /// A call has had to be run again on all shards, where the later ones therefore start.
    has_strayed: AtomicBool,
}

impl Behaviour {
    pub fn new(proof: Proof, flags: Option<Flags>, keeps_state: bool) -> Self {
        let declares_no_writes = flags.is_some_and(|flags| flags.has(ScriptFlag::NoWrites));
        Self { proof, keeps_state, declares_no_writes, has_strayed: AtomicBool::new(false) }
    }

    pub fn note_straying(&self) {
        self.has_strayed.store(true, Relaxed);
    }

    /// Whether a call leaves nothing behind, so that it can be abandoned.
    pub fn can_be_rerun(&self, access: Access) -> bool {
        !self.keeps_state
            && (access == Access::ReadOnly || self.declares_no_writes || !self.proof.may_write)
    }

    fn route(&self, is_confined: bool, access: Access) -> Route {
        match is_confined {
            true if self.keeps_state => Route::KeysAndFirstShard,
            true => Route::Keys,
            false if self.can_be_rerun(access) && !self.has_strayed.load(Relaxed) => {
                Route::KeysThenAll
            }
            false => Route::AllShards,
        }
    }
}

/// `None` if their count is wrong, which is an error on any shard.
fn declared_keys<'a>(args: &Args<'a>) -> Option<Args<'a>> {
    let count = usize::try_from(args[2].integer().ok()?).ok()?;
    (count <= args.len() - 3).then(|| args.slice(3..3 + count))
}

/// The server, unless a change that would reroute calls is on its way.
fn settled_core() -> Option<&'static Core> {
    CORE.get().copied().filter(|core| !core.rerouting.is_announced())
}

/// Whether the call is held to the hash tags of its keys.
#[inline]
pub fn is_held_to_tags(core: &'static Core, keys: &Args) -> bool {
    setting(core, |config| config.script_key_scope) == KeyScope::Tag && tags::are_all_tagged(keys)
}

/// For EVAL and its kin. `name` is `None` for a malformed digest.
pub fn route_script(name: Option<Name>, args: &Args, access: Access) -> Route {
    let (Some(name), Some(keys)) = (name, declared_keys(args)) else { return Route::Keys };
    if settled_core().is_some_and(|core| is_held_to_tags(core, &keys)) {
        return Route::Keys;
    }
    let route = |it: &Behaviour| it.route(it.proof.confines(&keys), access);
    // An unknown script may have been loaded by the time that the call runs.
    local::with_behaviour(name, route).unwrap_or(Route::KeysThenAll)
}

/// For FCALL and FCALL_RO.
pub fn route_function(args: &Args, access: Access) -> Route {
    let Some(keys) = declared_keys(args) else { return Route::Keys };
    // A primary's changes to the libraries come unannounced.
    let core =
        settled_core().filter(|core| !core.admission_flags.raised().has(AdmissionFlag::Replica));
    let Some(function) = functions::find(&args[1]) else { return Route::KeysThenAll };
    let behaviour = &function.behaviour;
    let is_confined =
        core.is_some_and(|core| behaviour.proof.confines(&keys) || is_held_to_tags(core, &keys));
    behaviour.route(is_confined, access)
}
