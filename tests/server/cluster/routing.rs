//! Redirections and refusals, compared with those of a Redis cluster.
//!
//! `{b}` is in slot 3300 and `{f}` in 3168, on the first of two nodes. `{a}` is in 15495.

use super::harness::{Cluster, Kind, Node};
use crate::support::{Client, Peer, Protocol, Request, Value, wait_until};

/// Runs a script on a cluster of two of each kind, and compares the replies. A line starts with
/// its node, and `ID0`, `ID1`, `PORT0` and `PORT1` stand for the nodes' own.
#[track_caller]
fn assert_routes_as_redis(script: &str) {
    let lines: Vec<_> =
        script.split([';', '\n']).map(str::trim).filter(|it| !it.is_empty()).collect();
    let run = |kind| -> Vec<String> {
        let cluster = Cluster::of(&[kind; 2], 2);
        let names: Vec<_> = (cluster.0.iter().enumerate())
            .flat_map(|(index, node)| {
                [
                    (format!("ID{index}"), node.id.clone()),
                    (format!("PORT{index}"), node.port().to_string()),
                ]
            })
            .collect();
        let mut clients: Vec<_> = cluster.0.iter().map(Node::client).collect();
        let answer = |line: &&str| {
            let text =
                names.iter().fold(line[2..].to_owned(), |text, (name, it)| text.replace(name, it));
            // A script's source is one word, with `~` for a space and `^` for a line break.
            let word = |word: &str| {
                word.replace('~', " ").replace('^', "\n").replace("''", "").into_bytes()
            };
            let request = Request(text.split(' ').map(word).collect());
            let reply = format!("{:?}", clients[usize::from(line.starts_with('1'))].call(request));
            names.iter().fold(reply, |reply, (name, it)| reply.replace(it, name))
        };
        lines.iter().map(answer).collect()
    };
    let (theirs, ours) = (run(Kind::Peer(Peer::Redis)), run(Kind::Shardis(3)));
    let differences: Vec<_> = (0..lines.len())
        .filter(|&it| ours[it] != theirs[it])
        .map(|it| format!("#{it} {}\n  ours:   {}\n  theirs: {}", lines[it], ours[it], theirs[it]))
        .collect();
    assert!(differences.is_empty(), "{}", differences.join("\n"));
}

