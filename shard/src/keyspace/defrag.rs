//! Keeping a shard's memory dense, so that what is resident stays near what is used.
//!
//! Entries are *compacted*: those of a sparse page move into the holes of its class's other pages,
//! and the page is free for any class or for the system. What values have allocated is *rebuilt*:
//! mimalloc does not tell which pages are sparse, so a pass copies every value of moderate size.
//! The copies fill one page after another, and most of the old pages end up empty.
//!
//! Both keep to a share of the processor, except near the memory limit, where waste is a debt.
#![allow(unsafe_code)]

use super::{AnyObject, Entry, MemorySettings, Shard};
use crate::dict::{KeyHash, Keyed};
use crate::memory::Heap;

/// Lookups that one step of compaction may make.
const COMPACTION_LOOKUPS: usize = 256;
const REBUILD_STEP_BUCKETS: usize = 8;
const REBUILD_STEP_BYTES: usize = 16 << 10;
/// Larger allocations have pages of their own.
const REBUILT_BYTES_MAX: usize = 512 << 10;
const NS_PER_PERCENT_OF_TICK: u64 = 1_000_000;

/// The whole server's memory, as last measured.
#[derive(Clone, Copy, Default)]
pub struct Footprint {
    pub used_bytes: usize,
    /// Resident in the global allocator's pages, but in no block.
    pub wasted_bytes: usize,
}

struct Rebuild {
    db: usize,
    /// `None` once the last bucket of `db` has been read.
    cursor: Option<u64>,
    queue: Vec<KeyHash>,
}

#[derive(Default)]
pub(super) struct Defrag {
    /// The server is near its limit.
    is_crowded: bool,
    /// With more slack than this, the heap is compacted whatever that costs.
    urgent_slack_bytes: Option<usize>,
    /// Slack that the last step could do nothing about.
    stuck_slack_bytes: usize,
    cpu_percent: usize,
    allowance_ns: u64,
    rebuild: Option<Rebuild>,
    wasted_at_last_rebuild: usize,
}

/// The share of the processor that this much waste deserves, if any.
fn cpu_percent(settings: &MemorySettings, wasted: usize, used: usize, ignored: usize) -> usize {
    let (lower, upper) = (settings.defrag_lower_percent, settings.defrag_upper_percent);
    let percent = wasted * 100 / used.max(1);
    if !settings.defrags || wasted <= ignored || percent < lower {
        return 0;
    }
    let (least, most) = (settings.defrag_cpu_percent_min, settings.defrag_cpu_percent_max);
    let range = upper.saturating_sub(lower).max(1);
    least + most.saturating_sub(least) * (percent - lower).min(range) / range
}

impl Shard {
    /// Near the limit tables fill further before they grow, and the heap is kept compact.
    #[inline]
    pub fn set_crowded(&mut self, is_crowded: bool) {
        if is_crowded != self.defrag.is_crowded {
            self.defrag.is_crowded = is_crowded;
            self.follow_crowding();
        }
    }

    pub(super) fn follow_crowding(&mut self) {
        let (settings, defrag) = (&self.usage.settings, &mut self.defrag);
        defrag.is_crowded &= settings.limit_bytes > 0;
        self.tables.iter_mut().for_each(|table| table.dict.set_avoids_growth(defrag.is_crowded));
        let share = (settings.limit_bytes / self.map.shard_count()).max(self.heap.used_bytes());
        defrag.urgent_slack_bytes = (defrag.is_crowded && settings.defrags).then_some(share / 100);
    }

    /// Decides how much to defragment until the next tick.
    pub fn plan_defrag(&mut self, Footprint { used_bytes, wasted_bytes }: Footprint) {
        self.follow_crowding();
        self.defrag.stuck_slack_bytes = 0;
        let (for_heap, settings) = (self.compaction_cpu_percent(), &self.usage.settings);
        let defrag = &mut self.defrag;
        let mut for_values =
            cpu_percent(settings, wasted_bytes, used_bytes, settings.defrag_ignore_bytes);
        if defrag.urgent_slack_bytes.is_some()
            && wasted_bytes > settings.defrag_ignore_bytes.max(settings.limit_bytes / 16)
        {
            for_values = 100;
        }
        // Waste that a whole pass has not changed is of a kind that passes do not cure.
        let last = defrag.wasted_at_last_rebuild;
        if for_values == 0 {
            (defrag.rebuild, defrag.wasted_at_last_rebuild) = (None, 0);
        } else if defrag.rebuild.is_none() && wasted_bytes.abs_diff(last) > last / 8 {
            defrag.wasted_at_last_rebuild = wasted_bytes;
            defrag.rebuild = Some(Rebuild { db: 0, cursor: Some(0), queue: Vec::new() });
        }
        defrag.cpu_percent = for_heap.max(if defrag.rebuild.is_some() { for_values } else { 0 });
        defrag.allowance_ns = defrag.cpu_percent as u64 * NS_PER_PERCENT_OF_TICK;
    }

    fn compaction_cpu_percent(&self) -> usize {
        let settings = &self.usage.settings;
        let ignored = settings.defrag_ignore_bytes / self.map.shard_count();
        cpu_percent(settings, self.heap.freeable_bytes(), self.heap.used_bytes(), ignored)
    }

