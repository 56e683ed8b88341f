//! What scripts and functions leave in the stream and in the append-only file.

use super::links::MockPrimary;
use super::*;
use crate::support::Value;

fn keys(server: &Server) -> Vec<String> {
    let mut keys = Vec::from_iter(server.client().call("KEYS *").items().iter().map(Value::text));
    keys.sort();
    keys
}

#[test]
fn set_repl_chooses_who_hears_of_a_scripts_writes() {
    const SCRIPT: &str = "
        redis.call('set', 'first', 1)
        for _, name in ipairs{'ALL', 'AOF', 'REPLICA', 'NONE'} do
            redis.set_repl(redis['REPL_' .. name])
            redis.call('incr', name)
            redis.call('incrbyfloat', name .. '-rewritten', 1)
        end
        redis.call('get', 'expired')";
    for launcher in [peer(Peer::Redis), shardis(1), shardis(3)] {
        let primary = launcher.set_all(&[("appendonly", "yes"), ("appendfsync", "always")]).start();
        let (replica, mut client) = (replica_of(&primary, shardis(2)), primary.client());
        client.pipeline(["DEBUG SET-ACTIVE-EXPIRE 0", "SET expired 1 PX 1", "DEBUG SLEEP 0.005"]);
        client.pipeline([request!["MULTI"], request!["EVAL", SCRIPT, 0]]);
        client.pipeline(["SET last 1", "EXEC"]);
        assert_eq!(client.call("WAIT 1 0").int(), 1);
        let with = |name: &str| {
            let names = ["ALL", name].map(|it| [it.to_owned(), format!("{it}-rewritten")]);
            [names.concat(), vec!["first".into(), "last".into()]].concat()
        };
        assert_eq!(keys(&replica), with("REPLICA"));
        assert_eq!(replica.client().call("DBSIZE").int(), 6, "the expired key is still there");
        client.ok("DEBUG LOADAOF");
        assert_eq!(keys(&primary), with("AOF"));
    }
}

#[test]
fn a_library_from_the_primary_loads_though_the_replica_stalls() {
    const LIBRARY: &str = "#!lua name=slow
        for i = 1, 1e4 do end
        redis.log(redis.LOG_WARNING, 'the library is loading')
        for i = 1, 2e7 do end
        redis.register_function{function_name='f', callback=function() return 1 end, flags={'no-writes'}}";
    let mock = MockPrimary::new();
    let replica = following(shardis(2), mock.port).start();
    let mut link = mock.sync(MockPrimary::EMPTY_RDB);
    link.send(request!["FUNCTION", "LOAD", LIBRARY]);
    await_log(&replica, "the library is loading");
    replica.signal(libc::SIGSTOP);
    std::thread::sleep(std::time::Duration::from_millis(600));
    replica.signal(libc::SIGCONT);
    assert_eq!(replica.client().call("FCALL_RO f 0"), Value::Int(1));
}

#[test]
fn a_script_in_flight_at_a_promotion_is_refused_or_replicated() {
    use std::sync::atomic::{AtomicI64, Ordering::SeqCst};

    let mut pair = [shardis(3).start(), shardis(3).start()];
    follow(&pair[1], pair[0].port());
    for round in 0..6 {
        let [old, new] = &pair;
        await_equal(old, new);
        let (refused, answered) = (AtomicI64::new(0), AtomicI64::new(0));
        let script = request!["EVAL", "return redis.call('incr', ARGV[1])", 0, round];
        crate::support::in_parallel(new, 5, |index, client| {
            if index == 0 {
                wait_until("scripts are being refused", || refused.load(SeqCst) > 30);
                match round % 2 {
                    0 => client.ok("REPLICAOF NO ONE"),
                    _ => old.client().ok("FAILOVER"),
                }
            }
            while answered.load(SeqCst) < 30 {
                for reply in client.pipeline([&script; 3]) {
                    if reply.is_error("READONLY") { &refused } else { &answered }
                        .fetch_add(1, SeqCst);
                }
            }
        });
        if round % 2 == 0 {
            follow(old, new.port());
        }
        await_link(old);
        assert_eq!(new.client().pipeline(["SET done 1", "WAIT 1 0"])[1], Value::Int(1));
        let count = old.client().call(request!["GET", round]);
        assert_eq!(count, Value::bulk(answered.load(SeqCst)), "round {round}");
        pair.swap(0, 1);
    }
}
