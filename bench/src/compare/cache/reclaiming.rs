//! How long it takes to free a great deal at once, and for how long that holds a shard up.

use std::thread;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use anyhow::{Result, ensure};

use super::MEBIBYTE;
use crate::compare::report::{Target, Verdict, print_table};
use crate::compare::server::Server;
use crate::compare::setup::{Fill, Harness, Layout, Program, Setup};
use crate::load::{Load, owned_mix};

const TIMEOUT: Duration = Duration::from_secs(120);
const HEADINGS: [&str; 4] = ["seconds", "longest step µs", "worst reply µs", "MiB after"];

/// Sends `first`, and then `probe` every millisecond until `is_done` accepts its reply.
fn watch(server: &Server, first: &str, probe: &str, is_done: fn(&str) -> bool) -> Result<[f64; 4]> {
    let mut client = server.connect()?;
    client.call("CONFIG RESETSTAT")?;
    let (start, mut worst) = (Instant::now(), Duration::ZERO);
    let mut timed = |command| {
        let sent = Instant::now();
        client.call(command).inspect(|_| worst = worst.max(sent.elapsed()))
    };
    timed(first)?;
    while !is_done(&timed(probe)?) {
        ensure!(start.elapsed() < TIMEOUT, "not reclaimed after {TIMEOUT:?}");
        thread::sleep(Duration::from_millis(1));
    }
    let seconds = start.elapsed().as_secs_f64();
    let resident = server.settled_resident_bytes()? / MEBIBYTE;
    // Only Shardis has this figure, and a verdict on a missing one is not met.
    let step_us = server.info("stats", "background_step_max_usec").unwrap_or(f64::NAN);
    Ok([seconds, step_us, worst.as_secs_f64() * 1e6, resident])
}

/// Twice the time that `fill` should take, judging by a twentieth of it, which is then removed.
fn ample_time_for(
    harness: &Harness,
    server: &Server,
    layout: Layout,
    fill: Fill,
) -> Result<Duration> {
    // One stall in the sample would otherwise cost forty times its length.
    const TIME_MAX: Duration = Duration::from_secs(30);
    let sample = harness.fill(server, layout, Fill { keys: fill.keys / 20, ..fill })?;
    server.call("FLUSHALL SYNC")?;
    Ok(TIME_MAX.min(2 * 20 * sample.elapsed + Duration::from_secs(2)))
}

pub fn mass_expiry(harness: &mut Harness) -> Result<Vec<Verdict>> {
    const KEYS: Fill = Fill::new("SET <key> <value> EX 3600", 5_000_000, 1);
    let layout = Layout::TwoShards;
    let rows = harness.judged_then_others(&Setup::pair(layout, &[]), |harness, server| {
        let time_to_fill = ample_time_for(harness, server, layout, KEYS)?;
        let deadline = SystemTime::now() + time_to_fill;
        let set =
            format!("SET <key> <value> PXAT {}", deadline.duration_since(UNIX_EPOCH)?.as_millis());
        Load { mix: owned_mix(&[(1, &set)]), ..harness.filling(server, layout, KEYS) }.run()?;
        let has_all = server.call("DBSIZE")? == KEYS.keys.to_string();
        ensure!(has_all, "keys expired before all were set");
        thread::sleep(deadline.duration_since(SystemTime::now())?);
        watch(server, "PING", "DBSIZE", |keys| keys == "0")
    })?;
    print_table(HEADINGS, &rows);
    let [seconds, step_us, ..] = rows[0].1;
    Ok(vec![
        Verdict { what: "seconds to reclaim all", value: seconds, target: Target::AtMost(10.0) },
        Verdict {
            what: "longest background step, µs",
            value: step_us,
            target: Target::AtMost(2000.0),
        },
    ])
}

pub fn lazy_free(harness: &mut Harness, fill: Fill) -> Result<Vec<Verdict>> {
    let setup = Setup::new(Program::Shardis, Layout::OneShard, &[fill]);
    let rows = harness.each_alone(&[setup], |_, server| {
        watch(server, "UNLINK large", "INFO memory", |info| {
            info.contains("lazyfree_pending_objects:0")
        })
    })?;
    print_table(HEADINGS, &rows);
    let [_, step_us, ..] = rows[0].1;
    Ok(vec![Verdict {
        what: "longest background step, µs",
        value: step_us,
        target: Target::AtMost(1000.0),
    }])
}
