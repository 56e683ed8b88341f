//! The one way by which a reply that has been written to a connection's output stays there, is
//! dropped for CLIENT REPLY, or is moved to the queue of pushes.

use shardis_shard::command::error_wording;

use super::pushes::PushQueue;
use super::{Connection, Connections};
use crate::base::clock::OrderKey;
use crate::base::ids::ConnectionKey;
use crate::state::clients::Client;
use crate::worker::thread::Thread;

#[derive(Clone, Copy)]
pub struct Delivery {
    pub key: ConnectionKey,
    /// When its command ran.
    pub order_key: OrderKey,
    /// It takes its place among the connection's pushes.
    pub is_queued: bool,
    pub is_muted: bool,
}

impl Delivery {
    /// Whether the reply just stays in the output.
    #[inline]
    pub fn is_direct(self) -> bool {
        !self.is_queued && !self.is_muted
    }

    /// For the reply that begins at `start` in the output. A muted one still takes its place in
    /// the queue, so that the connection neither goes on nor closes before earlier pushes are out.
    #[inline]
    pub fn deliver(self, connection: &mut Connection, start: usize, pushes: &mut PushQueue) {
        if self.is_muted {
            connection.output.truncate(start);
        }
        if self.is_queued {
            let reply = connection.output.drain(start..).collect();
            pushes.hold(self.key, connection, self.order_key, reply);
        }
    }
}

impl Connections {
    pub fn deliver_deferred(&mut self, thread: &mut Thread, client: &Client, reply: Vec<u8>) {
        let (Some(key), order_key) = (self.table.key_of(client), thread.order_key_here()) else {
            return;
        };
        let connection = self.table.touch_for_output(key);
        if connection.session.deferred.take().is_some() {
            let failure = connection.session.last_command.zip(error_wording(&reply));
            failure.inspect(|(command, wording)| thread.context.count_failure(command, wording));
            self.give_late_reply(thread, key, reply, order_key);
            self.table.mark_ready(key);
        }
    }

    /// Answers the connection's last command, which had blocked or had deferred its reply.
    pub fn give_late_reply(
        &mut self,
        thread: &mut Thread,
        key: ConnectionKey,
        reply: Vec<u8>,
        order_key: OrderKey,
    ) {
        let (point, connection) = (thread.point_of_all_shards(), &mut self.table[key]);
        self.withholding.note(&mut connection.reveals, point);
        let (session, start) = (&mut connection.session, connection.output.len());
        let (is_queued, is_muted) = (session.is_listening, session.replying.drops_reply());
        connection.output.extend(reply);
        Delivery { key, order_key, is_queued, is_muted }.deliver(
            connection,
            start,
            &mut self.pushes,
        );
    }
}
