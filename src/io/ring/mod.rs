//! One thread's io_uring, behind a safe interface.
//!
//! Operations queue up and reach the kernel together at the next [`Ring::enter`]. The ring owns
//! all memory that the kernel may touch: a buffer to send is moved in, and comes back with its
//! completion. A socket must stay open until its operations have completed, or its number could
//! come to mean another.
#![allow(unsafe_code)]

mod buffers;
mod outgoing;
mod service_wait;

use std::io;
use std::mem::ManuallyDrop;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::time::Duration;

use buffers::BufferPool;
pub use buffers::Received;
use io_uring::types::{Fd, SubmitArgs, Timespec};
use io_uring::{EnterFlags, IoUring, cqueue, opcode, squeue};
use outgoing::Outgoing;
use shardis_shard::command::Attachments;
use slab::Slab;

use crate::base::ids::ConnectionKey;

const SUBMISSIONS: u32 = 256;
const COMPLETIONS: u32 = 2048;
/// The part of an operation's tag that says what it is for.
const SUBJECT_BITS: u32 = ConnectionKey::BITS;

pub enum Completion {
    /// With `end`, this is the receive's last completion.
    Received { connection: ConnectionKey, bytes: Option<Received>, end: Option<ReceiveEnd> },
    /// Part of a buffer has gone; the ring goes on with the rest.
    Sending(ConnectionKey),
    Sent {
        connection: ConnectionKey,
        buffer: Vec<u8>,
        /// How many went, unless the send failed.
        bytes: Option<usize>,
    },
    /// The watched descriptor is readable. Unless `still_watched`, it must be watched again.
    Readable { still_watched: bool },
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ReceiveEnd {
    /// Cancelled, out of buffers, or meant for one buffer. Receiving can start again.
    Interrupted,
    /// The peer has sent all that it will, or the connection broke.
    Closed,
}

#[derive(Clone, Copy)]
enum Operation {
    Receive,
    Send,
    Watch,
    Cancel,
}

impl Operation {
    const ALL: [Self; 4] = [Self::Receive, Self::Send, Self::Watch, Self::Cancel];

    fn tag(self, subject: u64) -> u64 {
        (self as u64) << SUBJECT_BITS | subject
    }
}

pub struct Ring {
    ring: IoUring,
    pool: &'static BufferPool,
    /// Leaked if the ring is dropped, since the kernel may still be reading.
    outgoing: ManuallyDrop<Slab<Outgoing>>,
    wait_flags: EnterFlags,
    reaped: Vec<cqueue::Entry>,
}

impl Ring {
    /// A ring that only the calling thread may use.
    pub fn new() -> io::Result<Self> {
        let ring = IoUring::builder()
            .setup_cqsize(COMPLETIONS)
            .setup_submit_all()
            .setup_single_issuer()
            .setup_defer_taskrun()
            .setup_taskrun_flag()
            .build(SUBMISSIONS)?;
        let pool = BufferPool::register(&ring)?;
        let wait_flags = service_wait::wait_flags(&ring);
        Ok(Self { ring, pool, outgoing: ManuallyDrop::default(), wait_flags, reaped: Vec::new() })
    }

    /// # Safety
    /// Any memory that `entry` names stays valid until its completion.
    unsafe fn push(&mut self, entry: &squeue::Entry) {
        // SAFETY: The caller keeps the memory valid.
        while unsafe { self.ring.submission().push(entry) }.is_err() {
            check(self.ring.submit());
        }
    }

    /// For an operation that names no memory of ours.
    fn push_plain(&mut self, entry: squeue::Entry, tag: u64) {
        // SAFETY: There is nothing to keep valid.
        unsafe { self.push(&entry.user_data(tag)) }
    }

    pub fn watch(&mut self, descriptor: BorrowedFd) {
        let poll =
            opcode::PollAdd::new(Fd(descriptor.as_raw_fd()), libc::POLLIN as u32).multi(true);
        self.push_plain(poll.build(), Operation::Watch.tag(0));
    }

    pub fn receive(&mut self, connection: ConnectionKey, socket: BorrowedFd) {
        let receive = opcode::RecvMulti::new(Fd(socket.as_raw_fd()), buffers::GROUP);
        self.push_plain(receive.build(), Operation::Receive.tag(connection.to_bits()));
    }

    /// Like [`Ring::receive`], but it ends with its first buffer.
    pub fn receive_once(&mut self, connection: ConnectionKey, socket: BorrowedFd) {
        let receive = opcode::Recv::new(
            Fd(socket.as_raw_fd()),
            std::ptr::null_mut(),
            buffers::BUFFER_BYTES as u32,
        );
        let entry = receive.buf_group(buffers::GROUP).build().flags(squeue::Flags::BUFFER_SELECT);
        self.push_plain(entry, Operation::Receive.tag(connection.to_bits()));
    }

    /// More bytes may arrive before the receive's last completion does.
    pub fn cancel_receive(&mut self, connection: ConnectionKey) {
        let cancel = opcode::AsyncCancel::new(Operation::Receive.tag(connection.to_bits()));
        self.push_plain(cancel.build(), Operation::Cancel.tag(0));
    }

