//! The buffers that the kernel receives into. All of a thread's connections share them, so an
//! idle connection holds none.
#![allow(unsafe_code)]

use std::alloc::{self, Layout};
use std::cell::Cell;
use std::io;
use std::ops::Deref;
use std::ptr::NonNull;

use io_uring::IoUring;
use io_uring::types::BufRingEntry;

use crate::allocator;

pub const GROUP: u16 = 0;
const COUNT: u16 = 256;
/// The kernel uses buffers in rotation, so every one that it has costs memory and cache.
/// It gets this many at first, and as many more each time it runs out.
const COUNT_STEP: u16 = 8;
/// Not a power of two, or the first lines of all the buffers would compete for one cache set.
pub const BUFFER_BYTES: usize = (16 << 10) + 192;
/// The kernel wants the ring of descriptors aligned to a page, which is at most this.
const PAGE_BYTES_MAX: usize = 64 << 10;

/// It is never freed, so the kernel cannot outlive it.
pub struct BufferPool {
    descriptors: NonNull<BufRingEntry>,
    memory: NonNull<u8>,
    tail: Cell<u16>,
    /// Buffers below this number have been offered.
    in_use: Cell<u16>,
}

impl BufferPool {
    pub fn register(ring: &IoUring) -> io::Result<&'static Self> {
        let descriptors =
            leak_zeroed(usize::from(COUNT) * size_of::<BufRingEntry>(), PAGE_BYTES_MAX)?.cast();
        let memory = leak_zeroed(usize::from(COUNT) * BUFFER_BYTES, 64)?;
        // A buffer takes no memory until it is offered.
        allocator::adjust(-((usize::from(COUNT) * BUFFER_BYTES) as isize));
        let pool = Box::leak(Box::new(Self {
            descriptors,
            memory,
            tail: Cell::new(0),
            in_use: Cell::new(0),
        }));
        // SAFETY: The descriptors are aligned, `COUNT` long, and never freed.
        unsafe {
            ring.submitter().register_buf_ring_with_flags(
                descriptors.as_ptr() as u64,
                COUNT,
                GROUP,
                0,
            )
        }?;
        pool.grow();
        Ok(pool)
    }

    /// Puts more buffers to use, if there are any left.
    pub fn grow(&self) {
        let new = self.in_use.get()..COUNT.min(self.in_use.get() + COUNT_STEP);
        self.in_use.set(new.end);
        allocator::adjust((new.len() * BUFFER_BYTES) as isize);
        new.for_each(|id| self.offer(id));
    }

    fn buffer(&self, id: u16) -> *mut u8 {
        self.memory.as_ptr().wrapping_add(usize::from(id) * BUFFER_BYTES)
    }

    /// Hands the kernel a buffer that nothing refers to.
    #[inline]
    fn offer(&self, id: u16) {
        let tail = self.tail.get();
        self.tail.set(tail.wrapping_add(1));
        // SAFETY: There are as many descriptors as buffers, so the one at the tail is free. The
        // kernel reads it only after the new tail is published, and only within this thread's calls.
        unsafe {
            let descriptor = self.descriptors.add(usize::from(tail % COUNT)).as_mut();
            descriptor.set_addr(self.buffer(id) as u64);
            descriptor.set_len(BUFFER_BYTES as u32);
            descriptor.set_bid(id);
            BufRingEntry::publish_tail(self.descriptors.as_ptr(), self.tail.get());
        }
    }

    /// # Safety
    /// A completion has just reported `len` bytes in buffer `id`, and is claimed only once.
    pub unsafe fn claim(&'static self, id: u16, len: u32) -> Received {
        Received { pool: self, id, len }
    }
}

fn leak_zeroed(size: usize, align: usize) -> io::Result<NonNull<u8>> {
    let layout = Layout::from_size_align(size, align).map_err(io::Error::other)?;
    // SAFETY: Both callers ask for more than zero bytes.
    NonNull::new(unsafe { alloc::alloc_zeroed(layout) }).ok_or(io::ErrorKind::OutOfMemory.into())
}

/// Bytes from a socket. Dropping them gives the buffer back, which should happen within the turn.
pub struct Received {
    pool: &'static BufferPool,
    id: u16,
    len: u32,
}

impl Deref for Received {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        // SAFETY: The kernel wrote these bytes, and leaves the buffer alone until it is offered.
        unsafe { std::slice::from_raw_parts(self.pool.buffer(self.id), self.len as usize) }
    }
}

impl Drop for Received {
    #[inline]
    fn drop(&mut self) {
        self.pool.offer(self.id);
    }
}
