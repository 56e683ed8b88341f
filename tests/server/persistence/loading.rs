//! Starting from files that are large, unfinished or damaged.

use std::thread;

use fastrand::Rng;

use super::*;
use crate::support::dataset::{self, Features};
use crate::support::{Value, env_number};

#[track_caller]
fn assert_refused(launcher: &Launcher, phrases: &[&str]) {
    let (code, complaint) = launcher.start_and_fail();
    assert_eq!(code, Some(1), "{complaint}");
    assert!(phrases.iter().all(|phrase| complaint.contains(phrase)), "{phrases:?}: {complaint}");
}

#[test]
fn clients_are_answered_loading_and_see_its_progress() {
    let launcher = shardis(2).set("save", "3600 1");
    let server = launcher.start();
    server.client().ok("DEBUG POPULATE 5000");
    shut_down(server);
    let file = fs::read(launcher.dir().join(DUMP)).unwrap();
    let socket = launcher.dir().join("socket");
    let slow = launcher.clone().set("key-load-delay", "20000").set("unixsocket", &socket);
    thread::scope(|scope| {
        let start = scope.spawn(|| slow.try_start().err());
        wait_until("the socket is open", || Client::connect_unix(&socket).is_ok());
        let mut client = Client::connect_unix(&socket).unwrap();
        for request in ["GET key:1", "SET a 1", "PING", "BGSAVE"] {
            assert!(client.call(request).is_error("LOADING"), "{request}");
        }
        assert_eq!(client.info("loading"), "1");
        assert_eq!(client.info_number("loading_total_bytes"), file.len() as u64);
        let loaded = client.info_number("loading_loaded_bytes");
        wait_until("more is loaded", || client.info_number("loading_loaded_bytes") > loaded);
        assert!(client.call("CONFIG SET appendonly yes").is_error("LOADING"));
        client.ok("CONFIG SET maxclients 50");
        client.send("SHUTDOWN");
        assert_eq!(start.join().unwrap().expect("it should have stopped").0, Some(0));
    });
    assert!(fs::read(launcher.dir().join(DUMP)).unwrap() == file, "a part replaced the whole");
    assert_eq!(launcher.start().client().info_number("rdb_last_load_keys_loaded"), 5000);
}

#[test]
fn keys_that_expired_while_the_server_was_down_are_gone() {
    for launcher in [shardis(2).set("save", "3600 1"), appending(2, "no")] {
        let server = launcher.start();
        let mut client = server.client();
        run(
            &mut client,
            "MULTI; SET brief 1 PX 100; INCR brief; SET kept 1 PX 100; PERSIST kept; EXEC",
        );
        let deadline_ms = client.now_ms() + 100;
        shut_down(server);
        let now_ms = || std::time::UNIX_EPOCH.elapsed().unwrap().as_millis() as i64;
        wait_until("the deadline has passed", || now_ms() > deadline_ms);
        let values = launcher.start().client().call("MGET brief kept");
        assert_eq!(values, Value::Array(vec![Value::NullBulk, Value::bulk("1")]));
    }
}

#[test]
fn what_cannot_be_held_stops_the_start_and_is_named() {
    let module_value = b"\x07\x06my-key\x81\x45\xe2\x52\x38\xdf\x91\x2c\x00\x00";
    for (body, phrases) in [
        (&module_value[..], &["my-key", "module"][..]),
        (b"\x64\x06my-key\x01a", &["my-key", "100"]),
        (b"\x00\x06my-key\x01a\x00\x06my-key\x01b", &["my-key"]),
        (b"\xfe\x20\x00\x01k\x01v", &["32", "databases"]),
    ] {
        let launcher = shardis(2);
        let file = [b"REDIS0010\xfe\x00", body, b"\xff\0\0\0\0\0\0\0\0"].concat();
        fs::write(launcher.dir().join(DUMP), file).unwrap();
        assert_refused(&launcher, phrases);
    }
}

/// Leaves `a` and `b` at 1 and then, by one transaction, at 2. Returns the increment and its bytes.
fn write_two_transactions(launcher: &Launcher) -> (PathBuf, Vec<u8>) {
    let server = launcher.start();
    run(&mut server.client(), "MSET a 1 b 1; MSET a 2 b 2");
    shut_down(server);
    let path = aof_path(launcher.dir(), "1.incr.aof");
    (path.clone(), fs::read(path).unwrap())
}

#[test]
fn a_torn_tail_is_trimmed_to_a_whole_transaction_if_that_is_allowed() {
    let launcher = appending(4, "always");
    let (path, whole) = write_two_transactions(&launcher);
    // Inside EXEC, just before it, and inside the command before it.
    for missing in [1, 14, 20] {
        let torn = &whole[..whole.len() - missing];
        fs::write(&path, torn).unwrap();
        assert_refused(&launcher.clone().set("aof-load-truncated", "no"), &["aof-load-truncated"]);
        assert_eq!(fs::read(&path).unwrap(), torn);
        let mut server = launcher.start();
        server.client().ok("SET c 3");
        kill(&mut server);
        assert_eq!(launcher.start().client().call("MGET a b c"), Value::bulks([1, 1, 3]));
    }
}

