//! Waking a shard thread from any other. A sleeping thread is woken once, however many ring for it,
//! and a busy one not at all.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::{AtomicBool, Ordering, fence};

use shardis_shard::ShardId;

use crate::base::os;

#[repr(align(128))]
struct Doorbell {
    is_sleeping: AtomicBool,
    /// Something that the thread may be waiting for has happened.
    should_retry: AtomicBool,
    event_fd: File,
}

pub struct Doorbells(Box<[Doorbell]>);

impl Doorbells {
    pub fn new(threads: usize) -> io::Result<Self> {
        let doorbell = |_| {
            let event_fd = os::event_fd()?;
            Ok(Doorbell { is_sleeping: false.into(), should_retry: false.into(), event_fd })
        };
        (0..threads).map(doorbell).collect::<io::Result<_>>().map(Self)
    }

    /// Signals each time the thread is woken. It is watched edge by edge, and never read.
    pub fn event_fd(&self, thread: ShardId) -> BorrowedFd<'_> {
        self.0[thread.index()].event_fd.as_fd()
    }

    /// For a caller that has left the thread some work, and has then made a `SeqCst` fence.
    /// Returns whether the thread was asleep.
    #[inline]
    pub fn ring(&self, thread: ShardId) -> bool {
        let Doorbell { is_sleeping, event_fd, .. } = &self.0[thread.index()];
        let was_asleep =
            is_sleeping.load(Ordering::Relaxed) && is_sleeping.swap(false, Ordering::Relaxed);
        if was_asleep {
            (&*event_fd).write_all(&1u64.to_ne_bytes()).expect("an eventfd counts to 2^64");
        }
        was_asleep
    }

    /// Has the thread take a turn, and look again at the requests and replies that it holds back.
    pub fn retry(&self, thread: ShardId) {
        self.0[thread.index()].should_retry.store(true, Ordering::SeqCst);
        fence(Ordering::SeqCst);
        self.ring(thread);
    }

    pub fn retry_all(&self) {
        (0..self.0.len()).for_each(|thread| self.retry(ShardId::new(thread)));
    }

    #[inline]
    pub fn should_retry(&self, thread: ShardId) -> bool {
        self.0[thread.index()].should_retry.load(Ordering::Relaxed)
    }

    /// For the thread itself.
    #[inline]
    pub fn take_retry(&self, thread: ShardId) -> bool {
        self.should_retry(thread)
            && self.0[thread.index()].should_retry.swap(false, Ordering::SeqCst)
    }

    /// Calls `sleep` unless there is work. Work that comes meanwhile rings the bell.
    pub fn sleep_unless(
        &self,
        thread: ShardId,
        has_work: impl FnOnce() -> bool,
        sleep: impl FnOnce(),
    ) {
        let is_sleeping = &self.0[thread.index()].is_sleeping;
        is_sleeping.store(true, Ordering::Relaxed);
        // With the ringer's fence: either we see its work, or it sees the flag.
        fence(Ordering::SeqCst);
        if !has_work() {
            sleep();
        }
        is_sleeping.store(false, Ordering::Relaxed);
    }
}
