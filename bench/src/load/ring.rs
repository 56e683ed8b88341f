//! One thread's sockets, driven by io_uring. All of the generator's ring `unsafe` is here.
//!
//! The kernel may use `Buffers`, `Ring::value` and what each `Link` is sending while `in_flight` is
//! above zero, so dropping a `Ring` ends every operation before it frees them.
#![allow(unsafe_code)]

use std::net::{Shutdown, TcpStream};
use std::os::fd::AsRawFd;
use std::time::Duration;
use std::{io, mem, ptr, slice};

use anyhow::{Context, Result, bail};
use io_uring::types::{BufRingEntry, Fixed, SubmitArgs, Timespec};
use io_uring::{EnterFlags, IoUring, cqueue, opcode, squeue};

use super::outbox::Outbox;

const BUFFER_COUNT: u16 = 256;
const BUFFER_BYTES: usize = 16 * 1024;
const BUFFER_GROUP: u16 = 0;
const TABLE_BYTES: usize = BUFFER_COUNT as usize * size_of::<BufRingEntry>();
const MAPPING_BYTES: usize = TABLE_BYTES + BUFFER_COUNT as usize * BUFFER_BYTES;
/// The bit of an operation's user data that marks a send; the rest is the link's index.
const SEND: u64 = 1 << 63;

/// The provided-buffer table, followed by the buffers, in one page-aligned mapping.
struct Buffers {
    table: *mut BufRingEntry,
    tail: u16,
}

impl Buffers {
    fn new() -> io::Result<Self> {
        let access = libc::PROT_READ | libc::PROT_WRITE;
        let kind = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_POPULATE;
        // SAFETY: A new anonymous mapping overlaps nothing.
        let base = unsafe { libc::mmap(ptr::null_mut(), MAPPING_BYTES, access, kind, -1, 0) };
        if base == libc::MAP_FAILED {
            return Err(io::Error::last_os_error());
        }
        let mut buffers = Self { table: base.cast(), tail: 0 };
        (0..BUFFER_COUNT).for_each(|id| buffers.provide(id));
        Ok(buffers)
    }

    fn start_of(&self, id: u16) -> *const u8 {
        self.table.cast::<u8>().wrapping_add(TABLE_BYTES + usize::from(id) * BUFFER_BYTES)
    }

    fn provide(&mut self, id: u16) {
        // SAFETY: The index is within the table, and the kernel has consumed that entry, since
        // there are as many entries as buffers and this buffer is ours.
        let entry = unsafe { &mut *self.table.add(usize::from(self.tail % BUFFER_COUNT)) };
        entry.set_addr(self.start_of(id) as u64);
        entry.set_len(BUFFER_BYTES as u32);
        entry.set_bid(id);
        self.tail = self.tail.wrapping_add(1);
        // SAFETY: `table` is the first entry, and every entry before `tail` is filled in.
        unsafe { BufRingEntry::publish_tail(self.table, self.tail) };
    }
}

impl Drop for Buffers {
    fn drop(&mut self) {
        // SAFETY: This is the mapping from `new`, and no receive is in flight any more.
        unsafe { libc::munmap(self.table.cast(), MAPPING_BYTES) };
    }
}

struct Link {
    socket: TcpStream,
    /// Not changed while a send is in flight, which is whenever it is not empty.
    sending: Outbox,
    /// With `pieces`, describes a send that has long values in it. Neither changes meanwhile.
    message: libc::msghdr,
    pieces: Vec<libc::iovec>,
    sent_bytes: usize,
    waiting: Outbox,
}

impl Link {
    fn new(socket: TcpStream) -> Self {
        Self {
            socket,
            sending: Outbox::default(),
            // SAFETY: A `msghdr` holds only integers and raw pointers.
            message: unsafe { mem::zeroed() },
            pieces: Vec::new(),
            sent_bytes: 0,
            waiting: Outbox::default(),
        }
    }
}

pub struct Ring {
    uring: IoUring,
    buffers: Buffers,
    /// What outboxes leave out.
    value: Vec<u8>,
    links: Vec<Link>,
    completions: Vec<cqueue::Entry>,
    in_flight: usize,
    new_sends: usize,
}

impl Ring {
    pub fn new(sockets: Vec<TcpStream>, value: Vec<u8>) -> Result<Self> {
        let entries = (2 * sockets.len()).clamp(BUFFER_COUNT.into(), 4096) as u32;
        let uring = IoUring::builder()
            .setup_single_issuer()
            .setup_defer_taskrun()
            .setup_taskrun_flag()
            .build(entries)
            .context("setting up io_uring, which needs Linux 6.1 and must not be blocked")?;
        let buffers = Buffers::new()?;
        let table = buffers.table as u64;
        // SAFETY: The table is page-aligned, has that many entries, and is dropped after `uring`.
        unsafe {
            uring.submitter().register_buf_ring_with_flags(table, BUFFER_COUNT, BUFFER_GROUP, 0)
        }
        .context("registering receive buffers")?;
        // Saves looking a descriptor up for every send.
        let descriptors: Vec<_> = sockets.iter().map(AsRawFd::as_raw_fd).collect();
        uring.submitter().register_files(&descriptors).context("registering the sockets")?;
        let (links, completions) = (sockets.into_iter().map(Link::new).collect(), Vec::new());
        let mut ring =
            Self { uring, buffers, value, links, completions, in_flight: 0, new_sends: 0 };
        (0..ring.links.len()).try_for_each(|link| ring.queue_receive(link))?;
        Ok(ring)
    }

    /// Where to append bytes for `link`; `flush` sends them.
    pub fn outbox(&mut self, link: usize) -> &mut Outbox {
        &mut self.links[link].waiting
    }

