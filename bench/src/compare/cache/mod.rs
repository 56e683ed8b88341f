//! A server as a cache: whether its limit holds, what it keeps, and what making room costs.

mod hit_ratio;
mod reclaiming;
mod resident;

use anyhow::{Result, ensure};

use super::report::{Target, Verdict};
use super::scenarios::{Basis, ENDLESS_KEYS, Measure, Scenario};
use super::setup::{Fill, Lab, Layout, Program, Setup};
use super::throughput::{Figures, Round, interleave};
use crate::load::{Length, Load, Shape, owned_mix};

const MEBIBYTE: f64 = 1024.0 * 1024.0;

pub enum Trial {
    Resident,
    HitRatio { policy: &'static str },
    EvictingSet(Layout, Basis, Target),
    MassExpiry,
    LazyFree(Fill),
}

const fn scenario(name: &'static str, about: &'static str, trial: Trial) -> Scenario {
    Scenario { name, about, measure: Measure::Cache(trial) }
}

const fn lazy_free(name: &'static str, template: &'static str) -> Scenario {
    let fill = Fill::new(template, 1, 10_000_000);
    scenario(name, "one shard, UNLINK of a key with 10M members", Trial::LazyFree(fill))
}

pub const SCENARIOS: &[Scenario] = &[
    scenario(
        "resident",
        "a 256 MiB allkeys-lru cache, filled in turn with values of 32, 700, 150 and 3,000 B",
        Trial::Resident,
    ),
    scenario(
        "hits-lru",
        "Zipf 0.9 with scans, against Redis",
        Trial::HitRatio { policy: "allkeys-lru" },
    ),
    scenario("hits-lfu", "the same under LFU", Trial::HitRatio { policy: "allkeys-lfu" }),
    scenario(
        "evicting-set",
        "one shard, SET of new keys at pipeline 32 into a full 256 MiB allkeys-lru cache",
        Trial::EvictingSet(Layout::OneShard, Basis::Second, Target::AtLeast(2.0)),
    ),
    scenario(
        "evicting-set-2",
        "the same with two shards",
        Trial::EvictingSet(Layout::TwoShards, Basis::CpuSecond, Target::ReportOnly),
    ),
    scenario("mass-expiry", "two shards, 5M keys with one deadline", Trial::MassExpiry),
    lazy_free("unlink-set", "SADD large <member>"),
    lazy_free("unlink-hash", "HSET large <member> <value>"),
    lazy_free("unlink-zset", "ZADD large <score> <member>"),
    lazy_free("unlink-list", "RPUSH large <value>"),
    lazy_free("unlink-stream", "XADD large * field <value>"),
];

pub fn measure(lab: &mut Lab, trial: &Trial) -> Result<Vec<Verdict>> {
    match *trial {
        Trial::Resident => resident::through_value_sizes(lab),
        Trial::HitRatio { policy } => hit_ratio::against_redis(lab, policy),
        Trial::EvictingSet(layout, basis, target) => evicting_set(lab, layout, basis, target),
        Trial::MassExpiry => reclaiming::mass_expiry(lab),
        Trial::LazyFree(fill) => reclaiming::lazy_free(lab, fill),
    }
}

fn limited(program: Program, layout: Layout, limit_bytes: u64, policy: &str) -> Setup {
    let arguments = ["--maxmemory", &limit_bytes.to_string(), "--maxmemory-policy", policy];
    Setup { arguments: arguments.map(String::from).into(), ..Setup::new(program, layout, &[]) }
}

fn evicting_set(
    lab: &mut Lab,
    layout: Layout,
    basis: Basis,
    target: Target,
) -> Result<Vec<Verdict>> {
    /// Enough to fill either server and to evict for a while.
    const FILLING_REQUESTS: u64 = 6_000_000;
    let programs = [Program::Shardis, Program::Peer];
    lab.prepare(&programs.map(|program| limited(program, layout, 256 << 20, "allkeys-lru")))?;
    let servers = lab.servers();
    let value = interleave(lab, [&servers[0].name, &servers[1].name], basis, |side, round| {
        let server = servers[side];
        let load = Load {
            pipeline: 32,
            mix: owned_mix(&[(1, "SET <key> <value>")]),
            shape: Shape { keys: ENDLESS_KEYS, ..Shape::DEFAULT },
            seed: round,
            ..lab.load(server, layout)
        };
        if round == 1 {
            Load { length: Length::Requests(FILLING_REQUESTS), seed: 0, ..load.clone() }.run()?;
            ensure!(server.info("stats", "evicted_keys")? > 0.0, "the cache is not full");
        }
        Figures::of(server, || load.run().map(|outcome| Round::of(&outcome, outcome.requests())))
    })?;
    Ok(vec![Verdict { what: basis.ratio_name(), value, target }])
}
