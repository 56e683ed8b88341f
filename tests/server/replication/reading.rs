//! What a replica's own clients see and may do.

use super::links::{MockPrimary, Proxy};
use super::*;
use crate::support::{Value, while_writing};

#[test]
fn readers_see_only_whole_transfers() {
    const MOVE: &str = "redis.call('decrby', KEYS[1], 7) redis.call('incrby', KEYS[2], 7)";
    for launcher in [shardis(3), peer(Peer::Redis)] {
        let primary = launcher.start();
        primary.client().ok("MSET 0 0 1 0 2 0 3 0 4 0 5 0 6 0 7 0");
        let replica = replica_of(&primary, shardis(4));
        let write = |seed, _: &mut Client| {
            let (mut client, mut rng) = (primary.client(), fastrand::Rng::with_seed(seed as u64));
            for _ in 0..200 {
                let [from, to] = [(); 2].map(|()| rng.u8(..8));
                let transfer =
                    format!("MULTI; DECRBY {from} 5; INCRBY {to} 5; EXEC; INCR first; INCR then");
                client.pipeline(transfer.split(';'));
                client.call(request!["EVAL", MOVE, 2, from, to]);
            }
            assert_eq!(client.call("WAIT 1 0").int(), 1);
        };
        while_writing(&replica, 2, write, |reader| {
            let reply = reader.call("MGET 0 1 2 3 4 5 6 7 first then");
            let numbers = Vec::from_iter(
                reply.items().iter().map(|it| if it.is_null() { 0 } else { it.int() }),
            );
            assert!(
                numbers[..8].iter().sum::<i64>() == 0 && numbers[8] >= numbers[9],
                "{numbers:?}"
            );
        });
        await_equal(&primary, &replica);
    }
}

#[test]
fn what_has_expired_is_hidden_and_kept_until_the_primary_removes_it() {
    const STREAM: &str = "SET gone 1 PXAT 1; PFADD sketch a; PEXPIREAT sketch 1; PFADD counted a b;
        HSET hash old 1 live 2; HPEXPIREAT hash 1 FIELDS 1 old; SET last 1";
    const READS: &str = "GET gone; EXISTS gone; TOUCH gone; TTL gone; TYPE gone; MGET gone last;
        PFCOUNT sketch; PFCOUNT counted; KEYS g*; SCAN 0 MATCH g* COUNT 100; DBSIZE; HGET hash old;
        HGETALL hash; HEXISTS hash old; HMGET hash old live; HKEYS hash; HSTRLEN hash old;
        HSCAN hash 0; HRANDFIELD hash 5; DBSIZE";
    let [ours, theirs] = [shardis(1), peer(Peer::Redis)].map(|launcher| {
        let mock = MockPrimary::new();
        let replica = following(launcher, mock.port).start();
        let (mut link, mut client) = (mock.sync(MockPrimary::EMPTY_RDB), replica.client());
        link.send_all(STREAM.split(';'));
        wait_until("the stream is applied", || client.call("GET last") == Value::bulk("1"));
        let digest = client.call("DEBUG DIGEST");
        let replies = client.pipeline(READS.split(';'));
        (replies, digest, client.call("DEBUG DIGEST"))
    });
    assert_eq!(ours.1, theirs.1);
    assert_eq!(ours.2, ours.1, "reading has changed the data");
    // Redis has the expired field in these two, in one encoding or another.
    let is_settled = |request: &&str| !request.contains("HSCAN") && !request.contains("HRANDFIELD");
    for (request, (ours, theirs)) in READS.split(';').zip(ours.0.iter().zip(&theirs.0)) {
        assert!(!format!("{ours:?}").contains("old"), "{request}: {ours:?}");
        assert!(ours == theirs || !is_settled(&request), "{request}: {ours:?}, not {theirs:?}");
    }
}

#[test]
fn a_writable_replica_expires_only_the_keys_that_its_clients_timed() {
    let mock = MockPrimary::new();
    let replica = following(shardis(2).set("replica-read-only", "no"), mock.port).start();
    let (mut link, mut client) = (mock.sync(MockPrimary::EMPTY_RDB), replica.client());
    link.send("SET theirs 1 PXAT 1");
    wait_until("the primary's key has come", || client.call("DBSIZE") == Value::Int(1));
    client.pipeline(
        "MULTI; SET kept 1 PX 1; PERSIST kept; EXEC; SET a 1 PX 5; SADD b 1; PEXPIRE b 5"
            .split(';'),
    );
    await_info(&replica, "expired_keys", "2");
    assert_eq!(client.call("DBSIZE").int(), 2);
}

#[test]
fn a_replica_refuses_writes_and_on_request_stale_reads() {
    let primary = shardis(2).start();
    let proxy = Proxy::to(&primary);
    let replica = following(shardis(2), proxy.port).start();
    primary.client().ok("SET k v");
    await_equal(&primary, &replica);
    let mut client = replica.client();
    assert_refused(&mut client, "SET k w", "READONLY");
    let with_shebang = client.call(request!["EVAL", "#!lua\nreturn 1", 0]);
    assert_eq!(with_shebang, client.call("SET k w"));
    assert_refused(&mut client, "EVAL return(redis.call('del','k')) 0", "READONLY");
    assert_refused(&mut client, "WAIT 0 0", "ERR WAIT cannot be used with replica");
    assert!(replica.log().contains(&format!("{}:S ", replica.pid())));

    proxy.stall_after(0);
    proxy.cut();
    await_info(&replica, "master_link_status", "down");
    assert_eq!(client.call("GET k"), Value::bulk("v"));
    client.ok("CONFIG SET replica-serve-stale-data no");
    assert_refused(&mut client, "GET k", "MASTERDOWN");
    assert_refused(&mut client, "SYNC", "MASTERDOWN");
    proxy.resume();
    await_link(&replica);
    assert_eq!(client.call("GET k"), Value::bulk("v"));
}

#[test]
fn a_replica_leaves_eviction_to_its_primary_until_it_is_promoted() {
    let primary = shardis(1).start();
    let settings = [("maxmemory", "1"), ("maxmemory-policy", "allkeys-random")];
    let replica = replica_of(&primary, shardis(2).set_all(&settings));
    let sibling = replica_of(&replica, shardis(1));
    primary.client().ok("DEBUG POPULATE 500");
    await_equal(&primary, &sibling);
    assert_eq!(replica.client().call("DBSIZE").int(), 500);
    replica.client().ok("REPLICAOF NO ONE");
    wait_until("all is evicted", || replica.client().call("DBSIZE").int() == 0);
    await_equal(&replica, &sibling);
}

#[test]
fn the_stream_serves_a_replicas_subscribers_and_blocked_readers() {
    let primary = shardis(2).start();
    let replica = replica_of(&primary, shardis(3));
    let (mut subscriber, mut reader) = (replica.client(), replica.client());
    subscriber.call("SUBSCRIBE news");
    reader.send("XREAD BLOCK 0 STREAMS log 0");
    await_info(&replica, "blocked_clients", "1");
    primary.client().pipeline(["PUBLISH news hello", "XADD log 1-1 f v"]);
    assert_eq!(subscriber.read(), Value::bulks(["message", "news", "hello"]));
    assert_eq!(reader.read().items()[0].items()[0], Value::bulk("log"));
}
