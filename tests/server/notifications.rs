//! Keyspace notifications: their setting, and the events that no command causes at once.
//! Each command's own events are compared with Redis's in `differential`.

use crate::pubsub::subscriber;
use crate::support::{
    Client, Protocol, Value, assert_dialogue_matches_redis, assert_script_matches_redis,
    in_parallel, on_one_and_four_shards, wait_until,
};

const EVERY_EVENT: &[(&str, &str)] = &[("notify-keyspace-events", "KEAmn")];

/// The next message to a pattern's subscriber, as its channel and payload.
fn next_event(listener: &mut Client) -> String {
    let message = listener.read();
    format!("{} {}", message.items()[2].text(), message.items()[3].text())
}

#[test]
fn the_setting_is_read_back_in_its_canonical_form() {
    let round = |flags| {
        format!("CONFIG SET notify-keyspace-events {flags}; CONFIG GET notify-keyspace-events")
    };
    let flags = ["KA", "EA", "gKE", "$lshzxeKE", "tg$lshzxedKE", "mnK", "AmK", "KK"];
    assert_script_matches_redis(&[], &flags.map(round).join(";"));
}

#[test]
fn an_unknown_class_is_refused() {
    on_one_and_four_shards(&[("notify-keyspace-events", "Kl")], |server| {
        let mut client = server.client();
        let refusal = client.call("CONFIG SET notify-keyspace-events KQ");
        assert!(refusal.is_error("ERR CONFIG SET failed"), "{refusal:?}");
        assert_eq!(client.call("CONFIG GET notify-keyspace-events").items()[1], Value::bulk("lK"));
    });
}

#[test]
fn each_flag_selects_its_own_events() {
    let round = |flags| {
        format!(
            "writer> CONFIG SET notify-keyspace-events {flags}; writer> SET a 1; writer> GET b; \
             writer> RENAME a b; writer> LPUSH a 1; writer> SADD c 1; writer> HSET d f 1; \
             writer> ZADD e 1 m; writer> XADD f 1 f v; writer> FLUSHALL"
        )
    };
    let flags = ["A", "KE", "KA", "EA", "Kg", "E$", "Kl", "Ks", "Kh", "Kz", "Kt", "Km", "En"];
    let script = format!("listener> PSUBSCRIBE *; {}", flags.map(round).join(";"));
    assert_dialogue_matches_redis(&[], &script);
}

#[test]
fn events_name_their_database() {
    assert_dialogue_matches_redis(
        EVERY_EVENT,
        "all> PSUBSCRIBE __key*; one> SUBSCRIBE __keyspace@12__:a __keyevent@3__:copy_to; \
         writer> SELECT 12, SET a 1; writer> COPY a b DB 3; writer> MOVE a 0; writer> SWAPDB 0 12; \
         writer> DEL a",
    );
}

#[test]
fn the_events_of_a_pipeline_or_transaction_keep_its_order() {
    assert_dialogue_matches_redis(
        EVERY_EVENT,
        "listener> PSUBSCRIBE *; writer> SET a 1, SET b 1, PUBLISH c 1, SET d 1, INCR a; \
         writer> MSET d 1 a 1 c 1 b 1; writer> DEL c a b d; \
         writer> MULTI, SET a 1, PUBLISH b 1, SET c 1, RENAME a d, DEL c, EXEC",
    );
}

#[test]
fn a_client_hears_of_its_own_write_after_the_reply() {
    assert_dialogue_matches_redis(
        EVERY_EVENT,
        "self> PSUBSCRIBE __keyevent*; self> SET a 1, MGET a b, SET c 1; \
         self> MULTI, DEL a, DEL c, EXEC",
    );
}

#[test]
fn keys_and_fields_that_nobody_reads_announce_their_expiry() {
    on_one_and_four_shards(&[("notify-keyspace-events", "Eghx")], |server| {
        let mut listener = subscriber(server, Protocol::Resp2, "PSUBSCRIBE *:*expired *:del");
        let mut writer = server.client();
        writer.ok("SELECT 2");
        for key in ["a", "b", "c", "d"] {
            writer.ok(request!["SET", key, 1, "PX", 5]);
            assert_eq!(next_event(&mut listener), format!("__keyevent@2__:expired {key}"));
        }
        writer.pipeline(["HSET a f 1 g 1", "HPEXPIRE a 5 FIELDS 1 f"]);
        assert_eq!(next_event(&mut listener), "__keyevent@2__:hexpired a");
        writer.call("HPEXPIRE a 5 FIELDS 1 g");
        assert_eq!(next_event(&mut listener), "__keyevent@2__:hexpired a");
        assert_eq!(next_event(&mut listener), "__keyevent@2__:del a");
        assert_eq!(listener.drain(), []);
    });
}

#[test]
fn a_served_waiter_is_announced_after_the_write_that_woke_it() {
    on_one_and_four_shards(&[("notify-keyspace-events", "KA")], |server| {
        let mut listener = subscriber(server, Protocol::Resp2, "PSUBSCRIBE *");
        let (mut waiter, mut writer) = (server.client(), server.client());
        waiter.send("BLMOVE a b LEFT RIGHT 0");
        wait_until("the client blocks", || writer.info_number("blocked_clients") == 1);
        writer.pipeline(["LPUSH a 1", "SET c 1"]);
        for event in ["a lpush", "b rpush", "a lpop", "a del", "c set"] {
            assert_eq!(next_event(&mut listener), format!("__keyspace@0__:{event}"));
        }
    });
}

#[test]
fn listeners_agree_on_the_order_of_concurrent_writes() {
    const WRITES: usize = 300;
    on_one_and_four_shards(&[("notify-keyspace-events", "E$")], |server| {
        let mut listeners = [(); 3].map(|()| subscriber(server, Protocol::Resp2, "PSUBSCRIBE *"));
        in_parallel(server, 4, |writer, client| {
            let sets = (0..WRITES).map(|at| request!["SET", at * 4 + writer, 1]);
            Vec::from_iter(sets).chunks(1 + writer * 2).for_each(|sets| _ = client.pipeline(sets));
        });
        let orders = listeners.each_mut().map(|listener| {
            Vec::from_iter(listener.drain().iter().map(|event| event.items()[3].int() as usize))
        });
        assert!(orders.iter().all(|order| *order == orders[0]), "listeners disagree: {orders:?}");
        for writer in 0..4 {
            let own = orders[0].iter().filter(|&key| key % 4 == writer);
            assert!(own.map(|key| key / 4).eq(0..WRITES), "{:?}", orders[0]);
        }
    });
}
