//! MULTI, EXEC and WATCH, across shards and databases.

use crate::support::{
    Client, Request, Server, Value, assert_dialogue_matches_redis, assert_script_matches_redis,
    in_parallel, key_on_each_shard, on_one_and_four_shards, wait_until, while_writing,
};

/// EXEC's reply to `requests`, all of which must be queued.
#[track_caller]
fn transact(client: &mut Client, requests: impl IntoIterator<Item: Into<Request>>) -> Value {
    let body = requests.into_iter().map(Into::into);
    let mut replies =
        client.pipeline([request!["MULTI"]].into_iter().chain(body).chain([request!["EXEC"]]));
    let outcome = replies.pop().expect("EXEC is answered");
    assert!(replies[1..].iter().all(|reply| *reply == Value::simple("QUEUED")), "{replies:?}");
    outcome
}

#[test]
fn queued_commands_run_in_order_at_exec() {
    assert_script_matches_redis(
        &[],
        "MULTI; EXEC; MULTI; SET a 1; INCR a; EXEC; MULTI; MSET a 1 b 2 c 3; RENAME a d; DBSIZE; \
         MGET a b c d; PING; ECHO hi; DEL b c; KEYS *; FLUSHALL; EXISTS d; EXEC; \
         MULTI; SET a 1; DISCARD; GET a; MULTI; PING; EXEC",
    );
}

#[test]
fn misplaced_transaction_commands_are_refused() {
    assert_script_matches_redis(
        &[],
        "EXEC; DISCARD; UNWATCH; WATCH; MULTI now; MULTI; MULTI; SET a 1; EXEC; GET a; \
         MULTI; WATCH a; SET b 1; EXEC; GET b; MULTI; SET c 1; EXEC now; EXEC; GET c; EXEC now; \
         MULTI; DISCARD now; EXEC",
    );
}

#[test]
fn an_error_while_queueing_aborts_the_transaction() {
    for mistake in ["NOSUCH a", "GET", "CLIENT NOSUCH", "CONFIG GET", "SHUTDOWN NOSAVE"] {
        let script = format!(
            "MULTI; SET a 1; {mistake}; SET b 1; EXEC; MGET a b; MULTI; {mistake}; DISCARD; \
             MULTI; SET a 2; EXEC; WATCH a; SET a 3; MULTI; {mistake}; EXEC; MULTI; GET a; EXEC"
        );
        assert_script_matches_redis(&[], &script);
    }
}

#[test]
fn an_error_while_running_stops_nothing() {
    assert_script_matches_redis(
        &[],
        "MULTI; SET a text; INCR a; LPUSH a 1; MSET b 1 c; RENAME d b; SELECT 99; SET b 1; EXEC; \
         MGET a b c",
    );
}

#[test]
fn connection_commands_take_effect_in_their_place() {
    assert_script_matches_redis(
        &[],
        "MULTI; SET a zero; SELECT 1; SET a one; SET b one; SELECT 2; GET a; SELECT 1; EXEC; \
         GET a; MULTI; SELECT 0; DISCARD; GET a; WATCH b; DEL b; MULTI; SELECT 0; EXEC; GET a; \
         MULTI; CLIENT GETNAME; CLIENT SETNAME inside; MOVE a 3; CLIENT GETNAME; SWAPDB 1 3; \
         GET a; EXEC; CLIENT GETNAME; \
         MULTI; CONFIG SET list-max-listpack-size 1; RPUSH d 1 2; OBJECT ENCODING d; EXEC",
    );
}

#[test]
fn hello_changes_the_protocol_of_the_replies_after_it() {
    on_one_and_four_shards(&[], |server| {
        let mut client = server.client();
        let replies = transact(&mut client, ["GET a", "HELLO 3", "GET b"]);
        assert_eq!([&replies.items()[0], &replies.items()[2]], [&Value::NullBulk, &Value::Null]);
        assert_eq!(client.call("GET a"), Value::Null);
    });
}

