//! How far memory is past `maxmemory`, and which shard should give some up.
//!
//! Each shard publishes an *offer*: how cold the keys are that it would evict next. An excess falls
//! to the shards with the coldest keys, wherever the writes went, so that eviction picks about the
//! keys that one Redis would.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use shardis_shard::keyspace::{MemorySettings, Offer};
use shardis_shard::{Db, ShardId, UnixMs};

use super::{Memory, used_bytes};
use crate::base::clock;
use crate::state::admission_flags::{AdmissionFlag, RaisedFlags};

/// A shard publishes its offer again once it has changed by this factor.
const OFFER_CHANGE_MIN: f64 = 1.05;

/// Writes wait while the excess is more than one part in this many of the limit.
const LAG_PARTS: usize = 128;

/// Threads add their allocations to the shared total in steps. Together they may be behind by one
/// part in this many of the limit.
const GRAIN_PARTS: usize = 2048;
/// *Waste* is memory that the allocator holds and nothing uses. It is ignored while it is less than
/// one part in this many of the limit. What is beyond that counts as used, so that keys are evicted
/// before the process grows far past `maxmemory`.
const FREE_WASTE_PARTS: usize = 16;
/// Waste never takes more than one part in this many of the limit away from keys.
const CHARGED_WASTE_PARTS: usize = 4;
/// Thread stacks and the like look like waste.
const FREE_WASTE_BYTES_MIN: usize = 16 << 20;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Pressure {
    /// Within the limit, or so little past it that eviction keeps up.
    Bearable,
    /// Well past it: commands that need memory wait for eviction.
    Lagging,
    /// Past it with nothing to evict: they are refused.
    Exhausted,
}

impl From<RaisedFlags> for Pressure {
    fn from(admission_flags: RaisedFlags) -> Self {
        match (
            admission_flags.has(AdmissionFlag::OutOfMemory),
            admission_flags.has(AdmissionFlag::Evicting),
        ) {
            (true, _) => Self::Exhausted,
            (_, true) => Self::Lagging,
            _ => Self::Bearable,
        }
    }
}

/// Which shard was last found to be the coldest, and in which millisecond. For the rest of that
/// one, or until an offer changes, no thread has to compare them all.
#[derive(Default)]
#[repr(align(128))]
pub(super) struct Coldest(AtomicU64);

impl Coldest {
    const SHARDS: u64 = ShardId::LIMIT as u64;

    fn as_of(&self, now: UnixMs) -> Option<ShardId> {
        let packed = self.0.load(SeqCst);
        (packed / Self::SHARDS == now.0.cast_unsigned())
            .then(|| ShardId::new((packed % Self::SHARDS) as usize))
    }

    fn set(&self, shard: ShardId, now: UnixMs) {
        self.0.store(now.0.cast_unsigned() * Self::SHARDS + shard.index() as u64, SeqCst);
    }

    fn forget(&self) {
        self.0.store(0, SeqCst);
    }
}

impl Memory {
    /// Returns whether it had been asked already, and has yet to look.
    pub fn ask_to_evict(&self, shard: ShardId) -> bool {
        let is_asked = &self.per_shard[shard.index()].is_asked_to_evict;
        is_asked.load(SeqCst) || is_asked.swap(true, SeqCst)
    }

    pub fn note_eviction_begun(&self, shard: ShardId) {
        let is_asked = &self.per_shard[shard.index()].is_asked_to_evict;
        if is_asked.load(Relaxed) {
            is_asked.store(false, SeqCst);
        }
    }

    /// Has freed pages returned to the system once the calling thread has freed enough of them.
    pub fn note_eviction_ended(&self, settings: &MemorySettings) {
        self.reclaimer.note_frees(settings.limit_bytes / self.per_shard.len() / LAG_PARTS);
    }

