//! When the RDB file is written: on request, at save points, and at shutdown.

use super::*;
use crate::support::Value;

#[test]
fn a_save_point_needs_both_its_seconds_and_its_changes() {
    let launcher = shardis(2).set("save", "1 3 3600 1");
    let mut server = launcher.start();
    let mut client = server.client();
    let started = client.call("LASTSAVE").int();
    run(&mut client, "SET a 1; SET b 1");
    wait_until("over a second has passed", || client.now_ms() > started * 1000 + 2400);
    assert_eq!(client.info_number("rdb_changes_since_last_save"), 2);
    assert!(!server.dir().join(DUMP).exists());
    client.ok("SET c 1");
    await_info(&mut client, "rdb_changes_since_last_save", "0");
    assert!(client.call("LASTSAVE").int() > started);
    kill(&mut server);
    assert_eq!(launcher.start().client().call("DBSIZE"), Value::Int(3));
}

#[test]
fn flushall_saves_if_there_are_save_points() {
    let launcher = shardis(2).set("save", "3600 1");
    let mut server = launcher.start();
    let mut client = server.client();
    run(&mut client, "MSET a 1 b 2; SAVE; FLUSHALL");
    await_info(&mut client, "rdb_changes_since_last_save", "0");
    kill(&mut server);
    assert_eq!(launcher.start().client().call("DBSIZE"), Value::Int(0));
}

#[test]
fn saves_wait_for_the_one_that_flushall_has_started() {
    let server = shardis(2).set("save", "3600 1").start();
    let mut client = server.client();
    for save in ["SAVE", "BGSAVE"].repeat(10) {
        client.ok("FLUSHALL");
        client.ok("SET a 1");
        let reply = client.call(save);
        assert!(!reply.is_error(""), "{save}: {reply:?}");
        await_info(&mut client, "rdb_changes_since_last_save", "0");
        await_snapshot(&mut client);
    }
}

#[test]
fn a_rewrite_that_waits_for_the_save_of_flushall_is_in_progress() {
    let server = shardis(2).set("save", "3600 1").start();
    let mut client = server.client();
    for done in 1..=10 {
        client.ok("FLUSHALL");
        assert!(client.call("BGREWRITEAOF").text().ends_with("started"));
        await_info(&mut client, "aof_rewrite_in_progress", "0");
        assert_eq!(client.info_number("aof_rewrites"), done);
    }
}

#[test]
fn one_snapshot_runs_at_a_time_and_others_may_queue() {
    let mut server = appending(2, "no").set("rdb-key-save-delay", "1000000").start();
    let mut client = server.client();
    run(&mut client, "DEBUG POPULATE 1000; BGREWRITEAOF");
    assert!(client.call("BGREWRITEAOF").is_error("ERR Background append only file rewriting"));
    assert!(client.call("BGSAVE").is_error("ERR Another child process is active"));
    assert_eq!(client.call("BGSAVE SCHEDULE"), Value::simple("Background saving scheduled"));
    // That ends the rewrite, which makes way for the save.
    client.ok("CONFIG SET appendonly no");
    await_info(&mut client, "rdb_bgsave_in_progress", "1");
    await_info(&mut client, "current_save_keys_total", "1000");
    for request in ["BGSAVE", "SAVE"] {
        assert!(client.call(request).is_error("ERR Background save already in progress"));
    }
    assert!(client.call("BGREWRITEAOF").text().ends_with("scheduled"));
    client.send("SHUTDOWN NOSAVE");
    assert_eq!(server.wait_for_exit().code(), Some(0));
    assert_eq!(file_names(server.dir()), [AOF_FOLDER]);
}

