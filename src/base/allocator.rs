//! The global allocator: mimalloc, with a count of the bytes in use.
//!
//! Each shard thread counts in a cache line of its own, without atomic read-modify-writes. Memory
//! may be freed by another thread than allocated it, so only the sum of all counts means anything.
//! Reading them all would take every thread's line from it, so a thread that needs the sum often
//! reads a *pool*, to which each adds its change once that is worth telling.
#![allow(unsafe_code)]

// AddressSanitizer watches only the system's allocator.
#[cfg(asan)]
use std::alloc::System as Inner;
use std::alloc::{GlobalAlloc, Layout};
use std::cell::Cell;
use std::ffi::{CStr, c_long};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

#[cfg(not(asan))]
use mimalloc::MiMalloc as Inner;
use shardis_shard::ShardId;
use shardis_shard::memory::size_class;

#[repr(align(128))]
struct Count {
    bytes: AtomicUsize,
    /// How much of that is in the pool.
    pooled: AtomicUsize,
}

impl Count {
    const fn new() -> Self {
        Self { bytes: AtomicUsize::new(0), pooled: AtomicUsize::new(0) }
    }

    #[inline]
    fn unpooled(&self) -> usize {
        self.bytes.load(Relaxed).wrapping_sub(self.pooled.load(Relaxed))
    }

    fn pool(&self) {
        if self.unpooled() != 0 {
            let bytes = self.bytes.load(Relaxed);
            POOL.bytes.fetch_add(bytes.wrapping_sub(self.pooled.swap(bytes, Relaxed)), SeqCst);
        }
    }
}

static OWN_COUNTS: [Count; ShardId::LIMIT] = [const { Count::new() }; ShardId::LIMIT];
/// For the threads that have no shard.
static SHARED_COUNT: Count = Count::new();
static POOL: Count = Count::new();

thread_local! {
    static OWN_COUNT: Cell<Option<&'static Count>> = const { Cell::new(None) };
    static FREED_BYTES: Cell<usize> = const { Cell::new(0) };
}

/// Gives the calling thread the count that belongs to this shard's thread.
pub fn count_for(shard: ShardId) {
    OWN_COUNT.set(Some(&OWN_COUNTS[shard.index()]));
}

/// Bytes in use, give or take `grain_bytes` for each other thread.
#[inline]
pub fn estimated_bytes(grain_bytes: usize) -> usize {
    let mut unpooled = 0;
    if let Some(own) = OWN_COUNT.get() {
        unpooled = own.unpooled();
        if unpooled.cast_signed().unsigned_abs() > grain_bytes {
            own.pool();
            unpooled = 0;
        }
    }
    let others = POOL.bytes.load(SeqCst).wrapping_add(SHARED_COUNT.bytes.load(Relaxed));
    // The counts are not read at one instant, so a free may be seen without its allocation.
    others.wrapping_add(unpooled).cast_signed().max(0).cast_unsigned()
}

/// Makes the next estimate exact.
pub fn pool_all(threads: usize) {
    OWN_COUNTS[..threads].iter().for_each(Count::pool);
}

/// Counts memory that comes from elsewhere, or discounts an allocation that is not yet touched.
#[inline]
pub fn adjust(bytes: isize) {
    let change = bytes.cast_unsigned();
    match OWN_COUNT.get() {
        Some(own) => own.bytes.store(own.bytes.load(Relaxed).wrapping_add(change), Relaxed),
        None => _ = SHARED_COUNT.bytes.fetch_add(change, Relaxed),
    }
}

/// All that the calling thread has ever freed. It wraps.
#[inline]
pub fn freed_here_bytes() -> usize {
    FREED_BYTES.get()
}

/// Leaves it to [`purge`] to return memory. Otherwise some allocation would do it for the whole
/// process, which takes tens of milliseconds after a large value has been freed.
pub fn purge_only_on_request() {
    /// `mi_option_purge_delay`, which the bindings do not name.
    const PURGE_DELAY: libmimalloc_sys::mi_option_t = 15;
    const NEVER_MS: c_long = 1 << 40;
    // SAFETY: This sets a number that mimalloc reads when it frees a page.
    unsafe { libmimalloc_sys::mi_option_set(PURGE_DELAY, NEVER_MS) };
}

/// Gives up the calling thread's empty pages, for [`purge`] to return. This walks every page that
/// the thread has, so it is for a thread that is idle.
pub fn collect() {
    // SAFETY: Collecting touches no block that is in use.
    unsafe { libmimalloc_sys::mi_collect(false) };
}

/// mimalloc keeps a thread's last page of each size, of up to 4 MiB, through this many collections.
pub const COLLECTIONS_TO_EMPTY: u8 = 4;

/// Returns to the system the calling thread's empty pages, and those that others have given up.
pub fn purge() {
    // SAFETY: As in `collect`.
    unsafe { libmimalloc_sys::mi_collect(true) };
}

/// mimalloc's own statistics, in JSON.
pub fn statistics() -> Vec<u8> {
    // SAFETY: Without a buffer the call returns null, or a C string for the caller to free.
    unsafe {
        let text = libmimalloc_sys::mi_stats_get_json(0, std::ptr::null_mut());
        let copy = if text.is_null() { Vec::new() } else { CStr::from_ptr(text).to_bytes().into() };
        libmimalloc_sys::mi_free(text.cast());
        copy
    }
}

/// What a request for `bytes` takes of the resident memory.
#[inline]
fn charge(bytes: usize) -> usize {
    const CLASSED_BYTES_MAX: usize = 512 << 10;
    if bytes <= CLASSED_BYTES_MAX { size_class(bytes) } else { bytes }
}

#[inline]
fn count(gained: usize, lost: usize) {
    let lost = charge(lost);
    FREED_BYTES.set(FREED_BYTES.get().wrapping_add(lost));
    adjust(charge(gained).wrapping_sub(lost).cast_signed());
}

pub struct Counting;

// SAFETY: Every call goes to the inner allocator unchanged, and counting does not allocate.
unsafe impl GlobalAlloc for Counting {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        count(layout.size(), 0);
        // SAFETY: The caller's obligations are the same.
        unsafe { Inner.alloc(layout) }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        count(layout.size(), 0);
        // SAFETY: The caller's obligations are the same.
        unsafe { Inner.alloc_zeroed(layout) }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        count(0, layout.size());
        // SAFETY: The caller's obligations are the same.
        unsafe { Inner.dealloc(block, layout) }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, new_size: usize) -> *mut u8 {
        count(new_size, layout.size());
        // SAFETY: The caller's obligations are the same.
        unsafe { Inner.realloc(block, layout, new_size) }
    }
}