#[test]
fn requests_for_other_nodes_or_several_slots_are_turned_away() {
    assert_routes_as_redis(
        "0 SET {b}1 x; 0 GET {a}; 1 GET {b}1; 0 MGET {b}1 {b}2; 0 MGET {b}1 {f}; 0 MGET {a} {b}
        0 MSET {b}1 y {b}2; 0 DEL {b}1 {f}; 0 RENAME {b}1 {b}2; 0 RENAME {b}2 {f}; 0 BLPOP {a} 0
        0 ASKING; 0 GET {a}; 0 READONLY; 0 GET {a}; 0 READWRITE; 0 WATCH {a}; 0 WATCH {b} {f}
        0 SPUBLISH {a} x; 0 SPUBLISH {b} x; 0 SSUBSCRIBE {a}; 0 SSUBSCRIBE {b} {f}; 0 PUBLISH {a} x
        0 SELECT 0; 0 SELECT 1; 0 SELECT x; 0 MOVE {b}2 0; 0 SWAPDB 0 0; 0 COPY {b}2 {b}3 DB 0
        0 COPY {b}2 {b}4 DB 1; 0 REPLICAOF NO ONE; 0 SLAVEOF 127.0.0.1 PORT1; 0 FAILOVER
        0 RPUSH {b}l 2 1; 0 SORT {b}l BY nosort; 0 SORT {b}l BY w*; 0 SORT {b}l BY {b}* GET # GET {b}*
        0 SORT {b}l GET {f}*; 0 SORT {b}l GET *{b}; 0 SORT {b}l STORE {f}; 0 DBSIZE
        0 CONFIG GET databases; 0 INFO cluster; 0 XREAD STREAMS {b}s {f}s 0 0
        0 MULTI; 0 SET {b}1 t; 0 DBSIZE; 0 GET {b}1; 0 EXEC
        0 MULTI; 0 SET {b}1 u; 0 SET {f} u; 0 EXEC; 0 GET {b}1; 0 EXEC
        0 MULTI; 0 SET {b}1 u; 0 GET {a}; 0 EXEC; 0 MULTI; 0 PING; 0 EXEC
        0 WATCH {f}; 0 SET {f} 1; 0 MULTI; 0 GET {b}1; 0 EXEC
        0 EVAL return~1 1 {a}; 0 EVAL return~1 2 {b} {f}; 0 EVAL return~redis.call('get','{f}') 1 {b}
        0 EVAL return~redis.pcall('get','{a}') 0; 0 EVAL return~redis.pcall('mget','{b}','{f}') 0
        0 EVAL #!lua^return~redis.pcall('get','{f}') 1 {b}
        0 EVAL #!lua^redis.call('get','{b}')~return~redis.pcall('get','{f}') 0
        0 EVAL #!lua~flags=allow-cross-slot-keys^return~redis.pcall('get','{f}') 1 {b}
        0 EVAL #!lua~flags=no-cluster^return~1 0
        0 CONFIG SET cluster-preferred-endpoint-type unknown-endpoint; 0 GET {a}; 0 CLUSTER SLOTS
        0 CONFIG SET cluster-preferred-endpoint-type hostname cluster-announce-hostname first
        0 GET {a}; 0 CLUSTER SLOTS
        0 CLUSTER DELSLOTS 3300; 0 GET {b}; 0 MGET {b} {f}; 0 GET {f}; 0 GET {a}; 0 SPUBLISH {f} x
        0 EVAL return~redis.pcall('get','{f}') 0; 0 CONFIG SET cluster-allow-reads-when-down yes
        0 GET {f}; 0 SET {f} 2; 0 EVAL return~redis.pcall('del','{f}') 0
        0 XREAD BLOCK 0 STREAMS {f}s $
        0 CONFIG SET cluster-allow-pubsubshard-when-down no; 0 SPUBLISH {f} x",
    );
}

#[test]
fn a_moving_slot_is_served_wherever_its_keys_are() {
    assert_routes_as_redis(
        "0 MSET {b}1 1 {b}2 2 {b}3 3; 1 CLUSTER SETSLOT 3300 IMPORTING ID0
        0 WATCH {f}; 0 MULTI; 0 GET {b}1; 0 EXEC
        0 CLUSTER SETSLOT 3300 MIGRATING ID1; 0 GET {b}1; 0 GET {b}9; 0 SET {b}9 9; 0 MGET {b}1 {b}9
        0 MGET {b}8 {b}9; 0 SPUBLISH {b} x; 0 EVAL return~1 1 {b}9; 0 EVAL return~redis.pcall('get','{b}9') 0
        0 EVAL return~redis.pcall('mget','{b}1','{b}9') 0
        1 GET {b}9; 1 ASKING; 1 SET {b}9 9; 1 GET {b}9; 1 ASKING; 1 PING; 1 GET {b}9
        1 ASKING; 1 MGET {b}9 {b}1; 1 ASKING; 1 MGET {b}1 {b}1; 1 ASKING; 1 EVAL return~redis.call('get','{b}9') 0
        1 ASKING; 1 MULTI; 1 GET {b}9; 1 INCR {b}9; 1 EXEC; 1 GET {b}9
        1 ASKING; 1 MULTI; 1 INCR {b}9; 1 GET {b}1; 1 EXEC
        0 MULTI; 0 DEL {b}3; 0 GET {b}3; 0 EXEC
        0 CLUSTER COUNTKEYSINSLOT 3300; 0 MIGRATE 127.0.0.1 PORT1 '' 0 5000 KEYS {b}1 {b}7; 0 GET {b}1
        0 CLUSTER GETKEYSINSLOT 3300 9; 0 CLUSTER GETKEYSINSLOT 3300 0; 0 CLUSTER SETSLOT 3300 NODE ID1
        0 MIGRATE 127.0.0.1 PORT1 {b}2 0 5000; 0 MIGRATE 127.0.0.1 PORT1 {b}2 0 5000
        0 CLUSTER SETSLOT 3300 STABLE; 0 GET {b}2; 0 CLUSTER SETSLOT 3300 NODE ID1
        1 CLUSTER SETSLOT 3300 NODE ID1; 0 GET {b}2; 1 MGET {b}1 {b}2 {b}9; 1 CLUSTER SLOTS",
    );
}

