//! What must hold once a round's clients have stopped.

use std::fs;
use std::path::Path;
use std::time::Instant;

use super::disturbances::CACHE_PREFIX;
use super::ledger::{DATABASES, KEY_PREFIX, Ledger};
use super::promise::Promise;
use super::servers::{Servers, start_and_load};
use crate::persistence::{AOF_FOLDER, await_snapshot};
use crate::replication::{await_link, shardis};
use crate::support::{Client, PATIENCE, Server, Value, wait_until};

const MANIFEST: &str = "appendonly.aof.manifest";
const RELOADED_SHARDS: usize = 2;

/// Leaves the servers at rest and the ledger's keys empty, for the next round.
pub fn after_round(servers: &Servers, ledger: &Ledger) {
    let (primary, replica) = (&servers.primary.server, &servers.replica.server);
    await_link(replica);
    [primary, replica].into_iter().for_each(come_to_rest);
    let mut client = primary.client();
    ledger.audit(&mut client, "the primary");

    await_catch_up(servers);
    await_snapshot(&mut client);
    // Without WAITAOF: whatever was answered must be in the file already, under every policy.
    let launcher = shardis(RELOADED_SHARDS).set("port", servers.spare_port.to_string());
    copy_aof(primary.dir(), launcher.dir());
    let reloaded = start_and_load(&launcher.set("appendonly", "yes"));

    let expected = client.call("DEBUG DIGEST");
    for (server, copy) in [(replica, "the caught-up replica"), (&reloaded, "the reloaded AOF")] {
        let mut client = server.client();
        ledger.audit(&mut client, copy);
        let digest = client.call("DEBUG DIGEST");
        if digest != expected {
            broken!(Promise::EqualCopies, "{copy} has the digest {digest:?}, not {expected:?}");
        }
    }

    delete_keys(&mut client, &[KEY_PREFIX, CACHE_PREFIX]);
    await_catch_up(servers);
    await_snapshot(&mut replica.client());
}

/// Afterwards nothing changes the data: no eviction, and no request of a client that has left.
fn come_to_rest(server: &Server) {
    let mut client = server.client();
    client.ok("CONFIG SET maxmemory 0");
    let start = Instant::now();
    wait_until("the actors' connections are closed", || {
        let list = client.call("CLIENT LIST").text();
        let is_link = |line: &&str| line.contains(" flags=S") || line.contains(" flags=M");
        let count = list.lines().filter(|line| !is_link(line)).count();
        if count > 1 && start.elapsed() > PATIENCE / 2 {
            broken!(Promise::ReleasesClients, "only one of these is still there:\n{list}");
        }
        count == 1
    });
}

/// Waits until the replica has a write that follows all others.
pub fn await_catch_up(servers: &Servers) {
    let mark = Value::bulk(servers.primary.server.client().call("INCR mark").int());
    let mut replica = servers.replica.server.client();
    wait_until("the replica has caught up", || {
        replica.info("master_link_status") == "up" && replica.call("GET mark") == mark
    });
}

/// Only what the manifest names, since the server may be removing the rest.
fn copy_aof(from: &Path, to: &Path) {
    let [from, to] = [from, to].map(|dir| dir.join(AOF_FOLDER));
    fs::create_dir(&to).unwrap();
    let manifest = fs::read_to_string(from.join(MANIFEST)).unwrap();
    for line in manifest.lines().filter(|line| !line.ends_with("type h")) {
        let name = line.split(' ').nth(1).expect("a file's name");
        fs::copy(from.join(name), to.join(name)).unwrap();
    }
    fs::write(to.join(MANIFEST), manifest).unwrap();
}

fn delete_keys(client: &mut Client, prefixes: &[&str]) {
    for database in DATABASES {
        client.ok(request!["SELECT", database]);
        for prefix in prefixes {
            let keys = client.call(format!("KEYS {prefix}*"));
            if !keys.items().is_empty() {
                let delete = request!["DEL"].with(keys.items().iter().map(Value::bytes));
                assert_eq!(client.call(delete).int() as usize, keys.items().len());
            }
        }
    }
}
