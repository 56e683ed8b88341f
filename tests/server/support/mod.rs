//! What every test needs: servers to start, a client to talk to them, and patience.

#[macro_use]
mod request;

mod client;
pub mod dataset;
mod dialogue;
mod keys;
pub mod os;
mod ports;
mod race;
mod server;
mod value;

use std::time::{Duration, Instant};

pub use client::{Client, Protocol};
pub use dialogue::assert_dialogue_matches_redis;
pub use keys::{key_on_each_shard, keys_on_shard, shard_of};
pub use ports::free_port;
pub use race::{in_parallel, while_writing};
pub use request::{Arg, Request};
pub use server::{Launcher, Peer, Server, installed};
pub use value::Value;

/// The longest that any one wait may take. Generous, because only a failing test reaches it.
pub const PATIENCE: Duration = Duration::from_secs(60);

pub const MIB: usize = 1 << 20;

/// Polls `condition` until it holds. Panics, naming `what`, once patience runs out.
#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < PATIENCE, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}

/// Runs `test` against a fresh server of one shard, and then of four.
pub fn on_one_and_four_shards(settings: &[(&str, &str)], test: impl Fn(&Server)) {
    for shards in [1, 4] {
        println!("on {shards} shard(s)");
        test(&Launcher::shardis(shards).set_all(settings).start());
    }
}

/// The parsed environment variable `name`, if it is set.
pub fn env_number(name: &str) -> Option<u64> {
    let text = std::env::var(name).ok()?;
    Some(text.parse().unwrap_or_else(|_| panic!("{name} must be a number, not {text:?}")))
}

/// Runs `script`, commands separated by semicolons, on Shardis and on Redis; the replies must be
/// identical. Shardis gets it singly, and again, fresh, as one pipeline. Redis gets it only singly,
/// since it leaves a failed AUTH unanswered when earlier replies are still unsent.
#[track_caller]
pub fn assert_script_matches_redis(settings: &[(&str, &str)], script: &str) {
    let requests: Vec<Request> = script.split(';').map(Request::from).collect();
    let run = |launcher: Launcher, depth| -> Vec<Value> {
        let server = launcher.set_all(settings).start();
        let mut client = server.client();
        requests.chunks(depth).flat_map(|batch| client.pipeline(batch)).collect()
    };
    let theirs = run(Launcher::peer(Peer::Redis), 1);
    for depth in [1, requests.len()] {
        let ours = run(Launcher::shardis(4), depth);
        for (index, request) in requests.iter().enumerate() {
            assert_eq!(ours[index], theirs[index], "#{index}, {request:?}, at depth {depth}");
        }
    }
}
