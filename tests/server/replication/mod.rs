//! Replication between Shardis and its peers, over links that a test can cut, stall or forge.

mod directions;
mod faults;
mod full_sync;
mod links;
mod operating;
mod reading;
mod roles;
mod scripts;
mod security;
mod sentinel;
mod unreadable;
mod waiting;
pub mod workload;

use crate::support::{Client, Launcher, Peer, Server, wait_until};

const SETTINGS: &[(&str, &str)] = &[
    ("enable-debug-command", "yes"),
    ("repl-diskless-sync-delay", "0"),
    ("repl-backlog-size", "8mb"),
];

pub fn shardis(shards: usize) -> Launcher {
    Launcher::shardis(shards).set_all(SETTINGS)
}

fn peer(peer: Peer) -> Launcher {
    Launcher::peer(peer).set_all(SETTINGS)
}

fn following(launcher: Launcher, port: u16) -> Launcher {
    launcher.set_words("replicaof", ["127.0.0.1".into(), port.to_string()])
}

/// Starts a replica and waits until both ends call their link up.
#[track_caller]
pub fn replica_of(primary: &Server, launcher: Launcher) -> Server {
    let replica = following(launcher, primary.port()).start();
    await_link(&replica);
    let (mut client, online) = (primary.client(), format!("port={},state=online", replica.port()));
    wait_until("the replica is online", || client.call("INFO").text().contains(&online));
    replica
}

#[track_caller]
pub fn follow(replica: &Server, port: u16) {
    replica.client().ok(request!["REPLICAOF", "127.0.0.1", port]);
}

#[track_caller]
fn await_info(server: &Server, field: &str, value: &str) {
    let mut client = server.client();
    wait_until(&format!("{field} is {value}"), || client.info(field) == value);
}

#[track_caller]
pub fn await_link(replica: &Server) {
    await_info(replica, "master_link_status", "up");
}

#[track_caller]
fn await_log(server: &Server, text: &str) {
    wait_until(&format!("the log has {text:?}"), || server.log().contains(text));
}

/// Waits until both are at one point of one stream, and have the same data.
#[track_caller]
pub fn await_equal(primary: &Server, replica: &Server) {
    await_link(replica);
    let (mut ours, mut theirs) = (primary.client(), replica.client());
    let position =
        |client: &mut Client| ["master_replid", "master_repl_offset"].map(|it| client.info(it));
    wait_until("the replica has the whole stream", || position(&mut ours) == position(&mut theirs));
    wait_until("the digests are equal", || {
        ours.call("DEBUG DIGEST") == theirs.call("DEBUG DIGEST")
    });
}

/// The full and the partial syncs that it has granted.
#[track_caller]
pub fn syncs(primary: &Server) -> [u64; 2] {
    ["sync_full", "sync_partial_ok"].map(|field| primary.client().info_number(field))
}

#[track_caller]
fn assert_refused(client: &mut Client, request: &str, error: &str) {
    let reply = client.call(request);
    assert!(reply.is_error(error), "{request}: {reply:?}");
}
