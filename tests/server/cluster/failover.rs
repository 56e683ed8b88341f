//! Replicas that replace their primaries, after a failure or when told to.

use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::SeqCst};
use std::thread;

use super::harness::{Cluster, Kind, Node, some_keys};
use crate::support::{Value, wait_until};

const SHARDIS: Kind = Kind::Shardis(2);

#[test]
fn a_killed_primary_is_replaced_and_comes_back_as_a_replica() {
    let (mut cluster, keys) = (Cluster::of(&[SHARDIS; 4], 3), some_keys());
    cluster.fill(&keys);
    cluster.shorten_timeout();
    cluster[0].kill();
    wait_until("the replica takes over", || cluster[3].owns_slots());
    cluster.settle();
    cluster.assert_holds(&keys);
    assert!(cluster[1].flags(&cluster[0], "fail"));
    assert_eq!(cluster[3].client().info("role"), "master");

    cluster[0].restart();
    let refusal = cluster[0].call("SET {b} stale");
    assert!(refusal.is_error("CLUSTERDOWN") || refusal.is_error("MOVED"), "{refusal:?}");
    wait_until("the old primary follows the new", || cluster[0].follows(&cluster[3]));
    cluster.settle();
    assert_eq!(cluster[0].call("DBSIZE"), cluster[3].call("DBSIZE"));

    // A replica that restarts knows its primary from nodes.conf alone.
    cluster[0].restart();
    wait_until("it follows again", || cluster[0].follows(&cluster[3]));
}

#[test]
fn a_manual_failover_under_writes_loses_none() {
    let cluster = Cluster::of(&[SHARDIS; 3], 1);
    let (count, is_done) = (AtomicI64::new(0), AtomicBool::new(false));
    thread::scope(|scope| {
        scope.spawn(|| {
            let mut client = cluster.client();
            while !is_done.load(SeqCst) {
                assert_eq!(client.call("INCR count"), Value::Int(count.fetch_add(1, SeqCst) + 1));
            }
        });
        let operator = scope.spawn(|| {
            for heir in [1, 2, 0] {
                let goal = count.load(SeqCst) + 100;
                wait_until("the writer goes on", || count.load(SeqCst) > goal);
                cluster[heir].ok("CLUSTER FAILOVER");
                let others = || (0..3).filter(|&other| other != heir);
                wait_until("the rest follow", || {
                    others().all(|it| cluster[it].follows(&cluster[heir]))
                });
                cluster.settle();
            }
        });
        let outcome = operator.join();
        is_done.store(true, SeqCst);
        outcome.expect("the failovers");
    });
    assert_eq!(cluster[0].call("GET count"), Value::bulk(count.load(SeqCst)));
}

#[test]
fn a_node_that_changes_its_role_serves_or_redirects_each_write() {
    let cluster = Cluster::of(&[SHARDIS; 2], 1);
    let is_done = AtomicBool::new(false);
    thread::scope(|scope| {
        for mut client in [0, 0, 1, 1].map(|node| cluster[node].client()) {
            let is_done = &is_done;
            scope.spawn(move || {
                while !is_done.load(SeqCst) {
                    for reply in client.pipeline(["INCR count"; 16]) {
                        let is_served = matches!(reply, Value::Int(_));
                        assert!(is_served || reply.is_error("MOVED"), "{reply:?}");
                    }
                }
            });
        }
        let operator = scope.spawn(|| {
            for (heir, other) in [(1, 0), (0, 1)].repeat(10) {
                cluster[heir].ok("CLUSTER FAILOVER");
                wait_until("the other follows", || cluster[other].follows(&cluster[heir]));
            }
        });
        let outcome = operator.join();
        is_done.store(true, SeqCst);
        outcome.expect("the failovers");
    });
}

#[test]
fn force_does_without_the_primary_and_takeover_without_a_majority() {
    let (mut cluster, keys) = (Cluster::of(&[SHARDIS; 5], 3), some_keys());
    cluster.fill(&keys);
    cluster[0].kill();
    let is_cut_off = || cluster[3].line_of(&cluster[0]).is_some_and(|it| it[7] == "disconnected");
    wait_until("the replica has lost its primary", is_cut_off);
    assert!(cluster[3].call("CLUSTER FAILOVER").is_error("ERR Master is down"));
    cluster[3].ok("CLUSTER FAILOVER FORCE");
    wait_until("it is elected", || cluster[3].owns_slots());
    cluster.settle();
    cluster.assert_holds(&keys);

    [1, 2].into_iter().for_each(|index| cluster[index].kill());
    cluster[4].ok("CLUSTER FAILOVER TAKEOVER");
    assert!(cluster[4].owns_slots());
    cluster.settle();
}

#[test]
fn a_spare_replica_moves_to_a_primary_that_has_lost_its_own() {
    let mut cluster = Cluster::of(&[Kind::Shardis(1); 5], 2);
    cluster.shorten_timeout();
    cluster[3].kill();
    wait_until("a replica has moved", || [2, 4].iter().any(|&it| cluster[it].follows(&cluster[1])));
    assert!([2, 4].iter().any(|&it| cluster[it].follows(&cluster[0])));
}

#[test]
fn a_replica_that_is_reset_under_writes_is_left_empty() {
    let start = |_| Node::start(SHARDIS.launcher().set("enable-debug-command", "yes"));
    let cluster = Cluster::form((0..2).map(start).collect(), 1);
    let (mut writer, mut replica) = (cluster[0].client(), cluster[1].client());
    thread::scope(|scope| {
        // The stream queues up behind the transaction.
        let requests = ["MULTI", "DEBUG SLEEP 0.2", "CLUSTER RESET", "EXEC"];
        let resetting = scope.spawn(move || replica.pipeline(requests));
        while !resetting.is_finished() {
            writer.call("INCR count");
        }
    });
    // A write waits until the node has become a primary.
    cluster[1].ok("FUNCTION FLUSH");
    assert_eq!(cluster[1].call("DBSIZE").int(), 0);
}
