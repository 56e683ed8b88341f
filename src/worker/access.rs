//! A connection's side of a change to its user.

use super::Worker;
use crate::acl::{self, Verdict};
use crate::clients::ConnectionKey;

impl Worker {
    /// Holds the connection to its user's current permissions, once it has no run in flight.
    #[cold]
    pub(super) fn recheck_access(&mut self, key: ConnectionKey) {
        let Some(connection) = self.connections.get_mut(key) else { return };
        connection.owes_access_check = connection.run.is_some();
        if connection.owes_access_check {
            return;
        }
        let session = &mut self.connections.touch(key).session;
        let users = &self.config.current(self.server).access.users;
        if acl::reconsider(&self.context, users, &session.client) == Verdict::MustClose {
            session.closing = true;
        }
        let waiter = session.client.profile().waiter.clone();
        if waiter.is_some_and(|waiter| waiter.refusal().is_some()) {
            self.withdraw_waiter(key);
        }
    }
}
