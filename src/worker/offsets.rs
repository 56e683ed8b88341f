//! Lets INFO and ROLE wait until the replication offset counts every write that has been answered.
//!
//! A write has an offset only once the journal is merged. Tools compare a primary's offset with a
//! replica's to tell that it has everything, so the primary's must not lag.

use super::Worker;
use crate::clients::ConnectionKey;
use crate::clock;
use crate::commands::OFFSET_PATIENCE;
use crate::service::{Urgency, within};

impl Worker {
    pub(super) fn hold_until_merged(&mut self, key: ConnectionKey) {
        let (server, session) = (self.server, &mut self.connections[key].session);
        if session.awaits_merge_of_ns.is_none() {
            session.awaits_merge_of_ns = Some(clock::monotonic_ns());
            server.service.spawn(Urgency::Prompt, move || async move {
                within(OFFSET_PATIENCE, server.journal_caught_up()).await;
                server.retry_held_requests();
            });
        }
        self.hold(key);
    }
}
