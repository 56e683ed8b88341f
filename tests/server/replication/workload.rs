//! Seeded random writes of every type, with transactions, scripts and deadlines that pass.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use fastrand::Rng;

use crate::support::{Client, Request, Server, Value};

/// What both ends of a link can take. Each has the one before it.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub enum Repertoire {
    /// Redis 7.0 reads only RDB 10, and prints large scores otherwise in its digest.
    Oldest,
    Common,
    FieldDeadlines,
}

/// One step a line. `a|b` is a choice, with `_` between its words, and `#` is a random digit.
/// A list can expire between a push and a pop, so nothing may block for ever.
const OLDEST: &str = "
    set s# ## nx|xx|get|keepttl|px_1#|ex_9999|pxat_1
    mset|msetnx s# 1# s# 2# s# 3#
    getset|setnx|append s# #
    getex s# persist|px_1#|ex_9999
    getdel|del|unlink|persist s#
    incr|decr n#
    incrbyfloat f# 0.1|-2.5
    setrange|setbit b# ## 1
    bitfield b# incrby u4 ## #
    bitop and|or|xor b# b# b#
    pexpire s#|h#|l#|t#|z# -1|1#|9999999
    rename|copy s#_s#|h#_h#|l#_l#|z#_z#
    move s#|t# 5
    pfadd p# ### ###
    pfcount p#
    hset h# m# # m# #
    hsetnx|hincrby h# m# #
    hincrbyfloat h# real 0.5
    hdel h# m#
    lpush|rpush l# m# m# m#
    lpop|rpop l# 2
    rpush l0 m#; blpop l# l0 0.01
    lmove l# l# left|right left|right
    lmpop 2 l# l# left count 2
    lrem l# 0 m#
    sort l# alpha store l#
    sadd t# 1## m# m# m#
    spop t#|t#_2
    smove t# t# m#
    sunionstore|sinterstore|sdiffstore t# t# t#
    zadd z# 1#.25 m# 2#.5 m#
    zpopmin|zpopmax z#
    zmpop 2 z# z# min
    zunionstore z# 2 z# t# aggregate max
    xadd x# maxlen_~_1#|maxlen_2#|minid_~_0 * f #
    xtrim x# maxlen_~|maxlen 1#
    xadd queue maxlen 30 * f #; xreadgroup group workers w# count 1 streams queue >
    eval SCRIPT 2 t# l#
    fcall bump 1 n#
    publish news #
    select 1; incr n#; sadd t# m#; select 0
";
const COMMON: &str = "
    geoadd g# 1.# 2.# m#
    georadius g# 1.5 2.5 50 km store g#
    xautoclaim queue workers w# 0 0 count 2
";
const FIELD_DEADLINES: &str = "
    hpexpire h# 0|1#|9999999 nx|gt|lt fields 2 m# m#
    hexpire h# 9999 fields 2 real m#
    hpersist h# fields 1 m#
";
/// It depends on chance and on the clock, and writes a key that it does not declare.
const SCRIPT: &str = "redis.call('rpush', KEYS[2], redis.call('spop', KEYS[1]) or 'none')
    redis.call('set', 'stamp', redis.call('time')[2])";
pub const LIBRARY: &str = "#!lua name=counting
    redis.register_function('bump', function(keys) return redis.call('incrby', keys[1], 3) end)";

pub struct Workload {
    client: Client,
    steps: Vec<&'static str>,
    rng: Rng,
}

impl Workload {
    pub fn new(primary: &Server, repertoire: Repertoire, seed: u64) -> Self {
        let mut client = primary.client();
        client.call(request!["FUNCTION", "LOAD", "REPLACE", LIBRARY]);
        client.call("XGROUP CREATE queue workers $ MKSTREAM");
        let parts = &[OLDEST, COMMON, FIELD_DEADLINES][..=repertoire as usize];
        let steps = parts.iter().flat_map(|part| part.trim().lines()).collect();
        Self { client, steps, rng: Rng::with_seed(seed) }
    }

    fn step(&mut self) -> Vec<Request> {
        let rng = &mut self.rng;
        let step = self.steps[rng.usize(..self.steps.len())];
        let request = |template: &str| {
            let mut request = request![];
            for choices in template.split_whitespace() {
                for word in rng.choice(Vec::from_iter(choices.split('|'))).unwrap().split('_') {
                    let filled = word.chars().map(|it| if it == '#' { rng.digit(10) } else { it });
                    request.push(String::from_iter(filled).replace("SCRIPT", SCRIPT));
                }
            }
            request
        };
        step.split(';').map(request).collect()
    }

    /// Sends pipelines of about ten steps, some of them transactions.
    #[track_caller]
    pub fn run(&mut self, pipelines: usize) {
        for _ in 0..pipelines {
            let mut requests = Vec::from_iter((0..10).flat_map(|_| self.step()));
            if self.rng.u8(..4) == 0 {
                requests = [vec!["MULTI".into()], requests, vec!["EXEC".into()]].concat();
            }
            for (request, reply) in requests.iter().zip(self.client.pipeline(&requests)) {
                // Chance makes missing keys and leading zeros. Any other error is the workload's.
                let is_chance = |text: &str| {
                    ["no such key", "the same", "integer"].iter().any(|it| text.contains(it))
                };
                let is_wrong = matches!(&reply, Value::Error(text) if !is_chance(text));
                assert!(!is_wrong, "{request:?}: {reply:?}");
            }
        }
    }

    /// Keeps writing until `work` is done.
    pub fn during<T>(&mut self, work: impl FnOnce() -> T) -> T {
        struct Stop<'a>(&'a AtomicBool);
        impl Drop for Stop<'_> {
            fn drop(&mut self) {
                self.0.store(true, SeqCst);
            }
        }
        let is_done = AtomicBool::new(false);
        thread::scope(|scope| {
            let _stop = Stop(&is_done);
            scope.spawn(|| {
                while !is_done.load(SeqCst) {
                    self.run(1);
                    // Slowly enough for the backlog to outlast a replica's restart.
                    thread::sleep(Duration::from_millis(5));
                }
            });
            work()
        })
    }
}
