//! Interleaved rounds of load, and their medians.
//!
//! Servers take turns, and the one that goes first alternates, so that a machine that drifts
//! favours neither. Within a round they get the same seed.

use std::time::Duration;

use anyhow::{Context, Result, ensure};

use super::report::{Target, Verdict, median, print_table};
use super::results::{Rate, Rates};
use super::scenario::{self, Basis, Needs, STRINGS, Throughput};
use super::server::Server;
use super::setup::{Harness, Layout, Program, Setup};
use crate::load::{Distribution, Length, Load, Outcome, Shape, owned_mix};

pub const WARM_UP: Duration = Duration::from_millis(300);

/// What the client saw in one round.
pub struct Round {
    pub requests: f64,
    pub per_second: f64,
    /// At p50, p99 and p99.9.
    pub latency_us: [f64; 3],
    pub misses: f64,
    pub generator_percent: f64,
}

impl Round {
    pub fn of(outcome: &Outcome, counted: u64) -> Self {
        Self {
            requests: counted as f64,
            per_second: counted as f64 / outcome.elapsed.as_secs_f64(),
            latency_us: [50.0, 99.0, 99.9].map(|percentile| outcome.latency_us(percentile)),
            misses: outcome.misses as f64,
            generator_percent: outcome.work_percent(),
        }
    }
}

/// One round of one server, or the medians of several.
pub struct Figures([f64; 8]);

impl Figures {
    const HEADINGS: [&str; 8] =
        ["req/s", "req/CPU s", "p50 µs", "p99 µs", "p99.9 µs", "server %", "load %", "misses"];

    /// Runs one round while reading the server's CPU clock.
    pub fn of(server: &Server, run: impl FnOnce() -> Result<Round>) -> Result<Self> {
        let cpu_before = server.cpu()?;
        let Round { requests, per_second, latency_us: [p50, p99, p999], misses, generator_percent } =
            run()?;
        let per_cpu = requests / (server.cpu()? - cpu_before).as_secs_f64();
        let server_percent = 100.0 * per_second / per_cpu;
        Ok(Self([per_second, per_cpu, p50, p99, p999, server_percent, generator_percent, misses]))
    }

    fn of_load(server: &Server, load: &Load) -> Result<Self> {
        Self::of(server, || {
            let outcome = load.run()?;
            let counted =
                if load.subscribers > 0 { outcome.deliveries } else { outcome.requests() };
            Ok(Round::of(&outcome, counted))
        })
    }

    /// For a load that reads only what is there: a miss is cheaper than a hit.
    pub fn without_misses(self) -> Result<Self> {
        let [.., misses] = self.0;
        ensure!(misses == 0.0, "{misses:.0} keys were not found");
        Ok(self)
    }

    pub fn rate(&self, basis: Basis) -> f64 {
        let [per_second, per_cpu_second, ..] = self.0;
        match basis {
            Basis::Second => per_second,
            Basis::CpuSecond => per_cpu_second,
        }
    }

    pub fn p99_us(&self) -> f64 {
        let [_, _, _, p99, ..] = self.0;
        p99
    }

    /// The CPU time of the server and of the generator, in percent of a core.
    pub fn cpu_percents(&self) -> [f64; 2] {
        let [.., server, generator, _] = self.0;
        [server, generator]
    }

    fn p999_us(&self) -> f64 {
        let [_, _, _, _, p999, ..] = self.0;
        p999
    }
}

/// Runs `medians`, and returns the ratio of the first side's rate to the second's.
pub fn interleave(
    harness: &Harness,
    names: [&str; 2],
    basis: Basis,
    run: impl Fn(usize, u64) -> Result<Figures>,
) -> Result<f64> {
    let figures = medians(harness, names, |figures| figures.rate(basis), run)?;
    let sides =
        [0, 1].map(|side| Rate { name: names[side].to_owned(), value: figures[side].rate(basis) });
    let rates = Rates { unit: basis.unit().to_owned(), sides };
    let ratio = rates.ratio();
    harness.last_rates.set(Some(rates));
    Ok(ratio)
}

