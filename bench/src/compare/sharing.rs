//! What Shardis's threads share for each request, as shards are added.
//!
//! Counts need no core for each shard, so they say something of machines larger than this one.
//! They are read while the load runs, since opening and closing connections sends messages too.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};
use std::{iter, thread};

use anyhow::{Context, Result, ensure};

use super::client::Client;
use super::report::{Target, Verdict, median, print_rows};
use super::scenario::{MGET_OF_TEN, Measure, STRINGS, Scenario};
use super::server::{Server, number_after};
use super::setup::{Fill, Harness, Layout, Program, Setup};
use super::shard_ports::free_ports;
use super::throughput::WARM_UP;
use crate::load::{Length, Load, Route, owned_mix};

const KEYS: Fill = Fill { keys: 128_000, ..STRINGS };
const CONNECTIONS_A_SHARD: usize = 25;
const CORES_A_GENERATOR_THREAD: usize = 4;
const ROUNDS_MAX: u64 = 3;
const SLOTS: usize = 16_384;
/// A round with no more than this has only those of reading the counters.
const OWN_TICKETS_MAX: f64 = 2.0;

const HEADINGS: [&str; 6] =
    ["req/s", "messages", "wake-ups", "tickets", "section ns", "projected ceiling, M req/s"];

const fn scenario(name: &'static str, about: &'static str, shards: usize) -> Scenario {
    Scenario { name, about, measure: Measure::Sharing { shards } }
}

pub const SCENARIOS: &[Scenario] = &[
    scenario("sharing-2", "what 2 shards share for each request", 2),
    scenario("sharing-8", "what 8 shards share for each request", 8),
    scenario("sharing-64", "what 64 shards share for each request", 64),
];

pub fn count(harness: &mut Harness, shards: usize) -> Result<Vec<Verdict>> {
    let (layout, first_port) = (Layout::AllCores { shards }, free_ports(shards)?);
    let arguments = vec!["--shard-ports-from".to_owned(), first_port.to_string()];
    harness.stop_servers();
    let server =
        harness.start(&Setup { arguments, ..Setup::new(Program::Shardis, layout, &[KEYS]) })?;
    let routes = routes(&server, first_port, shards)?;
    let share = Fill { keys: KEYS.keys / shards as u64, ..KEYS };
    for route in &routes {
        Load { routes: vec![route.clone()], ..harness.filling(&server, layout, share) }.run()?;
    }
    let base = Load {
        connections: CONNECTIONS_A_SHARD * shards,
        threads: (harness.generator_cores(layout).len() / CORES_A_GENERATOR_THREAD)
            .clamp(1, shards),
        shape: KEYS.shape(),
        ..harness.load(&server, layout)
    };
    let mut rows = Vec::new();
    for (name, load) in [
        ("unpipelined", base.clone()),
        ("pipeline 32", Load { pipeline: 32, ..base.clone() }),
        ("MGET of 10", Load { mix: owned_mix(MGET_OF_TEN), ..base.clone() }),
        ("shard ports", Load { routes, shape: share.shape(), ..base }),
    ] {
        rows.push((name.to_owned(), under_load(harness, &server, load).context(name)?));
    }
    let value = rows.iter().map(|(_, [.., ceiling])| *ceiling).fold(f64::NAN, f64::min);
    print_rows(HEADINGS, rows);
    let what = "projection, not measured: the ticket section's lowest ceiling, M req/s";
    let verdict = Verdict { what, value, target: Target::ReportOnly };
    Ok(value.is_finite().then_some(verdict).into_iter().collect())
}

/// For each shard, its port and a hash tag that it owns. Shards own equal ranges of slots, in order.
fn routes(server: &Server, first_port: u16, shards: usize) -> Result<Vec<Route>> {
    let (mut client, mut routes) = (server.connect()?, vec![None; shards]);
    for key_prefix in (0..SLOTS).map(|number| format!("{{{number}}}")) {
        let slot: usize = client.call(&format!("CLUSTER KEYSLOT {key_prefix}"))?.parse()?;
        let shard = slot % SLOTS * shards / SLOTS;
        routes[shard].get_or_insert(Route { port: first_port + shard as u16, key_prefix });
        if routes.iter().all(Option::is_some) {
            break;
        }
    }
    routes.into_iter().collect::<Option<_>>().context("found no hash tag for some shard")
}

