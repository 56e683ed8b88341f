//! `script-key-scope tag`.

use super::{assert_fails, eval, library};
use crate::support::{Launcher, Request, Value};

const ANY_COMMAND: &str = "return redis.call(unpack(ARGV))";

#[test]
fn a_script_with_tagged_keys_is_held_to_their_tags_at_any_shard_count() {
    for shards in [1, 2, 5] {
        let server = Launcher::shardis(shards).set("script-key-scope", "tag").start();
        let mut client = server.client();
        client.call(request!["FUNCTION", "LOAD", library("f", ANY_COMMAND)]);
        for [start, name] in [["EVAL", ANY_COMMAND], ["FCALL", "f"]] {
            let mut run = |keys: &[&str], command: &str| {
                client.call(request![start, name, keys.len()].with(keys).with(command.split(' ')))
            };
            let tagged = ["{a}:1", "x{b}"];
            for command in ["mset {a} 1 y{b}z 2", "sort {a}:list", "publish news 1", "time"] {
                assert!(!run(&tagged, command).is_error(""), "{command}");
            }
            for (command, cause) in [
                ("get a", "key 'a' outside the hash tags"),
                ("mset {a} 1 {c} 2", "key '{c}' outside the hash tags"),
                ("sort {a}:list store b", "key 'b' outside the hash tags"),
                ("scan 0", "'scan', which can reach the whole keyspace"),
                ("flushall", "'flushall', which can reach the whole keyspace"),
                ("randomkey", "'randomkey', which can reach the whole keyspace"),
                ("sort {a}:list by w*", "'sort', which can reach the whole keyspace"),
            ] {
                let reply = run(&tagged, command);
                assert_fails(&reply, cause);
                assert_fails(&reply, "script-key-scope");
                for free in [&[][..], &["{a}", "untagged"]] {
                    assert!(!run(free, command).is_error(""), "{command} with {free:?}");
                }
            }
        }
    }
}

#[test]
fn the_scope_changes_at_its_place_in_a_transaction_and_is_rewritten() {
    let launcher = Launcher::shardis(3).config_file("");
    let server = launcher.start();
    let mut client = server.client();
    let stray = eval(ANY_COMMAND, &["{a}".into()]).with(["incr", "b"]);
    let set = |scope| request!["CONFIG", "SET", "script-key-scope", scope];
    let requests = [
        Request::from("MULTI"),
        stray.clone(),
        set("tag"),
        stray.clone(),
        set("any"),
        stray.clone(),
        "EXEC".into(),
    ];
    let results = client.pipeline(requests).pop().unwrap();
    assert_fails(&results.items()[2], "script-key-scope");
    assert_eq!([&results.items()[0], &results.items()[4]], [&Value::Int(1), &Value::Int(2)]);
    assert_fails(&client.call(set("slot")), "script-key-scope");
    client.ok(set("tag"));
    client.ok("CONFIG REWRITE");
    let file = std::fs::read_to_string(client.info("config_file")).unwrap();
    assert!(file.contains("script-key-scope tag"), "{file}");
}

#[test]
fn a_script_in_the_append_only_file_is_not_held_to_its_tags() {
    let launcher = Launcher::shardis(4).set("script-key-scope", "tag").set("appendonly", "yes");
    let script = eval("return redis.call('mset', 'a', 1, 'b', 2, 'c', 3)", &["{a}".into()]);
    std::fs::write(launcher.dir().join("appendonly.aof"), script.encode()).unwrap();
    assert_eq!(launcher.start().client().call("DBSIZE"), Value::Int(3));
}
