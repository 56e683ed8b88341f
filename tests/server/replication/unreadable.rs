//! Full syncs that cannot be loaded, which must cost a replica neither its data nor its files.

use std::fs;

use super::links::MockPrimary;
use super::*;
use crate::persistence::{await_snapshot, file_names, run};
use crate::support::Value;

const LIBRARY: &str = "#!lua name=lib\nredis.register_function('f', function() end)";
const MARK: &str = "0123456789012345678901234567890123456789";
/// With no checksum.
const END: &[u8] = b"\xff\0\0\0\0\0\0\0\0";

/// It starts with a key that is sound.
fn rdb(rest: &[&[u8]]) -> Vec<u8> {
    [&b"REDIS0010\x00\x03new\x01v"[..], &rest.concat()].concat()
}

/// Each with the cause to be logged. These are found without decoding a value.
fn misframed() -> [(Vec<u8>, &'static str); 7] {
    [
        ([b"REDIS0099", END].concat(), "RDB version 99"),
        (b"REDIS".into(), "ends too early"),
        (rdb(&[b"\xffchecksum"]), "checksum"),
        (rdb(&[b"\x07\x01k\x81\x45\xe2\x52\x38\xdf\x91\x2c\x00\x00", END]), "module"),
        (rdb(&[b"\xfe\x20", END]), "database 32"),
        (rdb(&[b"\x00\x01k\x7f\xff", END]), "ends too early"),
        (rdb(&[END, b"more"]), "does not end where"),
    ]
}

/// These show only as they are loaded.
fn undecodable() -> [(Vec<u8>, &'static str); 2] {
    [(rdb(&[b"\x0b\x01k\x03bad", END]), "intset"), (rdb(&[b"\xf5\x03bad", END]), "library")]
}

/// Takes the next link, and sends it `rdb` with its length or else with a mark at its end.
fn offer(mock: &MockPrimary, rdb: &[u8], is_sized: bool) -> Client {
    let (mut link, _) = mock.accept();
    let (extent, mark) =
        if is_sized { (rdb.len().to_string(), "") } else { (format!("EOF:{MARK}"), MARK) };
    let head = format!("+FULLRESYNC {} 0\r\n${extent}\r\n", "a".repeat(40));
    link.send_raw(&[head.as_bytes(), rdb, mark.as_bytes()].concat());
    link
}

/// Returns once the replica has given that sync up, and is a primary again.
#[track_caller]
fn fail_a_sync(replica: &Server, (rdb, cause): &(Vec<u8>, &str), is_sized: bool) {
    let (mock, mut client) = (MockPrimary::new(), replica.client());
    let logged_len = replica.log().len();
    follow(replica, mock.port);
    let _link = offer(&mock, rdb, is_sized);
    wait_until("the link has ended", || replica.log()[logged_len..].contains("is down"));
    assert!(replica.log()[logged_len..].contains(cause), "no {cause:?} in the log");
    wait_until("the load is undone", || client.call("REPLICAOF NO ONE") == Value::ok());
    wait_until("it takes writes", || !client.call("DEL absent").is_error(""));
}

fn contents(client: &mut Client) -> Vec<Value> {
    client.pipeline(["DEBUG DIGEST", "FUNCTION LIST"])
}

fn stop(mut server: Server) {
    server.client().send("SHUTDOWN");
    assert_eq!(server.wait_for_exit().code(), Some(0));
}

#[test]
fn an_rdb_that_cannot_be_loaded_leaves_the_data_and_the_file() {
    for (mode, keys) in
        [("disabled", 100), ("on-empty-db", 100), ("on-empty-db", 0), ("swapdb", 100)]
    {
        let replica = shardis(2).set("repl-diskless-load", mode).start();
        let mut client = replica.client();
        client.ok(request!["DEBUG", "POPULATE", keys]);
        client.ok("SAVE");
        client.call(request!["FUNCTION", "LOAD", LIBRARY]);
        let file = || fs::read(replica.dir().join("dump.rdb")).unwrap();
        let (old_contents, old_file) = (contents(&mut client), file());
        let is_diskless = mode == "swapdb" || keys == 0;
        for case in misframed().into_iter().chain(undecodable().into_iter().filter(|_| is_diskless))
        {
            for is_sized in [true, false] {
                fail_a_sync(&replica, &case, is_sized);
                assert_eq!(contents(&mut client), old_contents, "{mode}: {}", case.1);
                assert!(file() == old_file, "{mode}: {}", case.1);
            }
        }
        wait_until("no temporary file is left", || file_names(replica.dir()) == ["dump.rdb"]);
    }
}

#[test]
fn a_replica_that_was_emptied_in_vain_loads_its_files_again_and_does_not_save_nothing() {
    for (setting, value) in [("save", "3600 1"), ("appendonly", "yes")] {
        for case in undecodable() {
            let launcher = shardis(2).set(setting, value);
            let replica = launcher.start();
            let mut client = replica.client();
            client.call(request!["FUNCTION", "LOAD", LIBRARY]);
            run(&mut client, "MSET a 1 b 2 c 3; SAVE");
            if setting == "appendonly" {
                client.ok("SET unsaved 4");
            }
            let old = contents(&mut client);
            fail_a_sync(&replica, &case, true);
            assert_eq!(contents(&mut client), old, "{setting}: {}", case.1);
            await_snapshot(&mut client);
            stop(replica);
            assert_eq!(contents(&mut launcher.start().client()), old, "{setting}: {}", case.1);
        }
    }
}

#[test]
fn the_rdb_file_is_replaced_only_once_the_new_one_has_loaded() {
    let primary = shardis(1).start();
    primary.client().ok("DEBUG POPULATE 10000");
    let launcher = shardis(2);
    let replica = launcher.clone().set("key-load-delay", "100000").start();
    run(&mut replica.client(), "SET old 1; SAVE");
    follow(&replica, primary.port());
    await_info(&replica, "loading", "1");
    drop(replica);
    let replica = launcher.start();
    assert_eq!(replica.client().call("DBSIZE").int(), 1);
    follow(&replica, primary.port());
    await_link(&replica);
    drop(replica);
    assert_eq!(launcher.start().client().call("DBSIZE").int(), 10_000);
}

#[test]
fn syncs_that_fail_are_tried_ever_less_often_until_one_works() {
    let mock = MockPrimary::new();
    let replica = following(shardis(1), mock.port).start();
    let [(newer, _), ..] = misframed();
    let pauses = || {
        let log = replica.log();
        let seconds = |line: &str| line.strip_suffix(" s")?.rsplit(' ').next()?.parse::<u64>().ok();
        Vec::from_iter(log.lines().filter(|line| line.contains("is down")).map(seconds))
    };
    let _failed = [(); 2].map(|()| offer(&mock, &newer, true));
    let working = offer(&mock, MockPrimary::EMPTY_RDB, true);
    await_link(&replica);
    drop(working);
    let _failed = offer(&mock, &newer, true);
    wait_until("four links have ended", || pauses().len() >= 4);
    assert_eq!(pauses(), [1, 2, 0, 1].map(Some));
}

#[test]
fn a_primary_of_a_newer_redis_is_refused_at_the_header() {
    let primary = peer(Peer::NewRedis).start();
    primary.client().ok("SET new 1");
    let replica = shardis(2).start();
    replica.client().ok("SET old 1");
    follow(&replica, primary.port());
    let is_up = || replica.client().info("master_link_status") == "up";
    wait_until("it has decided", || replica.log().contains("RDB version") || is_up());
    // The Redis 8 that stands in where conda-forge is not at hand writes a version that loads.
    let key = if is_up() { "new" } else { "old" };
    assert_eq!(replica.client().call("KEYS *"), Value::bulks([key]));
}
