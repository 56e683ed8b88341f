//! Scripts for several connections, in which whatever each receives must be what Redis sends.

use std::collections::BTreeMap;

use super::{Client, Launcher, Peer, Protocol, Request, Value};

/// Plays `script` on Redis and on 1 and 4 shards, in both protocols.
///
/// Steps are separated by semicolons. `reader> GET a, GET b` sends a pipeline on the connection
/// named `reader`, and `@reader` as an argument stands for its id. After each step every connection
/// is drained with a PING, so a step must not end inside MULTI or in a command that blocks.
///
/// The keys `a`, `b`, `c` and `d` live on four different shards.
#[track_caller]
pub fn assert_dialogue_matches_redis(settings: &[(&str, &str)], script: &str) {
    let steps: Vec<_> = script.split(';').map(str::trim).collect();
    for protocol in [Protocol::Resp2, Protocol::Resp3] {
        let theirs = play(Launcher::peer(Peer::Redis).set_all(settings), protocol, &steps);
        for shards in [1, 4] {
            let ours = play(Launcher::shardis(shards).set_all(settings), protocol, &steps);
            if let Some(at) = (0..steps.len()).find(|&at| ours[at] != theirs[at]) {
                panic!(
                    "step {at}, `{}`, on {shards} shard(s) in {protocol:?}\n  \
                     Shardis:   {:?}\n  reference: {:?}\nafter: {}",
                    steps[at],
                    ours[at],
                    theirs[at],
                    steps[at.saturating_sub(30)..at].join("; ")
                );
            }
        }
    }
}

/// What each connection received during one step.
type Received<'a> = BTreeMap<&'a str, Vec<Value>>;

fn play<'a>(launcher: Launcher, protocol: Protocol, steps: &[&'a str]) -> Vec<Received<'a>> {
    let server = launcher.start();
    let split = |step: &'a str| step.split_once('>').expect("a step names its connection");
    let (mut clients, mut ids) = (BTreeMap::<&str, Client>::new(), BTreeMap::new());
    for &step in steps {
        clients.entry(split(step).0).or_insert_with_key(|name| {
            let mut client = server.client().speaking(protocol);
            ids.insert(format!("@{name}"), client.call("CLIENT ID").int().to_string());
            client
        });
    }
    let request = |line: &str| {
        let words = line.split_whitespace();
        Request(Vec::new()).with(words.map(|word| ids.get(word).map_or(word, String::as_str)))
    };
    let take_step = |&step: &&'a str| {
        let (speaker, pipeline) = split(step);
        let client = clients.get_mut(speaker).expect("every speaker is connected");
        client.send_all(pipeline.split(',').map(request));
        let mut received = Received::from([(speaker, client.drain())]);
        for (name, client) in &mut clients {
            received.entry(name).or_default().extend(client.drain());
        }
        received
    };
    steps.iter().map(take_step).collect()
}

#[test]
fn the_first_four_letters_cover_four_shards() {
    assert_eq!([b"b", b"c", b"d", b"a"].map(|key| super::shard_of(key, 4)), [0, 1, 2, 3]);
}
