//! Work that no command asked for: expiring unread keys and fields, finishing resizes, freeing
//! garbage, defragmenting and returning memory. It comes in steps of some tens of microseconds,
//! because this shard's clients wait while one runs.

use super::{Db, DbIndex, Expiry, Shard, UnixMs};
use crate::command::OwnedArgs;
use crate::dict::{Dict, KeyHash, Keyed};

/// Entries that the sweep may read in a tick while finding nothing to expire. This and the next
/// are multiplied by `active-expire-effort`.
const SWEEP_READS_PER_TICK: usize = 8192;
/// Further reads that each expired key pays for. So the sweep presses on while more than one in
/// this many of the keys that it reads has expired.
const SWEEP_READS_PER_EXPIRED_KEY: usize = 16;
const SWEEP_KEY_BYTES_MAX: usize = 64 << 10;
const RESIZE_BUCKETS: usize = 32;
const RELEASE_PAGES: usize = 4;

#[derive(Default)]
pub(super) struct Sweep {
    reads_left: usize,
    /// Databases with work left in this tick.
    pending: Vec<DbIndex>,
    /// Rotates which database goes first, so that none starves the others.
    ticks: usize,
}

impl Shard {
    /// Looks for background work. To be called about ten times a second.
    pub fn tick(&mut self) {
        self.watches.tick();
        self.usage.hot_keys.tick();
        self.evictor.forget();
        let sweep = &mut self.sweep;
        sweep.reads_left = SWEEP_READS_PER_TICK * self.usage.settings.expire_effort;
        sweep.pending.clear();
        for (index, table) in self.tables.iter_mut().enumerate() {
            table.deadlines.start_round();
            if table.deadlines.is_mid_round()
                || !table.field_schedule.is_empty()
                || (!table.dict.is_empty() && table.dict.is_resizing())
            {
                sweep.pending.push(DbIndex(index as u16));
            }
        }
        sweep.ticks += 1;
        let first = sweep.ticks % sweep.pending.len().max(1);
        sweep.pending.rotate_left(first);
    }

    #[inline]
    pub fn has_background_work(&self) -> bool {
        !self.sweep.pending.is_empty()
            || self.has_garbage()
            || self.heap.has_pages_to_release()
            || self.must_compact()
            || self.may_defrag()
    }
}

impl Db<'_> {
    /// One step of the background work of this view's first shard.
    pub fn background_step(&mut self) {
        let shard = &mut *self.shards[0];
        let started_ns = (shard.stopwatch)();
        if shard.has_garbage() {
            shard.free_some_garbage();
        } else if shard.must_compact() {
            shard.compact_step();
        } else if shard.may_defrag() && shard.sweep.pending.is_empty() {
            shard.defrag_step();
        }
        shard.heap.release_pages(RELEASE_PAGES);
        self.sweep_step();
        let shard = &mut *self.shards[0];
        let longest = &mut shard.stats.background_step_max_ns;
        *longest = ((shard.stopwatch)() - started_ns).max(*longest);
    }

    fn sweep_step(&mut self) {
        let now = self.now();
        let shard = &mut *self.shards[0];
        let Some(&db) = shard.sweep.pending.last() else { return };
        let table = &shard.tables[db.get()];
        let removes = shard.expiry == Expiry::Remove && shard.sweeps_expired;
        if removes && shard.sweep.reads_left > 0 && table.deadlines.is_mid_round() {
            let started_ns = (shard.stopwatch)();
            let expired = find_expired(shard, db, now);
            // Looking a key up is what expires it.
            self.in_database(db, |view| expired.args().iter().for_each(|key| _ = view.peek(key)));
            let shard = &mut *self.shards[0];
            shard.stats.expiry_sweep_ns += (shard.stopwatch)() - started_ns;
        } else if !table.dict.is_empty() && table.dict.is_resizing() {
            shard.resizing(db, Dict::is_resizing, |table| table.dict.resize_step(RESIZE_BUCKETS));
        } else if removes && shard.first_due_hash(db, now).is_some() {
            self.in_database(db, Self::sweep_fields);
        } else if shard.sweeps_expired && shard.local_deadlines.has_due(now) {
            self.sweep_local_deadline();
        } else {
            shard.sweep.pending.pop();
        }
    }
}

fn find_expired(shard: &mut Shard, db: DbIndex, now: UnixMs) -> OwnedArgs {
    let table = &mut shard.tables[db.get()];
    let (mut keys, mut key_bytes) = (OwnedArgs::default(), 0);
    let reads = table.deadlines.sweep_step(now, |entry| {
        let has_room = key_bytes < SWEEP_KEY_BYTES_MAX;
        if has_room {
            table.dict.prefetch_bucket(KeyHash::of(entry.key()));
            keys.push(entry.key());
            key_bytes += entry.key().len();
        }
        has_room
    });
    let earned =
        keys.args().len() * SWEEP_READS_PER_EXPIRED_KEY * shard.usage.settings.expire_effort;
    shard.sweep.reads_left = (shard.sweep.reads_left + earned).saturating_sub(reads);
    keys
}
