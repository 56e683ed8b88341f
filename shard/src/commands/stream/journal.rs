//! The journalled form of reading and claiming as a member of a group.
//!
//! Which entries a consumer gets, and when they count as delivered, depends on the clock. So the
//! journal has the outcome: each pending entry as it now stands, and the group's position.

use crate::Db;
use crate::commands::journal::journal;
use crate::types::stream::{Stream, StreamId};

/// What one command did to one group.
#[derive(Default)]
pub struct GroupChanges {
    pub added_consumer: bool,
    /// Entries that are pending for the consumer, with a new delivery.
    pub delivered: Vec<StreamId>,
    /// Entries that were pending, but are no longer in the stream.
    pub dropped: Vec<StreamId>,
    pub advanced: bool,
}

impl GroupChanges {
    /// For once the changes have been made.
    pub fn journal(&self, db: &mut Db, key: &[u8], group_name: &[u8], consumer: &[u8]) {
        if !db.is_journalling() {
            return;
        }
        let stream = db.reread_key(key).and_then(|entry| entry.object::<Stream>().ok());
        let group = &stream.expect("a stream outlives its entries").groups[group_name];
        let deliveries: Vec<_> =
            self.delivered.iter().map(|id| (id, group.pending()[id].delivery)).collect();
        let progress = group.progress;
        let last_id = progress.last_delivered.spelled();

        db.journal_nothing();
        // XCLAIM creates its consumer.
        if self.added_consumer && deliveries.is_empty() {
            journal!(db, "XGROUP", "CREATECONSUMER", key, group_name, consumer);
        }
        for (id, delivery) in deliveries {
            journal! {
                db, "XCLAIM", key, group_name, consumer, "0", id.spelled(), "TIME", delivery.at,
                "RETRYCOUNT", delivery.count, "FORCE", "JUSTID", "LASTID", last_id
            }
        }
        for id in &self.dropped {
            journal!(db, "XACK", key, group_name, id.spelled());
        }
        if self.advanced {
            let count = progress.entries_read.filter(|&count| count >= 0).unwrap_or(-1);
            journal!(db, "XGROUP", "SETID", key, group_name, last_id, "ENTRIESREAD", count);
        }
    }
}
