//! What an operator sets and sees around a link: its source address, its figures, and shutdown.

use super::links::Proxy;
use super::*;
use crate::cluster::{Cluster, Kind};
use crate::support::{MIB, Value};

#[test]
fn a_replica_connects_from_bind_source_addr_or_not_at_all() {
    let primary = shardis(1).set("protected-mode", "no").start();
    let replica = following(shardis(1).set("bind-source-addr", "::1"), primary.port()).start();
    await_log(&replica, "bind-source-addr ::1");
    assert_eq!(primary.client().info_number("connected_slaves"), 0);
    replica.client().ok("CONFIG SET bind-source-addr 127.0.0.7");
    primary.client().ok("SET a 1");
    await_equal(&primary, &replica);
    assert!(primary.client().info("slave0").starts_with("ip=127.0.0.7,"));
}

#[test]
fn a_cluster_node_dials_from_bind_source_addr() {
    let cluster = Cluster::of(&[Kind::Shardis(1)], 1);
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    listener.set_nonblocking(true).unwrap();
    let port = listener.local_addr().unwrap().port();
    let mut client = cluster[0].client();
    assert_eq!(client.info_number("cluster_connections"), 0);
    client.ok("CONFIG SET bind-source-addr 127.0.0.7");
    client.ok(request!["CLUSTER", "MEET", "127.0.0.1", port, port]);
    let mut accepted = None;
    wait_until("the node dials", || {
        accepted = listener.accept().ok();
        accepted.is_some()
    });
    assert_eq!(accepted.as_ref().unwrap().1.ip().to_string(), "127.0.0.7");
    assert_eq!(client.info_number("cluster_connections"), 1);
}

#[test]
fn the_totals_of_traffic_and_memory_include_replication() {
    let primary = shardis(2).start();
    let replica = replica_of(&primary, shardis(2).set("replica-read-only", "no"));
    let (mut ours, mut theirs) = (primary.client(), replica.client());
    ours.ok(request!["SET", "a", vec![b'x'; 4 * MIB]]);
    assert_eq!(ours.call("WAIT 1 0"), Value::Int(1));
    wait_until("it is counted", || ours.info_number("total_net_output_bytes") > 4 * MIB as u64);
    assert!(theirs.info_number("total_net_input_bytes") > 4 * MIB as u64);
    assert!(ours.call("MEMORY STATS").field("replication.backlog").int() >= 4 * MIB as i64);
    theirs.ok("SET own 1 EX 900");
    assert_eq!(theirs.info_number("slave_expires_tracked_keys"), 1);
}

#[test]
fn an_abort_ends_every_waiting_shutdown_and_now_overtakes_one() {
    let mut primary = shardis(2).set("shutdown-timeout", "900").start();
    let proxy = Proxy::to(&primary);
    let replica = following(shardis(1), proxy.port).start();
    let [mut admin, mut first, mut second] = [(); 3].map(|()| primary.client());
    admin.ok("SET a 1");
    assert_eq!(admin.call("WAIT 1 0"), Value::Int(1));
    proxy.stall_after(0);
    admin.ok("SET a 2");
    let is_waiting = |admin: &mut Client| admin.call("INFO").text().contains("shutdown_in_milli");
    first.send("SHUTDOWN");
    second.send("SHUTDOWN");
    wait_until("both have asked", || primary.log().matches("asked for SHUTDOWN").count() == 2);
    wait_until("it waits for its replica", || is_waiting(&mut admin));
    assert!((800_000..=900_000).contains(&admin.info_number("shutdown_in_milliseconds")));
    admin.ok("SHUTDOWN ABORT");
    for client in [&mut first, &mut second] {
        assert!(client.read().is_error("ERR Errors trying to SHUTDOWN"));
    }
    assert!(!is_waiting(&mut admin));

    first.send("SHUTDOWN");
    wait_until("it waits again", || is_waiting(&mut admin));
    second.send("SHUTDOWN NOW");
    assert!(primary.wait_for_exit().success());
    assert_eq!(replica.client().call("GET a"), Value::bulk(1));
}