    /// How far usage is past the limit. It is zero while keys may not be removed: the data then
    /// follows a file or a primary.
    pub fn excess_bytes(&self, db: &mut Db, push_bytes: usize, settings: &MemorySettings) -> usize {
        let limit = settings.limit_bytes;
        let used = used_bytes(db.shards(), limit / GRAIN_PARTS / self.per_shard.len());
        let counted = used.saturating_sub(self.not_counted_bytes() + push_bytes);
        // A table that doubled from here on would not fill before the limit is reached.
        let is_crowded = limit != 0 && counted > limit - limit / 4;
        db.shards_mut().iter_mut().for_each(|shard| shard.set_crowded(is_crowded));
        let applies = limit != 0 && db.shards()[0].may_evict;
        if applies {
            (counted + self.charged_waste_bytes(settings)).saturating_sub(limit)
        } else {
            0
        }
    }

    /// The global allocator's waste is resident too. While defragmentation is behind, the cache
    /// holds less instead, but only where there is always a key to evict: waste must not cause OOM.
    fn charged_waste_bytes(&self, settings: &MemorySettings) -> usize {
        let (limit, policy) = (settings.limit_bytes, settings.policy);
        let charged = self
            .reclaimer
            .wasted_bytes()
            .saturating_sub((limit / FREE_WASTE_PARTS).max(FREE_WASTE_BYTES_MIN));
        let always_evicts = settings.defrags && policy.ranking().is_some() && !policy.is_volatile();
        if always_evicts { charged.min(limit / CHARGED_WASTE_PARTS) } else { 0 }
    }

    pub fn publish_offers(&self, db: &mut Db, settings: &MemorySettings) {
        let now = db.now();
        for shard in db.shards_mut() {
            let (published, new) = (&self.per_shard[shard.id().index()].offer, shard.offer(now));
            let old = Offer::from_bits(published.load(Relaxed));
            let is_news = match (old, new) {
                _ if old == new => false,
                (Offer::Keys { .. }, Offer::Keys { .. }) => {
                    let [old, new] = [old, new].map(|offer| offer.coldness(settings.policy, now));
                    old.max(new) > old.min(new) * OFFER_CHANGE_MIN
                }
                _ => true,
            };
            if is_news {
                published.store(new.to_bits(), SeqCst);
                self.coldest.forget();
            }
        }
    }

    pub fn coldness(&self, shard: ShardId, db: &Db, settings: &MemorySettings) -> f64 {
        let offer = Offer::from_bits(self.per_shard[shard.index()].offer.load(SeqCst));
        offer.coldness(settings.policy, db.now())
    }

    /// The shard that should deal with the excess, if there is any and one can.
    pub fn coldest(
        &self,
        db: &Db,
        settings: &MemorySettings,
        excess: usize,
    ) -> Option<(ShardId, f64)> {
        if excess == 0 {
            return None;
        }
        let offer_of =
            |shard| Some((shard, self.coldness(shard, db, settings))).filter(|it| it.1 > 0.0);
        self.coldest.as_of(db.now()).and_then(offer_of).or_else(|| {
            let offers = (0..self.per_shard.len()).map(ShardId::new).filter_map(offer_of);
            offers.max_by(|a, b| a.1.total_cmp(&b.1)).inspect(|it| self.coldest.set(it.0, db.now()))
        })
    }

    pub fn pressure(
        &self,
        excess: usize,
        present: Pressure,
        settings: &MemorySettings,
    ) -> Pressure {
        let offers = self.per_shard.iter().map(|it| Offer::from_bits(it.offer.load(SeqCst)));
        // Starting and ending the wait wakes every thread, so it goes on until it has paid off.
        let parts = if present == Pressure::Lagging { 4 * LAG_PARTS } else { LAG_PARTS };
        match excess {
            0 => Pressure::Bearable,
            _ if offers.into_iter().all(|offer| offer == Offer::Nothing) => Pressure::Exhausted,
            _ if excess > settings.limit_bytes / parts => Pressure::Lagging,
            _ => Pressure::Bearable,
        }
    }

    /// For how long usage has been well past the limit.
    pub fn exceeded_ms(&self) -> u64 {
        let exceeded_at_ns = *self.exceeded_at_ns.lock();
        exceeded_at_ns.map_or(0, |since_ns| (clock::monotonic_ns() - since_ns) / 1_000_000)
    }
}
