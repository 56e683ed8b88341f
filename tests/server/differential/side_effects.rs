//! What other connections hear of a family's commands: every keyspace event, in order, and the
//! invalidations of the keys that the commands have read.

use super::harness::{Pair, Trial};
use super::{Family, exclusions};
use crate::support::{Client, Protocol, Request, Value};

const STEP_COST: usize = 3;

pub fn check(family: &Family) {
    for (shards, protocol) in [(1, Protocol::Resp2), (4, Protocol::Resp3)] {
        let mut trial = Trial::new(family, shards, protocol);
        let (mut listener, mut sink) = (trial.connect(), trial.connect());
        trial.pair.ask(Request::from("CONFIG SET notify-keyspace-events KEAmn").exact());
        listener.ask(request!["PSUBSCRIBE", "*"].exact());
        for (client, sink) in trial.pair.clients().into_iter().zip(sink.clients()) {
            client.ok(request![
                "CLIENT",
                "TRACKING",
                "on",
                "REDIRECT",
                sink.call("CLIENT ID").int()
            ]);
        }
        sink.ask(request!["SUBSCRIBE", "__redis__:invalidate"].exact());
        trial.run(STEP_COST, |pair, random, _| {
            let commands = family.plain_step(random);
            let replies = Vec::from_iter(commands.iter().map(|command| pair.ask(command.clone())));
            let request = &commands[0].request;
            let comparable = |client: &mut Client| {
                exclusions::comparable_events(
                    request,
                    &replies[0],
                    client.drain().iter().map(event).collect(),
                )
            };
            expect_same(pair, request, "events", listener.clients().map(comparable));
            expect_same(pair, request, "invalidations", sink.clients().map(invalidated));
            1
        });
    }
}

fn expect_same(pair: &mut Pair, request: &Request, what: &str, [ours, theirs]: [Vec<Value>; 2]) {
    if ours != theirs {
        let heard = request![format!("({what})")].with(&request.0).exact();
        pair.check(&heard, Ok(Value::Array(ours)), Ok(Value::Array(theirs)));
    }
}

/// A message's channel and payload.
fn event(message: &Value) -> Value {
    Value::Array(message.items()[2..].to_vec())
}

/// In any order, since a cache only drops them.
fn invalidated(sink: &mut Client) -> Vec<Value> {
    let messages = sink.drain();
    let mut keys: Vec<_> = messages.iter().flat_map(|push| push.items().last()).cloned().collect();
    keys.sort();
    keys
}
