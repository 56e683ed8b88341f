//! INFO, TIME and CONFIG: one server's figures and settings, whatever the number of shards.

use std::collections::BTreeSet;
use std::time::{SystemTime, UNIX_EPOCH};

use crate::support::{
    Protocol, Server, Value, assert_script_matches_redis, key_on_each_shard,
    on_one_and_four_shards, wait_until,
};

#[test]
fn info_describes_the_process() {
    let server = Server::shardis(3);
    let mut client = server.client();
    assert!(client.info("redis_version").starts_with("7.4."));
    assert_eq!(client.info("redis_mode"), "standalone");
    assert_eq!(client.info("role"), "master");
    assert_eq!(client.info("run_id").len(), 40);
    assert_eq!(client.info_number("process_id"), u64::from(server.pid()));
    assert_eq!(client.info_number("tcp_port"), u64::from(server.port()));
    assert_eq!(client.info("process_supervised"), "no");
    assert_eq!(client.info("listener0"), format!("name=tcp,bind=127.0.0.1,port={}", server.port()));
    let program = std::fs::read(client.info("executable")).unwrap();
    let build_id = u64::from_str_radix(&client.info("redis_build_id"), 16).unwrap().to_be_bytes();
    assert!(program.windows(12).any(|bytes| bytes[..4] == *b"GNU\0" && bytes[4..] == build_id));
    let (lru_clock, seconds) = (client.info_number("lru_clock") as i64, client.now_ms() / 1000);
    assert!((seconds - lru_clock).rem_euclid(1 << 24) < 60, "{lru_clock} at {seconds}");
    client.ok("CONFIG SET hz 50");
    assert_eq!([client.info("hz"), client.info("configured_hz")], ["10", "50"]);
}

#[test]
fn info_gives_the_sections_asked_for() {
    let server = Server::shardis(2);
    let mut client = server.client().speaking(Protocol::Resp3);
    let mut headings = |request: &str| -> Vec<String> {
        let info = client.call(request);
        assert!(matches!(info, Value::Verbatim(_)), "{info:?}");
        info.text().split("\r\n").filter_map(|line| Some(line.strip_prefix("# ")?.into())).collect()
    };
    assert_eq!(headings("INFO keyspace SERVER"), ["Server", "Keyspace"]);
    assert_eq!(headings("INFO nosuch"), [""; 0]);
    let default = headings("INFO");
    for section in ["Server", "Clients", "Memory", "Stats", "Replication", "Keyspace"] {
        assert!(default.contains(&section.to_owned()), "no {section} in {default:?}");
    }
}

#[test]
fn info_sums_all_shards_and_resetstat_clears_them() {
    let server = Server::shardis(4);
    let mut admin = server.client();
    let keys = key_on_each_shard("key", 4);
    for key in &keys {
        let mut client = server.client();
        client.ok(request!["SET", key, "v"]);
        client.call(request!["MGET", key, "missing", "absent"]);
    }
    admin.call(request!["EXPIRE", keys[1], 1000]);
    assert!(admin.info("db0").starts_with("keys=4,expires=1,avg_ttl="));
    assert_eq!(admin.info_number("total_connections_received"), 5);
    assert_eq!(admin.info_number("keyspace_hits"), 4);
    assert_eq!(admin.info_number("keyspace_misses"), 8);
    assert!(admin.info_number("total_commands_processed") >= 9);

    admin.ok("SAVE");
    assert_eq!(admin.info_number("rdb_saves"), 1);

    admin.ok("CONFIG RESETSTAT");
    assert!(admin.info_number("total_commands_processed") <= 2);
    for counter in ["total_connections_received", "keyspace_hits", "keyspace_misses", "rdb_saves"] {
        assert_eq!(admin.info_number(counter), 0, "{counter}");
    }
    assert!(admin.info("db0").starts_with("keys=4,"));
}

#[test]
fn time_is_the_system_clock() {
    let server = Server::shardis(2);
    let mut client = server.client();
    let now_ms = || SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_millis() as i64;
    let (before, reported, after) = (now_ms(), client.now_ms(), now_ms());
    assert!((before - 1000..after + 1000).contains(&reported), "{reported} at {before}");
    assert!(matches!(client.call("TIME").items(), [Value::Bulk(_), Value::Bulk(_)]));
}

