//! A connection moves to the shard that owns most of its keys, and its client notices nothing.

use crate::support::{Client, Protocol, Server, Value, in_parallel, key_on_each_shard, wait_until};

const SHARDS: usize = 4;

/// Increments `key`, `depth` commands at a time, until the connection is on `shard`.
fn follow_key(client: &mut Client, key: &str, shard: usize, depth: usize) {
    let mut count = client.call(request!["INCR", key]).int();
    wait_until("the connection is on its key's shard", || {
        for _ in 0..200_usize.div_ceil(depth) {
            for reply in client.pipeline(vec![request!["INCR", key]; depth]) {
                count += 1;
                assert_eq!(reply, Value::Int(count));
            }
        }
        client.own_info("shard") == shard.to_string()
    });
}

#[test]
fn a_connection_follows_its_keys_and_keeps_its_state() {
    let server = Server::shardis(SHARDS);
    for depth in [1, 16, 1000] {
        let mut client = server.client().speaking(Protocol::Resp3);
        client.ok("CLIENT SETNAME traveller");
        client.ok("SELECT 3");
        let id = client.call("CLIENT ID");
        let migrations = client.info_number("connection_migrations");
        for (shard, key) in key_on_each_shard("counter", SHARDS).iter().enumerate() {
            follow_key(&mut client, key, shard, depth);
        }
        assert!(client.info_number("connection_migrations") >= migrations + SHARDS as u64 - 1);
        assert_eq!(client.call("CLIENT ID"), id);
        assert_eq!(client.call("CLIENT GETNAME"), Value::bulk("traveller"));
        assert_eq!(client.call("GET missing"), Value::Null);
        assert_eq!(client.own_info("db"), "3");
    }
}

#[test]
fn a_migrated_connection_is_listed_once_and_can_be_killed() {
    let server = Server::shardis(SHARDS);
    let (mut traveller, mut admin) = (server.client(), server.client());
    let id = traveller.call("CLIENT ID").int();
    for (shard, key) in key_on_each_shard("counter", SHARDS).iter().enumerate() {
        follow_key(&mut traveller, key, shard, 50);
        let list = admin.call(request!["CLIENT", "LIST", "ID", id]).text();
        assert_eq!(list.lines().count(), 1, "{list}");
        assert!(list.split_whitespace().any(|field| field == format!("shard={shard}")), "{list}");
        assert_eq!(admin.info_number("connected_clients"), 2);
    }
    assert_eq!(admin.call(request!["CLIENT", "KILL", "ID", id]), Value::Int(1));
    assert_eq!(traveller.read_until_closed(), []);
}

#[test]
fn no_reply_is_lost_or_reordered_while_requests_keep_coming() {
    const COMMANDS_PER_SHARD: i64 = 2000;
    const WRITES_IN_FLIGHT: usize = 3;
    let server = Server::shardis(SHARDS);
    in_parallel(&server, 3, |index, client| {
        let mut rng = fastrand::Rng::with_seed(index as u64);
        let keys = key_on_each_shard(&format!("counter{index}"), SHARDS);
        let increments: Vec<_> = keys.iter().map(|key| request!["INCR", key].encode()).collect();
        let mut stream = Vec::new();
        // Each request's reply, and where in the stream the request ends.
        let mut expected = Vec::new();
        for lap in 0..2 {
            for increment in &increments {
                for count in 1..=COMMANDS_PER_SHARD {
                    stream.extend_from_slice(increment);
                    expected.push((lap * COMMANDS_PER_SHARD + count, stream.len()));
                }
            }
        }
        // Writes end anywhere, so a connection also moves with half a request in its buffer.
        let mut expected = expected.into_iter().peekable();
        let mut write_ends = vec![0; WRITES_IN_FLIGHT];
        while expected.peek().is_some() {
            let start = write_ends[WRITES_IN_FLIGHT - 1];
            let end = stream.len().min(start + rng.usize(1..8000));
            client.send_raw(&stream[start..end]);
            write_ends.push(end);
            let answered_end = write_ends.remove(0);
            while let Some((count, _)) = expected.next_if(|&(_, end)| end <= answered_end) {
                assert_eq!(client.read(), Value::Int(count));
            }
        }
    });
    assert!(server.client().info_number("connection_migrations") > 0);
}

#[test]
fn a_connection_with_evenly_spread_keys_stays_where_it_is() {
    let server = Server::shardis(SHARDS);
    let mut client = server.client();
    let keys = key_on_each_shard("key", SHARDS);
    for _ in 0..50 {
        client.pipeline(keys.iter().cycle().take(100).map(|key| request!["GET", key]));
    }
    assert_eq!(client.info_number("connection_migrations"), 0);
}
