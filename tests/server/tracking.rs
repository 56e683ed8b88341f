//! Client-side caching: CLIENT TRACKING in each of its modes.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Barrier;

use crate::support::{
    Client, Protocol, Request, Server, Value, assert_dialogue_matches_redis, in_parallel,
    key_on_each_shard, on_one_and_four_shards, wait_until,
};

fn tracker(server: &Server, options: &str) -> Client {
    let mut client = server.client().speaking(Protocol::Resp3);
    client.ok(format!("CLIENT TRACKING on {options}"));
    client
}

#[track_caller]
fn invalidated_keys(push: &Value) -> Vec<String> {
    assert_eq!(push.items()[0], Value::bulk("invalidate"), "{push:?}");
    push.items()[1].items().iter().map(Value::text).collect()
}

#[test]
fn a_key_that_was_read_is_invalidated_once() {
    assert_dialogue_matches_redis(
        &[],
        "cache> CLIENT TRACKING on, GET a, MGET b c; writer> SET d 1; writer> SET a 1; \
         writer> SET a 2; writer> DEL b; writer> MSET c 1 b 1; cache> GET a, EXISTS a, TTL b; \
         writer> GET a, SETNX a 1; writer> RENAME a b; cache> GET c; writer> SELECT 1, SET c 1; \
         cache> INCR d; writer> SELECT 0, INCR d; cache> GET d, CLIENT TRACKING off; \
         writer> INCR d; cache> CLIENT TRACKING on, GET d, RESET; writer> INCR d",
    );
}

#[test]
fn a_client_hears_of_its_own_write_after_the_reply_unless_noloop() {
    assert_dialogue_matches_redis(
        &[],
        "cache> CLIENT TRACKING on, GET a, SET a 1, GET a, GET b, MSET a 2 b 2, PING; \
         cache> MULTI, GET a, SET a 3, GET b, EXEC; writer> SET b 3; \
         quiet> CLIENT TRACKING on NOLOOP, GET c, SET c 1; writer> SET c 2; quiet> GET c; \
         writer> SET c 3; loud> CLIENT TRACKING on BCAST NOLOOP; loud> SET d 1; writer> SET d 2",
    );
}

#[test]
fn optin_and_optout_choose_by_command_or_transaction() {
    for (mode, choice) in [("OPTIN", "yes"), ("OPTOUT", "no")] {
        let script = format!(
            "cache> CLIENT TRACKING on {mode}, GET a, CLIENT CACHING {choice}, GET b, GET c; \
             writer> SET a 1, SET b 1, SET c 1; cache> CLIENT CACHING {choice}, PING, GET a; \
             writer> SET a 2; cache> CLIENT CACHING {choice}, MULTI, GET a, GET b, EXEC, GET c; \
             writer> SET a 3, SET b 3, SET c 3; cache> CLIENT CACHING {choice}, MGET a d; \
             writer> SET a 4, SET d 4; cache> CLIENT CACHING {choice}, CLIENT TRACKINGINFO"
        );
        assert_dialogue_matches_redis(&[], &script);
    }
}

#[test]
fn a_broadcast_covers_its_prefixes_whether_or_not_they_were_read() {
    assert_dialogue_matches_redis(
        &[],
        "all> CLIENT TRACKING on BCAST; some> CLIENT TRACKING on BCAST PREFIX a PREFIX b:; \
         writer> SET a 1; writer> SET a 2; writer> SET b 1; writer> SET b:1 1; writer> GET a; \
         some> CLIENT TRACKING on BCAST PREFIX c; writer> SET c 1; writer> DEL a; \
         writer> MULTI, INCR c, INCR c, EXEC; some> CLIENT TRACKING off; writer> SET a 3",
    );
}

#[test]
fn a_broadcast_names_every_key_of_a_command_that_spans_shards() {
    on_one_and_four_shards(&[], |server| {
        let mut cache = tracker(server, "BCAST");
        server.client().ok("MSET a 1 b 1 c 1 d 1");
        let mut keys: Vec<_> = cache.drain().iter().flat_map(invalidated_keys).collect();
        keys.sort();
        assert_eq!(keys, ["a", "b", "c", "d"]);
    });
}

