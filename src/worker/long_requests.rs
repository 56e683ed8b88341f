//! Receives a long request straight into one buffer of its size, which its key can then keep.
//!
//! A multishot receive would drain the whole request into the ring's small buffers before its
//! length had been read. So for a while after a long request, a connection receives one buffer at
//! a time, and takes the rest of a long request from the socket itself.

use std::os::fd::AsFd;

use super::Worker;
use super::connection::{Connection, Receiving};
use crate::clients::ConnectionKey;
use crate::os;

pub const LONG_REQUEST_BYTES: usize = 32 << 10;
/// Receives without a long request, after which a connection goes back to multishot.
const SINGLE_RECEIVES: u8 = 64;
/// A length is only a claim, so the buffer is at most this many times what has really come.
const GROWTH_MAX: usize = 16;
/// For the options after a value.
const SPARE_BYTES: usize = 128;
/// So that the other connections have their turn.
const TURN_BYTES_MAX: usize = 1 << 20;

impl Connection {
    /// TLS has to copy anyway, as it decrypts.
    pub(super) fn expect_long_requests(&mut self) {
        self.single_receives_left = if self.tls.is_none() { SINGLE_RECEIVES } else { 0 };
    }

    /// The least length of its unfinished request, if that is long.
    #[inline]
    pub(super) fn long_request_len(&self) -> Option<usize> {
        self.input.progress.final_len_min().filter(|&len| len >= LONG_REQUEST_BYTES)
    }
}

impl Worker {
    /// For a connection that expects long requests, and has no receive on the ring.
    pub(super) fn receive_in_steps(&mut self, key: ConnectionKey) {
        let has_received = self.receive_long_request(key);
        let connection = &mut self.connections[key];
        // If it is about to run, it will be reviewed again without the ring's help.
        if !(has_received && connection.can_run_requests()) {
            connection.receiving = Receiving::Once;
            connection.single_receives_left -= 1;
            self.ring.receive_once(key, connection.socket.as_fd());
        }
    }

    /// Returns whether more of a long request came. The end of the stream, or an error, is left
    /// for the ring to report.
    fn receive_long_request(&mut self, key: ConnectionKey) -> bool {
        let connection = &mut self.connections[key];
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
            self.context.counters.count_read(received);
            session.client.note_activity(self.now.monotonic_ns);
        }
        received > 0
    }
}