/// The medians of rounds that follow each other within one run of `load`.
fn under_load(harness: &Harness, server: &Server, load: Load) -> Result<[f64; 6]> {
    let load = Load { length: Length::Time(Duration::MAX), stop: Arc::default(), ..load };
    let mut client = server.connect()?;
    let at_rest = StatsSample::take(&mut client)?;
    let readings = thread::scope(|scope| {
        let generator = scope.spawn(|| load.run());
        let mut read_rounds = || {
            // As many hits as requests in flight show that the connections are being served.
            let busy_hits = at_rest.hits + load.connections as f64 * load.pipeline as f64;
            while !generator.is_finished() && StatsSample::take(&mut client)?.hits < busy_hits {
                thread::sleep(Duration::from_millis(20));
            }
            let rounds = harness.settings.rounds.min(ROUNDS_MAX) as usize;
            let pauses = iter::once(WARM_UP).chain(iter::repeat_n(harness.settings.round, rounds));
            let read_after = |pause| {
                thread::sleep(pause);
                StatsSample::take(&mut client)
            };
            pauses.map(read_after).collect::<Result<Vec<_>>>()
        };
        let readings = read_rounds();
        load.stop.store(true, Relaxed);
        let outcome = generator.join().expect("the generator panicked")?;
        ensure!(outcome.misses == 0, "{} keys were not found", outcome.misses);
        readings
    })?;
    let rounds: Vec<_> = readings.windows(2).map(|pair| pair[1].since(&pair[0])).collect();
    Ok(std::array::from_fn(|column| median(rounds.iter().map(|round| round[column]))))
}

/// Totals from `INFO stats`.
struct StatsSample {
    at: Instant,
    hits: f64,
    requests: f64,
    messages: f64,
    wakeups: f64,
    tickets: f64,
    /// Not a number if the server does not report it.
    section_ns: f64,
}

impl StatsSample {
    fn take(client: &mut Client) -> Result<Self> {
        Self::parse(&client.call("INFO stats")?, Instant::now())
    }

    fn parse(info: &str, at: Instant) -> Result<Self> {
        let total =
            |field| number_after(info, field).with_context(|| format!("no {field} in INFO"));
        Ok(Self {
            at,
            hits: total("keyspace_hits")?,
            requests: total("total_commands_processed")?,
            messages: total("shard_messages")?,
            wakeups: total("shard_wakeups")?,
            tickets: total("shard_tickets")?,
            section_ns: total("shard_ticket_section_nsec").unwrap_or(f64::NAN),
        })
    }

    /// The figures under `HEADINGS`.
    fn since(&self, earlier: &Self) -> [f64; 6] {
        let (requests, tickets) =
            (self.requests - earlier.requests, self.tickets - earlier.tickets);
        let section_ns = (self.section_ns - earlier.section_ns) / requests;
        // One thread at a time is in the section, so it has a second to give each second.
        let ceiling = if tickets > OWN_TICKETS_MAX { 1e9 / section_ns } else { f64::NAN };
        [
            requests / (self.at - earlier.at).as_secs_f64(),
            (self.messages - earlier.messages) / requests,
            (self.wakeups - earlier.wakeups) / requests,
            tickets / requests,
            section_ns,
            ceiling / 1e6,
        ]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The figures of two seconds with 1,000 requests, from totals that began at 7.
    fn figures(tickets: u64, section_ns: Option<u64>) -> [f64; 6] {
        let fields = [
            ("keyspace_hits", Some(900)),
            ("total_commands_processed", Some(1000)),
            ("shard_messages", Some(500)),
            ("shard_wakeups", Some(250)),
            ("shard_tickets", Some(tickets)),
            ("shard_ticket_section_nsec", section_ns),
        ];
        let start = Instant::now();
        let [earlier, later] = [0, 1].map(|step| {
            let line = |&(field, added): &(&str, Option<u64>)| {
                Some(format!("{field}:{}\r\n", 7 + step * added?))
            };
            let info: String = fields.iter().filter_map(line).collect();
            StatsSample::parse(&info, start + Duration::from_secs(2 * step)).unwrap()
        });
        later.since(&earlier)
    }

    #[test]
    fn differences_are_divided_by_requests() {
        assert_eq!(figures(125, Some(50_000)), [500.0, 0.5, 0.25, 0.125, 50.0, 20.0]);
    }

    #[test]
    fn nothing_is_projected_without_tickets_or_their_time() {
        assert!(figures(1, Some(400))[5].is_nan());
        assert!(figures(125, None)[4..].iter().all(|figure| figure.is_nan()));
    }
}
