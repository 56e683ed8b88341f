//! Keys go when their time comes, whether or not anyone asks for them.

use crate::support::{MIB, Server, Value, wait_until};

#[test]
fn no_command_sees_a_key_past_its_deadline() {
    let probes = [
        ("GET $", Value::NullBulk),
        ("MGET $ other", Value::Array(vec![Value::NullBulk; 2])),
        ("EXISTS $", Value::Int(0)),
        ("TYPE $", Value::simple("none")),
        ("PTTL $", Value::Int(-2)),
        ("PERSIST $", Value::Int(0)),
        ("EXPIRE $ 100", Value::Int(0)),
        ("DEL $", Value::Int(0)),
        ("KEYS $", Value::Array(Vec::new())),
        ("RENAME $ other", Value::error("ERR no such key")),
        ("COPY $ other", Value::Int(0)),
        ("MOVE $ 1", Value::Int(0)),
        ("SET $ v XX", Value::NullBulk),
        ("SETNX $ v", Value::Int(1)),
        ("APPEND $ v", Value::Int(1)),
        ("INCR $", Value::Int(1)),
    ];
    for shards in [1, 4] {
        let server = Server::shardis(shards);
        let mut client = server.client();
        for (index, (probe, reply)) in probes.iter().enumerate() {
            let key = format!("key:{index}");
            // So short a life that the probe nearly always comes before the background sweep.
            client.ok(request!["SET", key, 41, "PX", 2]);
            let latest_deadline_ms = client.now_ms() + 2;
            wait_until("the deadline has passed", || client.now_ms() > latest_deadline_ms + 1);
            assert_eq!(&client.call(probe.replace('$', &key)), reply, "{probe}");
            assert!(client.call(request!["PTTL", key]).int() < 0, "{probe} kept the deadline");
        }
        wait_until("each key is counted once", || {
            client.info_number("expired_keys") == probes.len() as u64
        });
    }
}

#[test]
fn unread_keys_are_removed_from_every_shard_and_database() {
    for shards in [1, 4] {
        let server = Server::shardis(shards);
        let mut client = server.client();
        for database in [0, 7, 15] {
            client.ok(request!["SELECT", database]);
            client.pipeline((0..100).map(|key| request!["SET", format!("lasting:{key}"), "v"]));
            client.pipeline((0..2000).map(|key| request!["SET", key, "v", "PX", 20]));
        }
        wait_until("all have expired", || client.info_number("expired_keys") == 6000);
        for database in ["db0", "db7", "db15"] {
            assert!(client.info(database).starts_with("keys=100,expires=0,"), "{database}");
        }
    }
}

#[test]
fn a_deadline_follows_its_key_and_a_cancelled_one_never_fires() {
    let server = Server::shardis(4);
    let mut client = server.client();
    for index in 0..20 {
        for script in [
            "SET persisted:$ v PX 1000; PERSIST persisted:$",
            "SET overwritten:$ v PX 1000; SET overwritten:$ v",
            "SET extended:$ v PX 1000; EXPIRE extended:$ 1000",
            "SET source:$ v PX 1000; RENAME source:$ renamed:$; COPY renamed:$ copied:$",
            "SET moved:$ v PX 1000; MOVE moved:$ 1",
        ] {
            // No time passes inside a transaction.
            let script = format!("MULTI; {script}; EXEC").replace('$', &index.to_string());
            client.pipeline(script.split(';'));
        }
    }
    client.ok("SWAPDB 1 2");
    wait_until("the others have expired", || client.info_number("expired_keys") >= 60);
    assert_eq!(client.call("KEYS [poe]*").items().len(), 60);
    assert_eq!(client.call("DBSIZE"), Value::Int(60));
}

#[test]
fn memory_stays_level_under_short_lived_keys_that_nobody_reads() {
    const KEYS_PER_WAVE: usize = 1000;
    let server = Server::shardis(2);
    let mut client = server.client();
    let value = vec![b'v'; 8000];
    let mut write_waves = |waves: std::ops::Range<usize>| {
        for wave in waves {
            let keys = wave * KEYS_PER_WAVE..(wave + 1) * KEYS_PER_WAVE;
            client.pipeline(keys.map(|key| request!["SET", key, value, "PX", 10]));
            // The pace follows the sweep, so that the result does not depend on the machine's speed.
            wait_until("older waves are gone", || {
                client.call("DBSIZE").int() <= KEYS_PER_WAVE as i64
            });
        }
        server.memory_bytes("VmHWM")
    };
    let warmed_up = write_waves(0..5);
    let growth = write_waves(5..30).saturating_sub(warmed_up);
    assert!(growth < 64 * MIB, "200 MB of expired values left {} MiB behind", growth / MIB);
}
