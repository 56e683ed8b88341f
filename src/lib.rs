//! Shardis: one Redis, as seen from outside, run by every core. See docs/internals/architecture.md.
//!
//! The modules are layers. Each imports only those before it: base, config, io, state, engine,
//! features, commands, worker, app. A test in `app/layers.rs` checks that.

mod app;
mod base;
mod commands;
mod config;
mod engine;
mod features;
mod io;
mod state;
mod worker;

#[cfg(any(test, fuzzing))]
pub use app::fuzzing;
pub use app::run;

#[global_allocator]
static ALLOCATOR: base::allocator::Counting = base::allocator::Counting;
