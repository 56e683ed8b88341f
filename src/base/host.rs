//! The clock and the scheduler as the ordering protocol sees them, so that a test can replace both.

use super::clock::{self, Stamp};
use super::lock::{Mutex, MutexGuard};

/// The machine under the protocol: its clock and its scheduler.
pub trait Host: Send + Sync + 'static {
    fn now(&self) -> Stamp;

    /// Marks a point at which it matters what other threads do first.
    fn interleave(&self);

    /// For a thread that finds a lock taken. Returns false if it may block, and otherwise lets
    /// another thread run.
    fn step_aside(&self) -> bool;
}

impl dyn Host {
    pub fn lock<'a, T>(&self, mutex: &'a Mutex<T>) -> MutexGuard<'a, T> {
        self.interleave();
        loop {
            match mutex.try_lock() {
                Some(guard) => return guard,
                None if self.step_aside() => {}
                None => return mutex.lock(),
            }
        }
    }
}

pub struct RealHost;

impl Host for RealHost {
    fn now(&self) -> Stamp {
        clock::now()
    }

    fn interleave(&self) {}

    fn step_aside(&self) -> bool {
        false
    }
}
