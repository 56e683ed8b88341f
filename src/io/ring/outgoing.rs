//! Output that the ring holds until all of it has been sent.
#![allow(unsafe_code)]

use io_uring::types::Fd;
use io_uring::{opcode, squeue};
use shardis_shard::command::Attachments;

use crate::base::ids::ConnectionKey;

const SEND_BYTES_MAX: usize = 1 << 30;
const SEND_PIECES_MAX: usize = 32;

/// What the kernel reads to gather a send from several pieces.
struct Gather {
    header: libc::msghdr,
    pieces: [libc::iovec; SEND_PIECES_MAX],
}

pub struct Outgoing {
    pub connection: ConnectionKey,
    pub buffer: Vec<u8>,
    pub sent: usize,
    socket: Fd,
    attachments: Attachments,
    /// One at most. A `Vec` and not a `Box`, because moving it leaves pointers into it valid.
    gather: Vec<Gather>,
}

impl Outgoing {
    #[inline]
    pub fn new(
        connection: ConnectionKey,
        socket: Fd,
        buffer: Vec<u8>,
        attachments: Attachments,
    ) -> Self {
        Self { connection, buffer, sent: 0, socket, attachments, gather: Vec::new() }
    }

    #[inline]
    pub fn is_finished(&self) -> bool {
        self.sent == self.buffer.len() + self.attachments.bytes()
    }

    /// The operation that sends what is left, or the start of that. The memory that it names is
    /// on the heap, and stays as it is until this is called again or `self` is dropped.
    #[inline]
    pub fn next_send(&mut self) -> squeue::Entry {
        if !self.attachments.is_empty() {
            return self.next_gathered_send();
        }
        let rest = &self.buffer[self.sent..];
        let len = rest.len().min(SEND_BYTES_MAX) as u32;
        opcode::Send::new(self.socket, rest.as_ptr(), len).flags(libc::MSG_NOSIGNAL).build()
    }

    fn next_gathered_send(&mut self) -> squeue::Entry {
        self.gather.clear();
        self.gather.reserve_exact(1);
        // SAFETY: It is all integers and raw pointers, for which zeros are valid.
        self.gather.push(unsafe { std::mem::zeroed() });
        let Gather { header, pieces } = &mut self.gather[0];
        let mut to_skip = self.sent;
        let unsent = self.attachments.interleave(&self.buffer).filter_map(|piece| {
            let skipped = to_skip.min(piece.len());
            to_skip -= skipped;
            Some(&piece[skipped..]).filter(|rest| !rest.is_empty())
        });
        for (slot, piece) in pieces.iter_mut().zip(unsent) {
            *slot =
                libc::iovec { iov_base: piece.as_ptr().cast_mut().cast(), iov_len: piece.len() };
            header.msg_iovlen += 1;
        }
        header.msg_iov = pieces.as_mut_ptr();
        opcode::SendMsg::new(self.socket, header).flags(libc::MSG_NOSIGNAL as u32).build()
    }
}
