//! What the clients saw, and the search for one order of it all that explains their answers.
//!
//! The order must keep each client's own, must put a command that was answered before another was
//! sent first, and must run each at a time between its sending and its answer. Time never goes
//! back, and blocked clients are served, oldest first, before the next command.

use std::collections::{HashSet, VecDeque};

use super::model::Model;
use super::scheduler::Reading;
use super::workload::{Answer, ListKey, Operation};
use crate::base::clock::OrderKey;

/// When the server says that a command took effect. It only tells the search what to try first.
#[derive(Clone, Copy, Default)]
pub struct Claim {
    pub ran: OrderKey,
    pub released: OrderKey,
}

pub struct Record {
    pub operation: Operation,
    pub answer: Answer,
    pub sent: Reading,
    /// When it was known to be blocked, as INFO and CLIENT LIST would show.
    pub blocked: Option<Reading>,
    /// When the client gave up waiting, if it did. It may have been served all the same.
    pub withdrawn: Option<Reading>,
    pub answered: Reading,
    pub claim: Claim,
}

/// Each client's commands, in the order in which it sent them.
pub struct History(pub Vec<Vec<Record>>);

/// The state after some of the commands.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Position {
    model: Model,
    /// How many commands each client has finished.
    finished: Vec<usize>,
    /// The clients whose next command is blocked, oldest first.
    waiting: Vec<usize>,
}

impl History {
    /// If no order explains the history, says how many commands of each client the best one does.
    pub fn check(&self) -> Result<(), Vec<usize>> {
        let finished = vec![0; self.0.len()];
        let start = Position { model: Model::default(), finished, waiting: Vec::new() };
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
        let Some(horizon) = (0..self.0.len()).filter_map(acted_by).min() else { return true };
        if dead_ends.contains(position) {
            return false;
        }
        let mut clients = Vec::from_iter(0..self.0.len());
        clients.sort_by_key(|client| {
            let claim = self.next_of(*client, position)?.claim;
            Some(if position.waiting.contains(client) { claim.released } else { claim.ran })
        });
        for next in clients.iter().flat_map(|&client| self.steps(client, position, horizon)) {
            if self.can_finish(&next, dead_ends) {
                return true;
            }
            // A command that changed nothing cannot have spoiled an order that was possible.
            if next.model == position.model && next.waiting == position.waiting {
                break;
            }
        }
        dead_ends.insert(position.clone());
        false
    }

    fn next_of(&self, client: usize, position: &Position) -> Option<&Record> {
        self.0[client].get(position.finished[client])
    }

    /// Where `client` acting next may lead. By `horizon`, some client is known to have acted.
    fn steps(&self, client: usize, position: &Position, horizon: Reading) -> Vec<Position> {
        let Some(record) = self.next_of(client, position) else { return Vec::new() };
        let is_waiting = position.waiting.contains(&client);
        let start = if is_waiting { record.withdrawn } else { Some(record.sent) };
        let Some(start) = start.filter(|&start| start < horizon) else { return Vec::new() };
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
        let did_block = self.0[client][position.finished[client]].blocked.is_some();
        let Some(mut fits) = self.attempt(client, position, &mut ready) else {
            position.waiting.push(client);
            return did_block;
        };
        fits &= !did_block;
        while let Some(key) = ready.pop_front() {
            for waiter in position.waiting.clone() {
                let is_queued = match &self.0[waiter][position.finished[waiter]].operation {
                    Operation::BlockingPop(keys) => keys.contains(&key),
                    other => matches!(other, Operation::BlockingMove(from, _) if *from == key),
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
        let record = &self.0[client][position.finished[client]];
        let fits = position.model.run(&record.operation, &record.answer)?;
        position.finish(client);
        if let Operation::Push(key, _) | Operation::BlockingMove(_, key) = record.operation {
            ready.push_back(key);
        }
        Some(fits)
    }

    /// Every command in the order of the answers. `explained` counts those of each client to pass.
    pub fn describe(&self, explained: &[usize]) -> String {
        let mut lines = Vec::new();
        for (client, records) in self.0.iter().enumerate() {
            for (index, record) in records.iter().enumerate() {
                let mark = if index == explained[client] { "stuck at" } else { "        " };
                let Record { operation, answer, sent, blocked, withdrawn, answered, .. } = record;
                let times =
                    format!("{sent:?} to {answered:?}, blocked {blocked:?} to {withdrawn:?}");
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
        claim: Claim::default(),
        blocked: None,
        withdrawn: None,
        answered: at(answered),
    };
    let (a, b, list) = (StringKey(0), StringKey(1), ListKey(0));
    let set_both = || vec![record(MultiSet(vec![a, b], 1), Done, 1, 4)];
    let get_both =
        |first, second, sent| vec![record(Get(a), first, sent, 9), record(Get(b), second, sent, 9)];
    let expiring = || vec![record(Set(a, 1, Some(at(5).unix())), Done, 0, 1)];
    let get_twice = |first, second| vec![record(Get(a), first, 2, 9), record(Get(a), second, 2, 9)];
    let waiter = || {
        let pop = record(BlockingPop(vec![list]), Several(vec![Number(0), Number(7)]), 0, 9);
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
        assert_eq!(History(clients).check().is_ok(), is_possible, "{what}");
    }
}
