//! How work reaches its shards, and the order in which it runs there.
//!
//! Every history is one that a single-threaded Redis could have produced:
//!
//! 1. Work that spans shards takes a *ticket*. Every shard runs its parts in ticket order, at the
//!    ticket's time.
//! 2. A ticket is *published* once all its parts, and all earlier tickets, are in their inboxes.
//!    No part starts before that.
//! 3. Single-shard work takes no ticket. Its shard reads the clock and then runs every ticket
//!    taken so far, before the work itself. This is the *gate*.
//! 4. A connection has one *run* of pipelined commands in flight at a time.
//!
//! ```text
//!  connection's thread                          each shard's thread
//!  Outbox ── batches ─────────────────────────► Executor ─┐ a joint ticket: all lend their
//!     │  └── Sequencer ── a ticket's parts ───►    │  ◄───┘ shards to the last to arrive
//!     ◄──────────── batches, with replies ─────────┘
//! ```
//!
//! Nothing here knows of sockets, so the same code runs under a seeded scheduler in the tests.

mod batch;
mod dispatch;
mod executor;
mod joint;
mod journalling;
mod mailbox;
mod outbox;
mod reach;
mod run;
mod runner;
mod scan;
mod sequencer;
#[cfg(test)]
mod simulation;
mod split_writes;
mod task;
mod timing;
mod watermark;

pub use dispatch::{FailureFlag, TaskStream};
pub use executor::Executor;
pub use mailbox::{Inbox, Mailboxes, Message, Notice, ThreadContext};
pub use outbox::Outbox;
pub use reach::Reach;
pub use run::{Replies, Run};
pub use runner::{Call, ReplySink, Runner};
pub use sequencer::Sequencer;
pub use task::ShardTask;

use crate::clock::{self, Stamp};
use crate::lock::{Mutex, MutexGuard};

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
    fn lock<'a, T>(&self, mutex: &'a Mutex<T>) -> MutexGuard<'a, T> {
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
