//! Commands that concern every shard, and that each shard runs alone.

mod figures;
mod listening;
mod loans;

use std::net::Ipv4Addr;

use crate::support::{Client, Launcher, Server, wait_until};

/// With a port for each shard's thread, and no end to its patience with a script.
fn launcher(shards: usize) -> Launcher {
    let launcher = Launcher::shardis(shards).set("busy-reply-threshold", "0");
    launcher.set_free_ports("shard-ports-from", shards).set_free_port("metrics-port")
}

fn client_on(server: &Server, shard: usize) -> Client {
    let port = server.port_for("shard-ports-from") + shard as u16;
    Client::connect((Ipv4Addr::LOCALHOST, port)).unwrap()
}

/// Holds a key's shard and its thread until [`release_shard`]. The slow log is the signal, as a
/// script can watch it and a client can empty it without any shard.
fn hold_shard(server: &Server, client: &mut Client, key: &str) {
    const SCRIPT: &str = "redis.call('get', KEYS[1])
        redis.log(redis.LOG_WARNING, 'the script has begun')
        while redis.call('slowlog', 'len') > 0 do end";
    client.ok("CONFIG SET slowlog-log-slower-than 0");
    client.call("PING");
    client.ok("CONFIG SET slowlog-log-slower-than -1");
    client.send(request!["EVAL", SCRIPT, 1, key]);
    wait_until("the script has begun", || server.log().contains("the script has begun"));
}

fn release_shard(client: &mut Client, holder: &mut Client) {
    client.ok("SLOWLOG RESET");
    assert!(holder.read().is_null());
}
