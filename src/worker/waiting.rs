//! Connections that wait for something other than a shard: a condition to end, or a promised reply.

use shardis_shard::command::error_wording;

use super::Worker;
use super::replies::Delivery;
use crate::clients::{Client, ConnectionKey};
use crate::clock::OrderKey;

impl Worker {
    /// Leaves the connection's next request where it is until [`Worker::retry_held`].
    pub(super) fn hold(&mut self, key: ConnectionKey) {
        self.connections[key].is_held = true;
        self.held.push(key);
    }

    pub(super) fn retry_held(&mut self) {
        for key in std::mem::take(&mut self.held) {
            if self.connections.get_mut(key).is_some_and(|it| std::mem::take(&mut it.is_held)) {
                self.mark_ready(key);
            }
        }
    }

    pub(super) fn deliver_deferred(&mut self, client: &Client, reply: Vec<u8>) {
        let (Some(key), order_key) = (self.key_of(client), self.order_key_here()) else { return };
        let connection = self.connections.touch_for_output(key);
        if connection.session.deferred.take().is_some() {
            let failure = connection.session.last_command.zip(error_wording(&reply));
            failure.inspect(|(command, wording)| self.context.count_failure(command, wording));
            self.give_late_reply(key, reply, order_key);
            self.mark_ready(key);
        }
    }

    /// Answers the connection's last command, which had blocked or had promised its reply.
    pub(super) fn give_late_reply(
        &mut self,
        key: ConnectionKey,
        reply: Vec<u8>,
        order_key: OrderKey,
    ) {
        let (point, connection) = (self.point_of_all_shards(), &mut self.connections[key]);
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
