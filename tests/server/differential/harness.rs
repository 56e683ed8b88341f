//! Runs a family against Shardis and the reference, and reports the first disagreement.

use std::collections::{BTreeSet, VecDeque};
use std::{io, thread};

use super::{Command, Compare, Generator, exclusions, keyspace, mutation};
use crate::support::{Client, Launcher, Peer, Protocol, Request, Value, env_number};

const DEFAULT_SEED: u64 = 1;
const DEFAULT_STEPS: u64 = 4000;
const STEPS_BETWEEN_KEYSPACE_CHECKS: u64 = 200;
const MUTATED_PERCENT: u32 = 15;
const HISTORY_COMMANDS: usize = 2000;
const SHOWN_COMMANDS: usize = 20;
const SCAN_CALLS_MAX: usize = 100_000;

pub struct Family {
    /// Given to both servers, such as limits small enough for a run to cross them.
    pub settings: &'static [(&'static str, &'static str)],
    pub generate: fn(&mut Generator) -> Command,
}

impl Family {
    /// Runs the family on 1 and 4 shards, in RESP2 and RESP3.
    pub fn check(&self) {
        let seed = env_number("SHARDIS_SEED").unwrap_or(DEFAULT_SEED);
        let steps = env_number("SHARDIS_STEPS").unwrap_or(DEFAULT_STEPS);
        let mut seeds = fastrand::Rng::with_seed(seed);
        for shards in [1, 4] {
            for protocol in [Protocol::Resp2, Protocol::Resp3] {
                let shardis = Launcher::shardis(shards).set_all(self.settings).start();
                let reference = Launcher::peer(Peer::Redis).set_all(self.settings).start();
                let mut pair = Pair {
                    shardis: shardis.client().speaking(protocol),
                    reference: reference.client().speaking(protocol),
                    history: VecDeque::new(),
                    description: format!(
                        "SHARDIS_SEED={seed} SHARDIS_STEPS={steps}: {shards} shard(s), \
                         {protocol:?}, settings {:?}",
                        self.settings
                    ),
                };
                self.run(&mut pair, &mut Generator { rng: seeds.fork() }, steps);
            }
        }
    }

    fn run(&self, pair: &mut Pair, random: &mut Generator, steps: u64) {
        for _ in 0..steps.div_ceil(STEPS_BETWEEN_KEYSPACE_CHECKS) {
            let mut remaining = STEPS_BETWEEN_KEYSPACE_CHECKS;
            while remaining > 0 {
                let depth = if random.percent(70) { 1 } else { random.rng.u64(2..=40) };
                let depth = depth.min(remaining);
                let batch: Vec<_> = (0..depth).flat_map(|_| self.step(random)).collect();
                pair.ask_all(&batch);
                remaining -= depth;
            }
            keyspace::compare(pair);
        }
    }

    fn step(&self, random: &mut Generator) -> Vec<Command> {
        if random.percent(2) {
            return random.plant_sample().map(Request::exact).into();
        }
        loop {
            let mut command = (self.generate)(random);
            if command.may_mutate && random.percent(MUTATED_PERCENT) {
                for _ in 0..random.pick(&[1, 1, 1, 2]) {
                    mutation::mutate(&mut command.request, random);
                }
            }
            if !exclusions::is_excluded(&command.request) {
                let follow_up = exclusions::follow_up(&command.request).map(Request::exact);
                return [command].into_iter().chain(follow_up).collect();
            }
        }
    }
}

/// A connection to each server. If the test fails, dropping it prints how to replay the run.
pub struct Pair {
    shardis: Client,
    reference: Client,
    history: VecDeque<(Request, Value)>,
    description: String,
}

impl Pair {
    /// Sends `command` to both servers, checks that they agree and returns the reference's reply.
    pub fn ask(&mut self, command: Command) -> Value {
        self.ask_all(&[command]);
        self.history.back().expect("a command was just recorded").1.clone()
    }

    /// Sends `commands` as one pipeline, broken only by scans, and checks every reply.
    pub fn ask_all(&mut self, commands: &[Command]) {
        let is_scan = |command: &Command| matches!(command.compare, Compare::FullScan { .. });
        for run in commands.chunk_by(|a, b| !is_scan(a) && !is_scan(b)) {
            if let Compare::FullScan { pairs } = run[0].compare {
                let ours = full_scan(&mut self.shardis, &run[0].request, pairs);
                let theirs = full_scan(&mut self.reference, &run[0].request, pairs);
                self.check(&run[0], ours, theirs);
                continue;
            }
            self.shardis.send_all(run.iter().map(|command| &command.request));
            self.reference.send_all(run.iter().map(|command| &command.request));
            for command in run {
                let (ours, theirs) = (self.shardis.try_read(), self.reference.try_read());
                self.check(command, ours, theirs);
            }
        }
    }

    fn check(&mut self, command: &Command, ours: io::Result<Value>, theirs: io::Result<Value>) {
        let Command { request, compare, .. } = command;
        match (ours, theirs) {
            (Ok(ours), Ok(theirs)) if compare.agree(&ours, &theirs) => {
                if self.history.len() == HISTORY_COMMANDS {
                    self.history.pop_front();
                }
                self.history.push_back((request.clone(), theirs));
            }
            (ours, theirs) => {
                let names_same_key = |earlier: &Request| {
                    request.0[1..].iter().take(2).any(|arg| earlier.0[1..].contains(arg))
                };
                panic!(
                    "the servers disagree on {request:?} ({compare:?})\n  \
                     Shardis:   {ours:?}\n  reference: {theirs:?}\n\
                     earlier commands that share an argument with it:\n{}",
                    self.recent(names_same_key)
                );
            }
        }
    }

    fn recent(&self, is_wanted: impl Fn(&Request) -> bool) -> String {
        let wanted = self.history.iter().rev().filter(|(request, _)| is_wanted(request));
        let show = |(request, reply): &(Request, Value)| {
            format!("  {request:?}  ->  {:.200}\n", format!("{reply:?}"))
        };
        let lines: Vec<_> = wanted.take(SHOWN_COMMANDS).map(show).collect();
        lines.into_iter().rev().collect()
    }
}

impl Drop for Pair {
    fn drop(&mut self) {
        if thread::panicking() {
            eprintln!("the latest commands:\n{}{}", self.recent(|_| true), self.description);
        }
    }
}

/// The distinct elements of a whole iteration, sorted; or the error that ended it.
fn full_scan(client: &mut Client, request: &Request, pairs: bool) -> io::Result<Value> {
    let cursor_index = if request.name() == "SCAN" { 1 } else { 2 };
    let mut request = request.clone();
    let mut found = BTreeSet::new();
    for _ in 0..SCAN_CALLS_MAX {
        client.try_send_raw(&request.encode())?;
        let reply = client.try_read()?;
        let Some([cursor, page]) = reply.as_items() else { return Ok(reply) };
        found.extend(page.items().chunks(if pairs { 2 } else { 1 }).map(<[Value]>::to_vec));
        if *cursor == Value::bulk("0") {
            return Ok(Value::Array(found.into_iter().flatten().collect()));
        }
        request.0[cursor_index] = cursor.bytes().to_vec();
    }
    Err(io::Error::other("the cursor never came back to 0"))
}
