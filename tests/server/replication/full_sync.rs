//! The ways of making and of loading a full sync, and syncs that break.

use std::process::Command;
use std::time::{Duration, Instant};

use super::links::Proxy;
use super::workload::{LIBRARY, Repertoire, Workload};
use super::*;
use crate::support::{MIB, Value};

const LOAD_MODES: [&str; 3] = ["disabled", "on-empty-db", "swapdb"];

fn files_of(server: &Server) -> Vec<String> {
    let entries = std::fs::read_dir(server.dir()).unwrap();
    entries.map(|entry| entry.unwrap().file_name().to_string_lossy().into()).collect()
}

#[test]
fn each_way_of_sending_meets_each_way_of_loading() {
    for diskless in ["yes", "no"] {
        let primary = shardis(3).set("repl-diskless-sync", diskless).start();
        let mut writes = Workload::new(&primary, Repertoire::FieldDeadlines, 4);
        primary.client().ok("DEBUG POPULATE 3000");
        for mode in LOAD_MODES {
            let launcher = shardis(2).set("repl-diskless-load", mode);
            let replica = writes.during(|| replica_of(&primary, launcher));
            await_equal(&primary, &replica);
            assert_eq!(files_of(&replica).is_empty(), mode != "disabled", "{mode}");
        }
        assert_eq!(files_of(&primary).is_empty(), diskless == "yes");
        assert_eq!(syncs(&primary), [3, 0]);
    }
}

#[test]
fn sync_files_are_removed_on_request() {
    let settings = [("rdb-del-sync-files", "yes"), ("repl-diskless-sync", "no")];
    let primary = shardis(2).set_all(&settings).start();
    let replica = replica_of(&primary, shardis(2).set_all(&settings));
    assert_eq!([files_of(&primary), files_of(&replica)].concat(), [""; 0]);
}

#[test]
fn replicas_that_wait_together_share_one_snapshot() {
    let settings = [("repl-diskless-sync-delay", "1000"), ("repl-diskless-sync-max-replicas", "4")];
    let primary = shardis(2).set_all(&settings).start();
    primary.client().ok("DEBUG POPULATE 3000");
    let launchers = [shardis(1), peer(Peer::Redis), peer(Peer::NewRedis), peer(Peer::Valkey)];
    let replicas = launchers.map(|launcher| following(launcher, primary.port()).start());
    replicas.iter().for_each(|replica| await_equal(&primary, replica));
    assert_eq!(primary.log().matches("Starting BGSAVE for SYNC").count(), 1);
}

#[test]
fn a_sync_that_breaks_midway_leaves_nothing_of_it_to_be_read() {
    let primary = shardis(2).set("rdbcompression", "no").start();
    primary.client().ok("DEBUG POPULATE 4000 new 200");
    for (mode, has_old_data) in [("disabled", true), ("on-empty-db", false), ("swapdb", true)] {
        let (proxy, replica) =
            (Proxy::to(&primary), shardis(3).set("repl-diskless-load", mode).start());
        let mut client = replica.client();
        client.ok(request!["DEBUG", "POPULATE", 10 * usize::from(has_old_data), "old"]);
        let old = client.call("DEBUG DIGEST");
        proxy.stall_after(MIB / 2);
        follow(&replica, proxy.port);
        proxy.await_stall();
        if mode == "disabled" {
            assert_eq!(client.call("DBSIZE").int(), 10);
        } else {
            await_info(&replica, "loading", "1");
            assert_refused(&mut client, "DBSIZE", "LOADING");
        }
        proxy.cut();
        await_log(&replica, "is down");
        wait_until("the replica serves again", || !client.call("DBSIZE").is_error("LOADING"));
        assert_eq!(client.call("DEBUG DIGEST"), old, "{mode}");
        wait_until("no temporary file is left", || files_of(&replica).is_empty());
        proxy.resume();
        await_equal(&primary, &replica);
    }
}

#[test]
fn swapdb_serves_old_data_of_the_same_stream_while_it_loads() {
    let primary =
        shardis(2).set_all(&[("rdbcompression", "no"), ("repl-backlog-size", "16kb")]).start();
    let proxy = Proxy::to(&primary);
    let replica = following(shardis(2).set("repl-diskless-load", "swapdb"), proxy.port).start();
    primary.client().ok("SET k old");
    await_equal(&primary, &replica);
    proxy.stall_after(0);
    proxy.cut();
    await_info(&primary, "connected_slaves", "0");
    primary.client().pipeline([
        "SET k new",
        "DEBUG POPULATE 4000 more 200",
        "WAIT 0 0",
        "SET k new",
        "WAIT 0 0",
    ]);
    proxy.stall_after(MIB / 2);
    await_info(&replica, "async_loading", "1");
    assert_eq!(replica.client().call("GET k"), Value::bulk("old"));
    proxy.resume();
    await_equal(&primary, &replica);
    assert_eq!(primary.client().info_number("sync_partial_err"), 1);
}

#[test]
fn redis_cli_fetches_the_data_or_only_the_functions() {
    for diskless in ["yes", "no"] {
        let primary = shardis(3).set("repl-diskless-sync", diskless).start();
        primary.client().call(request!["FUNCTION", "LOAD", LIBRARY]);
        primary.client().ok("DEBUG POPULATE 3000");
        for option in ["--rdb", "--functions-rdb"] {
            let loader = peer(Peer::Redis);
            let mut cli = Command::new("timeout");
            cli.args([
                "60",
                "redis-cli",
                "-h",
                "127.0.0.1",
                "-p",
                &primary.port().to_string(),
                option,
            ]);
            let output = cli.arg(loader.dir().join("dump.rdb")).output().unwrap();
            assert!(output.status.success(), "{output:?}");
            let loaded = loader.start();
            let mut client = loaded.client();
            assert_eq!(client.call("FUNCTION LIST").items().len(), 1);
            match option {
                "--rdb" => {
                    assert_eq!(client.call("DEBUG DIGEST"), primary.client().call("DEBUG DIGEST"))
                }
                _ => assert_eq!(client.call("DBSIZE").int(), 0),
            }
        }
        await_info(&primary, "connected_slaves", "0");
    }
}

#[test]
fn clients_wait_through_the_start_of_a_load_and_are_refused_only_then() {
    let primary = shardis(2).start();
    primary.client().ok("DEBUG POPULATE 1000");
    let replica = shardis(2).set("key-load-delay", "100000").start();
    let (mut client, mut last_served) = (replica.client(), Instant::now());
    follow(&replica, primary.port());
    wait_until("it is refused", || {
        let (asked, is_refused) = (Instant::now(), client.call("GET a").is_error("LOADING"));
        last_served = if is_refused { last_served } else { asked };
        is_refused
    });
    assert!(last_served.elapsed() >= Duration::from_millis(250));
}
