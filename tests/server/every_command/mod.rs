//! Every command and subcommand that COMMAND lists is run, and succeeds. A new one needs a request
//! in `tour.txt`, or a scene here if one connection and plain words are not enough for it.

use std::collections::BTreeSet;
use std::fs;

use crate::cluster::{Cluster, Kind};
use crate::support::{Client, Launcher, Peer, Server, Value, wait_until};

/// `monitoring::statistics` checks their errors.
const ALWAYS_REFUSED: [&str; 3] = ["module|load", "module|loadex", "module|unload"];

const LIBRARY: &str = "#!lua name=library
    redis.register_function{function_name='seven', callback=function() return 7 end, flags={'no-writes'}}
    redis.register_function('endless', function() while true do end end)";

/// The commands that have had a call that did not fail, by the server's own count.
fn succeeded(server: &Server) -> Vec<String> {
    let report = server.client().call("INFO commandstats").text();
    let rows = report.lines().filter_map(|line| line.strip_prefix("cmdstat_")?.split_once(':'));
    let has_succeeded = |figures: &str| {
        let figure = |name| figures.split(',').find_map(|pair| pair.strip_prefix(name));
        figure("calls=") != figure("failed_calls=")
    };
    rows.filter(|(_, figures)| has_succeeded(figures)).map(|(name, _)| name.into()).collect()
}

fn tour() -> Vec<String> {
    let start = |launcher: Launcher| {
        let users = launcher.dir().join("users.acl");
        fs::write(&users, "").unwrap();
        launcher.config_file("").set("aclfile", users).set("enable-debug-command", "yes").start()
    };
    let [shardis, redis] = [Launcher::shardis(4), Launcher::peer(Peer::NewRedis)].map(start);
    let (mut ours, mut theirs) = (shardis.client(), redis.client());
    let lines = include_str!("tour.txt").lines().filter(|line| !line.starts_with('#'));
    for step in lines.flat_map(|line| line.split_terminator(';')).map(str::trim) {
        let request = step.trim_start_matches('~');
        let reply = ours.call(request);
        assert!(!reply.is_error(""), "{request}: {reply:?}");
        if request == step {
            assert_eq!(reply, theirs.call(request), "{request}");
        }
    }
    succeeded(&shardis)
}

fn help(listed: &BTreeSet<String>) -> Vec<String> {
    let server = Kind::Shardis(1).launcher().start();
    let mut client = server.client();
    for container in listed.iter().filter_map(|name| name.strip_suffix("|help")) {
        let lines = client.call(request![container, "HELP"]);
        assert!(lines.items()[0].text().starts_with(&container.to_uppercase()), "{lines:?}");
    }
    succeeded(&server)
}

fn functions_and_runaways() -> Vec<String> {
    let server = Launcher::shardis(2).set("busy-reply-threshold", "10").start();
    let (mut client, mut runner) = (server.client(), server.client());
    assert_eq!(client.call(request!["FUNCTION", "LOAD", LIBRARY]), Value::bulk("library"));
    let payload = client.call("FUNCTION DUMP");
    client.ok("FUNCTION DELETE library");
    client.ok(request!["FUNCTION", "RESTORE", payload.bytes()]);
    assert_eq!(client.pipeline(["FCALL seven 0", "FCALL_RO seven 0"]), [7, 7].map(Value::Int));
    assert_eq!(client.call("FUNCTION LIST").items().len(), 1);
    assert!(client.call("FUNCTION STATS").field("running_script").is_null());
    for (endless, kill) in [
        (request!["FCALL", "endless", 0], "FUNCTION KILL"),
        (request!["EVAL", "while true do end", 0], "SCRIPT KILL"),
    ] {
        runner.send(endless);
        wait_until("the server is busy", || client.call("PING").is_error("BUSY"));
        client.ok(kill);
        assert!(runner.read().is_error("ERR Script killed"));
    }
    client.ok("FUNCTION FLUSH");
    succeeded(&server)
}

