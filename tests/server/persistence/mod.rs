//! Snapshots and the append-only file: what they hold, who else reads them, and what survives.

mod appending;
mod crashes;
mod cuts;
mod faults;
mod first_start;
pub mod ledger;
mod loading;
mod peers;
mod saving;

use std::fs;
use std::path::{Path, PathBuf};

use crate::support::dataset::{assert_same, fingerprint};
use crate::support::{Client, Launcher, Peer, Request, Server, wait_until};

const DUMP: &str = "dump.rdb";
pub const AOF_FOLDER: &str = "appendonlydir";

fn shardis(shards: usize) -> Launcher {
    Launcher::shardis(shards).set("enable-debug-command", "yes")
}

fn peer(peer: Peer) -> Launcher {
    Launcher::peer(peer).set("enable-debug-command", "yes")
}

fn appending(shards: usize, fsync: &str) -> Launcher {
    shardis(shards).set("appendonly", "yes").set("appendfsync", fsync)
}

/// A file of the append-only folder, by what follows `appendonly.aof.` in its name.
fn aof_path(dir: &Path, ending: &str) -> PathBuf {
    dir.join(AOF_FOLDER).join(format!("appendonly.aof.{ending}"))
}

pub fn file_names(folder: &Path) -> Vec<String> {
    let entries = fs::read_dir(folder).unwrap();
    let mut names =
        Vec::from_iter(entries.map(|it| it.unwrap().file_name().into_string().unwrap()));
    names.sort_unstable();
    names
}

pub fn copy_folder(from: &Path, to: &Path) {
    fs::create_dir_all(to).unwrap();
    for name in file_names(from) {
        let (from, to) = (from.join(&name), to.join(&name));
        if from.is_dir() { copy_folder(&from, &to) } else { _ = fs::copy(from, to).unwrap() }
    }
}

/// Runs commands that are separated by semicolons, none of which may fail.
#[track_caller]
pub fn run(client: &mut Client, script: &str) {
    let requests = Vec::from_iter(script.split(';').map(Request::from));
    for (request, reply) in requests.iter().zip(client.pipeline(&requests)) {
        assert!(!reply.is_error(""), "{request:?}: {reply:?}");
    }
}

fn is_saving(client: &mut Client) -> bool {
    let info = client.call("INFO persistence").text();
    ["_in_progress:1", "aof_rewrite_scheduled:1"].iter().any(|sign| info.contains(sign))
}

#[track_caller]
pub fn await_snapshot(client: &mut Client) {
    wait_until("no snapshot is running", || !is_saving(client));
}

#[track_caller]
fn await_info(client: &mut Client, field: &str, value: &str) {
    wait_until(&format!("{field} is {value}"), || client.info(field) == value);
}

#[track_caller]
fn rewrite(client: &mut Client) {
    run(client, "BGREWRITEAOF");
    await_snapshot(client);
    assert_eq!(client.info("aof_last_bgrewrite_status"), "ok");
}

#[track_caller]
fn shut_down(mut server: Server) {
    let mut client = server.client();
    client.send("SHUTDOWN");
    assert_eq!(server.wait_for_exit().code(), Some(0));
}

pub fn kill(server: &mut Server) {
    server.signal(libc::SIGKILL);
    server.wait_for_exit();
}

/// Starts a server, whose data must have the fingerprint `expected`.
#[track_caller]
fn assert_starts_with(launcher: &Launcher, expected: &[String], context: &str) -> Server {
    let server = launcher.start();
    assert_same(&fingerprint(&mut server.client()), expected, context);
    server
}
