//! What a scenario is, and the data that several of them use.

use anyhow::Result;

use self::Data::{Rebuilt, Steady};
use super::report::{Target, Verdict};
use super::setup::{Fill, Harness, Layout, Program};
use crate::load::Shape;

pub struct Scenario {
    pub name: &'static str,
    pub about: &'static str,
    pub measure: Measure,
}

impl Scenario {
    pub const fn custom(name: &'static str, about: &'static str, measure: MeasureFn) -> Self {
        Self { name, about, measure: Measure::Custom(measure) }
    }
}

pub type MeasureFn = fn(&mut Harness) -> Result<Vec<Verdict>>;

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
    Churn {
        growth: Target,
    },
    /// For a group that keeps its rows beside the code that measures them.
    Custom(MeasureFn),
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

/// The collections of the scaling scenarios.
pub fn large(members: u64) -> [Fill; 4] {
    [
        "ZADD ranking <score> <member>",
        "ZADD queue <score> <member>",
        "RPUSH list <value>",
        "SADD set <member>",
    ]
    .map(|template| Fill::new(template, 1, members))
}
