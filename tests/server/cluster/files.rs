//! nodes.conf, and what a node does with it when it starts.

use std::fs;

use super::harness::{Cluster, Kind, Node};
use crate::support::{Launcher, Peer, Value, wait_until};

const SHARDIS: Kind = Kind::Shardis(2);

/// Replaces a node with a server of another kind that starts from its file.
fn convert(node: &mut Node, kind: Kind) {
    node.ok("CLUSTER SAVECONFIG");
    node.kill();
    let launcher = kind.launcher();
    fs::copy(node.launcher.dir().join("nodes.conf"), launcher.dir().join("nodes.conf")).unwrap();
    node.launcher = launcher;
    node.restart();
}

#[test]
fn shardis_and_its_peers_start_from_each_others_files() {
    let mut cluster = Cluster::of(&[SHARDIS; 3], 2);
    cluster[0].ok(request!["CLUSTER", "SETSLOT", 7, "MIGRATING", cluster[1].id]);
    cluster[0].ok(request!["CLUSTER", "SETSLOT", 9999, "IMPORTING", cluster[1].id]);
    let essence = |node: &Node| {
        let words = |line: Vec<String>| [&line[..1], &line[2..4], &line[6..7], &line[8..]].concat();
        let mut lines: Vec<_> = node.lines().into_iter().map(words).collect();
        lines.sort();
        (lines, node.call("CLUSTER MYSHARDID"), node.info("cluster_current_epoch"))
    };
    let original = essence(&cluster[0]);
    [1, 2].into_iter().for_each(|index| cluster[index].kill());
    for kind in [Kind::Peer(Peer::Redis), SHARDIS, Kind::Peer(Peer::Valkey), SHARDIS] {
        convert(&mut cluster[0], kind);
        assert_eq!(essence(&cluster[0]), original, "as {kind:?}");
    }
}

#[test]
fn a_change_is_on_disk_before_it_is_acknowledged() {
    let mut node = Node::start(SHARDIS.launcher());
    for slot in 0..3 {
        node.ok(request!["CLUSTER", "ADDSLOTS", slot]);
        node.restart();
        assert_eq!(node.info("cluster_slots_assigned"), (slot + 1).to_string());
    }
    assert_eq!(node.call("CLUSTER MYID"), Value::bulk(&node.id));
}

#[test]
fn loaded_keys_claim_a_free_slot_and_import_one_that_another_node_owns() {
    let mut cluster = Cluster::of(&[SHARDIS; 2], 2);
    cluster[0].client().pipeline(["SET {b} 1", "SET {f} 1", "SAVE", "FLUSHDB"]);
    cluster[0].ok(request!["CLUSTER", "SETSLOT", 3300, "NODE", cluster[1].id]);
    cluster[1].kill();
    cluster[0].ok("CLUSTER DELSLOTS 3168");
    cluster[0].restart();
    let importing = format!("[3300-<-{}]", cluster[1].id);
    wait_until("the slot is being imported", || {
        cluster[0].line_of(&cluster[0]).is_some_and(|line| line.contains(&importing))
    });
    assert_eq!(cluster[0].call("DBSIZE").int(), 2);
    assert_eq!(cluster[0].info("cluster_slots_assigned"), "16384");
}

#[test]
fn a_node_refuses_to_start_with_a_bad_file_or_settings_that_rule_out_a_cluster() {
    let refusal = |launcher: Launcher| launcher.start_and_fail().1;
    let running = Node::start(SHARDIS.launcher());
    assert!(refusal(running.launcher.clone()).contains("another server is using"));
    let damaged = SHARDIS.launcher();
    fs::write(damaged.dir().join("nodes.conf"), "vars currentEpoch 1\nnonsense\n").unwrap();
    assert!(refusal(damaged).contains("line 2 is invalid"));
    assert!(refusal(SHARDIS.launcher().set_free_port("shard-ports-from")).contains("standalone"));
    let port = running.port().to_string();
    let following = SHARDIS.launcher().set_words("replicaof", ["127.0.0.1", &port]);
    assert!(refusal(following).contains("not allowed in cluster mode"));
    let high = SHARDIS.launcher().set("port", "60000").set("cluster-port", "0");
    assert!(refusal(high).contains("set `cluster-port`"));
}

#[test]
fn a_replica_that_rewrites_its_config_file_starts_again() {
    let launchers = [SHARDIS.launcher(), SHARDIS.launcher().config_file("")];
    let mut cluster = Cluster::form(launchers.map(Node::start).into(), 1);
    cluster[1].ok("CONFIG REWRITE");
    cluster[1].restart();
    wait_until("it follows again", || cluster[1].follows(&cluster[0]));
}
