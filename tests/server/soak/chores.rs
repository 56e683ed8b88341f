//! What an operator and a bad network do meanwhile: saves, rewrites and broken links.

use std::time::Duration;

use fastrand::Rng;

use super::stage::{Actor, Stage, Step};
use crate::replication::{await_link, follow, syncs};
use crate::support::wait_until;

const CHORES: [fn(&Stage, &mut Rng); 5] =
    [save, break_link, rewrite, sync_in_full, abandon_a_full_sync];

pub fn all() -> Vec<Actor> {
    let (period, steps_min) = (Duration::from_secs(3), CHORES.len());
    vec![Actor { name: "saves and broken links", period, steps_min, enter: take_turns }]
}

fn take_turns<'a>(stage: &'a Stage) -> Step<'a> {
    Box::new(|step, rng| CHORES[step % CHORES.len()](stage, rng))
}

/// `command` is refused while another snapshot runs.
fn snapshot(stage: &Stage, command: &str, counter: &str, status: &str) {
    let mut client = stage.primary.client();
    let before = client.info_number(counter);
    wait_until(&format!("{command} is accepted"), || !client.call(command).is_error("ERR"));
    wait_until(&format!("{counter} has risen"), || client.info_number(counter) > before);
    assert_eq!(client.info(status), "ok");
}

fn save(stage: &Stage, _: &mut Rng) {
    snapshot(stage, "BGSAVE", "rdb_saves", "rdb_last_bgsave_status");
}

fn rewrite(stage: &Stage, _: &mut Rng) {
    snapshot(stage, "BGREWRITEAOF", "aof_rewrites", "aof_last_bgrewrite_status");
}

/// Again if need be, until the replica has come back while the backlog still had its place.
fn break_link(stage: &Stage, rng: &mut Rng) {
    let partial_before = syncs(stage.primary)[1];
    wait_until("a partial sync has followed a break", || {
        await_link(stage.replica);
        let before = syncs(stage.primary);
        let (server, kind) =
            [(stage.primary, "replica"), (stage.replica, "master")][rng.usize(..2)];
        if server.client().call(request!["CLIENT", "KILL", "TYPE", kind]).int() > 0 {
            wait_until("the replica is back", || syncs(stage.primary) != before);
        }
        syncs(stage.primary)[1] > partial_before
    });
}

fn sync_in_full(stage: &Stage, rng: &mut Rng) {
    let [sending, loading] =
        [["yes", "no"], ["disabled", "swapdb"]].map(|choices| choices[rng.usize(..2)]);
    stage.primary.client().ok(request!["CONFIG", "SET", "repl-diskless-sync", sending]);
    let mut replica = stage.replica.client();
    wait_until("the replica is promoted", || !replica.call("REPLICAOF NO ONE").is_error("LOADING"));
    replica.ok(request!["CONFIG", "SET", "repl-diskless-load", loading]);
    follow(stage.replica, stage.primary.port());
    await_link(stage.replica);
}

fn abandon_a_full_sync(stage: &Stage, _: &mut Rng) {
    let mut link = stage.primary.client();
    link.ok("REPLCONF capa eof");
    link.send("PSYNC ? -1");
    link.socket().peek(&mut [std::mem::MaybeUninit::uninit()]).expect("the start of a sync");
}
