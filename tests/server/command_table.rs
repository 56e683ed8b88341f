//! COMMAND: what clients and proxies learn about each command.

use std::collections::BTreeSet;

use crate::support::{Launcher, Peer, Protocol, Server, Value, assert_script_matches_redis};

const FROM_REDIS_8: [&str; 3] = ["hgetdel", "hgetex", "hsetex"];
/// In 7.4 these have the flag `denyoom`, which Redis 8 has dropped.
const DENY_OOM_IN_7_4: [&str; 4] = ["hexpire", "hexpireat", "hpexpire", "hpexpireat"];

fn names(list: &Value) -> BTreeSet<String> {
    list.items().iter().map(Value::text).collect()
}

#[test]
fn every_command_is_described_as_in_redis() {
    assert_described_as_in(Peer::Redis, |name| !FROM_REDIS_8.contains(&name));
    assert_described_as_in(Peer::NewRedis, |name| FROM_REDIS_8.contains(&name));
}

fn assert_described_as_in(peer: Peer, is_compared: impl Fn(&str) -> bool) {
    let (shardis, redis) = (Server::shardis(1), Server::peer(peer));
    for protocol in [Protocol::Resp2, Protocol::Resp3] {
        let mut clients = [&shardis, &redis].map(|server| server.client().speaking(protocol));
        let listed = names(&clients[0].call("COMMAND LIST"));
        assert!(listed.contains("get") && listed.contains("client|id"), "{listed:?}");
        let mut differences = Vec::new();
        for name in listed.into_iter().filter(|it| !it.starts_with("shardis") && is_compared(it)) {
            let [ours, mut theirs] = clients.each_mut().map(|client| {
                let reply = client.call(request!["COMMAND", "INFO", name]);
                // Name, arity, flags, first key, last key, step and ACL categories.
                reply.items()[0].as_items().map_or(Vec::new(), |row| row[..7].to_vec())
            });
            if DENY_OOM_IN_7_4.contains(&name.as_str()) {
                let flags = ["write", "denyoom", "fast"].map(Value::simple);
                theirs[2] = theirs[2].clone().map_items(|_| flags.into());
            }
            if ours != theirs {
                differences.push(format!("Shardis: {ours:?}\nRedis:   {theirs:?}"));
            }
        }
        assert!(differences.is_empty(), "{}", differences.join("\n"));
    }
}

#[test]
fn command_count_list_and_the_full_table_agree() {
    let server = Server::shardis(2);
    let mut client = server.client();
    let table = client.call("COMMAND");
    assert_eq!(client.call("COMMAND COUNT").int(), table.items().len() as i64);
    let with_subcommands =
        table.items().iter().flat_map(|row| row.items()[9].items().iter().chain([row]));
    let described: BTreeSet<_> = with_subcommands.map(|row| row.items()[0].text()).collect();
    assert_eq!(names(&client.call("COMMAND LIST")), described);

    let matching = names(&client.call("COMMAND LIST FILTERBY PATTERN MSET*"));
    assert_eq!(Vec::from_iter(matching), ["mset", "msetnx"]);
    let strings = names(&client.call("COMMAND LIST FILTERBY ACLCAT string"));
    assert!(strings.contains("append") && !strings.contains("del"), "{strings:?}");
}

#[test]
fn getkeys_finds_the_keys_that_redis_finds() {
    assert_script_matches_redis(
        &[],
        "COMMAND GETKEYS GET k; COMMAND GETKEYS set k v EX 1; COMMAND GETKEYS MSET a 1 b 2;
         COMMAND GETKEYS DEL a b a; COMMAND GETKEYS COPY a b DB 1; COMMAND GETKEYS LCS a b LEN;
         COMMAND GETKEYS OBJECT ENCODING k; COMMAND GETKEYS GET; COMMAND GETKEYS GET a b;
         COMMAND GETKEYS PING; COMMAND GETKEYS KEYS *; COMMAND GETKEYS NOSUCH k; COMMAND GETKEYS;
         COMMAND INFO nosuch; COMMAND LIST FILTERBY; COMMAND COUNT 1; COMMAND NOSUCH",
    );
}

#[test]
fn a_removed_command_is_not_listed_and_a_renamed_one_keeps_its_secret() {
    let file = "rename-command CONFIG \"\"\nrename-command KEYS secret";
    let servers = [Server::shardis(1), Launcher::shardis(1).config_file(file).start()];
    let [all, left] = servers.each_ref().map(|server| names(&server.client().call("COMMAND LIST")));
    assert_eq!(left, all.into_iter().filter(|name| !name.starts_with("config")).collect());
    let [all, left] = servers.each_ref().map(|server| server.client().call("COMMAND COUNT").int());
    assert_eq!(left, all - 1);
    assert_eq!(servers[1].client().call("COMMAND").items().len() as i64, left);
}