#[test]
fn reset_discards_the_transaction_and_its_watches() {
    assert_script_matches_redis(
        &[],
        "SELECT 1; WATCH a b; SET a 1; MULTI; SET c 1; RESET; EXEC; MULTI; GET a; EXEC; \
         SELECT 1; GET c",
    );
}

#[test]
fn quit_inside_a_transaction_runs_none_of_it() {
    on_one_and_four_shards(&[], |server| {
        let mut client = server.client();
        client.send_all(["WATCH a b", "MULTI", "SET a 1", "QUIT", "EXEC"]);
        assert_eq!(client.read_until_closed(), ["OK", "OK", "QUEUED", "OK"].map(Value::simple));
        let mut other = server.client();
        assert_eq!(other.call("EXISTS a"), Value::Int(0));
        other.ok("MSET a 1 b 1");
    });
}

#[test]
fn blocking_commands_do_not_block_inside() {
    assert_dialogue_matches_redis(
        &[],
        "one> MULTI, BLPOP a 0, BRPOP a b 0, BLMOVE a b LEFT LEFT 0, BRPOPLPUSH a b 0, \
         BLMPOP 0 2 a b LEFT, BZPOPMIN a b 0, BZMPOP 0 1 a MIN, XREAD BLOCK 0 STREAMS a b $ $, \
         XGROUP CREATE c g $ MKSTREAM, XREADGROUP GROUP g me BLOCK 0 STREAMS c >, \
         RPUSH b 1, BLPOP a b 0, EXEC",
    );
}

#[test]
fn waiters_are_served_only_after_exec() {
    on_one_and_four_shards(&[], |server| {
        let mut control = server.client();
        for wait in ["BLPOP a 0", "BLPOP b a 0", "BLMOVE a c LEFT LEFT 0"] {
            let mut waiter = server.client();
            waiter.send(wait);
            wait_until("the client blocks", || control.info_number("blocked_clients") == 1);
            transact(&mut control, ["RPUSH a gone", "DEL a"]);
            transact(&mut control, ["RPUSH a gone", "SET d 1", "SET a text", "DEL a"]);
            let replies = transact(&mut control, ["RPUSH a last", "LPUSH a first", "LLEN a"]);
            assert_eq!(replies.items(), [1, 2, 2].map(Value::Int), "{wait}");
            assert_eq!(control.call("LPOP a 9"), Value::bulks(["last"]), "{wait}");
            let served = waiter.read();
            let element = served.as_items().map_or(&served, |pair| &pair[1]);
            assert_eq!(element, &Value::bulk("first"), "{wait}");
        }
    });
}

/// Each of `changes` is made while `a` and `b` are watched in database 0.
fn check_watch_against(setup: &str, changes: &[&str]) {
    let round = |change| {
        format!(
            "other> FLUSHALL, SELECT 0, {setup}; watcher> WATCH a b; other> {change}; \
             watcher> MULTI, SET c ran, EXEC, GET c"
        )
    };
    assert_dialogue_matches_redis(&[], &changes.iter().map(round).collect::<Vec<_>>().join(";"));
}

#[test]
fn only_a_real_change_to_a_watched_key_aborts() {
    check_watch_against(
        "MSET a 1 d 1",
        &[
            "SET a 1",
            "SET b 1, DEL b",
            "GET a, TOUCH a, SET d 2, DEL b, SETNX a 2, PERSIST a, LPUSH a 1",
            "EXPIRE a 1000",
            "RENAME d b",
            "RENAME a a",
            "MOVE a 1",
            "SELECT 1, SET a 1",
            "SELECT 1, SET b 1, MOVE b 0",
            "MULTI, INCR a, DECR a, EXEC",
        ],
    );
}

#[test]
fn a_flush_or_swap_aborts_only_if_a_watched_key_is_involved() {
    let changes = ["FLUSHDB", "FLUSHALL ASYNC", "SELECT 1, FLUSHDB", "SWAPDB 0 1", "SWAPDB 1 2"];
    for setup in ["SET a 1", "SET d 1", "SELECT 1, SET b 1, SELECT 0"] {
        check_watch_against(setup, &changes);
    }
}

