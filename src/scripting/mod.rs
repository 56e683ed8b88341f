//! Lua scripts and functions. See docs/scripting.md.
//!
//! An [`engine`] is one Lua state in a [`sandbox`]. Scripts are the process's ([`cache`]), and each
//! thread compiles and runs them in an engine of its own ([`local`]). Libraries keep state between
//! calls, so they share one engine ([`functions`]). Either reaches the data through a [`host`].

pub mod cache;
mod confinement;
mod engine;
pub mod functions;
#[cfg(any(test, fuzzing))]
pub mod fuzzing;
mod host;
mod libraries;
pub mod local;
mod sandbox;
mod shebang;

pub use cache::Sha;
pub use engine::Dialect;
pub use host::{Access, Request};
use shardis_shard::command::{Args, Spec};

/// Whether the request runs a script or a function that has the flag `no-writes`.
pub fn declares_no_writes(spec: &Spec, args: &Args) -> bool {
    let flags = match spec.name {
        "eval" => shebang::script_flags(&args[1]).ok().flatten(),
        "evalsha" => Sha::parse(&args[1]).and_then(cache::find).and_then(|script| script.flags),
        "fcall" => functions::catalogue().function(&args[1]).map(|it| it.declaration.flags),
        _ => None,
    };
    flags.is_some_and(|flags| flags.has(shebang::ScriptFlag::NoWrites))
}
