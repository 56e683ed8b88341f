//! What it costs to keep the data: saving it under load and at rest, loading it, and journalling.

mod under_load;

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use super::report::{Target, Verdict, median, print_table};
use super::scenario::{Basis, STRINGS, Scenario};
use super::server::Server;
use super::setup::{Fill, Harness, Layout, Setup};
use super::throughput::{Figures, Round, interleave};
use crate::load::{Load, owned_mix};

const LAYOUT: Layout = Layout::TwoShards;
const KEYS: Fill = Fill { keys: 3_000_000, ..STRINGS };

pub const SCENARIOS: &[Scenario] = &[
    Scenario::custom(
        "save-load",
        "two shards, SAVE of 3M keys, and a start from that",
        save_and_load,
    ),
    Scenario::custom(
        "bgsave",
        "two shards, BGSAVE of 3M keys under SET at pipeline 32",
        |harness| under_load::bgsave(harness, false),
    ),
    Scenario::custom(
        "bgsave-large",
        "the same, with a set of 5M members that is written too",
        |harness| under_load::bgsave(harness, true),
    ),
    Scenario::custom(
        "everysec",
        "two shards, SET of 3M keys at pipeline 32 with appendfsync everysec",
        |harness| every_second(harness, 32, Target::AtLeast(1.5)),
    ),
    Scenario::custom("everysec-unpipelined", "the same, unpipelined", |harness| {
        every_second(harness, 1, Target::ReportOnly)
    }),
];

fn overwriting(harness: &Harness, server: &Server, seed: u64) -> Load {
    let mix = owned_mix(&[(1, KEYS.template)]);
    Load { pipeline: 32, mix, shape: KEYS.shape(), seed, ..harness.load(server, LAYOUT) }
}

/// Calls `run(side, round)` for the two servers in turn. Prints and returns each one's medians.
fn medians<const N: usize>(
    harness: &Harness,
    rounds: u64,
    headings: [&str; N],
    run: impl Fn(usize, u64) -> Result<[f64; N]>,
) -> Result<[[f64; N]; 2]> {
    let (servers, mut figures) = (harness.servers(), [Vec::new(), Vec::new()]);
    for round in 1..=rounds {
        for side in if round % 2 == 1 { [0, 1] } else { [1, 0] } {
            let name = &servers[side].name;
            let measured = run(side, round).with_context(|| name.clone())?;
            eprintln!("  round {round}, {name}: {measured:.2?}");
            figures[side].push(measured);
        }
    }
    let medians = figures
        .map(|side| std::array::from_fn(|column| median(side.iter().map(|round| round[column]))));
    print_table(headings, &[0, 1].map(|side| (servers[side].name.clone(), medians[side])));
    Ok(medians)
}

fn save_and_load(harness: &mut Harness) -> Result<Vec<Verdict>> {
    harness.prepare(&Setup::pair(LAYOUT, &[KEYS]))?;
    let (servers, empty) = (harness.servers(), Setup::pair(LAYOUT, &[]));
    let headings = ["SAVE seconds", "start seconds", "file MB"];
    let [ours, theirs] = medians(harness, harness.settings.rounds, headings, |side, _| {
        let (began, dump) = (Instant::now(), servers[side].dump_path());
        servers[side].call("SAVE")?;
        let (save_time, began) = (began.elapsed(), Instant::now());
        let loaded = harness.start_from(&empty[side], Some(&dump))?;
        let start_time = began.elapsed();
        ensure!(loaded.call("DBSIZE")? == KEYS.keys.to_string(), "not every key was loaded");
        Ok([save_time.as_secs_f64(), start_time.as_secs_f64(), dump.metadata()?.len() as f64 / 1e6])
    })?;
    let speed = |what, column: usize, bound| Verdict {
        what,
        value: theirs[column] / ours[column],
        target: Target::AtLeast(bound),
    };
    Ok(vec![
        speed("speed of SAVE over the peer's", 0, 1.0),
        speed("speed of loading over the peer's", 1, 2.0),
    ])
}

fn every_second(harness: &mut Harness, pipeline: u64, target: Target) -> Result<Vec<Verdict>> {
    // One server's rewrite, or its last fsync, would fall in the other's round.
    const ARGUMENTS: &str =
        "--appendonly yes --appendfsync everysec --auto-aof-rewrite-percentage 0";
    const LAST_FSYNC: Duration = Duration::from_secs(1);
    let arguments = || ARGUMENTS.split(' ').map(String::from).collect();
    harness
        .prepare(&Setup::pair(LAYOUT, &[KEYS]).map(|it| Setup { arguments: arguments(), ..it }))?;
    let (servers, basis) = (harness.servers(), Basis::Second);
    let value = interleave(harness, [&servers[0].name, &servers[1].name], basis, |side, round| {
        thread::sleep(LAST_FSYNC);
        let load = Load { pipeline, ..overwriting(harness, servers[side], round) };
        Figures::of(servers[side], || load.run().map(|it| Round::of(&it, it.requests())))
    })?;
    harness.stop_servers();
    Ok(vec![Verdict { what: basis.ratio_name(), value, target }])
}
