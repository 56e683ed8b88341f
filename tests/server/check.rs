//! `shardis check`, on files that the peers write and on damaged copies of them.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use fastrand::Rng;

use crate::support::{Launcher, Peer, Request, Value, wait_until};

const SOUND: i32 = 0;
const DAMAGED: i32 = 1;
const NOT_CHECKED: i32 = 2;
const TORN: i32 = 3;

const LIBRARY: &str = "#!lua name=lib\nredis.register_function('f', function() end)";

/// The exit code, and all that was printed.
fn check(path: &Path, flags: &[&str]) -> (i32, String) {
    let mut command = Command::new(Launcher::shardis_program());
    let output = command.arg("check").arg(path).args(flags).output().expect("the program runs");
    let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    (output.status.code().unwrap_or_else(|| panic!("{}: {text}", output.status)), text)
}

#[track_caller]
fn assert_check(path: &Path, flags: &[&str], code: i32, phrase: &str) {
    let (found, text) = check(path, flags);
    assert!(found == code && text.contains(phrase), "exit code {found}: {text}");
}

fn encoded(lines: &[&str]) -> Vec<u8> {
    lines.iter().flat_map(|&line| Request::from(line).encode()).collect()
}

/// What a peer leaves in its folder: a snapshot, and a base with an increment.
struct Files {
    launcher: Launcher,
    snapshot: PathBuf,
    manifest: PathBuf,
    base: PathBuf,
    increment: PathBuf,
}

impl Files {
    fn written_by(peer: Peer, preamble: &str) -> Self {
        let settings = [("appendonly", "yes"), ("aof-timestamp-enabled", "yes")];
        let launcher =
            Launcher::peer(peer).set_all(&settings).set("aof-use-rdb-preamble", preamble);
        let mut server = launcher.start();
        let (mut client, long) = (server.client(), "long".repeat(30));
        client.call(request!["FUNCTION", "LOAD", LIBRARY]);
        let script = format!(
            "SET text {long} EX 9000; RPUSH list 1 two; SADD integers 1 2; SADD set {long} b;
             ZADD zset 1 a; ZADD long-zset 1 {long}; HSET hash a 1 b 2; HEXPIRE hash 9000 FIELDS 1 a;
             XADD stream 1-1 f v; XGROUP CREATE stream g 0; XREADGROUP GROUP g c STREAMS stream >;
             SELECT 2; SET other 1; SAVE; BGREWRITEAOF"
        );
        client.pipeline(script.split(';'));
        wait_until("the rewrite ends", || client.info("aof_rewrite_in_progress") == "0");
        client.pipeline(["INCR other", "MULTI", "INCR other", "INCR other", "EXEC"]);
        client.send("SHUTDOWN NOSAVE");
        server.wait_for_exit();

        let file = |ending: &str| {
            launcher.dir().join("appendonlydir").join(format!("appendonly.aof.{ending}"))
        };
        Self {
            snapshot: launcher.dir().join("dump.rdb"),
            manifest: file("manifest"),
            base: file(if preamble == "yes" { "2.base.rdb" } else { "2.base.aof" }),
            increment: file("2.incr.aof"),
            launcher,
        }
    }
}

fn change(path: &Path, edit: impl FnOnce(&mut Vec<u8>)) -> Vec<u8> {
    let mut bytes = fs::read(path).expect("the peer wrote this file");
    edit(&mut bytes);
    fs::write(path, &bytes).expect("a writable temporary folder");
    bytes
}

fn place_of(text: &[u8], bytes: &[u8]) -> usize {
    bytes.windows(text.len()).position(|window| window == text).expect("it is in the file")
}

