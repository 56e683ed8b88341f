//! Fields of hashes expire, whether or not anyone asks for them.

use crate::support::{Client, Server, Value, key_on_each_shard, wait_until};

/// Sets the fields `0..count`.
fn fill(client: &mut Client, key: &str, count: usize) {
    client.call(request!["HSET", key].with((0..count).flat_map(|field| [field, field])));
}

fn expire(client: &mut Client, key: &str, count: usize, ms: i64) {
    let reply = client.call(request!["HPEXPIRE", key, ms, "FIELDS", count].with(0..count));
    assert_eq!(reply, Value::Array(vec![Value::Int(1); count]));
}

#[test]
fn no_command_sees_an_expired_field() {
    let server = Server::shardis(1);
    let mut client = server.client();
    for count in [3, 20_000] {
        client.call("FLUSHALL");
        fill(&mut client, "hash", count);
        client.call("HSET hash kept value");
        expire(&mut client, "hash", count, 1);
        let deadline = client.now_ms() + 1;
        wait_until("the deadline passes", || client.now_ms() > deadline);
        let kept = Value::bulks(["kept"]);
        for (command, expected) in [
            ("HGET hash 0", Value::NullBulk),
            ("HRANDFIELD hash", Value::bulk("kept")),
            ("HRANDFIELD hash 5", kept.clone()),
            ("HRANDFIELD hash -2", Value::bulks(["kept", "kept"])),
            ("HKEYS hash", kept.clone()),
            ("HSCAN hash 0 COUNT 100000 NOVALUES", Value::Array(vec![Value::bulk("0"), kept])),
            ("HPERSIST hash FIELDS 1 1", Value::Array(vec![Value::Int(-2)])),
            ("HINCRBY hash 2 5", Value::Int(5)),
            ("HTTL hash FIELDS 1 2", Value::Array(vec![Value::Int(-1)])),
        ] {
            assert_eq!(client.call(command), expected, "{command}, {count} fields");
        }
    }
}

#[test]
fn unread_hashes_vanish_with_their_last_field_wherever_they_have_moved() {
    let server = Server::shardis(4);
    let mut client = server.client();
    let keys = key_on_each_shard("hash", 4);
    for count in [3, 2000] {
        let expired_before = client.info_number("expired_subkeys");
        fill(&mut client, &keys[0], count);
        expire(&mut client, &keys[0], count, 3_600_000);
        assert!(client.info("db0").ends_with("subexpiry=1"));
        client.pipeline([
            request!["HPEXPIRE", keys[0], 200, "FIELDS", count].with(0..count),
            request!["RENAME", keys[0], keys[1]],
            request!["MOVE", keys[1], 1],
            request!["SWAPDB", 1, 2],
        ]);
        wait_until("the hash is gone", || !client.call("INFO keyspace").text().contains("keys="));
        let expired = client.info_number("expired_subkeys") - expired_before;
        assert_eq!(expired, count as u64);
    }
}
