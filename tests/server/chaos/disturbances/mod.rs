//! What happens to the servers while the actors use them.

mod background;
mod roles;
mod stops;

pub use self::background::CACHE_PREFIX;
use super::round::Round;

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    /// It returns once it has begun, so that the next one meets it.
    Background,
    /// It restarts a server or changes the roles, and returns when both servers are up. The
    /// round then sends the actors after them.
    Topology,
}

pub struct Disturbance {
    pub name: &'static str,
    pub begin: fn(&mut Round),
    pub kind: Kind,
    pub slows_one_shard: bool,
}

pub const ALL: &[Disturbance] = &[
    background("save", background::save),
    background("rewrite", background::rewrite),
    background("eviction", background::evict),
    background("broken-link", background::break_link),
    background("sleep", background::sleep),
    background("slow-script", background::slow_script).slowing_one_shard(),
    background("slow-union", background::slow_union).slowing_one_shard(),
    topology("promotion", roles::promote),
    topology("failover", roles::fail_over),
    topology("kill-and-promote", roles::kill_and_promote),
    topology("kill", stops::kill_primary),
    topology("kill-replica", stops::kill_replica),
    topology("shutdown", stops::shut_down),
    topology("stuck-kill", stops::kill_while_stuck).slowing_one_shard(),
    topology("stuck-shutdown", stops::shut_down_while_stuck).slowing_one_shard(),
];

const fn background(name: &'static str, begin: fn(&mut Round)) -> Disturbance {
    Disturbance { name, begin, kind: Kind::Background, slows_one_shard: false }
}

const fn topology(name: &'static str, begin: fn(&mut Round)) -> Disturbance {
    Disturbance { kind: Kind::Topology, ..background(name, begin) }
}

impl Disturbance {
    const fn slowing_one_shard(self) -> Self {
        Self { slows_one_shard: true, ..self }
    }
}
