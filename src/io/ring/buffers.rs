//! The buffers that the kernel receives into. All of a thread's connections share them, so an
//! idle connection holds none.
#![allow(unsafe_code)]

use std::alloc::{self, Layout};
use std::cell::{Cell, RefCell};
use std::io;
use std::ops::Deref;
use std::ptr::NonNull;

use io_uring::IoUring;
use io_uring::types::BufRingEntry;
use shardis_shard::memory::{HUGE_PAGE_BYTES, Mapping};

use crate::base::allocator;

pub const GROUP: u16 = 0;
const COUNT: u16 = 256;
/// The kernel uses buffers in rotation, so every one that it has costs memory and cache.
/// It gets this many at first, and as many more each time it runs out.
const COUNT_STEP: u16 = 8;
/// Ticks over which the need for buffers is judged.
const TICKS_PER_REVIEW: u8 = 10;
/// Not a power of two, or the first lines of all the buffers would compete for one cache set.
pub const BUFFER_BYTES: usize = (16 << 10) + 192;
/// The kernel wants the ring of descriptors aligned to a page, which is at most this.
const PAGE_BYTES_MAX: usize = 64 << 10;

/// It is never freed, so the kernel cannot outlive it.
pub struct BufferPool {
    descriptors: NonNull<BufRingEntry>,
    memory: Mapping,
    tail: Cell<u16>,
    /// Buffers below this number have been offered, and take memory.
    in_use: Cell<u16>,
    /// Those from this number on are not offered again. Only the kernel knows which it still has,
    /// so they are collected in `withdrawn` as they come back.
    wanted: Cell<u16>,
    withdrawn: RefCell<Vec<u16>>,
    /// The most completions that have come together since the last review.
    peak: Cell<usize>,
    ticks: Cell<u8>,
}

impl BufferPool {
    pub fn register(ring: &IoUring) -> io::Result<&'static Self> {
        let layout = Layout::new::<[BufRingEntry; COUNT as usize]>().align_to(PAGE_BYTES_MAX);
        // SAFETY: The layout is not empty.
        let descriptors = unsafe { alloc::alloc_zeroed(layout.map_err(io::Error::other)?) };
        let descriptors = NonNull::new(descriptors).ok_or(io::ErrorKind::OutOfMemory)?.cast();
        let memory = Mapping::new(offset_of(COUNT).next_multiple_of(HUGE_PAGE_BYTES));
        memory.set_huge_pages(0..memory.bytes(), false);
        let pool = Box::leak(Box::new(Self {
            descriptors,
            memory,
            tail: Cell::new(0),
            in_use: Cell::new(0),
            wanted: Cell::new(0),
            withdrawn: RefCell::default(),
            peak: Cell::new(0),
            ticks: Cell::new(0),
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
        self.set_in_use(new.end);
        self.withdrawn.take().into_iter().chain(new).for_each(|id| self.offer(id));
    }

    fn set_in_use(&self, count: u16) {
        let before = self.in_use.replace(count);
        self.wanted.set(count);
        allocator::adjust(offset_of(count).cast_signed() - offset_of(before).cast_signed());
    }

    #[inline]
    pub fn note_completions(&self, count: usize) {
        self.peak.set(self.peak.get().max(count));
    }

    /// Starts to withdraw buffers if far fewer would have done lately.
    pub fn tick(&self) {
        self.ticks.set((self.ticks.get() + 1) % TICKS_PER_REVIEW);
        if self.ticks.get() == 0 {
            let enough = (2 * self.peak.take()).max(COUNT_STEP.into());
            if enough <= usize::from(self.wanted.get() / 2) {
                self.wanted.set(enough as u16);
            }
        }
    }

    #[cold]
    fn withdraw(&self, id: u16) {
        let (mut withdrawn, wanted) = (self.withdrawn.borrow_mut(), self.wanted.get());
        withdrawn.push(id);
        if withdrawn.len() == usize::from(self.in_use.get() - wanted) {
            withdrawn.clear();
            self.set_in_use(wanted);
            let start = offset_of(wanted).next_multiple_of(PAGE_BYTES_MAX);
            // SAFETY: Neither the kernel nor a `Received` has any buffer from `wanted` on.
            unsafe { self.memory.release(start..self.memory.bytes()) };
        }
    }

    fn buffer(&self, id: u16) -> *mut u8 {
        self.memory.start().as_ptr().wrapping_add(offset_of(id))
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

fn offset_of(id: u16) -> usize {
    usize::from(id) * BUFFER_BYTES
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
        match self.id < self.pool.wanted.get() {
            true => self.pool.offer(self.id),
            false => self.pool.withdraw(self.id),
        }
    }
}
