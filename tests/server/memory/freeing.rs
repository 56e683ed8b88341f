//! Memory comes back: lazily, and out of sparse pages.

use super::{count_existing, fill, leave_room, named};
use crate::support::{Client, Launcher, MIB, Request, Server, Value, wait_until};

const MEMBERS: usize = 5000;

fn large_values(key: &str) -> [Vec<Request>; 5] {
    let members = || named("member", MEMBERS);
    let scored = members().flat_map(|member| ["1".into(), member]);
    let mut stream = vec![request!["XADD", key, "*", "name", "value"]; 200];
    stream.push(request!["XGROUP", "CREATE", key, "group", 0]);
    stream.push(request!["XREADGROUP", "GROUP", "group", "reader", "STREAMS", key, ">"]);
    [
        vec![request!["SADD", key].with(members())],
        vec![request!["ZADD", key].with(scored)],
        vec![
            request!["HSET", key].with(members()),
            request!["HEXPIRE", key, 1000, "FIELDS", MEMBERS].with(members()),
        ],
        vec![request!["RPUSH", key].with(members().map(|member| member.repeat(20)))],
        stream,
    ]
}

fn lazily_freed(client: &mut Client) -> u64 {
    wait_until("the garbage is gone", || client.info_number("lazyfree_pending_objects") == 0);
    client.info_number("lazyfreed_objects")
}

#[test]
fn unlink_frees_all_of_every_type_in_the_background() {
    let server = Server::shardis(2);
    let mut client = server.client();
    // A thread's first use of a command would allocate a histogram between two readings.
    client.ok("CONFIG SET latency-tracking no");
    for (index, requests) in large_values("large").into_iter().enumerate() {
        client.pipeline(requests);
        let size = client.call("MEMORY USAGE large").int() as u64;
        let used = client.info_number("used_memory");
        assert_eq!(client.call("UNLINK large").int(), 1);
        assert_eq!(lazily_freed(&mut client), index as u64 + 1);
        assert!(client.info_number("used_memory") < used - size / 2, "type {index}");
    }
}

#[test]
fn each_lazyfree_setting_defers_its_own_kind_of_removal() {
    let server = Server::shardis(2);
    let mut client = server.client();
    for (setting, removal) in [
        ("user-del", "DEL large"),
        ("server-del", "SET large v"),
        ("user-flush", "FLUSHALL"),
        ("expire", "PEXPIRE large 1"),
        ("eviction", "CONFIG SET maxmemory-policy allkeys-lru maxmemory 1"),
    ] {
        for (value, expected) in [("yes", 1), ("no", 0)] {
            client.ok(request![
                "CONFIG",
                "SET",
                format!("lazyfree-lazy-{setting}"),
                value,
                "maxmemory",
                0
            ]);
            client.pipeline(["FLUSHALL SYNC", "CONFIG RESETSTAT"]);
            client.call(request!["SADD", "large"].with(named("member", 1000)));
            client.call(removal);
            wait_until("the set is gone", || client.call("TYPE large").text() != "set");
            assert_eq!(lazily_freed(&mut client), expected, "{setting} {value}");
        }
    }
}

#[test]
fn garbage_is_freed_before_any_key_is_evicted() {
    let server = Server::shardis(2);
    let mut client = server.client();
    fill(&mut client, named("kept", 100), 100, &[]);
    let limit = client.info_number("used_memory") + 2 * MIB as u64;
    for part in 0..20 {
        client.call(request!["SADD", "large"].with(named(&format!("{part:080}"), 2000)));
    }
    let lower = format!("CONFIG SET maxmemory-policy allkeys-lru maxmemory {limit}");
    client.pipeline(["MULTI", "UNLINK large", &lower, "EXEC"]);
    client.ok("SET next v");
    assert_eq!(count_existing(&mut client, named("kept", 100)), 100);
}

/// Fills 48 MiB, deletes nine keys in ten, and returns the resident bytes of an empty server.
fn leave_pages_sparse(server: &Server, value_len: usize) -> usize {
    let (mut client, empty) = (server.client(), server.memory_bytes("RssAnon"));
    let count = 48 * MIB / value_len;
    fill(&mut client, named("key", count), value_len, &["EX", "1000"]);
    let doomed = named("key", count).filter(|key| !key.ends_with('0'));
    client.call(request!["DEL"].with(doomed));
    empty
}

#[test]
fn memory_returns_to_the_system_after_scattered_deletions() {
    for value_len in [2000, 6000] {
        let server = Server::shardis(2);
        let empty = leave_pages_sparse(&server, value_len);
        // Besides the tenth that is left, spare pages and receive buffers stay: 15 MiB or so.
        wait_until("pages are returned", || server.memory_bytes("RssAnon") < empty + 28 * MIB);
        let mut client = server.client();
        assert!(client.info_number("active_defrag_hits") > 0);
        for key in named("key", 48 * MIB / value_len).step_by(10) {
            assert_eq!(client.call(request!["GET", key]).text(), "v".repeat(value_len));
        }
    }
}

/// Passes values of every size through each thread, and leaves no key.
fn churn_every_size(server: &Server) {
    for mut client in [(); 4].map(|()| server.client()) {
        for len in std::iter::successors(Some(10_000), |len| Some(len * 6 / 5)).take(22) {
            fill(&mut client, named("key", 8), len, &[]);
        }
        client.ok("FLUSHALL");
        client.call("WAITAOF 1 0 0");
    }
}

#[test]
fn every_thread_gives_up_its_empty_pages_when_idle_or_when_asked() {
    let server = Launcher::shardis(4).set("appendonly", "yes").start();
    let mut client = server.client();
    client.ok("CONFIG SET auto-aof-rewrite-percentage 0");
    let empty = server.memory_bytes("RssAnon");
    let allowance =
        |client: &mut Client| empty + client.info_number("used_memory") as usize + 9 * MIB;

    churn_every_size(&server);
    let allowed = allowance(&mut client);
    wait_until("the pages are returned", || server.memory_bytes("RssAnon") < allowed);

    churn_every_size(&server);
    let allowed = allowance(&mut client);
    client.ok("MEMORY PURGE");
    let resident = server.memory_bytes("RssAnon");
    assert!(resident < allowed, "{resident} bytes, not {allowed}");
    assert_eq!(
        client.pipeline(["MULTI", "MEMORY PURGE", "EXEC"])[2],
        Value::Array(vec![Value::ok()])
    );
}

#[test]
fn the_doctor_notices_sparse_pages_while_defragmentation_is_off() {
    let server = Server::shardis(2);
    let mut client = server.client();
    assert!(client.call("MEMORY DOCTOR").text().contains("Nothing is wrong"));
    client.ok("CONFIG SET activedefrag no");
    leave_pages_sparse(&server, 2000);
    client.ok("MEMORY PURGE");
    assert!(client.call("MEMORY DOCTOR").text().contains("Set activedefrag to yes"));
    assert_eq!(client.info_number("active_defrag_hits"), 0);
}

#[test]
fn resident_memory_stays_near_the_limit_as_value_sizes_change() {
    const ROOM: usize = 32 * MIB;
    let server = Server::shardis(2);
    let (mut client, empty) = (server.client(), server.memory_bytes("RssAnon"));
    leave_room(&mut client, "allkeys-random", ROOM);
    for value_len in [1000, 3000, 1500] {
        fill(&mut client, named(&value_len.to_string(), ROOM / value_len), value_len, &[]);
        let resident = server.memory_bytes("RssAnon") - empty;
        assert!(resident < ROOM + ROOM / 7, "{resident} bytes with values of {value_len}");
    }
}
