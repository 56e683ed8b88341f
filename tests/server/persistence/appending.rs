//! The append-only file at work: switching it, rewriting it, and waiting for it.

use super::ledger::Ledger;
use super::*;
use crate::support::{MIB, Value};

#[test]
fn switching_on_and_off_among_writes_and_rewrites_loses_nothing() {
    let launcher = shardis(4).set("appendfsync", "always").set("rdb-key-save-delay", "100");
    let mut server = launcher.start();
    let (mut client, mut rng) = (server.client(), fastrand::Rng::with_seed(1));
    client.ok("DEBUG POPULATE 200");
    let ledger = Ledger::open(&mut client);
    let requests = [
        "CONFIG SET appendonly yes",
        "CONFIG SET appendonly yes",
        "CONFIG SET appendonly no",
        "CONFIG SET appendfsync everysec",
        "CONFIG SET appendfsync always",
        "BGREWRITEAOF",
        "BGSAVE SCHEDULE",
    ];
    ledger.during(&mut server, |server| {
        for _ in 0..80 {
            client.call(rng.choice(requests).unwrap());
            client.call("INFO persistence");
            ledger.await_steps(rng.i64(0..20) >> rng.u8(..6));
        }
        run(&mut client, "CONFIG SET appendonly yes appendfsync always; SET last 1; WAITAOF 1 0 0");
        ledger.await_steps(10);
        kill(server);
    });
    let server = launcher.set("appendonly", "yes").start();
    assert_eq!(ledger.audit(&mut server.client(), "after switching"), 0);
    assert_eq!(server.client().call("EXISTS last key:199"), Value::Int(2));
}

#[test]
fn switching_off_during_a_rewrite_keeps_the_writes_before_it() {
    let launcher = appending(2, "no");
    let mut server = launcher.clone().set("rdb-key-save-delay", "1000000").start();
    let mut client = server.client();
    run(&mut client, "DEBUG POPULATE 1000; BGREWRITEAOF");
    await_info(&mut client, "current_save_keys_total", "1000");
    run(&mut client, "SET before 1; CONFIG SET appendonly no; SET after 1");
    await_snapshot(&mut client);
    let increment = aof_path(server.dir(), "2.incr.aof");
    wait_until("it is written", || {
        fs::read_to_string(&increment).is_ok_and(|it| it.contains("before"))
    });
    kill(&mut server);
    let found = launcher.start().client().pipeline(["DBSIZE", "EXISTS after"]);
    assert_eq!(found, [Value::Int(1001), Value::Int(0)]);
}

#[test]
fn growth_brings_a_rewrite_which_removes_the_old_files() {
    let launcher = appending(2, "everysec").set("auto-aof-rewrite-min-size", "10kb");
    let server = launcher.start();
    let mut client = server.client();
    client.pipeline(["INCR counter"; 100]);
    client.call("WAITAOF 1 0 0");
    assert!(aof_path(server.dir(), "1.base.rdb").exists());
    client.pipeline(["INCR counter"; 400]);
    let new = ["2.base.rdb", "2.incr.aof", "manifest"].map(|it| format!("appendonly.aof.{it}"));
    wait_until("only new files are left", || file_names(&server.dir().join(AOF_FOLDER)) == new);
    assert!(client.info_number("aof_current_size") < 10_000);
    shut_down(server);
    assert_eq!(launcher.start().client().call("GET counter"), Value::bulk(500));
}

#[test]
fn waitaof_returns_once_the_write_is_in_the_file() {
    let launcher = appending(4, "everysec");
    let mut server = launcher.start();
    let synced = |count| Value::Array(vec![Value::Int(count), Value::Int(0)]);
    assert_eq!(server.client().pipeline(["MSET a 1 b 2", "WAITAOF 1 0 0"])[1], synced(1));
    kill(&mut server);
    let server = launcher.set("appendfsync", "no").start();
    let mut client = server.client();
    assert_eq!(client.call("MGET a b"), Value::bulks([1, 2]));
    assert_eq!(client.pipeline(["SET c 3", "WAITAOF 1 0 50"])[1], synced(0));
    client.send("WAITAOF 1 0 0");
    server.client().ok("CONFIG SET appendfsync always");
    assert_eq!(client.read(), synced(1));
    client.ok("CONFIG SET appendonly no");
    assert!(client.call("WAITAOF 1 0 0").is_error("ERR WAITAOF cannot be used when numlocal"));
}

#[test]
fn timestamps_are_noted_and_reads_are_not() {
    let server = appending(2, "always").set("aof-timestamp-enabled", "yes").start();
    let mut client = server.client();
    let before = client.now_ms() / 1000;
    run(&mut client, "GET a; DEL a; PUBLISH news 1; SET a 1");
    let text = fs::read_to_string(aof_path(server.dir(), "1.incr.aof")).unwrap();
    let (note, commands) = text.split_once("\r\n").unwrap();
    let second: i64 = note.strip_prefix("#TS:").unwrap().parse().unwrap();
    assert!((before..=client.now_ms() / 1000).contains(&second));
    let expected = ["SELECT 0", "SET a 1"].map(|line| Request::from(line).encode()).concat();
    assert_eq!(commands.as_bytes(), expected);
    client.ok("CONFIG SET aof-use-rdb-preamble no");
    rewrite(&mut client);
    assert!(fs::read(aof_path(server.dir(), "2.base.aof")).unwrap().starts_with(b"#TS:"));
}

#[test]
fn a_long_write_reaches_the_latency_monitor() {
    let server = appending(1, "always").set("latency-monitor-threshold", "1").start();
    let mut client = server.client();
    client.ok(request!["SET", "long", vec![b'x'; 24 * MIB]]);
    assert!(!client.call("LATENCY HISTORY aof-write").items().is_empty());
}

#[test]
fn dir_cannot_leave_the_append_only_files_behind() {
    let server = appending(1, "no").set("enable-protected-configs", "yes").start();
    let (mut client, other) = (server.client(), server.dir().join("other"));
    fs::create_dir(&other).unwrap();
    let change = request!["CONFIG", "SET", "dir", other.to_str().unwrap()];
    assert!(client.call(&change).is_error("ERR CONFIG SET failed"));
    client.ok("CONFIG SET appendonly no");
    client.ok(change.with(["appendonly", "yes"]));
    wait_until("the new folder is in use", || aof_path(&other, "manifest").exists());
}
