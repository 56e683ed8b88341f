//! What has borrowed shards, and for how long they waited.

use std::collections::BTreeMap;
use std::ops::AddAssign;

use crate::base::lock::Mutex;

/// Generated scripts are without number. Further ones count only toward their command.
const SCRIPTS_MAX: usize = 128;

#[derive(Clone, Copy, Default)]
pub struct LoanFigures {
    pub loans: u64,
    /// Those that held every shard.
    pub all_shard_loans: u64,
    /// The time of all the lent shards together.
    pub waited_ns: u64,
}

impl AddAssign for LoanFigures {
    fn add_assign(&mut self, other: Self) {
        self.loans += other.loans;
        self.all_shard_loans += other.all_shard_loans;
        self.waited_ns += other.waited_ns;
    }
}

#[derive(Default)]
pub struct LoansByCause {
    pub commands: BTreeMap<&'static str, LoanFigures>,
    /// By SHA1 or function name.
    pub scripts: BTreeMap<Box<str>, LoanFigures>,
}

impl LoansByCause {
    fn add_script(&mut self, name: &str, figures: LoanFigures) {
        if let Some(known) = self.scripts.get_mut(name) {
            *known += figures;
        } else if self.scripts.len() < SCRIPTS_MAX {
            self.scripts.insert(name.into(), figures);
        }
    }

    pub fn total(&self) -> LoanFigures {
        let mut total = LoanFigures::default();
        self.commands.values().for_each(|&figures| total += figures);
        total
    }
}

/// The loans that one thread has run.
#[derive(Default)]
pub struct Loans(Mutex<LoansByCause>);

impl Loans {
    pub fn add(&self, command: &'static str, script: Option<&str>, figures: LoanFigures) {
        let mut own = self.0.lock();
        *own.commands.entry(command).or_default() += figures;
        script.inspect(|name| own.add_script(name, figures));
    }

    pub(super) fn add_to(&self, all: &mut LoansByCause) {
        let own = self.0.lock();
        own.commands.iter().for_each(|(name, &it)| *all.commands.entry(name).or_default() += it);
        own.scripts.iter().for_each(|(name, &it)| all.add_script(name, it));
    }

    pub(super) fn reset(&self) {
        *self.0.lock() = LoansByCause::default();
    }
}
