//! Sums over all clients, kept current so that INFO visits none of them.
//!
//! A client remembers what it has added. Whenever its profile is unlocked, that is compared with
//! how it stands, so no change to a profile can be left out of the sums.

use std::collections::HashMap;
use std::ops::{Deref, DerefMut};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use shardis_shard::DbIndex;
use shardis_shard::keyspace::WatchFlag;

use super::{Client, PeerKind, Profile};
use crate::base::lock::{Mutex, MutexGuard};

/// The sums are kept in this many parts, so that threads seldom write to the same cache line.
const STRIPES: usize = 32;
/// Replies and queued commands count in whole steps of this, so ordinary requests change no sum.
const BUFFER_STEP_BYTES: usize = 4 << 10;

#[derive(Clone, Copy)]
pub enum Total {
    /// Without replicas.
    Connected,
    Blocked,
    BlockedWithTimeout,
    Subscribed,
    Watching,
    /// Without replicas'.
    Bytes,
}

const TOTALS: usize = Total::Bytes as usize + 1;

#[derive(Default)]
#[repr(align(128))]
struct Stripe {
    /// Of the clients whose ids fall here.
    sums: [AtomicUsize; TOTALS],
    /// How many clients watch each key whose hash falls here.
    watchers: Mutex<HashMap<u64, usize, ahash::RandomState>>,
}

#[derive(Default)]
pub struct Totals {
    stripes: [Stripe; STRIPES],
    hasher: ahash::RandomState,
}

impl Totals {
    pub fn get(&self, total: Total) -> usize {
        self.stripes.iter().map(|stripe| stripe.sums[total as usize].load(Relaxed)).sum()
    }

    /// A key counts once, however many watch it.
    pub fn watched_keys(&self) -> usize {
        self.stripes.iter().map(|stripe| stripe.watchers.lock().len()).sum()
    }

    fn stripe(&self, number: u64) -> &Stripe {
        &self.stripes[number as usize % STRIPES]
    }

    fn remove_watcher(&self, hash: u64) {
        const KEYS_KEPT: usize = 64;
        let mut watchers = self.stripe(hash).watchers.lock();
        match watchers.get_mut(&hash) {
            Some(count @ 2..) => *count -= 1,
            _ => _ = watchers.remove(&hash),
        }
        let room = KEYS_KEPT.max(2 * watchers.len());
        if watchers.capacity() > 4 * room {
            watchers.shrink_to(room);
        }
    }
}

/// What one client has added to the totals.
#[derive(Default)]
pub(super) struct Contribution {
    amounts: [usize; TOTALS],
    watched_hashes: Vec<u64>,
}

/// A client's profile, locked.
pub struct ProfileGuard<'a> {
    pub(super) client: &'a Client,
    pub(super) profile: MutexGuard<'a, Profile>,
}

impl ProfileGuard<'_> {
    /// Returns the flag for the key's shard to raise, unless the key is watched already.
    pub fn watch_key(&mut self, db: DbIndex, key: &[u8]) -> Option<&WatchFlag> {
        let Profile { watch, contribution, .. } = &mut *self.profile;
        let watch = watch.get_or_insert_default();
        if !watch.keys.insert((db, key.into())) {
            return None;
        }
        if let Some(totals) = &self.client.totals {
            let hash = totals.hasher.hash_one((db, key));
            *totals.stripe(hash).watchers.lock().entry(hash).or_default() += 1;
            contribution.watched_hashes.push(hash);
        }
        Some(&watch.flag)
    }

    /// In the order of [`Total`].
    fn amounts(&self) -> [usize; TOTALS] {
        let (activity, waiter) = (&self.client.activity, self.waiter.as_ref());
        let is_counted = self.peer_kind != PeerKind::Replica;
        let bytes =
            activity.counted_buffer_bytes.load(Relaxed) + activity.profile_bytes.load(Relaxed);
        [
            is_counted.into(),
            (waiter.is_some() || activity.is_waiting.load(Relaxed)).into(),
            waiter.is_some_and(|waiter| waiter.deadline.is_some()).into(),
            (!self.subscriptions.is_empty()).into(),
            self.watch.is_some().into(),
            if is_counted { size_of::<Client>() + bytes } else { 0 },
        ]
    }
}

impl Drop for ProfileGuard<'_> {
    fn drop(&mut self) {
        let Some(totals) = &self.client.totals else { return };
        let amounts = if self.client.is_killed() { [0; TOTALS] } else { self.amounts() };
        let contribution = &mut self.profile.contribution;
        let before = std::mem::replace(&mut contribution.amounts, amounts);
        for (index, sum) in totals.stripe(self.client.id.0).sums.iter().enumerate() {
            if amounts[index] != before[index] {
                sum.fetch_add(amounts[index].wrapping_sub(before[index]), Relaxed);
            }
        }
        if amounts[Total::Watching as usize] == 0 {
            let hashes = std::mem::take(&mut contribution.watched_hashes);
            hashes.into_iter().for_each(|hash| totals.remove_watcher(hash));
        }
    }
}

impl Deref for ProfileGuard<'_> {
    type Target = Profile;

    fn deref(&self) -> &Profile {
        &self.profile
    }
}

impl DerefMut for ProfileGuard<'_> {
    fn deref_mut(&mut self) -> &mut Profile {
        &mut self.profile
    }
}

impl Client {
    /// For its own thread, which has just published the sizes of its buffers.
    #[inline]
    pub fn update_totals(&self, is_waiting: bool) {
        let activity = &self.activity;
        let passing = activity.output_bytes.load(Relaxed) + activity.queued_bytes.load(Relaxed);
        let bytes = activity.input_capacity.load(Relaxed) + passing - passing % BUFFER_STEP_BYTES;
        if (bytes != activity.counted_buffer_bytes.load(Relaxed))
            | (is_waiting != activity.is_waiting.load(Relaxed))
        {
            activity.counted_buffer_bytes.store(bytes, Relaxed);
            activity.is_waiting.store(is_waiting, Relaxed);
            self.recount();
        }
    }

    #[cold]
    pub(super) fn recount(&self) {
        drop(self.profile());
    }
}