#[test]
fn mistakes_in_cluster_commands_get_redis_errors() {
    assert_routes_as_redis(
        "0 CLUSTER ADDSLOTS 1; 0 CLUSTER ADDSLOTS 16384; 0 CLUSTER ADDSLOTS x; 0 CLUSTER DELSLOTS 1 1
        0 CLUSTER DELSLOTSRANGE 5 4; 0 CLUSTER DELSLOTSRANGE 1 2 3; 0 CLUSTER DELSLOTSRANGE 1 5 5 6
        0 MULTI; 0 CLUSTER DELSLOTSRANGE 1 5; 0 CLUSTER DELSLOTS 3; 0 CLUSTER ADDSLOTS 1 2
        0 CLUSTER ADDSLOTSRANGE 3 6; 0 CLUSTER ADDSLOTSRANGE 3 5; 0 CLUSTER BUMPEPOCH; 0 EXEC
        0 CLUSTER BUMPEPOCH; 0 CLUSTER SET-CONFIG-EPOCH -1; 0 CLUSTER SET-CONFIG-EPOCH 9
        0 CLUSTER SETSLOT 1 IMPORTING ID1; 1 CLUSTER SETSLOT 1 MIGRATING ID0; 0 CLUSTER SETSLOT 1 NODE x
        0 CLUSTER SETSLOT 1 MIGRATING x; 0 CLUSTER SETSLOT 1 STABLE x; 0 CLUSTER SETSLOT -1 STABLE
        0 CLUSTER COUNTKEYSINSLOT 16384; 0 CLUSTER COUNTKEYSINSLOT x; 0 CLUSTER GETKEYSINSLOT 1 -1
        0 CLUSTER KEYSLOT {b}; 0 CLUSTER MYID; 0 CLUSTER FORGET ID0; 0 CLUSTER FORGET x
        0 CLUSTER MEET 127.0.0.1 x; 0 CLUSTER MEET 127.0.0.1 1 x; 0 CLUSTER MEET nowhere 1
        0 CLUSTER MEET 127.0.0.1 65535; 0 CLUSTER MEET 127.0.0.1 1 2 3
        0 CLUSTER REPLICATE ID0; 0 CLUSTER REPLICATE ID1; 0 CLUSTER REPLICATE x; 0 CLUSTER REPLICAS ID1
        0 CLUSTER SLAVES x; 0 CLUSTER COUNT-FAILURE-REPORTS ID1; 0 CLUSTER COUNT-FAILURE-REPORTS x
        0 CLUSTER FAILOVER; 0 CLUSTER FAILOVER x; 0 CLUSTER FAILOVER FORCE x; 0 CLUSTER RESET x
        1 SET {a} 1; 1 CLUSTER RESET; 1 CLUSTER FLUSHSLOTS; 0 CLUSTER SAVECONFIG
        0 CLUSTER FORGET ID1; 0 CLUSTER FORGET ID1; 0 CLUSTER FLUSHSLOTS; 0 CLUSTER SLOTS
        0 CLUSTER RESET HARD; 0 CLUSTER SET-CONFIG-EPOCH 9; 0 CLUSTER SET-CONFIG-EPOCH 9",
    );
}

fn give_slot(cluster: &Cluster, slot: usize) {
    cluster[1].ok(request!["CLUSTER", "SETSLOT", slot, "IMPORTING", cluster[0].id]);
    cluster[1].ok(request!["CLUSTER", "SETSLOT", slot, "NODE", cluster[1].id]);
}

