//! Lua scripts and functions. See docs/scripting.md.
//!
//! An [`engine`] is one Lua state in a [`sandbox`]. Scripts are the process's ([`cache`]), and each
//! thread compiles and runs them in an engine of its own ([`local`]). Libraries of [`functions`]
//! have an engine for each shard. Either reaches the data through a [`host`], on the shards that
//! [`placement`] has chosen from what [`confinement`] proves.

pub mod cache;
mod confinement;
mod engine;
pub mod functions;
#[cfg(any(test, fuzzing))]
pub mod fuzzing;
mod host;
mod libraries;
pub mod local;
pub mod placement;
mod sandbox;
mod shebang;
mod tags;

pub use cache::Sha;
pub use engine::Dialect;
pub use host::{Access, Request};
use local::Name;
use shebang::ScriptFlag::NoWrites;

pub fn script_declares_no_writes(name: Name) -> bool {
    let flags = match name {
        Name::Source(source) => shebang::script_flags(source).ok().flatten(),
        Name::Digest(digest) => cache::find(digest).and_then(|script| script.flags),
    };
    flags.is_some_and(|flags| flags.has(NoWrites))
}

pub fn function_declares_no_writes(name: &[u8]) -> bool {
    functions::find(name).is_some_and(|it| it.declaration.flags.has(NoWrites))
}
