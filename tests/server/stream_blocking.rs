//! XREAD and XREADGROUP with BLOCK, over streams on four shards.

use std::sync::atomic::{AtomicUsize, Ordering};

use crate::support::{Client, Protocol, Request, Server, Value};
use crate::support::{in_parallel, key_on_each_shard, wait_until};

const SHARDS: usize = 4;

/// A server with an empty stream on each shard, each with the group `g`.
fn server_with_streams() -> (Server, Vec<String>) {
    let (server, keys) = (Server::shardis(SHARDS), key_on_each_shard("stream", SHARDS));
    create_groups(&mut server.client(), &keys);
    (server, keys)
}

fn create_groups(client: &mut Client, keys: &[String]) {
    keys.iter().for_each(|key| client.ok(request!["XGROUP", "CREATE", key, "g", "$", "MKSTREAM"]));
}

fn reading(opening: &str, keys: &[String], position: &str) -> Request {
    Request::from(opening).with(["STREAMS"]).with(keys).with(keys.iter().map(|_| position))
}

/// A new connection, once it is blocked on `request`.
fn blocked_on(server: &Server, request: Request) -> Client {
    let (mut client, mut observer) = (server.client(), server.client());
    let before = observer.info_number("blocked_clients");
    client.send(request);
    wait_until("the reader blocks", || observer.info_number("blocked_clients") > before);
    client
}

/// `key/id` for each entry in a RESP2 reply.
fn delivered(reply: &Value) -> Vec<String> {
    let of_stream = |stream: &Value| {
        let [key, entries] = stream.items() else { panic!("{reply:?}") };
        let name = |entry: &Value| format!("{}/{}", key.text(), entry.items()[0].text());
        entries.items().iter().map(name).collect::<Vec<_>>()
    };
    reply.items().iter().flat_map(of_stream).collect()
}

fn add(client: &mut Client, key: &str, id: &str) -> String {
    format!("{key}/{}", client.call(request!["XADD", key, id, "field", "value"]).text())
}

#[test]
fn every_entry_goes_to_exactly_one_consumer_of_a_group() {
    const PRODUCERS: usize = 2;
    const ENTRIES_EACH: usize = 600;
    let (server, keys) = server_with_streams();
    // Some span every shard, and some share one stream with them.
    let subscriptions = [&keys[..], &keys[..], &keys[1..3], &keys[..1], &keys[3..]];
    let producing = AtomicUsize::new(PRODUCERS);
    let outcomes = in_parallel(&server, PRODUCERS + subscriptions.len(), |index, client| {
        if index < PRODUCERS {
            let added = (0..ENTRIES_EACH).map(|n| add(client, &keys[n % SHARDS], "*")).collect();
            if producing.fetch_sub(1, Ordering::SeqCst) == 1 {
                wait_until("every entry is pending", || {
                    let pending =
                        |key| client.call(request!["XPENDING", key, "g"]).items()[0].int();
                    keys.iter().map(pending).sum::<i64>() == (PRODUCERS * ENTRIES_EACH) as i64
                });
                keys.iter()
                    .for_each(|key| _ = client.call(request!["XGROUP", "DESTROY", key, "g"]));
            }
            return added;
        }
        let own_keys = subscriptions[index - PRODUCERS];
        // Short timeouts race with deliveries.
        let opening = format!("XREADGROUP GROUP g c{index} COUNT 2 BLOCK {}", index % 2);
        let mut received = Vec::new();
        loop {
            match client.call(reading(&opening, own_keys, ">")) {
                Value::NullArray => {}
                reply if reply.is_error("NOGROUP") => return received,
                reply => received.extend(delivered(&reply)),
            }
        }
    });
    let [mut added, mut received] =
        [outcomes[..PRODUCERS].concat(), outcomes[PRODUCERS..].concat()];
    added.sort();
    received.sort();
    assert_eq!(received, added);
}

