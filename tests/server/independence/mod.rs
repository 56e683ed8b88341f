//! Commands that concern every shard, and that each shard runs alone.

mod figures;
mod listening;
mod loans;

use crate::support::{Client, Server, key_on_each_shard, wait_until};

/// A connection on this shard's thread.
fn client_on(server: &Server, shard: usize, shards: usize) -> Client {
    let (mut client, key) = (server.client(), &key_on_each_shard("bait", shards)[shard]);
    wait_until("the connection has moved to its key's shard", || {
        client.own_info("shard") == shard.to_string() || {
            client.pipeline(vec![request!["EXISTS", key]; 200]);
            false
        }
    });
    client
}

/// Holds a key's shard and its thread, until `SCRIPT KILL`.
fn hold_shard(server: &Server, client: &mut Client, key: &str) {
    const ENDLESS: &str = "redis.call('get', KEYS[1])
        redis.log(redis.LOG_WARNING, 'the script has begun') while true do end";
    client.send(request!["EVAL", ENDLESS, 1, key]);
    wait_until("the script has begun", || server.log().contains("the script has begun"));
}
