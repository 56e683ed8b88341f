//! A TLS connection's side of receiving and sending, and the deadline for its handshake.

use std::net::Shutdown;
use std::os::fd::AsFd;

use shardis_shard::command::Attachments;

use super::Worker;
use super::connection::{Connection, Sending};
use crate::clients::ConnectionKey;
use crate::tls::Inflow;

impl Connection {
    /// Adds the plaintext of received bytes to the input.
    pub(super) fn decrypt(&mut self, received: &[u8]) {
        let Some(tls) = &mut self.tls else { return };
        let (is_served, was_handshaking) = (tls.refusal.is_none(), tls.is_handshaking());
        let outcome = tls.decrypt(received, |plaintext| {
            if is_served {
                self.input.append_copy(plaintext);
            }
        });
        match outcome {
            Ok(Inflow::Open) => {}
            // The ring then ends its receive, as if the client had closed its half of the socket.
            Ok(Inflow::Finished) => _ = self.socket.shutdown(Shutdown::Read),
            Err(error) => {
                let level = if was_handshaking { log::Level::Warn } else { log::Level::Debug };
                let peer = &self.session.client.endpoints.peer;
                log::log!(level, "Closing the TLS connection from {peer}: {error}");
                self.session.closing = true;
            }
        }
        if let Some(refusal) = tls.refusal.filter(|_| !tls.is_handshaking()) {
            self.output.extend_from_slice(refusal.as_bytes());
            self.session.closing = true;
        }
    }

    pub(super) fn has_tls_to_send(&self) -> bool {
        self.tls.as_ref().is_some_and(|tls| tls.wants_to_send())
    }

    /// To be called before the socket is closed or shut down.
    pub(super) fn close_tls(&mut self) {
        if let Some(tls) = self.tls.as_mut().filter(|_| self.sending == Sending::Idle) {
            tls.close(&self.socket);
        }
    }
}

impl Worker {
    /// Starts a send, unless one is in flight: of what TLS itself has to say, of output that was
    /// released earlier, and then of the output if `releases_output`.
    pub(super) fn send_encrypted(&mut self, key: ConnectionKey, releases_output: bool) {
        let connection = &mut self.connections[key];
        if connection.sending != Sending::Idle
            || connection.dropped
            || connection.destination.is_some()
            || !(releases_output || connection.has_tls_to_send())
        {
            return;
        }
        connection.merge_attachments();
        let Some(tls) = &mut connection.tls else { return };
        let mut nothing = Vec::new();
        let records =
            tls.encrypt(if releases_output { &mut connection.output } else { &mut nothing });
        if !records.is_empty() {
            (connection.sending, connection.sending_bytes) =
                (Sending::Active, records.len() + tls.backlog_bytes());
            self.ring.send(key, connection.socket.as_fd(), records, Attachments::default());
        }
    }

    pub(super) fn time_out_handshakes(&mut self) {
        let timeout_ns = self.config.current(self.server).tls.handshake_timeout_s * 1_000_000_000;
        for key in std::mem::take(&mut self.connections.handshaking) {
            let Some(Connection { tls: Some(tls), session, .. }) = self.connections.get_mut(key)
            else {
                continue;
            };
            let client = &session.client;
            if !tls.is_handshaking() {
                continue;
            } else if self.now.monotonic_ns < client.connected_ns + timeout_ns {
                self.connections.handshaking.insert(key);
            } else {
                log::debug!("Closing {}, whose TLS handshake has stalled", client.endpoints.peer);
                self.connections.touch(key);
                self.drop_connection(key);
            }
        }
    }
}
