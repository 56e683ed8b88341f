//! A shard's keys, and the view through which commands read and change them.
//!
//! Every lookup and every change of a key goes through [`KeyEdit`], so the side effects of a
//! write happen there and no handler can forget them.

mod access;
mod background;
mod big_keys;
mod db;
mod deadlines;
mod defrag;
mod edit;
mod effects;
mod entry;
mod event;
mod eviction;
mod field_expiry;
mod garbage;
mod hot_keys;
mod journal;
mod loading;
mod local_deadlines;
#[cfg(test)]
mod memory_tests;
mod object_edit;
mod policy;
mod prefetch;
mod shard;
mod slot_index;
mod snapshot;
mod table;
#[cfg(test)]
mod tests;
mod wait_queue;
mod waiters;
mod watches;

pub use access::Access;
pub use big_keys::BigKey;
pub use db::{Db, Reclaim};
pub use defrag::Footprint;
pub(crate) use edit::AnyObject;
pub use edit::{Detached, KeyEdit, Ttl};
pub use effects::Change;
pub use entry::Entry;
pub use event::{Event, EventClass};
pub use eviction::Offer;
pub use hot_keys::HotKey;
pub use object_edit::Edit;
pub use policy::{MemorySettings, Policy, Ranking};
pub use prefetch::{Lookup, PREFETCH_BURST};
pub use shard::{DatabaseSummary, Expiry, Shard, ShardStats, Stopwatch};
pub use snapshot::SnapshotSink;
pub use wait_queue::Need;
pub use waiters::{Wait, Waiter, WaiterId};
pub use watches::WatchFlag;

use crate::{Limits, UnixMs};

/// One of the numbered databases that SELECT chooses between.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct DbIndex(u16);

impl DbIndex {
    /// The most databases that a server can have.
    pub const LIMIT: usize = 1 << 16;

    /// Database `number`, if a server with `count` databases has it.
    pub fn new(number: i64, count: usize) -> Option<Self> {
        u16::try_from(number).ok().map(Self).filter(|index| index.get() < count)
    }

    #[inline]
    pub fn get(self) -> usize {
        usize::from(self.0)
    }
}