#[test]
fn contradictory_options_are_refused() {
    let options = [
        "maybe",
        "on NOSUCH",
        "on PREFIX a",
        "on BCAST PREFIX",
        "on BCAST OPTIN",
        "on OPTIN OPTOUT",
        "on REDIRECT 999999",
        "on REDIRECT x",
        "on REDIRECT @one REDIRECT @one",
        "on BCAST PREFIX a PREFIX ab",
        "on BCAST PREFIX ab, CLIENT TRACKING on BCAST PREFIX a",
        "on BCAST PREFIX a, CLIENT TRACKING on BCAST PREFIX a",
        "on BCAST PREFIX b PREFIX a NOLOOP",
        "on BCAST, CLIENT TRACKING on",
        "on, CLIENT TRACKING on BCAST",
        "on NOLOOP, CLIENT TRACKING on OPTIN",
        "on OPTIN, CLIENT TRACKING on OPTOUT",
        "on OPTIN, CLIENT CACHING no, CLIENT CACHING maybe",
        "on OPTOUT, CLIENT CACHING yes",
        "on, CLIENT CACHING yes",
        "off, CLIENT CACHING yes",
    ];
    let round = |options| {
        format!(
            "one> CLIENT TRACKING {options}, CLIENT TRACKINGINFO, CLIENT GETREDIR, \
             CLIENT TRACKING off"
        )
    };
    assert_dialogue_matches_redis(&[], &options.map(round).join(";"));
}

#[test]
fn invalidations_can_be_redirected() {
    assert_dialogue_matches_redis(
        &[],
        "cache> CLIENT TRACKING on REDIRECT @sink, MGET a b c; writer> SET a 1; \
         sink> SUBSCRIBE __redis__:invalidate; writer> SET b 1; cache> SET c 1; \
         wide> CLIENT TRACKING on BCAST PREFIX d REDIRECT @sink; writer> SET d 1; writer> FLUSHALL; \
         cache> GET a, CLIENT TRACKING on REDIRECT @other; other> SUBSCRIBE anything; \
         writer> SET a 2",
    );
}

#[test]
fn a_broken_redirection_is_reported() {
    on_one_and_four_shards(&[], |server| {
        let (mut sink, mut writer) = (server.client(), server.client());
        let id = sink.call("CLIENT ID");
        let mut cache = tracker(server, &format!("REDIRECT {}", id.int()));
        assert_eq!(cache.pipeline(["GET a", "CLIENT GETREDIR"])[1], id);
        assert_eq!(cache.own_info("redir"), id.int().to_string());
        sink.ok("QUIT");
        writer.ok("SET a 1");
        let broken = Value::Push(vec![Value::bulk("tracking-redir-broken"), id.clone()]);
        assert_eq!(cache.drain(), [broken]);
        let info = cache.call("CLIENT TRACKINGINFO");
        assert_eq!(info.field("flags").items(), ["on", "broken_redirect"].map(Value::bulk));
        assert_eq!(info.field("redirect"), &id);
        assert_eq!(cache.own_info("flags"), "tR");
    });
}

#[test]
fn a_flush_invalidates_everything_with_one_message() {
    assert_dialogue_matches_redis(
        &[],
        "cache> CLIENT TRACKING on, MGET a b; wide> CLIENT TRACKING on BCAST; writer> FLUSHALL; \
         writer> SET a 1; cache> GET a; writer> SELECT 1, FLUSHDB ASYNC; \
         writer> MULTI, FLUSHDB, EXEC",
    );
}

#[test]
fn expiry_invalidates_even_under_noloop() {
    on_one_and_four_shards(&[], |server| {
        for options in ["NOLOOP", "BCAST NOLOOP"] {
            let mut cache = tracker(server, options);
            cache.pipeline(["MULTI", "SET a 1 PX 20", "GET a", "EXEC"]);
            assert_eq!(invalidated_keys(&cache.read()), ["a"], "{options}");
            cache.pipeline(["MULTI", "HSET b f 1", "HPEXPIRE b 20 FIELDS 1 f", "HLEN b", "EXEC"]);
            assert_eq!(invalidated_keys(&cache.read()), ["b"], "{options}");
        }
    });
}

