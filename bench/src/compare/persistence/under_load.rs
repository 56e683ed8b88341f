//! BGSAVE while clients overwrite the keys as fast as they can.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use super::{KEYS, LAYOUT, medians, overwriting};
use crate::compare::report::{Target, Verdict};
use crate::compare::server::Server;
use crate::compare::setup::{Fill, Harness, Setup};
use crate::load::{Length, Load};

const LARGE_SET: Fill = Fill::new("SADD large <member>", 1, 5_000_000);
/// Filling the large set takes the time of two rounds.
const LARGE_SET_ROUNDS_MAX: u64 = 3;
/// The load runs in slices of this length, for as long as it is wanted.
const SLICE: Duration = Duration::from_millis(500);
const POLL: Duration = Duration::from_millis(20);
const TIMEOUT: Duration = Duration::from_secs(120);

const HEADINGS: [&str; 8] = [
    "seconds",
    "req/s",
    "kept %",
    "memory +%",
    "step µs",
    "worst reply µs",
    "same, no save",
    "set's writer µs",
];

pub fn bgsave(harness: &mut Harness, has_large_set: bool) -> Result<Vec<Verdict>> {
    let (data, rounds) = match has_large_set {
        true => (&[KEYS, LARGE_SET][..], harness.settings.rounds.min(LARGE_SET_ROUNDS_MAX)),
        false => (&[KEYS][..], harness.settings.rounds),
    };
    // A server that has saved before may still hold the memory that it took for that.
    harness.stop_servers();
    harness.prepare(&Setup::pair(LAYOUT, data))?;
    let (servers, mut resident_bytes) = (harness.servers(), Vec::new());
    let slice =
        |server, seed| Load { length: Length::Time(SLICE), ..overwriting(harness, server, seed) };
    for &server in &servers {
        slice(server, 0).run()?;
        resident_bytes.push(server.status_bytes("VmRSS")?);
    }
    let [ours, _] = medians(harness, rounds, HEADINGS, |side, round| {
        one_round(servers[side], &slice(servers[side], round), resident_bytes[side], has_large_set)
    })?;
    let [_, _, kept, added, step_us, worst_us, ..] = ours;
    let verdict = |what, value, target| Verdict { what, value, target };
    Ok(vec![
        verdict("memory added, percent", added, Target::AtMost(10.0)),
        verdict("throughput kept, percent", kept, Target::AtLeast(70.0)),
        verdict("longest step of a shard, µs", step_us, Target::AtMost(5000.0)),
        verdict("slowest reply to SET, µs", worst_us, Target::ReportOnly),
    ])
}

fn one_round(
    server: &Server,
    slice: &Load,
    resident_bytes: f64,
    writes_large_set: bool,
) -> Result<[f64; 8]> {
    let undisturbed = slice.run()?;
    server.call("CONFIG RESETSTAT")?;
    let is_over = AtomicBool::new(false);
    let (save, worst_us, writer_us) = thread::scope(|scope| {
        let load = scope.spawn(|| {
            worst_until(&is_over, |turn| {
                let seed = (slice.seed << 32) + turn;
                Ok(Load { seed, ..slice.clone() }.run()?.latency_us(100.0))
            })
        });
        let writer = writes_large_set.then(|| scope.spawn(|| write_large_set(server, &is_over)));
        // The load has to connect first.
        thread::sleep(POLL);
        let save = watch_save(server);
        is_over.store(true, Relaxed);
        let join = |thread: thread::ScopedJoinHandle<_>| thread.join().expect("a thread panicked");
        (save, join(load), writer.map_or(Ok(f64::NAN), join))
    });
    let Save { seconds, requests, peak_bytes } = save?;
    // Only a server that forks has the one, and only Shardis the other.
    let child_bytes = server.info("persistence", "rdb_last_cow_size").unwrap_or(0.0);
    let step_us = server.info("persistence", "snapshot_step_max_usec").unwrap_or(f64::NAN);
    Ok([
        seconds,
        requests / seconds,
        100.0 * requests / seconds / undisturbed.per_second(),
        100.0 * (peak_bytes + child_bytes - resident_bytes) / resident_bytes,
        step_us,
        worst_us?,
        undisturbed.latency_us(100.0),
        writer_us?,
    ])
}

fn worst_until(is_over: &AtomicBool, mut measure: impl FnMut(u64) -> Result<f64>) -> Result<f64> {
    let mut turns = (1..).take_while(|_| !is_over.load(Relaxed));
    turns.try_fold(f64::NAN, |worst, turn| Ok(measure(turn)?.max(worst)))
}

/// Adds and removes one member. Returns the slowest reply's microseconds.
fn write_large_set(server: &Server, is_over: &AtomicBool) -> Result<f64> {
    let mut client = server.connect()?;
    worst_until(is_over, |turn| {
        thread::sleep(Duration::from_millis(1));
        let sent = Instant::now();
        client.call(if turn % 2 == 1 { "SADD large extra" } else { "SREM large extra" })?;
        Ok(sent.elapsed().as_secs_f64() * 1e6)
    })
}

struct Save {
    seconds: f64,
    requests: f64,
    peak_bytes: f64,
}

fn watch_save(server: &Server) -> Result<Save> {
    let (mut client, mut peak_bytes) = (server.connect()?, 0.0);
    let processed = || server.info("stats", "total_commands_processed");
    let (before, began) = (processed()?, Instant::now());
    client.call("BGSAVE")?;
    loop {
        peak_bytes = server.status_bytes("VmRSS")?.max(peak_bytes);
        let info = client.call("INFO persistence")?;
        if info.contains("rdb_bgsave_in_progress:0") {
            ensure!(info.contains("rdb_last_bgsave_status:ok"), "the save failed");
            let requests = processed()? - before;
            return Ok(Save { seconds: began.elapsed().as_secs_f64(), requests, peak_bytes });
        }
        ensure!(began.elapsed() < TIMEOUT, "not saved after {TIMEOUT:?}");
        thread::sleep(POLL);
    }
}
