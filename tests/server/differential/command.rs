//! A generated command, and what it means for two replies to it to agree.

use std::mem::discriminant;

use super::generator::ABSOLUTE_DEADLINES_MS;
use crate::support::{Request, Value};

/// How much later one server may run a command than the other, on a busy machine.
const CLOCK_SLACK_MS: u64 = 120_000;

#[derive(Clone, Debug)]
pub struct Command {
    pub request: Request,
    pub compare: Compare,
    pub may_mutate: bool,
}

impl Command {
    /// Forbids mutations: for a command that could then block, or answer at random.
    pub fn fixed(self) -> Self {
        Self { may_mutate: false, ..self }
    }
}

impl Request {
    pub fn exact(self) -> Command {
        self.compared(Compare::Exact)
    }

    pub fn compared(self, compare: Compare) -> Command {
        // A cursor other than 0 means something different to each server.
        let may_mutate = !matches!(compare, Compare::FullScan { .. });
        Command { request: self, compare, may_mutate }
    }
}

/// Errors, nulls and the kinds of values must be identical under every one of these.
#[derive(Clone, Copy, Debug)]
pub enum Compare {
    Exact,
    /// The same elements in any order.
    Unordered,
    /// The same pairs in any order, be they flat, nested or a map.
    UnorderedPairs,
    /// Numbers at any depth, also those in strings, may differ by this much.
    Within(f64),
    /// Times to live or deadlines, in units of `unit_ms`. Those that depend on when a command ran
    /// may differ a little; the others, and negative codes, may not.
    Clock {
        unit_ms: u64,
    },
    /// The same kinds and lengths at every depth, whatever the contents.
    Shape,
    /// The same once this function has taken out what may differ.
    Normalized(fn(Value) -> Value),
    /// A SCAN-like command with cursor 0. Each server is iterated to its end, and the distinct
    /// elements, or pairs, must be the same.
    FullScan {
        pairs: bool,
    },
}

impl Compare {
    pub const SECONDS: Self = Self::Clock { unit_ms: 1000 };
    pub const MILLISECONDS: Self = Self::Clock { unit_ms: 1 };

    pub fn agree(self, ours: &Value, theirs: &Value) -> bool {
        let same_after =
            |change: &dyn Fn(Value) -> Value| change(ours.clone()) == change(theirs.clone());
        match self {
            _ if ours == theirs => true,
            _ if ours.is_error("") || theirs.is_error("") => false,
            Self::Exact | Self::FullScan { .. } => false,
            Self::Unordered => same_after(&|reply| sorted(reply, false)),
            Self::UnorderedPairs => same_after(&|reply| sorted(reply, true)),
            Self::Normalized(normalize) => same_after(&normalize),
            Self::Shape => leaves_agree(ours, theirs, &|_, _| true),
            Self::Within(tolerance) => leaves_agree(ours, theirs, &|ours, theirs| {
                number(ours).zip(number(theirs)).is_some_and(|(a, b)| (a - b).abs() <= tolerance)
            }),
            Self::Clock { unit_ms } => leaves_agree(ours, theirs, &|ours, theirs| {
                let (&Value::Int(a @ 1..), &Value::Int(b @ 1..)) = (ours, theirs) else {
                    return false;
                };
                !ABSOLUTE_DEADLINES_MS.contains(&b.saturating_mul(unit_ms as i64))
                    && a.abs_diff(b) <= CLOCK_SLACK_MS / unit_ms
            }),
        }
    }
}

fn sorted(reply: Value, pairs: bool) -> Value {
    reply.map_items(|items| {
        let flat_pairs = pairs && items.first().is_some_and(|item| item.as_items().is_none());
        let mut groups: Vec<_> = items.chunks(if flat_pairs { 2 } else { 1 }).collect();
        groups.sort();
        groups.concat()
    })
}

fn leaves_agree(ours: &Value, theirs: &Value, agree: &dyn Fn(&Value, &Value) -> bool) -> bool {
    discriminant(ours) == discriminant(theirs)
        && match ours.as_items().zip(theirs.as_items()) {
            Some((ours, theirs)) => {
                ours.len() == theirs.len()
                    && ours.iter().zip(theirs).all(|(a, b)| leaves_agree(a, b, agree))
            }
            None => ours == theirs || agree(ours, theirs),
        }
}

fn number(value: &Value) -> Option<f64> {
    match value {
        Value::Int(number) => Some(*number as f64),
        Value::Bulk(_) | Value::Double(_) => value.text().parse().ok(),
        _ => None,
    }
}

#[test]
fn each_comparison_forgives_only_what_it_names() {
    let list = |text: &str| Value::bulks(text.split(' '));
    let absolute = ABSOLUTE_DEADLINES_MS.start;
    for (compare, reply, agreeing, differing) in [
        (Compare::Exact, Value::NullBulk, Value::NullBulk, Value::NullArray),
        (Compare::Unordered, list("a b b"), list("b a b"), list("a a b")),
        (Compare::UnorderedPairs, list("a 1 b 2"), list("b 2 a 1"), list("a 2 b 1")),
        (Compare::Within(0.1), list("a 1.0"), list("a 1.05"), list("a 1.2")),
        (Compare::Shape, list("a b"), list("c d"), list("a")),
        (Compare::Shape, Value::error("a"), Value::error("a"), Value::error("b")),
        (Compare::SECONDS, Value::Int(5000), Value::Int(4999), Value::Int(4000)),
        (Compare::SECONDS, Value::Int(-1), Value::Int(-1), Value::Int(-2)),
        (
            Compare::MILLISECONDS,
            Value::Int(absolute),
            Value::Int(absolute),
            Value::Int(absolute + 1),
        ),
    ] {
        assert!(compare.agree(&reply, &agreeing), "{compare:?}: {reply:?}, {agreeing:?}");
        assert!(!compare.agree(&reply, &differing), "{compare:?}: {reply:?}, {differing:?}");
    }
}
