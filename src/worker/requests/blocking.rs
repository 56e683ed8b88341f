//! A blocked client, on its connection's side.
//!
//! The shards decide its fate: it is served, or withdrawn because it timed out or left, and
//! exactly one notice says which. So an element is never handed to a client that gave up.

use std::sync::Arc;

use shardis_shard::UnixMs;
use shardis_shard::command::Reply;
use shardis_shard::keyspace::Waiter;

use super::{Requests, metering};
use crate::base::clock::OrderKey;
use crate::base::ids::{ConnectionAddress, ConnectionKey};
use crate::state::clients::WaitKind;
use crate::worker::connections::{Blocking, Connection, Connections};
use crate::worker::thread::Thread;

impl Requests {
    /// A run has come back with its last command blocked. `is_declared` is for the sequencer.
    pub fn block(
        &mut self,
        thread: &mut Thread,
        connections: &mut Connections,
        key: ConnectionKey,
        waiter: Arc<Waiter>,
        is_declared: bool,
    ) {
        let connection = connections.table.touch(key);
        connection.session.client.profile().waiter = Some(waiter.clone());
        self.timeouts.extend(waiter.deadline.map(|deadline| (deadline, key)));
        let waiting = Blocking::Waiting { waiter, is_declared, is_withdrawing: false };
        if let Some(Blocking::ServedEarly(reply, order_key)) =
            connection.blocking.replace(Box::new(waiting)).map(|earlier| *earlier)
        {
            self.unblock(thread, connections, key, reply, order_key);
        }
    }

    /// Without a reply, the waiter was withdrawn.
    pub fn unblock(
        &mut self,
        thread: &mut Thread,
        connections: &mut Connections,
        key: ConnectionKey,
        reply: Option<Vec<u8>>,
        order_key: OrderKey,
    ) {
        if !connections.table.contains(key) {
            return;
        }
        let connection = connections.table.touch_for_output(key);
        let Some(Blocking::Waiting { waiter, is_declared, .. }) =
            connection.blocking.take().map(|blocking| *blocking)
        else {
            connection.blocking = Some(Box::new(Blocking::ServedEarly(reply, order_key)));
            return;
        };
        metering::account_for_waiter(
            &waiter,
            reply.as_deref(),
            &connection.session.client,
            &thread.context,
        );
        let reply = reply.or_else(|| waiter.refusal().map(Vec::from)).unwrap_or_else(|| {
            let mut timeout = Vec::new();
            if !connection.session.closing {
                Reply::new(&mut timeout, connection.session.protocol, usize::MAX).null_array();
            }
            timeout
        });
        connection.session.client.profile().waiter = None;
        connections.give_late_reply(thread, key, reply, order_key);
        if let Some(deadline) = waiter.deadline {
            self.timeouts.remove(&(deadline, key));
        }
        if is_declared {
            self.forget_declared_waiter(thread, key);
        }
        connections.table.mark_ready(key);
    }

    pub fn forget_declared_waiter(&self, thread: &mut Thread, key: ConnectionKey) {
        thread
            .server
            .coordinator
            .sequencer
            .forget_waiter(ConnectionAddress { thread: thread.id, key }.into(), &*thread.core.host);
    }

    /// Asks the shards to let go of the client, if it is blocked.
    pub fn withdraw_waiter(&mut self, connections: &mut Connections, key: ConnectionKey) {
        if let Some(Blocking::Waiting { waiter, is_withdrawing, .. }) =
            connections.table.get_mut(key).and_then(|it| it.blocking.as_deref_mut())
            && !std::mem::replace(is_withdrawing, true)
        {
            self.outbox.withdraw(waiter.clone());
        }
    }

    /// For a connection that is closing or moving: has the shards let go of it.
    pub fn release(
        &mut self,
        thread: &mut Thread,
        connections: &mut Connections,
        key: ConnectionKey,
    ) {
        self.withdraw_waiter(connections, key);
        let Connection { session, dropped, .. } = &mut connections.table[key];
        session.deferred.take_if(|wait| *dropped || *wait == WaitKind::Blocked);
        if connections.table[key].session.is_listening && !connections.table[key].awaits_answer() {
            self.stop_listening(thread, connections, key);
        }
    }

    pub fn next_timeout(&self) -> Option<UnixMs> {
        self.timeouts.first().map(|&(deadline, _)| deadline)
    }

    #[inline]
    pub fn time_out_waiters(&mut self, thread: &mut Thread, connections: &mut Connections) {
        while let Some(&(deadline, key)) = self.timeouts.first()
            && deadline < thread.now.unix
        {
            self.timeouts.pop_first();
            self.withdraw_waiter(connections, key);
        }
    }
}
