//! Runs a family against Shardis and the reference, and reports the first disagreement.

use std::collections::{BTreeSet, VecDeque};
use std::{io, thread};

use super::{Command, Compare, Generator, exclusions, keyspace, mutation};
use crate::support::{Client, Launcher, Peer, Protocol, Request, Server, Value, env_number};

const DEFAULT_SEED: u64 = 1;
const DEFAULT_STEPS: u64 = 4000;
const STEPS_BETWEEN_KEYSPACE_CHECKS: usize = 200;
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
        self.check_against(Peer::Redis);
    }

    pub fn check_against(&self, reference: Peer) {
        for shards in [1, 4] {
            for protocol in [Protocol::Resp2, Protocol::Resp3] {
                Trial::against(reference, self, shards, protocol).run(
                    1,
                    |pair, random, remaining| {
                        let depth =
                            if random.percent(70) { 1 } else { random.rng.u64(2..=40) as usize };
                        let depth = depth.min(remaining);
                        pair.ask_all(&Vec::from_iter((0..depth).flat_map(|_| self.step(random))));
                        depth
                    },
                );
            }
        }
    }

    /// A step whose side effects can be compared, with one request for each command.
    pub(super) fn plain_step(&self, random: &mut Generator) -> Vec<Command> {
        let mut steps = std::iter::repeat_with(|| self.step(random));
        let is_plain = |first: &Command| {
            !is_scan(first) && !exclusions::may_change_unannounced(&first.request)
        };
        steps.find(|step| is_plain(&step[0])).expect("the steps never end")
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

fn is_scan(command: &Command) -> bool {
    matches!(command.compare, Compare::FullScan { .. })
}

/// Both servers, fresh, with a family's settings.
pub(super) struct Trial {
    pub pair: Pair,
    /// Shardis, then the reference.
    servers: [Server; 2],
    protocol: Protocol,
    random: Generator,
    steps: usize,
}

impl Trial {
    pub fn new(family: &Family, shards: usize, protocol: Protocol) -> Self {
        Self::against(Peer::Redis, family, shards, protocol)
    }

    fn against(reference: Peer, family: &Family, shards: usize, protocol: Protocol) -> Self {
        let seed = env_number("SHARDIS_SEED").unwrap_or(DEFAULT_SEED);
        let steps = env_number("SHARDIS_STEPS").unwrap_or(DEFAULT_STEPS) as usize;
        let launchers = [Launcher::shardis(shards), Launcher::peer(reference)];
        let servers = launchers.map(|launcher| launcher.set_all(family.settings).start());
        let mut pair = Pair::new(&servers, protocol);
        pair.description = format!(
            "SHARDIS_SEED={seed} SHARDIS_STEPS={steps}: {shards} shard(s), {protocol:?}, \
             settings {:?}",
            family.settings
        );
        let mut seeds = fastrand::Rng::with_seed(seed);
        let variant = usize::from(shards > 1) * 2 + protocol as usize;
        let rng = std::iter::repeat_with(|| seeds.fork()).nth(variant).expect("forks never end");
        let random = Generator { rng };
        Self { pair, servers, protocol, random, steps }
    }

    /// A further connection to each server.
    pub fn connect(&self) -> Pair {
        Pair::new(&self.servers, self.protocol)
    }

    /// Calls `advance`, which says how many steps it took, until the steps are used up. Each
    /// counts `step_cost` times. It is told how many remain until the keyspaces are next compared.
    pub fn run(
        &mut self,
        step_cost: usize,
        mut advance: impl FnMut(&mut Pair, &mut Generator, usize) -> usize,
    ) {
        for _ in 0..self.steps.div_ceil(STEPS_BETWEEN_KEYSPACE_CHECKS * step_cost) {
            let mut remaining = STEPS_BETWEEN_KEYSPACE_CHECKS;
            while remaining > 0 {
                remaining -= advance(&mut self.pair, &mut self.random, remaining).min(remaining);
            }
            keyspace::compare(&mut self.pair);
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
    fn new(servers: &[Server; 2], protocol: Protocol) -> Self {
        let [shardis, reference] = servers.each_ref().map(|it| it.client().speaking(protocol));
        Self { shardis, reference, history: VecDeque::new(), description: String::new() }
    }

    /// Shardis's connection, then the reference's.
    pub fn clients(&mut self) -> [&mut Client; 2] {
        [&mut self.shardis, &mut self.reference]
    }

    /// Sends `command` to both servers, checks that they agree and returns the reference's reply.
    pub fn ask(&mut self, command: Command) -> Value {
        self.ask_all(&[command]);
        self.history.back().expect("a command was just recorded").1.clone()
    }

    /// Sends `commands` as one pipeline, broken only by scans, and checks every reply.
    pub fn ask_all(&mut self, commands: &[Command]) {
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

    pub fn check(&mut self, command: &Command, ours: io::Result<Value>, theirs: io::Result<Value>) {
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
        if thread::panicking() && !self.description.is_empty() {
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
