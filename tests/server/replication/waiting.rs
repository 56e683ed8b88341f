//! WAIT, WAITAOF and `min-replicas-to-write`.

use std::time::{Duration, Instant};

use super::links::Proxy;
use super::*;
use crate::support::Value;

#[test]
fn wait_counts_the_replicas_that_have_the_write() {
    for launcher in [shardis(3), peer(Peer::Redis)] {
        let primary = launcher.start();
        let (proxy, mut client) = (Proxy::to(&primary), primary.client());
        let near = replica_of(&primary, peer(Peer::Redis));
        let far = following(shardis(2), proxy.port).start();
        await_link(&far);
        for count in 1..=20 {
            assert_eq!(client.pipeline(["INCR n", "WAIT 2 0"])[1].int(), 2);
            [&near, &far].iter().for_each(|it| assert_eq!(it.client().call("GET n").int(), count));
        }
        assert_eq!(client.call("WAIT 2 1").int(), 2);
        proxy.stall_after(0);
        assert_eq!(
            client.pipeline(["INCR n", "WAIT 1 0", "WAIT 2 20"]),
            [21, 1, 1].map(Value::Int)
        );
        proxy.resume();
        assert_eq!(client.call("WAIT 2 0").int(), 2);
    }
}

#[test]
fn wait_does_not_count_a_replica_that_has_yet_to_load() {
    let primary = shardis(2).set("repl-diskless-sync", "no").start();
    let (mut client, mut silent) = (primary.client(), primary.client());
    client.ok("SET k v");
    silent.send("PSYNC ? -1");
    wait_until("it is online", || client.call("INFO").text().contains("state=online"));
    assert_eq!(client.call("WAIT 1 20").int(), 0);
}

#[test]
fn client_unblock_ends_a_wait() {
    let primary = shardis(2).start();
    let (mut client, mut waiter) = (primary.client(), primary.client());
    let id = waiter.call("CLIENT ID").int();
    let unblocked = Value::error("UNBLOCKED client unblocked via CLIENT UNBLOCK");
    for (reason, reply) in [("TIMEOUT", Value::Int(0)), ("ERROR", unblocked)] {
        let unblock = request!["CLIENT", "UNBLOCK", id, reason];
        assert_eq!(client.call(&unblock).int(), 0);
        waiter.send("WAIT 1 0");
        wait_until("it is unblocked", || client.call(&unblock).int() == 1);
        assert_eq!(waiter.read(), reply);
    }
}

#[test]
fn waitaof_counts_only_synced_files() {
    let durable = [("appendonly", "yes"), ("appendfsync", "always")];
    for launcher in [shardis(2), peer(Peer::Redis)] {
        let primary = launcher.set_all(&durable).start();
        let launchers =
            [shardis(2).set_all(&durable), peer(Peer::Redis).set_all(&durable), shardis(1)];
        let [ours, _theirs, plain] =
            launchers.clone().map(|launcher| replica_of(&primary, launcher));
        let (mut client, both) =
            (primary.client(), Value::Array(vec![Value::Int(1), Value::Int(2)]));
        assert_eq!(client.pipeline(["SET k v", "WAITAOF 1 2 0"])[1], both);
        await_equal(&primary, &plain);
        assert_eq!(client.call("WAITAOF 1 3 1"), both);
        drop(ours);
        assert_eq!(launchers[0].start().client().call("GET k"), Value::bulk("v"));
    }
}

#[test]
fn writes_need_enough_good_replicas() {
    let primary = shardis(2).set("min-replicas-to-write", "1").start();
    let mut client = primary.client();
    assert_refused(&mut client, "SET k v", "NOREPLICAS");
    assert_refused(&mut client, "EVAL return(redis.call('del','k')) 0", "NOREPLICAS");
    let replica = replica_of(&primary, shardis(1).set("min-replicas-to-write", "1"));
    client.ok("SET k v");
    await_equal(&primary, &replica);

    client.ok("CONFIG SET min-replicas-max-lag 1");
    replica.signal(libc::SIGSTOP);
    wait_until("writes are refused", || client.call("SET k v").is_error("NOREPLICAS"));
    assert_eq!(client.call("GET k"), Value::bulk("v"));
    replica.signal(libc::SIGCONT);
    wait_until("writes are taken", || client.call("SET k v") == Value::ok());
}

#[test]
fn a_primarys_offset_counts_every_answered_write() {
    let primary = shardis(2).set("repl-ping-replica-period", "1000").start();
    let _replica = replica_of(&primary, shardis(1));
    let (mut writer, mut observer) = (primary.client(), primary.client());
    let mut offset = observer.info_number("master_repl_offset");
    for round in 0..100 {
        writer.call(request!["INCR", round]);
        let asked = Instant::now();
        let before = std::mem::replace(
            &mut offset,
            match round % 2 {
                0 => observer.info_number("master_repl_offset"),
                _ => observer.call("ROLE").items()[1].int() as u64,
            },
        );
        let has_given_up = asked.elapsed() >= Duration::from_millis(100);
        assert!(offset > before || has_given_up, "round {round}");
    }
}

#[test]
fn an_fsync_that_is_put_off_during_a_snapshot_is_not_confirmed() {
    let launcher = || {
        let launcher = shardis(2).set("appendonly", "yes").set("appendfsync", "always");
        launcher.set("no-appendfsync-on-rewrite", "yes")
    };
    let primary = launcher().start();
    let replica = replica_of(&primary, launcher());
    let counts = |local, replicas| Value::Array(vec![Value::Int(local), Value::Int(replicas)]);
    let (mut client, mut of_replica) = (primary.client(), replica.client());
    client.ok("DEBUG POPULATE 40");
    assert_eq!(client.call("WAITAOF 1 1 0"), counts(1, 1));
    wait_until("a write and its WAITAOF have fallen within both snapshots", || {
        for client in [&mut client, &mut of_replica] {
            client.pipeline(["CONFIG SET rdb-key-save-delay 100000", "BGSAVE"]);
        }
        let replies = client.pipeline(["SET during 1", "WAIT 1 0", "WAITAOF 1 1 100"]);
        let is_saving = |client: &mut Client| client.info("rdb_bgsave_in_progress") == "1";
        let is_within = is_saving(&mut client) && is_saving(&mut of_replica);
        assert!(!is_within || replies[2] == counts(0, 0), "{replies:?}");
        // The fsync follows the snapshot, with no further write.
        assert_eq!(client.call("WAITAOF 1 1 0"), counts(1, 1));
        is_within
    });
}
