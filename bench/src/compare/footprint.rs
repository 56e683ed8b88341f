//! What a server costs besides time per request: memory, pauses, and CPU at rest.
//! Each measurement gets a new process, with no other server running. Shardis is the first row.

use std::time::{Duration, Instant};
use std::{fs, thread};

use anyhow::{Context, Result};

use super::report::{Target, Verdict, print_table};
use super::scenario::{ENDLESS_KEYS, STRINGS};
use super::server::Server;
use super::setup::{Fill, Harness, Layout, Program, Setup};
use crate::load::{Length, Load, Shape, owned_mix};

const LAYOUT: Layout = Layout::TwoShards;
const MEBIBYTE: f64 = 1024.0 * 1024.0;

/// Bytes for each of `count` things that `add` puts in the server, and the resident total in MiB.
/// What `add` returns is kept until then.
fn growth<T>(server: &Server, count: u64, add: impl FnOnce() -> Result<T>) -> Result<[f64; 2]> {
    let before = server.resident_bytes()?;
    let _kept = add()?;
    let after = server.settled_resident_bytes()?;
    Ok([(after - before) / count as f64, after / MEBIBYTE])
}

pub fn memory(
    harness: &mut Harness,
    fill: Fill,
    peers: &[Program],
    target: Target,
) -> Result<Verdict> {
    let programs = [Program::Shardis].iter().chain(peers);
    let setups: Vec<_> = programs.map(|&program| Setup::new(program, LAYOUT, &[])).collect();
    let rows = harness.each_alone(&setups, |harness, server| {
        growth(server, fill.items(), || harness.fill(server, LAYOUT, fill))
    })?;
    print_table(["bytes an item", "resident MiB"], &rows);
    let leanest = rows[1..].iter().map(|(_, [_, resident])| *resident).fold(f64::NAN, f64::min);
    Ok(Verdict {
        what: "resident memory over the leanest peer's",
        value: rows[0].1[1] / leanest,
        target,
    })
}

pub fn connections(harness: &mut Harness, count: u64, target: Target) -> Result<Verdict> {
    let arguments = vec!["--maxclients".to_owned(), (count + 100).to_string()];
    let setups =
        Setup::pair(LAYOUT, &[]).map(|pair| Setup { arguments: arguments.clone(), ..pair });
    let rows = harness.judged_then_others(&setups, |_, server| {
        let connect = |_| {
            let mut client = server.connect()?;
            client.call("PING").map(|_| client)
        };
        growth(server, count, || (0..count).map(connect).collect::<Result<Vec<_>>>())
    })?;
    print_table(["bytes a connection", "resident MiB"], &rows);
    Ok(Verdict { what: "bytes an idle connection", value: rows[0].1[0], target })
}

/// One shard, so that one table takes all the keys and no step is preempted by the generator.
pub fn rehash(harness: &mut Harness, fill: Fill, target: Target) -> Result<Verdict> {
    let layout = Layout::OneShard;
    let mut results =
        harness.judged_then_others(&Setup::pair(layout, &[]), |harness, server| {
            let outcome = harness.fill(server, layout, fill)?;
            let figures =
                [outcome.per_second(), outcome.latency_us(99.9), outcome.latency_us(100.0)];
            Ok((figures, server.info("stats", "rehash_step_max_usec")))
        })?;
    let rows: Vec<_> =
        results.iter().map(|(name, (figures, _))| (name.clone(), *figures)).collect();
    print_table(["req/s", "p99.9 µs", "worst latency µs"], &rows);
    let (_, (_, shardis_step_us)) = results.swap_remove(0);
    Ok(Verdict { what: "longest rehash step, µs", value: shardis_step_us?, target })
}

pub fn idle(harness: &mut Harness, target: Target) -> Result<Vec<Verdict>> {
    let rows =
        harness.judged_then_others(&Setup::pair(LAYOUT, &[STRINGS]), |harness, server| {
            server.settled_resident_bytes()?;
            let (cpu_before, iowait_before, start) = (server.cpu()?, iowait()?, Instant::now());
            thread::sleep(harness.settings.round.max(Duration::from_secs(2)));
            let spent = [server.cpu()? - cpu_before, iowait()?.saturating_sub(iowait_before)];
            Ok(spent.map(|time| 100.0 * time.div_duration_f64(start.elapsed())))
        })?;
    print_table(["CPU %", "iowait %"], &rows);
    let [cpu, iowait] = rows[0].1;
    Ok(vec![
        Verdict { what: "CPU, % of a core", value: cpu, target },
        Verdict { what: "iowait, % of a core", value: iowait, target },
    ])
}

/// The whole machine's: the kernel keeps no such figure for a process.
fn iowait() -> Result<Duration> {
    let stat = fs::read_to_string("/proc/stat")?;
    let centiseconds = stat.split_whitespace().nth(5).context("no iowait in /proc/stat")?;
    Ok(Duration::from_millis(10 * centiseconds.parse::<u64>()?))
}

/// Compares peak memory in the last quarter of a stream of short-lived keys with that in the
/// second. A server that reclaimed nothing would nearly double.
pub fn churn(harness: &mut Harness, target: Target) -> Result<Verdict> {
    let rows = harness.judged_then_others(&Setup::pair(LAYOUT, &[]), |harness, server| {
        let quarter = harness.settings.round.max(Duration::from_secs(3));
        let load = Load {
            pipeline: 32,
            mix: owned_mix(&[(1, "SET <key> <value> PX 500")]),
            shape: Shape { keys: ENDLESS_KEYS, ..Shape::DEFAULT },
            rate: Some(200_000),
            length: Length::Time(4 * quarter),
            ..harness.load(server, LAYOUT)
        };
        thread::scope(|scope| {
            let stream = scope.spawn(|| load.run());
            let [_, second, _, last] = [(); 4].map(|()| peak_resident_bytes(server, quarter));
            let outcome = stream.join().expect("the generator panicked")?;
            Ok([second? / MEBIBYTE, last? / MEBIBYTE, outcome.per_second()])
        })
    })?;
    print_table(["2nd quarter MiB", "4th quarter MiB", "req/s"], &rows);
    let [second, last, _] = rows[0].1;
    Ok(Verdict { what: "late memory over early", value: last / second, target })
}

fn peak_resident_bytes(server: &Server, span: Duration) -> Result<f64> {
    let (start, mut peak) = (Instant::now(), 0.0);
    while start.elapsed() < span {
        thread::sleep(Duration::from_millis(100));
        peak = server.resident_bytes()?.max(peak);
    }
    Ok(peak)
}
