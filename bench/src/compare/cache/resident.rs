//! Resident memory against the limit, while the size of values changes under it.

use anyhow::Result;

use super::limited;
use crate::compare::report::{Target, Verdict, print_table};
use crate::compare::server::Server;
use crate::compare::setup::{Harness, Layout, Program};
use crate::load::{Distribution, Length, Load, Shape, owned_mix};

const LAYOUT: Layout = Layout::TwoShards;
const LIMIT_BYTES: u64 = 256 << 20;
const VALUE_BYTES: [usize; 4] = [32, 700, 150, 3000];
/// With the digit of its phase in front.
const KEY_BYTES: usize = 16;
const PROBES: u64 = 200_000;

/// A load over one phase's keys, which with their values come to the limit.
fn over_phase(harness: &Harness, server: &Server, phase: usize, template: &str) -> Load {
    let value_bytes = VALUE_BYTES[phase];
    let keys = LIMIT_BYTES / (KEY_BYTES + value_bytes) as u64;
    Load {
        connections: 4,
        pipeline: 64,
        mix: owned_mix(&[(1, &template.replace("<key>", &format!("{phase}<key>")))]),
        shape: Shape { keys, key_bytes: KEY_BYTES - 1, value_bytes, ..Shape::DEFAULT },
        distribution: Distribution::Sequential,
        length: Length::Requests(keys),
        ..harness.load(server, LAYOUT)
    }
}

/// The bytes of one phase's keys and values that are left, from a sample that touches none.
fn bytes_left(harness: &Harness, server: &Server, phase: usize) -> Result<f64> {
    let probes = Load {
        distribution: Distribution::Uniform,
        length: Length::Requests(PROBES),
        ..over_phase(harness, server, phase, "OBJECT ENCODING <key>")
    };
    Ok((1.0 - probes.run()?.misses as f64 / PROBES as f64) * LIMIT_BYTES as f64)
}

pub fn through_value_sizes(harness: &mut Harness) -> Result<Vec<Verdict>> {
    let programs = [Program::Shardis, Program::Peer, Program::Redis];
    let setups = programs.map(|program| limited(program, LAYOUT, LIMIT_BYTES, "allkeys-lru"));
    let rows = harness.judged_then_others(&setups, |harness, server| {
        let mut figures = [0.0; 1 + VALUE_BYTES.len()];
        for phase in 0..VALUE_BYTES.len() {
            over_phase(harness, server, phase, "SET <key> <value>").run()?;
            let left = (0..=phase).map(|phase| bytes_left(harness, server, phase));
            figures[1 + phase] = 100.0 * left.sum::<Result<f64>>()? / LIMIT_BYTES as f64;
        }
        figures[0] = server.peak_resident_bytes()? / LIMIT_BYTES as f64;
        Ok(figures)
    })?;
    print_table(["peak / limit", "data % 32 B", "700 B", "150 B", "3,000 B"], &rows);
    let [peak, shares @ ..] = rows[0].1;
    Ok(vec![
        Verdict {
            what: "peak resident memory over the limit",
            value: peak,
            target: Target::AtMost(1.15),
        },
        Verdict {
            what: "keys and values, % of the limit, after the worst phase",
            value: shares.into_iter().fold(f64::NAN, f64::min),
            target: Target::AtLeast(70.0),
        },
    ])
}
