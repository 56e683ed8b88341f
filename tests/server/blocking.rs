//! Blocked clients are served in order, once only, and before the next command.

mod sorted_sets;

use std::time::{Duration, Instant};

use crate::support::{Client, Request, Server, Value, in_parallel, key_on_each_shard, wait_until};

/// A server, a connection that never blocks, and four keys: on four shards, if it has them.
struct Scene {
    server: Server,
    control: Client,
    keys: [String; 4],
}

impl Scene {
    fn new(shards: usize) -> Self {
        let server = Server::shardis(shards);
        let keys = key_on_each_shard("list", 4).try_into().expect("one key for each of four");
        Self { control: server.client(), server, keys }
    }

    fn on_one_and_four_shards(test: impl Fn(&mut Self, [String; 4])) {
        for shards in [1, 4] {
            println!("on {shards} shard(s)");
            let mut scene = Self::new(shards);
            let keys = scene.keys.clone();
            test(&mut scene, keys);
        }
    }

    #[track_caller]
    fn expect_blocked(&mut self, count: u64) {
        wait_until(&format!("{count} clients are blocked"), || self.blocked_count() == count);
    }

    fn blocked_count(&mut self) -> u64 {
        self.control.info_number("blocked_clients")
    }

    /// A new connection, blocked in `request`.
    #[track_caller]
    fn block(&mut self, request: Request) -> Client {
        self.block_on(self.server.client(), request)
    }

    #[track_caller]
    fn block_on(&mut self, mut client: Client, request: Request) -> Client {
        let before = self.blocked_count();
        client.send(request);
        self.expect_blocked(before + 1);
        client
    }

    fn list(&mut self, key: &str) -> Value {
        self.control.call(request!["LRANGE", key, 0, -1])
    }
}

fn popped(key: &str, element: &str) -> Value {
    Value::bulks([key, element])
}

#[test]
fn waiters_are_served_in_the_order_in_which_they_blocked() {
    Scene::on_one_and_four_shards(|scene, [a, b, c, _]| {
        let mut first = scene.block(request!["BLPOP", b, a, a, 0]);
        let mut second = scene.block(request!["BLPOP", a, 0]);
        let mut third = scene.block(request!["BLMOVE", a, c, "LEFT", "LEFT", 0]);
        let mut fourth = scene.block(request!["BLMPOP", 0, 2, b, a, "RIGHT", "COUNT", 5]);
        let mut fifth = scene.block(request!["BRPOP", a, 0]);
        let replies =
            scene.control.pipeline([request!["RPUSH", a, 1, 2, 3, 4, 5], request!["LLEN", a]]);
        assert_eq!(replies, [Value::Int(5), Value::Int(0)]);
        assert_eq!(first.read(), popped(&a, "1"));
        assert_eq!(second.read(), popped(&a, "2"));
        assert_eq!(third.read(), Value::bulk("3"));
        assert_eq!(fourth.read(), Value::Array(vec![Value::bulk(&a), Value::bulks([5, 4])]));
        scene.expect_blocked(1);
        scene.control.call(request!["RPUSH", a, 6]);
        assert_eq!(fifth.read(), popped(&a, "6"));
    });
}

#[test]
fn a_fractional_timeout_ends_the_wait_no_sooner_than_asked() {
    Scene::on_one_and_four_shards(|scene, [a, b, ..]| {
        let mut patient = scene.block(request!["BLPOP", a, 0]);
        for request in [
            request!["BLPOP", a, "0.05"],
            request!["BRPOP", a, b, "5e-2"],
            request!["BRPOPLPUSH", a, b, "0.05"],
            request!["BLMPOP", "0.05", 2, a, b, "LEFT"],
        ] {
            let start = Instant::now();
            assert_eq!(scene.control.call(&request), Value::NullArray, "{request:?}");
            // The server counts in whole milliseconds.
            assert!(start.elapsed() >= Duration::from_millis(49), "{request:?}");
        }
        assert_eq!(scene.control.call(request!["BLPOP", b, "0.0001"]), Value::NullArray);
        scene.control.call(request!["RPUSH", a, "x", "y"]);
        assert_eq!(patient.read(), popped(&a, "x"));
        assert_eq!(scene.list(&a), Value::bulks(["y"]));
    });
}

