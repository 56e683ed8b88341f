//! They borrow no shard, so one that is slow holds up no other.

use super::{client_on, hold_shard, launcher, release_shard};
use crate::monitoring::metrics::{exchange, value};
use crate::support::{Server, Value, key_on_each_shard, wait_until};

/// What a connection does first, what it does then, and how many replies that has.
const CASES: &[(&str, &[&str], usize)] = &[
    ("PING", &["INFO"], 1),
    ("PING", &["INFO everything"], 1),
    ("PING", &["MULTI", "INFO keyspace", "RANDOMKEY", "SUBSCRIBE a", "EXEC"], 5),
    ("PING", &["CLIENT LIST"], 1),
    ("PING", &["RANDOMKEY"], 1),
    ("PING", &["SUBSCRIBE a", "SUBSCRIBE b"], 2),
    ("PING", &["PSUBSCRIBE a*"], 1),
    ("PING", &["SSUBSCRIBE a"], 1),
    ("SUBSCRIBE a", &["UNSUBSCRIBE"], 1),
    ("PSUBSCRIBE a*", &["PUNSUBSCRIBE a*"], 1),
    ("SSUBSCRIBE a", &["SUNSUBSCRIBE"], 1),
    ("SUBSCRIBE a", &["RESET"], 1),
    ("PING", &["CLIENT TRACKING ON BCAST PREFIX p"], 1),
    ("CLIENT TRACKING ON", &["CLIENT TRACKING OFF"], 1),
];

fn scrape(server: &Server) -> String {
    exchange(server.port_for("metrics-port"), "GET /metrics HTTP/1.1\r\n\r\n").unwrap()
}

#[test]
fn no_shard_is_lent() {
    for shards in [2, 3, 8] {
        let server = launcher(shards).start();
        let mut observer = server.client();
        observer.ok("MSET a 1 b 2 c 3");
        let loans = observer.info_number("shard_loans");
        for &(first, requests, replies) in CASES {
            let mut client = server.client();
            client.call(first);
            client.send_all(requests.iter().copied());
            (0..replies).for_each(|_| assert!(!client.read().is_error(""), "{requests:?}"));
            drop(client);
            wait_until("it has left", || observer.info_number("connected_clients") == 1);
            assert_eq!(observer.info_number("shard_loans"), loans, "{requests:?}");
        }
        wait_until("a scrape has the shards' figures", || scrape(&server).contains("db_keys{"));
        assert_eq!(value(&scrape(&server), "shardis_db_keys{db=\"0\"}"), 3.0);
        assert_eq!(observer.info_number("shard_loans"), loans);
    }
}

#[test]
fn beside_a_held_shard_the_others_go_on_answering() {
    for shards in [3, 4, 8] {
        let (server, keys) = (launcher(shards).start(), key_on_each_shard("key", shards));
        let connect = |shard| client_on(&server, shard);
        let (mut holder, mut third) = (connect(shards - 1), connect(1));
        let prepare = |first| {
            let mut client = connect(0);
            client.call(first);
            client
        };
        let mut clients: Vec<_> = CASES.iter().map(|case| prepare(case.0)).collect();
        let leaving = prepare("SUBSCRIBE left");
        hold_shard(&server, &mut holder, &keys[shards - 1]);
        let mut assert_answering = || {
            for key in keys[..shards - 1].iter().cycle().take(50) {
                assert!(third.call(request!["INCR", key]).int() > 0);
            }
        };
        for (client, (_, requests, _)) in clients.iter_mut().zip(CASES) {
            client.send_all(requests.iter().copied());
            assert_answering();
        }
        scrape(&server);
        assert_answering();
        drop(leaving);
        wait_until("it has left", || third.call("PUBLISH left x") == Value::Int(0));
        assert!(third.call("INFO server replication").text().contains("role:master"));

        release_shard(&mut third, &mut holder);
        for (client, (_, requests, replies)) in clients.iter_mut().zip(CASES) {
            (0..*replies).for_each(|_| assert!(!client.read().is_error(""), "{requests:?}"));
        }
    }
}

#[test]
fn a_scrape_beside_a_held_shard_does_not_hold_the_journal() {
    let (server, keys) = (launcher(3).set("appendonly", "yes").start(), key_on_each_shard("k", 3));
    let (mut holder, mut writer) = (client_on(&server, 2), client_on(&server, 1));
    hold_shard(&server, &mut holder, &keys[2]);
    scrape(&server);
    assert_eq!(writer.call(request!["INCR", keys[1]]), Value::Int(1));
}