#[test]
fn config_reads_and_checks_values_as_in_redis() {
    assert_script_matches_redis(
        &[],
        "CONFIG GET databases; CONFIG GET nosuch; CONFIG GET proto-max-bulk-*; CONFIG GET;
         CONFIG GET protected-mode protected-mod?; CONFIG GET client-query-buffer-limit;
         CONFIG SET proto-max-bulk-len 2mb; CONFIG GET proto-max-bulk-len;
         CONFIG SET PROTO-MAX-BULK-LEN 3M maxclients 50; CONFIG GET proto-max-bulk-len;
         CONFIG SET proto-max-bulk-len 1; CONFIG SET proto-max-bulk-len lots;
         CONFIG SET maxclients x; CONFIG SET maxclients 0; CONFIG SET protected-mode perhaps;
         CONFIG SET databases 3; CONFIG SET nosuch 1; CONFIG SET maxclients;
         CONFIG SET maxclients 60 tcp-keepalive; CONFIG SET maxclients 60 maxclients 70;
         CONFIG SET maxclients 60 tcp-keepalive x; CONFIG GET maxclients; CONFIG NOSUCH",
    );
}

#[test]
fn a_changed_setting_reaches_every_shard() {
    let server = Server::shardis(4);
    server.client().ok("CONFIG SET proto-max-bulk-len 1mb");
    for key in key_on_each_shard("key", 4) {
        let mut client = server.client().speaking(Protocol::Resp3);
        let setting = ["proto-max-bulk-len", "1048576"].map(Value::bulk);
        assert_eq!(client.call("CONFIG GET proto-max-bulk-len"), Value::Map(setting.into()));
        let reply = client.call(request!["SETRANGE", key, 1_048_576, "x"]);
        assert!(reply.is_error("ERR string exceeds maximum allowed size"), "{reply:?}");
    }
}

#[test]
fn the_sweep_of_expired_keys_reports_its_processor_time() {
    let server = Server::shardis(2);
    let mut client = server.client();
    assert_eq!(client.info_number("expire_cycle_cpu_milliseconds"), 0);
    wait_until("the sweep has taken a millisecond", || {
        client.pipeline((0..2000).map(|_| request!["SET", fastrand::u64(..), "v", "PX", 1]));
        client.info_number("expire_cycle_cpu_milliseconds") > 0
    });
}

#[test]
fn a_setting_that_only_shardis_fixes_at_start_can_be_set_to_what_it_is() {
    let server = Server::shardis(3);
    let mut client = server.client();
    for name in ["shards", "shard-ports-from", "metrics-port", "metrics-bind", "tls-cluster"] {
        let value = client.call(request!["CONFIG", "GET", name]).field(name).text();
        client.ok(request!["CONFIG", "SET", name, value]);
    }
    for request in ["CONFIG SET shards 2", "CONFIG SET tls-cluster yes", "CONFIG SET databases 16"]
    {
        assert!(client.call(request).is_error("ERR CONFIG SET failed"), "{request}");
    }
}

#[test]
fn time_stands_still_within_a_transaction_or_a_script_and_only_there() {
    const ASKS_TWICE: &str = "local first = redis.call('time') redis.call('incr', KEYS[1])
        for _ = 1, 1000 do end return {first, redis.call('time')}";
    on_one_and_four_shards(&[], |server| {
        let (mut client, keys) = (server.client(), key_on_each_shard("key", 4));
        let scripts: Vec<_> = keys.iter().map(|key| request!["EVAL", ASKS_TWICE, 1, key]).collect();
        let mut instants = BTreeSet::new();
        for reply in client.pipeline([&scripts[0]; 20]) {
            assert_eq!(reply.items()[0], reply.items()[1]);
            assert!(instants.insert(reply.items()[0].clone()), "two scripts share {reply:?}");
        }
        for _ in 0..2 {
            client.ok("MULTI");
            client.pipeline(scripts.iter().flat_map(|script| [script.clone(), request!["TIME"]]));
            let replies = client.call("EXEC");
            let pairs = replies.items().chunks(2);
            let seen: BTreeSet<_> =
                pairs.flat_map(|it| it[0].items().iter().chain([&it[1]])).collect();
            assert_eq!(seen.len(), 1, "{seen:?}");
            assert!(instants.insert(replies.items()[1].clone()), "{replies:?}");
        }
        assert!(instants.insert(client.call("TIME")));
    });
}
