//! Scripts and functions wait only for the shards of their keys.

use super::{client_on_each_of, eval, library, tag_on_each_shard};
use crate::support::{Launcher, Request, Server, Value, wait_until};

const ENDLESS: &str = "redis.call('get', KEYS[1])
    redis.log(redis.LOG_WARNING, 'the script has begun') while true do end";

const WITH_HELPERS: &str = "local rcall = redis.call
    local function bump(key) return rcall('incr', key) end
    local own = KEYS[1] bump(own) return bump(own .. ':count')";
/// As job queues do, it makes keys from a prefix among its arguments.
const BY_PREFIX: &str = "return redis.call('incr', ARGV[1] .. ':jobs')";
const READING: &str = "return redis.call('exists', ARGV[1] .. ':absent')";

const COUNTING: &str = "#!lua name=counting\nlocal calls = 0
    redis.register_function('counting', function(keys)
        calls = calls + 1 return redis.call('incrby', keys[1] .. ':sum', calls)
    end)";

/// Makes each request for every shard but the last, from every thread but the last.
fn complete_beside_a_held_shard(scope: &str, requests: impl Fn(&[String]) -> Vec<Request>) {
    for shards in [3, 5] {
        let launcher = Launcher::shardis(shards).set("busy-reply-threshold", "0");
        let server = launcher.set("script-key-scope", scope).start();
        let (mut clients, tags) = (client_on_each_of(&server, shards), tag_on_each_shard(shards));
        let bodies = [("helpers", WITH_HELPERS), ("prefix", BY_PREFIX), ("reading", READING)];
        for source in
            bodies.map(|(name, body)| library(name, body)).iter().chain([&COUNTING.into()])
        {
            assert!(!clients[0].call(request!["FUNCTION", "LOAD", source]).is_error(""));
        }
        let (holder, others) = clients.split_last_mut().unwrap();
        holder.send(eval(ENDLESS, &tags[shards - 1..]));
        wait_until("the script has begun", || server.log().contains("the script has begun"));
        for thread in 0..others.len() {
            for request in tags[..shards - 1].chunks(1).flat_map(&requests) {
                let reply = others[thread].call(&request);
                assert!(matches!(reply, Value::Int(_)), "{request:?} gave {reply:?}");
                let bystander = (thread + 1) % others.len();
                others[bystander].ok(request!["SET", format!("{}:other", tags[bystander]), 1]);
            }
        }
    }
}

#[test]
fn proved_scripts_and_functions_complete_beside_a_held_shard() {
    complete_beside_a_held_shard("any", |tag| {
        let call = |name| request!["FCALL", name, 1].with(tag);
        vec![eval(WITH_HELPERS, tag), call("helpers"), call("counting")]
    });
}

#[test]
fn scripts_and_functions_that_cannot_write_complete_beside_a_held_shard() {
    complete_beside_a_held_shard("any", |tag| {
        let computed = "return redis.call(ARGV[2], ARGV[1])";
        let flagged = format!("#!lua flags=no-writes\n{computed}");
        let starts =
            [["EVAL_RO", computed], ["EVAL", &flagged], ["EVAL", READING], ["FCALL", "reading"]];
        starts.map(|[command, name]| request![command, name, 1, tag[0], tag[0], "exists"]).into()
    });
}

#[test]
fn scripts_and_functions_that_are_held_to_tags_complete_beside_a_held_shard() {
    complete_beside_a_held_shard("tag", |tag| {
        vec![eval(BY_PREFIX, tag).with(tag), request!["FCALL", "prefix", 1].with(tag).with(tag)]
    });
}

#[test]
fn a_library_that_keeps_state_has_one_whichever_keys_it_is_called_with() {
    let server = Server::shardis(4);
    let (mut clients, tags) = (client_on_each_of(&server, 4), tag_on_each_shard(4));
    clients[0].call(request!["FUNCTION", "LOAD", COUNTING]);
    for call in 1..=24 {
        let key = format!("{}{call}", tags[call % 4]);
        assert_eq!(
            clients[call % 3].call(request!["FCALL", "counting", 1, key]).int(),
            call as i64
        );
    }
}

#[test]
fn a_client_blocked_across_shards_is_served_right_after_a_write_to_a_derived_key() {
    let (server, tags) = (Server::shardis(4), tag_on_each_shard(4));
    let (mut waiter, mut client) = (server.client(), server.client());
    let list = format!("{}:list", tags[1]);
    waiter.send(request!["BLPOP", list, tags[2], 0]);
    wait_until("the client blocks", || client.info_number("blocked_clients") == 1);
    let push = eval("return redis.call('rpush', KEYS[1] .. ':list', 'job')", &tags[1..2]);
    assert_eq!(client.pipeline([push, request!["LPOP", list]]), [Value::Int(1), Value::NullBulk]);
    assert_eq!(waiter.read(), Value::bulks([list.as_str(), "job"]));
}
