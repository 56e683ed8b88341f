//! The memory that clients hold, and `maxmemory-clients`.
//!
//! While there is a limit, each thread adds its connections' changes to one total, in steps. The
//! total only says when to look: victims are chosen from what the clients themselves show.

use std::cmp::Reverse;
use std::collections::VecDeque;
use std::sync::atomic::{AtomicIsize, Ordering::Relaxed};

use crate::clients::{Client, PeerKind, Profile};
use crate::clock;
use crate::lock::{Mutex, MutexGuard};
use crate::ordering::{Notice, ThreadContext};
use crate::pubsub::Topic;
use crate::stats::Counter;

/// When only clients that are spared remain, looking again at once would find the same.
const FRUITLESS_PAUSE_NS: u64 = 100_000_000;
const PEAK_SECONDS: u64 = 8;
/// About what a watched key, a channel or a prefix costs in its tables, besides its name.
const ITEM_BYTES: usize = 64;

/// The largest buffers that any one client had.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Peak {
    pub input_bytes: usize,
    pub output_bytes: usize,
}

impl Peak {
    pub fn max(self, other: Self) -> Self {
        Self {
            input_bytes: self.input_bytes.max(other.input_bytes),
            output_bytes: self.output_bytes.max(other.output_bytes),
        }
    }
}

impl Client {
    pub fn buffers(&self) -> Peak {
        Peak {
            input_bytes: self.activity.input_capacity.load(Relaxed),
            output_bytes: self.activity.output_bytes.load(Relaxed),
        }
    }

    /// What it held when its thread last published its figures and its profile was last weighed.
    #[inline]
    pub fn memory_bytes(&self) -> usize {
        let (buffers, activity) = (self.buffers(), &self.activity);
        let kept = activity.queued_bytes.load(Relaxed) + activity.profile_bytes.load(Relaxed);
        size_of::<Self>() + buffers.input_bytes + buffers.output_bytes + kept
    }

    /// Measures the names, keys, channels and prefixes that it keeps, which takes a walk over them.
    pub fn weigh(&self, profile: &Profile) {
        let texts = [&profile.name, &profile.library_name, &profile.library_version];
        let keys = profile.watch.iter().flat_map(|watch| &watch.keys).map(|(_, key)| key.len());
        let topics = Topic::ALL.into_iter().flat_map(|topic| profile.subscriptions.of(topic));
        let prefixes = profile.tracking.iter().flat_map(|tracking| &tracking.prefixes);
        let items = keys.chain(topics.chain(prefixes).map(|name| name.len()));
        let bytes = items.map(|len| len + ITEM_BYTES).chain(texts.map(String::len)).sum();
        self.activity.profile_bytes.store(bytes, Relaxed);
    }
}

#[derive(Default)]
#[repr(align(128))]
pub struct ClientMemory {
    total_bytes: AtomicIsize,
    next_eviction_ns: Mutex<u64>,
    /// With the second that each was seen in.
    peaks: Mutex<VecDeque<(u64, Peak)>>,
}

impl ClientMemory {
    /// Returns the new total.
    pub fn add(&self, change_bytes: isize) -> usize {
        (self.total_bytes.fetch_add(change_bytes, Relaxed) + change_bytes).max(0).cast_unsigned()
    }

    fn recent_peaks(&self) -> (MutexGuard<'_, VecDeque<(u64, Peak)>>, u64) {
        let mut peaks = self.peaks.lock();
        let second = clock::monotonic_ns() / 1_000_000_000;
        peaks.retain(|&(seen, _)| seen + PEAK_SECONDS > second);
        (peaks, second)
    }

    pub fn note_peak(&self, peak: Peak) {
        let (mut peaks, second) = self.recent_peaks();
        let earlier = peaks.pop_back_if(|(seen, _)| *seen == second).unwrap_or_default().1;
        peaks.push_back((second, peak.max(earlier)));
    }

    pub fn recent_peak(&self) -> Peak {
        self.recent_peaks().0.iter().fold(Peak::default(), |most, &(_, peak)| most.max(peak))
    }
}

impl ThreadContext {
    /// Closes a client on any thread, without the replies that it is owed.
    pub fn kill(&mut self, client: &Client) {
        self.server.clients.forget(client);
        let address = client.address();
        self.notify(address.thread, Notice::Look(address.key));
        // A link between servers is not on that thread.
        self.server.service.wake();
    }

    /// Closes the clients that hold the most, on whatever thread, until the rest fit.
    #[cold]
    pub fn evict_clients(&mut self, bytes_max: usize) {
        let server = self.server;
        // A thread that finds another at it would only pick the same victims.
        let Some(mut next_ns) = server.monitoring.client_memory.next_eviction_ns.try_lock() else {
            return;
        };
        if clock::monotonic_ns() < *next_ns {
            return;
        }
        let clients = server
            .clients
            .list()
            .into_iter()
            .filter(|client| client.profile().peer_kind == PeerKind::Ordinary);
        let mut sized: Vec<_> = clients.map(|client| (client.memory_bytes(), client)).collect();
        let mut total: usize = sized.iter().map(|(bytes, _)| bytes).sum();
        sized.retain(|(_, client)| !client.activity.no_evict.load(Relaxed));
        sized.sort_by_key(|&(bytes, _)| Reverse(bytes));
        for (bytes, client) in sized {
            if total < bytes_max {
                break;
            }
            log::info!(
                "Evicting client {} at {}, which holds {bytes} bytes: clients have passed maxmemory-clients",
                client.id.0,
                client.endpoints.peer
            );
            self.counters.add(Counter::EvictedClients, 1);
            self.kill(&client);
            total -= bytes;
        }
        if total >= bytes_max {
            *next_ns = clock::monotonic_ns() + FRUITLESS_PAUSE_NS;
        }
    }
}
