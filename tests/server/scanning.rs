//! SCAN and RANDOMKEY reach every key of every shard.

use std::collections::BTreeSet;
use std::ops::Range;

use crate::support::{Client, Request, Server, Value, keys_on_shard, wait_until};

fn names(prefix: &str, numbers: Range<usize>) -> impl Iterator<Item = String> {
    numbers.map(move |number| format!("{prefix}:{number}"))
}

fn mset(keys: impl IntoIterator<Item = String>) -> Request {
    request!["MSET"].with(keys.into_iter().flat_map(|key| [key, "v".to_owned()]))
}

/// A whole iteration, with `between` called after each step with the step's number.
fn scan(client: &mut Client, mut between: impl FnMut(&mut Client, usize)) -> BTreeSet<String> {
    let mut found = BTreeSet::new();
    let mut cursor = "0".to_owned();
    for step in 0..100_000 {
        let reply = client.call(request!["SCAN", cursor, "COUNT", 20]);
        found.extend(reply.items()[1].items().iter().map(Value::text));
        cursor = reply.items()[0].text();
        assert!(cursor.parse::<u64>().is_ok(), "clients read a cursor as 64 bits: {cursor}");
        if cursor == "0" {
            return found;
        }
        between(client, step);
    }
    panic!("the cursor never came back to 0");
}

#[test]
fn scan_returns_every_lasting_key_while_the_keyspace_grows_and_shrinks() {
    const BATCH: usize = 1000;
    const BATCHES: usize = 12;
    let batch = |index: usize| names("passing", index * BATCH..(index + 1) * BATCH);
    for shards in [1, 4, 7] {
        let server = Server::shardis(shards);
        let mut client = server.client();
        let lasting: BTreeSet<_> = names("lasting", 0..1000).collect();
        client.ok(mset(lasting.clone()));
        let while_growing = scan(&mut client, |client, step| {
            if step < BATCHES {
                client.ok(mset(batch(step)));
            }
        });
        assert_eq!(client.call("DBSIZE").int() as usize, lasting.len() + BATCH * BATCHES);
        let while_shrinking = scan(&mut client, |client, step| {
            if step % 8 == 0 && step / 8 < BATCHES {
                client.call(request!["DEL"].with(batch(step / 8)));
            }
        });
        for found in [while_growing, while_shrinking] {
            let missed: Vec<_> = lasting.difference(&found).collect();
            assert!(missed.is_empty(), "on {shards} shard(s), missed {missed:?}");
        }
        assert_eq!(scan(&mut client, |_, _| ()), lasting);
    }
}

#[test]
fn scan_accepts_any_cursor() {
    let server = Server::shardis(7);
    let mut client = server.client();
    client.ok(mset(names("key", 0..100)));
    for cursor in (0..64).flat_map(|shift| [1 << shift, u64::MAX >> shift]) {
        assert_eq!(client.call(request!["SCAN", cursor]).items().len(), 2);
    }
    for cursor in ["x", "-1", "1.5", "18446744073709551616"] {
        assert_eq!(client.call(request!["SCAN", cursor]), Value::error("ERR invalid cursor"));
    }
}

#[test]
fn randomkey_reaches_every_key_however_unevenly_they_lie() {
    let server = Server::shardis(4);
    let mut client = server.client();
    assert_eq!(client.call("RANDOMKEY"), Value::NullBulk);
    let mut keys = BTreeSet::new();
    for (shard, count) in [(2, 1), (0, 40), (3, 5)] {
        keys.extend(keys_on_shard("key", shard, 4).take(count));
        client.ok(mset(keys.clone()));
        let mut seen = BTreeSet::new();
        wait_until("every key has come up", || {
            seen.extend(client.pipeline(["RANDOMKEY"; 200]).iter().map(Value::text));
            seen.is_superset(&keys)
        });
        assert_eq!(seen, keys);
    }
}

fn page(reply: &Value) -> (String, BTreeSet<String>) {
    (reply.items()[0].text(), reply.items()[1].items().iter().map(Value::text).collect())
}

#[test]
fn one_call_goes_on_through_the_shards_until_it_has_seen_its_count() {
    for shards in [1, 3, 16] {
        let server = Server::shardis(shards);
        let mut client = server.client();
        assert_eq!(page(&client.call("SCAN 0")), ("0".into(), BTreeSet::new()));
        let keys: BTreeSet<_> = names("key", 0..100).collect();
        client.ok(mset(keys.clone()));
        let whole = ("0".to_owned(), keys);
        client.ok("CONFIG RESETSTAT");
        let replies =
            client.pipeline(["SCAN 0 COUNT 1000", "DBSIZE", "SCAN 0 COUNT 999 TYPE list"]);
        assert_eq!((page(&replies[0]), &replies[1]), (whole.clone(), &Value::Int(100)));
        assert_eq!(page(&replies[2]), ("0".into(), BTreeSet::new()));
        assert!(client.call("SCAN 0 COUNT 0").is_error("ERR syntax"));
        let counted = client.call("INFO commandstats").text();
        let line = counted.lines().find(|line| line.starts_with("cmdstat_scan:")).unwrap();
        assert!(line.contains(":calls=3,") && line.ends_with("failed_calls=1"), "{line}");

        let (cursor, some) = page(&client.call("SCAN 0 COUNT 50"));
        assert!(cursor != "0" && (50..100).contains(&some.len()), "{cursor}: {}", some.len());
        let (cursor, rest) = page(&client.call(request!["SCAN", cursor, "COUNT", 100]));
        assert_eq!((cursor, &some | &rest), whole);

        let queued = client.pipeline(["MULTI", "SCAN 0 COUNT 1000", "SET other 1", "EXEC"]);
        assert_eq!(page(&queued[3].items()[0]), whole);
        let script = "return redis.call('scan', 0, 'count', 1000, 'match', 'key:*')";
        assert_eq!(page(&client.call(request!["EVAL", script, 0])), whole);
        let removed = client.call("SHARDIS UNLINK 0 MATCH key:*");
        assert_eq!(removed.items(), [Value::bulk(0), Value::Int(100)]);
        assert_eq!(client.call("DBSIZE"), Value::Int(1));
    }
}