    /// Queues the outbox for the next `enter`, or for when the send in flight ends.
    pub fn flush(&mut self, index: usize) -> io::Result<()> {
        let link = &mut self.links[index];
        if !link.sending.is_empty() || link.waiting.is_empty() {
            return Ok(());
        }
        mem::swap(&mut link.sending, &mut link.waiting);
        link.sent_bytes = 0;
        self.queue_send(index)
    }

    /// Submits what is queued and collects completions, sleeping up to `wait_timeout` for a reply.
    /// Returns whether anything completed.
    pub fn enter(&mut self, wait_timeout: Option<Duration>) -> io::Result<bool> {
        // Sends nearly always complete at once, and are no reason to wake.
        let wanted = mem::take(&mut self.new_sends) + 1;
        let entered = if let Some(wait_timeout) = wait_timeout {
            let timeout = Timespec::from(wait_timeout);
            self.uring.submitter().submit_with_args(wanted, &SubmitArgs::new().timespec(&timeout))
        } else if self.is_quiet() {
            Ok(0)
        } else {
            let queued = self.uring.submission().len() as u32;
            let flags = EnterFlags::GETEVENTS.bits();
            // SAFETY: No argument is passed, and `push` vouches for the queued entries.
            unsafe { self.uring.submitter().enter::<libc::sigset_t>(queued, 0, flags, None) }
        };
        if let Err(error) = entered
            && !matches!(error.raw_os_error(), Some(libc::ETIME | libc::EINTR | libc::EBUSY))
        {
            return Err(error);
        }
        for completion in self.uring.completion() {
            self.in_flight -= usize::from(!cqueue::more(completion.flags()));
            self.completions.push(completion);
        }
        Ok(!self.completions.is_empty())
    }

    /// Whether entering would neither submit nor collect anything.
    fn is_quiet(&mut self) -> bool {
        let queue = self.uring.submission();
        queue.is_empty() && !queue.taskrun() && !queue.cq_overflow()
    }

    /// Hands the bytes that `enter` collected to `receive`, with their link.
    pub fn drain(&mut self, mut receive: impl FnMut(usize, &[u8]) -> Result<()>) -> Result<()> {
        let mut completions = mem::take(&mut self.completions);
        for completion in completions.drain(..) {
            let link = (completion.user_data() & !SEND) as usize;
            let bytes = match completion.result() {
                0 => bail!("the server closed a connection"),
                code if code == -libc::ENOBUFS => 0,
                code @ ..0 => bail!("connection lost: {}", io::Error::from_raw_os_error(-code)),
                bytes => bytes as usize,
            };
            if completion.user_data() & SEND != 0 {
                self.on_sent(link, bytes)?;
                continue;
            }
            if let Some(id) = cqueue::buffer_select(completion.flags()) {
                // SAFETY: The kernel filled that much of this buffer, and leaves it alone until
                // it is provided again.
                receive(link, unsafe { slice::from_raw_parts(self.buffers.start_of(id), bytes) })?;
                self.buffers.provide(id);
            }
            if !cqueue::more(completion.flags()) {
                self.queue_receive(link)?;
            }
        }
        self.completions = completions;
        Ok(())
    }

    fn on_sent(&mut self, index: usize, bytes: usize) -> io::Result<()> {
        let link = &mut self.links[index];
        link.sent_bytes += bytes;
        if link.sent_bytes < link.sending.len(&self.value) {
            return self.queue_send(index);
        }
        link.sending.clear();
        self.flush(index)
    }

    fn queue_send(&mut self, index: usize) -> io::Result<()> {
        const FLAGS: i32 = libc::MSG_NOSIGNAL | libc::MSG_WAITALL;
        let (link, socket) = (&mut self.links[index], Fixed(index as u32));
        let send = if let Some(bytes) = link.sending.as_one_piece() {
            let rest = &bytes[link.sent_bytes..];
            let length = rest.len().min(i32::MAX as usize) as u32;
            opcode::Send::new(socket, rest.as_ptr(), length).flags(FLAGS).build()
        } else {
            let rest = link.sending.pieces(&self.value, link.sent_bytes);
            link.pieces.clear();
            link.pieces.extend(rest.take(libc::UIO_MAXIOV as usize).map(|piece| libc::iovec {
                iov_base: piece.as_ptr().cast_mut().cast(),
                iov_len: piece.len(),
            }));
            link.message.msg_iov = link.pieces.as_mut_ptr();
            link.message.msg_iovlen = link.pieces.len() as _;
            opcode::SendMsg::new(socket, &link.message).flags(FLAGS as u32).build()
        };
        self.new_sends += 1;
        self.push(&send.user_data(index as u64 | SEND))
    }

    fn queue_receive(&mut self, index: usize) -> io::Result<()> {
        let socket = Fixed(index as u32);
        self.push(&opcode::RecvMulti::new(socket, BUFFER_GROUP).build().user_data(index as u64))
    }

    fn push(&mut self, entry: &squeue::Entry) -> io::Result<()> {
        // SAFETY: Entries refer only to `buffers`, `value` and a link's socket, `sending`, `message`
        // and `pieces`. None of these is changed, moved (`links` never grows) or freed before the
        // entry's last completion, which `drop` awaits.
        while unsafe { self.uring.submission().push(entry) }.is_err() {
            self.uring.submit()?;
        }
        self.in_flight += 1;
        Ok(())
    }
}

impl Drop for Ring {
    fn drop(&mut self) {
        for link in &self.links {
            // Fails only where the connection has ended already.
            let _ = link.socket.shutdown(Shutdown::Both);
        }
        while self.in_flight > 0 {
            self.new_sends = 0;
            if let Err(error) = self.enter(Some(Duration::from_secs(1))) {
                eprintln!("shardis-bench: cannot take buffers back from io_uring: {error}");
                std::process::abort();
            }
        }
    }
}
