//! The well-behaved clients. None of their commands may fail.

use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use fastrand::Rng;

use super::stage::{Actor, Stage, Step};
use crate::persistence::ledger::WRITERS;
use crate::replication::workload::{Repertoire, Workload};
use crate::support::dataset::{self, Features};
use crate::support::{Client, Protocol, Request, Value};

/// A deadline that makes a key evictable, and does not pass.
const YEAR_SECONDS: u32 = 365 * 24 * 3600;
const CACHE_KEYS: u32 = 200_000;
/// A snapshot saves a string of this length in steps of its own.
const LARGE_BYTES: usize = 300_000;

pub fn all() -> Vec<Actor> {
    let actor = |name, period_ms, steps_min, enter: for<'a> fn(&'a Stage) -> Step<'a>| Actor {
        name,
        period: Duration::from_millis(period_ms),
        steps_min,
        enter,
    };
    vec![
        actor("writes of every kind", 20, 20, write_every_kind),
        actor("rival writes", 20, 20, write_every_kind),
        actor("cached strings", 40, 5, cache_strings),
        actor("cached collections", 800, 1, cache_collections),
        actor("transfers across shards", 20, WRITERS, transfer),
        actor("new scripts", 100, 1, run_new_scripts),
        actor("producer", 20, 1, produce),
        actor("blocked consumer", 5, 1, consume),
        actor("rival consumer", 5, 1, consume),
        actor("subscriber that tracks", 40, 1, listen),
        actor("reader of the replica", 40, 1, read_replica),
    ]
}

/// Returns the replies, of which none is an error or has one.
#[track_caller]
fn succeed(client: &mut Client, requests: &[Request]) -> Vec<Value> {
    let replies = client.pipeline(requests);
    for (request, reply) in requests.iter().zip(&replies) {
        let mut parts = reply.as_items().unwrap_or_default().iter().chain([reply]);
        assert_eq!(parts.find(|it| it.is_error("")), None, "{request:?}");
    }
    replies
}

fn write_every_kind<'a>(stage: &'a Stage) -> Step<'a> {
    let mut workload = None;
    Box::new(move |_, rng| {
        let begin = || Workload::new(stage.primary, Repertoire::FieldDeadlines, rng.u64(..));
        workload.get_or_insert_with(begin).run(1);
    })
}

fn cache_key(rng: &mut Rng) -> String {
    format!("cache:{}", rng.u32(..CACHE_KEYS))
}

fn cache_strings<'a>(stage: &'a Stage) -> Step<'a> {
    let mut client = stage.primary.client();
    Box::new(move |step, rng| {
        let mut requests = Vec::new();
        for _ in 0..10 {
            let len = rng.usize(..8000) >> rng.u8(..4);
            let value = vec![rng.alphanumeric() as u8; len];
            requests.extend([
                request!["SET", cache_key(rng), value, "EX", YEAR_SECONDS],
                request!["GET", cache_key(rng)],
            ]);
        }
        let brief = format!("brief:{step}");
        requests.extend([
            request!["SET", cache_key(rng), "brief", "PX", rng.u8(1..50)],
            request!["HSET", brief, "field", "value"],
            request!["HPEXPIRE", brief, rng.u8(1..50), "FIELDS", 1, "field"],
        ]);
        if step % 100 == 0 {
            let value = vec![b'v'; LARGE_BYTES];
            requests.push(request!["SET", cache_key(rng), value, "EX", YEAR_SECONDS]);
        }
        succeed(&mut client, &requests);
    })
}

/// Every type in every encoding. In a transaction, so that no key is evicted half made.
fn cache_collections<'a>(stage: &'a Stage) -> Step<'a> {
    let mut client = stage.primary.client();
    Box::new(move |_, rng| {
        let mut requests = vec![request!["MULTI"]];
        for request in dataset::requests(rng.u64(..), 32, Features::FieldDeadlines) {
            let key = request.0.iter().take(3).find(|arg| arg.starts_with(b"data:")).cloned();
            requests.push(request);
            requests.extend(key.map(|key| request!["EXPIRE", key, YEAR_SECONDS]));
        }
        requests.push(request!["EXEC"]);
        succeed(&mut client, &requests);
    })
}

