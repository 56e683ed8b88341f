//! Strings on one shard and on two, and what the server costs besides time.

use super::{GETS, SETS, one_shard, throughput};
use crate::compare::report::Target::{AtLeast, AtMost, Under};
use crate::compare::scenario::Data::Steady;
use crate::compare::scenario::{MGET_OF_TEN, Measure, Mix, STRINGS, Scenario};
use crate::compare::setup::{Fill, Layout, Program};
use crate::load::ONE_SET_TO_TEN_GETS;

const fn two_shards(fill: Fill, mix: Mix, pipeline: u64, ratio: f64) -> Measure {
    throughput(Layout::TwoShards, Steady(fill), mix, pipeline, ratio)
}

pub const SCENARIOS: &[Scenario] = &[
    Scenario {
        name: "mixed",
        about: "one shard, unpipelined, 1 SET to 10 GET",
        measure: one_shard(STRINGS, ONE_SET_TO_TEN_GETS, 1, 1.25),
    },
    Scenario {
        name: "get",
        about: "one shard, GET, pipeline 32",
        measure: one_shard(STRINGS, GETS, 32, 2.5),
    },
    Scenario {
        name: "set",
        about: "one shard, SET, pipeline 32",
        measure: one_shard(STRINGS, SETS, 32, 2.8),
    },
    Scenario {
        name: "memtier",
        about: "one shard, memtier_benchmark, unpipelined",
        measure: Measure::Memtier { pipeline: 1, target: AtLeast(1.0) },
    },
    Scenario {
        name: "memtier-pipelined",
        about: "one shard, memtier_benchmark, pipeline 32",
        measure: Measure::Memtier { pipeline: 32, target: AtLeast(1.0) },
    },
    Scenario {
        name: "sharded-mixed",
        about: "two shards, unpipelined, 1 SET to 10 GET",
        measure: two_shards(STRINGS, ONE_SET_TO_TEN_GETS, 1, 0.9),
    },
    Scenario {
        name: "sharded-pipelined",
        about: "two shards, pipeline 32, 1 SET to 10 GET",
        measure: two_shards(STRINGS, ONE_SET_TO_TEN_GETS, 32, 1.8),
    },
    Scenario {
        name: "sharded-mget",
        about: "two shards, unpipelined, MGET of 10",
        measure: two_shards(STRINGS, MGET_OF_TEN, 1, 1.2),
    },
    Scenario {
        name: "memory",
        about: "resident memory of 5M keys",
        measure: Measure::Memory {
            fill: Fill { keys: 5_000_000, ..STRINGS },
            peers: &[Program::Peer],
            target: AtMost(0.85),
        },
    },
    Scenario {
        name: "rehash",
        about: "pauses while growing to 20M keys",
        measure: Measure::Rehash {
            fill: Fill { keys: 20_000_000, ..STRINGS },
            step_us: AtMost(1000.0),
        },
    },
    Scenario {
        name: "idle",
        about: "CPU and iowait at rest, holding 1M keys",
        measure: Measure::Idle { percent: Under(1.0) },
    },
    Scenario {
        name: "connections",
        about: "resident memory of 10,000 idle connections",
        measure: Measure::Connections { count: 10_000, bytes: Under(4096.0) },
    },
    Scenario {
        name: "churn",
        about: "memory under a stream of short-lived keys that nobody reads",
        measure: Measure::Churn { growth: AtMost(1.1) },
    },
];