/// Calls `run(side, round)` for two sides, showing the `judged` figure of each round. Prints their
/// medians under `names`, and returns them.
pub fn medians(
    harness: &Harness,
    names: [&str; 2],
    judged: impl Fn(&Figures) -> f64,
    run: impl Fn(usize, u64) -> Result<Figures>,
) -> Result<[Figures; 2]> {
    let mut rounds = [Vec::new(), Vec::new()];
    for round in 1..=harness.settings.rounds {
        for side in if round % 2 == 1 { [0, 1] } else { [1, 0] } {
            rounds[side].push(run(side, round).with_context(|| names[side].to_owned())?);
        }
        let [first, second] = rounds.each_ref().map(|side| judged(&side[side.len() - 1]));
        eprintln!("  round {round}: {first:.0} against {second:.0}, {:.2}x", first / second);
    }
    let [first, second] = rounds.map(|side: Vec<Figures>| {
        Figures(std::array::from_fn(|column| median(side.iter().map(|round| round.0[column]))))
    });
    let rows = [(names[0].to_owned(), first.0), (names[1].to_owned(), second.0)];
    print_table(Figures::HEADINGS, &rows);
    Ok([first, second])
}

/// One round of `load`. The first comes after a warm-up, which is not counted.
pub fn timed_round(server: &Server, load: Load, round: u64) -> Result<Figures> {
    if round == 1 {
        Load { length: Length::Time(WARM_UP), seed: 0, ..load.clone() }.run()?;
    }
    Figures::of_load(server, &Load { seed: round + 1, ..load })
}

fn provide(needs: Needs, server: &Server, load: &mut Load) -> Result<()> {
    match needs {
        Needs::Nothing => {}
        Needs::Script(source) => {
            let digest = server.call(&format!("SCRIPT LOAD \"{source}\""))?;
            for (_, template) in &mut load.mix {
                *template = template.replace("<digest>", &digest);
            }
        }
        Needs::Subscribers(count) => load.subscribers = count,
        Needs::Connections(count) => load.connections = count,
        Needs::KeysInTurn => load.distribution = Distribution::Sequential,
    }
    Ok(())
}

pub fn against_peer(harness: &mut Harness, row: &Throughput) -> Result<Verdict> {
    harness.prepare(&Setup::pair(row.layout, row.data.fills()))?;
    let servers = harness.servers();
    let value =
        interleave(harness, [&servers[0].name, &servers[1].name], row.basis, |side, round| {
            let server = servers[side];
            let mut load = Load {
                pipeline: row.pipeline,
                mix: owned_mix(row.mix),
                shape: row.data.shape(),
                ..harness.load(server, row.layout)
            };
            provide(row.needs, server, &mut load)?;
            match row.data {
                scenario::Data::Steady(_) => timed_round(server, load, round),
                scenario::Data::Rebuilt { requests, .. } => {
                    let load = Load { length: Length::Requests(requests), seed: round, ..load };
                    let figures = Figures::of_load(server, &load);
                    server.call("FLUSHALL SYNC")?;
                    figures
                }
            }
        })?;
    Ok(Verdict { what: row.basis.ratio_name(), value, target: row.target })
}

/// Latency says nothing at a rate that a server did not sustain, so that is a failure.
pub fn at_fixed_rate(harness: &mut Harness, per_second: u64, target: Target) -> Result<Verdict> {
    const SHARE_REACHED_MIN: f64 = 0.99;
    let layout = Layout::OneShard;
    harness.prepare(&Setup::pair(layout, &[STRINGS]))?;
    let servers = harness.servers();
    let names = [&*servers[0].name, &*servers[1].name];
    let figures = medians(harness, names, Figures::p999_us, |side, round| {
        let base = harness.load(servers[side], layout);
        let load = Load { rate: Some(per_second), shape: STRINGS.shape(), ..base };
        timed_round(servers[side], load, round)
    })?;
    for (name, figures) in names.iter().zip(&figures) {
        let reached = figures.rate(Basis::Second);
        ensure!(
            reached >= SHARE_REACHED_MIN * per_second as f64,
            "{name} served {reached:.0} requests a second, not {per_second}"
        );
    }
    let value = figures[0].p999_us() / figures[1].p999_us();
    Ok(Verdict { what: "p99.9 over the peer's", value, target })
}

/// What a command costs Shardis on small collections, and on ones ten times as large.
pub fn scaling(harness: &mut Harness, template: &str, target: Target) -> Result<Verdict> {
    let (sizes, names) = ([100_000, 1_000_000], ["100k members", "1M members"]);
    let layout = Layout::OneShard;
    harness
        .prepare(&sizes.map(|size| Setup::new(Program::Shardis, layout, &scenario::large(size))))?;
    let servers = harness.servers();
    let value = interleave(harness, names, Basis::CpuSecond, |side, round| {
        let load = Load {
            pipeline: 32,
            mix: owned_mix(&[(1, template)]),
            shape: Shape { keys: scenario::ENDLESS_KEYS, members: sizes[side], ..Shape::DEFAULT },
            ..harness.load(servers[side], layout)
        };
        timed_round(servers[side], load, round)
    })?;
    Ok(Verdict { what: "cost at 1M over cost at 100k", value, target })
}
