//! A thread that returns the global allocator's free pages to the system, so that no shard waits
//! for that. It sleeps until some thread has freed a fair amount.
//!
//! Pages that were just freed are likely to be wanted again, so it lets them be for a second,
//! unless the server is idle or they take it past its limit.

use std::cell::Cell;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::thread::{self, LocalKey, Thread};
use std::time::Duration;

use super::Memory;
use crate::base::versioned::Versioned;
use crate::base::{allocator, os};
use crate::config::Config;
use crate::io::service::{Service, Urgency};

const FREED_BYTES_MIN: usize = 1 << 20;
const POLL_INTERVAL: Duration = Duration::from_millis(10);
const POLLS_MAX: usize = 100;
const SERVICE_TIDY_INTERVAL: Duration = Duration::from_millis(500);

thread_local! {
    /// The thread's count of freed bytes when it last asked for a purge, and when it last collected.
    static FREED_AT_REQUEST: Cell<usize> = const { Cell::new(0) };
    static FREED_AT_COLLECTION: Cell<usize> = const { Cell::new(0) };
    static COLLECTIONS_OWED: Cell<u8> = const { Cell::new(0) };
}

#[derive(Default)]
pub(super) struct Reclaimer {
    thread: OnceLock<Thread>,
    is_requested: AtomicBool,
    is_urgent: AtomicBool,
    wasted_bytes: AtomicUsize,
}

/// Moves `mark` on if the calling thread has freed `bytes` since.
#[inline]
fn has_freed(mark: &'static LocalKey<Cell<usize>>, bytes: usize) -> bool {
    let freed = allocator::freed_here_bytes();
    (freed.wrapping_sub(mark.get()) >= bytes).then(|| mark.set(freed)).is_some()
}

impl Reclaimer {
    /// What stayed resident after the last purge, though nothing uses it.
    pub fn wasted_bytes(&self) -> usize {
        self.wasted_bytes.load(Relaxed)
    }

    /// Asks for a purge if the calling thread has freed `bytes` since it last did.
    #[inline]
    pub fn note_frees(&self, bytes: usize) {
        if has_freed(&FREED_AT_REQUEST, bytes.max(FREED_BYTES_MIN)) {
            self.request();
        }
    }

    fn request(&self) {
        if !self.is_requested.swap(true, Relaxed) {
            self.thread.get().into_iter().for_each(Thread::unpark);
        }
    }
}

impl Memory {
    /// To be called every so often by each thread that allocates much.
    pub fn tidy_up(&self, is_idle: bool) {
        let reclaimer = &self.reclaimer;
        reclaimer.note_frees(0);
        if has_freed(&FREED_AT_COLLECTION, FREED_BYTES_MIN) {
            COLLECTIONS_OWED.set(allocator::COLLECTIONS_TO_EMPTY);
        }
        if is_idle && let Some(owed) = COLLECTIONS_OWED.get().checked_sub(1) {
            COLLECTIONS_OWED.set(owed);
            allocator::collect();
            reclaimer.is_urgent.store(true, Relaxed);
            reclaimer.request();
        }
    }
}

async fn keep_service_tidy(memory: &Memory) {
    loop {
        let freed_before = allocator::freed_here_bytes();
        glommio::timer::sleep(SERVICE_TIDY_INTERVAL).await;
        memory.tidy_up(allocator::freed_here_bytes().wrapping_sub(freed_before) < FREED_BYTES_MIN);
    }
}

pub(super) fn start(
    memory: &'static Memory,
    config: &'static Versioned<Config>,
    service: &Service,
) -> Result<(), String> {
    allocator::purge_only_on_request();
    service.spawn(Urgency::Bulk, || keep_service_tidy(memory));
    os::start_thread("reclaimer", || run(memory, config))
}

fn run(memory: &Memory, config: &Versioned<Config>) {
    let reclaimer = &memory.reclaimer;
    reclaimer.thread.get_or_init(thread::current);
    loop {
        while !reclaimer.is_requested.load(Relaxed) {
            thread::park();
        }
        for _ in 0..POLLS_MAX {
            thread::sleep(POLL_INTERVAL);
            if reclaimer.is_urgent.swap(false, Relaxed) || is_past_limit(memory, &config.get()) {
                break;
            }
        }
        reclaimer.is_requested.store(false, Relaxed);
        allocator::purge();
        reclaimer.wasted_bytes.store(measure(memory).1, Relaxed);
    }
}

/// The resident bytes that hold no program code, and how many of them the global allocator wastes.
fn measure(memory: &Memory) -> (usize, usize) {
    let resident = os::proc_bytes("/proc/self/status", "RssAnon").unwrap_or(0);
    let in_heaps = memory.per_shard.iter().map(|it| it.heap_waste_bytes.load(Relaxed));
    let explained = super::used_bytes(&[], 0) + in_heaps.sum::<usize>();
    (resident, resident.saturating_sub(explained))
}

fn is_past_limit(memory: &Memory, config: &Config) -> bool {
    let limit = config.memory.limit_bytes;
    limit != 0 && {
        let (resident, wasted) = measure(memory);
        let freed_since = wasted.saturating_sub(memory.reclaimer.wasted_bytes());
        resident > limit && freed_since > (limit / 64).max(FREED_BYTES_MIN)
    }
}
