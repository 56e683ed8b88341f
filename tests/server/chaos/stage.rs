//! What the threads of one round share.

use std::panic::{self, AssertUnwindSafe};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex, OnceLock};

use super::ledger::Ledger;
use super::servers::{Endpoint, Servers};

#[derive(Clone, Copy, PartialEq)]
pub enum Role {
    Primary,
    Replica,
}

/// A reason to answer with an error. It counts only once a disturbance has given it.
#[derive(Clone, Copy, PartialEq)]
pub enum Refusal {
    NotPrimary,
    OutOfMemory,
    Busy,
}

impl Refusal {
    pub fn explains(self, error: &str) -> bool {
        let signs: &[&str] = match self {
            Self::NotPrimary => &["READONLY", "LOADING", "UNBLOCKED", "used with replica"],
            Self::OutOfMemory => &["OOM"],
            Self::Busy => &["BUSY"],
        };
        signs.iter().any(|sign| error.contains(sign))
    }
}

pub struct Stage {
    pub ledger: Ledger,
    /// By [`Role`].
    endpoints: Mutex<[Arc<Endpoint>; 2]>,
    refusals: Mutex<Vec<Refusal>>,
    is_over: AtomicBool,
    first_failure: OnceLock<String>,
}

fn endpoints(servers: &Servers) -> [Arc<Endpoint>; 2] {
    [&servers.primary, &servers.replica].map(|node| node.endpoint.clone())
}

impl Stage {
    pub fn new(servers: &Servers) -> Self {
        Self {
            ledger: Ledger::default(),
            endpoints: endpoints(servers).into(),
            refusals: Mutex::default(),
            is_over: AtomicBool::new(false),
            first_failure: OnceLock::new(),
        }
    }

    pub fn endpoint(&self, role: Role) -> Arc<Endpoint> {
        self.endpoints.lock().unwrap()[role as usize].clone()
    }

    /// Sends the actors to where the servers now are.
    pub fn announce(&self, servers: &Servers) {
        *self.endpoints.lock().unwrap() = endpoints(servers);
    }

    /// For the rest of the round.
    pub fn allow(&self, refusal: Refusal) {
        self.refusals.lock().unwrap().push(refusal);
    }

    pub fn allowed_refusals(&self) -> Vec<Refusal> {
        self.refusals.lock().unwrap().clone()
    }

    pub fn end(&self) {
        self.is_over.store(true, SeqCst);
    }

    pub fn is_over(&self) -> bool {
        self.is_over.load(SeqCst)
    }

    /// Runs `work`, and ends the round if it fails. Later failures tend to follow from the first.
    pub fn attempt(&self, work: impl FnOnce()) {
        if let Err(failure) = failure_of(work) {
            self.first_failure.get_or_init(|| failure);
            self.end();
        }
    }

    pub fn failure(&self) -> Option<&String> {
        self.first_failure.get()
    }
}

/// Turns a panic into its message.
pub fn failure_of(work: impl FnOnce()) -> Result<(), String> {
    panic::catch_unwind(AssertUnwindSafe(work)).map_err(|cause| match cause.downcast::<String>() {
        Ok(message) => *message,
        Err(cause) => cause.downcast_ref::<&str>().unwrap_or(&"a panic").to_string(),
    })
}
