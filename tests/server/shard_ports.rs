//! A port for each shard, and the cluster that clients then see.

use std::collections::BTreeSet;
use std::net::Ipv4Addr;

use crate::support::{
    Client, Launcher, Protocol, Server, Value, assert_script_matches_redis, keys_on_shard,
};

const SHARDS: usize = 3;

fn start() -> Server {
    Launcher::shardis(SHARDS).set_free_ports("shard-ports-from", SHARDS).start()
}

fn port_of(server: &Server, shard: usize) -> u16 {
    server.port_for("shard-ports-from") + shard as u16
}

fn client_of(server: &Server, shard: usize) -> Client {
    Client::connect((Ipv4Addr::LOCALHOST, port_of(server, shard))).unwrap()
}

#[test]
fn without_shard_ports_there_is_no_cluster() {
    assert_script_matches_redis(
        &[],
        "CLUSTER SLOTS; CLUSTER SHARDS; CLUSTER NODES; CLUSTER INFO; CLUSTER MYID; CLUSTER MYSHARDID;
         CLUSTER KEYSLOT k; CLUSTER KEYSLOT; CLUSTER; READONLY; READWRITE; ASKING",
    );
}

#[test]
fn a_connection_stays_on_its_port_s_thread_and_reaches_every_key() {
    let server = start();
    for shard in 0..SHARDS {
        let mut client = client_of(&server, shard);
        // Enough to move a connection of the main port.
        let foreign = keys_on_shard("key", (shard + 1) % SHARDS, SHARDS).next().unwrap();
        for _ in 0..4 {
            client.pipeline(vec![request!["INCR", foreign]; 512]);
        }
        assert_eq!(server.client().call(request!["GET", foreign]), Value::bulk(2048));
        assert_eq!(client.own_info("shard"), shard.to_string());
        ["READONLY", "READWRITE", "ASKING"].into_iter().for_each(|request| client.ok(request));
    }
    assert_eq!(server.client().info_number("connection_migrations"), 0);
}

#[test]
fn slots_shards_and_nodes_agree_and_send_each_key_to_its_shard() {
    let server = start();
    let mut main = server.client().speaking(Protocol::Resp3);
    let (slots, shards) = (main.call("CLUSTER SLOTS"), main.call("CLUSTER SHARDS"));
    assert_eq!((slots.items().len(), shards.items().len()), (SHARDS, SHARDS));
    assert_eq!(main.call("CLUSTER KEYSLOT {123456789}x"), Value::Int(0x31C3));
    assert!(main.call("CLUSTER INFO").text().contains("cluster_slots_ok:16384\r\n"));
    let (mut next_slot, mut ids) = (0, BTreeSet::new());
    for shard in 0..SHARDS {
        let (mut client, port) = (client_of(&server, shard), port_of(&server, shard));
        let [first, last, node] = slots.items()[shard].items() else { panic!("{slots:?}") };
        assert_eq!(std::mem::replace(&mut next_slot, last.int() + 1), first.int());
        let id = client.call("CLUSTER MYID");
        assert!(id.text().len() == 40 && ids.insert(id.text()), "{id:?}");
        assert_eq!(
            node.items()[..3],
            [Value::bulk("127.0.0.1"), Value::Int(port.into()), id.clone()]
        );

        let described = &shards.items()[shard];
        assert_eq!(described.field("slots").items(), [first.clone(), last.clone()]);
        let node = &described.field("nodes").items()[0];
        assert_eq!((node.field("id"), node.field("port").int()), (&id, port.into()));

        let nodes = client.call("CLUSTER NODES").text();
        let own: Vec<_> = nodes.lines().filter(|line| line.contains("myself")).collect();
        let (id, range) = (id.text(), first.int()..=last.int());
        let (epoch, spelled) = (shard + 1, format!("{}-{}", range.start(), range.end()));
        assert_eq!(
            own,
            [format!("{id} 127.0.0.1:{port}@0 myself,master - 0 0 {epoch} connected {spelled}")]
        );
        for key in keys_on_shard("key", shard, SHARDS).take(20) {
            assert!(range.contains(&client.call(request!["CLUSTER", "KEYSLOT", key]).int()));
        }
    }
    assert_eq!(next_slot, 16384);
    main.ok("CONFIG SET cluster-announce-ip 127.0.0.9");
    assert_eq!(main.call("CLUSTER NODES").text().matches(" 127.0.0.9:").count(), SHARDS);
}

fn scanned(client: &mut Client) -> BTreeSet<String> {
    let (mut cursor, mut keys) = (Value::bulk(0), BTreeSet::new());
    for _ in 0..1000 {
        let page = client.call(request!["SCAN", cursor.text()]);
        keys.extend(page.items()[1].items().iter().map(Value::text));
        cursor = page.items()[0].clone();
        if cursor == Value::bulk(0) {
            return keys;
        }
    }
    panic!("the scan does not end");
}

#[test]
fn dbsize_keys_and_scan_cover_a_port_s_own_shard_and_the_main_port_all() {
    let server = start();
    let keys_of = |shard| keys_on_shard("key", shard, SHARDS).take(100 + shard);
    let all: BTreeSet<_> = (0..SHARDS).flat_map(keys_of).collect();
    server.client().ok(request!["MSET"].with(all.iter().flat_map(|key| [key, key])));
    let shard_views =
        (0..SHARDS).map(|shard| (client_of(&server, shard), keys_of(shard).collect()));
    for (mut client, expected) in shard_views.chain([(server.client(), all)]) {
        let count = Value::Int(expected.len() as i64);
        assert_eq!(client.call("DBSIZE"), count);
        assert_eq!(scanned(&mut client), expected);
        let mut listed: Vec<_> = client.call("KEYS *").items().iter().map(Value::text).collect();
        listed.sort();
        assert_eq!(listed, Vec::from_iter(expected));
        // These have every shard at hand.
        assert_eq!(client.call("EVAL return(redis.call('dbsize')) 0"), count);
        let replies = client.pipeline(["MULTI", "RANDOMKEY", "DBSIZE", "EXEC"]);
        assert_eq!(replies[3].items()[1], count);
    }
}

#[test]
fn ports_that_collide_or_do_not_exist_are_refused() {
    for (port, first, phrase) in
        [("1", "65535", "no port 65536"), ("65001", "65000", "in use by `port`")]
    {
        let launcher = Launcher::shardis(2).set("port", port).set("shard-ports-from", first);
        let (_, complaint) = launcher.start_and_fail();
        assert!(complaint.contains(phrase), "{complaint}");
    }
}
