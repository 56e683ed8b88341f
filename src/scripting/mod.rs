//! Lua scripts and functions. See docs/scripting.md.
//!
//! An [`engine`] is one Lua state in a [`sandbox`]. Scripts are the process's ([`cache`]), and each
//! thread compiles and runs them in an engine of its own ([`local`]). Libraries keep state between
//! calls, so they share one engine ([`functions`]). Either reaches the data through a [`host`].

pub mod cache;
mod confinement;
mod engine;
pub mod functions;
mod host;
mod libraries;
pub mod local;
mod sandbox;
mod shebang;

pub use cache::Sha;
pub use engine::Dialect;
pub use host::{Access, Request};
