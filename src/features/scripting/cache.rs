//! The scripts that the process knows, by digest. Threads keep their own view of this, so running a
//! known script takes no lock, and writes nothing here unless a script was added since its last run.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed, Ordering::SeqCst};
use std::sync::{Arc, LazyLock};

use shardis_shard::command::CommandResult;

use super::confinement::Proof;
use super::placement::Behaviour;
use super::shebang::{self, Flags};
use crate::base::lock::{Mutex, MutexGuard};
use crate::state::stats::{Counter, Counters};

/// The most scripts that are kept only because EVAL ran them.
const EVICTABLE_MAX: usize = 500;

/// A SHA-1 digest, in lower-case hexadecimal.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Sha([u8; 40]);

impl Sha {
    pub fn of(text: &[u8]) -> Self {
        let digest = sha1_smol::Sha1::from(text).digest().bytes();
        Self(std::array::from_fn(|place| {
            let shift = if place % 2 == 0 { 4 } else { 0 };
            b"0123456789abcdef"[usize::from(digest[place / 2] >> shift & 0xf)]
        }))
    }

    /// Takes any text of the right length: what is not hexadecimal names no script.
    #[inline]
    pub fn parse(text: &[u8]) -> Option<Self> {
        let mut hex: [u8; 40] = text.try_into().ok()?;
        hex.make_ascii_lowercase();
        Some(Self(hex))
    }

    pub fn hex(&self) -> &[u8] {
        &self.0
    }
}

pub struct Script {
    pub sha: Sha,
    pub source: Arc<[u8]>,
    /// `None` without a shebang.
    pub flags: Option<Flags>,
    pub behaviour: Behaviour,
    is_evicted: AtomicBool,
    /// By [`CLOCK`].
    last_use: AtomicU64,
}

impl Script {
    pub fn new(source: &[u8]) -> CommandResult<Self> {
        Ok(Self {
            sha: Sha::of(source),
            flags: shebang::script_flags(source)?,
            behaviour: behaviour_of(source),
            source: source.into(),
            is_evicted: AtomicBool::new(false),
            last_use: AtomicU64::new(0),
        })
    }

    #[inline]
    pub fn is_evicted(&self) -> bool {
        self.is_evicted.load(SeqCst)
    }

    #[inline]
    pub fn note_use(&self) {
        let now = CLOCK.load(Relaxed);
        if self.last_use.load(Relaxed) != now {
            self.last_use.store(now, Relaxed);
        }
    }
}

pub fn behaviour_of(source: &[u8]) -> Behaviour {
    let flags = shebang::script_flags(source).ok().flatten();
    Behaviour::new(Proof::of_script(shebang::body(source)), flags, false)
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Retention {
    Evictable,
    UntilFlushed,
}

#[derive(Default)]
struct Cache {
    scripts: HashMap<Sha, Arc<Script>>,
    /// Oldest first.
    evictable: Vec<Arc<Script>>,
    source_bytes: usize,
}

static CACHE: LazyLock<Mutex<Cache>> = LazyLock::new(Mutex::default);
/// Moves only when an evictable script is added, so uses between two additions count as one time.
static CLOCK: AtomicU64 = AtomicU64::new(0);
static FLUSHES: AtomicU64 = AtomicU64::new(0);
static EVICTIONS: AtomicU64 = AtomicU64::new(0);

fn cache() -> MutexGuard<'static, Cache> {
    CACHE.lock()
}

pub fn find(sha: Sha) -> Option<Arc<Script>> {
    cache().scripts.get(&sha).cloned()
}

/// Returns the script that is now cached, which another thread may have added first.
pub fn add(script: Script, retention: Retention, counters: &Counters) -> Arc<Script> {
    let mut cache = cache();
    if let Some(known) = cache.scripts.get(&script.sha).cloned() {
        if retention == Retention::UntilFlushed {
            cache.evictable.retain(|evictable| !Arc::ptr_eq(evictable, &known));
        }
        return known;
    }
    let script = Arc::new(script);
    if retention == Retention::Evictable {
        if cache.evictable.len() == EVICTABLE_MAX {
            cache.evict();
            counters.add(Counter::EvictedScripts, 1);
        }
        script.last_use.store(CLOCK.fetch_add(2, Relaxed) + 1, Relaxed);
        cache.evictable.push(script.clone());
    }
    cache.source_bytes += script.source.len();
    cache.scripts.insert(script.sha, script.clone());
    script
}

impl Cache {
    fn evict(&mut self) {
        let last_use = |&place: &usize| self.evictable[place].last_use.load(Relaxed);
        let Some(place) = (0..self.evictable.len()).min_by_key(last_use) else { return };
        let script = self.evictable.remove(place);
        script.is_evicted.store(true, SeqCst);
        self.scripts.remove(&script.sha);
        self.source_bytes -= script.source.len();
        EVICTIONS.fetch_add(1, SeqCst);
    }
}

pub fn flush() {
    let mut cache = cache();
    *cache = Cache::default();
    FLUSHES.fetch_add(1, SeqCst);
}

#[inline]
pub fn flushes() -> u64 {
    FLUSHES.load(SeqCst)
}

#[inline]
pub fn evictions() -> u64 {
    EVICTIONS.load(SeqCst)
}

/// The number of scripts, and the bytes of their sources.
pub fn size() -> (usize, usize) {
    let cache = cache();
    (cache.scripts.len(), cache.source_bytes)
}
