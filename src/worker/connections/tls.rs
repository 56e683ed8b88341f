//! A TLS connection's side of receiving and closing.

use std::net::Shutdown;

use super::{Connection, Sending};
use crate::io::tls::Inflow;

impl Connection {
    /// Adds the plaintext of received bytes to the input.
    pub fn decrypt(&mut self, received: &[u8]) {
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

    pub fn has_tls_to_send(&self) -> bool {
        self.tls.as_ref().is_some_and(|tls| tls.wants_to_send())
    }

    /// To be called before the socket is closed or shut down.
    pub fn close_tls(&mut self) {
        if let Some(tls) = self.tls.as_mut().filter(|_| self.sending == Sending::Idle) {
            tls.close(&self.socket);
        }
    }
}
