//! What is put together from the shards' parts, and the totals over clients.

use std::collections::HashMap;

use crate::support::{Client, Server, Value, keys_on_shard, wait_until};

#[test]
fn each_info_of_a_transaction_sees_its_own_instant() {
    for shards in [1, 3, 8] {
        let server = Server::shardis(shards);
        let mut client = server.client();
        let steps = (0..40).flat_map(|key| [request!["SET", key, 1], request!["INFO", "keyspace"]]);
        client.ok("MULTI");
        client.pipeline(steps);
        for (index, replies) in client.call("EXEC").items().chunks(2).enumerate() {
            assert!(replies[1].text().contains(&format!("db0:keys={},", index + 1)), "{replies:?}");
        }
        let in_script = client.call(request!["EVAL", "return redis.call('info')", 0]);
        assert!(in_script.text().contains("db0:keys=40,"));
    }
}

#[test]
fn info_counts_the_commands_before_it_in_a_pipeline_and_none_after() {
    let server = Server::shardis(4);
    let replies = server.client().pipeline(["MSET a 1 b 2 c 3", "INFO all", "GET a", "GET b"]);
    let info = replies[1].text();
    assert!(info.contains("cmdstat_mset:calls=1,") && !info.contains("cmdstat_get"), "{info}");
}

#[test]
fn sections_that_need_no_shard_take_no_ticket() {
    let server = Server::shardis(4);
    let mut client = server.client();
    let [first, second] = [(); 2].map(|()| client.info_number("shard_tickets"));
    (0..50).for_each(|_| _ = client.call("INFO server replication cpu commandstats errorstats"));
    // A ticket is counted just after it is sent, so each reading may or may not include its own.
    assert!(client.info_number("shard_tickets") - second <= second - first + 2);
}

#[test]
fn randomkey_is_uniform_over_shards_of_any_size() {
    const DRAWS_PER_KEY: usize = 400;
    let server = Server::shardis(4);
    let mut client = server.client();
    assert!(client.call("RANDOMKEY").is_null());
    let sizes = [1, 0, 3, 12].into_iter().enumerate();
    let keys =
        Vec::from_iter(sizes.flat_map(|(shard, size)| keys_on_shard("k", shard, 4).take(size)));
    client.pipeline(keys.iter().map(|key| request!["SET", key, 1]));
    let mut draws = HashMap::<_, usize>::new();
    for reply in client.pipeline(vec!["RANDOMKEY"; DRAWS_PER_KEY * keys.len()]) {
        *draws.entry(reply.text()).or_default() += 1;
    }
    // Seven standard deviations.
    assert!(keys.iter().all(|key| draws[key].abs_diff(DRAWS_PER_KEY) < 140), "{draws:?}");
}

#[track_caller]
fn await_totals(observer: &mut Client, expected: [u64; 8]) {
    const FIELDS: [&str; 8] = [
        "connected_clients",
        "blocked_clients",
        "clients_in_timeout_table",
        "total_blocking_keys_on_nokey",
        "pubsub_clients",
        "tracking_clients",
        "watching_clients",
        "total_watched_keys",
    ];
    let what = format!("{FIELDS:?} are {expected:?}");
    wait_until(&what, || FIELDS.map(|field| observer.info_number(field)) == expected);
}

#[test]
fn client_totals_follow_every_way_in_and_out() {
    for shards in [1, 4] {
        let server = Server::shardis(shards);
        let mut observer = server.client();
        observer.ok("XGROUP CREATE stream group $ MKSTREAM");
        let idle_bytes = observer.info_number("mem_clients_normal");
        let requests = [
            "BLPOP list 0",
            "BLPOP other 1000",
            "XREADGROUP GROUP group reader BLOCK 0 STREAMS stream >",
            "WAIT 1 0",
            "SUBSCRIBE a b",
            "CLIENT TRACKING ON",
            "WATCH a b c",
            "WATCH c d",
        ];
        let mut clients = requests.map(|request| {
            let mut client = server.client();
            client.send(request);
            client
        });
        await_totals(&mut observer, [9, 4, 1, 1, 1, 1, 2, 4]);

        observer.pipeline(["RPUSH other x", "XADD stream * f v"]);
        clients[4].send("UNSUBSCRIBE");
        clients[6].send_all(["MULTI", "EXEC"]);
        await_totals(&mut observer, [9, 2, 0, 0, 0, 1, 1, 2]);

        clients[6].send_raw(&[b"*2\r\n$4\r\nECHO\r\n$2000000\r\n", &[b'x'; 1 << 20][..]].concat());
        wait_until("its input counts", || observer.info_number("mem_clients_normal") > 1 << 20);
        assert_eq!(observer.call("CLIENT KILL TYPE normal"), Value::Int(8));
        await_totals(&mut observer, [1, 0, 0, 0, 0, 0, 0, 0]);
        wait_until("their memory is gone", || {
            observer.info_number("mem_clients_normal") <= idle_bytes + 8192
        });
    }
}
