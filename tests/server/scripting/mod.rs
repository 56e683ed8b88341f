//! Lua scripts and functions. `differential::scripts` compares their replies with Redis's.

mod atomicity;
mod busy;
mod cache;
mod environments;
mod function_payloads;
mod functions;
mod independence;
mod key_scope;
mod rerouting;
mod reruns;
mod sandbox;
mod string_hashing;

use crate::support::{Client, Request, Server, Value, key_on_each_shard, wait_until};

pub const SHARDS: usize = 4;

fn eval(source: &str, keys: &[String]) -> Request {
    request!["EVAL", source, keys.len()].with(keys)
}

/// A library called `name`, with one function of that name.
fn library(name: &str, body: &str) -> String {
    format!("#!lua name={name}\nredis.register_function('{name}', function(KEYS, ARGV) {body} end)")
}

/// A connection on each shard's thread, in shard order.
pub fn client_on_each_shard(server: &Server) -> Vec<Client> {
    client_on_each_of(server, SHARDS)
}

fn client_on_each_of(server: &Server, shards: usize) -> Vec<Client> {
    let follow = |(shard, key): (usize, &String)| {
        let mut client = server.client();
        wait_until("the connection has moved to its key's shard", || {
            client.pipeline(vec![request!["EXISTS", key]; 200]);
            client.own_info("shard") == shard.to_string()
        });
        client
    };
    key_on_each_shard("bait", shards).iter().enumerate().map(follow).collect()
}

/// A hash tag on each shard, with its braces.
fn tag_on_each_shard(shards: usize) -> Vec<String> {
    key_on_each_shard("tag", shards).iter().map(|tag| format!("{{{tag}}}")).collect()
}

#[track_caller]
fn assert_fails(reply: &Value, part: &str) {
    assert!(
        matches!(reply, Value::Error(wording) if wording.contains(part)),
        "no {part:?} in {reply:?}"
    );
}