#[test]
fn a_shutdown_saves_as_its_options_and_the_save_points_say() {
    let (term, int) = (Err(libc::SIGTERM), Err(libc::SIGINT));
    let (points, no_points) = (("save", "3600 1"), ("save", ""));
    for (settings, cause, saves) in [
        (&[points][..], Ok("SHUTDOWN"), true),
        (&[points], Ok("SHUTDOWN NOSAVE"), false),
        (&[no_points], Ok("SHUTDOWN"), false),
        (&[no_points], Ok("SHUTDOWN SAVE NOW"), true),
        (&[points, ("shutdown-on-sigint", "nosave")], term, true),
        (&[points, ("shutdown-on-sigint", "nosave")], int, false),
        (&[no_points, ("shutdown-on-sigterm", "save")], term, true),
        (&[no_points, ("shutdown-on-sigterm", "save")], int, false),
    ] {
        let launcher = shardis(2).set_all(settings);
        let mut server = launcher.start();
        let mut client = server.client();
        client.ok("SET a 1");
        match cause {
            Ok(request) => client.send(request),
            Err(signal) => server.signal(signal),
        }
        assert_eq!(server.wait_for_exit().code(), Some(0));
        let exists = launcher.start().client().call("EXISTS a");
        assert_eq!(exists, Value::Int(saves.into()), "{settings:?} {cause:?}");
    }
}

#[test]
fn a_shutdown_takes_the_place_of_a_running_save() {
    let launcher = shardis(2).set("save", "3600 1");
    let server = launcher.clone().set("rdb-key-save-delay", "1000000").start();
    run(
        &mut server.client(),
        "DEBUG POPULATE 1000; BGSAVE; SET late 1; CONFIG SET rdb-key-save-delay 0",
    );
    shut_down(server);
    assert_eq!(file_names(launcher.dir()), [DUMP]);
    assert_eq!(launcher.start().client().call("DBSIZE"), Value::Int(1001));
}

#[test]
fn a_shutdown_that_cannot_save_goes_on_serving_unless_forced() {
    let mut server = shardis(2).set("save", "3600 1").start();
    fs::create_dir(server.dir().join(DUMP)).unwrap();
    let mut client = server.client();
    assert!(client.call("SHUTDOWN").is_error("ERR Errors trying to SHUTDOWN"));
    client.ok("SET a 1");
    client.send("SHUTDOWN FORCE");
    assert_eq!(server.wait_for_exit().code(), Some(0));
}

#[test]
fn a_signal_waits_for_a_busy_script_which_can_still_be_killed() {
    let launcher = shardis(2).set("save", "3600 1").set("busy-reply-threshold", "10");
    let mut server = launcher.start();
    let (mut runner, mut operator) = (server.client(), server.client());
    runner.ok("SET a 1");
    runner.send(request!["EVAL", "while true do end", 0]);
    wait_until("the server is busy", || operator.call("GET a").is_error("BUSY"));
    server.signal(libc::SIGTERM);
    wait_until("the signal has come", || server.log().contains("SIGTERM"));
    assert!(operator.call("GET a").is_error("BUSY"));
    operator.send("SCRIPT KILL");
    assert_eq!(server.wait_for_exit().code(), Some(0));
    assert_eq!(launcher.start().client().call("GET a"), Value::bulk("1"));
}

#[test]
fn functions_come_back_and_deleted_ones_do_not() {
    let library = |name| {
        format!("#!lua name={name}\nredis.register_function('{name}', function() return 7 end)")
    };
    for launcher in [shardis(3).set("save", "3600 1"), appending(3, "no")] {
        let server = launcher.start();
        let mut client = server.client();
        client.pipeline(["early", "deleted"].map(|it| request!["FUNCTION", "LOAD", library(it)]));
        rewrite(&mut client);
        client.call(request!["FUNCTION", "LOAD", library("late")]);
        client.ok("FUNCTION DELETE deleted");
        shut_down(server);
        let server = launcher.start();
        let replies =
            server.client().pipeline(["FCALL early 0", "FCALL late 0", "FCALL deleted 0"]);
        assert_eq!(replies, [Value::Int(7), Value::Int(7), Value::error("ERR Function not found")]);
    }
}
