//! The worker's own turn under a seeded scheduler, with simulated clients in place of sockets.
//!
//! A seed fixes the shard count, the commands, the clock and every switch between threads. Each
//! run must finish, and its history must be one that a single thread could have produced.
//!
//! | Variable | Effect |
//! |---|---|
//! | `SHARDIS_SEED` | replays that one run |
//! | `SHARDIS_RUNS` | how many seeds to try |

mod client;
mod history;
mod model;
mod network;
mod scheduler;
mod workload;

use client::Client;
use fastrand::Rng;
use history::History;
use scheduler::{Scheduler, SimulatedHost};
use workload::Workload;

use crate::app::wiring;
use crate::commands::server::Server;
use crate::commands::table;
use crate::config::Config;
use crate::engine::core::Parts;
use crate::engine::ordering::Coordinator;
use crate::io::net::Listeners;
use crate::state::acl::Users;

const DEFAULT_RUNS: u64 = 1500;
const SHARD_COUNTS: [usize; 3] = [2, 3, 4];

/// A server lasts as long as the process, so runs share it. Each has fresh shards and tickets.
struct Stage {
    server: &'static Server,
}

impl Stage {
    fn new(shards: usize) -> Self {
        let mut config = Config::default();
        (config.shards, config.databases) = (shards, 1);
        let parts = Parts {
            config,
            registry: table::install_registry(),
            users: Users::default(),
            routes: None,
            tls: None,
            listeners: Listeners::default(),
            host: Box::new(SimulatedHost),
        };
        let (server, _) = wiring::build(parts, None).expect("a few file descriptors");
        Self { server }
    }

    fn run(&self, seed: u64) -> Result<(), String> {
        let mut rng = Rng::with_seed(seed);
        self.server.core.catch_ups.refill();
        let (coordinator, inboxes) = Coordinator::new(self.server.core);
        let server = &*Box::leak(Box::new(Server { coordinator, ..*self.server }));
        let workload = &Workload::new(&mut rng);
        let mut clients: Vec<Vec<Client>> = inboxes.iter().map(|_| Vec::new()).collect();
        for number in 0..rng.usize(4..=6) {
            let home = rng.usize(..clients.len());
            clients[home].push(Client::new(number, rng.fork()));
        }
        let parts = self.server.core.new_shards().zip(inboxes.clone()).zip(&mut clients);
        let bodies = parts.map(|((shard, inbox), clients)| {
            move || network::run_thread(server, shard, inbox, workload, clients)
        });
        let failure =
            |what: &str| Err(format!("{}\n{what}", workload.describe(&self.server.core.map)));
        let has_finished = Scheduler::run(rng, &inboxes, server.core.doorbells, bodies.collect());
        server.core.clients.list().iter().for_each(|client| server.core.clients.forget(client));
        if !has_finished {
            return failure("a thread panicked");
        }
        if let Some(client) = clients.iter().flatten().find(|client| !client.is_finished()) {
            return failure(&format!("all threads sleep, and {client} has no answer"));
        }
        let seen = clients.into_iter().flatten().map(|client| (client.records, client.messages));
        let (records, messages) = seen.unzip();
        let history = History { records, messages };
        history.check().or_else(|explained| {
            failure(&format!("no order explains this history:\n{}", history.describe(&explained)))
        })
    }
}

fn env_number(name: &str) -> Option<u64> {
    Some(std::env::var(name).ok()?.parse().unwrap_or_else(|_| panic!("{name} must be a number")))
}

#[test]
fn every_schedule_finishes_with_a_strictly_serializable_history() {
    let seeds = match env_number("SHARDIS_SEED") {
        Some(seed) => seed..=seed,
        None => 1..=env_number("SHARDIS_RUNS").unwrap_or(DEFAULT_RUNS),
    };
    // Threads inherit this. Taking turns costs far less on one core than across several.
    core_affinity::get_core_ids().and_then(fastrand::choice).map(core_affinity::set_for_current);
    let stages = SHARD_COUNTS.map(Stage::new);
    for seed in seeds {
        if let Err(failure) = stages[seed as usize % stages.len()].run(seed) {
            panic!("{failure}\nSHARDIS_SEED={seed} replays this");
        }
    }
}
