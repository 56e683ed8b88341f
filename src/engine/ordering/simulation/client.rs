//! A simulated client: it sends a few short pipelines, and records what becomes of each command.

use std::collections::VecDeque;
use std::fmt::{self, Display};

use fastrand::Rng;
use shardis_shard::command::OwnedArgs;

use super::history::{Claim, Record};
use super::scheduler::{self, Reading};
use super::workload::{Answer, Operation, Token, Workload};

const COMMANDS: usize = 12;
const PIPELINE_MAX: usize = 4;
const PATIENCE_MS_MAX: u64 = 60;

pub struct Client {
    number: usize,
    rng: Rng,
    /// Sent, and not yet taken up by its thread.
    pub input: VecDeque<OwnedArgs>,
    unanswered: VecDeque<Operation>,
    /// One for each unanswered command that has run.
    pub claims: VecDeque<Claim>,
    sent: Reading,
    blocked: Option<Reading>,
    withdrawn: Option<Reading>,
    pub records: Vec<Record>,
}

impl Client {
    pub fn new(number: usize, rng: Rng) -> Self {
        Self {
            number,
            rng,
            input: VecDeque::new(),
            unanswered: VecDeque::new(),
            claims: VecDeque::new(),
            sent: Reading::default(),
            blocked: None,
            withdrawn: None,
            records: Vec::new(),
        }
    }

    pub fn is_finished(&self) -> bool {
        self.records.len() >= COMMANDS && self.unanswered.is_empty()
    }

    pub fn wants_to_send(&self) -> bool {
        self.records.len() < COMMANDS && self.unanswered.is_empty()
    }

    pub fn send_pipeline(&mut self, workload: &Workload) {
        self.sent = scheduler::read_clock();
        let depth = if self.rng.bool() { 1 } else { self.rng.usize(2..=PIPELINE_MAX) };
        for index in 0..depth {
            let token = ((self.number + 1) * 100 + self.records.len() + index) as Token;
            let operation = workload.draw(&mut self.rng, token, self.sent.unix());
            self.input
                .push_back(workload.spell(&operation).split(' ').map(str::as_bytes).collect());
            self.unanswered.push_back(operation);
        }
    }

    /// Notes that its command has blocked. Returns when it will give up.
    pub fn block(&mut self) -> Reading {
        self.blocked.insert(scheduler::read_clock()).plus_ms(self.rng.u64(..PATIENCE_MS_MAX))
    }

    pub fn give_up(&mut self) {
        self.withdrawn = Some(scheduler::read_clock());
    }

    /// Takes whole replies.
    pub fn receive(&mut self, replies: &[u8]) {
        let mut lines = str::from_utf8(replies).expect("replies are text here").lines();
        while let Some(answer) = Answer::parse(&mut lines) {
            self.records.push(Record {
                operation: self.unanswered.pop_front().expect("each reply answers a command"),
                answer,
                claim: self.claims.pop_front().expect("an answered command has run"),
                sent: self.sent,
                blocked: self.blocked.take(),
                withdrawn: self.withdrawn.take(),
                answered: scheduler::read_clock(),
            });
        }
    }
}

impl Display for Client {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "client {} with {:?}", self.number, self.unanswered)
    }
}
