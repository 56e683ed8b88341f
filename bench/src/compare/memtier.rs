//! The same comparison, with memtier_benchmark as the client.

use std::path::Path;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use super::report::{Target, Verdict};
use super::scenario::{Basis, STRINGS};
use super::server::Server;
use super::setup::{Harness, Layout, Setup};
use super::throughput::{Figures, Round, interleave};
use crate::load::{KEY_PREFIX, Load};
use crate::os;

pub fn against_peer(
    harness: &mut Harness,
    program: &Path,
    pipeline: u64,
    target: Target,
) -> Result<Verdict> {
    let (layout, basis) = (Layout::OneShard, Basis::Second);
    harness.prepare(&Setup::pair(layout, &[STRINGS]))?;
    let servers = harness.servers();
    let value = interleave(harness, [&servers[0].name, &servers[1].name], basis, |side, _| {
        let load = Load { pipeline, shape: STRINGS.shape(), ..harness.load(servers[side], layout) };
        timed_round(servers[side], program, &load, harness.settings.round)
    })?;
    Ok(Verdict { what: basis.ratio_name(), value, target })
}

/// One round of 1 SET to 10 GET, with the connections, threads, cores and keys of `load`.
pub fn timed_round(
    server: &Server,
    program: &Path,
    load: &Load,
    span: Duration,
) -> Result<Figures> {
    // memtier takes whole seconds.
    let seconds = span.as_secs_f64().ceil();
    let mut command = Command::new(program);
    command.args(arguments(load, seconds));
    if let Some(cores) = &load.cores {
        os::confine_child(&mut command, cores)?;
    }
    Figures::of(server, || run(&mut command, seconds))
}

fn arguments(load: &Load, seconds: f64) -> [String; 13] {
    let first_key = 10u64.pow((load.shape.key_bytes - KEY_PREFIX.len() - 1) as u32);
    [
        format!("--server={}", load.address.ip()),
        format!("--port={}", load.address.port()),
        format!("--threads={}", load.threads),
        format!("--clients={}", load.connections / load.threads),
        format!("--pipeline={}", load.pipeline),
        "--ratio=1:10".to_owned(),
        format!("--data-size={}", load.shape.value_bytes),
        format!("--key-prefix={KEY_PREFIX}"),
        format!("--key-minimum={first_key}"),
        format!("--key-maximum={}", first_key + load.shape.keys - 1),
        "--distinct-client-seed".to_owned(),
        format!("--test-time={seconds}"),
        "--hide-histogram".to_owned(),
    ]
}

fn run(command: &mut Command, seconds: f64) -> Result<Round> {
    let cpu_before = os::finished_children_cpu()?;
    let output = command.output().context("starting memtier")?;
    let cpu = os::finished_children_cpu()? - cpu_before;
    let complaints = String::from_utf8_lossy(&output.stderr);
    let clean = output.status.success() && !complaints.contains("error response");
    ensure!(clean, "memtier failed: {:.500}", complaints.trim());
    let report = String::from_utf8_lossy(&output.stdout);
    let [per_second, _hits, misses, _mean_ms, p50_ms, p99_ms, p999_ms, _kilobytes] =
        totals(&report).context("memtier printed no totals in the expected form")?;
    Ok(Round {
        requests: per_second * seconds,
        per_second,
        latency_us: [p50_ms, p99_ms, p999_ms].map(|ms| ms * 1e3),
        misses: misses * seconds,
        generator_percent: 100.0 * cpu.as_secs_f64() / seconds,
    })
}

fn totals(report: &str) -> Option<[f64; 8]> {
    let line = report.lines().find_map(|line| line.strip_prefix("Totals"))?;
    let cells: Option<Vec<f64>> = line.split_whitespace().map(|cell| cell.parse().ok()).collect();
    cells?.try_into().ok()
}
