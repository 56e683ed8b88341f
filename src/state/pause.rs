//! CLIENT PAUSE: for a while, clients' writes or all their commands wait unexecuted, and no key
//! expires or is evicted.

use crate::base::lock::Mutex;
use crate::state::admission_flags::{AdmissionFlag, AdmissionFlags};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Scope {
    Writes,
    Everything,
}

#[derive(Clone, Copy)]
pub struct Terms {
    pub scope: Scope,
    pub until_ns: u64,
}

pub struct Pause {
    terms: Mutex<Option<Terms>>,
    admission_flags: &'static AdmissionFlags,
}

impl Pause {
    pub fn new(admission_flags: &'static AdmissionFlags) -> Self {
        Self { terms: Mutex::default(), admission_flags }
    }

    fn show(&self, terms: Option<Terms>) {
        let scope = terms.map(|terms| terms.scope);
        self.admission_flags.set(AdmissionFlag::WritesPaused, scope.is_some());
        self.admission_flags.set(AdmissionFlag::AllPaused, scope == Some(Scope::Everything));
    }

    /// A pause in force is only ever widened and lengthened.
    pub fn begin(&self, asked: Terms) {
        let mut terms = self.terms.lock();
        let old = terms.unwrap_or(asked);
        *terms = Some(Terms {
            scope: old.scope.max(asked.scope),
            until_ns: old.until_ns.max(asked.until_ns),
        });
        self.show(*terms);
    }

    /// Ends the pause if it was to last no longer than this.
    pub fn end_by(&self, now_ns: u64) {
        if self.is_on() {
            let mut terms = self.terms.lock();
            terms.take_if(|terms| terms.until_ns <= now_ns);
            self.show(*terms);
        }
    }

    pub fn is_on(&self) -> bool {
        self.admission_flags.raised().has(AdmissionFlag::WritesPaused)
    }
}
