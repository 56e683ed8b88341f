//! Which keys go at the limit, and that the limit holds.

use super::{count_existing, fill, leave_room, named};
use crate::support::{
    Client, MIB, Protocol, Server, Value, assert_script_matches_redis, in_parallel, keys_on_shard,
    on_one_and_four_shards, wait_until,
};

fn assert_within(client: &mut Client, limit: u64) {
    let used = client.info_number("used_memory");
    assert!(used < limit + limit / 20, "{used} bytes are used of {limit}");
}

/// Lets enough time pass for later accesses to rank apart from earlier ones.
fn let_keys_age(client: &mut Client, ms: i64) {
    let until = client.now_ms() + ms;
    wait_until("time passes", || client.now_ms() > until);
}

#[test]
fn every_policy_holds_the_limit_and_refuses_no_write() {
    on_one_and_four_shards(&[], |server| {
        let mut client = server.client();
        let volatile = ["lru", "lfu", "random", "ttl"].map(|it| format!("volatile-{it}"));
        for policy in
            ["lru", "lfu", "random"].map(|it| format!("allkeys-{it}")).into_iter().chain(volatile)
        {
            client.ok("FLUSHALL");
            client.ok("CONFIG RESETSTAT");
            let limit = leave_room(&mut client, &policy, 2 * MIB);
            fill(&mut client, named("key", 3000), 2000, &["EX", "1000"]);
            assert_within(&mut client, limit);
            let keys = client.call("DBSIZE").int() as u64;
            assert!(keys > 300, "{policy} keeps {keys} keys");
            assert!(keys + client.info_number("evicted_keys") >= 3000);
        }
    });
}

#[test]
fn a_volatile_policy_spares_keys_without_a_deadline_and_then_refuses() {
    on_one_and_four_shards(&[], |server| {
        let mut client = server.client();
        leave_room(&mut client, "volatile-lru", 2 * MIB);
        fill(&mut client, named("lasting", 300), 2000, &[]);
        fill(&mut client, named("passing", 2000), 2000, &["EX", "1000"]);
        client.call(request!["SETRANGE", "large", 4 * MIB, "x"]);
        assert!(client.call("SET another v").is_error("OOM "));
        assert_eq!(count_existing(&mut client, named("lasting", 300)), 300);
        assert_eq!(client.call("DBSIZE").int(), 301);
    });
}

#[test]
fn keys_in_use_outlast_a_scan() {
    for policy in ["allkeys-lru", "allkeys-lfu"] {
        let server = Server::shardis(3);
        let mut client = server.client();
        client.ok("CONFIG SET lfu-decay-time 0");
        leave_room(&mut client, policy, 4 * MIB);
        fill(&mut client, named("used", 100), 2000, &[]);
        for round in 0..20 {
            let_keys_age(&mut client, 10);
            client.call(request!["TOUCH"].with(named("used", 100)));
            fill(&mut client, named(&format!("scan{round}"), 250), 2000, &[]);
        }
        assert!(client.info_number("evicted_keys") > 2000);
        assert_eq!(count_existing(&mut client, named("used", 100)), 100, "{policy}");
    }
}

#[test]
fn a_busy_shard_takes_the_budget_from_idle_ones() {
    for policy in ["allkeys-lru", "allkeys-random"] {
        let server = Server::shardis(4);
        let mut client = server.client();
        let limit = leave_room(&mut client, policy, 4 * MIB);
        fill(&mut client, named("spread", 2000), 2000, &[]);
        let_keys_age(&mut client, 500);
        fill(&mut client, named("{tag}", 4000), 2000, &[]);
        assert_within(&mut client, limit);
        let [spread, tagged] =
            ["spread", "{tag}"].map(|it| count_existing(&mut client, named(it, 4000)));
        assert!(tagged > 1200 && spread < 300, "{policy}: {tagged} tagged and {spread} spread");
    }
}

#[test]
fn a_shard_with_nothing_to_evict_has_room_made_by_another() {
    let server = Server::shardis(2);
    let mut client = server.client();
    let limit = leave_room(&mut client, "volatile-ttl", 4 * MIB);
    fill(&mut client, keys_on_shard("passing", 0, 2).take(2500), 2000, &["EX", "1000"]);
    fill(&mut client, keys_on_shard("lasting", 1, 2).take(1200), 2000, &[]);
    assert_within(&mut client, limit);
    assert_eq!(count_existing(&mut client, keys_on_shard("lasting", 1, 2).take(1200)), 1200);
}

