//! While a script holds some shards for ever, what the others answer is in the file and on replicas.

use crate::persistence::kill;
use crate::replication::{replica_of, shardis};
use crate::scripting::{SHARDS, client_on_each_shard};
use crate::support::{Client, Launcher, Server, Value, key_on_each_shard, wait_until};

const ENDLESS: &str = "redis.call('set', KEYS[1], 'unfinished')
    redis.log(redis.LOG_WARNING, 'the script has begun') while true do end";
const WRITES: i64 = 200;

pub fn never_busy() -> Launcher {
    shardis(SHARDS).set("busy-reply-threshold", "0")
}

fn appending(fsync: &str) -> Launcher {
    never_busy().set("appendonly", "yes").set("appendfsync", fsync)
}

/// Holds the shards of these keys, and their threads.
pub fn start_endless_script(server: &Server, client: &mut Client, keys: &[String]) {
    client.send(request!["EVAL", ENDLESS, keys.len()].with(keys));
    wait_until("the script has begun", || server.log().contains("the script has begun"));
}

#[track_caller]
fn assert_unanswered(client: &mut Client, what: &str) {
    client.socket().set_nonblocking(true).unwrap();
    let reply = client.try_read();
    assert!(reply.is_err(), "{what} was answered: {reply:?}");
}

#[test]
fn writes_beside_a_slow_shard_are_answered_and_kept() {
    for (fsync, held) in [("everysec", 1), ("always", 2), ("no", 2)] {
        let (launcher, keys) = (appending(fsync), key_on_each_shard("key", SHARDS));
        let mut server = launcher.start();
        let replica = replica_of(&server, shardis(2));
        let mut clients = client_on_each_shard(&server);
        start_endless_script(&server, &mut clients[0], &keys[..held]);
        for count in 1..=WRITES {
            assert_eq!(clients[2].call(request!["INCR", keys[2]]), Value::Int(count));
            clients[3].ok(request!["MSET", keys[2], count, keys[3], count]);
        }
        let read = request!["MGET", keys[0], keys[2], keys[3]];
        let expected = [Value::NullBulk, Value::bulk(WRITES), Value::bulk(WRITES)];
        wait_until("the replica has them", || replica.client().call(&read).items() == expected);
        kill(&mut server);
        assert_eq!(launcher.start().client().call(&read).items(), expected, "{fsync}");
    }
}

#[test]
fn a_shutdown_beside_a_busy_script_keeps_what_was_answered() {
    let launcher = appending("everysec").set("busy-reply-threshold", "500");
    let (mut server, keys) = (launcher.start(), key_on_each_shard("key", SHARDS));
    let mut clients = client_on_each_shard(&server);
    start_endless_script(&server, &mut clients[0], &keys[..1]);
    let mut answered = 0;
    while let Value::Int(count) = clients[2].call(request!["INCR", keys[2]]) {
        answered = count;
    }
    clients[2].send("SHUTDOWN NOSAVE");
    assert_eq!(server.wait_for_exit().code(), Some(0));
    let kept = launcher.start().client().call(request!["INCRBY", keys[2], 0]);
    assert_eq!(kept, Value::Int(answered));
}

#[test]
fn half_of_a_write_that_waits_for_a_slow_shard_is_shown_to_no_one() {
    let (launcher, keys) = (appending("everysec"), key_on_each_shard("key", SHARDS));
    let mut server = launcher.start();
    let (mut clients, mut readers) = (client_on_each_shard(&server), client_on_each_shard(&server));
    start_endless_script(&server, &mut clients[0], &keys[..1]);
    clients[1].send(request!["MSET", keys[0], "split", keys[1], "split"]);
    // Until its part has run, a read is answered. Then one is not, which only its successors show.
    let (reader, bystander) = (&mut readers[1], &mut clients[3]);
    reader.socket().set_nonblocking(true).unwrap();
    let mut unanswered_for = 0;
    reader.send(request!["GET", keys[1]]);
    while unanswered_for < 2000 {
        assert_eq!(bystander.call(request!["GET", keys[3]]), Value::NullBulk);
        unanswered_for += 1;
        if let Ok(reply) = reader.try_read() {
            assert_eq!(reply, Value::NullBulk, "a write that is not in the file was read");
            reader.send(request!["GET", keys[1]]);
            unanswered_for = 0;
        }
    }
    assert_unanswered(&mut clients[1], "the split write");
    kill(&mut server);
    assert_eq!(launcher.start().client().call("DBSIZE"), Value::Int(0));
}

#[test]
fn without_a_file_writers_wait_once_replicas_cannot_be_fed() {
    let (server, keys) = (never_busy().start(), key_on_each_shard("key", SHARDS));
    let _replica = replica_of(&server, shardis(2));
    let (mut clients, mut readers) = (client_on_each_shard(&server), client_on_each_shard(&server));
    start_endless_script(&server, &mut clients[0], &keys[..1]);
    clients[1].send(request!["MSET", keys[0], "split", keys[1], "split"]);
    let (writer, observer) = (&mut clients[3], &mut readers[3]);
    let held = format!("id={} ", writer.call("CLIENT ID").int());
    writer.socket().set_nonblocking(true).unwrap();
    writer.send(request!["INCR", keys[3]]);
    wait_until("the writer is held", || {
        if writer.try_read().is_ok() {
            writer.send(request!["INCR", keys[3]]);
        }
        let list = observer.call("CLIENT LIST").text();
        list.lines().any(|line| line.starts_with(&held) && line.contains(" flags=b "))
    });
    assert!(!observer.call(request!["GET", keys[3]]).is_error(""));
}

#[test]
fn a_scan_that_waits_for_a_slow_shard_stops_no_other() {
    let (server, keys) = (never_busy().start(), key_on_each_shard("key", SHARDS));
    let (mut clients, mut others) = (client_on_each_shard(&server), client_on_each_shard(&server));
    start_endless_script(&server, &mut clients[3], &keys[3..]);
    clients[0].send("SCAN 0 COUNT 1000");
    for count in 1..=WRITES {
        for shard in 0..3 {
            assert_eq!(others[shard].call(request!["INCR", keys[shard]]), Value::Int(count));
        }
    }
    assert_unanswered(&mut clients[0], "the scan");
}
