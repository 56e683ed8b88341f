//! What INFO costs beside many idle clients, and what polling it costs everyone else.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use crate::compare::client::Client;
use crate::compare::report::{Target, Verdict, median, print_table};
use crate::compare::server::{Server, number_after};
use crate::compare::setup::{Harness, Layout, Program, Setup};
use crate::os;

const LAYOUT: Layout = Layout::TwoShards;
const IDLE_CLIENTS: usize = 8000;
/// Enough that every shard has some.
const KEYS: usize = 100;
const HEADINGS: [&str; 5] =
    ["INFO µs", "with idle clients", "its CPU µs", "GET µs", "beside a poller"];

pub fn beside_idle_clients(harness: &mut Harness, target: Target) -> Result<Vec<Verdict>> {
    let setups = [Program::Shardis, Program::Redis].map(|program| Setup::new(program, LAYOUT, &[]));
    let rows = harness.each_alone(&setups, |harness, server| {
        let (cores, span) = (harness.generator_cores(LAYOUT), harness.settings.round);
        Probe { server, cores, span }.measure()
    })?;
    print_table(HEADINGS, &rows);
    let [[alone, crowded, _, _, get], [_, their_crowded, _, _, their_get]] = [rows[0].1, rows[1].1];
    let shown = |what, value| Verdict { what, value, target: Target::ReportOnly };
    Ok(vec![
        Verdict {
            what: "INFO's latency with idle clients over none",
            value: crowded / alone,
            target,
        },
        shown("INFO's latency with idle clients over Redis's", crowded / their_crowded),
        shown("median GET beside a poller over Redis's", get / their_get),
    ])
}

struct Probe<'a> {
    server: &'a Server,
    cores: &'a [usize],
    /// How long each kind of call is repeated.
    span: Duration,
}

struct Timing {
    median_us: f64,
    calls: f64,
}

impl Probe<'_> {
    /// The figures under `HEADINGS`.
    fn measure(&self) -> Result<[f64; 5]> {
        let mut client = self.server.connect()?;
        for key in 0..KEYS {
            client.request(&format!("SET {key} {key}"))?.check("OK")?;
        }
        let [alone] = self.time([&|client, _| info(client, 0)])?;
        let connect = |_| {
            let mut idle = self.server.connect()?;
            idle.call("PING").map(|_| idle)
        };
        let _idle = (0..IDLE_CLIENTS).map(connect).collect::<Result<Vec<_>>>()?;
        let poll = |client: &mut Client, _| info(client, IDLE_CLIENTS);
        let cpu_before = self.server.cpu()?;
        let [crowded] = self.time([&poll])?;
        let cpu_us = (self.server.cpu()? - cpu_before).as_secs_f64() * 1e6 / crowded.calls;
        let ([quiet], [polled, _]) = (self.time([&get])?, self.time([&get, &poll])?);
        Ok([alone.median_us, crowded.median_us, cpu_us, quiet.median_us, polled.median_us])
    }

    /// Repeats all of `calls` at once, each on its own thread and connection.
    fn time<const N: usize>(&self, calls: [&Call; N]) -> Result<[Timing; N]> {
        let timings = thread::scope(|scope| {
            let threads = calls.map(|call| scope.spawn(move || self.repeat(call)));
            let joined = threads.map(|thread| thread.join().expect("a client panicked"));
            joined.into_iter().collect::<Result<Vec<_>>>()
        })?;
        Ok(timings.try_into().ok().expect("there is one for each call"))
    }

    fn repeat(&self, call: &Call) -> Result<Timing> {
        os::confine_thread(self.cores)?;
        let (mut client, mut times_us) = (self.server.connect()?, Vec::new());
        let start = Instant::now();
        while times_us.is_empty() || start.elapsed() < self.span {
            let sent = Instant::now();
            call(&mut client, times_us.len())?;
            times_us.push(sent.elapsed().as_secs_f64() * 1e6);
        }
        Ok(Timing { calls: times_us.len() as f64, median_us: median(times_us.into_iter()) })
    }
}

/// Makes and checks one request, given how many came before it.
type Call = dyn Fn(&mut Client, usize) -> Result<()> + Sync;

fn info(client: &mut Client, idle_clients: usize) -> Result<()> {
    let connected = number_after(&client.call("INFO")?, "connected_clients");
    ensure!(connected > Some(idle_clients as f64), "INFO counts {connected:?} clients");
    Ok(())
}

fn get(client: &mut Client, turn: usize) -> Result<()> {
    let key = (turn % KEYS).to_string();
    client.request(&format!("GET {key}"))?.check(&key)
}
