//! A disk that fails: writes are refused, the last good files stay, and the server recovers.

use super::*;
use crate::support::{Value, os};

/// The server's log has to fit too.
const DISK_BYTES: u64 = 20_000;

fn too_long_for_the_disk() -> Request {
    let mut rng = fastrand::Rng::with_seed(1);
    request!["SET", "long", Vec::from_iter((0..2 * DISK_BYTES).map(|_| rng.u8(..)))]
}

#[track_caller]
fn assert_only_reads_are_served(client: &mut Client) {
    for request in ["SET refused 1", "PING"] {
        assert!(client.call(request).is_error("MISCONF"), "{request}");
    }
    assert_eq!(client.call("GET refused"), Value::NullBulk);
}

#[test]
fn a_save_on_a_full_disk_keeps_the_last_file_and_is_tried_again() {
    let launcher = shardis(2).set("save", "3600 1");
    let mut server = launcher.start();
    let mut client = server.client();
    run(&mut client, "SET a 1; SAVE");
    let good = fs::read(server.dir().join(DUMP)).unwrap();
    client.ok(too_long_for_the_disk());
    os::limit_file_size(server.pid(), Some(DISK_BYTES));
    assert!(client.call("SAVE").is_error("ERR"));
    run(&mut client, "SET b 2; BGSAVE");
    await_info(&mut client, "rdb_last_bgsave_status", "err");
    assert_only_reads_are_served(&mut client);
    wait_until("the temporary file is gone", || file_names(server.dir()) == [DUMP]);
    assert_eq!(fs::read(server.dir().join(DUMP)).unwrap(), good);

    os::limit_file_size(server.pid(), None);
    await_info(&mut client, "rdb_last_bgsave_status", "ok");
    client.ok("SET c 3");
    kill(&mut server);
    assert_eq!(launcher.start().client().call("EXISTS a b long"), Value::Int(3));
}

#[test]
fn a_failed_save_stops_writes_only_if_the_settings_say_so() {
    let server = shardis(2).start();
    let mut client = server.client();
    fs::create_dir(server.dir().join(DUMP)).unwrap();
    run(&mut client, "BGSAVE");
    await_info(&mut client, "rdb_last_bgsave_status", "err");
    client.ok("SET a 1");
    client.ok(request!["CONFIG", "SET", "save", "3600 1"]);
    assert_only_reads_are_served(&mut client);
    run(&mut client, "CONFIG SET stop-writes-on-bgsave-error no; SET a 2");
    client.ok("CONFIG SET stop-writes-on-bgsave-error yes");
    fs::remove_dir(server.dir().join(DUMP)).unwrap();
    wait_until("a save succeeds", || client.call("SAVE") == Value::ok());
    client.ok("SET a 3");
}

#[test]
fn a_file_that_cannot_be_synced_does_not_replace_the_last() {
    let launcher = shardis(2);
    run(&mut launcher.start().client(), "SET a 1; SAVE");
    let deny = |command: &mut _| os::deny_system_call(command, libc::SYS_fsync, libc::EIO);
    let mut server = launcher.clone().prepare(deny).start();
    assert!(server.client().pipeline(["SET a 2", "SAVE"])[1].is_error("ERR"));
    assert_eq!(file_names(server.dir()), [DUMP]);
    kill(&mut server);
    assert_eq!(launcher.start().client().call("GET a"), Value::bulk(1));
}

#[test]
fn appending_to_a_full_disk_refuses_writes_until_there_is_room() {
    for fsync in ["everysec", "always"] {
        let launcher = appending(2, fsync);
        let mut server = launcher.start();
        let (mut writer, mut other) = (server.client(), server.client());
        run(&mut writer, "SET a 1; WAITAOF 1 0 0");
        os::limit_file_size(server.pid(), Some(DISK_BYTES));
        writer.send(too_long_for_the_disk());
        await_info(&mut other, "aof_last_write_status", "err");
        assert_only_reads_are_served(&mut other);
        assert!(other.call("SHUTDOWN").is_error("ERR Errors trying to SHUTDOWN"));
        writer.socket().set_nonblocking(true).unwrap();
        assert!(writer.try_read().is_err(), "a write that is not in the file was acknowledged");
        writer.socket().set_nonblocking(false).unwrap();

        os::limit_file_size(server.pid(), None);
        assert_eq!(writer.read(), Value::ok());
        await_info(&mut other, "aof_last_write_status", "ok");
        run(&mut other, "SET b 2; WAITAOF 1 0 0");
        kill(&mut server);
        assert_eq!(launcher.start().client().call("EXISTS a long b"), Value::Int(3), "{fsync}");
    }
}

#[test]
fn a_failed_fsync_ends_only_with_a_rewrite() {
    let launcher = appending(2, "always");
    shut_down(launcher.start());
    // This takes writes and fails every fsync, as a disk does that has lost them.
    let increment = aof_path(launcher.dir(), "1.incr.aof");
    fs::remove_file(&increment).unwrap();
    std::os::unix::fs::symlink("/dev/null", increment).unwrap();
    let obstacle = aof_path(launcher.dir(), "2.base.rdb");
    fs::create_dir(&obstacle).unwrap();
    let mut server = launcher.start();
    let (mut writer, mut other) = (server.client(), server.client());
    writer.send("SET a 1");
    await_info(&mut other, "aof_last_bgrewrite_status", "err");
    assert_only_reads_are_served(&mut other);
    assert!(other.call("SHUTDOWN").is_error("ERR Errors trying to SHUTDOWN"));

    fs::remove_dir(obstacle).unwrap();
    assert_eq!(writer.read(), Value::ok());
    await_info(&mut other, "aof_last_write_status", "ok");
    other.ok("SET b 2");
    kill(&mut server);
    assert_eq!(launcher.start().client().call("MGET a b"), Value::bulks([1, 2]));
}

#[test]
fn a_failed_rewrite_leaves_the_files_in_use() {
    for blocked in ["2.incr.aof", "2.base.rdb"] {
        let launcher = appending(2, "always");
        let mut server = launcher.start();
        let mut client = server.client();
        fs::create_dir(aof_path(server.dir(), blocked)).unwrap();
        run(&mut client, "SELECT 3; SET a 1; BGREWRITEAOF");
        await_info(&mut client, "aof_last_bgrewrite_status", "err");
        client.ok("SET b 2");
        kill(&mut server);
        let replies = launcher.start().client().pipeline(["SELECT 3", "MGET a b"]);
        assert_eq!(replies[1], Value::bulks([1, 2]), "{blocked}");
    }
}

#[test]
fn switching_on_is_tried_again_until_it_works() {
    let launcher = shardis(2);
    let mut server = launcher.start();
    let mut client = server.client();
    fs::write(server.dir().join(AOF_FOLDER), "in the way").unwrap();
    run(&mut client, "SET a 1; CONFIG SET appendonly yes");
    await_info(&mut client, "aof_last_bgrewrite_status", "err");
    assert!(client.call("SHUTDOWN").is_error("ERR Errors trying to SHUTDOWN"));
    client.ok("SET b 2");
    fs::remove_file(server.dir().join(AOF_FOLDER)).unwrap();
    run(&mut client, "WAITAOF 1 0 0");
    kill(&mut server);
    let server = launcher.set("appendonly", "yes").start();
    assert_eq!(server.client().call("MGET a b"), Value::bulks([1, 2]));
}