#[test]
fn a_watch_stays_with_the_database_in_which_it_was_made() {
    assert_dialogue_matches_redis(
        &[],
        "watcher> SELECT 1, WATCH a, SELECT 2, WATCH b; other> SET a 1, SELECT 2, SET a 1; \
         watcher> MULTI, PING, EXEC; watcher> SELECT 1, WATCH a, SELECT 2; \
         other> SELECT 1, SET a 1; watcher> MULTI, PING, EXEC; \
         watcher> SELECT 3, WATCH d; other> SWAPDB 3 4, SELECT 4, SET d 1; \
         watcher> MULTI, PING, EXEC; watcher> WATCH c; other> SWAPDB 3 5, SELECT 3, SET c 1; \
         watcher> MULTI, PING, EXEC",
    );
}

#[test]
fn exec_discard_and_unwatch_end_every_watch() {
    for ending in ["UNWATCH", "MULTI, DISCARD", "MULTI, EXEC", "MULTI, NOSUCH, EXEC", "EXEC"] {
        let script = format!(
            "watcher> WATCH a b a, WATCH c, {ending}; other> MSET a 1 b 1 c 1; \
             watcher> MULTI, GET a, EXEC; watcher> WATCH a b; other> SET b 2; \
             watcher> {ending}, MULTI, GET a, EXEC; watcher> WATCH a; other> SET a 3; \
             watcher> WATCH a, MULTI, UNWATCH, EXEC"
        );
        assert_dialogue_matches_redis(&[], &script);
    }
}

#[test]
fn a_watched_key_that_expires_aborts_unless_it_had_expired_already() {
    on_one_and_four_shards(&[], |server| {
        let mut client = server.client();
        // On a busy machine the key may expire before it is watched.
        let deadline_ms = loop {
            let deadline_ms = client.now_ms() + 50;
            client.pipeline([request!["SET", "a", 1, "PXAT", deadline_ms], "WATCH a".into()]);
            if client.call("EXISTS a") == Value::Int(1) {
                break deadline_ms;
            }
            client.ok("UNWATCH");
        };
        wait_until("the deadline passes", || client.now_ms() > deadline_ms);
        assert_eq!(transact(&mut client, ["SET b 1"]), Value::NullArray);

        client.pipeline(["SET a 1 PXAT 1", "WATCH a", "GET a"]);
        assert_eq!(transact(&mut client, ["SET b 1"]).items(), [Value::ok()]);
    });
}

#[test]
fn no_key_expires_during_a_transaction() {
    on_one_and_four_shards(&[], |server| {
        let mut client = server.client();
        let filler = (0..3000).map(|_| "INCR d");
        let body = ["SET a 1 PX 1", "SET b 1 PX 1"].into_iter().chain(filler).chain(["MGET a b"]);
        assert_eq!(transact(&mut client, body).items().last(), Some(&Value::bulks([1, 1])));
    });
}

#[test]
fn client_info_shows_the_transaction() {
    on_one_and_four_shards(&[], |server| {
        let (mut client, mut other) = (server.client(), server.client());
        let list = request!["CLIENT", "LIST", "ID", client.call("CLIENT ID").int()];
        client.pipeline(["WATCH a b", "MULTI", "SET a 1", "SET b 1"]);
        let line = other.call(&list).text();
        for field in [" flags=x ", " multi=2 ", " watch=2 "] {
            assert!(line.contains(field), "no{field}in {line}");
        }
        client.call("EXEC");
        assert_eq!(["multi", "watch"].map(|field| client.own_info(field)), ["-1", "0"]);
    });
}

