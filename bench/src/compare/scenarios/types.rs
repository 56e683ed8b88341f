//! The speed, memory and complexity of collections.

use super::throughput;
use crate::compare::report::Target::AtMost;
use crate::compare::scenario::Data::{self, Rebuilt, Steady};
use crate::compare::scenario::{Measure, Mix, Scenario};
use crate::compare::setup::{Fill, Layout, Program};

const LISTS: Fill = Fill::new("RPUSH <key> <value>", 1000, 100);
const HASHES: Fill = Fill::new("HSET <key> <member> <value>", 150_000, 10);
const SORTED_SETS: Fill = Fill::new("ZADD <key> <score> <member>", 1000, 1000);
const STREAMS: Fill = Fill::new("XADD <key> MAXLEN ~ 1000 * field <value>", 1000, 1000);

const fn single(template: &'static str, members: u64) -> Fill {
    Fill::new(template, 1, members)
}

const fn collection(data: Data, mix: Mix) -> Measure {
    throughput(Layout::OneShard, data, mix, 32, 1.5)
}

const fn leanest(fill: Fill) -> Measure {
    Measure::Memory { fill, peers: &[Program::Peer, Program::Redis], target: AtMost(1.0) }
}

/// A linear command would cost ten times as much. The bound leaves room for cache misses.
const fn sublinear(template: &'static str) -> Measure {
    Measure::Scaling { template, target: AtMost(4.0) }
}

pub const SCENARIOS: &[Scenario] = &[
    Scenario {
        name: "lpush-lpop",
        about: "LPUSH then LPOP, on 1,000 lists of 100",
        measure: collection(Steady(LISTS), &[(1, "LPUSH <key> <value> ; LPOP <same-key>")]),
    },
    Scenario {
        name: "hset-hget",
        about: "1 HSET to 1 HGET, on 150k hashes of 10",
        measure: collection(Steady(HASHES), &[(1, HASHES.template), (1, "HGET <key> <member>")]),
    },
    Scenario {
        name: "sadd",
        about: "2M SADDs of nearly all new members, building 1,000 sets",
        measure: collection(
            Rebuilt { keys: 1000, members: 1_000_000, requests: 2_000_000 },
            &[(1, "SADD <key> <member>")],
        ),
    },
    Scenario {
        name: "zadd",
        about: "ZADD of new scores, on 1,000 sorted sets of 1,000",
        measure: collection(Steady(SORTED_SETS), &[(1, SORTED_SETS.template)]),
    },
    Scenario {
        name: "zrange",
        about: "ZRANGE of 10, on 1,000 sorted sets of 1,000",
        measure: collection(Steady(SORTED_SETS), &[(1, "ZRANGE <key> <rank> <rank+9>")]),
    },
    Scenario {
        name: "xadd",
        about: "XADD, on 1,000 streams capped near 1,000",
        measure: collection(Steady(STREAMS), &[(1, STREAMS.template)]),
    },
    Scenario {
        name: "memory-hashes",
        about: "resident memory of 150k hashes of 10 fields",
        measure: leanest(HASHES),
    },
    Scenario {
        name: "memory-zset",
        about: "resident memory of a sorted set of 600k",
        measure: leanest(single(SORTED_SETS.template, 600_000)),
    },
    Scenario {
        name: "memory-set",
        about: "resident memory of a set of 800k",
        measure: leanest(single("SADD <key> <member>", 800_000)),
    },
    Scenario {
        name: "memory-list",
        about: "resident memory of a list of 1M",
        measure: leanest(single(LISTS.template, 1_000_000)),
    },
    Scenario {
        name: "scaling-zrank",
        about: "ZRANK, at 100k and 1M members",
        measure: sublinear("ZRANK ranking <member>"),
    },
    Scenario {
        name: "scaling-zrange",
        about: "ZRANGE of 10, at 100k and 1M members",
        measure: sublinear("ZRANGE ranking <rank> <rank+9>"),
    },
    Scenario {
        name: "scaling-zpopmin",
        about: "ZPOPMIN then ZADD, at 100k and 1M members",
        measure: sublinear("ZPOPMIN queue ; ZADD queue <score> <key>"),
    },
    Scenario {
        name: "scaling-lindex",
        about: "LINDEX near both ends, at 100k and 1M members",
        measure: sublinear("LINDEX list 10 ; LINDEX list -10"),
    },
    Scenario {
        name: "scaling-lpop",
        about: "LPOP then RPUSH, at 100k and 1M members",
        measure: sublinear("LPOP list ; RPUSH list <value>"),
    },
    Scenario {
        name: "scaling-spop",
        about: "SPOP then SADD, at 100k and 1M members",
        measure: sublinear("SPOP set ; SADD set <key>"),
    },
];
