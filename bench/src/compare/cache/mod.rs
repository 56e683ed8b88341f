//! A server as a cache: whether its limit holds, what it keeps, and what making room costs.

mod hit_ratio;
mod reclaiming;
mod resident;

use anyhow::{Result, ensure};

use super::report::{Target, Verdict};
use super::scenario::{Basis, ENDLESS_KEYS, Scenario};
use super::setup::{Fill, Harness, Layout, Program, Setup};
use super::throughput::{Figures, Round, interleave};
use crate::load::{Length, Load, Shape, owned_mix};

const MEBIBYTE: f64 = 1024.0 * 1024.0;

const UNLINK: &str = "one shard, UNLINK of a key with 10M members";

pub const SCENARIOS: &[Scenario] = &[
    Scenario::custom(
        "resident",
        "a 256 MiB allkeys-lru cache, filled in turn with values of 32, 700, 150 and 3,000 B",
        resident::through_value_sizes,
    ),
    Scenario::custom("hits-lru", "Zipf 0.9 with scans, against Redis", |harness| {
        hit_ratio::against_redis(harness, "allkeys-lru")
    }),
    Scenario::custom("hits-lfu", "the same under LFU", |harness| {
        hit_ratio::against_redis(harness, "allkeys-lfu")
    }),
    Scenario::custom(
        "evicting-set",
        "one shard, SET of new keys at pipeline 32 into a full 256 MiB allkeys-lru cache",
        |harness| evicting_set(harness, Layout::OneShard, Basis::Second, Target::AtLeast(2.0)),
    ),
    Scenario::custom("evicting-set-2", "the same with two shards", |harness| {
        evicting_set(harness, Layout::TwoShards, Basis::CpuSecond, Target::ReportOnly)
    }),
    Scenario::custom(
        "mass-expiry",
        "two shards, 5M keys with one expiry time",
        reclaiming::mass_expiry,
    ),
    Scenario::custom("unlink-set", UNLINK, |harness| unlink(harness, "SADD large <member>")),
    Scenario::custom("unlink-hash", UNLINK, |harness| {
        unlink(harness, "HSET large <member> <value>")
    }),
    Scenario::custom("unlink-zset", UNLINK, |harness| {
        unlink(harness, "ZADD large <score> <member>")
    }),
    Scenario::custom("unlink-list", UNLINK, |harness| unlink(harness, "RPUSH large <value>")),
    Scenario::custom("unlink-stream", UNLINK, |harness| {
        unlink(harness, "XADD large * field <value>")
    }),
];

fn unlink(harness: &mut Harness, template: &'static str) -> Result<Vec<Verdict>> {
    reclaiming::lazy_free(harness, Fill::new(template, 1, 10_000_000))
}

fn limited(program: Program, layout: Layout, limit_bytes: u64, policy: &str) -> Setup {
    let arguments = ["--maxmemory", &limit_bytes.to_string(), "--maxmemory-policy", policy];
    Setup { arguments: arguments.map(String::from).into(), ..Setup::new(program, layout, &[]) }
}

fn evicting_set(
    harness: &mut Harness,
    layout: Layout,
    basis: Basis,
    target: Target,
) -> Result<Vec<Verdict>> {
    /// Enough to fill either server and to evict for a while.
    const FILLING_REQUESTS: u64 = 6_000_000;
    let programs = [Program::Shardis, Program::Peer];
    harness.prepare(&programs.map(|program| limited(program, layout, 256 << 20, "allkeys-lru")))?;
    let servers = harness.servers();
    let value = interleave(harness, [&servers[0].name, &servers[1].name], basis, |side, round| {
        let server = servers[side];
        let load = Load {
            pipeline: 32,
            mix: owned_mix(&[(1, "SET <key> <value>")]),
            shape: Shape { keys: ENDLESS_KEYS, ..Shape::DEFAULT },
            seed: round,
            ..harness.load(server, layout)
        };
        if round == 1 {
            Load { length: Length::Requests(FILLING_REQUESTS), seed: 0, ..load.clone() }.run()?;
            ensure!(server.info("stats", "evicted_keys")? > 0.0, "the cache is not full");
        }
        Figures::of(server, || load.run().map(|outcome| Round::of(&outcome, outcome.requests())))
    })?;
    Ok(vec![Verdict { what: basis.ratio_name(), value, target }])
}
