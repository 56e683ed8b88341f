//! Libraries and `script-key-scope` change while calls are on their way to their shards.

use super::{SHARDS, eval, library, tag_on_each_shard};
use crate::replication::{replica_of, shardis};
use crate::support::{Request, Server, Value, wait_until, while_writing};

const CHANGES: usize = 150;

/// They need one shard, all shards, and the first shard too.
fn version(number: usize) -> Request {
    let source = match number % 3 {
        0 => library("f", "return redis.call('incr', KEYS[1])"),
        1 => library("f", "redis.call('incr', ARGV[1]) return redis.call('incr', KEYS[1])"),
        _ => library("f", "calls = calls + 1 return redis.call('incr', KEYS[1])")
            .replace('\n', "\nlocal calls = 0 "),
    };
    request!["FUNCTION", "LOAD", "REPLACE", source]
}

#[test]
fn calls_keep_their_order_and_never_fail_while_their_library_is_replaced() {
    let (server, tags) = (Server::shardis(SHARDS), tag_on_each_shard(SHARDS));
    server.client().call(version(0));
    while_writing(
        &server,
        2,
        |writer, client| {
            for number in 0..CHANGES {
                match writer {
                    0 => client.pipeline([version(number)]),
                    _ => client.pipeline(["MULTI".into(), version(number), "EXEC".into()]),
                };
            }
        },
        |client| {
            let key = format!("{}{}", tags[2], client.call("CLIENT ID").int());
            let pair = [request!["FCALL", "f", 1, key, tags[3]], request!["INCR", key]];
            let counts = client.pipeline(pair.iter().cycle().take(40));
            assert!(counts.windows(2).all(|it| it[0].int() + 1 == it[1].int()), "{counts:?}");
        },
    );
}

#[test]
fn a_script_is_judged_by_the_scope_at_its_place_in_the_order() {
    let (server, tags) = (Server::shardis(SHARDS), tag_on_each_shard(SHARDS));
    let source = "local reply = redis.pcall('set', ARGV[1], 1)
        return {redis.call('get', KEYS[1]) or 'any', reply.err or 'allowed'}";
    while_writing(
        &server,
        1,
        |_, client| {
            for scope in ["tag", "any"].iter().cycle().take(CHANGES) {
                let (set, note) = (
                    request!["CONFIG", "SET", "script-key-scope", scope],
                    request!["SET", tags[1], scope],
                );
                client.pipeline(["MULTI".into(), set, note, "EXEC".into()]);
            }
        },
        |client| {
            for reply in client.pipeline(vec![eval(source, &tags[1..2]).with([&tags[2]]); 20]) {
                let (scope, outcome) = (reply.items()[0].text(), reply.items()[1].text());
                let expected = if scope == "tag" { "script-key-scope" } else { "allowed" };
                assert!(outcome.contains(expected), "{reply:?}");
            }
        },
    );
}

#[test]
fn a_replica_s_calls_never_fail_while_its_primary_replaces_their_library() {
    let (primary, tags) = (shardis(2).start(), tag_on_each_shard(SHARDS));
    let replica = replica_of(&primary, shardis(SHARDS));
    let load = |number: usize| {
        let body = ["redis.call('exists', keys[1])", "redis.call('exists', args[1])", "calls = 1"]
            [number % 3];
        let source = format!(
            "#!lua name=f\nlocal calls redis.register_function{{function_name = 'f',
             flags = {{'no-writes'}}, callback = function(keys, args) {body} return 1 end}}"
        );
        assert_eq!(
            primary.client().call(request!["FUNCTION", "LOAD", "REPLACE", source]),
            Value::bulk("f")
        );
    };
    let call = request!["FCALL_RO", "f", 1, tags[1], tags[2]];
    load(0);
    wait_until("the replica has the library", || replica.client().call(&call) == Value::Int(1));
    while_writing(
        &replica,
        1,
        |_, _| (0..CHANGES).for_each(load),
        |client| assert_eq!(client.pipeline([&call; 20]), vec![Value::Int(1); 20]),
    );
}
