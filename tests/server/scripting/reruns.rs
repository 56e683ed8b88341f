//! A script that cannot write, and reaches beyond its keys' shards, is run again on all of them.

use super::{SHARDS, library};
use crate::support::{Request, Server, Value, key_on_each_shard};

/// Each `version` is a script of its own, of which nothing is remembered yet. It cannot catch its end.
fn reader(version: usize, keys: &[String]) -> Request {
    let source = format!(
        "redis.call('get', KEYS[1]) local ok, value = pcall(redis.call, 'get', ARGV[1])
         while not ok or not value do end return value -- {version}"
    );
    request!["EVAL_RO", source, 1, keys[0], keys[1]]
}

#[test]
fn a_rerun_sees_its_pipeline_s_earlier_writes_and_none_of_its_later_ones() {
    for shards in [2, 3, 8] {
        let (server, keys) = (Server::shardis(shards), key_on_each_shard("key", shards));
        let mut client = server.client();
        let step = |version| [request!["SET", keys[1], version], reader(version, &keys)];
        for (version, replies) in client.pipeline((0..30).flat_map(step)).chunks(2).enumerate() {
            assert_eq!(replies[1], Value::bulk(version));
        }
        let requests =
            [Request::from("MULTI"), reader(30, &keys), request!["DEL", keys[1]], "EXEC".into()];
        assert_eq!(client.pipeline(requests)[3].items(), [Value::bulk(29), Value::Int(1)]);
    }
}

#[test]
fn a_rerun_is_counted_once_and_later_calls_start_on_all_shards() {
    let (server, keys) = (Server::shardis(SHARDS), key_on_each_shard("key", SHARDS));
    let mut client = server.client();
    client.ok(request!["SET", keys[1], "value"]);
    let body = "redis.call('exists', KEYS[1]) return redis.call('get', ARGV[1])";
    client.call(request!["FUNCTION", "LOAD", library("f", body)]);
    for _ in 0..3 {
        assert_eq!(client.call(reader(0, &keys)), Value::bulk("value"));
        assert_eq!(client.call(request!["FCALL", "f", 1, keys[0], keys[1]]), Value::bulk("value"));
    }
    let stats = client.call("INFO commandstats").text();
    // What a script called before it was abandoned did run.
    for counted in ["eval_ro:calls=3,", "fcall:calls=3,", "exists:calls=4,"] {
        assert!(stats.contains(counted), "no {counted} in {stats}");
    }
    assert_eq!(client.info_number("total_error_replies"), 0);
}

#[test]
fn a_monitor_sees_a_script_that_reaches_further_once() {
    let (server, keys) = (Server::shardis(SHARDS), key_on_each_shard("key", SHARDS));
    let (mut client, mut monitor) = (server.client(), server.client());
    client.ok(request!["SET", keys[1], "value"]);
    monitor.ok("MONITOR");
    client.pipeline([reader(0, &keys), request!["ECHO", "last"]]);
    for part in ["EVAL_RO", &keys[0], &keys[1], "last"] {
        let line = monitor.read().text();
        assert!(line.contains(part), "no {part} in {line}");
    }
}