#[test]
fn client_unblock_ends_a_wait_as_a_timeout_or_as_an_error() {
    Scene::on_one_and_four_shards(|scene, [a, b, ..]| {
        let error = Value::error("UNBLOCKED client unblocked via CLIENT UNBLOCK");
        for (reason, reply) in
            [(None, Value::NullArray), (Some("TIMEOUT"), Value::NullArray), (Some("ERROR"), error)]
        {
            let mut client = scene.server.client();
            let unblock =
                request!["CLIENT", "UNBLOCK", client.call("CLIENT ID").int()].with(reason);
            let mut client = scene.block_on(client, request!["BLPOP", a, b, 0]);
            assert_eq!(scene.control.call(&unblock), Value::Int(1));
            assert_eq!(client.read(), reply);
            assert_eq!(scene.control.call(&unblock), Value::Int(0));
            scene.control.call(request!["RPUSH", b, "kept"]);
            assert_eq!(client.call(request!["LPOP", b]), Value::bulk("kept"));
        }
    });
}

#[test]
fn replies_before_a_blocking_command_are_sent_and_commands_after_it_wait() {
    Scene::on_one_and_four_shards(|scene, [a, b, c, _]| {
        let mut client = scene.server.client();
        client.send_all([
            request!["INCR", b],
            request!["INCR", c],
            request!["BLPOP", a, 0],
            request!["INCR", b],
        ]);
        assert_eq!([client.read(), client.read()], [Value::Int(1), Value::Int(1)]);
        scene.expect_blocked(1);
        client.send(request!["INCR", c]);
        assert_eq!(scene.control.call(request!["MGET", b, c]), Value::bulks([1, 1]));
        scene.control.call(request!["LPUSH", a, "x"]);
        assert_eq!(
            [client.read(), client.read(), client.read()],
            [popped(&a, "x"), Value::Int(2), Value::Int(2)]
        );
    });
}

#[test]
fn any_command_that_makes_the_list_appear_wakes_its_waiter() {
    Scene::on_one_and_four_shards(|scene, [a, b, c, _]| {
        let elsewhere = |last: Request| vec![request!["SELECT", 1], request!["RPUSH", a, 7], last];
        let from_b = |last: Request| vec![request!["RPUSH", b, 7], last];
        for script in [
            from_b(request!["RENAME", b, a]),
            from_b(request!["COPY", b, a]),
            from_b(request!["SORT", b, "STORE", a]),
            from_b(request!["SORT", b, "BY", "weight:*", "STORE", a]),
            from_b(request!["LMOVE", b, a, "LEFT", "LEFT"]),
            elsewhere(request!["MOVE", a, 0]),
            elsewhere(request!["COPY", a, a, "DB", 0]),
            elsewhere(request!["SWAPDB", 0, 1]),
        ] {
            for wait in [request!["BLPOP", a, 0], request!["BLPOP", c, a, 0]] {
                println!("{wait:?}, then {script:?}");
                let mut waiter = scene.block(wait);
                scene.server.client().pipeline(&script);
                assert_eq!(scene.control.call(request!["EXISTS", a]), Value::Int(0));
                assert_eq!(waiter.read(), popped(&a, "7"));
                scene.control.ok("FLUSHALL");
                scene.expect_blocked(0);
            }
        }
    });
}

#[test]
fn a_value_of_another_type_or_in_another_database_wakes_nobody() {
    Scene::on_one_and_four_shards(|scene, [a, b, ..]| {
        let mut waiter = scene.block(request!["BLPOP", a, b, 0]);
        scene.server.client().pipeline([request!["SELECT", 1], request!["RPUSH", a, "other"]]);
        scene.control.pipeline([
            request!["SET", a, "text"],
            request!["FLUSHDB"],
            request!["RPUSH", a, "x"],
        ]);
        assert_eq!(waiter.read(), popped(&a, "x"));
    });
}

