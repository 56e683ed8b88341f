//! A primary with one replica of its own kind. Both have two shards, and share both cores with the
//! generator.

use std::cell::RefCell;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use super::report::{Target, Verdict, median, print_table};
use super::scenario::{Basis, Measure, STRINGS, Scenario};
use super::server::Server;
use super::setup::{Fill, Harness, Layout, Setup};
use super::throughput::{Figures, Round, WARM_UP, interleave};
use crate::load::{Length, Load, owned_mix};

const LAYOUT: Layout = Layout::TwoShards;
const TIMEOUT: Duration = Duration::from_secs(120);
const POLL_PERIOD: Duration = Duration::from_millis(2);

pub const SCENARIOS: &[Scenario] = &[
    Scenario {
        name: "replicated-set",
        about: "two shards and one replica, SET at pipeline 32, and the replica's lag",
        measure: Measure::Custom(replicated_set),
    },
    Scenario {
        name: "full-sync",
        about: "from REPLICAOF until an empty replica serves 3M keys",
        measure: Measure::Custom(full_sync),
    },
];

struct Pair<'a> {
    primary: &'a Server,
    replica: &'a Server,
}

/// Shardis's pair, then the peer's. They are not linked yet.
fn pairs<'a>(harness: &'a mut Harness, fill: Fill) -> Result<(&'a Harness<'a>, [Pair<'a>; 2])> {
    let arguments = ["--repl-diskless-sync-delay", "0"].map(String::from);
    let primaries =
        Setup::pair(LAYOUT, &[fill]).map(|it| Setup { arguments: arguments.to_vec(), ..it });
    harness.stop_servers();
    harness.prepare(&[primaries, Setup::pair(LAYOUT, &[])].concat())?;
    let servers = harness.servers();
    Ok((harness, [0, 1].map(|side| Pair { primary: servers[side], replica: servers[2 + side] })))
}

fn time_until(what: &str, mut is_done: impl FnMut() -> Result<bool>) -> Result<Duration> {
    let started = Instant::now();
    while !is_done()? {
        ensure!(started.elapsed() < TIMEOUT, "gave up waiting until {what}");
        thread::sleep(POLL_PERIOD);
    }
    Ok(started.elapsed())
}

impl Pair<'_> {
    /// Returns how long the sync took.
    fn link(&self) -> Result<Duration> {
        let (address, mut client) = (self.primary.address, self.replica.connect()?);
        client.call(&format!("REPLICAOF {} {}", address.ip(), address.port()))?;
        let time = time_until("the replica has synced", || {
            Ok(client.call("INFO replication")?.contains("master_link_status:up"))
        })?;
        ensure!(client.call("DBSIZE")? == self.primary.call("DBSIZE")?, "the replica lacks keys");
        Ok(time)
    }

    /// How far the replica is behind now in MiB, and the milliseconds that it takes to catch up.
    fn drain(&self) -> Result<[f64; 2]> {
        let started = Instant::now();
        let lag_bytes = || {
            let applied = self.replica.info("replication", "slave_repl_offset")?;
            anyhow::Ok(self.primary.info("replication", "master_repl_offset")? - applied)
        };
        let first_lag_bytes = lag_bytes()?;
        time_until("the replica has caught up", || Ok(lag_bytes()? <= 0.0))?;
        Ok([first_lag_bytes / f64::from(1 << 20), started.elapsed().as_secs_f64() * 1e3])
    }
}

fn replicated_set(harness: &mut Harness) -> Result<Vec<Verdict>> {
    let (harness, pairs) = pairs(harness, STRINGS)?;
    let names = pairs.each_ref().map(|pair| &*pair.primary.name);
    let drains = RefCell::new([Vec::new(), Vec::new()]);
    let value = interleave(harness, names, Basis::CpuSecond, |side, round| {
        let pair = &pairs[side];
        let load = Load {
            pipeline: 32,
            mix: owned_mix(&[(1, "SET <key> <value>")]),
            shape: STRINGS.shape(),
            seed: round,
            ..harness.load(pair.primary, LAYOUT)
        };
        if round == 1 {
            pair.link()?;
            Load { length: Length::Time(WARM_UP), seed: 0, ..load.clone() }.run()?;
            pair.drain()?;
        }
        // The primary is charged for sending the rest of the stream too.
        Figures::of(pair.primary, || {
            let outcome = load.run()?;
            drains.borrow_mut()[side].push(pair.drain()?);
            ensure!(pair.primary.info("stats", "sync_full")? == 1.0, "the replica was dropped");
            Ok(Round::of(&outcome, outcome.requests()))
        })
    })?;
    let rows = [0, 1].map(|side| {
        let of_rounds = |column: usize| median(drains.borrow()[side].iter().map(|it| it[column]));
        (names[side].to_owned(), [of_rounds(0), of_rounds(1)])
    });
    print_table(["lag at the end, MiB", "ms to drain"], &rows);
    Ok(vec![
        Verdict { what: Basis::CpuSecond.ratio_name(), value, target: Target::AtLeast(1.5) },
        Verdict {
            what: "the replica's time to drain, in percent of a round",
            value: 100.0 * rows[0].1[1] / (harness.settings.round.as_secs_f64() * 1e3),
            target: Target::AtMost(5.0),
        },
    ])
}

fn full_sync(harness: &mut Harness) -> Result<Vec<Verdict>> {
    let (harness, pairs) = pairs(harness, Fill { keys: 3_000_000, ..STRINGS })?;
    let mut seconds = [Vec::new(), Vec::new()];
    for round in 1..=harness.settings.rounds {
        for side in if round % 2 == 1 { [0, 1] } else { [1, 0] } {
            let pair = &pairs[side];
            seconds[side].push(pair.link()?.as_secs_f64());
            ensure!(pair.primary.info("stats", "sync_full")? == round as f64, "no full sync");
            pair.replica.call("REPLICAOF NO ONE")?;
            pair.replica.call("FLUSHALL SYNC")?;
        }
        let [ours, theirs] = seconds.each_ref().map(|side| side[side.len() - 1]);
        eprintln!("  round {round}: {ours:.2} s against {theirs:.2} s");
    }
    let rows = [0, 1]
        .map(|side| (pairs[side].primary.name.clone(), [median(seconds[side].iter().copied())]));
    print_table(["seconds"], &rows);
    let value = rows[1].1[0] / rows[0].1[0];
    Ok(vec![Verdict { what: "speed over the peer's", value, target: Target::AtLeast(1.5) }])
}
