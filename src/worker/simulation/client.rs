//! A simulated client: it sends a few short pipelines, and records what becomes of each command.

use std::collections::VecDeque;
use std::fmt::{self, Display};

use fastrand::Rng;
use shardis_shard::command::write_request;

use super::history::Record;
use super::scheduler::{self, Reading};
use super::workload::{Answer, Operation, Token, Workload};

const COMMANDS: usize = 12;
const PIPELINE_MAX: usize = 4;

pub struct Client {
    number: usize,
    rng: Rng,
    unanswered: VecDeque<Operation>,
    /// The replies to MULTI and to queued commands that have come since the last answer.
    preliminaries: usize,
    sent: Reading,
    blocked: Option<Reading>,
    pub records: Vec<Record>,
    /// What it has heard on the channel.
    pub messages: Vec<Token>,
}

impl Client {
    pub fn new(number: usize, rng: Rng) -> Self {
        Self {
            number,
            rng,
            unanswered: VecDeque::new(),
            preliminaries: 0,
            sent: Reading::default(),
            blocked: None,
            messages: Vec::new(),
            records: Vec::new(),
        }
    }

    pub fn is_finished(&self) -> bool {
        self.records.len() >= COMMANDS && self.unanswered.is_empty()
    }

    pub fn wants_to_send(&self) -> bool {
        self.records.len() < COMMANDS && self.unanswered.is_empty()
    }

    pub fn next_pipeline(&mut self, workload: &Workload) -> Vec<u8> {
        let mut bytes = Vec::new();
        self.sent = scheduler::read_clock();
        let depth = if self.rng.bool() { 1 } else { self.rng.usize(2..=PIPELINE_MAX) };
        for index in 0..depth {
            let token = ((self.number + 1) * 100 + self.records.len() + index) as Token;
            let operation = workload.draw(&mut self.rng, token, self.sent.unix());
            for words in workload.spell(&operation) {
                write_request(&words, &mut bytes);
            }
            self.unanswered.push_back(operation);
        }
        bytes
    }

    /// Its first unanswered command is blocked.
    pub fn note_blocked(&mut self) {
        self.blocked.get_or_insert_with(scheduler::read_clock);
    }

    /// Takes whole replies and messages.
    pub fn receive(&mut self, replies: &[u8]) {
        let mut lines = str::from_utf8(replies).expect("replies are text here").lines();
        while let Some(answer) = Answer::parse(&mut lines) {
            match (answer, self.unanswered.front()) {
                (Answer::Message(token), _) => self.messages.push(token),
                (answer, Some(Operation::Transaction(queued)))
                    if self.preliminaries <= queued.len() =>
                {
                    assert_eq!(answer, Answer::Done);
                    self.preliminaries += 1;
                }
                (answer, _) => self.record(answer),
            }
        }
    }

    fn record(&mut self, answer: Answer) {
        self.preliminaries = 0;
        self.records.push(Record {
            operation: self.unanswered.pop_front().expect("each reply answers a command"),
            answer,
            heard: self.messages.len(),
            sent: self.sent,
            blocked: self.blocked.take(),
            answered: scheduler::read_clock(),
        });
    }
}

impl Display for Client {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "client {} with {:?}", self.number, self.unanswered)
    }
}
