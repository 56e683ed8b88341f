//! CLIENT PAUSE: for a while, clients' writes or all their commands wait unexecuted, and no key
//! expires or is evicted.

use crate::admission_flags::AdmissionFlag;
use crate::lock::{Mutex, MutexGuard};
use crate::server::Server;

/// Work that was admitted just before a condition began may still be in a thread's outbox, in an
/// inbox, at a gate or in a queue, or may be reissued as a ticket. An errand over all shards can
/// overtake it at one of these stages, but leaves it a stage further on.
const STAGES: usize = 5;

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

#[derive(Default)]
pub struct Pause(Mutex<Option<Terms>>);

impl Server {
    fn pause_terms(&self) -> MutexGuard<'_, Option<Terms>> {
        self.pause.0.lock()
    }

    fn show_pause(&self, terms: Option<Terms>) {
        let scope = terms.map(|terms| terms.scope);
        self.set_condition(AdmissionFlag::WritesPaused, scope.is_some());
        self.set_condition(AdmissionFlag::AllPaused, scope == Some(Scope::Everything));
    }

    /// A pause in force is only ever widened and lengthened.
    pub fn pause(&self, asked: Terms) {
        let mut terms = self.pause_terms();
        let old = terms.unwrap_or(asked);
        *terms = Some(Terms {
            scope: old.scope.max(asked.scope),
            until_ns: old.until_ns.max(asked.until_ns),
        });
        self.show_pause(*terms);
    }

    /// Ends the pause if it was to last no longer than this.
    pub fn end_pause_by(&self, now_ns: u64) {
        if self.is_paused() {
            let mut terms = self.pause_terms();
            terms.take_if(|terms| terms.until_ns <= now_ns);
            self.show_pause(*terms);
        }
    }

    pub fn is_paused(&self) -> bool {
        self.admission_flags.active().has(AdmissionFlag::WritesPaused)
    }

    /// Calls `then` once every command that was admitted before now has run or has blocked.
    pub fn after_admitted_work(&'static self, then: impl FnOnce() + Send + 'static) {
        self.after_tasks(STAGES, Box::new(then));
    }

    /// The same, for a task of the service executor.
    pub fn admitted_work_done(&'static self) -> impl Future<Output = ()> {
        let (give, done) = self.service.oneshot();
        self.after_admitted_work(|| give(()));
        done
    }

    fn after_tasks(&'static self, count: usize, then: Box<dyn FnOnce() + Send>) {
        match count.checked_sub(1) {
            Some(rest) => self.on_all_shards(move |_| self.after_tasks(rest, then)),
            None => then(),
        }
    }
}