#[test]
fn whatever_the_peers_write_is_sound() {
    for (peer, preamble) in [(Peer::Redis, "yes"), (Peer::Redis, "no"), (Peer::Valkey, "yes")] {
        let files = Files::written_by(peer, preamble);
        assert_check(&files.snapshot, &[], SOUND, "9 keys, 1 libraries");
        assert_check(&files.manifest, &[], SOUND, "2 files");
        // The single file of older versions is the one after the other.
        let single = files.launcher.dir().join("single.aof");
        let parts = [&files.base, &files.increment].map(|part| fs::read(part).unwrap());
        fs::write(&single, parts.concat()).unwrap();
        assert_check(&single, &[], SOUND, " commands");
    }
}

#[test]
fn damage_in_a_snapshot_is_located() {
    let files = Files::written_by(Peer::Redis, "yes");
    let sound = fs::read(&files.snapshot).unwrap();
    let key_place = place_of(b"\x08integers", &sound);
    let located = format!("at byte {}: key \"integers\"", key_place - 1);
    // After the key comes the length of an intset, and then the width of its members.
    change(&files.snapshot, |bytes| bytes[key_place + 10] = 3);
    assert_check(&files.snapshot, &["--fix"], DAMAGED, &format!("{located}: a malformed intset"));
    fs::write(&files.snapshot, &sound[..key_place + 12]).unwrap();
    assert_check(&files.snapshot, &["--fix"], DAMAGED, &format!("{located}: the data ends"));
    fs::write(&files.snapshot, &sound).unwrap();
    change(&files.snapshot, |bytes| bytes[key_place + 1] = b'I');
    assert_check(&files.snapshot, &[], DAMAGED, "the checksum");
}

#[test]
fn a_newer_version_or_a_module_s_data_is_unsupported_and_not_damaged() {
    let files = Files::written_by(Peer::Redis, "yes");
    for (header, code, phrase) in [
        (b"REDIS0014", NOT_CHECKED, "unsupported at byte 0: RDB version 14"),
        (b"VALKEY081", NOT_CHECKED, "unsupported at byte 0: RDB version 81"),
        (b"REDIS0000", DAMAGED, "damaged at byte 0"),
        (b"REDIS00x2", DAMAGED, "damaged at byte 0"),
    ] {
        for (changed, checked) in
            [(&files.snapshot, &files.snapshot), (&files.base, &files.manifest)]
        {
            let bytes = change(changed, |bytes| bytes[..header.len()].copy_from_slice(header));
            assert_check(checked, &["--fix"], code, phrase);
            assert_eq!(fs::read(changed).unwrap(), bytes);
        }
    }
    fs::write(&files.snapshot, b"REDIS0010\x07\x01k\x81\x45\xe2\x52\x38\xdf\x91\x2c\x00\x00")
        .unwrap();
    assert_check(
        &files.snapshot,
        &[],
        NOT_CHECKED,
        "unsupported at byte 9: key \"k\": data of the module",
    );
}

#[test]
fn a_mended_file_loads_in_redis_without_its_unfinished_transaction() {
    let files = Files::written_by(Peer::Redis, "yes");
    let torn = change(&files.increment, |bytes| bytes.truncate(bytes.len() - 3));
    let multi_place = place_of(&encoded(&["MULTI"]), &torn);
    assert_check(&files.manifest, &[], TORN, &format!("incr.aof: torn at byte {multi_place}"));
    assert_eq!(fs::read(&files.increment).unwrap(), torn);
    assert_check(&files.manifest, &["--fix"], SOUND, "mended");
    let server = files.launcher.set("aof-load-truncated", "no").start();
    assert_eq!(server.client().pipeline(["SELECT 2", "GET other"])[1], Value::bulk("2"));
}

#[test]
fn only_the_last_file_of_a_manifest_is_ever_trimmed() {
    let files = Files::written_by(Peer::Redis, "no");
    let torn = [&files.base, &files.increment].map(|part| change(part, |bytes| _ = bytes.pop()));
    assert_check(&files.manifest, &["--fix"], DAMAGED, "not the last file");
    assert_eq!([&files.base, &files.increment].map(|part| fs::read(part).unwrap()), torn);
    fs::remove_file(&files.base).unwrap();
    assert_check(&files.manifest, &[], DAMAGED, "2.base.aof is missing");
    change(&files.manifest, |bytes| bytes.extend(b"file ../x seq 9 type i\n"));
    assert_check(&files.manifest, &[], DAMAGED, "line 3 has a path");
}

