//! The bus: messages, bad packets, limits and TLS.

use std::io::{ErrorKind, Read, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::time::Duration;

use super::harness::{Cluster, Kind, Node};
use crate::support::{MIB, PATIENCE, Peer, Value, wait_until};
use crate::tls::Authority;

const SHARDIS: Kind = Kind::Shardis(2);

/// Sends bytes to a node's bus, and waits until the node hangs up.
#[track_caller]
fn assert_link_is_dropped(node: &Node, bytes: &[u8]) {
    let address = (Ipv4Addr::LOCALHOST, node.server().port_for("cluster-port"));
    let mut link = TcpStream::connect(address).unwrap();
    link.set_read_timeout(Some(PATIENCE / 2)).unwrap();
    link.write_all(bytes).unwrap();
    let outcome = link.read_to_end(&mut Vec::new()).map_err(|error| error.kind());
    assert!(matches!(outcome, Ok(_) | Err(ErrorKind::ConnectionReset)), "{outcome:?}");
}

#[test]
fn messages_reach_every_node_once_and_in_order_and_shard_messages_their_own_nodes() {
    let cluster = Cluster::of(&[SHARDIS; 3], 2);
    let mut subscribers: Vec<_> = cluster.running().map(Node::client).collect();
    subscribers.iter_mut().for_each(|client| _ = client.call("SUBSCRIBE news"));
    [0, 2].into_iter().for_each(|index| _ = subscribers[index].call("SSUBSCRIBE {b}"));
    let texts: Vec<_> = (0..300).map(|it| it.to_string()).chain(["x".repeat(3 * MIB)]).collect();
    cluster[0].client().pipeline(texts.iter().map(|text| request!["PUBLISH", "news", text]));
    for client in &mut subscribers {
        texts
            .iter()
            .for_each(|text| assert!(client.read() == Value::bulks(["message", "news", text])));
    }
    for (publisher, text) in [(0, "down"), (2, "up")] {
        assert_eq!(cluster[publisher].call(request!["SPUBLISH", "{b}", text]), Value::Int(1));
        let message = Value::bulks(["smessage", "{b}", text]);
        [0, 2].into_iter().for_each(|index| assert_eq!(subscribers[index].read(), message));
    }
    assert_eq!(cluster[1].info("cluster_stats_messages_publishshard_received"), "0");
    assert_eq!(cluster[1].info("cluster_stats_messages_publish_received"), "301");
}

#[test]
fn a_malformed_packet_drops_its_link_and_no_other() {
    let cluster = Cluster::of(&[SHARDIS; 2], 2);
    let ages = || -> Vec<_> {
        let links = cluster[0].call("CLUSTER LINKS");
        links.items().iter().map(|link| link.field("create-time").clone()).collect()
    };
    wait_until("both links are up", || ages().len() == 2);
    let before = ages();
    let prefix = |len: u32, kind: u8| {
        [b"RCmb", &len.to_be_bytes()[..], &[0, 1, 0, 0, 0, kind, 0, 0]].concat()
    };
    for bytes in [
        b"GET / HTTP/1.1\r\n\r\n".to_vec(),
        prefix(3, 0),
        prefix(16, 0),
        prefix(u32::MAX, 0),
        prefix(100 << 20, 4),
        [prefix(2256, 0), vec![0xFF; 2240]].concat(),
    ] {
        assert_link_is_dropped(&cluster[0], &bytes);
    }
    assert_eq!(ages(), before);
    cluster.settle();
}

#[test]
fn a_link_to_a_node_that_does_not_read_is_dropped_at_its_limit() {
    let cluster = Cluster::of(&[SHARDIS; 2], 2);
    cluster[0].ok("CONFIG SET cluster-link-sendbuf-limit 1mb");
    cluster[1].server().signal(libc::SIGSTOP);
    wait_until("the link is dropped", || {
        cluster[0].call(request!["PUBLISH", "news", vec![0_u8; MIB]]);
        cluster[0].info("total_cluster_links_buffer_limit_exceeded") != "0"
    });
    cluster[1].server().signal(libc::SIGCONT);
    cluster.settle();
}

/// A ping from a node that no one knows: its prefix, its sender after three numbers, and zeros.
fn strangers_ping() -> Vec<u8> {
    const LEN: u32 = 2256;
    let mut ping = [b"RCmb", &LEN.to_be_bytes()[..], &[0, 1], &[0; 30], &[b'a'; 40]].concat();
    ping.resize(LEN as usize, 0);
    ping
}

#[test]
fn a_peer_that_leaves_its_answers_unread_is_not_listened_to_until_it_reads() {
    let node = Node::start(SHARDIS.launcher());
    let address = (Ipv4Addr::LOCALHOST, node.server().port_for("cluster-port"));
    let (mut link, ping) = (TcpStream::connect(address).unwrap(), strangers_ping());
    link.set_write_timeout(Some(Duration::from_millis(500))).unwrap();
    let sent = (0..32 * MIB / ping.len()).take_while(|_| link.write_all(&ping).is_ok()).count();
    assert!(node.client().info_number("mem_cluster_links") < 2 * MIB as u64);
    link.set_read_timeout(Some(PATIENCE)).unwrap();
    link.read_exact(&mut vec![0; sent * ping.len()]).unwrap();
}

#[test]
fn nodes_count_on_from_the_greatest_epoch_that_can_be_set() {
    let cluster = Cluster(vec![Node::start(SHARDIS.launcher()), Node::start(SHARDIS.launcher())]);
    cluster.running().for_each(|node| node.ok(request!["CLUSTER", "SET-CONFIG-EPOCH", i64::MAX]));
    cluster[0].ok("CLUSTER ADDSLOTSRANGE 0 16383");
    cluster[0].meet(&cluster[1]);
    wait_until("the other has heard of the slots", || cluster[1].is_up());
    let next = (i64::MAX as u64 + 1).to_string();
    wait_until("their collision is resolved", || {
        cluster.running().all(|node| node.info("cluster_current_epoch") == next)
    });
    let mut subscriber = cluster[1].client();
    subscriber.call("SUBSCRIBE news");
    cluster[0].call("PUBLISH news heard");
    assert_eq!(subscriber.read(), Value::bulks(["message", "news", "heard"]));
}

#[test]
fn the_bus_listens_only_on_the_bind_addresses() {
    let node = Node::start(SHARDIS.launcher());
    let port = node.server().port_for("cluster-port");
    let sockets = std::fs::read_to_string("/proc/net/tcp").unwrap();
    let listening = sockets.lines().filter_map(|line| {
        let fields: Vec<_> = line.split_whitespace().collect();
        fields[1].strip_suffix(&format!(":{port:04X}")).filter(|_| fields[3] == "0A")
    });
    assert_eq!(listening.collect::<Vec<_>>(), ["0100007F"]);
    assert!(node.call("CONFIG SET bind ::1").is_error("ERR"));
}

#[test]
fn with_tls_the_bus_replication_and_migrate_are_encrypted_and_clients_get_their_own_kind_of_port() {
    let (authority, impostor) = (Authority::new(), Authority::new());
    let start = |kind: Kind, issuer: &Authority| {
        Node::start(
            (kind.launcher().set_free_port("tls-port"))
                .set("tls-cert-file", issuer.path("server.crt"))
                .set("tls-key-file", issuer.path("server.key"))
                .set("tls-ca-cert-file", authority.path("ca.crt"))
                .set_all(&[
                    ("tls-cluster", "yes"),
                    ("tls-replication", "yes"),
                    ("tls-auth-clients", "no"),
                ]),
        )
    };
    let kinds = [SHARDIS, Kind::Peer(Peer::OldRedis), SHARDIS];
    let cluster = Cluster(kinds.iter().map(|&kind| start(kind, &authority)).collect());
    let tls_port = |index: usize| cluster[index].server().port_for("tls-port");
    cluster[0].ok("CLUSTER ADDSLOTSRANGE 0 9999");
    cluster[1].ok("CLUSTER ADDSLOTSRANGE 10000 16383");
    let stranger = start(SHARDIS, &impostor);
    stranger.meet(&cluster[0]);
    cluster.introduce();
    assert_eq!(cluster[0].line_of(&stranger), None);
    assert_link_is_dropped(&cluster[0], b"RCmb\0\0\0\x10\0\x01\0\0\0\x09\0\0");

    let moved = |port| Value::error(&format!("MOVED 15495 127.0.0.1:{port}"));
    assert_eq!(cluster[0].call("GET {a}"), moved(cluster[1].port()));
    assert_eq!(authority.client(cluster[0].server()).call("GET {a}"), moved(tls_port(1)));

    cluster[0].client().pipeline(["SET {b} moved", "SET {f} copied"]);
    cluster[2].ok(request!["CLUSTER", "SETSLOT", 3300, "IMPORTING", cluster[0].id]);
    cluster[0].ok(request!["MIGRATE", "127.0.0.1", tls_port(2), "{b}", 0, 30_000]);
    assert_eq!(cluster[2].client().pipeline(["ASKING", "GETDEL {b}"])[1], Value::bulk("moved"));
    cluster[2].ok(request!["CLUSTER", "REPLICATE", cluster[0].id]);
    wait_until("the replica has synced", || cluster[2].call("KEYS *") == Value::bulks(["{f}"]));
    assert_eq!(cluster[2].client().info_number("master_port"), u64::from(tls_port(0)));
}
