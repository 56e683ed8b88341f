//! SPOP, SRANDMEMBER and HRANDFIELD, whose answers no comparison with a peer can check.

use std::collections::{BTreeMap, BTreeSet};

use crate::support::{Client, Launcher, Server, Value};

const SIZE: usize = 30;

fn server() -> Server {
    Launcher::shardis(1)
        .set("hash-max-listpack-value", "20")
        .set("set-max-listpack-value", "20")
        .start()
}

/// Makes `set` and `hash` of the same names, whose form decides the encoding.
fn fill(client: &mut Client, prefix: &str) -> BTreeSet<String> {
    let names: BTreeSet<_> = (1..=SIZE).map(|number| format!("{prefix}{number}")).collect();
    client.call("DEL set hash");
    client.call(request!["SADD", "set"].with(&names));
    client.call(request!["HSET", "hash"].with(names.iter().flat_map(|name| [name, name])));
    names
}

/// For an intset, a listpack and a dict.
const PREFIXES: [&str; 3] = ["", "short", "too-long-for-a-listpack"];

#[test]
fn every_element_is_drawn_about_as_often_as_any_other() {
    const DRAWS_EACH: usize = 200;
    let server = server();
    let mut client = server.client();
    for prefix in PREFIXES {
        let names = fill(&mut client, prefix);
        for command in ["SRANDMEMBER set", "HRANDFIELD hash"] {
            for count in [-60i64, 5, 20] {
                let size = count.unsigned_abs() as usize;
                let line = format!("{command} {count}");
                let mut tally = BTreeMap::<_, usize>::new();
                for reply in client.pipeline(vec![line.as_str(); SIZE * DRAWS_EACH / size]) {
                    let distinct: BTreeSet<_> = reply.items().iter().collect();
                    assert!(reply.items().len() == size && (count < 0 || distinct.len() == size));
                    reply
                        .items()
                        .iter()
                        .for_each(|name| *tally.entry(name.text()).or_default() += 1);
                }
                assert!(tally.keys().eq(&names), "{line}: {tally:?}");
                // Seven standard deviations either way.
                let is_fair = |drawn: &usize| drawn.abs_diff(DRAWS_EACH) < DRAWS_EACH / 2;
                assert!(tally.values().all(is_fair), "{line}: {tally:?}");
            }
        }
    }
}

#[test]
fn spop_hands_out_each_member_once() {
    let server = server();
    let mut client = server.client();
    for prefix in PREFIXES {
        let names = fill(&mut client, prefix);
        let mut popped = vec![client.call("SPOP set").text()];
        for count in [2, 24, 1, 100] {
            popped.extend(
                client.call(request!["SPOP", "set", count]).items().iter().map(Value::text),
            );
            assert_eq!(client.call("SCARD set").int() as usize, SIZE - popped.len());
        }
        popped.sort();
        assert!(popped.iter().eq(&names), "{popped:?}");
        assert_eq!(client.call("EXISTS set"), Value::Int(0));
    }
}

#[test]
fn a_count_too_large_to_answer_is_refused() {
    let server = server();
    let mut client = server.client();
    fill(&mut client, "");
    for command in [
        "SRANDMEMBER set -9223372036854775807",
        "HRANDFIELD hash -9223372036854775807",
        "HRANDFIELD hash -4611686018427387903 WITHVALUES",
    ] {
        assert!(client.call(command).is_error("ERR reply exceeds"), "{command}");
    }
}