    /// Returns the heap's empty pages to the system without delay.
    pub fn release_empty_pages(&mut self) {
        self.heap.release_empty_pages();
    }

    /// The share of the processor that defragmentation may take at present.
    pub fn defrag_cpu_percent(&self) -> usize {
        self.defrag.cpu_percent
    }

    #[inline]
    pub(super) fn must_compact(&self) -> bool {
        self.defrag.urgent_slack_bytes.is_some_and(|urgent| {
            self.heap.slack_bytes() > urgent.max(self.defrag.stuck_slack_bytes)
        })
    }

    #[inline]
    pub(super) fn may_defrag(&self) -> bool {
        self.defrag.allowance_ns > 0
    }

    /// A step within the tick's allowance.
    pub(super) fn defrag_step(&mut self) {
        let started_ns = (self.stopwatch)();
        if self.defrag.stuck_slack_bytes == 0 && self.compaction_cpu_percent() > 0 {
            self.compact_step();
        } else if let Some(rebuild) = self.defrag.rebuild.take() {
            self.defrag.rebuild = self.rebuild_step(rebuild);
        } else {
            self.defrag.allowance_ns = 0;
        }
        let spent_ns = (self.stopwatch)() - started_ns;
        self.defrag.allowance_ns = self.defrag.allowance_ns.saturating_sub(spent_ns);
    }

    /// Moves entries out of one sparse page.
    pub(super) fn compact_step(&mut self) {
        let mut occupied: Vec<usize> =
            (0..self.tables.len()).filter(|&db| !self.tables[db].dict.is_empty()).collect();
        occupied.sort_unstable_by_key(|&db| std::cmp::Reverse(self.tables[db].dict.len()));
        let blocks_max = COMPACTION_LOOKUPS.div_ceil(occupied.len().max(1));
        let blocks = self.heap.sparse_blocks(blocks_max, self.defrag.stuck_slack_bytes == 0);
        // SAFETY: Every live block of the heap is an entry. Each of these is read only before it
        // moves, and not while its owner is borrowed mutably.
        let entries = blocks.into_iter().map(|block| unsafe { Entry::in_block(block) });
        let entries: Vec<Entry> = entries.inspect(Entry::prefetch).collect();
        let hashes: Vec<KeyHash> = entries.iter().map(|entry| KeyHash::of(entry.key())).collect();
        if let Some(&largest) = occupied.first() {
            hashes.iter().for_each(|&hash| self.tables[largest].dict.prefetch_bucket(hash));
        }
        let mut moved = 0;
        for (entry, &hash) in entries.iter().zip(&hashes) {
            // An entry of a flushed table is found nowhere, and stays.
            let found = occupied.iter().find_map(|&db| {
                Some((db, self.tables[db].dict.find_by(hash, |owner| owner.is(entry))?.0))
            });
            if let Some((db, position)) = found.filter(|_| !self.is_saving_in_steps(entry)) {
                self.tables[db].relocate(&mut self.heap, position);
                moved += 1;
            }
        }
        self.stats.defrag_hits += moved as u64;
        let is_stuck = moved == 0 || moved < entries.len();
        self.defrag.stuck_slack_bytes =
            if is_stuck { self.heap.slack_bytes() + Heap::PAGE_BYTES } else { 0 };
    }

    /// Returns the pass, unless it is over.
    fn rebuild_step(&mut self, mut pass: Rebuild) -> Option<Rebuild> {
        let mut bytes = 0;
        while bytes < REBUILD_STEP_BYTES
            && let Some(hash) = pass.queue.pop()
        {
            bytes += self.rebuild_value(pass.db, hash);
        }
        if bytes > 0 {
            return Some(pass);
        }
        if pass.cursor.is_none() {
            let next =
                (pass.db + 1..self.tables.len()).find(|&db| !self.tables[db].dict.is_empty());
            (pass.db, pass.cursor) = (next?, Some(0));
        }
        let mut entries = Vec::new();
        for _ in 0..REBUILD_STEP_BUCKETS {
            let Some(cursor) = pass.cursor else { break };
            let next = self.tables[pass.db].dict.scan(cursor, |entry| {
                entry.prefetch();
                entries.push(entry);
            });
            pass.cursor = (next != 0).then_some(next);
        }
        entries.retain(|entry| entry.any_object().is_some());
        pass.queue.extend(entries.into_iter().map(|entry| KeyHash::of(entry.key())));
        Some(pass)
    }

    /// Returns the bytes copied.
    fn rebuild_value(&mut self, db: usize, hash: KeyHash) -> usize {
        let found = self.tables[db].dict.find_by(hash, |entry| KeyHash::of(entry.key()) == hash);
        let Some((position, entry)) = found else { return 0 };
        let Some(value) = entry.any_object() else { return 0 };
        if value.any_free_effort() > self.usage.settings.defrag_fields_max {
            return 0;
        }
        let bytes = value.any_heap_bytes(4);
        if bytes > REBUILT_BYTES_MAX || self.is_saving_in_steps(entry) {
            return 0;
        }
        self.tables[db]
            .dict
            .at_mut(position)
            .any_object_mut()
            .into_iter()
            .for_each(AnyObject::rebuild);
        self.stats.defrag_hits += 1;
        bytes
    }
}
