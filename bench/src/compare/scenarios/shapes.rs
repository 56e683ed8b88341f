//! One shard under loads of other shapes than the usual. In none may the peer lead.

use super::{GETS, SETS, one_shard};
use crate::compare::report::Target::{AtLeast, AtMost};
use crate::compare::scenario::Data::Steady;
use crate::compare::scenario::{Basis, Measure, Needs, STRINGS, Scenario, Throughput};
use crate::compare::setup::{Fill, Layout};
use crate::load::ONE_SET_TO_TEN_GETS;

const KILOBYTE_VALUES: Fill = Fill { keys: 250_000, value_bytes: 1024, ..STRINGS };
const LARGE_VALUES: Fill = Fill { keys: 5000, value_bytes: 100 * 1024, ..STRINGS };
const MANY_KEYS: Fill = Fill { keys: 10_000_000, ..STRINGS };

pub const SCENARIOS: &[Scenario] = &[
    Scenario {
        name: "1k-mixed",
        about: "one shard, 1 KB values, unpipelined, 1 SET to 10 GET",
        measure: one_shard(KILOBYTE_VALUES, ONE_SET_TO_TEN_GETS, 1, 1.0),
    },
    Scenario {
        name: "1k-get",
        about: "one shard, 1 KB values, GET, pipeline 32",
        measure: one_shard(KILOBYTE_VALUES, GETS, 32, 1.0),
    },
    Scenario {
        name: "1k-set",
        about: "one shard, 1 KB values, SET, pipeline 32",
        measure: one_shard(KILOBYTE_VALUES, SETS, 32, 1.0),
    },
    Scenario {
        name: "100k-get",
        about: "one shard, 100 KB values, GET, unpipelined",
        measure: one_shard(LARGE_VALUES, GETS, 1, 1.0),
    },
    Scenario {
        name: "100k-set",
        about: "one shard, 100 KB values, SET, unpipelined",
        measure: one_shard(LARGE_VALUES, SETS, 1, 1.0),
    },
    Scenario {
        name: "10m-get",
        about: "one shard, 10M keys, GET, pipeline 32",
        measure: one_shard(MANY_KEYS, GETS, 32, 1.0),
    },
    Scenario {
        name: "10m-set",
        about: "one shard, 10M keys, SET, pipeline 32",
        measure: one_shard(MANY_KEYS, SETS, 32, 1.0),
    },
    Scenario {
        name: "many-clients",
        about: "one shard, 1,000 connections, unpipelined, 1 SET to 10 GET",
        measure: Measure::Throughput(Throughput {
            layout: Layout::OneShard,
            data: Steady(STRINGS),
            mix: ONE_SET_TO_TEN_GETS,
            needs: Needs::Connections(1000),
            pipeline: 1,
            basis: Basis::Second,
            target: AtLeast(1.0),
        }),
    },
    Scenario {
        name: "fixed-rate",
        about: "one shard, latency at 30,000 requests a second, 1 SET to 10 GET",
        measure: Measure::FixedRate { per_second: 30_000, target: AtMost(1.0) },
    },
];
