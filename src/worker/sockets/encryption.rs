//! Sending over TLS, and the time limit for a handshake.

use std::os::fd::AsFd;

use shardis_shard::command::Attachments;

use super::Sockets;
use crate::base::ids::ConnectionKey;
use crate::worker::connections::{Connection, Connections, Sending};
use crate::worker::thread::Thread;

impl Sockets {
    /// Starts a send, unless one is in flight: of what TLS itself has to say, of output that was
    /// released earlier, and then of the output if `releases_output`.
    pub fn send_encrypted(
        &mut self,
        connections: &mut Connections,
        key: ConnectionKey,
        releases_output: bool,
    ) {
        let connection = &mut connections.table[key];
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

    pub fn time_out_handshakes(&mut self, thread: &mut Thread, connections: &mut Connections) {
        let timeout_ns = thread.rules.config().tls.handshake_timeout_s * 1_000_000_000;
        for key in std::mem::take(&mut self.handshaking) {
            let Some(Connection { tls: Some(tls), session, .. }) = connections.table.get_mut(key)
            else {
                continue;
            };
            let client = &session.client;
            if !tls.is_handshaking() {
                continue;
            } else if thread.now.monotonic_ns < client.connected_ns + timeout_ns {
                self.handshaking.insert(key);
            } else {
                log::debug!("Closing {}, whose TLS handshake has stalled", client.endpoints.peer);
                connections.table.touch(key).drop_now();
            }
        }
    }
}
