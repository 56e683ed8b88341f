//! Shardis as the replica of a Valkey primary, which passes CLUSTER commands on in its stream.

use super::harness::{Cluster, Kind, Node};
use crate::replication::{await_link, follow, syncs};
use crate::support::{Peer, Server, Value, wait_until};

const VALKEY: Kind = Kind::Peer(Peer::Valkey);
const SHARDIS: Kind = Kind::Shardis(2);
/// That of `{b}`, which the first node owns.
const SLOT: usize = 3300;

/// A Valkey primary answers once its replicas have acknowledged this.
#[track_caller]
fn set_slot(node: &Node, action: &str, peer: &Node) {
    node.ok(request!["CLUSTER", "SETSLOT", SLOT, action, peer.id, "TIMEOUT", 30_000]);
}

fn open_slot(source: &Node, target: &Node) {
    set_slot(target, "IMPORTING", source);
    set_slot(source, "MIGRATING", target);
}

fn migrate(key: &str, source: &Node, target: &Node) {
    source.ok(request!["MIGRATE", target.ip, target.port(), key, 0, 30_000]);
}

fn open_slots(node: &Node) -> Vec<String> {
    node.line_of(node).into_iter().flatten().filter(|word| word.starts_with('[')).collect()
}

#[test]
fn replicas_keep_their_links_through_a_reshard_and_answer_as_valkey_s_do() {
    let cluster = Cluster::of(&[VALKEY, VALKEY, SHARDIS, SHARDIS, VALKEY, VALKEY], 2);
    let (source, target) = (&cluster[0], &cluster[1]);
    cluster.fill(&["{b}1".into(), "{b}2".into()]);
    let granted = [source, target].map(|node| syncs(node.server()));
    let assert_alike = |open_count: usize| {
        for primary in [source, target] {
            // WAIT counts from its own connection's last write.
            let key = if primary.id == source.id { "{c}" } else { "{a}" };
            let replies =
                primary.client().pipeline([request!["SET", key, 1], request!["WAIT", 2, 0]]);
            assert_eq!(replies[1], Value::Int(2));
        }
        for (ours, theirs) in [(&cluster[2], &cluster[4]), (&cluster[3], &cluster[5])] {
            assert_eq!(open_slots(ours), open_slots(theirs));
            assert_eq!(open_slots(ours).len(), open_count);
            let script = "GET {b}1; ASKING; GET {b}1; ASKING; SET {b}1 x; READONLY; GET {b}1; GET {b}2;
                MGET {b}1 {b}2; ASKING; GET {b}1; ASKING; MGET {b}1 {b}2; CLUSTER SETSLOT 3300 STABLE";
            assert_eq!(
                ours.client().pipeline(script.split(';')),
                theirs.client().pipeline(script.split(';'))
            );
        }
    };
    open_slot(source, target);
    assert_alike(1);
    [source, target]
        .iter()
        .for_each(|node| node.ok(request!["CLUSTER", "SETSLOT", SLOT, "STABLE"]));
    assert_alike(0);
    open_slot(source, target);
    migrate("{b}1", source, target);
    assert_alike(1);
    migrate("{b}2", source, target);
    [target, source].iter().for_each(|node| set_slot(node, "NODE", target));
    cluster.settle();
    assert_alike(0);
    assert_eq!([source, target].map(|node| syncs(node.server())), granted);
}

#[test]
fn a_replica_that_joins_during_a_move_can_take_over_and_finish_it() {
    let mut cluster = Cluster::of(&[VALKEY, VALKEY], 2);
    let keys = ["{b}1".into(), "{b}2".into()];
    cluster.fill(&keys);
    open_slot(&cluster[0], &cluster[1]);
    migrate("{b}1", &cluster[0], &cluster[1]);
    cluster.0.push(Node::start(SHARDIS.launcher()));
    cluster.introduce();
    let (target, heir) = (&cluster[1], &cluster[2]);
    heir.ok(request!["CLUSTER", "REPLICATE", cluster[0].id]);
    wait_until("it has synced", || heir.follows(&cluster[0]));
    assert_eq!(open_slots(heir), [format!("[{SLOT}->-{}]", target.id)]);
    heir.ok("CLUSTER FAILOVER TAKEOVER");
    wait_until("the old primary follows it", || cluster[0].follows(heir));
    cluster.settle();
    cluster.assert_holds(&keys);
    migrate("{b}2", heir, target);
    set_slot(target, "NODE", target);
    heir.ok(request!["CLUSTER", "SETSLOT", SLOT, "NODE", target.id]);
    cluster.settle();
    cluster.assert_holds(&keys);
}

#[test]
fn a_replica_outside_the_cluster_keeps_its_link_through_a_reshard() {
    let cluster = Cluster::of(&[VALKEY, VALKEY, VALKEY], 2);
    let replica = Server::shardis(2);
    follow(&replica, cluster[0].port());
    await_link(&replica);
    let granted = syncs(cluster[0].server());
    open_slot(&cluster[0], &cluster[1]);
    cluster[0].ok("SET {c} 1");
    wait_until("the write has come", || replica.client().call("GET {c}") == Value::bulk("1"));
    assert_eq!(syncs(cluster[0].server()), granted);
}

#[test]
fn a_replica_goes_on_with_the_successor_that_its_stopping_primary_names() {
    let mut cluster = Cluster::of(&[VALKEY, VALKEY, VALKEY, VALKEY], 3);
    cluster.0.push(Node::start(SHARDIS.launcher()));
    cluster.introduce();
    cluster[4].ok(request!["CLUSTER", "REPLICATE", cluster[0].id]);
    wait_until("it has synced", || cluster[4].follows(&cluster[0]));
    cluster.settle();
    let mut client = cluster[0].client();
    assert_eq!(client.pipeline(["SET {b} 1", "WAIT 2 0"])[1], Value::Int(2));
    client.send("SHUTDOWN NOSAVE FAILOVER");
    cluster[0].await_exit();
    wait_until("it follows the successor", || cluster[4].follows(&cluster[3]));
    assert_eq!(syncs(cluster[3].server()), [0, 1]);
}
