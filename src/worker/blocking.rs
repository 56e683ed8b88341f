//! A blocked client, on its connection's side.
//!
//! The shards decide its fate: it is served, or withdrawn because it timed out or left, and
//! exactly one notice says which. So an element is never handed to a client that gave up.

use std::sync::Arc;

use shardis_shard::command::Reply;
use shardis_shard::keyspace::Waiter;

use super::Worker;
use super::connection::Connection;
use super::metering::account_for_waiter;
use crate::clients::{ConnectionAddress, ConnectionKey};
use crate::clock::OrderKey;

pub enum Blocking {
    Waiting {
        waiter: Arc<Waiter>,
        is_declared: bool,
        is_withdrawing: bool,
    },
    /// The reply overtook the news that the command had blocked.
    ServedEarly(Option<Vec<u8>>, OrderKey),
}

impl Connection {
    #[inline]
    pub fn is_blocked(&self) -> bool {
        matches!(self.blocking.as_deref(), Some(Blocking::Waiting { .. }))
    }

    pub fn abandon_waiter(&self) {
        if let Some(Blocking::Waiting { waiter, .. }) = self.blocking.as_deref() {
            waiter.abandon();
        }
    }
}

impl Worker {
    /// A run has come back with its last command blocked. `is_declared` is for the sequencer.
    pub(super) fn block(&mut self, key: ConnectionKey, waiter: Arc<Waiter>, is_declared: bool) {
        let connection = self.connections.touch(key);
        connection.session.client.profile().waiter = Some(waiter.clone());
        self.timeouts.extend(waiter.deadline.map(|deadline| (deadline, key)));
        let waiting = Blocking::Waiting { waiter, is_declared, is_withdrawing: false };
        if let Some(Blocking::ServedEarly(reply, order_key)) =
            connection.blocking.replace(Box::new(waiting)).map(|earlier| *earlier)
        {
            self.unblock(key, reply, order_key);
        }
    }

    /// Without a reply, the waiter was withdrawn.
    pub(super) fn unblock(
        &mut self,
        key: ConnectionKey,
        reply: Option<Vec<u8>>,
        order_key: OrderKey,
    ) {
        if !self.connections.contains(key) {
            return;
        }
        let connection = self.connections.touch_for_output(key);
        let Some(Blocking::Waiting { waiter, is_declared, .. }) =
            connection.blocking.take().map(|blocking| *blocking)
        else {
            connection.blocking = Some(Box::new(Blocking::ServedEarly(reply, order_key)));
            return;
        };
        account_for_waiter(&waiter, reply.as_deref(), &connection.session.client, &self.context);
        let reply = reply.or_else(|| waiter.refusal().map(Vec::from)).unwrap_or_else(|| {
            let mut timeout = Vec::new();
            if !connection.session.closing {
                Reply::new(&mut timeout, connection.session.protocol, usize::MAX).null_array();
            }
            timeout
        });
        connection.session.client.profile().waiter = None;
        self.give_late_reply(key, reply, order_key);
        if let Some(deadline) = waiter.deadline {
            self.timeouts.remove(&(deadline, key));
        }
        if is_declared {
            self.forget_declared_waiter(key);
        }
        self.mark_ready(key);
    }

    pub(super) fn forget_declared_waiter(&self, key: ConnectionKey) {
        self.server
            .sequencer
            .forget_waiter(ConnectionAddress { thread: self.id, key }.into(), &*self.server.host);
    }

    /// Asks the shards to let go of the client, if it is blocked.
    pub(super) fn withdraw_waiter(&mut self, key: ConnectionKey) {
        if let Some(Blocking::Waiting { waiter, is_withdrawing, .. }) =
            self.connections.get_mut(key).and_then(|it| it.blocking.as_deref_mut())
            && !std::mem::replace(is_withdrawing, true)
        {
            self.outbox.withdraw(waiter.clone());
        }
    }

    #[inline]
    pub(super) fn time_out_waiters(&mut self) {
        while let Some(&(deadline, key)) = self.timeouts.first()
            && deadline < self.now.unix
        {
            self.timeouts.pop_first();
            self.withdraw_waiter(key);
        }
    }
}