#[test]
fn a_chain_of_moves_finishes_before_the_next_command() {
    Scene::on_one_and_four_shards(|scene, [a, b, c, d]| {
        let movers = [(&c, &d), (&a, &b), (&b, &c)]
            .map(|(from, to)| scene.block(request!["BLMOVE", from, to, "LEFT", "RIGHT", 0]));
        let replies =
            scene.control.pipeline([request!["LPUSH", a, "x"], request!["LRANGE", d, 0, -1]]);
        assert_eq!(replies[1], Value::bulks(["x"]));
        for mut mover in movers {
            assert_eq!(mover.read(), Value::bulk("x"));
        }
        assert_eq!(scene.control.call(request!["EXISTS", a, b, c]), Value::Int(0));
    });
}

#[test]
fn a_move_to_a_key_of_the_wrong_type_leaves_the_element_for_the_next_waiter() {
    Scene::on_one_and_four_shards(|scene, [a, b, ..]| {
        let mut mover = scene.block(request!["BRPOPLPUSH", a, b, 0]);
        let mut next = scene.block(request!["BLPOP", a, 0]);
        scene.control.pipeline([request!["SET", b, "text"], request!["LPUSH", a, "x"]]);
        assert!(mover.read().is_error("WRONGTYPE"));
        assert_eq!(next.read(), popped(&a, "x"));
    });
}

#[test]
fn the_earlier_push_of_a_pipeline_serves_a_waiter_on_both_keys() {
    Scene::on_one_and_four_shards(|scene, [a, b, ..]| {
        for (early, late) in [(&a, &b), (&b, &a)] {
            let mut waiter = scene.block(request!["BLPOP", late, early, 0]);
            scene.control.pipeline([request!["LPUSH", early, "x"], request!["LPUSH", late, "y"]]);
            assert_eq!(waiter.read(), popped(early, "x"));
            assert_eq!(scene.control.call(request!["LPOP", late]), Value::bulk("y"));
            scene.expect_blocked(0);
        }
    });
}

#[test]
fn a_waiter_that_disconnects_takes_nothing() {
    Scene::on_one_and_four_shards(|scene, [a, b, ..]| {
        for request in
            [request!["BLPOP", a, 0], request!["BLPOP", b, a, 0], request!["BRPOPLPUSH", a, b, 0]]
        {
            drop(scene.block(request));
            scene.expect_blocked(0);
            scene.control.call(request!["RPUSH", a, "x"]);
            assert_eq!(scene.control.call(request!["LPOP", a]), Value::bulk("x"));
        }
    });
}

const PRODUCERS: usize = 2;
const CONSUMERS: usize = 6;
const ELEMENTS_PER_PRODUCER: usize = 1500;
const FINISHED_PRODUCERS: &str = "finished-producers";

#[test]
fn producers_and_blocked_consumers_conserve_every_element() {
    let mut scene = Scene::new(4);
    let (server, keys) = (&scene.server, scene.keys.clone());
    let received = in_parallel(server, PRODUCERS + CONSUMERS, |index, client| {
        let mut rng = fastrand::Rng::with_seed(index as u64);
        if index < PRODUCERS {
            produce(client, &keys, index * ELEMENTS_PER_PRODUCER, &mut rng);
            return Vec::new();
        }
        let mut received = Vec::new();
        while client.call(request!["INCRBY", FINISHED_PRODUCERS, 0]).int() < PRODUCERS as i64 {
            received.extend(consume(server, client, &keys, &mut rng));
        }
        received
    });
    let mut seen = received.concat();
    assert!(!seen.is_empty(), "the consumers should have run alongside the producers");
    scene.expect_blocked(0);
    let left = scene.control.pipeline(keys.iter().map(|key| request!["LRANGE", key, 0, -1]));
    seen.extend(left.iter().flat_map(Value::items).map(Value::int));
    seen.sort_unstable();
    let misplaced = (0..).zip(&seen).find(|(expected, element)| expected != *element);
    assert_eq!((misplaced, seen.len()), (None, PRODUCERS * ELEMENTS_PER_PRODUCER));
}