#[test]
fn a_gap_in_the_append_only_files_stops_the_start() {
    let launcher = appending(4, "always");
    let (path, whole) = write_two_transactions(&launcher);
    fs::write(&path, [&whole[..], b"*1\r\n$7\r\nNOTHING\r\n"].concat()).unwrap();
    assert_refused(&launcher, &["1.incr.aof", "NOTHING"]);

    fs::write(&path, &whole[..whole.len() - 1]).unwrap();
    let manifest = aof_path(launcher.dir(), "manifest");
    let listed = fs::read_to_string(&manifest).unwrap();
    fs::write(&manifest, listed + "file appendonly.aof.2.incr.aof seq 2 type i\n").unwrap();
    assert_refused(&launcher, &["1.incr.aof", "not the last"]);

    fs::write(&path, whole).unwrap();
    assert_refused(&launcher, &["2.incr.aof"]);
}

fn mutate(rng: &mut Rng, bytes: &[u8]) -> Vec<u8> {
    let (mut bytes, at) = (bytes.to_vec(), rng.usize(..bytes.len()));
    match rng.u8(..6) {
        0 => bytes.truncate(at),
        1 => _ = bytes.remove(at),
        2 => _ = bytes.splice(at..at, *b"\x81\x7f\xff\xff\xff\xff\xff\xff\xff"),
        3 => _ = bytes.splice(at..at, *b"99999999999"),
        _ => bytes[at] ^= 1 << rng.u8(..8),
    }
    bytes
}

/// Starts on damaged copies of the `files` that `launcher` makes. Returns how many starts there
/// were with other data than was written.
fn start_on_mutations(launcher: fn() -> Launcher, files: &[&str]) -> usize {
    let (original, seed) = (launcher(), env_number("SHARDIS_SEED").unwrap_or(1));
    let server = original.start();
    let mut client = server.client();
    dataset::fill(&mut client, seed, 32, Features::FieldDeadlines);
    // Mutations should meet structure, and the long values are mostly text.
    let long_keys = Vec::from_iter((0..8).map(|number| format!("data:{seed}:{number}"))).join(" ");
    for database in [3, 9, 0] {
        run(&mut client, &format!("SELECT {database}; DEL {long_keys}"));
    }
    client.ok("SAVE");
    rewrite(&mut client);
    run(&mut client, "MSET a 1 b 2; RPUSH c 1 2 3; XADD d * e f; EXPIRE c 9000; SETRANGE a 3 x");
    shut_down(server);
    let digest = original.start().client().call("DEBUG DIGEST");
    let (mut rng, mut refusals, mut changes) = (Rng::with_seed(seed), 0, 0);
    for step in 0..env_number("SHARDIS_STEPS").unwrap_or(24) as usize {
        let copy = launcher();
        copy_folder(original.dir(), copy.dir());
        let path = copy.dir().join(files[step % files.len()]);
        let damaged = mutate(&mut rng, &fs::read(&path).unwrap());
        fs::write(&path, &damaged).unwrap();
        match copy.try_start() {
            Ok(server) => changes += usize::from(server.client().call("DEBUG DIGEST") != digest),
            Err((code, log)) => {
                assert_eq!(code, Some(1), "seed {seed}, step {step}: {log}");
                assert!(fs::read(&path).unwrap() == damaged, "seed {seed}, step {step}: changed");
                refusals += 1;
            }
        }
    }
    assert!(refusals > 0);
    changes
}

#[test]
fn a_damaged_rdb_file_never_passes_its_checksum() {
    assert_eq!(start_on_mutations(|| shardis(2), &[DUMP]), 0);
}

#[test]
fn a_damaged_rdb_file_without_a_checksum_loads_or_is_refused() {
    start_on_mutations(|| shardis(2).set("rdbchecksum", "no"), &[DUMP]);
}

#[test]
fn damaged_append_only_files_load_or_are_refused() {
    let files = ["2.base.aof", "2.incr.aof", "manifest"].map(|it| aof_path(Path::new(""), it));
    let launcher = || appending(2, "no").set("aof-use-rdb-preamble", "no");
    start_on_mutations(launcher, &files.each_ref().map(|path| path.to_str().unwrap()));
}

#[test]
fn a_reload_keeps_merges_or_refuses_the_keys_in_memory() {
    let server = shardis(3).start();
    let mut client = server.client();
    dataset::fill(&mut client, 1, 64, Features::FieldDeadlines);
    let expected = fingerprint(&mut client);
    client.ok("DEBUG RELOAD");
    assert_same(&fingerprint(&mut client), &expected, "reloaded");
    run(&mut client, "SET a saved; SAVE; MSET a changed b new; DEBUG RELOAD NOSAVE NOFLUSH MERGE");
    assert_eq!(client.call("MGET a b"), Value::bulks(["saved", "new"]));
    assert!(client.call("DEBUG RELOAD NOSAVE NOFLUSH").is_error("ERR Error trying to load"));
}
