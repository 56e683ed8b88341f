//! What the clients saw, and the search for one order of it all that explains their answers.
//!
//! The order must keep each client's own, must put a command that was answered before another was
//! sent first, and must run each at a time between its sending and its answer. Time never goes
//! back, and blocked clients are served, oldest first, before the next command. A subscriber hears
//! each message once, between its replies to the commands before and after it.

use std::collections::{HashSet, VecDeque};

use super::model::Model;
use super::scheduler::Reading;
use super::workload::{Answer, ListKey, Operation, Token};

pub struct Record {
    pub operation: Operation,
    pub answer: Answer,
    pub sent: Reading,
    /// When it was known to be blocked, as INFO and CLIENT LIST would show.
    pub blocked: Option<Reading>,
    pub answered: Reading,
    /// How many messages had come before the answer.
    pub heard: usize,
}

pub struct History {
    /// Each client's commands, in the order in which it sent them.
    pub records: Vec<Vec<Record>>,
    /// The messages that each has heard.
    pub messages: Vec<Vec<Token>>,
}

/// The state after some of the commands.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Position {
    model: Model,
    /// How many commands each client has finished.
    finished: Vec<usize>,
    /// The clients whose next command is blocked, oldest first.
    waiting: Vec<usize>,
    is_subscribed: Vec<bool>,
    /// How many messages each client has been sent.
    heard: Vec<usize>,
}

impl History {
    /// If no order explains the history, says how many commands of each client the best one does.
    pub fn check(&self) -> Result<(), Vec<usize>> {
        let finished = vec![0; self.records.len()];
        let start = Position {
            model: Model::default(),
            heard: finished.clone(),
            is_subscribed: vec![false; finished.len()],
            finished,
            waiting: Vec::new(),
        };
        let mut dead_ends = HashSet::new();
        if self.can_finish(&start, &mut dead_ends) {
            return Ok(());
        }
        let progress = dead_ends.into_iter().map(|position| position.finished);
        Err(progress
            .max_by_key(|counts| (counts.iter().sum::<usize>(), counts.clone()))
            .expect("the start is one"))
    }

    fn can_finish(&self, position: &Position, dead_ends: &mut HashSet<Position>) -> bool {
        let acted_by = |client| {
            let record = self.next_of(client, position)?;
            let blocked = record.blocked.filter(|_| !position.waiting.contains(&client));
            Some(blocked.unwrap_or(record.answered))
        };
        let Some(horizon) = (0..self.records.len()).filter_map(acted_by).min() else {
            return self.messages.iter().map(Vec::len).eq(position.heard.iter().copied());
        };
        if dead_ends.contains(position) {
            return false;
        }
        let mut clients = Vec::from_iter(0..self.records.len());
        clients.sort_by_key(|&client| self.next_of(client, position).map(|it| it.answered));
        for next in clients.iter().flat_map(|&client| self.steps(client, position, horizon)) {
            if self.can_finish(&next, dead_ends) {
                return true;
            }
            // A command that changed nothing cannot have spoiled an order that was possible.
            if (Position { finished: position.finished.clone(), ..next }) == *position {
                break;
            }
        }
        dead_ends.insert(position.clone());
        false
    }

    fn next_of(&self, client: usize, position: &Position) -> Option<&Record> {
        self.records[client].get(position.finished[client])
    }

    /// Where `client` acting next may lead. By `horizon`, some client is known to have acted.
    fn steps(&self, client: usize, position: &Position, horizon: Reading) -> Vec<Position> {
        let Some(record) = self.next_of(client, position) else { return Vec::new() };
        let is_waiting = position.waiting.contains(&client);
        let start = match record.operation.patience_ms().filter(|_| is_waiting) {
            // Its deadline is counted in whole milliseconds.
            Some(patience_ms) => record.sent.plus_ms(patience_ms - 1),
            None => record.sent,
        };
        if start >= horizon {
            return Vec::new();
        }
        let mut base = position.clone();
        let earliest = base.model.advance_to(start.unix());
        if is_waiting {
            base.finish(client);
            return Vec::from_iter((record.answer == Answer::Null).then_some(base));
        }
        let later = base.model.telling_times(&record.operation, &record.answer);
        let times = later.into_iter().filter(|&time| time > earliest).chain([earliest]);
        let run_at = |time| {
            let mut next = base.clone();
            next.model.advance_to(time);
            self.run(client, &mut next).then_some(next)
        };
        times.filter(|&time| time <= horizon.unix()).filter_map(run_at).collect()
    }

    /// Runs a client's next command and serves whom it wakes. Returns whether all answers fit.
    fn run(&self, client: usize, position: &mut Position) -> bool {
        let mut ready = VecDeque::new();
        let did_block = self.records[client][position.finished[client]].blocked.is_some();
        let Some(mut fits) = self.attempt(client, position, &mut ready) else {
            position.waiting.push(client);
            return true;
        };
        fits &= !did_block;
        while let Some(key) = ready.pop_front() {
            for waiter in position.waiting.clone() {
                let is_queued = match &self.records[waiter][position.finished[waiter]].operation {
                    Operation::BlockingPop(keys, _) => keys.contains(&key),
                    other => matches!(other, Operation::BlockingMove(from, ..) if *from == key),
                };
                if is_queued && position.model.holds_elements(key) {
                    fits &= self.attempt(waiter, position, &mut ready).unwrap_or(true);
                }
            }
        }
        fits
    }