fn payloads_and_streams() -> Vec<String> {
    let start = || Launcher::shardis(2).set("repl-diskless-sync-delay", "0").start();
    let (mut server, other) = (start(), start());
    let (mut client, mut monitor) = (server.client(), server.client());
    monitor.ok("MONITOR");
    client.ok("SET a text");
    assert!(monitor.read().text().ends_with(r#""SET" "a" "text""#));
    let payload = client.call("DUMP a");
    client.ok(request!["RESTORE", "b", 0, payload.bytes()]);
    client.ok(request!["RESTORE-ASKING", "c", 0, payload.bytes()]);
    client.ok(request!["MIGRATE", "127.0.0.1", other.port(), "", 0, 30_000, "KEYS", "b", "c"]);
    assert_eq!(other.client().call("MGET b c"), Value::bulks(["text"; 2]));

    let mut old_replica = server.client();
    old_replica.send("SYNC");
    wait_until("SYNC has made a replica", || client.info_number("connected_slaves") == 1);
    drop(old_replica);
    other.client().ok(request!["REPLICAOF", "127.0.0.1", server.port()]);
    let online = format!("port={},state=online", other.port());
    wait_until("the replica is online", || client.call("INFO").text().contains(&online));
    client.ok(request!["FAILOVER", "TO", "127.0.0.1", other.port()]);
    wait_until("the roles are swapped", || {
        other.client().info("role") == "master" && client.call("GET a") == Value::bulk("text")
    });

    let mut commands = succeeded(&server);
    client.send("SHUTDOWN NOSAVE NOW");
    commands.extend(server.wait_for_exit().success().then(|| "shutdown".into()));
    commands
}

fn run_all(client: &mut Client, script: &str) {
    for request in script.split(';') {
        let reply = client.call(request);
        assert!(!reply.is_error(""), "{request}: {reply:?}");
    }
}

/// `cluster::routing` compares replies with Redis's.
fn cluster() -> Vec<String> {
    let cluster = Cluster::of(&[Kind::Shardis(2); 2], 1);
    let (primary, replica) = (&cluster[0], &cluster[1]);
    let id = &primary.id;
    let questions = format!(
        "ASKING; READONLY; READWRITE; CLUSTER KEYSLOT a; CLUSTER COUNTKEYSINSLOT 0;
         CLUSTER GETKEYSINSLOT 0 1; CLUSTER LINKS; CLUSTER MYSHARDID; CLUSTER SHARDS; CLUSTER SLOTS;
         CLUSTER REPLICAS {id}; CLUSTER SLAVES {id}; CLUSTER COUNT-FAILURE-REPORTS {id}"
    );
    run_all(&mut primary.client(), &questions);
    replica.ok("CLUSTER FAILOVER TAKEOVER");
    wait_until("the replica has taken over", || replica.owns_slots());
    let orders = format!(
        "CLUSTER FORGET {id}; CLUSTER SETSLOT 0 STABLE; CLUSTER DELSLOTS 0; CLUSTER ADDSLOTS 0;
         CLUSTER DELSLOTSRANGE 0 9; CLUSTER BUMPEPOCH; CLUSTER FLUSHSLOTS; CLUSTER SAVECONFIG;
         CLUSTER RESET"
    );
    run_all(&mut replica.client(), &orders);
    assert!(!replica.owns_slots());
    [primary, replica].into_iter().flat_map(|node| succeeded(node.server())).collect()
}

#[test]
fn every_listed_command_succeeds() {
    let list = Server::shardis(1).client().call("COMMAND LIST");
    let listed: BTreeSet<_> = list.items().iter().map(Value::text).collect();
    assert!(listed.len() >= 379, "Redis 7.4 has more than these: {listed:?}");
    let scenes =
        [tour(), help(&listed), functions_and_runaways(), payloads_and_streams(), cluster()];
    let done: BTreeSet<_> = scenes.into_iter().flatten().collect();
    let is_container = |name: &&String| listed.contains(&format!("{name}|help"));
    let is_alone_a_command = |name: &&String| *name == "command";
    let left = listed.difference(&done).filter(|it| !is_container(it) || is_alone_a_command(it));
    assert_eq!(Vec::from_iter(left), ALWAYS_REFUSED);
}