#[test]
fn keys_beyond_the_tables_limit_are_invalidated() {
    const LIMIT: u64 = 21;
    on_one_and_four_shards(&[], |server| {
        let (mut cache, mut control) = (tracker(server, ""), server.client());
        let mut cached: BTreeSet<_> = (0..200).map(|number| format!("key:{number}")).collect();
        cache.call(request!["MGET"].with(&cached));
        assert_eq!(control.info_number("tracking_total_keys"), 200);
        assert_eq!(control.info_number("tracking_clients"), 1);
        control.ok(request!["CONFIG", "SET", "tracking-table-max-keys", LIMIT]);
        wait_until("the table shrinks", || control.info_number("tracking_total_keys") <= LIMIT);
        for key in cache.drain().iter().flat_map(invalidated_keys) {
            assert!(cached.remove(&key), "{key} was invalidated twice");
        }
        assert_eq!(cached.len() as u64, control.info_number("tracking_total_keys"));
        assert!(!cached.is_empty());
    });
}

/// A connection, and the values that it may still believe.
struct Cache {
    client: Client,
    values: BTreeMap<String, Value>,
}

impl Cache {
    /// Fetches `keys` with one MGET or a pipeline of GETs, heeding invalidations as they come.
    fn fetch(&mut self, keys: &[&String], at_once: bool) {
        let groups: Vec<_> = keys.chunks(if at_once { keys.len() } else { 1 }).collect();
        let name = if at_once { "MGET" } else { "GET" };
        self.client.send_all(groups.iter().map(|keys| request![name].with(*keys)));
        for keys in groups {
            let reply = loop {
                match self.client.read() {
                    push @ Value::Push(_) => self.forget(&push),
                    reply => break reply,
                }
            };
            let values = reply.as_items().unwrap_or(std::slice::from_ref(&reply));
            self.values.extend(keys.iter().map(|&key| key.clone()).zip(values.iter().cloned()));
        }
    }

    fn forget(&mut self, push: &Value) {
        invalidated_keys(push).iter().for_each(|key| _ = self.values.remove(key));
    }

    /// The entries that differ from the server's, once pending invalidations have been heeded.
    fn stale_entries(&mut self, control: &mut Client) -> Vec<(String, Value)> {
        self.client.drain().iter().for_each(|push| self.forget(push));
        let entries = self.values.clone().into_iter();
        entries.filter(|(key, value)| control.call(request!["GET", key]) != *value).collect()
    }
}

fn random_write(rng: &mut fastrand::Rng, keys: &[String]) -> Request {
    let pair = rng.choose_multiple(keys, 2);
    match rng.u32(..5) {
        0 => request!["MSET", pair[0], rng.u32(..), pair[1], rng.u32(..)],
        1 => request!["RENAME"].with(pair),
        2 => request!["DEL"].with(pair),
        _ => request!["INCR", pair[0]],
    }
}

#[test]
fn a_cache_never_stays_stale() {
    const ROLES: [Option<&str>; 5] = [None, None, Some(""), Some("NOLOOP"), Some("BCAST")];
    on_one_and_four_shards(&[], |server| {
        let keys = key_on_each_shard("key", 4);
        let pause = Barrier::new(ROLES.len());
        let stale = in_parallel(server, ROLES.len(), |role, plain| {
            let mut rng = fastrand::Rng::with_seed(role as u64);
            let mut cache = ROLES[role]
                .map(|options| Cache { client: tracker(server, options), values: BTreeMap::new() });
            plain.call("HELLO 3");
            let mut stale = Vec::new();
            for _ in 0..150 {
                for _ in 0..3 {
                    let count = rng.usize(1..=3);
                    match &mut cache {
                        Some(cache) => cache.fetch(&rng.choose_multiple(&keys, count), rng.bool()),
                        None => {
                            _ = plain.pipeline((0..count).map(|_| random_write(&mut rng, &keys)))
                        }
                    }
                }
                pause.wait();
                stale.extend(cache.iter_mut().flat_map(|cache| cache.stale_entries(plain)));
                pause.wait();
            }
            stale
        });
        assert!(stale.iter().all(Vec::is_empty), "stale entries for {ROLES:?}: {stale:?}");
    });
}