#[test]
fn a_burst_from_many_clients_is_slowed_and_never_refused() {
    let server = Server::shardis(4);
    let mut client = server.client();
    let limit = leave_room(&mut client, "allkeys-lru", 16 * MIB);
    in_parallel(&server, 4, |writer, client| {
        let keys = keys_on_shard("burst", 0, 4).skip(writer * 2000).take(2000);
        fill(client, keys, 8000, &[]);
    });
    assert_within(&mut client, limit);
    assert!(client.info_number("used_memory_peak") < limit + limit / 4);
}

#[test]
fn a_lowered_limit_is_met_before_the_next_write_is_answered() {
    on_one_and_four_shards(&[("maxmemory-policy", "allkeys-lfu")], |server| {
        let mut client = server.client();
        let empty = client.info_number("used_memory");
        fill(&mut client, named("key", 10_000), 1000, &[]);
        let limit = empty + 3 * MIB as u64;
        client.ok(request!["CONFIG", "SET", "maxmemory", limit]);
        client.ok("SET next v");
        assert_within(&mut client, limit);
    });
}

#[test]
fn an_eviction_is_announced_and_fails_a_watch() {
    on_one_and_four_shards(&[("notify-keyspace-events", "Ee")], |server| {
        let [mut client, mut watcher, mut listener] = [(); 3].map(|()| server.client());
        client.ok("SET victim v");
        watcher.ok("WATCH victim");
        listener.call("SUBSCRIBE __keyevent@0__:evicted");
        client.ok("CONFIG SET maxmemory-policy allkeys-random maxmemory 1");
        assert_eq!(listener.read().items()[2], Value::bulk("victim"));
        watcher.ok("MULTI");
        assert!(watcher.call("EXEC").is_null());
    });
}

#[test]
fn the_invalidations_of_evicted_keys_do_not_evict_the_rest() {
    on_one_and_four_shards(&[("maxmemory-eviction-tenacity", "100")], |server| {
        let (mut client, prefix) = (server.client(), "k".repeat(2000));
        fill(&mut client, named(&prefix, 1000), 1, &[]);
        let mut readers = [(); 4].map(|()| server.client().speaking(Protocol::Resp3));
        for reader in &mut readers {
            reader.ok("CLIENT TRACKING ON");
            named(&prefix, 1000).for_each(|key| _ = reader.call(request!["GET", key]));
        }
        wait_until("some are evicted", || {
            let limit = client.info_number("used_memory") - 40_000;
            client.ok(request![
                "CONFIG",
                "SET",
                "maxmemory-policy",
                "allkeys-lru",
                "maxmemory",
                limit
            ]);
            // Their replies come after the invalidations, so those have been through the buffers.
            for reader in &mut readers {
                reader.send("PING");
                while reader.read() != Value::simple("PONG") {}
            }
            client.ok("CONFIG SET maxmemory 0");
            client.info_number("evicted_keys") > 0
        });
        let left = client.call("DBSIZE").int();
        assert!(left > 500, "{left} keys are left");
    });
}

#[test]
fn frequencies_are_counted_as_in_redis() {
    assert_script_matches_redis(
        &[("maxmemory-policy", "allkeys-lfu"), ("lfu-log-factor", "0"), ("lfu-decay-time", "0")],
        "SET k v; OBJECT FREQ k; GET k; GET k; OBJECT FREQ k; EXISTS k; TYPE k; TTL k; OBJECT FREQ k;
         OBJECT IDLETIME k; OBJECT FREQ missing; OBJECT IDLETIME missing;
         COPY k m; OBJECT FREQ m; CLIENT NO-TOUCH on; GET m; OBJECT FREQ m; TOUCH m; OBJECT FREQ m;
         CONFIG SET maxmemory-policy allkeys-lru; OBJECT FREQ m; CONFIG SET maxmemory-policy other",
    );
}

#[test]
fn writes_wait_for_a_snapshot_of_large_values_and_are_not_refused() {
    on_one_and_four_shards(&[], |server| {
        let mut client = server.client();
        fill(&mut client, named("large", 16), 600_000, &[]);
        client.ok("CONFIG SET maxmemory-policy allkeys-lru rdb-key-save-delay 20000");
        let limit = client.info_number("used_memory") - 6 * MIB as u64;
        let requests =
            [request!["BGSAVE"], request!["CONFIG", "SET", "maxmemory", limit], "SET k v".into()];
        assert_eq!(client.pipeline(requests)[1..], [Value::ok(), Value::ok()]);
        wait_until("the snapshot ends", || client.info("rdb_bgsave_in_progress") == "0");
        assert!(client.info_number("evicted_keys") > 0);
    });
}
