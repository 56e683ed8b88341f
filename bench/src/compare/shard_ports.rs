//! Two shards reached through their own ports, against one shard.
//!
//! Each connection sends only keys of its port's shard, as a cluster client's would. Both servers
//! share both cores with the generator and get the same load, so only the sharding differs.

use std::net::{Ipv4Addr, TcpListener};
use std::ops::Range;

use anyhow::{Context, Result};

use super::report::{Target, Verdict};
use super::scenario::{Basis, Measure, STRINGS, Scenario};
use super::setup::{Fill, Harness, Layout, Program, Setup};
use super::throughput::{interleave, timed_round};
use crate::load::{Load, Route};

pub const SCENARIOS: &[Scenario] = &[
    Scenario {
        name: "shard-ports",
        about: "two shards by their ports against one shard, unpipelined, 1 SET to 10 GET",
        measure: Measure::ShardPorts { pipeline: 1, target: Target::AtLeast(0.9) },
    },
    Scenario {
        name: "shard-ports-32",
        about: "the same at pipeline 32",
        measure: Measure::ShardPorts { pipeline: 32, target: Target::AtLeast(0.9) },
    },
];

/// For each of two shards, a tag that it owns and its half of the data.
const HALVES: [(&str, Fill); 2] =
    [("{b}", half("SET {b}<key> <value>")), ("{a}", half("SET {a}<key> <value>"))];

const fn half(template: &'static str) -> Fill {
    Fill { template, keys: STRINGS.keys / 2, ..STRINGS }
}

pub fn against_one_shard(harness: &mut Harness, pipeline: u64, target: Target) -> Result<Verdict> {
    let (layout, first_port) = (Layout::TwoShards, free_ports(2)?);
    let flags = [["--shard-ports-from", &first_port.to_string()], ["--shards", "1"]];
    harness.prepare(&flags.map(|flag| Setup {
        arguments: flag.map(String::from).into(),
        ..Setup::new(Program::Shardis, layout, &HALVES.map(|(_, fill)| fill))
    }))?;
    let servers = harness.servers();
    let value =
        interleave(harness, ["two shards", "one shard"], Basis::CpuSecond, |side, round| {
            let base = harness.load(servers[side], layout);
            let routes = (first_port..).zip(HALVES).map(|(own_port, (tag, _))| Route {
                port: if side == 0 { own_port } else { base.address.port() },
                key_prefix: tag.to_owned(),
            });
            let (routes, shape) = (routes.collect(), HALVES[0].1.shape());
            timed_round(servers[side], Load { threads: 2, routes, shape, pipeline, ..base }, round)
        })?;
    Ok(Verdict { what: "requests a CPU second over one shard's", value, target })
}

/// The first of `count` neighbouring ports that are free.
pub fn free_ports(count: usize) -> Result<u16> {
    /// Below the kernel's range for outgoing connections, which earlier loads leave full of holes.
    const FIRST_PORTS: Range<u16> = 20_000..30_000;
    let is_free = |port| TcpListener::bind((Ipv4Addr::LOCALHOST, port)).is_ok();
    (0..100)
        .map(|_| fastrand::u16(FIRST_PORTS))
        .find(|&first| (first..).take(count).all(is_free))
        .with_context(|| format!("no {count} neighbouring ports are free"))
}
