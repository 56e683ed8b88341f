//! Scripts that have run past `busy-reply-threshold`. While there is one, every thread answers
//! BUSY before routing, so that clients can tell why the server is stuck and can end the script.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex, MutexGuard};

use shardis_shard::command::CommandError;
use shardis_shard::mistakes;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ScriptKind {
    Eval,
    Function,
}

mistakes! {
    enum BusyMistake {
        Eval => "BUSY Redis is busy running a script. You can only call SCRIPT KILL or SHUTDOWN NOSAVE.",
        Function => "BUSY Redis is busy running a script. You can only call FUNCTION KILL or SHUTDOWN NOSAVE.",
    }
}

impl ScriptKind {
    pub fn busy_error(self) -> CommandError {
        if self == Self::Eval { BusyMistake::Eval } else { BusyMistake::Function }.into()
    }
}

#[derive(Default)]
pub struct Busy {
    is_busy: AtomicBool,
    scripts: Mutex<Vec<Arc<ScriptKind>>>,
}

impl Busy {
    fn scripts(&self) -> MutexGuard<'_, Vec<Arc<ScriptKind>>> {
        self.scripts.lock().expect("a panic ends the process")
    }

    /// The kind of the script that has been busy longest, if there is one.
    #[inline]
    pub fn kind(&self) -> Option<ScriptKind> {
        self.is_busy.load(SeqCst).then(|| self.scripts().first().map(|kind| **kind))?
    }
}
