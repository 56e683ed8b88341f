//! A connection's life on the ring: arriving, receiving, sending, moving and closing.
//!
//! Events only record what happened. At the end of the turn each connection that had one is
//! reviewed, and the review alone starts and stops operations and removes connections.

use std::net::Shutdown;
use std::num::NonZeroU64;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;

use shardis_shard::command::Attachments;

use super::Worker;
use super::connection::{Connection, Destination, OUTPUT_BYTES_HIGH, Receiving, Sending};
use super::input::Input;
use crate::clients::{ConnectionAddress, ConnectionKey};
use crate::clock;
use crate::deferred::WaitKind;
use crate::net::{self, MovingConnection, Role};
use crate::ordering::Notice;
use crate::replication::downstream;
use crate::ring::{Completion, ReceiveEnd, Received};
use crate::service::Urgency;
use crate::stats::Counter;
use crate::transaction::Transaction;

/// With this much waiting to run, a connection stops receiving and TCP slows its client down.
const BACKLOG_BYTES_HIGH: usize = 256 << 10;
const UNAUTHENTICATED_INPUT_BYTES_MAX: usize = 1 << 20;

impl Worker {
    pub(super) fn handle_completions(&mut self) {
        let mut completions = std::mem::take(&mut self.completions);
        self.ring.reap(&mut completions);
        // `self.now` is from before whatever the last turn ran, or waited for.
        let now_ns = if completions.is_empty() { 0 } else { clock::monotonic_ns() };
        for completion in completions.drain(..) {
            match completion {
                Completion::Received { connection, bytes, end } => {
                    self.note_received(connection, bytes, end, now_ns)
                }
                Completion::Sent { connection, buffer, bytes } => {
                    self.connections.recycle(buffer);
                    self.note_sent(connection, bytes, now_ns)
                }
                Completion::Sending(connection) => {
                    let connection = self.connections.touch(connection);
                    connection.sending = Sending::Active;
                    connection.session.client.note_activity(now_ns);
                }
                Completion::Accepted { listener, socket } => {
                    self.accept(socket, self.listeners[listener].role)
                }
                Completion::AcceptEnded { listener, error: None } => self.arm_listener(listener),
                Completion::AcceptEnded { listener, error: Some(error) } => {
                    // EINVAL says that it was closed. Otherwise we are most likely out of
                    // descriptors, and trying again before the next tick would spin.
                    if error.raw_os_error() != Some(libc::EINVAL) {
                        log::warn!("Cannot accept a connection: {error}");
                    }
                    self.listeners.remove(listener);
                }
                Completion::Readable { still_watched: true } => {}
                Completion::Readable { still_watched: false } => {
                    self.ring.watch(self.server.mailboxes.bell(self.id))
                }
            }
        }
        self.completions = completions;
    }

    fn arm_listener(&mut self, listener: usize) {
        self.ring.accept(listener, self.listeners[listener].socket.as_fd());
    }

    pub(super) fn resume_accepting(&mut self) {
        for listener in self.server.listeners.of(self.id) {
            if !self.listeners.iter().any(|(_, armed)| Arc::ptr_eq(armed, &listener)) {
                let listener = self.listeners.insert(listener);
                self.arm_listener(listener);
            }
        }
    }

    fn accept(&mut self, socket: OwnedFd, role: Role) {
        match net::admit(self.server, self.config.current(self.server), socket.into(), role) {
            Some((moving, thread)) => {
                self.context.counters.add(Counter::ConnectionsReceived, 1);
                self.context.notify(thread, Notice::MovingConnection(Box::new(moving)));
            }
            None => self.context.counters.add(Counter::ConnectionsRejected, 1),
        }
    }

    pub(super) fn adopt(&mut self, moving: MovingConnection) {
        let key = self.connections.insert(Connection::new(moving));
        self.connections
            .touch(key)
            .session
            .client
            .set_address(ConnectionAddress { thread: self.id, key });
        if self.connections[key].tls.is_some() {
            self.connections.handshaking.insert(key);
        }
        self.look_for_kill(key);
        self.mark_ready(key);
    }

    pub(super) fn look_for_kill(&mut self, key: ConnectionKey) {
        if self
            .connections
            .get_mut(key)
            .is_some_and(|connection| connection.session.client.is_killed())
        {
            self.connections.touch(key);
            self.drop_connection(key);
        }
    }

