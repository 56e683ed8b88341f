//! Holding `maxmemory`.
//!
//! After each job, and before its replies leave, the thread compares the server's usage with the
//! limit. Any excess falls to the shards with the coldest keys, wherever the writes went: the thread
//! evicts if it has one of those at hand, and otherwise wakes the one that does.
//!
//! Admission learns the outcome through two conditions. While eviction lags by more than a little,
//! commands that need memory are held. Only when no shard has anything to give are they refused.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use shardis_shard::keyspace::{MemorySettings, Offer};
use shardis_shard::{Db, ShardId};

use super::{Memory, used_bytes};
use crate::admission_flags::{AdmissionFlag, RaisedFlags};
use crate::clock;
use crate::ordering::{Notice, Runner};
use crate::stats::Counter;

/// A shard evicts if its keys are at least this cold, compared with the coldest. Estimates differ
/// by chance, and under an even load all shards should share the work.
const COLD_ENOUGH: f64 = 0.8;
/// An offer is told again once it has changed by this factor.
const NEWSWORTHY: f64 = 1.05;
/// Writes wait while the excess is more than one part in this many of the limit.
const LAG_PARTS: usize = 128;
/// All threads together may have this part of the limit unpooled.
const GRAIN_PARTS: usize = 2048;
/// Waste counts toward the limit beyond one part of it in this many, and up to one in that many.
const FREE_WASTE_PARTS: usize = 16;
const CHARGED_WASTE_PARTS: usize = 4;
/// Thread stacks and the like look like waste.
const FREE_WASTE_BYTES_MIN: usize = 16 << 20;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Pressure {
    Bearable,
    Lagging,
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

/// How long one call may evict for. The scale is Redis's.
fn patience_ns(tenacity: u32) -> u64 {
    match tenacity {
        0..=10 => u64::from(tenacity) * 50_000,
        11..100 => (500_000.0 * 1.15f64.powf(f64::from(tenacity - 10))) as u64,
        _ => u64::MAX,
    }
}

#[inline]
pub fn has_limit(db: &Db) -> bool {
    db.shards()[0].memory_settings().limit_bytes != 0
}

/// Evicts what is due from the shards at hand, and sets the conditions. No command may be under
/// way. Without a limit it only ends the conditions.
pub fn enforce_limit(runner: &mut Runner) {
    let memory = &runner.context.server.memory;
    let settings = *runner.db.shards()[0].memory_settings();
    for shard in runner.db.shards() {
        let is_asked_to_evict = &memory.per_shard[shard.id().index()].is_asked_to_evict;
        if is_asked_to_evict.load(Relaxed) {
            is_asked_to_evict.store(false, SeqCst);
        }
    }
    runner.journal_scope.unit = None;
    let mut started_ns = None;
    let excess = loop {
        memory.publish_offers(&mut runner.db, &settings);
        let excess = memory.excess_bytes(runner, &settings);
        let Some((coldest, coldness)) = memory.coldest(&runner.db, &settings, excess) else {
            break excess;
        };
        let now_ns = clock::monotonic_ns();
        let has_time =
            now_ns - *started_ns.get_or_insert(now_ns) <= patience_ns(settings.eviction_tenacity);
        let at_hand = runner.db.shards().iter().map(|shard| shard.id());
        let own = at_hand.map(|id| memory.coldness(id, &runner.db, &settings)).enumerate();
        match own.max_by(|a, b| a.1.total_cmp(&b.1)) {
            Some((place, own)) if has_time && own >= coldness * COLD_ENOUGH => {
                runner.db.make_room(place, excess);
                runner.serve_waiters();
                runner.context.send_pushes();
            }
            _ => {
                if !memory.per_shard[coldest.index()].ask_to_evict() {
                    runner.context.notify(coldest, Notice::Retry);
                }
                break excess;
            }
        }
    };
    let pressure = Pressure::from(runner.context.server.admission_flags.active());
    if memory.pressure(excess, pressure, &settings) != pressure {
        change_pressure(runner, &settings);
    }
    memory.reclaimer.note_frees(settings.limit_bytes / memory.per_shard.len() / LAG_PARTS);
}

/// One thread at a time decides, from exact figures. It looks again after each change, since a
/// thread that freed memory meanwhile may have seen the old conditions and found nothing to do.
#[cold]
fn change_pressure(runner: &mut Runner, settings: &MemorySettings) {
    let server = runner.context.server;
    let memory = &server.memory;
    let mut exceeded_at_ns = memory.exceeded_at_ns.lock();
    loop {
        memory.used_bytes_exactly(runner.db.shards());
        let old = Pressure::from(server.admission_flags.active());
        let new = memory.pressure(memory.excess_bytes(runner, settings), old, settings);
        if new == old {
            return;
        }
        // In this order no write slips between one condition and the next.
        let mut changes = [
            (AdmissionFlag::OutOfMemory, new == Pressure::Exhausted),
            (AdmissionFlag::Evicting, new == Pressure::Lagging),
        ];
        changes.sort_by_key(|&(_, holds)| !holds);
        changes.into_iter().for_each(|(flag, holds)| server.set_condition(flag, holds));
        let now_ns = clock::monotonic_ns();
        if new == Pressure::Bearable {
            let since_ns = exceeded_at_ns.take().unwrap_or(now_ns);
            let ms = now_ns / 1_000_000 - since_ns / 1_000_000;
            runner.context.counters.add(Counter::EvictionExceededMs, ms as usize);
        } else {
            exceeded_at_ns.get_or_insert(now_ns);
            // The excess may be news to the shard that has to deal with it.
            server.retry_held_requests();
        }
    }
}

impl super::ShardMemory {
    /// Returns whether it had been summoned already.
    fn ask_to_evict(&self) -> bool {
        self.is_asked_to_evict.load(SeqCst) || self.is_asked_to_evict.swap(true, SeqCst)
    }
}

impl Memory {
    /// Zero while keys may not be removed: the data then follows a file or a primary.
    fn excess_bytes(
        &self,
        Runner { db, context, .. }: &mut Runner,
        settings: &MemorySettings,
    ) -> usize {
        let limit = settings.limit_bytes;
        let used = used_bytes(db.shards(), limit / GRAIN_PARTS / self.per_shard.len());
        // An eviction's own invalidations and events can take more than it frees.
        let pushed = context.server.mailboxes.push_backlog.load(Relaxed);
        let counted = used.saturating_sub(self.not_counted_bytes.load(Relaxed) + pushed);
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

    fn publish_offers(&self, db: &mut Db, settings: &MemorySettings) {
        let now = db.now();
        for shard in db.shards_mut() {
            let (published, new) = (&self.per_shard[shard.id().index()].offer, shard.offer(now));
            let old = Offer::from_bits(published.load(Relaxed));
            let is_news = match (old, new) {
                _ if old == new => false,
                (Offer::Keys { .. }, Offer::Keys { .. }) => {
                    let [old, new] = [old, new].map(|offer| offer.coldness(settings.policy, now));
                    old.max(new) > old.min(new) * NEWSWORTHY
                }
                _ => true,
            };
            if is_news {
                published.store(new.to_bits(), SeqCst);
            }
        }
    }

    fn coldness(&self, shard: ShardId, db: &Db, settings: &MemorySettings) -> f64 {
        let offer = Offer::from_bits(self.per_shard[shard.index()].offer.load(SeqCst));
        offer.coldness(settings.policy, db.now())
    }

    /// The shard that should deal with the excess, if there is any and one can.
    fn coldest(&self, db: &Db, settings: &MemorySettings, excess: usize) -> Option<(ShardId, f64)> {
        let shards = (0..if excess > 0 { self.per_shard.len() } else { 0 }).map(ShardId::new);
        let all = shards.map(|shard| (shard, self.coldness(shard, db, settings)));
        all.max_by(|a, b| a.1.total_cmp(&b.1)).filter(|&(_, coldness)| coldness > 0.0)
    }

    fn pressure(&self, excess: usize, present: Pressure, settings: &MemorySettings) -> Pressure {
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
