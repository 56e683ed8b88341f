//! The latency monitor: for each kind of event, the recent seconds in which one took too long.

use std::collections::{BTreeMap, VecDeque};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use crate::base::clock;
use crate::base::lock::{Mutex, MutexGuard};

const SPIKES_MAX: usize = 160;

/// Something that can hold clients up. Whoever reports one declares it.
pub struct Event {
    /// Redis's name for it, if Redis has it.
    pub name: &'static str,
    /// What LATENCY DOCTOR says about it.
    pub advice: &'static str,
}

pub(super) const COMMAND: Event = Event {
    name: "command",
    advice: "A command held its shards for long. SLOWLOG GET names it; walk large keys and the keyspace with SCAN and its kin, and keep scripts short.",
};

pub(super) const FAST: Event = Event {
    name: "fast-command",
    advice: "A command that does little work was slow. Unless its key or request was huge, the thread lost its core or waited for memory: give each shard a core of its own, and turn swap off.",
};

pub const BACKGROUND: Event = Event {
    name: "expire-cycle",
    advice: "A shard's background work (expiring keys, resizing tables and freeing memory) ran for long between requests. It takes as long as the requests before it did, so look for slow commands first, and then for large keys that expire while lazyfree-lazy-expire is off.",
};

pub const EVICTION: Event = Event {
    name: "eviction-cycle",
    advice: "A shard evicted keys for long between requests. Lower maxmemory-eviction-tenacity, or turn lazyfree-lazy-eviction on if keys are large.",
};

/// The longest that an event took in one second.
#[derive(Clone, Copy)]
pub struct Spike {
    pub unix_seconds: i64,
    pub ms: u64,
}

#[derive(Clone)]
pub struct History {
    pub event: &'static Event,
    /// Oldest first, and never empty.
    pub spikes: VecDeque<Spike>,
    pub worst_ms: u64,
}

impl History {
    fn add(&mut self, spike: Spike) {
        self.worst_ms = self.worst_ms.max(spike.ms);
        match self.spikes.back_mut() {
            Some(last) if last.unix_seconds == spike.unix_seconds => {
                last.ms = last.ms.max(spike.ms)
            }
            _ => self.spikes.push_back(spike),
        }
        if self.spikes.len() > SPIKES_MAX {
            self.spikes.pop_front();
        }
    }

    pub fn latest(&self) -> Spike {
        self.spikes[self.spikes.len() - 1]
    }
}

#[derive(Default)]
pub struct Events {
    threshold_ms: AtomicU64,
    histories: Mutex<BTreeMap<&'static [u8], History>>,
}

impl Events {
    fn histories(&self) -> MutexGuard<'_, BTreeMap<&'static [u8], History>> {
        self.histories.lock()
    }

    pub(super) fn set_threshold(&self, threshold_ms: u64) {
        self.threshold_ms.store(threshold_ms, Relaxed);
    }

    /// Any thread may call this. Under `latency-monitor-threshold` it costs one load.
    #[inline]
    pub fn report(&self, event: &'static Event, duration: Duration) {
        let threshold_ms = self.threshold_ms.load(Relaxed);
        if threshold_ms > 0 && duration >= Duration::from_millis(threshold_ms) {
            let ms = duration.as_millis() as u64;
            let empty = History { event, spikes: VecDeque::new(), worst_ms: 0 };
            let mut histories = self.histories();
            let spike = Spike { unix_seconds: clock::unix_micros() / 1_000_000, ms };
            histories.entry(event.name.as_bytes()).or_insert(empty).add(spike);
        }
    }

    /// Reports how long `work` takes. It reads the clock only while the monitor is on.
    #[inline]
    pub fn time(&self, event: &'static Event, work: impl FnOnce()) {
        let start = (self.threshold_ms.load(Relaxed) > 0).then(Instant::now);
        work();
        start.inspect(|start| self.report(event, start.elapsed()));
    }

    pub fn all(&self) -> Vec<History> {
        self.histories().values().cloned().collect()
    }

    pub fn find(&self, name: &[u8]) -> Option<History> {
        self.histories().get(name).cloned()
    }

    /// Returns how many events' histories it drops.
    pub fn forget(&self, is_chosen: impl Fn(&[u8]) -> bool) -> usize {
        self.histories().extract_if(.., |name, _| is_chosen(name)).count()
    }
}

#[test]
fn a_history_keeps_the_worst_of_each_recent_second() {
    let mut history = History { event: &COMMAND, spikes: VecDeque::new(), worst_ms: 0 };
    history.add(Spike { unix_seconds: 0, ms: 900 });
    for unix_seconds in 1..=200 {
        [5, 7, 6].into_iter().for_each(|ms| history.add(Spike { unix_seconds, ms }));
    }
    assert_eq!((history.spikes.len(), history.worst_ms), (SPIKES_MAX, 900));
    assert_eq!(history.latest().unix_seconds, 200);
    assert!(history.spikes.iter().all(|spike| spike.ms == 7));
}