#[test]
fn transfers_by_watch_conserve_the_total_in_every_view() {
    const BALANCE: i64 = 100;
    let server = Server::shardis(4);
    let accounts = [key_on_each_shard("checking", 4), key_on_each_shard("savings", 4)].concat();
    server.client().pipeline(accounts.iter().map(|account| request!["SET", account, BALANCE]));
    while_writing(
        &server,
        4,
        |writer, client| {
            let mut rng = fastrand::Rng::with_seed(writer as u64);
            let mut transfers = 0;
            while transfers < 100 {
                let pair = rng.choose_multiple(&accounts, 2);
                client.ok(request!["WATCH"].with(&pair));
                let [from, to] = [0, 1].map(|at| client.call(request!["GET", pair[at]]).int());
                let amount = rng.i64(-to..=from);
                let writes = [
                    request!["SET", pair[0], from - amount],
                    request!["SET", pair[1], to + amount],
                ];
                transfers += usize::from(!transact(client, writes).is_null());
            }
        },
        |client| {
            let gets = accounts.iter().map(|account| request!["GET", account]);
            for view in [transact(client, gets), client.call(request!["MGET"].with(&accounts))] {
                let total: i64 = view.items().iter().map(Value::int).sum();
                assert_eq!(total, BALANCE * accounts.len() as i64, "{view:?}");
            }
        },
    );
}

#[test]
fn a_watch_on_one_shard_guards_a_write_to_another() {
    let server = Server::shardis(4);
    let keys = key_on_each_shard("claim", 4);
    let mut control = server.client();
    for _ in 0..50 {
        control.ok("FLUSHALL");
        in_parallel(&server, 4, |contender, client| {
            client.ok(request!["WATCH"].with(&keys));
            if client.call(request!["EXISTS"].with(&keys)) == Value::Int(0) {
                transact(client, [request!["SET", keys[contender], 1]]);
            }
        });
        assert_eq!(control.call("DBSIZE"), Value::Int(1));
    }
}

#[test]
fn commands_that_need_no_shard_take_effect_in_order() {
    crate::support::assert_script_matches_redis(
        &[],
        "MULTI; SCRIPT LOAD return(7); EVALSHA bc70ae583496ef68242126e5f723b4224435af02 0; SCRIPT FLUSH;
         EVALSHA bc70ae583496ef68242126e5f723b4224435af02 0; EXEC;
         MULTI; CONFIG GET maxclients; CONFIG SET maxclients 50; CONFIG GET maxclients; EXEC;
         MULTI; HELLO 3 SETNAME café; GET missing; EXEC",
    );
}

#[test]
fn a_long_transaction_takes_memory_in_proportion_to_its_length() {
    const COMMANDS: usize = 5000;
    let server = Server::shardis(4);
    let writes = (0..COMMANDS).map(|key| request!["SET", key, "v".repeat(100)]);
    let requests = [request!["MULTI"]].into_iter().chain(writes).chain([request!["EXEC"]]);
    let replies = server.client().pipeline(requests);
    assert!(replies.last() == Some(&Value::Array(vec![Value::ok(); COMMANDS])));
    assert!(server.memory_bytes("VmHWM") < 100 * crate::support::MIB);
}

fn counting_script() -> Request {
    request!["EVAL", "return redis.call('incr', KEYS[1])", 1, "by-script"]
}

#[test]
fn memory_that_runs_out_after_exec_was_admitted_stops_no_part_of_it() {
    let server = crate::replication::shardis(4).start();
    let (mut client, mut operator) = (server.client(), server.client());
    std::thread::scope(|scope| {
        let changes = scope.spawn(move || {
            for limit in [1, 0].into_iter().cycle().take(3000) {
                operator.ok(request!["CONFIG", "SET", "maxmemory", limit]);
            }
        });
        let requests =
            [request!["MULTI"], counting_script(), request!["INCR", "plain"], request!["EXEC"]];
        while !changes.is_finished() {
            requests.iter().for_each(|request| client.send(request));
            requests.iter().for_each(|_| _ = client.read());
        }
    });
    assert_eq!(client.call("GET by-script"), client.call("GET plain"));
}

#[test]
fn a_script_minds_what_its_own_transaction_has_configured() {
    let server = crate::replication::shardis(2).start();
    let change = request!["CONFIG", "SET", "min-replicas-to-write", 1];
    let reply = transact(&mut server.client(), [change, counting_script()]);
    assert!(format!("{:?}", reply.items()[1]).contains("NOREPLICAS"), "{reply:?}");
}
