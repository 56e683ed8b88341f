//! Peers that stall, fall silent or send what cannot be applied.

use std::time::Duration;

use super::links::{MockPrimary, Proxy};
use super::*;
use crate::support::{MIB, Request, Value};

const SMALL_BUFFERS: &[(&str, &str)] = &[("repl-backlog-size", "64kb"), ("rdbcompression", "no")];

fn with_small_buffers() -> Server {
    let primary = shardis(2).set_all(SMALL_BUFFERS).start();
    primary.client().ok(request!["CONFIG", "SET", "client-output-buffer-limit", "replica 2mb 0 0"]);
    primary
}

/// Every write is answered meanwhile.
fn write_until_the_replica_is_dropped(primary: &Server) {
    let (mut client, value) = (primary.client(), vec![b'x'; MIB / 4]);
    wait_until("the replica is dropped", || {
        client.ok(request!["SET", "filler", value]);
        client.info_number("connected_slaves") == 0
    });
    await_log(primary, "client-output-buffer-limit");
    assert!(client.info_number("client_output_buffer_limit_disconnections") > 0);
    wait_until("its buffer is freed", || {
        client.info_number("mem_total_replication_buffers") < 2 * MIB as u64
    });
}

#[test]
fn a_stalled_replica_is_dropped_at_its_limit() {
    let primary = with_small_buffers();
    let proxy = Proxy::to(&primary);
    let replica = following(shardis(1), proxy.port).start();
    await_equal(&primary, &replica);
    proxy.stall_after(0);
    write_until_the_replica_is_dropped(&primary);
    proxy.cut();
    proxy.resume();
    await_equal(&primary, &replica);
    assert_eq!(syncs(&primary), [2, 0]);
}

#[test]
fn what_a_replica_is_owed_does_not_count_as_the_memory_of_ordinary_clients() {
    let primary = shardis(2).set_all(SMALL_BUFFERS).start();
    let (proxy, mut client) = (Proxy::to(&primary), primary.client());
    let replica = following(shardis(1), proxy.port).start();
    await_equal(&primary, &replica);
    proxy.stall_after(0);
    wait_until("it is owed much", || {
        client.ok(request!["SET", "filler", vec![b'x'; MIB / 4]]);
        client.info_number("mem_clients_slaves") > 8 * MIB as u64
    });
    assert!(client.info_number("mem_clients_normal") < 2 * MIB as u64);
}

#[test]
fn a_replica_that_stalls_in_its_sync_is_dropped_and_frees_the_snapshot() {
    let primary = with_small_buffers();
    let (proxy, mut client) = (Proxy::to(&primary), primary.client());
    client.ok("DEBUG POPULATE 3000 key 10000");
    proxy.stall_after(MIB);
    let _replica = following(shardis(1), proxy.port).start();
    proxy.await_stall();
    write_until_the_replica_is_dropped(&primary);
    client.ok("FLUSHALL");
    wait_until("a save can start", || client.call("SAVE") == Value::ok());
}

#[test]
fn both_ends_give_up_a_silent_link() {
    let settings = [("repl-timeout", "2"), ("repl-ping-replica-period", "1")];
    let primary = shardis(1).set_all(&settings).start();
    let mut silent = primary.client();
    silent.send("PSYNC ? -1");
    let mock = MockPrimary::new();
    let replica = following(shardis(1).set_all(&settings), mock.port).start();
    let _link = mock.sync(MockPrimary::EMPTY_RDB);
    await_log(&replica, "timed out");
    await_log(&primary, "silent for repl-timeout");
}

#[test]
fn a_command_that_cannot_be_applied_ends_the_link_and_forces_a_full_sync() {
    let mock = MockPrimary::new();
    let replica = following(shardis(3), mock.port).start();
    for (stream, logged) in [
        (Request::from("JSON.SET doc . 1").encode(), "JSON.SET doc"),
        (Request::from("LPUSH text x").encode(), "WRONGTYPE"),
        (Request::from("SELECT 99").encode(), "no such database"),
        (b"garbage\r\n".to_vec(), "the start of a command"),
    ] {
        let mut link = mock.sync(MockPrimary::EMPTY_RDB);
        link.send_raw(&[Request::from("SET text 1").encode(), stream].concat());
        await_log(&replica, logged);
    }
    mock.sync(MockPrimary::EMPTY_RDB);
}

#[test]
fn a_failure_is_noticed_even_if_the_link_ends_first() {
    let mock = MockPrimary::new();
    let replica = following(shardis(2), mock.port).start();
    let mut link = mock.sync(MockPrimary::EMPTY_RDB);
    link.send(request!["EVAL", "for i = 1, 2e7 do end return redis.error_reply('late')", 0]);
    link.finish_sending();
    await_log(&replica, "failed: ERR late");
    mock.sync(MockPrimary::EMPTY_RDB);
}

#[test]
fn a_snapshot_that_is_cut_behind_a_failing_command_does_not_count_it() {
    let mock = MockPrimary::new();
    let launcher = following(shardis(1), mock.port);
    let replica = launcher.start();
    let (mut link, mut client) = (mock.sync(MockPrimary::EMPTY_RDB), replica.client());
    await_link(&replica);
    // The save begins while the shard sleeps, and asks for its cut while the script runs.
    client.send_all(["MULTI", "BGSAVE", "DEBUG SLEEP 0.4", "EXEC"]);
    std::thread::sleep(Duration::from_millis(200));
    link.send(request!["EVAL", "for i = 1, 1e7 do end return redis.error_reply('late')", 0]);
    await_log(&replica, "DB saved on disk");
    let _next_link = mock.accept();
    drop(replica);
    let _restarted = launcher.start();
    let (_, [_, next_byte]) = mock.accept();
    assert!(["-1", "1"].contains(&&*next_byte), "it asks for the stream from byte {next_byte}");
}

#[test]
fn half_a_transaction_is_neither_applied_nor_counted() {
    let mock = MockPrimary::new();
    let replica = following(shardis(3), mock.port).start();
    let mut link = mock.sync(MockPrimary::EMPTY_RDB);
    link.send_all(["SET a 1", "MULTI", "SET b 1", "SET c 1"]);
    let mut client = replica.client();
    wait_until("the first write is applied", || client.call("GET a") == Value::bulk("1"));
    drop(link);
    let next_byte = Request::from("SET a 1").encode().len() + 1;
    assert_eq!(mock.accept().1, ["a".repeat(40), next_byte.to_string()]);
    assert_eq!(client.call("DBSIZE").int(), 1);
}

#[test]
fn a_damaged_rdb_is_not_served() {
    let mock = MockPrimary::new();
    let replica = following(shardis(2), mock.port).start();
    let _link = mock.sync(b"REDIS0010\x00\x01k\x01v\xffchecksum");
    await_log(&replica, "checksum");
    let _next = mock.accept();
    assert_eq!(replica.client().call("DBSIZE").int(), 0);
}

#[test]
fn a_command_of_many_megabytes_is_applied() {
    let primary = peer(Peer::Redis).start();
    let replica = replica_of(&primary, shardis(2));
    primary.client().call(request!["RPUSH", "list"].with((0..5000).map(|it| format!("{it:1000}"))));
    await_equal(&primary, &replica);
}