#[test]
fn a_group_serves_its_oldest_waiter_while_every_plain_reader_gets_the_entry() {
    let (server, keys) = server_with_streams();
    let requests = [
        reading("XREADGROUP GROUP g first BLOCK 0", &keys, ">"),
        reading("XREADGROUP GROUP g second BLOCK 0", &keys[2..3], ">"),
        reading("XREAD BLOCK 0", &keys, "$"),
        reading("XREAD BLOCK 0", &keys[2..3], "+"),
    ];
    let mut readers = requests.map(|request| blocked_on(&server, request));
    let mut writer = server.client();
    writer.send_all([1, 2].map(|id| request!["XADD", keys[2], id, "field", "value"]));
    for (reader, id) in readers.iter_mut().zip([1, 2, 1, 1]) {
        assert_eq!(delivered(&reader.read()), [format!("{}/{id}-0", keys[2])]);
    }
}

#[test]
fn xread_keeps_its_position_through_deletion_and_lower_ids() {
    let (server, keys) = server_with_streams();
    let mut writer = server.client();
    add(&mut writer, &keys[1], "5-0");
    let mut reader = blocked_on(&server, reading("XREAD BLOCK 0", &keys, "$"));
    writer.ok(request!["SET", keys[1], "text"]);
    writer.ok("FLUSHALL");
    add(&mut writer, &keys[1], "5-0");
    let beyond = add(&mut writer, &keys[1], "5-1");
    assert_eq!(delivered(&reader.read()), [beyond]);
}

#[test]
fn losing_the_stream_or_the_group_unblocks_xreadgroup_with_an_error() {
    let (server, keys) = server_with_streams();
    let (mut writer, lost) = (server.client(), &keys[2]);
    let no_group = format!(
        "NOGROUP No such key '{lost}' or consumer group 'g' in XREADGROUP with GROUP option"
    );
    let wrong_type = "WRONGTYPE Operation against a key holding the wrong kind of value";
    let losses = [
        (request!["DEL", lost], no_group.as_str()),
        (request!["RENAME", lost, "elsewhere"], &no_group),
        (request!["PEXPIRE", lost, 20], &no_group),
        (request!["XGROUP", "DESTROY", lost, "g"], &no_group),
        (request!["FLUSHDB"], &no_group),
        (request!["FLUSHALL", "ASYNC"], &no_group),
        (request!["SWAPDB", 0, 1], &no_group),
        (request!["SET", lost, "text"], wrong_type),
    ];
    for (loss, error) in losses {
        let mut readers = [&keys[2..], &keys[2..3]]
            .map(|keys| blocked_on(&server, reading("XREADGROUP GROUP g c BLOCK 0", keys, ">")));
        writer.call(&loss);
        for reader in &mut readers {
            assert_eq!(reader.read(), Value::error(error), "{loss:?}");
        }
        wait_until("no one is blocked", || writer.info_number("blocked_clients") == 0);
        writer.ok("FLUSHALL");
        create_groups(&mut writer, &keys);
    }
}

#[test]
fn a_consumer_that_timed_out_or_left_takes_nothing() {
    let (server, keys) = server_with_streams();
    let mut client = server.client().speaking(Protocol::Resp3);
    assert_eq!(client.call(reading("XREADGROUP GROUP g late BLOCK 10", &keys, ">")), Value::Null);
    drop(blocked_on(&server, reading("XREADGROUP GROUP g gone BLOCK 0", &keys, ">")));
    wait_until("no one is blocked", || client.info_number("blocked_clients") == 0);
    add(&mut client, &keys[3], "*");
    let groups = client.call(request!["XINFO", "GROUPS", keys[3]]);
    let counts = ["consumers", "pending", "lag"].map(|name| groups.items()[0].field(name).int());
    assert_eq!(counts, [2, 0, 1]);
}

/// Every run of a reader looks its stream up, so `keyspace_hits` counts the runs.
fn hits_during(observer: &mut Client, work: impl FnOnce(&mut Client)) -> u64 {
    let before = observer.info_number("keyspace_hits");
    work(observer);
    observer.info_number("keyspace_hits") - before
}

