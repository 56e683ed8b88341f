//! The scaling run: Shardis with ever more shards, beside the peer with as many I/O threads.

mod cores;
mod plot;
mod point;

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use crate::compare::scenario::{Basis, STRINGS};
use crate::compare::setup::{Harness, Layout, Setup};
use crate::compare::{Settings, memtier, throughput};
use crate::load::Load;
use crate::os;
use plot::Plot;
use point::{Generator, Placement, Point, Side, Table, Workload};

const PIPELINES: [u64; 2] = [1, 32];
const CONNECTIONS_A_SHARD: usize = 50;
/// The most connections that Valkey's default `maxclients` leaves room for.
const CONNECTIONS_MAX: usize = 9000;
/// A generator's thread is about as fast as a shard, so it takes several to be sure of filling one.
const GENERATOR_THREADS_A_SHARD: usize = 4;

pub struct Plan {
    pub settings: Settings,
    pub shards_max: Option<usize>,
    pub output: PathBuf,
}

pub fn run(Plan { settings, shards_max, output }: &Plan) -> Result<()> {
    let cores = cores::in_halves(&os::allowed_cores()?, cores::physical_core);
    let (core_count, largest) = (cores.len(), shards_max.unwrap_or(cores.len()));
    ensure!(
        largest <= core_count,
        "{largest} shards need as many cores, and there are {core_count}"
    );
    fs::create_dir_all(output).with_context(|| format!("creating {}", output.display()))?;
    let mut harness = Harness::on_cores(settings, cores)?;
    let mut generators = vec![Generator::Own];
    match settings.memtier {
        Some(_) => generators.push(Generator::Memtier),
        None => println!("memtier_benchmark is left out: it needs --memtier PATH"),
    }
    let mut points = Vec::new();
    for shards in cores::sizes(largest) {
        let size = Size { shards, core_count };
        let [shardis, peer] = Setup::pair(size.layout(), &[STRINGS]);
        harness.prepare(&[shardis, peer.with("--io-threads", shards)])?;
        for &generator in &generators {
            for pipeline in PIPELINES {
                points.push(measure(&harness, size, Workload { generator, pipeline })?);
                // At every point, so that a run which is cut short keeps what it has measured.
                save(output, &points)?;
            }
        }
    }
    println!("\nWrote scaling.tsv and scaling.svg in {}", output.display());
    Ok(())
}

#[derive(Clone, Copy)]
struct Size {
    shards: usize,
    core_count: usize,
}

impl Size {
    fn placement(self) -> Placement {
        if self.shards <= self.core_count / 2 { Placement::Apart } else { Placement::Shared }
    }

    fn layout(self) -> Layout {
        match self.placement() {
            Placement::Apart => Layout::Apart { shards: self.shards },
            Placement::Shared => Layout::AllCores { shards: self.shards },
        }
    }

    fn generator_threads(self) -> usize {
        (GENERATOR_THREADS_A_SHARD * self.shards).min(self.core_count / 2)
    }

    /// The same number on each of the generator's threads, as memtier requires.
    fn connections(self) -> usize {
        let wanted = (CONNECTIONS_A_SHARD * self.shards).min(CONNECTIONS_MAX);
        wanted.next_multiple_of(self.generator_threads())
    }
}

fn measure(harness: &Harness, size: Size, workload: Workload) -> Result<Point> {
    let (threads, placement, connections) = (size.shards, size.placement(), size.connections());
    println!("\nSize {threads}, {placement} cores, {connections} connections: {workload}");
    let (servers, settings) = (harness.servers(), harness.settings);
    let names = [&*servers[0].name, &*servers[1].name];
    let memtier = settings.memtier.as_ref().filter(|_| workload.generator == Generator::Memtier);
    let figures = throughput::medians(
        harness,
        names,
        |it| it.rate(Basis::Second),
        |side, round| {
            // Valkey's I/O threads go on polling for a while after its round.
            servers[1 - side].await_rest()?;
            let load = Load {
                connections,
                threads: size.generator_threads(),
                pipeline: workload.pipeline,
                shape: STRINGS.shape(),
                ..harness.load(servers[side], size.layout())
            };
            let figures = match memtier {
                Some(program) => {
                    memtier::timed_round(servers[side], program, &load, settings.round)
                }
                None => throughput::timed_round(servers[side], load, round),
            };
            figures?.without_misses()
        },
    )?;
    let sides = [0, 1].map(|side| Side {
        name: names[side].to_owned(),
        per_second: figures[side].rate(Basis::Second),
        p99_us: figures[side].p99_us(),
        cpu_percents: figures[side].cpu_percents(),
    });
    Ok(Point { workload, threads, placement, sides })
}

fn save(folder: &Path, points: &[Point]) -> Result<()> {
    let files =
        [("scaling.tsv", Table(points).to_string()), ("scaling.svg", Plot(points).to_string())];
    files.into_iter().try_for_each(|(name, text)| {
        let path = folder.join(name);
        fs::write(&path, text).with_context(|| format!("writing {}", path.display()))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_load_has_its_own_cores_up_to_half_the_machine() {
        for core_count in [2, 3, 48, 64, 256] {
            for shards in cores::sizes(core_count) {
                let size = Size { shards, core_count };
                assert_eq!(size.placement() == Placement::Apart, 2 * shards <= core_count);
                assert!((1..=core_count / 2).contains(&size.generator_threads()));
                assert_eq!(size.connections() % size.generator_threads(), 0);
                assert!(size.connections() < 10_000);
            }
        }
    }
}
