//! Scripts that have run past `busy-reply-threshold`. While there is one, every thread answers
//! BUSY before routing, so that clients can tell why the server is stuck and can end the script.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use shardis_shard::client_errors;
use shardis_shard::command::{CommandError, CommandResult, OwnedArgs};

use crate::base::lock::{Mutex, MutexGuard};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ScriptKind {
    Eval,
    Function,
}

client_errors! {
    enum BusyError {
        Eval => "BUSY Redis is busy running a script. You can only call SCRIPT KILL or SHUTDOWN NOSAVE.",
        Function => "BUSY Redis is busy running a script. You can only call FUNCTION KILL or SHUTDOWN NOSAVE.",
        NotBusy => "NOTBUSY No scripts in execution right now.",
        Unkillable => "UNKILLABLE Sorry the script already executed write commands against the dataset. You can either wait the script termination or kill the server in a hard way using the SHUTDOWN NOSAVE command.",
    }
}

impl ScriptKind {
    pub fn busy_error(self) -> CommandError {
        if self == Self::Eval { BusyError::Eval } else { BusyError::Function }.into()
    }
}

pub struct BusyScript {
    pub kind: ScriptKind,
    pub name: Box<[u8]>,
    pub command: OwnedArgs,
    pub started: Instant,
}

/// A script is killed or it writes, never both.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Outcome {
    Killed,
    HasWritten,
}

struct Listed {
    script: Arc<BusyScript>,
    outcome: Arc<OnceLock<Outcome>>,
}

#[derive(Default)]
pub struct Busy {
    is_busy: AtomicBool,
    /// Busy longest first.
    scripts: Mutex<Vec<Listed>>,
}

impl Busy {
    fn scripts(&self) -> MutexGuard<'_, Vec<Listed>> {
        self.scripts.lock()
    }

    /// The script that has been busy longest, if there is one.
    #[inline]
    pub fn running(&self) -> Option<Arc<BusyScript>> {
        self.is_busy
            .load(SeqCst)
            .then(|| self.scripts().first().map(|listed| listed.script.clone()))?
    }

    #[inline]
    pub fn kind(&self) -> Option<ScriptKind> {
        self.running().map(|script| script.kind)
    }

    /// The server is busy until the guard is dropped.
    pub fn enter(&'static self, script: BusyScript, has_written: bool) -> BusyGuard {
        let outcome =
            Arc::new(if has_written { Outcome::HasWritten.into() } else { OnceLock::new() });
        let mut scripts = self.scripts();
        scripts.push(Listed { script: Arc::new(script), outcome: outcome.clone() });
        self.is_busy.store(true, SeqCst);
        BusyGuard { busy: self, outcome }
    }

    /// Kills every busy script of this kind that has not written, and fails if there is none.
    pub fn kill(&self, kind: ScriptKind) -> CommandResult {
        let scripts = self.scripts();
        let oldest = scripts.first().ok_or(BusyError::NotBusy)?;
        let of_kind = scripts.iter().filter(|listed| listed.script.kind == kind);
        if of_kind
            .filter(|listed| *listed.outcome.get_or_init(|| Outcome::Killed) == Outcome::Killed)
            .count()
            > 0
        {
            Ok(())
        } else if oldest.outcome.get() == Some(&Outcome::HasWritten) {
            Err(BusyError::Unkillable.into())
        } else {
            Err(oldest.script.kind.busy_error())
        }
    }
}

pub struct BusyGuard {
    busy: &'static Busy,
    outcome: Arc<OnceLock<Outcome>>,
}

impl BusyGuard {
    /// Makes the script unkillable. Returns false if it is too late: then it must not write.
    pub fn note_write(&self) -> bool {
        *self.outcome.get_or_init(|| Outcome::HasWritten) == Outcome::HasWritten
    }

    pub fn is_killed(&self) -> bool {
        self.outcome.get() == Some(&Outcome::Killed)
    }
}

impl Drop for BusyGuard {
    fn drop(&mut self) {
        let mut scripts = self.busy.scripts();
        scripts.retain(|listed| !Arc::ptr_eq(&listed.outcome, &self.outcome));
        self.busy.is_busy.store(!scripts.is_empty(), SeqCst);
    }
}
