//! How work reaches its shards, and the order in which it runs there.
//!
//! Every history is one that a single-threaded Redis could have produced:
//!
//! 1. Work that spans shards takes a *ticket*, a number from one sequence. Every shard runs its
//!    parts in ticket order, at the ticket's time.
//! 2. Taking a ticket numbers each of its parts among those of that part's shard, before any is sent.
//! 3. Single-shard work takes no ticket. Before it runs, its shard finishes every part that it has
//!    been given. Otherwise a GET could miss an MSET that another client has already seen.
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
mod coordinator;
mod executor;
mod joint;
mod joint_waiters;
mod message;
mod outbox;
mod run;
mod scan;
mod sequencer;
mod split_writes;
mod watermark;

pub use batch::{Batch, ShardTask};
pub use coordinator::Coordinator;
pub use executor::Executor;
pub use message::{Inbox, Message, Notice, Sender};
pub use outbox::Outbox;
pub use run::{Replies, Run};
