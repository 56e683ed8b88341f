//! The one clock that orders all work.

use std::cell::Cell;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use shardis_shard::{ShardId, UnixMs};

/// How often a shard thread does its periodic work.
pub const TICK_NS: u64 = 100_000_000;

const NS_PER_MS: i64 = 1_000_000;

/// The time at which some work takes effect. Stamps order by their monotonic time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Stamp {
    pub monotonic_ns: u64,
    pub unix: UnixMs,
}

impl Stamp {
    pub fn unix_micros(self) -> i64 {
        to_unix_ns(self.monotonic_ns) / 1000
    }
}

static STARTED: LazyLock<Instant> = LazyLock::new(Instant::now);

/// Unix time minus monotonic time. Deriving one from the other keeps both in the same order on
/// every thread. It changes only when the system's clock is stepped or the machine resumes.
static UNIX_OFFSET_NS: LazyLock<AtomicI64> =
    LazyLock::new(|| AtomicI64::new(measure_offset_ns().0));

/// Nanoseconds since the server started.
#[inline]
pub fn monotonic_ns() -> u64 {
    let elapsed = STARTED.elapsed();
    elapsed.as_secs() * 1_000_000_000 + u64::from(elapsed.subsec_nanos())
}

pub fn since(earlier_ns: u64) -> Duration {
    Duration::from_nanos(monotonic_ns().saturating_sub(earlier_ns))
}

#[inline]
pub fn now() -> Stamp {
    let monotonic_ns = monotonic_ns();
    Stamp { monotonic_ns, unix: UnixMs(to_unix_ns(monotonic_ns) / NS_PER_MS) }
}

pub fn unix_micros() -> i64 {
    now().unix_micros()
}

fn to_unix_ns(monotonic_ns: u64) -> i64 {
    monotonic_ns.cast_signed() + UNIX_OFFSET_NS.load(Relaxed)
}

/// The offset, and by how much it may be wrong because the thread was interrupted.
fn measure_offset_ns() -> (i64, u64) {
    let before = monotonic_ns();
    let unix = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
    (unix.as_nanos() as i64 - before.cast_signed(), monotonic_ns() - before)
}

/// Follows a step of the system's clock. To be called now and then.
pub fn resynchronise() {
    let (offset_ns, error_ns) = measure_offset_ns();
    if offset_ns.abs_diff(UNIX_OFFSET_NS.load(Relaxed)) > error_ns + 100_000 {
        UNIX_OFFSET_NS.store(offset_ns, Relaxed);
    }
}

/// What TIME says to the script that a thread is running.
#[derive(Clone, Copy)]
pub enum ScriptTime {
    /// There is no script, or it has its transaction's instant.
    NotKept,
    NotAsked,
    Micros(i64),
}

thread_local! {
    static SCRIPT_TIME: Cell<ScriptTime> = const { Cell::new(ScriptTime::NotKept) };
}

impl ScriptTime {
    #[inline]
    pub fn set(self) {
        SCRIPT_TIME.set(self);
    }

    /// The `now_micros` of the first time that the script asked.
    pub fn micros(now_micros: i64) -> Option<i64> {
        let micros = match SCRIPT_TIME.get() {
            Self::NotKept => return None,
            Self::NotAsked => now_micros,
            Self::Micros(micros) => micros,
        };
        Self::Micros(micros).set();
        Some(micros)
    }
}

/// A request's place in the one order of everything.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct OrderKey {
    pub stamp: Stamp,
    /// Orders the jobs that a shard runs at one stamp.
    pub job: u32,
    /// Orders the requests of one job, or of one ticket's separable parts.
    pub request: u64,
}

impl From<Stamp> for OrderKey {
    fn from(stamp: Stamp) -> Self {
        Self { stamp, job: 0, request: 0 }
    }
}

impl OrderKey {
    /// The place of a shard's next job, which was queued at `time`. No other shard's job has the
    /// same, or two threads could deliver their pushes in different orders.
    pub fn next_job(self, time: Stamp, shard: ShardId) -> Self {
        const SHARDS: u32 = ShardId::LIMIT as u32;
        let last = if time > self.stamp { time.into() } else { self };
        Self { job: (last.job / SHARDS + 1) * SHARDS + shard.index() as u32, request: 0, ..last }
    }
}