    /// Sends the whole buffer, with its attachments. A connection has one send at a time.
    #[inline]
    pub fn send(
        &mut self,
        connection: ConnectionKey,
        socket: BorrowedFd,
        buffer: Vec<u8>,
        attachments: Attachments,
    ) {
        let outgoing = Outgoing::new(connection, Fd(socket.as_raw_fd()), buffer, attachments);
        let slot = self.outgoing.insert(outgoing);
        self.send_rest(slot);
    }

    #[inline]
    fn send_rest(&mut self, slot: usize) {
        let entry = self.outgoing[slot].next_send().user_data(Operation::Send.tag(slot as u64));
        // SAFETY: The bytes are on the heap, so they stay in place when the slab grows, and nothing
        // changes or removes this slot before `finish_send` sees the completion.
        unsafe { self.push(&entry) }
    }

    /// Whether [`Ring::enter`] has anything to submit or to collect. It makes no system call.
    #[inline]
    pub fn needs_enter(&mut self) -> bool {
        let queue = self.ring.submission();
        !queue.is_empty() || queue.taskrun() || queue.cq_overflow()
    }

    #[inline]
    pub fn has_completions(&mut self) -> bool {
        !self.ring.completion().is_empty()
    }

    /// Submits what is queued and collects what has completed, without waiting.
    #[inline]
    pub fn enter(&mut self) {
        let queued = self.ring.submission().len() as u32;
        // SAFETY: The call has no pointer argument. Deferred completions need GETEVENTS.
        check(unsafe {
            self.ring.submitter().enter::<libc::sigset_t>(
                queued,
                0,
                EnterFlags::GETEVENTS.bits(),
                None,
            )
        });
    }

    /// Like [`Ring::enter`], but sleeps until there is a completion or `timeout` has passed.
    pub fn wait(&mut self, timeout: Duration) {
        let timeout = Timespec::from(timeout);
        check(self.ring.submitter().submit_with_args_and_flags(
            1,
            &SubmitArgs::new().timespec(&timeout),
            self.wait_flags,
        ));
    }

    /// To be called about ten times a second.
    pub fn shed_spare_buffers(&self) {
        self.pool.tick();
    }

    /// Appends every completion that is waiting.
    #[inline]
    pub fn reap(&mut self, completions: &mut Vec<Completion>) {
        let mut reaped = std::mem::take(&mut self.reaped);
        reaped.extend(self.ring.completion());
        self.pool.note_completions(reaped.len());
        for entry in reaped.drain(..) {
            let subject = entry.user_data() & ((1 << SUBJECT_BITS) - 1);
            let (result, more) = (entry.result(), cqueue::more(entry.flags()));
            match Operation::ALL[(entry.user_data() >> SUBJECT_BITS) as usize] {
                Operation::Receive => {
                    completions.push(self.finish_receive(ConnectionKey::from_bits(subject), &entry))
                }
                Operation::Send => completions.push(self.finish_send(subject as usize, result)),
                Operation::Watch => completions.push(Completion::Readable { still_watched: more }),
                Operation::Cancel => {}
            }
        }
        self.reaped = reaped;
    }

    #[inline]
    fn finish_receive(&self, connection: ConnectionKey, entry: &cqueue::Entry) -> Completion {
        let result = entry.result();
        // SAFETY: This completion reports the buffer, and is handled once.
        let bytes = cqueue::buffer_select(entry.flags())
            .map(|id| unsafe { self.pool.claim(id, result.max(0) as u32) });
        if result == -libc::ENOBUFS {
            self.pool.grow();
        }
        let interrupted =
            result > 0 || matches!(-result, libc::ENOBUFS | libc::ECANCELED | libc::EINTR);
        let end = if interrupted { ReceiveEnd::Interrupted } else { ReceiveEnd::Closed };
        Completion::Received {
            connection,
            bytes,
            end: (!cqueue::more(entry.flags())).then_some(end),
        }
    }

    #[inline]
    fn finish_send(&mut self, slot: usize, result: i32) -> Completion {
        let outgoing = &mut self.outgoing[slot];
        outgoing.sent += result.max(0) as usize;
        let connection = outgoing.connection;
        if result > 0 && !outgoing.is_finished() {
            self.send_rest(slot);
            return Completion::Sending(connection);
        }
        let Outgoing { buffer, sent, .. } = self.outgoing.remove(slot);
        Completion::Sent { connection, buffer, bytes: (result > 0).then_some(sent) }
    }
}

/// A timeout, a signal or a passing shortage only means that the next turn tries again.
#[inline]
fn check(entered: io::Result<usize>) {
    if let Err(error) = entered {
        let passing = [libc::ETIME, libc::EINTR, libc::EAGAIN, libc::EBUSY, libc::ENOMEM];
        assert!(
            error.raw_os_error().is_some_and(|code| passing.contains(&code)),
            "io_uring_enter failed: {error}"
        );
    }
}
