//! Receives a long request straight into one buffer of its size, which its key can then keep.
//!
//! A multishot receive would drain the whole request into the ring's small buffers before its
//! length had been read. So for a while after a long request, a connection receives one buffer at
//! a time, and takes the rest of a long request from the socket itself.

use std::os::fd::AsFd;

use super::Sockets;
use crate::base::ids::ConnectionKey;
use crate::base::os;
use crate::worker::connections::{Connection, Connections, Receiving};
use crate::worker::thread::Thread;

/// A length is only a claim, so the buffer is at most this many times what has really come.
const GROWTH_MAX: usize = 16;
/// For the options after a value.
const SPARE_BYTES: usize = 128;
/// So that the other connections have their turn.
const TURN_BYTES_MAX: usize = 1 << 20;

impl Sockets {
    /// For a connection that expects long requests, and has no receive on the ring.
    pub fn receive_in_steps(
        &mut self,
        thread: &mut Thread,
        connections: &mut Connections,
        key: ConnectionKey,
    ) {
        let has_received = self.receive_long_request(thread, connections, key);
        let connection = &mut connections.table[key];
        // If it is about to run, it will be reviewed again without the ring's help.
        if !(has_received && connection.can_run_requests()) {
            connection.receiving = Receiving::Once;
            connection.single_receives_left -= 1;
            self.ring.receive_once(key, connection.socket.as_fd());
        }
    }

    /// Returns whether more of a long request came. The end of the stream, or an error, is left
    /// for the ring to report.
    fn receive_long_request(
        &mut self,
        thread: &mut Thread,
        connections: &mut Connections,
        key: ConnectionKey,
    ) -> bool {
        let connection = &mut connections.table[key];
        let Some(request_len) = connection.long_request_len() else { return false };
        let Connection { input, socket, session, .. } = connection;
        if input.may_hold_request || session.closing {
            return false;
        }
        let (len, capacity) = (input.bytes().len(), input.capacity());
        // It grows only when it is half full, or every receive would move it.
        let room = if capacity > 2 * len {
            len
        } else {
            (request_len + SPARE_BYTES).min(GROWTH_MAX * len)
        };
        let received =
            input.append_in_place(room, |buffer| os::receive_now(socket, buffer, TURN_BYTES_MAX));
        if received > 0 {
            thread.context.counters.count_read(received);
            session.client.note_activity(thread.now.monotonic_ns);
        }
        received > 0
    }
}
