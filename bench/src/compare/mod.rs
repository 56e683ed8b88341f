//! Starts Shardis and its peers, runs the scenarios, and says which targets are met.

mod cache;
mod client;
mod cluster;
mod footprint;
pub mod memtier;
mod parallel;
mod persistence;
mod replication;
pub mod report;
pub mod results;
pub mod scenario;
mod scenarios;
mod server;
mod settings;
pub mod setup;
mod shard_ports;
mod sharing;
pub mod throughput;

use std::process::ExitCode;
use std::time::Instant;

use anyhow::Result;

use report::Verdict;
use results::{Record, ResultsFile};
use scenario::Measure;
use scenarios::GROUPS;
pub use settings::Settings;
use setup::Harness;

const TARGET_MISSED: u8 = 2;

pub fn list() {
    for group in GROUPS {
        println!("{}", group.name);
        for scenario in group.scenarios {
            println!("  {:<22}{}", scenario.name, scenario.about);
        }
    }
}

/// A scenario that fails does not stop the others.
pub fn run(settings: &Settings) -> Result<ExitCode> {
    let selected = scenarios::select(&settings.only)?;
    let mut harness = Harness::new(settings)?;
    let mut file = settings.save.as_deref().map(ResultsFile::create).transpose()?;
    let mut summary = Vec::new();
    let (mut any_failed, mut any_missed) = (false, false);
    for scenario in selected {
        println!("\n{}: {}", scenario.name, scenario.about);
        let started = Instant::now();
        let lines = match measure(&mut harness, &scenario.measure) {
            Ok(None) => vec!["left out: needs --memtier PATH".to_owned()],
            Ok(Some(verdicts)) => {
                any_missed |= !verdicts.iter().all(Verdict::is_met);
                verdicts.iter().map(Verdict::to_string).collect()
            }
            Err(error) => {
                any_failed = true;
                harness.stop_servers();
                vec![format!("FAILED  {error:#}")]
            }
        };
        eprintln!("  took {:.0} s", started.elapsed().as_secs_f64());
        if let (Some(rates), Some(file)) = (harness.last_rates.take(), &mut file) {
            let (scenario, title) = (scenario.name.to_owned(), scenario.about.to_owned());
            file.append(&Record { scenario, title, rates })?;
        }
        for line in lines {
            println!("  {line}");
            summary.push(format!("  {:<22}{line}", scenario.name));
        }
    }
    println!("\nSummary\n{}", summary.join("\n"));
    Ok(match (any_failed, any_missed) {
        (true, _) => ExitCode::FAILURE,
        (false, true) => ExitCode::from(TARGET_MISSED),
        (false, false) => ExitCode::SUCCESS,
    })
}

/// `None` when the scenario needs a tool that was not given.
fn measure(harness: &mut Harness, measure: &Measure) -> Result<Option<Vec<Verdict>>> {
    Ok(Some(match *measure {
        Measure::Throughput(ref row) => vec![throughput::against_peer(harness, row)?],
        Measure::FixedRate { per_second, target } => {
            vec![throughput::at_fixed_rate(harness, per_second, target)?]
        }
        Measure::Sharing { shards } => sharing::count(harness, shards)?,
        Measure::Memtier { pipeline, target } => match &harness.settings.memtier {
            Some(program) => vec![memtier::against_peer(harness, program, pipeline, target)?],
            None => return Ok(None),
        },
        Measure::Scaling { template, target } => {
            vec![throughput::scaling(harness, template, target)?]
        }
        Measure::Memory { fill, peers, target } => {
            vec![footprint::memory(harness, fill, peers, target)?]
        }
        Measure::Rehash { fill, step_us } => vec![footprint::rehash(harness, fill, step_us)?],
        Measure::ShardPorts { pipeline, target } => {
            vec![shard_ports::against_one_shard(harness, pipeline, target)?]
        }
        Measure::Idle { percent } => footprint::idle(harness, percent)?,
        Measure::Connections { count, bytes } => {
            vec![footprint::connections(harness, count, bytes)?]
        }
        Measure::Churn { growth } => vec![footprint::churn(harness, growth)?],
        Measure::Custom(measure) => measure(harness)?,
    }))
}
