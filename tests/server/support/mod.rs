//! What every test needs: servers to start, a client to talk to them, and patience.

#[macro_use]
mod request;

mod client;
mod keys;
mod server;
mod value;

use std::time::{Duration, Instant};

pub use client::{Client, Protocol};
pub use keys::{key_on_each_shard, keys_on_shard, shard_of};
pub use request::{Arg, Request};
pub use server::{Launcher, Peer, Server};
pub use value::Value;

/// The longest that any one wait may take. Generous, because only a failing test reaches it.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// Polls `condition` until it holds. Panics, naming `what`, once patience runs out.
#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < PATIENCE, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}

/// The parsed environment variable `name`, if it is set.
pub fn env_number(name: &str) -> Option<u64> {
    let text = std::env::var(name).ok()?;
    Some(text.parse().unwrap_or_else(|_| panic!("{name} must be a number, not {text:?}")))
}
