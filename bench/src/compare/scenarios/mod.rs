//! What a scenario is, and the groups, each of which has its table of scenarios and targets.
//!
//! Neighbouring rows with the same layout and data share their servers, so a row must leave the
//! data the size that it found it.

mod engine;
mod features;
mod shapes;
mod types;

use anyhow::{Result, ensure};

use self::Data::{Rebuilt, Steady};
use super::report::Target::{self, AtLeast};
use super::setup::{Fill, Layout, Program};
use crate::load::Shape;
pub use types::large;

pub struct Group {
    pub name: &'static str,
    pub scenarios: &'static [Scenario],
}

pub struct Scenario {
    pub name: &'static str,
    pub about: &'static str,
    pub measure: Measure,
}

pub enum Measure {
    Throughput(Throughput),
    /// `target` is for Shardis's p99.9 over the peer's.
    FixedRate {
        per_second: u64,
        target: Target,
    },
    Sharing {
        shards: usize,
    },
    Memtier {
        pipeline: u64,
        target: Target,
    },
    /// `template` runs on the collections of `large`.
    Scaling {
        template: &'static str,
        target: Target,
    },
    Memory {
        fill: Fill,
        peers: &'static [Program],
        target: Target,
    },
    Rehash {
        fill: Fill,
        step_us: Target,
    },
    ShardPorts {
        pipeline: u64,
        target: Target,
    },
    Idle {
        percent: Target,
    },
    Connections {
        count: u64,
        bytes: Target,
    },
    Cache(super::cache::Trial),
    Persistence(super::persistence::Trial),
    Replication(fn(&mut super::setup::Lab) -> Result<Vec<super::report::Verdict>>),
    Cluster(super::cluster::Trial),
    Churn {
        growth: Target,
    },
}

pub type Mix = &'static [(u32, &'static str)];

pub struct Throughput {
    pub layout: Layout,
    pub data: Data,
    pub mix: Mix,
    pub needs: Needs,
    pub pipeline: u64,
    pub basis: Basis,
    /// For Shardis's rate over the peer's.
    pub target: Target,
}

/// What a mix needs besides its data.
#[derive(Clone, Copy)]
pub enum Needs {
    Nothing,
    /// One line without double quotes. It is loaded first, and the mix calls it as `<digest>`.
    Script(&'static str),
    /// The messages that they receive are counted in place of requests.
    Subscribers(usize),
    /// Sequential keys, so that no two connections work on the same one at once.
    KeysInTurn,
    /// In place of the usual number.
    Connections(usize),
}

/// How both servers come to work on equal data in every round.
pub enum Data {
    /// Loaded beforehand, and kept at that size by the mix.
    Steady(Fill),
    /// For a mix that grows its data: each round starts empty and sends the same count.
    Rebuilt { keys: u64, members: u64, requests: u64 },
}

impl Data {
    pub fn fills(&self) -> &[Fill] {
        match self {
            Steady(fill) => std::slice::from_ref(fill),
            Rebuilt { .. } => &[],
        }
    }

    pub fn shape(&self) -> Shape {
        match *self {
            Steady(fill) => fill.shape(),
            Rebuilt { keys, members, .. } => Shape { keys, members, ..Shape::DEFAULT },
        }
    }
}

/// What requests are divided by.
#[derive(Clone, Copy)]
pub enum Basis {
    Second,
    CpuSecond,
}

impl Basis {
    pub fn unit(self) -> &'static str {
        match self {
            Self::Second => "requests a second",
            Self::CpuSecond => "requests a CPU second",
        }
    }

    pub fn ratio_name(self) -> &'static str {
        match self {
            Self::Second => "requests a second over the peer's",
            Self::CpuSecond => "requests a CPU second over the peer's",
        }
    }
}

/// So many that `<key>` is as good as new each time.
pub const ENDLESS_KEYS: u64 = 100_000_000_000;

pub const STRINGS: Fill = Fill::new("SET <key> <value>", 1_000_000, 1);
pub const MGET_OF_TEN: Mix =
    &[(1, "MGET <key> <key> <key> <key> <key> <key> <key> <key> <key> <key>")];
const GETS: Mix = &[(1, "GET <key>")];
const SETS: Mix = &[(1, STRINGS.template)];

const fn throughput(layout: Layout, data: Data, mix: Mix, pipeline: u64, ratio: f64) -> Measure {
    // Where the generator shares the server's cores, the rate by the clock measures both.
    let basis = match layout {
        Layout::OneShard => Basis::Second,
        Layout::TwoShards | Layout::AllCores { .. } => Basis::CpuSecond,
    };
    let (needs, target) = (Needs::Nothing, AtLeast(ratio));
    Measure::Throughput(Throughput { layout, data, mix, needs, pipeline, basis, target })
}

const fn one_shard(fill: Fill, mix: Mix, pipeline: u64, ratio: f64) -> Measure {
    throughput(Layout::OneShard, Steady(fill), mix, pipeline, ratio)
}

pub const GROUPS: &[Group] = &[
    // It ends on the servers that `engine` begins with.
    Group { name: "shapes", scenarios: shapes::SCENARIOS },
    Group { name: "engine", scenarios: engine::SCENARIOS },
    Group { name: "types", scenarios: types::SCENARIOS },
    Group { name: "features", scenarios: features::SCENARIOS },
    Group { name: "cache", scenarios: super::cache::SCENARIOS },
    Group { name: "replication", scenarios: super::replication::SCENARIOS },
    Group { name: "persistence", scenarios: super::persistence::SCENARIOS },
    Group { name: "ports", scenarios: super::shard_ports::SCENARIOS },
    Group { name: "sharing", scenarios: super::sharing::SCENARIOS },
    Group { name: "cluster", scenarios: super::cluster::SCENARIOS },
];

/// The scenarios that `names` name, alone or by group, in the table's order. No names means all.
pub fn select(names: &[String]) -> Result<Vec<&'static Scenario>> {
    let rows = || {
        GROUPS
            .iter()
            .flat_map(|group| group.scenarios.iter().map(|row| ([group.name, row.name], row)))
    };
    for name in names {
        ensure!(
            rows().any(|(known, _)| known.contains(&&**name)),
            "no scenario {name:?}; see --list"
        );
    }
    let wanted =
        |known: &[&str; 2]| names.is_empty() || names.iter().any(|name| known.contains(&&**name));
    Ok(rows().filter(|(known, _)| wanted(known)).map(|(_, row)| row).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn selected(names: &[&str]) -> Result<Vec<&'static str>> {
        let names: Vec<_> = names.iter().map(ToString::to_string).collect();
        Ok(select(&names)?.iter().map(|scenario| scenario.name).collect())
    }

    #[test]
    fn each_name_selects_only_its_scenario() {
        for name in selected(&[]).unwrap() {
            assert_eq!(selected(&[name]).unwrap(), [name]);
        }
    }

    #[test]
    fn groups_and_names_combine_in_table_order() {
        let names = selected(&["types", "sadd", "get"]).unwrap();
        assert_eq!((names[0], names.len()), ("get", types::SCENARIOS.len() + 1));
    }

    #[test]
    fn an_unknown_name_is_refused() {
        assert!(selected(&["get", "gte"]).is_err());
    }
}
