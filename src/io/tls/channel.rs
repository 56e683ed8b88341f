//! One connection's TLS, between the ring's bytes and the connection's input and output.
//!
//! Received bytes are decrypted at once, so the limits on input apply unchanged. Replies are
//! encrypted only as they are sent, a bounded piece at a time.

use std::io::{self, BufRead, Write};

use socket2::Socket;

/// The most plaintext for one send. It bounds both the copy and the time in one turn.
const PIECE_BYTES_MAX: usize = 256 << 10;

/// What received bytes came to.
#[derive(PartialEq, Eq)]
pub enum Inflow {
    Open,
    /// The peer has said that it will send no more.
    Finished,
}

pub struct Channel {
    pub connection: rustls::Connection,
    /// What the client is told, in place of being served, once it can be told anything.
    pub refusal: Option<&'static str>,
    /// Output that is due to be sent, and how much of it has been encrypted.
    outgoing: Vec<u8>,
    encrypted: usize,
}

impl Channel {
    pub fn new(mut connection: rustls::Connection) -> Self {
        connection.set_buffer_limit(None);
        Self { connection, refusal: None, outgoing: Vec::new(), encrypted: 0 }
    }

    pub fn is_handshaking(&self) -> bool {
        self.connection.is_handshaking()
    }

    /// Gives `deliver` the plaintext of each record that `received` completes. After an error the
    /// connection can only be closed.
    pub fn decrypt(
        &mut self,
        mut received: &[u8],
        mut deliver: impl FnMut(&[u8]),
    ) -> io::Result<Inflow> {
        while !received.is_empty() {
            self.connection.read_tls(&mut received)?;
            let state = self.connection.process_new_packets().map_err(io::Error::other)?;
            let mut reader = self.connection.reader();
            while let Ok(plaintext @ [_, ..]) = reader.fill_buf() {
                let len = plaintext.len();
                deliver(plaintext);
                reader.consume(len);
            }
            if state.peer_has_closed() {
                return Ok(Inflow::Finished);
            }
        }
        Ok(Inflow::Open)
    }

    /// Output that it has taken and not yet encrypted.
    pub fn backlog_bytes(&self) -> usize {
        self.outgoing.len() - self.encrypted
    }

    /// Whether it has something to send even without new output.
    pub fn wants_to_send(&self) -> bool {
        self.backlog_bytes() > 0 || self.connection.wants_write()
    }

    /// The next bytes for the socket. It empties `output` if its backlog has been sent.
    pub fn encrypt(&mut self, output: &mut Vec<u8>) -> Vec<u8> {
        if self.backlog_bytes() == 0 {
            (self.outgoing, self.encrypted) = (std::mem::take(output), 0);
        }
        let piece = &self.outgoing[self.encrypted..][..self.backlog_bytes().min(PIECE_BYTES_MAX)];
        // Without a buffer limit, it takes everything.
        _ = self.connection.writer().write_all(piece);
        self.encrypted += piece.len();
        let mut records = Vec::new();
        if self.backlog_bytes() == 0 {
            // The pool's buffer carries the records, and so returns to the pool.
            (records, self.encrypted) = (std::mem::take(&mut self.outgoing), 0);
            records.clear();
        }
        self.take_records(&mut records);
        records
    }

    fn take_records(&mut self, records: &mut Vec<u8>) {
        while self.connection.wants_write() && self.connection.write_tls(records).is_ok() {}
    }

    /// Sends close_notify, or the alert that says what went wrong, if the socket has room. No send
    /// may be in flight.
    pub fn close(&mut self, socket: &Socket) {
        self.connection.send_close_notify();
        let mut records = Vec::new();
        self.take_records(&mut records);
        _ = socket.send_with_flags(&records, libc::MSG_DONTWAIT | libc::MSG_NOSIGNAL);
    }
}
