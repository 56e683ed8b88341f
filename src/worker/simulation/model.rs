//! What a single-threaded server would answer. It shares no code with the real one.

use shardis_shard::UnixMs;

use super::workload::{Answer, LISTS, ListKey, Operation, STRINGS, StringKey, Token};

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Stored {
    token: Token,
    deadline_ms: Option<i64>,
}

#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub struct Model {
    now_ms: i64,
    /// An expired value stays until it is overwritten.
    strings: [Option<Stored>; STRINGS],
    /// Each with its left end last.
    lists: [Vec<Token>; LISTS],
}

impl Model {
    /// Moves the clock on to `time`, unless it is past that. Returns the time now.
    pub fn advance_to(&mut self, time: UnixMs) -> UnixMs {
        self.now_ms = self.now_ms.max(time.0);
        UnixMs(self.now_ms)
    }

    /// The later times that are worth trying for an operation: when a key that it names has just
    /// expired, and when PTTL would have given `answer`. Waiting longer only rules out more.
    pub fn telling_times(&self, operation: &Operation, answer: &Answer) -> Vec<UnixMs> {
        if let Operation::Transaction(parts) | Operation::Script(_, parts) = operation {
            return parts.iter().flat_map(|part| self.telling_times(part, answer)).collect();
        }
        let deadline_ms = |key: &StringKey| self.strings[key.0]?.deadline_ms;
        let keys = match (operation, answer) {
            (Operation::TimeLeft(key), Answer::Number(left_ms @ 0..)) => {
                return Vec::from_iter(deadline_ms(key).map(|end_ms| UnixMs(end_ms - left_ms)));
            }
            (Operation::Get(key) | Operation::TimeLeft(key) | Operation::Rename(key, _), _) => {
                vec![*key]
            }
            (Operation::MultiGet(keys) | Operation::MultiSetIfAbsent(keys, _), _) => keys.clone(),
            (Operation::CountKeys, _) => (0..STRINGS).map(StringKey).collect(),
            _ => Vec::new(),
        };
        keys.iter().filter_map(deadline_ms).map(|end_ms| UnixMs(end_ms + 1)).collect()
    }

    fn live(&self, key: StringKey) -> Option<Stored> {
        self.strings[key.0].filter(|stored| stored.deadline_ms.is_none_or(|end| end >= self.now_ms))
    }

    fn get(&self, key: StringKey) -> Answer {
        self.live(key).map_or(Answer::Null, |stored| Answer::Number(stored.token))
    }

    fn set(&mut self, keys: &[StringKey], token: Token, deadline: Option<UnixMs>) -> Answer {
        let stored = Stored { token, deadline_ms: deadline.map(|deadline| deadline.0) };
        keys.iter().for_each(|key| self.strings[key.0] = Some(stored));
        Answer::Done
    }

    pub fn holds_elements(&self, key: ListKey) -> bool {
        !self.lists[key.0].is_empty()
    }

    fn length(&self, key: ListKey) -> Answer {
        Answer::Number(self.lists[key.0].len() as i64)
    }

    /// Runs `operation`, and says whether it may answer `observed`. `None` if it would block.
    pub fn run(&mut self, operation: &Operation, observed: &Answer) -> Option<bool> {
        let answer =
            match *operation {
                Operation::Set(key, token, deadline) => self.set(&[key], token, deadline),
                Operation::Get(key) => self.get(key),
                Operation::TimeLeft(key) => Answer::Number(self.live(key).map_or(-2, |stored| {
                    stored.deadline_ms.map_or(-1, |end_ms| end_ms - self.now_ms)
                })),
                Operation::MultiSet(ref keys, token) => self.set(keys, token, None),
                Operation::MultiSetIfAbsent(ref keys, token) => {
                    let all_absent = keys.iter().all(|&key| self.live(key).is_none());
                    if all_absent {
                        self.set(keys, token, None);
                    }
                    Answer::Number(all_absent.into())
                }
                Operation::MultiGet(ref keys) => {
                    Answer::Several(keys.iter().map(|&key| self.get(key)).collect())
                }
                Operation::Rename(from, _) if self.live(from).is_none() => Answer::Refused,
                Operation::Rename(from, to) => {
                    self.strings[to.0] = self.strings[from.0].take();
                    Answer::Done
                }
                // An expired key counts until something removes it, which may be at any time.
                Operation::CountKeys => {
                    let lists = self.lists.iter().filter(|list| !list.is_empty()).count();
                    let live = (0..STRINGS).filter_map(|key| self.live(StringKey(key))).count();
                    let mut counts = lists + live..=lists + self.strings.iter().flatten().count();
                    return Some(counts.any(|count| *observed == Answer::Number(count as i64)));
                }
                Operation::Push(key, token) => {
                    self.lists[key.0].push(token);
                    self.length(key)
                }
                Operation::Pop(key) => self.lists[key.0].pop().map_or(Answer::Null, Answer::Number),
                Operation::Length(key) => self.length(key),
                Operation::Transaction(ref parts) | Operation::Script(_, ref parts) => {
                    let Answer::Several(answers) = observed else { return Some(false) };
                    let mut pairs = parts.iter().zip(answers);
                    let fits = pairs.all(|(part, answer)| self.run(part, answer) == Some(true));
                    return Some(fits && answers.len() == parts.len());
                }
                Operation::Subscribe(_) | Operation::Publish(_) => unreachable!("it uses no key"),
                Operation::BlockingPop(ref keys, _) => {
                    let popped =
                        keys.iter().find_map(|key| Some([key.0 as i64, self.lists[key.0].pop()?]));
                    Answer::Several(popped?.map(Answer::Number).into())
                }
                Operation::BlockingMove(from, to, _) => {
                    let token = self.lists[from.0].pop()?;
                    self.lists[to.0].push(token);
                    Answer::Number(token)
                }
            };
        Some(answer == *observed)
    }
}
