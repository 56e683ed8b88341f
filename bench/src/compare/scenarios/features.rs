//! Scripts, transactions, messages and joint commands, on two shards.

use crate::compare::report::Target::{self, AtLeast};
use crate::compare::scenario::Data::Steady;
use crate::compare::scenario::{Basis, Measure, Mix, Needs, Scenario, Throughput};
use crate::compare::setup::{Fill, Layout};

const LOCKS: Fill = Fill::new("SET <key> <value> PX 3600000", 100_000, 1);
const COUNTERS: Fill = Fill { template: "SET <key> 0 EX 3600", ..LOCKS };
/// With two shards, the tags `{a}` and `{b}` belong to different ones.
const TAGGED: Fill = Fill { template: "SET {a}<key> <value>", ..LOCKS };

const EXTEND_LOCK: &str = "if redis.call('GET', KEYS[1]) == ARGV[1] then \
                           return redis.call('PEXPIRE', KEYS[1], ARGV[2]) end";
const TRANSFER: &str = "redis.call('DECR', ARGV[1]) return redis.call('INCR', ARGV[2])";

/// Two shards, and one template in flight on each connection.
const fn feature(fill: Fill, needs: Needs, mix: Mix, target: Target) -> Measure {
    let (layout, data, basis) = (Layout::TwoShards, Steady(fill), Basis::CpuSecond);
    Measure::Throughput(Throughput { layout, data, mix, needs, pipeline: 1, basis, target })
}

pub const SCENARIOS: &[Scenario] = &[
    Scenario {
        name: "lock-script",
        about: "two shards, a script that checks and extends a one-key lock",
        measure: feature(
            LOCKS,
            Needs::Script(EXTEND_LOCK),
            &[(1, "EVALSHA <digest> 1 <key> <value> 3600000")],
            AtLeast(1.0),
        ),
    },
    Scenario {
        name: "multi",
        about: "two shards, MULTI of INCR and EXPIRE on one key",
        measure: feature(
            COUNTERS,
            Needs::Nothing,
            &[(1, "MULTI ; INCR <key> ; EXPIRE <same-key> 3600 ; EXEC")],
            AtLeast(1.0),
        ),
    },
    Scenario {
        name: "publish",
        about: "two shards, PUBLISH to 100 subscribers, counting delivered messages",
        measure: feature(
            COUNTERS,
            Needs::Subscribers(100),
            &[(1, "PUBLISH news <value>")],
            AtLeast(1.0),
        ),
    },
    Scenario {
        name: "undeclared-script",
        about: "two shards, a script that changes two keys which it did not declare",
        measure: feature(
            COUNTERS,
            Needs::Script(TRANSFER),
            &[(1, "EVALSHA <digest> 0 <key> <key>")],
            AtLeast(0.9),
        ),
    },
    Scenario {
        name: "joint-rename",
        about: "two shards, RENAME to the other shard and back",
        measure: feature(
            TAGGED,
            Needs::KeysInTurn,
            &[(1, "RENAME {a}<key> {b}<same-key> ; RENAME {b}<same-key> {a}<same-key>")],
            AtLeast(0.9),
        ),
    },
];