    /// Closes a connection without sending what it is owed. It must be due for review.
    pub(super) fn drop_connection(&mut self, key: ConnectionKey) {
        let connection = &mut self.connections[key];
        (connection.dropped, connection.session.closing, connection.input) =
            (true, true, Input::default());
        connection.abandon_waiter();
        connection.close_tls();
        // This ends its receive and its send. It fails only if they have ended already.
        _ = connection.socket.shutdown(Shutdown::Both);
    }

    #[inline]
    fn note_received(
        &mut self,
        key: ConnectionKey,
        bytes: Option<Received>,
        end: Option<ReceiveEnd>,
        now_ns: u64,
    ) {
        let connection = self.connections.touch(key);
        match end {
            Some(ReceiveEnd::Interrupted) => connection.receiving = Receiving::Stopped,
            Some(ReceiveEnd::Closed) => {
                connection.receiving = Receiving::Finished;
                // At once, since another client's write may run before this turn's review.
                connection.abandon_waiter();
            }
            None => {}
        }
        let Some(bytes) = bytes.filter(|_| !connection.session.closing) else { return };
        self.context.counters.count_read(bytes.len());
        connection.session.client.note_activity(now_ns);
        connection.unchecked_since_ns = NonZeroU64::new(now_ns);
        match connection.tls {
            None => connection.input.append(bytes),
            Some(_) => connection.decrypt(&bytes),
        }

        self.mark_ready(key);
    }

    /// Requests that are whole and only wait their turn do not count, since receiving pauses for them.
    #[inline]
    fn enforce_input_limit(&mut self, key: ConnectionKey) {
        let (connection, config) = (&self.connections[key], self.config.current(self.server));
        let queued = connection.session.transaction.as_deref().map_or(0, Transaction::bytes);
        let len = queued
            + if connection.has_input_in_check() { 0 } else { connection.input.bytes().len() };
        let is_stranger =
            len > UNAUTHENTICATED_INPUT_BYTES_MAX && !connection.session.may_run_commands(config);
        if (len > config.client_query_buffer_limit || is_stranger) && !connection.dropped {
            self.drop_over_input_limit(key);
        }
    }

    pub(super) fn drop_over_input_limit(&mut self, key: ConnectionKey) {
        self.drop_over_limit(key, "client-query-buffer-limit", Counter::QueryBufferDisconnections);
    }

    #[inline]
    pub(super) fn enforce_output_limit(&mut self, key: ConnectionKey) {
        let (connection, config) = (&mut self.connections[key], self.config.current(self.server));
        if !connection.dropped && connection.exceeds_output_limit(config, self.now.monotonic_ns) {
            self.drop_over_limit(
                key,
                "client-output-buffer-limit",
                Counter::OutputBufferDisconnections,
            );
        }
    }

    #[cold]
    fn drop_over_limit(&mut self, key: ConnectionKey, limit: &str, counter: Counter) {
        let client = &self.connections[key].session.client;
        log::warn!(
            "Closing client {} at {}: it has passed {limit}",
            client.id.0,
            client.endpoints.peer
        );
        self.context.counters.add(counter, 1);
        self.drop_connection(key);
    }

    #[inline]
    fn note_sent(&mut self, key: ConnectionKey, bytes: Option<usize>, now_ns: u64) {
        if let Some(bytes) = bytes {
            self.context.counters.add(Counter::Writes, 1);
            self.context.counters.add(Counter::OutputBytes, bytes);
        }
        let connection = self.connections.touch(key);
        connection.sending_bytes = connection.tls.as_ref().map_or(0, |tls| tls.backlog_bytes());
        connection.session.client.note_activity(now_ns);
        // What a departed client sent still runs, as it would have if its replies had been slower.
        connection.sending = if bytes.is_some() { Sending::Idle } else { Sending::Broken };
    }

    /// A client that writes a whole pipeline before it reads would wait for ever if we stopped
    /// receiving for good. So one that takes no replies for a tick is received from again, up to
    /// the query buffer limit.
    pub(super) fn revisit_paused_connections(&mut self) {
        for key in std::mem::take(&mut self.connections.paused) {
            if self
                .connections
                .get_mut(key)
                .is_some_and(|connection| std::mem::take(&mut connection.is_paused))
            {
                let connection = self.connections.touch(key);
                connection.sending = match connection.sending {
                    Sending::Active => Sending::Slow,
                    Sending::Slow => Sending::Stuck,
                    other => other,
                };
            }
        }
    }

    pub(super) fn review_connections(&mut self) {
        let mut keys = std::mem::take(&mut self.answered);
        self.connections.take_for_review(&mut keys);
        let must_withhold = !keys.is_empty() && self.must_withhold();
        keys.drain(..).for_each(|key| self.review(key, must_withhold));
        self.answered = keys;
    }

