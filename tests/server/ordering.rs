//! Concurrent clients see only histories that single-threaded Redis could have produced.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use crate::support::{
    Request, Server, Value, in_parallel, key_on_each_shard, wait_until, while_writing,
};

const ROUNDS: usize = 400;

/// Runs `test` on 2, 4 and 7 shards, with a key on each shard.
fn across_shard_counts(test: impl Fn(&Server, &[String])) {
    for shards in [2, 4, 7] {
        println!("on {shards} shards");
        test(&Server::shardis(shards), &key_on_each_shard("key", shards));
    }
}

fn set_all(name: &str, keys: &[String], value: usize) -> Request {
    request![name].with(keys.iter().flat_map(|key| [key.clone(), value.to_string()]))
}

fn mget(keys: &[String]) -> Request {
    request!["MGET"].with(keys)
}

fn each(name: &str, keys: &[String]) -> Vec<Request> {
    keys.iter().map(|key| request![name, key]).collect()
}

fn integers(values: &[Value]) -> Vec<i64> {
    values.iter().map(Value::int).collect()
}

#[track_caller]
fn assert_all_equal(reply: &Value) {
    assert!(reply.items().windows(2).all(|pair| pair[0] == pair[1]), "torn: {reply:?}");
}

#[test]
fn mset_and_del_are_never_seen_half_done() {
    across_shard_counts(|server, keys| {
        while_writing(
            server,
            3,
            |writer, client| {
                for round in 0..ROUNDS {
                    client.ok(set_all("MSET", keys, round * 3 + writer));
                    if round % 5 == 0 {
                        let deleted = client.call(request!["DEL"].with(keys)).int() as usize;
                        assert!([0, keys.len()].contains(&deleted), "deleted {deleted}");
                    }
                }
            },
            |client| assert_all_equal(&client.call(mget(keys))),
        );
    });
}

#[test]
fn a_key_being_renamed_is_always_in_exactly_one_place() {
    across_shard_counts(|server, keys| {
        server.client().ok(request!["SET", keys[0], "token"]);
        let lap =
            || (0..keys.len()).map(|at| request!["RENAME", keys[at], keys[(at + 1) % keys.len()]]);
        while_writing(
            server,
            2,
            |writer, client| {
                for _ in 0..ROUNDS / keys.len() {
                    let replies = match writer {
                        0 => client.pipeline(lap()),
                        _ => lap().map(|rename| client.call(rename)).collect(),
                    };
                    for reply in replies {
                        assert!(
                            reply == Value::ok() || reply.is_error("ERR no such key"),
                            "{reply:?}"
                        );
                    }
                }
            },
            |client| {
                assert_eq!(client.call(request!["EXISTS"].with(keys)), Value::Int(1));
                assert_eq!(client.call("DBSIZE"), Value::Int(1));
                assert_eq!(client.call("KEYS *").items().len(), 1);
            },
        );
    });
}

#[test]
fn a_later_write_is_never_seen_without_an_earlier_one() {
    across_shard_counts(|server, keys| {
        server.client().ok(set_all("MSET", keys, 0));
        let backwards: Vec<_> = keys.iter().rev().cloned().collect();
        while_writing(
            server,
            1,
            |_, client| {
                // Sent without waiting, so that the server cuts the stream where it likes.
                for _ in 0..ROUNDS / 4 {
                    let count = (0..4).map(|_| client.send_all(each("INCR", keys))).sum();
                    (0..count).for_each(|_: usize| assert!(client.read().int() > 0));
                }
            },
            |client| {
                let at_once = integers(client.call(mget(&backwards)).items());
                assert!(at_once.is_sorted(), "last key first: {at_once:?}");
                assert!(at_once[keys.len() - 1] - at_once[0] <= 1, "{at_once:?}");
                let pipelined = integers(&client.pipeline(each("GET", &backwards)));
                assert!(pipelined.is_sorted(), "last key first, pipelined: {pipelined:?}");
                let singly: Vec<_> =
                    each("GET", &backwards).iter().map(|get| client.call(get).int()).collect();
                assert!(singly.is_sorted(), "last key first, one by one: {singly:?}");
            },
        );
    });
}

#[test]
fn an_acknowledged_write_is_seen_by_every_other_connection() {
    across_shard_counts(|server, keys| {
        let mut clients: Vec<_> = (0..5).map(|_| server.client()).collect();
        for round in 0..ROUNDS {
            clients[round % 5].ok(set_all("MSET", keys, round));
            let seen = clients[(round + 2) % 5].call(request!["GET", keys[round % keys.len()]]);
            assert_eq!(seen, Value::bulk(round));
        }
    });
}

