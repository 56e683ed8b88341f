//! The server's memory as a whole: one limit for all shards, and figures that add up.
//!
//! Shards know how to evict and defragment, and this module tells them when. Nothing here is
//! written for each request. Threads pool their usage through the allocator, and each shard says
//! in a cache line of its own what it would evict next.

mod cgroup;
mod limit;
mod reclaimer;

use std::cell::Cell;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};

pub use cgroup::warn_if_limit_is_too_high;
pub use limit::Pressure;
use reclaimer::Reclaimer;
use shardis_shard::keyspace::Footprint;
use shardis_shard::{Shard, ShardId, dict};

use crate::base::lock::Mutex;
use crate::base::versioned::Versioned;
use crate::base::{allocator, clock, os};
use crate::config::Config;
use crate::io::service::Service;

/// What one shard tells the others.
#[derive(Default)]
#[repr(align(128))]
struct ShardMemory {
    /// Its [`shardis_shard::keyspace::Offer`].
    offer: AtomicU64,
    /// Its thread has been woken to make room.
    is_asked_to_evict: AtomicBool,
    /// Resident in its heap's pages, but in no entry.
    heap_waste_bytes: AtomicUsize,
    cpu_percent: AtomicU64,
}

/// What holds bytes that are only passing through. Evicting for these would only make them grow.
#[derive(Clone, Copy)]
pub enum Buffer {
    Snapshot,
    /// The journal, with what the append-only file and replicas have yet to take of it.
    Journal,
    /// Output buffers that have lately carried invalidations, which evicting makes more of.
    Invalidations,
}

pub struct Memory {
    /// For each [`Buffer`].
    buffer_bytes: [AtomicUsize; 3],
    per_shard: Box<[ShardMemory]>,
    coldest: limit::Coldest,
    /// When usage last went well past the limit, if it still is. Held while that changes.
    pub exceeded_at_ns: Mutex<Option<u64>>,
    pub peak_bytes: AtomicUsize,
    pub startup_bytes: OnceLock<usize>,
    reclaimer: Reclaimer,
}

impl Memory {
    pub fn new(shards: usize) -> Self {
        Self {
            buffer_bytes: Default::default(),
            per_shard: (0..shards).map(|_| ShardMemory::default()).collect(),
            coldest: limit::Coldest::default(),
            exceeded_at_ns: Mutex::new(None),
            peak_bytes: AtomicUsize::new(0),
            startup_bytes: OnceLock::new(),
            reclaimer: Reclaimer::default(),
        }
    }

    pub fn set_buffer_bytes(&self, buffer: Buffer, bytes: usize) {
        self.buffer_bytes[buffer as usize].store(bytes, Relaxed);
    }

    /// For a buffer of which each thread has a part.
    pub fn change_buffer_bytes(&self, buffer: Buffer, old_part: usize, new_part: usize) {
        if new_part != old_part {
            self.buffer_bytes[buffer as usize].fetch_add(new_part.wrapping_sub(old_part), Relaxed);
        }
    }

    /// What does not count toward the limit.
    pub fn not_counted_bytes(&self) -> usize {
        self.buffer_bytes.iter().map(|bytes| bytes.load(Relaxed)).sum()
    }

    /// The share of a core that the shard's thread took in the last second.
    pub fn cpu_percent(&self, shard: ShardId) -> u64 {
        self.per_shard[shard.index()].cpu_percent.load(Relaxed)
    }

    /// Brings every thread's usage up to date, and that of the shards at hand.
    pub fn used_bytes_exactly(&self, shards: &[Box<Shard>]) -> usize {
        allocator::pool_all(self.per_shard.len());
        let used = used_bytes(shards, 0);
        self.peak_bytes.fetch_max(used, Relaxed);
        used
    }
}

/// For the whole server, give or take `grain_bytes` for each other thread.
#[inline]
fn used_bytes(shards: &[Box<Shard>], grain_bytes: usize) -> usize {
    shards.iter().for_each(|shard| allocator::adjust(shard.take_entry_bytes_change()));
    allocator::estimated_bytes(grain_bytes) + dict::mapped_bytes()
}

impl Memory {
    /// To be called once the shards' threads run, and before any data is loaded.
    pub fn start(
        &'static self,
        config: &'static Versioned<Config>,
        service: &Service,
    ) -> Result<(), String> {
        self.startup_bytes.get_or_init(|| self.used_bytes_exactly(&[]));
        warn_if_limit_is_too_high(config.get().memory.limit_bytes);
        reclaimer::start(self, config, service)
    }

    /// To be called about ten times a second, by the shard's own thread.
    pub fn tick(&self, shard: &mut Box<Shard>) {
        let used_bytes = used_bytes(std::slice::from_ref(shard), 0);
        if used_bytes > self.peak_bytes.load(Relaxed) {
            self.peak_bytes.fetch_max(used_bytes, Relaxed);
        }
        let shard_memory = &self.per_shard[shard.id().index()];
        shard_memory
            .heap_waste_bytes
            .store(shard.entry_page_bytes() - shard.entry_bytes(), Relaxed);
        shard.plan_defrag(Footprint { used_bytes, wasted_bytes: self.reclaimer.wasted_bytes() });
        measure_cpu(shard_memory);
    }
}

fn measure_cpu(shard_memory: &ShardMemory) {
    const PERIOD_NS: u64 = 1_000_000_000;
    thread_local! {
        /// The clock and the thread's processor time when the period began.
        static BEGAN_NS: Cell<(u64, u64)> = const { Cell::new((0, 0)) };
    }
    let (now_ns, (began_ns, began_cpu_ns)) = (clock::monotonic_ns(), BEGAN_NS.get());
    if now_ns - began_ns >= PERIOD_NS {
        let cpu_ns = os::thread_cpu_ns();
        shard_memory
            .cpu_percent
            .store((cpu_ns - began_cpu_ns) * 100 / (now_ns - began_ns), Relaxed);
        BEGAN_NS.set((now_ns, cpu_ns));
    }
}