fn transfer<'a>(stage: &'a Stage) -> Step<'a> {
    let mut client = stage.primary.client();
    Box::new(move |step, _| stage.ledger.advance(step % WRITERS, &mut client).expect("a reply"))
}

/// Each is new to the server, which has to drop old ones, and leaves garbage.
fn run_new_scripts<'a>(stage: &'a Stage) -> Step<'a> {
    let mut client = stage.primary.client();
    Box::new(move |step, rng| {
        let script = format!(
            "local list = {{}}
             for i = 1, 50 do list[i] = {{ i, redis.call('exists', KEYS[1]) }} end
             redis.pcall('no-such-command')
             return #cjson.decode(cjson.encode(list)) + {step}"
        );
        let reply = client.call(request!["EVAL", script, 1, cache_key(rng)]);
        assert_eq!(reply, Value::Int(50 + step as i64));
    })
}

/// Waits for the consumers, so that the lists stay short and run dry.
fn produce<'a>(stage: &'a Stage) -> Step<'a> {
    let mut client = stage.primary.client();
    Box::new(move |_, rng| {
        let (queue, number) = (stage.some_queue(rng), rng.u32(1..));
        if client.call(request!["LLEN", queue]).int() < 10 {
            stage.queued_sum.fetch_add(number.into(), SeqCst);
            succeed(&mut client, &[request!["RPUSH", queue, number]]);
        }
    })
}

fn consume<'a>(stage: &'a Stage) -> Step<'a> {
    let mut client = stage.primary.client();
    Box::new(move |_, rng| {
        let [a, b, c] = [(); 3].map(|()| stage.some_queue(rng));
        let timeout = ["0.001", "0.01", "0.05"][rng.usize(..3)];
        let request = match rng.u8(..6) {
            0 => request!["BLPOP", a, timeout],
            1 => request!["BLMOVE", a, b, "LEFT", "RIGHT", timeout],
            2 => request!["XREAD", "BLOCK", 10, "STREAMS", "x1", "x2", "x3", "$", "$", "$"],
            _ => request!["BRPOP", a, b, c, timeout],
        };
        if let Some([_, number @ Value::Bulk(_)]) = succeed(&mut client, &[request])[0].as_items() {
            stage.queued_sum.fetch_sub(number.int(), SeqCst);
        }
    })
}

/// Hears of every expiry and eviction, and must hear its own message and invalidation.
fn listen<'a>(stage: &'a Stage) -> Step<'a> {
    let mut client = stage.primary.client().speaking(Protocol::Resp3);
    client.send_all(["PSUBSCRIBE *", "CLIENT TRACKING on"]);
    Box::new(move |step, rng| {
        let [a, b] = [(); 2].map(|()| format!("s{}", rng.digit(10)));
        client.send_all([
            request!["MGET", "tracked", a, b],
            request!["SET", "tracked", step],
            request!["PUBLISH", "own", step],
        ]);
        let heard = client.drain();
        for push in [
            Value::Push(vec![Value::bulk("invalidate"), Value::bulks(["tracked"])]),
            Value::Push(["pmessage", "*", "own", &step.to_string()].map(Value::bulk).into()),
        ] {
            assert!(heard.contains(&push), "no {push:?} in {heard:?}");
        }
    })
}

fn read_replica<'a>(stage: &'a Stage) -> Step<'a> {
    let mut client = stage.replica.client();
    Box::new(move |_, rng| {
        let keys = Vec::from_iter((0..10).map(|_| cache_key(rng)));
        for reply in client.pipeline([request!["MGET"].with(keys), "SUNION t1 t2 t3".into()]) {
            assert!(!reply.is_error("") || reply.is_error("LOADING"), "{reply:?}");
        }
    })
}
