//! Everything at once, for `SHARDIS_SOAK_SECONDS`: a few by default, and 20 minutes from
//! `scripts/soak`.
//!
//! The load stops twice: after a quarter of the time, and at the end. Each time the data must be the
//! same on the primary, on its replica and in its files. The second time neither server may hold
//! more memory, descriptors or threads than the first. A request that goes unanswered for
//! [`PATIENCE`] is a hang, and fails the test.

mod actors;
mod chores;
mod footprint;
mod stage;
mod vanishing;

use std::time::{Duration, Instant};

use self::footprint::Footprint;
use self::stage::Stage;
use crate::persistence::{AOF_FOLDER, await_snapshot, copy_folder, file_names, run};
use crate::replication::{await_equal, replica_of, shardis};
use crate::support::dataset::{assert_same, details};
use crate::support::{PATIENCE, Server, env_number, wait_until};

const DEFAULT_SECONDS: u64 = 2;
/// A shorter run has yet to fill the cache and the pools of buffers when it is first measured.
const WARM_SECONDS_MIN: u64 = 600;
/// Up to half of it goes to the backlog, to Lua and to buffers, which no eviction frees.
const LIMIT: &str = "128mb";
const PRIMARY_SHARDS: usize = 4;
const REPLICA_SHARDS: usize = 3;
const RESTARTED_SHARDS: usize = 2;

/// Fields of the primary's INFO that show that the load did what it is meant to.
const EVENTS: [&str; 8] = [
    "total_commands_processed",
    "total_connections_received",
    "expired_keys",
    "expired_subkeys",
    "rdb_saves",
    "aof_rewrites",
    "sync_full",
    "sync_partial_ok",
];

#[test]
fn a_long_mixed_load_leaks_nothing_and_ends_in_equal_data() {
    let seconds = env_number("SHARDIS_SOAK_SECONDS").unwrap_or(DEFAULT_SECONDS);
    let is_warm = seconds >= WARM_SECONDS_MIN;
    let appending = |shards| shardis(shards).set("appendonly", "yes");
    let settings = [("maxmemory-policy", "volatile-lru"), ("notify-keyspace-events", "Exe")];
    let primary = appending(PRIMARY_SHARDS).set_all(&settings).start();
    let replica = replica_of(&primary, appending(REPLICA_SHARDS));

    let quarter = Duration::from_secs(seconds) / 4;
    let [early, late] = [quarter, quarter * 3].map(|length| {
        primary
            .client()
            .ok(format!("CONFIG SET maxmemory {LIMIT} auto-aof-rewrite-percentage 100"));
        let stage = Stage::set(&primary, &replica, length);
        stage.play([actors::all(), vanishing::all(), chores::all()].into_iter().flatten());
        check_data(&stage);
        Footprint::at_rest(&primary, &replica, is_warm)
    });

    println!();
    for event in EVENTS.into_iter().chain(is_warm.then_some("evicted_keys")) {
        let count = primary.client().info_number(event);
        println!("{event:<28}{count:>12}");
        assert!(count > 0, "the load caused no {event}");
    }
    footprint::assert_no_growth(&early, &late);
}

fn check_data(stage: &Stage) {
    let Stage { primary, replica, .. } = *stage;
    let mut client = primary.client();
    // The checks need memory too, and must not cause evictions or rewrites.
    client.ok("CONFIG SET maxmemory 0 auto-aof-rewrite-percentage 0");
    let start = Instant::now();
    wait_until("every client of the load has been let go", || {
        let list = client.call("CLIENT LIST").text();
        assert!(start.elapsed() < PATIENCE / 2, "some of these have left long ago:\n{list}");
        client.info_number("connected_clients") == 1
    });
    await_equal(primary, replica);
    stage.audit(primary, "the primary");
    assert_holds_the_same(replica, stage, "the replica");

    await_snapshot(&mut client);
    run(&mut client, "SET last write; WAITAOF 1 0 0; SAVE");
    for (appendonly, context) in [("yes", "a start from the AOF"), ("no", "a start from the RDB")] {
        let launcher = shardis(RESTARTED_SHARDS).set("appendonly", appendonly);
        copy_folder(primary.dir(), launcher.dir());
        assert_holds_the_same(&launcher.start(), stage, context);
    }
    for server in [primary, replica] {
        wait_until("only an RDB, a manifest, a base and an increment are left", || {
            let names = [server.dir(), &server.dir().join(AOF_FOLDER)].map(file_names);
            names[0].iter().all(|it| [AOF_FOLDER, "dump.rdb"].contains(&it.as_str()))
                && names[1].len() == 3
        });
    }
}

fn assert_holds_the_same(copy: &Server, stage: &Stage, context: &str) {
    let [mut ours, mut theirs] = [stage.primary, copy].map(Server::client);
    // Short deadlines are still passing.
    wait_until(&format!("{context} has the primary's digest"), || {
        ours.call("DEBUG DIGEST") == theirs.call("DEBUG DIGEST")
    });
    assert_same(&details(&mut theirs), &details(&mut ours), context);
    stage.audit(copy, context);
}
