//! Holding `maxmemory`.
//!
//! After each job, and before its replies leave, the thread compares the whole server's usage with
//! the limit. If there is an excess and a shard at hand has keys about as cold as any, it evicts
//! those. Otherwise it wakes the thread of the shard that has the coldest.
//!
//! That thread may take a while, so admission is told through two flags. While usage is well past
//! the limit, commands that need memory wait. Only when no shard has anything to evict are they
//! refused with OOM.

use shardis_shard::Db;
use shardis_shard::keyspace::MemorySettings;

use super::Runner;
use crate::base::clock;
use crate::state::admission_flags::AdmissionFlag;
use crate::state::memory::Pressure;
use crate::state::stats::Counter;

/// A shard evicts if its keys are at least this cold, compared with the coldest. Estimates differ
/// by chance, and under an even load all shards should share the work.
const COLD_ENOUGH: f64 = 0.8;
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

/// Evicts what is due from the shards at hand, and sets the admission flags. No command may be under
/// way. Without a limit it only lowers the flags.
pub fn enforce_limit(runner: &mut Runner) {
    let memory = &runner.context.core.memory;
    let settings = *runner.db.shards()[0].memory_settings();
    runner.db.shards().iter().for_each(|shard| memory.note_eviction_begun(shard.id()));
    runner.journal_scope.unit = None;
    let mut started_ns = None;
    let excess = loop {
        memory.publish_offers(&mut runner.db, &settings);
        let excess = excess_bytes(runner, &settings);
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
            }
            _ => {
                if !memory.ask_to_evict(coldest) {
                    runner.context.core.doorbells.retry(coldest);
                }
                break excess;
            }
        }
    };
    let pressure = Pressure::from(runner.context.core.admission_flags.raised());
    if memory.pressure(excess, pressure, &settings) != pressure {
        change_pressure(runner, &settings);
    }
    memory.note_eviction_ended(&settings);
}

fn excess_bytes(Runner { db, context, .. }: &mut Runner, settings: &MemorySettings) -> usize {
    // An eviction's own invalidations and events can take more than it frees.
    let push_bytes =
        context.core.push_backlog.weight_seen_by(context.thread) + context.pushes.weight();
    context.core.memory.excess_bytes(db, push_bytes, settings)
}

/// One thread at a time decides, from exact figures. It looks again after each change, since a
/// thread that freed memory meanwhile may have seen the old flags and found nothing to do.
#[cold]
fn change_pressure(runner: &mut Runner, settings: &MemorySettings) {
    let core = runner.context.core;
    let memory = &core.memory;
    let mut exceeded_at_ns = memory.exceeded_at_ns.lock();
    loop {
        memory.used_bytes_exactly(runner.db.shards());
        let old = Pressure::from(core.admission_flags.raised());
        let new = memory.pressure(excess_bytes(runner, settings), old, settings);
        if new == old {
            return;
        }
        // In this order no write slips between one flag and the next.
        let mut changes = [
            (AdmissionFlag::OutOfMemory, new == Pressure::Exhausted),
            (AdmissionFlag::Evicting, new == Pressure::Lagging),
        ];
        changes.sort_by_key(|&(_, holds)| !holds);
        changes.into_iter().for_each(|(flag, holds)| core.admission_flags.set(flag, holds));
        let now_ns = clock::monotonic_ns();
        if new == Pressure::Bearable {
            let since_ns = exceeded_at_ns.take().unwrap_or(now_ns);
            let ms = now_ns / 1_000_000 - since_ns / 1_000_000;
            runner.context.counters.add(Counter::EvictionExceededMs, ms as usize);
        } else {
            exceeded_at_ns.get_or_insert(now_ns);
            // The excess may be news to the shard that has to deal with it.
            core.doorbells.retry_all();
        }
    }
}
