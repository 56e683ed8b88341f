//! What subscribing costs, and how soon it takes effect, beside Redis.

use anyhow::{Context, Result, bail};

use crate::compare::client::Client;
use crate::compare::report::{Target, Verdict, median, print_rows};
use crate::compare::server::Server;
use crate::compare::setup::{Harness, Layout, Program, Setup};

const CHANNELS: usize = 20_000;
const RACES: usize = 2000;
/// They race in every pairing, since it matters whether two connections share a thread.
const RACERS: usize = 8;

pub fn pipeline_cpu(harness: &mut Harness, target: Target) -> Result<Vec<Verdict>> {
    let [three, eight, redis] = medians(harness, "CPU ms", subscribe_to_many)?;
    Ok(vec![
        Verdict { what: "CPU on 3 shards over Redis's", value: three / redis, target },
        Verdict { what: "CPU on 8 shards over Redis's", value: eight / redis, target },
    ])
}

pub fn lost_messages(harness: &mut Harness) -> Result<Vec<Verdict>> {
    let percents = medians(harness, "lost %", race)?;
    let names = ["% lost on 3 shards", "% lost on 8 shards", "% lost on Redis"];
    let verdict = |(what, value)| Verdict { what, value, target: Target::ReportOnly };
    Ok(names.into_iter().zip(percents).map(verdict).collect())
}

/// For 3 shards, 8 shards and Redis. Each round has new servers, so none pays for the last one's
/// subscribers leaving.
fn medians(
    harness: &mut Harness,
    heading: &str,
    measure: fn(&Server) -> Result<f64>,
) -> Result<[f64; 3]> {
    let setups = [
        Setup::on_two_cores(3, &[]),
        Setup::on_two_cores(8, &[]),
        Setup::new(Program::Redis, Layout::TwoShards, &[]),
    ];
    let rounds = (0..harness.settings.rounds)
        .map(|_| harness.each_alone(&setups, |_, server| measure(server)))
        .collect::<Result<Vec<_>>>()?;
    let figures = [0, 1, 2].map(|side| median(rounds.iter().map(|round| round[side].1)));
    let names = ["3 shards", "8 shards", &rounds[0][2].0].map(str::to_owned);
    print_rows([heading], names.into_iter().zip(figures.map(|figure| [figure])));
    Ok(figures)
}

/// The server's CPU milliseconds.
fn subscribe_to_many(server: &Server) -> Result<f64> {
    let channels: Vec<_> = (0..CHANNELS).map(|number| format!("channel:{number}")).collect();
    let commands: Vec<_> = channels.iter().map(|channel| vec!["SUBSCRIBE", channel]).collect();
    let mut client = server.connect()?;
    let cpu_before = server.cpu()?;
    let replies = client.pipeline(&commands)?;
    // Inside the measurement, so that work put off until a message needs it counts too.
    let last = channels.last().context("no channels")?;
    server.connect()?.request(&format!("PUBLISH {last} hello"))?.check("1")?;
    client.receive()?.check(&format!("message {last} hello"))?;
    let cpu = server.cpu()? - cpu_before;
    for (count, (reply, channel)) in (1..).zip(replies.iter().zip(&channels)) {
        reply.check(&format!("subscribe {channel} {count}"))?;
    }
    Ok(cpu.as_secs_f64() * 1e3)
}

/// The percentage of messages lost.
fn race(server: &Server) -> Result<f64> {
    let connect = |_| {
        let mut client = server.connect()?;
        client.call("PING").map(|_| client)
    };
    let mut clients = (0..RACERS).map(connect).collect::<Result<Vec<_>>>()?;
    let pairs = (0..RACERS).flat_map(|first| (0..RACERS).map(move |second| [first, second]));
    let pairs = pairs.filter(|[first, second]| first != second).cycle();
    let mut lost = 0;
    for (number, pair) in pairs.take(RACES).enumerate() {
        let [subscriber, publisher] = clients.get_disjoint_mut(pair)?;
        lost += u32::from(!is_delivered(subscriber, publisher, &format!("channel:{number}"))?);
    }
    Ok(100.0 * f64::from(lost) / RACES as f64)
}

/// A loss breaks no promise, since the subscription was not yet confirmed. A count from PUBLISH
/// that differs from what arrives does, and fails the run.
fn is_delivered(subscriber: &mut Client, publisher: &mut Client, channel: &str) -> Result<bool> {
    let publish = format!("PUBLISH {channel} hello");
    subscriber.send(&format!("SUBSCRIBE {channel}"))?;
    let is_delivered = match &*publisher.call(&publish)? {
        "0" => false,
        "1" => true,
        count => bail!("PUBLISH reached {count} subscribers"),
    };
    subscriber.receive()?.check(&format!("subscribe {channel} 1"))?;
    if is_delivered {
        subscriber.receive()?.check(&format!("message {channel} hello"))?;
    }
    let farewell = subscriber.request(&format!("UNSUBSCRIBE {channel}"))?;
    farewell.check(&format!("unsubscribe {channel} 0"))?;
    Ok(is_delivered)
}
