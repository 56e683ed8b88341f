//! Features meeting each other at random, on a primary and its replica.
//!
//! A run is a series of [rounds](round). In each, the [actors] use the servers while a few
//! [disturbances] happen, and then the [checks] compare the data with the [ledger]. The seed fixes
//! the [plan] and each client's choices, but not how threads interleave.
//!
//! A new actor or disturbance is a function and a row in its folder's table.

#[macro_use]
mod promise;

mod actors;
mod checks;
mod connection;
mod disturbances;
mod ledger;
mod plan;
mod round;
mod servers;
mod stage;

use std::time::{Duration, Instant};

use fastrand::Rng;

use self::plan::Repertoire;
use self::servers::Servers;
use crate::support::env_number;

#[test]
fn servers_live_replies_stay_apart_and_answered_writes_survive() {
    let seed = env_number("SHARDIS_SEED").unwrap_or(1);
    let length = Duration::from_secs(env_number("SHARDIS_CHAOS_SECONDS").unwrap_or(0));
    println!("seed {seed}");
    let (repertoire, mut rng) = (Repertoire::from_env(), Rng::with_seed(seed));
    let mut servers = Servers::start(rng.fork());
    actors::prepare(&mut servers.primary.server.client(), seed);
    checks::await_catch_up(&servers);

    let (start, mut number) = (Instant::now(), 0);
    while number == 0 || start.elapsed() < length {
        for plan in repertoire.one_pass(&mut rng) {
            number += 1;
            let context = format!("round {number} ({plan}; {servers})");
            match round::run(&plan, &mut servers, rng.fork()) {
                Ok(summary) => println!("{:>7.1?} {context}: {summary}", start.elapsed()),
                Err(failure) => panic!("SHARDIS_SEED={seed}, {context}\n{failure}"),
            }
        }
    }
}