#[test]
fn a_change_runs_only_the_readers_that_it_serves_or_fails() {
    let costs_beside = |bystanders: usize| {
        let (server, keys) = server_with_streams();
        let (mut writer, key) = (server.client(), &keys[0]);
        (1..=3).for_each(|id| _ = add(&mut writer, key, &id.to_string()));
        writer.ok(request!["XGROUP", "SETID", key, "g", "$"]);
        writer.ok(request!["XGROUP", "CREATE", key, "ahead", "1000"]);
        let block = |opening: &str, id: &str| blocked_on(&server, reading(opening, &keys[..1], id));
        let mut readers = vec![block("XREADGROUP GROUP g oldest BLOCK 0", ">")];
        for number in 0..bystanders {
            readers.push(block(&format!("XREADGROUP GROUP g c{number} BLOCK 0"), ">"));
            readers.push(block(&format!("XREADGROUP GROUP ahead c{number} BLOCK 0"), ">"));
            readers.push(block("XREAD BLOCK 0", &format!("1000-{number}")));
        }
        let changes = [
            request!["XREADGROUP", "GROUP", "g", "newcomer", "STREAMS", key, ">"],
            request!["XGROUP", "DELCONSUMER", key, "g", "newcomer"],
            request!["XGROUP", "CREATE", key, "other", "0"],
            request!["XGROUP", "SETID", key, "other", "1"],
            request!["XGROUP", "DESTROY", key, "other"],
            request!["XDEL", key, "1"],
            request!["XTRIM", key, "MAXLEN", 1],
            request!["XSETID", key, "4"],
            request!["EXPIRE", key, 1000],
            request!["PERSIST", key],
            request!["XADD", key, "5", "field", "value"],
        ];
        let costs = changes.map(|change| {
            hits_during(&mut writer, |writer| assert!(!writer.call(&change).is_error("")))
        });
        assert_eq!(delivered(&readers[0].read()), [format!("{key}/5-0")]);
        costs
    };
    assert_eq!(costs_beside(20), costs_beside(0));
}

#[test]
fn a_reader_is_served_when_its_group_moves_back_or_its_stream_is_replaced() {
    let (server, keys) = server_with_streams();
    let (mut writer, key) = (server.client(), &keys[0]);
    let entry = add(&mut writer, key, "1");
    writer.ok(request!["XGROUP", "SETID", key, "g", "$"]);
    let block = |opening, id| blocked_on(&server, reading(opening, &keys[..1], id));
    let mut consumer = block("XREADGROUP GROUP g c BLOCK 0", ">");
    writer.ok(request!["XGROUP", "SETID", key, "g", "0"]);
    assert_eq!(delivered(&consumer.read()), [entry]);

    let mut readers = [block("XREADGROUP GROUP g c BLOCK 0", ">"), block("XREAD BLOCK 0", "$")];
    add(&mut writer, &keys[1], "2");
    writer.ok(request!["RENAME", keys[1], key]);
    for reader in &mut readers {
        assert_eq!(delivered(&reader.read()), [format!("{key}/2-0")]);
    }
}

#[test]
fn a_reader_that_names_a_stream_twice_is_served_once_and_those_behind_it_too() {
    let server = Server::shardis(1);
    let requests = ["STREAMS s s 1 2", "STREAMS s s 2 2", "STREAMS s 2", "STREAMS s s 9 1"];
    let mut readers =
        requests.map(|it| blocked_on(&server, format!("XREAD BLOCK 0 {it}").as_str().into()));
    let mut writer = server.client();
    add(&mut writer, "s", "3");
    for (reader, copies) in readers.iter_mut().zip([2, 2, 1, 1]) {
        assert_eq!(delivered(&reader.read()), vec!["s/3-0"; copies]);
        assert_eq!(reader.drain(), []);
    }
    assert_eq!(writer.info_number("total_blocking_keys"), 0);
}

#[test]
fn automatic_ids_follow_the_clock_and_never_go_back() {
    let server = Server::shardis(1);
    let mut client = server.client();
    let (before, id, after) =
        (client.now_ms(), client.call("XADD s * f v").text(), client.now_ms());
    let ms = id.strip_suffix("-0").and_then(|ms| ms.parse().ok());
    assert!(ms.is_some_and(|ms| (before..=after).contains(&ms)), "{before} {id} {after}");
    client.ok(format!("XSETID s 9000000000000-{}", u64::MAX - 1).as_str());
    assert_eq!(add(&mut client, "s", "*"), format!("s/9000000000000-{}", u64::MAX));
    assert_eq!(add(&mut client, "s", "*"), "s/9000000000001-0");
}