    #[inline]
    fn review(&mut self, key: ConnectionKey, must_withhold: bool) {
        let connection = &mut self.connections[key];
        connection.served = 0;
        if connection.receiving == Receiving::Finished {
            connection.session.closing |= connection.is_blocked()
                || connection.session.deferred == Some(WaitKind::Blocked)
                || (connection.is_held && self.server.is_paused())
                || !connection.input.may_hold_request;
        }
        self.enforce_input_limit(key);
        self.enforce_output_limit(key);
        if must_withhold || self.connections[key].withheld.is_some() {
            self.withhold_output(key);
        }
        self.review_output(key);
        self.connections[key].cleared_len = self.connections[key].output.len();
        if self.connections[key].tls.is_some() {
            self.send_encrypted(key, false);
        }
        self.review_input(key);
        self.connections[key].input.release_ring_buffer();
        self.mark_ready(key);
        self.connections[key].publish();
        self.update_footprint(key);
        let connection = &self.connections[key];
        if connection.session.closing || connection.destination.is_some() {
            self.review_departure(key);
        }
    }

    #[inline]
    fn review_output(&mut self, key: ConnectionKey) {
        let connection = &mut self.connections[key];
        if connection.output.is_empty()
            || connection.dropped
            || connection.sending == Sending::Broken
        {
            let unused = std::mem::take(&mut connection.output);
            connection.attachments = Attachments::default();
            self.connections.recycle(unused);
        } else if connection.run.is_some() && connection.output_bytes() < OUTPUT_BYTES_HIGH / 4 {
            // The run's replies are moments away, and one send for all costs half as much as two.
        } else if connection.sending == Sending::Idle && connection.destination.is_none() {
            if connection.tls.is_some() {
                return self.send_encrypted(key, true);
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
    fn review_input(&mut self, key: ConnectionKey) {
        let connection = &mut self.connections[key];
        let pauses =
            connection.input.bytes().len() > BACKLOG_BYTES_HIGH && connection.has_input_in_check();
        let is_leaving = connection.destination.is_some()
            || (connection.session.closing && !connection.is_sending());
        if pauses && !std::mem::replace(&mut connection.is_paused, true) {
            self.connections.paused.push(key);
        }
        let connection = &mut self.connections[key];
        if connection.long_request_len().is_some() {
            connection.expect_long_requests();
        }
        match (connection.receiving, pauses || is_leaving, connection.single_receives_left) {
            (Receiving::Stopped, false, 0) => {
                connection.receiving = Receiving::Active;
                self.ring.receive(key, connection.socket.as_fd());
            }
            (Receiving::Stopped, false, _) => self.receive_in_steps(key),
            (Receiving::Active | Receiving::Once, true, _) | (Receiving::Active, _, 1..) => {
                connection.receiving = Receiving::Cancelling;
                self.ring.cancel_receive(key);
            }
            _ => {}
        }
    }

    /// A connection closes or moves only when neither the ring nor a shard refers to it.
    fn review_departure(&mut self, key: ConnectionKey) {
        self.withdraw_waiter(key);
        let Connection { session, dropped, .. } = &mut self.connections[key];
        session.deferred.take_if(|patience| *dropped || *patience == WaitKind::Blocked);
        if self.connections[key].session.is_listening && !self.connections[key].awaits_answer() {
            self.stop_listening(key);
        }
        let connection = &self.connections[key];
        let is_receiving =
            !matches!(connection.receiving, Receiving::Stopped | Receiving::Finished);
        if is_receiving || connection.is_sending() || connection.awaits_answer() {
            return;
        }
        let mut connection = self.connections.remove(key);
        self.erase_footprint(&connection.footprint);
        self.server.clients.leave(self.id);
        match connection.destination {
            Some(Destination::Service)
                if let Some(request) = connection.session.sync_request.take() =>
            {
                let (server, moving) = (self.server, connection.into_moving());
                server.service.spawn(Urgency::Prompt, move || {
                    downstream::serve_replica(server, moving, *request)
                });
            }
            Some(Destination::Thread(thread)) => {
                self.context.counters.add(Counter::Migrations, 1);
                self.context
                    .notify(thread, Notice::MovingConnection(Box::new(connection.into_moving())));
            }
            _ => {
                connection.close_tls();
                self.server.clients.forget(&connection.session.client);
            }
        }
    }
}
