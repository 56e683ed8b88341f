//! Writers whose every command spans shards, so that the data shows if one has been torn.

use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::SeqCst};
use std::thread;

use crate::support::{Client, Request, Server, key_on_each_shard, wait_until};

pub const WRITERS: usize = 3;
const SHARDS: usize = 4;
const INCREMENT_ALL: &str = "for _, key in ipairs(ARGV) do redis.call('INCR', key) end";

/// Each writer keeps its number of steps in four keys, and passes one token between two lists.
#[derive(Default)]
pub struct Ledger {
    acknowledged: [AtomicI64; WRITERS],
}

fn counters(writer: usize) -> Vec<String> {
    key_on_each_shard(&format!("steps:{writer}"), SHARDS)
}

fn lists(writer: usize) -> [String; 2] {
    let keys = key_on_each_shard(&format!("token:{writer}"), SHARDS);
    [keys[0].clone(), keys[SHARDS - 1].clone()]
}

fn step(writer: usize, number: i64) -> Vec<Request> {
    let (keys, lists) = (counters(writer), lists(writer));
    let (from, to) = (&lists[number as usize % 2], &lists[1 - number as usize % 2]);
    let mut requests = vec![request!["LMOVE", from, to, "LEFT", "LEFT"]];
    match number % 3 {
        0 => {
            let pairs = keys.iter().flat_map(|key| [key.clone(), number.to_string()]);
            requests.push(request!["MSET"].with(pairs));
        }
        1 => requests.push(request!["EVAL", INCREMENT_ALL, 0].with(keys)),
        _ => {
            requests.push(request!["MULTI"]);
            requests.extend(keys.iter().map(|key| request!["INCR", key]));
            requests.push(request!["EXEC"]);
        }
    }
    requests
}

impl Ledger {
    pub fn open(client: &mut Client) -> Self {
        for writer in 0..WRITERS {
            client.pipeline(step(writer, 0));
            client.call(request!["RPUSH", lists(writer)[0], "token"]);
        }
        Self::default()
    }

    /// Runs `act` while the writers write. It may end the server.
    pub fn during(&self, server: &mut Server, act: impl FnOnce(&mut Server)) {
        struct Stop<'a>(&'a AtomicBool);
        impl Drop for Stop<'_> {
            fn drop(&mut self) {
                self.0.store(true, SeqCst);
            }
        }
        let is_over = &AtomicBool::new(false);
        thread::scope(|scope| {
            let _stop = Stop(is_over);
            for writer in 0..WRITERS {
                let mut client = server.client();
                scope.spawn(move || {
                    while !is_over.load(SeqCst) && self.advance(writer, &mut client).is_some() {}
                });
            }
            act(server);
        });
    }

    /// Takes one step of `writer`, unless the server has gone.
    pub fn advance(&self, writer: usize, client: &mut Client) -> Option<()> {
        let requests = step(writer, self.acknowledged[writer].load(SeqCst) + 1);
        client.try_send_raw(&Vec::from_iter(requests.iter().flat_map(Request::encode))).ok()?;
        for request in requests {
            let reply = client.try_read().ok()?;
            assert!(!reply.is_error(""), "{request:?}: {reply:?}");
        }
        self.acknowledged[writer].fetch_add(1, SeqCst);
        Some(())
    }

    pub fn await_steps(&self, count: i64) {
        let total = || self.acknowledged.iter().map(|steps| steps.load(SeqCst)).sum::<i64>();
        let goal = total() + count;
        wait_until("the writers have moved on", || total() >= goal);
    }

    /// Checks that no command is torn, and goes on from the steps found. Returns how many that
    /// were acknowledged are missing.
    #[track_caller]
    pub fn audit(&self, client: &mut Client, context: &str) -> i64 {
        let mut lost = 0;
        for (writer, acknowledged) in self.acknowledged.iter().enumerate() {
            let steps = client.call(request!["MGET"].with(counters(writer)));
            let first = &steps.items()[0];
            assert!(steps.items().iter().all(|it| it == first), "{context}: torn: {steps:?}");
            let tokens = lists(writer).map(|list| client.call(request!["LLEN", list]).int());
            assert_eq!(tokens[0] + tokens[1], 1, "{context}: a torn LMOVE");
            lost += (acknowledged.swap(first.int(), SeqCst) - first.int()).max(0);
        }
        lost
    }
}