#[test]
fn msetnx_has_one_winner() {
    across_shard_counts(|server, keys| {
        let contests: Vec<_> =
            (0..100).map(|round| key_on_each_shard(&format!("round{round}"), keys.len())).collect();
        let wins = in_parallel(server, 4, |contender, client| {
            let enter = |keys: &Vec<String>| {
                let mut keys = keys.clone();
                keys.rotate_left(contender % 2);
                client.call(set_all("MSETNX", &keys, contender)) == Value::Int(1)
            };
            contests.iter().map(enter).collect::<Vec<_>>()
        });
        let mut client = server.client();
        for (round, keys) in contests.iter().enumerate() {
            let winners: Vec<_> = (0..4).filter(|&contender| wins[contender][round]).collect();
            assert_eq!(winners.len(), 1, "round {round} was won by {winners:?}");
            assert_eq!(client.call(mget(keys)), Value::bulks(vec![winners[0]; keys.len()]));
        }
    });
}

#[test]
fn keys_seen_expired_are_never_seen_alive_again() {
    across_shard_counts(|server, keys| {
        let mut setter = server.client();
        for _ in 0..25 {
            let deadline_ms = setter.now_ms() + 15;
            setter.pipeline(keys.iter().map(|key| request!["SET", key, 1, "PXAT", deadline_ms]));
            let seen_expired = AtomicBool::new(false);
            in_parallel(server, 4, |reader, client| {
                let mut turn = reader;
                let mut checks_after_expiry = 0;
                while checks_after_expiry < 4 {
                    assert!(client.now_ms() < deadline_ms + 60_000, "the keys never expired");
                    turn += 1;
                    let was_expired = seen_expired.load(Ordering::SeqCst);
                    let is_expired = if turn % 2 == 0 {
                        client.call(request!["GET", keys[turn / 2 % keys.len()]]).is_null()
                    } else {
                        let values = client.call(mget(keys));
                        assert_all_equal(&values);
                        values.items()[0].is_null()
                    };
                    assert!(is_expired || !was_expired, "a key came back to life");
                    seen_expired.fetch_or(is_expired, Ordering::SeqCst);
                    checks_after_expiry += usize::from(was_expired);
                }
            });
        }
    });
}

#[test]
fn every_increment_counts_once() {
    across_shard_counts(|server, keys| {
        let seen = in_parallel(server, 6, |depth, client| {
            let mut counts = Vec::new();
            for _ in 0..60 {
                let batch = (0..=depth).flat_map(|_| each("INCR", keys));
                counts.extend(integers(&client.pipeline(batch)));
            }
            counts
        });
        for index in 0..keys.len() {
            let of_key = |counts: &Vec<i64>| {
                let own: Vec<_> = counts.iter().copied().skip(index).step_by(keys.len()).collect();
                assert!(own.is_sorted(), "a connection saw a counter go back: {own:?}");
                own
            };
            let mut all: Vec<_> = seen.iter().flat_map(of_key).collect();
            all.sort_unstable();
            assert_eq!(all, (1..=all.len() as i64).collect::<Vec<_>>());
        }
    });
}

#[test]
fn clients_that_vanish_mid_pipeline_leave_nothing_half_done() {
    across_shard_counts(|server, keys| {
        server.client().ok("SET here token");
        while_writing(
            server,
            2,
            |writer, _| {
                let mut rng = fastrand::Rng::with_seed(writer as u64);
                let renames = ["RENAME here away", "RENAME away here"].map(Request::from);
                let pipeline: Vec<_> = (0..40)
                    .flat_map(|round| [set_all("MSET", keys, round), renames[round % 2].clone()])
                    .flat_map(|request| request.encode())
                    .collect();
                for _ in 0..40 {
                    let mut doomed = server.client();
                    doomed.send_raw(&pipeline[..rng.usize(1..pipeline.len())]);
                    if rng.bool() {
                        doomed.socket().set_linger(Some(Duration::ZERO)).unwrap();
                    }
                }
            },
            |client| {
                assert_all_equal(&client.call(mget(keys)));
                assert_eq!(client.call("EXISTS here away"), Value::Int(1));
            },
        );
        let mut client = server.client();
        wait_until("the vanished clients are forgotten", || {
            client.info_number("connected_clients") == 1
        });
        assert_all_equal(&client.call(mget(keys)));
    });
}
