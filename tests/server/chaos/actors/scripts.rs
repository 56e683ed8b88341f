//! Scripts and functions that hold few shards, while what decides those shards keeps changing.

use fastrand::Rng;

use super::any;
use crate::chaos::connection::{Connection, Interrupted, Write};
use crate::chaos::ledger::LISTS;
use crate::support::{Client, Request, Value};

const WITH_HELPER: &str = "local rcall = redis.call
    local function append(key) rcall('rpush', key, ARGV[1]) end
    for i = 1, #KEYS do append(KEYS[i]) end return ARGV[1]";
/// Holds its key's shard under `script-key-scope tag`, and otherwise all.
const BY_PREFIX: &str = "redis.call('set', ARGV[1] .. ':last', ARGV[2]) return ARGV[2]";

/// They do the same, on their keys' shards, on the first shard too, and on all shards.
const VERSIONS: [&str; 3] = [
    "for _, key in ipairs(keys) do redis.call('rpush', key, args[1]) end",
    "calls = calls + 1 for _, key in ipairs(keys) do redis.call('rpush', key, args[1]) end",
    "for _, key in ipairs(keys) do redis.call('rpush', key:sub(1), args[1]) end",
];

fn load(body: &str) -> Request {
    let source = format!(
        "#!lua name=changing\nlocal calls = 0
         redis.register_function('changing', function(keys, args) {body} return args[1] end)"
    );
    request!["FUNCTION", "LOAD", "REPLACE", source]
}

pub fn prepare(client: &mut Client) {
    assert_eq!(client.call(load(VERSIONS[0])), Value::bulk("changing"));
}

pub fn write(connection: &mut Connection, rng: &mut Rng) -> Result<(), Interrupted> {
    let writes = [(); 2].map(|()| {
        let (token, count) = (connection.token(), rng.usize(1..=2));
        let keys = rng.choose_multiple(LISTS.iter().cloned(), count);
        let [command, name] = any(&[["EVAL", WITH_HELPER], ["FCALL", "changing"]], rng);
        let requests = vec![request![command, name, count].with(&keys).with([&token])];
        Write { token, keys, requests, is_answer: |reply, token| *reply == Value::bulk(token) }
    });
    connection.write(&writes)?;
    let (token, tag) = (connection.token(), format!("{{queue{}}}", rng.u8(..4)));
    let request = request!["EVAL", BY_PREFIX, 1, tag, tag, token];
    connection.call(request, |reply| *reply == Value::bulk(&token)).map(drop)
}

/// Its script is often new, so that it starts on one shard and has to be run again.
pub fn read(connection: &mut Connection, rng: &mut Rng) -> Result<(), Interrupted> {
    let source = format!("redis.call('llen', ARGV[1]) return ARGV[2] -- {}", rng.u16(..200));
    let (token, [declared, read]) = (connection.token(), [(); 2].map(|()| any(&LISTS[..], rng)));
    let request = request!["EVAL_RO", source, 1, declared, read, token];
    connection.call(request, |reply| *reply == Value::bulk(&token)).map(drop)
}

pub fn reroute(connection: &mut Connection, rng: &mut Rng) -> Result<(), Interrupted> {
    if rng.bool() {
        return connection
            .call(load(VERSIONS[rng.usize(..VERSIONS.len())]), |it| *it == Value::bulk("changing"))
            .map(drop);
    }
    let request = request!["CONFIG", "SET", "script-key-scope", any(&["any", "tag"], rng)];
    connection.call(request, |reply| *reply == Value::ok()).map(drop)
}
