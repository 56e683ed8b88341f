//! Clusters of Shardis and other servers, in which each kind votes for the other and replaces it.

use super::harness::{Cluster, Kind, some_keys};
use crate::support::{Peer, Value, wait_until};

const SHARDIS: Kind = Kind::Shardis(2);

/// Of three voters, two must agree. With one dead, the Shardis and the peer that are left both do.
fn assert_each_replaces_the_other(peer: Peer) {
    let peer = Kind::Peer(peer);
    let (mut cluster, keys) = (Cluster::of(&[peer, SHARDIS, peer, SHARDIS], 3), some_keys());
    cluster.fill(&keys);
    cluster.shorten_timeout();
    for (dead, heir) in [(0, 3), (3, 0)] {
        cluster[dead].kill();
        wait_until("the replica takes over", || cluster[heir].owns_slots());
        cluster.settle();
        cluster.assert_holds(&keys);
        cluster[dead].restart();
        cluster.shorten_timeout();
        wait_until("the old primary follows the new", || cluster[dead].follows(&cluster[heir]));
        cluster.settle();
        cluster.fill(&keys);
    }
    for (heir, primary) in [(3, 0), (0, 3)] {
        // For up to four timeouts after an election, a peer will neither stand nor vote again.
        wait_until("a manual failover is through", || {
            if cluster[heir].follows(&cluster[primary]) && cluster[primary].is_up() {
                cluster[heir].call("CLUSTER FAILOVER");
                wait_for_a_second(|| cluster[heir].owns_slots());
            }
            cluster[primary].follows(&cluster[heir])
        });
        cluster.settle();
        cluster.assert_holds(&keys);
    }
}

fn wait_for_a_second(is_done: impl Fn() -> bool) {
    let start = std::time::Instant::now();
    wait_until("it is done or overdue", || is_done() || start.elapsed().as_secs() >= 1);
}

#[test]
fn shardis_and_redis_vote_for_and_replace_each_other() {
    assert_each_replaces_the_other(Peer::Redis);
}

#[test]
fn shardis_and_valkey_vote_for_and_replace_each_other() {
    assert_each_replaces_the_other(Peer::Valkey);
}

#[test]
fn messages_and_names_cross_between_every_kind_of_node() {
    let [redis, new, valkey, old] =
        [Peer::Redis, Peer::NewRedis, Peer::Valkey, Peer::OldRedis].map(Kind::Peer);
    let cluster = Cluster::of(&[SHARDIS, redis, valkey, old, new], 5);
    let mut subscribers: Vec<_> = cluster.running().map(|node| node.client()).collect();
    subscribers.iter_mut().for_each(|client| _ = client.call("SUBSCRIBE news"));
    for (index, node) in cluster.running().enumerate() {
        node.ok(request!["CONFIG", "SET", "cluster-announce-hostname", format!("host{index}")]);
        assert_eq!(node.call(request!["PUBLISH", "news", index]), Value::Int(1));
        let message = Value::bulks(["message", "news", &index.to_string()]);
        subscribers.iter_mut().for_each(|client| assert_eq!(client.read(), message));
    }
    let knows = |one: usize, other: usize| {
        let line = cluster[one].line_of(&cluster[other]).expect("a known node");
        line[1].ends_with(&format!(",host{other}"))
    };
    wait_until("the names have spread", || (1..5).all(|peer| knows(0, peer) && knows(peer, 0)));
    let shard_id = cluster[0].call("CLUSTER MYSHARDID").text();
    cluster[1].ok("CLUSTER SAVECONFIG");
    let saved = std::fs::read_to_string(cluster[1].launcher.dir().join("nodes.conf")).unwrap();
    assert!(saved.contains(&format!("shard-id={shard_id}")), "{saved}");
}