    /// Whether the answer to a client's next command fits; `None` if it would block.
    fn attempt(
        &self,
        client: usize,
        position: &mut Position,
        ready: &mut VecDeque<ListKey>,
    ) -> Option<bool> {
        let record = &self.records[client][position.finished[client]];
        let mut fits = record.heard == position.heard[client];
        fits &= match record.operation {
            Operation::Subscribe(is_on) => {
                position.is_subscribed[client] = is_on;
                record.answer == Answer::Number(is_on.into())
            }
            Operation::Publish(token) => self.publish(token, &record.answer, position),
            _ => position.model.run(&record.operation, &record.answer)?,
        };
        position.finish(client);
        for operation in record.operation.parts() {
            if let Operation::Push(key, _) | Operation::BlockingMove(_, key, _) = *operation {
                ready.push_back(key);
            }
        }
        Some(fits)
    }

    fn publish(&self, token: Token, answer: &Answer, position: &mut Position) -> bool {
        let (mut fits, mut count) = (true, 0);
        for client in (0..self.records.len()).filter(|&client| position.is_subscribed[client]) {
            fits &= self.messages[client].get(position.heard[client]) == Some(&token);
            position.heard[client] += 1;
            count += 1;
        }
        fits && *answer == Answer::Number(count)
    }

    /// Every command in the order of the answers. `explained` counts those of each client to pass.
    pub fn describe(&self, explained: &[usize]) -> String {
        let mut lines = Vec::new();
        for (client, records) in self.records.iter().enumerate() {
            for (index, record) in records.iter().enumerate() {
                let mark = if index == explained[client] { "stuck at" } else { "        " };
                let Record { operation, answer, sent, blocked, answered, heard } = record;
                let times = format!("{sent:?} to {answered:?}, blocked {blocked:?}, heard {heard}");
                lines.push((
                    answered,
                    format!("{mark} client {client}: {operation:?} -> {answer:?}; {times}\n"),
                ));
            }
        }
        lines.sort();
        lines.into_iter().map(|(_, line)| line).collect()
    }
}

impl Position {
    fn finish(&mut self, client: usize) {
        self.finished[client] += 1;
        self.waiting.retain(|&waiter| waiter != client);
    }
}

#[test]
fn the_search_rejects_what_no_single_thread_could_answer() {
    use super::workload::StringKey;
    use Answer::{Done, Null, Number, Several};
    use Operation::*;

    let at = |ms| Reading::default().plus_ms(ms);
    let record = |operation, answer, sent, answered| Record {
        operation,
        answer,
        sent: at(sent),
        heard: 0,
        blocked: None,
        answered: at(answered),
    };
    let (a, b, list) = (StringKey(0), StringKey(1), ListKey(0));
    let set_both = || vec![record(MultiSet(vec![a, b], 1), Done, 1, 4)];
    let get_both =
        |first, second, sent| vec![record(Get(a), first, sent, 9), record(Get(b), second, sent, 9)];
    let expiring = || vec![record(Set(a, 1, Some(at(5).unix())), Done, 0, 1)];
    let get_twice = |first, second| vec![record(Get(a), first, 2, 9), record(Get(a), second, 2, 9)];
    let waiter = || {
        let pop = record(BlockingPop(vec![list], 50), Several(vec![Number(0), Number(7)]), 0, 9);
        vec![Record { blocked: Some(at(1)), ..pop }]
    };
    let push =
        |left| vec![record(Push(list, 7), Number(1), 2, 3), record(Length(list), left, 2, 3)];
    for (what, clients, is_possible) in [
        ("a write between two reads", vec![set_both(), get_both(Null, Number(1), 2)], true),
        ("a torn write", vec![set_both(), get_both(Number(1), Null, 2)], false),
        ("a stale read", vec![set_both(), get_both(Null, Number(1), 5)], false),
        ("expiry", vec![expiring(), get_twice(Number(1), Null)], true),
        ("time going back", vec![expiring(), get_twice(Null, Number(1))], false),
        ("a served waiter", vec![waiter(), push(Number(0))], true),
        ("a waiter passed over", vec![waiter(), push(Number(1))], false),
        ("a duplicated element", vec![waiter(), waiter(), push(Number(0))], false),
    ] {
        let messages = clients.iter().map(|_| Vec::new()).collect();
        assert_eq!(History { records: clients, messages }.check().is_ok(), is_possible, "{what}");
    }
    for (heard, is_possible) in [(vec![7], true), (vec![], false), (vec![7, 7], false)] {
        let subscriber = vec![record(Subscribe(true), Number(1), 0, 1)];
        let records = vec![subscriber, vec![record(Publish(7), Number(1), 2, 3)]];
        assert_eq!(History { records, messages: vec![heard, vec![]] }.check().is_ok(), is_possible);
    }
}