#[test]
fn a_torn_end_is_trimmed_and_anything_else_is_left_alone() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("appendonly.aof");
    // It is longer than one read.
    let sound = encoded(&[&format!("SET a {}", "x".repeat(600_000)), "MULTI", "INCR n", "EXEC"]);
    let set = encoded(&["SET b value"]);
    for (tail, code, phrase) in [
        (set[..1].to_vec(), SOUND, "an unfinished command"),
        (set[..set.len() - 1].to_vec(), SOUND, "an unfinished command"),
        (encoded(&["MULTI", "INCR n"]), SOUND, "MULTI without EXEC"),
        ([&set[..set.len() - 4], &[0; 300_000]].concat(), SOUND, "zeros"),
        ([&[0; 300_000], &set[..]].concat(), DAMAGED, "expected the start of a command"),
        ([b"*2\r\n$3\r\nDEL\r\n$91\r\na\r\n", &set[..]].concat(), DAMAGED, "runs past the end"),
        (encoded(&["SIT a b", "INCR n"]), DAMAGED, "an unknown command, \"SIT\""),
        (encoded(&["SET a"]), DAMAGED, "the wrong number of arguments"),
        (encoded(&["EXEC"]), DAMAGED, "EXEC without MULTI"),
    ] {
        let whole = [&sound[..], &tail].concat();
        fs::write(&path, &whole).unwrap();
        assert_check(&path, &["--fix"], code, &format!("at byte {}: ", sound.len()));
        assert!(
            fs::read(&path).unwrap() == *if code == SOUND { &sound } else { &whole },
            "{phrase}"
        );
        fs::write(&path, &whole).unwrap();
        assert_check(&path, &[], if code == SOUND { TORN } else { DAMAGED }, phrase);
    }
}

#[test]
fn a_missing_file_or_a_wrong_flag_is_not_a_verdict() {
    let folder = tempfile::tempdir().unwrap();
    assert_check(&folder.path().join("missing.rdb"), &[], NOT_CHECKED, "missing.rdb");
    assert_check(folder.path(), &[], NOT_CHECKED, "directory");
    assert_check(folder.path(), &["--mend"], NOT_CHECKED, "Usage: shardis check");
}

#[test]
fn mutated_files_get_a_verdict_and_lose_no_whole_command_to_a_fix() {
    let (files, mut rng) = (Files::written_by(Peer::Redis, "no"), Rng::with_seed(1));
    let [snapshot, commands] = [&files.snapshot, &files.base].map(|path| fs::read(path).unwrap());
    let last_command = commands.windows(3).rposition(|window| window == b"\r\n*").unwrap() + 2;
    for round in 0..60 {
        let mut mutated = |sound: &[u8], path: &Path, replacement: &dyn Fn(u8) -> u8| {
            let (mut bytes, place) = (sound.to_vec(), rng.usize(..sound.len()));
            bytes[place] = replacement(bytes[place]);
            fs::write(path, bytes).unwrap();
            (place, check(path, &["--fix"]))
        };
        let (place, (code, text)) =
            mutated(&snapshot, &files.snapshot, &|byte| byte ^ 1 << (round % 8));
        let expected = if text.contains(": unsupported") { NOT_CHECKED } else { DAMAGED };
        assert_eq!(code, expected, "byte {place} of the snapshot: {text}");

        let (place, (code, text)) = mutated(&commands, &files.base, &|_| b"9\0*$\r"[round % 5]);
        assert!([SOUND, DAMAGED].contains(&code), "byte {place} of the commands: {text}");
        let len_after = fs::read(&files.base).unwrap().len();
        assert!(len_after == commands.len() || place >= last_command, "byte {place}: {text}");
    }
}
