//! The first start with `appendonly yes`, beside an RDB file.

use std::thread;

use super::*;
use crate::support::dataset::{self, Features};
use crate::support::{Value, free_port, os};

#[test]
fn the_rdb_file_becomes_the_base_and_is_not_loaded_again() {
    for preamble in ["yes", "no"] {
        let launcher = shardis(3).set("aof-use-rdb-preamble", preamble);
        let server = launcher.start();
        dataset::fill(&mut server.client(), 1, 64, Features::FieldDeadlines);
        server.client().ok("SAVE");
        let saved = fingerprint(&mut server.client());
        drop(server);

        let launcher = launcher.set_all(&[("appendonly", "yes"), ("appendfsync", "always")]);
        let server = assert_starts_with(&launcher, &saved, "the first start");
        server.client().ok("SET later 1");
        let appended = fingerprint(&mut server.client());
        drop(server);
        assert_starts_with(&launcher, &appended, "with the RDB file");
        fs::remove_file(launcher.dir().join(DUMP)).unwrap();
        assert_starts_with(&launcher, &appended, "without the RDB file");
    }
}

#[test]
fn a_start_that_ends_while_it_writes_the_base_loses_nothing() {
    for signal in [libc::SIGKILL, libc::SIGTERM] {
        let launcher = shardis(2);
        run(&mut launcher.start().client(), "DEBUG POPULATE 50000; SAVE");
        let (launcher, port) =
            (launcher.set_all(&[("appendonly", "yes"), ("save", "1 1")]), free_port());
        let slow =
            launcher.clone().set("port", port.to_string()).set("rdb-key-save-delay", "10000");
        thread::scope(|scope| {
            let start = scope.spawn(|| slow.try_start().err());
            wait_until("the base is being written", || {
                file_names(launcher.dir()).iter().any(|name| name.starts_with("temp-"))
                    || start.is_finished()
            });
            let mut client = Client::connect((std::net::Ipv4Addr::LOCALHOST, port)).unwrap();
            assert!(client.call("SET early 1").is_error("LOADING"));
            assert_eq!(client.info("loading"), "1");
            os::send_signal(client.info_number("process_id") as u32, signal);
            assert!(start.join().unwrap().is_some(), "it should have stopped");
        });
        for _ in 0..2 {
            assert_eq!(launcher.start().client().call("DBSIZE"), Value::Int(50_000));
        }
    }
}

#[test]
fn an_rdb_file_that_does_not_load_stops_the_first_start() {
    let launcher = appending(2, "no");
    fs::write(launcher.dir().join(DUMP), "REDIS0099").unwrap();
    let (code, complaint) = launcher.start_and_fail();
    assert!(code == Some(1) && complaint.contains("version 99"), "{complaint}");
    assert_eq!(file_names(launcher.dir()), [DUMP]);
}
