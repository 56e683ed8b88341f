//! What more shards cost a pipeline, whose batches they split into ever smaller messages.

use anyhow::Result;

use crate::compare::report::{Target, Verdict};
use crate::compare::scenario::{Basis, STRINGS};
use crate::compare::setup::{Harness, Layout, Setup};
use crate::compare::throughput::{interleave, timed_round};
use crate::load::Load;

pub fn sixteen_shards_over_two(harness: &mut Harness, target: Target) -> Result<Vec<Verdict>> {
    harness.prepare(&[16, 2].map(|shards| Setup::on_two_cores(shards, &[STRINGS])))?;
    let servers = harness.servers();
    let value =
        interleave(harness, ["16 shards", "two shards"], Basis::CpuSecond, |side, round| {
            let base = harness.load(servers[side], Layout::TwoShards);
            let load = Load { connections: 200, pipeline: 32, shape: STRINGS.shape(), ..base };
            timed_round(servers[side], load, round)?.without_misses()
        })?;
    Ok(vec![Verdict { what: "requests a CPU second over two shards'", value, target }])
}
