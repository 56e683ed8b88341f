//! The clients. Each repeats one step, on its own thread, for as long as a round lasts.

mod disconnects;
mod queues;
mod scans;
mod scripts;
mod states;
pub mod writes;

use fastrand::Rng;

use super::connection::{Connection, Interrupted};
use super::stage::Role;
use crate::support::Client;
use crate::support::dataset::{self, Features};

pub type Step = fn(&mut Connection, &mut Rng) -> Result<(), Interrupted>;

#[derive(Clone, Copy, PartialEq)]
pub enum Reach {
    /// No request needs two shards together.
    OneShard,
    AnyShards,
}

pub struct Actor {
    pub name: &'static str,
    pub step: Step,
    /// They take the ledger's databases in turn.
    pub clients: usize,
    /// Between steps, which bounds the load.
    pub pause_ms_max: u64,
    pub role: Role,
    pub reach: Reach,
}

pub const ALL: &[Actor] = &[
    actor("single-key", writes::to_one_key, 8, 8).within_one_shard(),
    actor("cross-shard", writes::across_shards, 2, 16),
    actor("transactions", writes::in_transactions, 2, 12),
    actor("scripts", writes::by_scripts, 2, 8),
    actor("replica-scripts", writes::by_scripts, 3, 4).on_replica(),
    actor("narrow-scripts", scripts::write, 2, 8),
    actor("rerun-scripts", scripts::read, 1, 8),
    actor("replica-reruns", scripts::read, 1, 10).on_replica(),
    actor("rerouting", scripts::reroute, 1, 40),
    actor("confirmed", writes::confirmed_by_wait, 2, 4).within_one_shard(),
    actor("producers", queues::push, 2, 10),
    actor("consumers", queues::pop, 4, 4),
    actor("scans", scans::scan, 1, 20),
    actor("states", states::change_states, 3, 4),
    actor("replica-states", states::change_states, 1, 10).on_replica(),
    actor("publisher", states::publish, 1, 4),
    actor("disconnects", disconnects::leave_unfinished, 2, 12),
];

const fn actor(name: &'static str, step: Step, clients: usize, pause_ms_max: u64) -> Actor {
    Actor { name, step, clients, pause_ms_max, role: Role::Primary, reach: Reach::AnyShards }
}

impl Actor {
    const fn on_replica(self) -> Self {
        Self { role: Role::Replica, ..self }
    }

    const fn within_one_shard(self) -> Self {
        Self { reach: Reach::OneShard, ..self }
    }
}

/// Gives a new primary what the actors count on, and values of every type for its snapshots.
pub fn prepare(client: &mut Client, seed: u64) {
    dataset::fill(client, seed, 16, Features::FieldDeadlines);
    writes::load_library(client);
    scripts::prepare(client);
    scans::add_keys(client);
}

fn any<'a, T>(choices: &'a [T], rng: &mut Rng) -> &'a T {
    &choices[rng.usize(..choices.len())]
}
