//! A family's commands inside MULTI, and between WATCH and MULTI.

use super::harness::{Pair, Trial};
use super::{Command, Family, Generator};
use crate::support::{Protocol, Value};

const STEP_COST: usize = 3;

pub fn check(family: &Family) {
    for (shards, protocol) in [(1, Protocol::Resp3), (4, Protocol::Resp2)] {
        Trial::new(family, shards, protocol).run(STEP_COST, |pair, random, _| {
            let commands = |random: &mut Generator, count| {
                random.several(count, |random| family.plain_step(random)).concat()
            };
            let mut prelude = Vec::new();
            if random.percent(50) {
                prelude.push(request!["WATCH"].with(random.keys()).exact());
                prelude.extend(commands(random, 0..=2));
            }
            pair.ask_all(&prelude);
            let body = commands(random, 0..=6);
            transact(pair, &body, if random.percent(95) { "EXEC" } else { "DISCARD" });
            prelude.len() + body.len()
        });
    }
}

/// Each of EXEC's replies is compared as its own command asks.
fn transact(pair: &mut Pair, body: &[Command], ending: &str) {
    let (multi, ending) = (request!["MULTI"].exact(), request![ending].exact());
    let queued: Vec<_> = body.iter().map(|command| command.request.clone().exact()).collect();
    let queueing = [vec![multi], queued].concat();
    for client in pair.clients() {
        client.send_all(queueing.iter().chain([&ending]).map(|command| &command.request));
    }
    for command in &queueing {
        let [ours, theirs] = pair.clients().map(|client| client.try_read());
        pair.check(command, ours, theirs);
    }
    match pair.clients().map(|client| client.try_read()) {
        [Ok(Value::Array(ours)), Ok(Value::Array(theirs))] if ours.len() == theirs.len() => {
            for (command, (ours, theirs)) in body.iter().zip(ours.into_iter().zip(theirs)) {
                pair.check(command, Ok(ours), Ok(theirs));
            }
        }
        [ours, theirs] => pair.check(&ending, ours, theirs),
    }
}