#[test]
fn blocked_clients_and_shard_subscribers_are_told_when_their_slot_leaves() {
    let cluster = Cluster::of(&[Kind::Shardis(4); 2], 2);
    let block = |command: &str| -> Client {
        let mut client = cluster[0].client();
        client.send(command);
        client
    };
    let mut leaving = ["BLPOP {b}1 {b}2 0", "BLMOVE {b}1 {b}2 LEFT LEFT 0"].map(block);
    let mut staying = block("XREAD BLOCK 0 STREAMS {f} $");
    let mut subscribers =
        [Protocol::Resp2, Protocol::Resp3].map(|it| cluster[0].client().speaking(it));
    subscribers.iter_mut().for_each(|client| _ = client.call("SSUBSCRIBE {b}news"));
    wait_until("all are blocked", || cluster[0].client().info_number("blocked_clients") == 3);

    give_slot(&cluster, 3300);
    let moved = Value::error(&format!("MOVED 3300 {}", cluster[1].address()));
    leaving.iter_mut().for_each(|client| assert_eq!(client.read(), moved));
    for client in &mut subscribers {
        let farewell = [Value::bulk("sunsubscribe"), Value::bulk("{b}news"), Value::Int(0)];
        assert_eq!(client.read().items(), farewell);
        assert_eq!(client.call("EXISTS {f}"), Value::Int(0));
    }
    assert_eq!(cluster[0].client().info_number("blocked_clients"), 1);
    cluster[0].ok("CLUSTER DELSLOTS 0");
    assert_eq!(staying.read(), Value::error("CLUSTERDOWN The cluster is down"));
}

#[test]
fn a_transaction_is_judged_again_at_exec() {
    let cluster = Cluster::of(&[Kind::Shardis(4); 2], 2);
    let mut client = cluster[0].client();
    client.pipeline(["SET {b}1 1", "WATCH {f}", "MULTI", "INCR {b}1", "SET {b}2 2"]);
    cluster[0].ok(request!["CLUSTER", "SETSLOT", 3300, "MIGRATING", cluster[1].id]);
    assert!(client.call("EXEC").is_error("TRYAGAIN"));
    // Nothing ran, and the watch is gone.
    let replies = client.pipeline(["SET {f} 1", "MULTI", "GET {b}1", "EXEC"]);
    assert_eq!(replies[3], Value::bulks(["1"]));
}

#[test]
fn a_replica_serves_reads_only_when_asked_and_a_lost_slots_keys_go_from_it_too() {
    let cluster = Cluster::of(&[Kind::Shardis(3); 3], 2);
    let (primary, replica) = (&cluster[0], &cluster[2]);
    primary.client().pipeline((0..2000).map(|number| request!["SET", format!("{{b}}{number}"), 1]));
    primary.ok("SET {f} kept");
    wait_until("the replica has the keys", || replica.call("DBSIZE") == Value::Int(2001));
    let (mut client, moved) = (replica.client(), format!("MOVED 3168 {}", primary.address()));
    assert_eq!(client.call("GET {f}"), Value::error(&moved));
    client.ok("READONLY");
    assert_eq!(client.own_info("flags"), "r");
    assert_eq!(client.call("GET {f}"), Value::bulk("kept"));
    assert_eq!(client.call("DEL {f}"), Value::error(&moved));
    assert_eq!(client.call(request!["EVAL", "#!lua\nreturn 1", 1, "{f}"]), Value::error(&moved));
    assert!(client.call("GET {a}").is_error("MOVED 15495"));
    assert_eq!(client.call("CLUSTER COUNTKEYSINSLOT 3300"), Value::Int(2000));

    give_slot(&cluster, 3300);
    wait_until("the slot's keys are gone", || replica.call("DBSIZE") == Value::Int(1));
    assert_eq!(primary.call("KEYS *"), Value::bulks(["{f}"]));

    client.ok("CLUSTER RESET");
    assert_eq!((client.call("DBSIZE"), client.info("role")), (Value::Int(0), "master".into()));
}

#[test]
fn any_range_of_slots_is_spread_over_every_shard() {
    let node = Node::start(Kind::Shardis(4).launcher().set("cluster-require-full-coverage", "no"));
    node.ok("CLUSTER ADDSLOTSRANGE 0 999");
    let mut client = node.client();
    client.pipeline((0..2000).map(|number| request!["SET", number, 1]));
    assert_eq!(client.info("redis_mode"), "cluster");
    let shards = client.call("INFO shards").text();
    let counts = shards.split([',', ':', '\r']).filter_map(|field| field.strip_prefix("keys="));
    assert_eq!(counts.filter(|&count| count != "0").count(), 4, "{shards}");
}
