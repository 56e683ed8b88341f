//! One stretch of the load: actors, each on its own thread and at its own pace.

use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::SeqCst};
use std::time::{Duration, Instant};
use std::{panic, thread};

use fastrand::Rng;

use crate::persistence::ledger::Ledger;
use crate::support::{Server, Value, env_number, key_on_each_shard, wait_until};

/// Takes the step with this number, counted from 0.
pub type Step<'a> = Box<dyn FnMut(usize, &mut Rng) + 'a>;

pub struct Actor {
    pub name: &'static str,
    /// It begins a step no more often than this, which bounds the load.
    pub period: Duration,
    /// It takes these at full speed, and however slow the machine is, to do all that it can do.
    pub steps_min: usize,
    pub enter: for<'a> fn(&'a Stage) -> Step<'a>,
}

pub struct Stage<'a> {
    pub primary: &'a Server,
    pub replica: &'a Server,
    pub ledger: Ledger,
    /// Lists on every shard, and the sum of the numbers that were pushed to them and not popped.
    queues: Vec<String>,
    pub queued_sum: AtomicI64,
    length: Duration,
    has_failed: AtomicBool,
}

impl<'a> Stage<'a> {
    pub fn set(primary: &'a Server, replica: &'a Server, length: Duration) -> Self {
        Self {
            primary,
            replica,
            ledger: Ledger::open(&mut primary.client()),
            queues: key_on_each_shard("queue", super::PRIMARY_SHARDS),
            queued_sum: AtomicI64::new(0),
            length,
            has_failed: AtomicBool::new(false),
        }
    }

    pub fn some_queue(&self, rng: &mut Rng) -> &str {
        &self.queues[rng.usize(..self.queues.len())]
    }

    /// Runs the actors until the time is up or one fails, and prints what each has done.
    pub fn play(&self, actors: impl Iterator<Item = Actor>) {
        let mut seeds = Rng::with_seed(env_number("SHARDIS_SEED").unwrap_or(1));
        let heading = format!("{:?} of load", self.length);
        println!("\n{heading:<28}{:>12}{:>16}", "steps", "slowest, ms");
        thread::scope(|scope| {
            for actor in actors {
                let rng = seeds.fork();
                let builder = thread::Builder::new().name(actor.name.into());
                let play = move || {
                    let act = panic::AssertUnwindSafe(|| self.act(&actor, rng));
                    if let Err(cause) = panic::catch_unwind(act) {
                        self.has_failed.store(true, SeqCst);
                        panic::resume_unwind(cause);
                    }
                };
                builder.spawn_scoped(scope, play).expect("a thread");
            }
        });
        // Every deadline that the actors set is either this short or outlasts the test.
        let mut client = self.primary.client();
        let all_passed_ms = client.now_ms() + 100;
        wait_until("the short deadlines have passed", || client.now_ms() > all_passed_ms);
    }

    fn act(&self, actor: &Actor, mut rng: Rng) {
        let mut step = (actor.enter)(self);
        let end = Instant::now() + self.length;
        let (mut steps, mut slowest) = (0, Duration::ZERO);
        while !self.has_failed.load(SeqCst) && (steps < actor.steps_min || Instant::now() < end) {
            let start = Instant::now();
            step(steps, &mut rng);
            (steps, slowest) = (steps + 1, slowest.max(start.elapsed()));
            if steps >= actor.steps_min {
                let next = end.min(start + actor.period);
                thread::sleep(next.saturating_duration_since(Instant::now()));
            }
        }
        println!("{:<28}{steps:>12}{:>16}", actor.name, slowest.as_millis());
    }

    /// Checks that `server` has every write that was answered, whole, and no element twice.
    pub fn audit(&self, server: &Server, context: &str) {
        let mut client = server.client();
        assert_eq!(self.ledger.audit(&mut client, context), 0, "{context}: steps were lost");
        let lists = client.pipeline(self.queues.iter().map(|it| request!["LRANGE", it, 0, -1]));
        let found: i64 = lists.iter().flat_map(Value::items).map(Value::int).sum();
        assert_eq!(found, self.queued_sum.load(SeqCst), "{context}: the sum of what is queued");
    }
}
