//! The end of a turn, for each connection that something has happened to. The review alone starts
//! and stops operations on the ring, and removes connections.

use std::os::fd::AsFd;

use shardis_shard::command::Attachments;

use super::Sockets;
use crate::base::ids::ConnectionKey;
use crate::engine::ordering::Notice;
use crate::features::replication::downstream;
use crate::io::service::Urgency;
use crate::state::clients::WaitKind;
use crate::state::stats::Counter;
use crate::worker::connections::{
    Connection, Connections, Destination, OUTPUT_BYTES_HIGH, Receiving, Sending,
};
use crate::worker::thread::Thread;

/// With this much waiting to run, a connection stops receiving and TCP slows its client down.
const BACKLOG_BYTES_HIGH: usize = 256 << 10;

impl Sockets {
    /// A client that writes a whole pipeline before it reads would wait for ever if we stopped
    /// receiving for good. So one that takes no replies for a tick is received from again, up to
    /// the query buffer limit.
    pub fn revisit_paused_connections(&mut self, connections: &mut Connections) {
        for key in std::mem::take(&mut self.paused) {
            if connections
                .table
                .get_mut(key)
                .is_some_and(|connection| std::mem::take(&mut connection.is_paused))
            {
                let connection = connections.table.touch(key);
                connection.sending = match connection.sending {
                    Sending::Active => Sending::Slow,
                    Sending::Slow => Sending::Stuck,
                    other => other,
                };
            }
        }
    }

    pub fn review_connections(&mut self, thread: &mut Thread, connections: &mut Connections) {
        let mut keys = std::mem::take(&mut self.to_review);
        connections.table.take_for_review(&mut keys);
        let must_withhold = !keys.is_empty() && thread.must_withhold();
        keys.drain(..).for_each(|key| self.review_one(thread, connections, key, must_withhold));
        self.to_review = keys;
    }

    #[inline]
    fn review_one(
        &mut self,
        thread: &mut Thread,
        connections: &mut Connections,
        key: ConnectionKey,
        must_withhold: bool,
    ) {
        let connection = &mut connections.table[key];
        connection.served = 0;
        if connection.receiving == Receiving::Finished {
            connection.session.closing |= connection.is_blocked()
                || connection.session.deferred == Some(WaitKind::Blocked)
                || (connection.is_held && thread.core.pause.is_on())
                || !connection.input.may_hold_request;
        }
        connection.enforce_input_limit(thread);
        connection.enforce_output_limit(thread);
        if must_withhold || connections.table[key].withheld.is_some() {
            connections.withhold_output(thread, key);
        }
        self.review_output(connections, key);
        connections.table[key].cleared_len = connections.table[key].output.len();
        if connections.table[key].tls.is_some() {
            self.send_encrypted(connections, key, false);
        }
        self.review_input(thread, connections, key);
        connections.table[key].input.release_ring_buffer();
        connections.table.mark_ready(key);
        connections.table[key].publish();
        self.update_footprint(thread, connections, key);
        let connection = &connections.table[key];
        if connection.session.closing || connection.destination.is_some() {
            self.departing.push(key);
        }
    }

    #[inline]
    fn review_output(&mut self, connections: &mut Connections, key: ConnectionKey) {
        let connection = &mut connections.table[key];
        if connection.output.is_empty()
            || connection.dropped
            || connection.sending == Sending::Broken
        {
            let unused = std::mem::take(&mut connection.output);
            connection.attachments = Attachments::default();
            connections.table.recycle(unused);
        } else if connection.run.is_some() && connection.output_bytes() < OUTPUT_BYTES_HIGH / 4 {
            // The run's replies are moments away, and one send for all costs half as much as two.
        } else if connection.sending == Sending::Idle && connection.destination.is_none() {
            if connection.tls.is_some() {
                return self.send_encrypted(connections, key, true);
            }
            (connection.sending, connection.sending_bytes) =
                (Sending::Active, connection.output_bytes());
            let Connection { socket, output, attachments, .. } = connection;
            self.ring.send(
                key,
                socket.as_fd(),
                std::mem::take(output),
                std::mem::take(attachments),
            );
        }
    }

    #[inline]
    fn review_input(
        &mut self,
        thread: &mut Thread,
        connections: &mut Connections,
        key: ConnectionKey,
    ) {
        let connection = &mut connections.table[key];
        let pauses =
            connection.input.bytes().len() > BACKLOG_BYTES_HIGH && connection.has_input_in_check();
        let is_leaving = connection.destination.is_some()
            || (connection.session.closing && !connection.is_sending());
        if pauses && !std::mem::replace(&mut connection.is_paused, true) {
            self.paused.push(key);
        }
        let connection = &mut connections.table[key];
        if connection.long_request_len().is_some() {
            connection.expect_long_requests();
        }
        match (connection.receiving, pauses || is_leaving, connection.single_receives_left) {
            (Receiving::Stopped, false, 0) => {
                connection.receiving = Receiving::Active;
                self.ring.receive(key, connection.socket.as_fd());
            }
            (Receiving::Stopped, false, _) => self.receive_in_steps(thread, connections, key),
            (Receiving::Active | Receiving::Once, true, _) | (Receiving::Active, _, 1..) => {
                connection.receiving = Receiving::Cancelling;
                self.ring.cancel_receive(key);
            }
            _ => {}
        }
    }

    /// A connection closes or moves only when neither the ring nor a shard refers to it.
    pub fn remove_if_unused(
        &mut self,
        thread: &mut Thread,
        connections: &mut Connections,
        key: ConnectionKey,
    ) {
        let connection = &connections.table[key];
        let is_receiving =
            !matches!(connection.receiving, Receiving::Stopped | Receiving::Finished);
        if is_receiving || connection.is_sending() || connection.awaits_answer() {
            return;
        }
        let mut connection = connections.table.remove(key);
        self.erase_footprint(&connection.footprint);
        thread.core.clients.leave(thread.id);
        match connection.destination {
            Some(Destination::Service)
                if let Some(request) = connection.session.sync_request.take() =>
            {
                let (server, moving) = (thread.server, connection.into_moving());
                server.core.service.spawn(Urgency::Prompt, move || {
                    downstream::serve_replica(server.replication, moving, *request)
                });
            }
            Some(Destination::Thread(to)) => {
                thread.context.counters.add(Counter::Migrations, 1);
                thread.sender.notify(to, Notice::Connection(Box::new(connection.into_moving())));
            }
            _ => {
                connection.close_tls();
                thread.core.clients.forget(&connection.session.client);
            }
        }
    }
}