/// Pushes numbers from `first` on, letting the lists run dry so that consumers keep blocking.
fn produce(client: &mut Client, keys: &[String], first: usize, rng: &mut fastrand::Rng) {
    let mut elements = (first..first + ELEMENTS_PER_PRODUCER).peekable();
    while elements.peek().is_some() {
        let batch = elements.by_ref().take(rng.usize(1..5));
        client.pipeline(
            batch.map(|element| request!["RPUSH", keys[rng.usize(..keys.len())], element]),
        );
        for _ in 0..8 {
            if client.call(request!["EXISTS"].with(keys)) == Value::Int(0) {
                break;
            }
        }
    }
    client.call(request!["INCR", FINISHED_PRODUCERS]);
}

/// Waits once, in one of several ways, and returns the elements that it took out of the lists.
fn consume(
    server: &Server,
    client: &mut Client,
    keys: &[String],
    rng: &mut fastrand::Rng,
) -> Vec<i64> {
    let [a, b, c] = [(); 3].map(|()| &keys[rng.usize(..keys.len())]);
    let timeout = ["0.001", "0.002", "0.02"][rng.usize(..3)];
    let reply = match rng.u32(..8) {
        0 | 1 => client.call(request!["BLPOP", a, timeout]),
        2 | 3 => client.call(request!["BRPOP", a, b, c, timeout]),
        4 => client.call(request!["BLMPOP", timeout, 2, a, b, "LEFT", "COUNT", 2]),
        5 => client.call(request!["BLMOVE", a, b, "LEFT", "RIGHT", timeout]),
        // Whether or not this runs before the connection goes, the element stays in a list.
        6 => {
            server.client().send(request!["BRPOPLPUSH", a, b, 0]);
            return Vec::new();
        }
        // Half-closed, it still hears of an element that it took before the server noticed.
        _ => {
            let mut leaver = server.client();
            leaver.send(request!["BLPOP", a, b, 0]);
            client.call("PING");
            leaver.finish_sending();
            leaver.read_unless_closed().unwrap_or(Value::NullArray)
        }
    };
    assert!(!reply.is_error(""), "{reply:?}");
    match reply.as_items() {
        Some([_, Value::Array(elements)]) => elements.iter().map(Value::int).collect(),
        Some([_, element]) => vec![element.int()],
        _ => Vec::new(),
    }
}

#[test]
fn a_killed_client_takes_nothing() {
    for shards in [1, 4] {
        let server = Server::shardis(shards);
        let mut admin = server.client();
        for round in 1..=8 {
            let mut victim = server.client();
            let id = victim.call("CLIENT ID").int();
            victim.send(request!["BLPOP", format!("queue{round}"), "other", 0]);
            wait_until("it is blocked", || {
                admin.call(request!["CLIENT", "LIST", "ID", id]).text().contains("flags=b")
            });
            let queue = format!("queue{round}");
            let replies = admin.pipeline([
                request!["CLIENT", "KILL", "ID", id],
                request!["RPUSH", queue, "x"],
                request!["LLEN", queue],
            ]);
            assert_eq!(replies, [1, 1, 1].map(Value::Int));
        }
    }
}

#[test]
fn a_waiter_whose_reset_comes_with_its_request_is_let_go() {
    let server = Server::shardis(1);
    let (mut leaver, mut witness) = (server.client(), server.client());
    leaver.call("PING");
    server.signal(libc::SIGSTOP);
    wait_until("every thread has stopped", || {
        let mut threads = std::fs::read_dir(format!("/proc/{}/task", server.pid())).unwrap();
        threads.all(|thread| {
            let status = std::fs::read_to_string(thread.unwrap().path().join("status"));
            status.is_ok_and(|status| status.contains("State:\tT"))
        })
    });
    leaver.send("BLPOP never 0");
    leaver.socket().set_linger(Some(Duration::ZERO)).unwrap();
    drop(leaver);
    server.signal(libc::SIGCONT);
    wait_until("it is gone", || witness.info_number("connected_clients") == 1);
}
