//! Proves from its source that a script or function needs only the shards of its declared keys, and
//! that a library keeps nothing between calls. Whatever is not understood is not proved.
//!
//! The [`parser`] reduces the source to how its values flow, and the [`solver`] finds what can
//! reach each place. The argument has three steps:
//!
//! 1. The globals are read-only and no function that reaches them by value is named. So as long as
//!    `redis.call` and `redis.pcall` do not escape, every call of them is seen.
//! 2. The table of keys does not escape, so nothing changes it, and its items are the declared keys.
//! 3. Wherever the command table expects a key ([`commands`]), only a declared key can arrive, or a
//!    string that starts with one. That string is in the same slot if the declared key has a hash
//!    tag, which is checked for each call.

mod commands;
#[cfg(test)]
mod generated_tests;
mod parser;
mod program;
mod solver;
#[cfg(test)]
mod tests;
mod tokens;
mod values;

use shardis_shard::Slot;
use shardis_shard::command::Args;
use solver::{Budget, Entry, Findings, Solver};
use values::KeyPlaces;

use super::engine::Dialect;

/// Some tens of milliseconds. A script is proved on its connection's thread, so it gets less.
const LIBRARY_WORK_MAX: usize = 10_000_000;
const SCRIPT_WORK_MAX: usize = 2_000_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Proof {
    /// The declared keys that must have a hash tag. `None` if that would not be enough.
    suffixed: Option<KeyPlaces>,
    /// It may call a command that writes or publishes.
    pub may_write: bool,
}

impl Proof {
    const NONE: Self = Self { suffixed: None, may_write: true };

    pub fn of_script(source: &[u8]) -> Self {
        let solve = |program| {
            let solver = Solver::new(&program, Dialect::Eval).solve(&mut Budget(SCRIPT_WORK_MAX));
            solver.map(|solver| Self::from(solver.findings))
        };
        parser::parse(source).and_then(solve).unwrap_or(Self::NONE)
    }

    /// Whether a call with these declared keys stays in their slots.
    #[inline]
    pub fn confines(&self, keys: &Args) -> bool {
        self.suffixed.is_some_and(|suffixed| {
            let is_sound =
                |(place, key)| !suffixed.contains(place) || Slot::of_prefix(key).is_some();
            suffixed.is_empty() || (1..).zip(keys.iter()).all(is_sound)
        })
    }
}

impl From<Findings> for Proof {
    fn from(findings: Findings) -> Self {
        let Findings { is_opaque, may_stray, may_write, suffixed, .. } = findings;
        if is_opaque {
            Self::NONE
        } else {
            Self { suffixed: (!may_stray).then_some(suffixed), may_write }
        }
    }
}

pub struct LibraryProof {
    /// A call may change a variable or a table that a later call sees.
    pub keeps_state: bool,
    /// One for each function.
    pub functions: Vec<Proof>,
}

impl LibraryProof {
    /// `names` are those of the functions that the library registered when it was loaded.
    pub fn of(source: &[u8], names: &[&[u8]]) -> Self {
        Self::find(source, names).unwrap_or_else(|| Self::none(names.len()))
    }

    /// For a library about which nothing can be proved.
    pub fn none(functions: usize) -> Self {
        Self { keeps_state: true, functions: vec![Proof::NONE; functions] }
    }

    fn find(source: &[u8], names: &[&[u8]]) -> Option<Self> {
        let (program, budget) = (parser::parse(source)?, &mut Budget(LIBRARY_WORK_MAX));
        let loaded = Solver::new(&program, Dialect::Function).solve(budget)?;
        let entries = || loaded.entries.iter().copied();
        let together = loaded.with_calls(entries()).solve(budget)?.findings;
        if together.keeps_state() {
            // One function can leave a closure for another, so they are judged as one. And a
            // coroutine that it leaves holds old keys even in its own variables.
            let mut solver = loaded.with_calls(entries());
            solver.has_old_upvalues = true;
            let findings = solver.solve(budget).filter(|_| !together.has_coroutines)?.findings;
            return Some(Self { keeps_state: true, functions: vec![findings.into(); names.len()] });
        }
        let prove = |name: &&[u8]| {
            let is_own = |entry: &Entry| entry.name.is_none_or(|it| it == *name);
            let alone = (budget.0 > 0).then(|| loaded.with_calls(entries().filter(is_own)));
            alone.and_then(|solver| solver.solve(budget)).map_or(together, |it| it.findings).into()
        };
        Some(Self { keeps_state: false, functions: names.iter().map(prove).collect() })
    }
}
