//! A connection's life on the ring: receiving, sending, moving and closing.
//!
//! Events only record what happened. Acting on it is left to the review at the end of the turn.

mod encryption;
mod long_requests;
mod polling;
mod review;
mod sweep;

use std::collections::BTreeSet;
use std::num::NonZeroU64;

use polling::Polling;
use sweep::Sweep;

use super::connections::{Connection, Connections, Receiving, Sending};
use super::network::Network;
use super::thread::Thread;
use crate::base::clock;
use crate::base::ids::{ConnectionAddress, ConnectionKey};
use crate::io::ring::{Completion, ReceiveEnd, Received, Ring};
use crate::state::clients::MovingConnection;
use crate::state::stats::Counter;

pub struct Sockets {
    pub ring: Ring,
    pub polling: Polling,
    /// Connections that have stopped receiving until their backlog shrinks. Some may have left.
    paused: Vec<ConnectionKey>,
    /// Those whose TLS handshake may be unfinished. Some may have left.
    handshaking: BTreeSet<ConnectionKey>,
    /// Those that the last review found to be closing or moving.
    departing: Vec<ConnectionKey>,
    sweep: Sweep,
    // Kept between turns for their capacity.
    completions: Vec<Completion>,
    to_review: Vec<ConnectionKey>,
}

impl Sockets {
    pub fn new(thread: &Thread, mut ring: Ring) -> Self {
        ring.watch(thread.core.doorbells.event_fd(thread.id));
        Self {
            ring,
            polling: Polling::for_this_thread(),
            paused: Vec::new(),
            handshaking: BTreeSet::new(),
            departing: Vec::new(),
            sweep: Sweep::default(),
            completions: Vec::new(),
            to_review: Vec::new(),
        }
    }

    #[inline]
    fn note_received(
        &mut self,
        thread: &mut Thread,
        connections: &mut Connections,
        key: ConnectionKey,
        bytes: Option<Received>,
        end: Option<ReceiveEnd>,
        now_ns: u64,
    ) {
        let connection = connections.table.touch(key);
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
        thread.context.counters.count_read(bytes.len());
        connection.session.client.note_activity(now_ns);
        connection.unchecked_since_ns = NonZeroU64::new(now_ns);
        match connection.tls {
            None => connection.input.append(bytes),
            Some(_) => connection.decrypt(&bytes),
        }

        connections.table.mark_ready(key);
    }

    #[inline]
    fn note_sent(
        &mut self,
        thread: &mut Thread,
        connections: &mut Connections,
        key: ConnectionKey,
        bytes: Option<usize>,
        now_ns: u64,
    ) {
        if let Some(bytes) = bytes {
            thread.context.counters.add(Counter::Writes, 1);
            thread.context.counters.add(Counter::OutputBytes, bytes);
        }
        let connection = connections.table.touch(key);
        connection.sending_bytes = connection.tls.as_ref().map_or(0, |tls| tls.backlog_bytes());
        connection.session.client.note_activity(now_ns);
        // What a departed client sent still runs, as it would have if its replies had been slower.
        connection.sending = if bytes.is_some() { Sending::Idle } else { Sending::Broken };
    }
}

impl Network for Sockets {
    fn receive(&mut self, thread: &mut Thread, connections: &mut Connections) {
        let mut completions = std::mem::take(&mut self.completions);
        self.ring.reap(&mut completions);
        // `thread.now` is from before whatever the last turn ran, or waited for.
        let now_ns = if completions.is_empty() { 0 } else { clock::monotonic_ns() };
        for completion in completions.drain(..) {
            match completion {
                Completion::Received { connection, bytes, end } => {
                    self.note_received(thread, connections, connection, bytes, end, now_ns)
                }
                Completion::Sent { connection, buffer, bytes } => {
                    connections.table.recycle(buffer);
                    self.note_sent(thread, connections, connection, bytes, now_ns)
                }
                Completion::Sending(connection) => {
                    let connection = connections.table.touch(connection);
                    connection.sending = Sending::Active;
                    connection.session.client.note_activity(now_ns);
                }
                Completion::Readable { still_watched: true } => {}
                Completion::Readable { still_watched: false } => {
                    self.ring.watch(thread.core.doorbells.event_fd(thread.id))
                }
            }
        }
        self.completions = completions;
    }

    fn adopt(
        &mut self,
        thread: &mut Thread,
        connections: &mut Connections,
        moving: MovingConnection,
    ) {
        let key = connections.table.insert(Connection::new(moving));
        connections
            .table
            .touch(key)
            .session
            .client
            .set_address(ConnectionAddress { thread: thread.id, key });
        if connections.table[key].tls.is_some() {
            self.handshaking.insert(key);
        }
        connections.table.look_for_kill(key);
        connections.table.mark_ready(key);
    }

    #[inline]
    fn review(
        &mut self,
        thread: &mut Thread,
        connections: &mut Connections,
        mut release: impl FnMut(&mut Thread, &mut Connections, ConnectionKey),
    ) {
        self.review_connections(thread, connections);
        while let Some(key) = self.departing.pop() {
            release(thread, connections, key);
            self.remove_if_unused(thread, connections, key);
        }
    }

    #[inline]
    fn flush(&mut self) {
        if self.ring.needs_enter() {
            self.ring.enter();
        }
    }

    fn tick(&mut self, thread: &mut Thread, connections: &mut Connections) {
        if !thread.core.debug.pauses_upkeep() {
            self.sweep(thread, connections);
        }
        self.revisit_paused_connections(connections);
        self.time_out_handshakes(thread, connections);
        self.ring.shed_spare_buffers();
        self.polling.tick(thread.context.counters, &thread.core.stats);
    }
}
