//! `kill -9` at seeded moments of writing, saving and rewriting.

use super::ledger::Ledger;
use super::*;
use crate::support::dataset::{self, Features};
use crate::support::env_number;

/// Kills a server again and again, each time some steps after a command of `disturbances`, and
/// starts it with another number of shards. Returns how many acknowledged steps were lost.
fn crash_repeatedly(launcher: Launcher, first_save: &str, disturbances: &[&str]) -> i64 {
    let seed = env_number("SHARDIS_SEED").unwrap_or(1);
    let (mut rng, mut lost) = (fastrand::Rng::with_seed(seed), 0);
    let launcher = launcher.set("rdb-key-save-delay", "300");
    let mut server = launcher.start();
    let mut client = server.client();
    dataset::fill(&mut client, seed, 64, Features::FieldDeadlines);
    let ballast = request!["DEBUG", "DIGEST-VALUE"]
        .with(client.call("KEYS *").items().iter().map(|it| it.bytes()));
    let digests = client.call(&ballast);
    let ledger = Ledger::open(&mut client);
    run(&mut client, first_save);
    await_snapshot(&mut client);
    for round in 0..env_number("SHARDIS_STEPS").unwrap_or(8) as usize {
        let disturbance = disturbances[round % disturbances.len()];
        ledger.during(&mut server, |server| {
            ledger.await_steps(rng.i64(1..30));
            run(&mut server.client(), disturbance);
            ledger.await_steps(rng.i64(0..100) >> rng.u8(..4));
            kill(server);
        });
        let context = format!("seed {seed}, round {round}, after {disturbance}");
        server = launcher.clone().set("shards", rng.usize(1..=4).to_string()).start();
        lost += ledger.audit(&mut server.client(), &context);
        assert_eq!(server.client().call(&ballast), digests, "{context}");
        let names = file_names(server.dir());
        assert!(!names.iter().any(|name| name.starts_with("temp-")), "{context}: {names:?}");
    }
    lost
}

const WHILE_APPENDING: &[&str] =
    &["BGREWRITEAOF", "PING", "CONFIG SET aof-use-rdb-preamble no; BGREWRITEAOF", "BGSAVE"];

#[test]
fn under_always_no_acknowledged_write_is_lost() {
    assert_eq!(crash_repeatedly(appending(4, "always"), "PING", WHILE_APPENDING), 0);
}

#[test]
fn under_everysec_no_acknowledged_write_is_lost() {
    assert_eq!(crash_repeatedly(appending(4, "everysec"), "BGREWRITEAOF", WHILE_APPENDING), 0);
}

#[test]
fn under_no_fsync_no_acknowledged_write_is_lost() {
    assert_eq!(crash_repeatedly(appending(4, "no"), "BGREWRITEAOF", WHILE_APPENDING), 0);
}

#[test]
fn a_killed_save_leaves_a_whole_file() {
    crash_repeatedly(shardis(4), "SAVE", &["BGSAVE", "SAVE; BGSAVE"]);
}

#[test]
fn a_shutdown_under_load_loses_no_acknowledged_write() {
    for launcher in [appending(4, "no"), shardis(4).set("save", "3600 1")] {
        let mut server = launcher.start();
        let ledger = Ledger::open(&mut server.client());
        for signal in [libc::SIGTERM, libc::SIGINT, libc::SIGTERM] {
            ledger.during(&mut server, |server| {
                ledger.await_steps(30);
                server.signal(signal);
                assert_eq!(server.wait_for_exit().code(), Some(0));
            });
            server = launcher.start();
            assert_eq!(ledger.audit(&mut server.client(), "after a shutdown"), 0);
        }
    }
}

#[test]
fn a_start_spares_the_temporary_files_of_others() {
    let launcher = shardis(1).set("rdb-key-save-delay", "1000000");
    fs::write(launcher.dir().join("temp-1.rdb"), "Redis's").unwrap();
    let saver = launcher.start();
    run(&mut saver.client(), "DEBUG POPULATE 1000; BGSAVE");
    wait_until("the save has its file", || file_names(saver.dir()).len() == 2);
    // The server locks the file before it writes to it.
    let has_bytes = |name: &String| saver.dir().join(name).metadata().unwrap().len() > 0;
    wait_until("the file is begun", || file_names(saver.dir()).iter().all(has_bytes));
    let _neighbour = launcher.clone().set("dbfilename", "other.rdb").start();
    assert_eq!(file_names(saver.dir()).len(), 2);
}
