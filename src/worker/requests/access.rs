//! A connection's side of a change to its user.

use super::Requests;
use crate::base::ids::ConnectionKey;
use crate::engine::access::{self, Verdict};
use crate::worker::connections::Connections;
use crate::worker::thread::Thread;

impl Requests {
    /// Holds the connection to its user's current permissions, once it has no run in flight.
    #[cold]
    pub fn recheck_access(
        &mut self,
        thread: &mut Thread,
        connections: &mut Connections,
        key: ConnectionKey,
    ) {
        let Some(connection) = connections.table.get_mut(key) else { return };
        connection.owes_access_check = connection.run.is_some();
        if connection.owes_access_check {
            return;
        }
        let session = &mut connections.table.touch(key).session;
        let users = thread.rules.users();
        if access::reconsider(&thread.context, users, &session.client) == Verdict::MustClose {
            session.closing = true;
        }
        let waiter = session.client.profile().waiter.clone();
        if waiter.is_some_and(|waiter| waiter.refusal().is_some()) {
            self.withdraw_waiter(connections, key);
        }
    }
}
