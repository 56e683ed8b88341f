//! Choosing and removing the keys that make room. The server decides when, and on which shard.
//!
//! Victims come in rounds. A round reads `maxmemory-samples` keys for each victim that it wants,
//! all prefetched together, and keeps the coldest in a pool. Keys are in order of hash, so a run of
//! neighbouring buckets is a fair sample, and a cursor that goes round the table looks at every key
//! once in a lap. Keys with a deadline are drawn from their list instead.

use super::access::AccessWord;
use super::table::Table;
use super::{Db, DbIndex, Entry, Event, MemorySettings, Policy, Ranking, Shard, UnixMs};
use crate::dict::{KeyHash, Keyed};

/// The most keys that one sampling of the shard evicts.
const VICTIMS_PER_ROUND: usize = 16;
/// Enough to tell a large value from a small one.
const SIZE_SAMPLES: usize = 2;

/// What a shard would give up next. It holds a time and not an age, so it stays true while its
/// shard sleeps.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Offer {
    Nothing,
    /// Keys that may go once a snapshot has saved them.
    Later,
    /// `time` is a typical victim's last access, or its deadline if that is what ranks it.
    Keys {
        frequency: u8,
        time: UnixMs,
    },
    /// Memory that no key refers to any more.
    Garbage,
}

impl Offer {
    const TIME_BITS: u32 = 54;
    const LATER_BITS: u64 = u64::MAX - 1;

    pub fn to_bits(self) -> u64 {
        match self {
            Self::Nothing => 0,
            Self::Later => Self::LATER_BITS,
            Self::Garbage => u64::MAX,
            Self::Keys { frequency, time } => {
                let time = time.0.clamp(1, (1 << Self::TIME_BITS) - 1);
                u64::from(frequency) << Self::TIME_BITS | time.cast_unsigned()
            }
        }
    }

    pub fn from_bits(bits: u64) -> Self {
        match bits {
            0 => Self::Nothing,
            Self::LATER_BITS => Self::Later,
            u64::MAX => Self::Garbage,
            _ => Self::Keys {
                frequency: (bits >> Self::TIME_BITS) as u8,
                time: UnixMs((bits & ((1 << Self::TIME_BITS) - 1)).cast_signed()),
            },
        }
    }

    /// How little it would be missed; zero for nothing. Only ratios mean anything.
    pub fn coldness(self, policy: Policy, now: UnixMs) -> f64 {
        /// Added to times, so that differences below the clock's grain do not count.
        const GRAIN_MS: f64 = 16.0;
        const LFU_GRAIN_MS: f64 = 4000.0;
        let (frequency, time) = match self {
            Self::Nothing | Self::Later => return 0.0,
            Self::Garbage => return f64::INFINITY,
            Self::Keys { frequency, time } => (frequency, time),
        };
        let age_ms = now.0.saturating_sub(time.0) as f64;
        match policy.ranking() {
            Some(Ranking::Recency | Ranking::Chance) => age_ms.max(0.0) + GRAIN_MS,
            Some(Ranking::Frequency) => {
                (age_ms.max(0.0) + LFU_GRAIN_MS) / 8f64.powi(frequency.into())
            }
            Some(Ranking::Deadline) => 1.0 / ((-age_ms).max(0.0) + GRAIN_MS),
            None => 0.0,
        }
    }
}

/// Names its entry without pointing to it. An access since it was chosen saves the key.
struct Candidate {
    db: DbIndex,
    hash: KeyHash,
    word: AccessWord,
}

#[derive(Default)]
pub(super) struct Evictor {
    /// The coldest is last.
    pool: Vec<Candidate>,
    /// From the last round, with the count of changes at which it is out of date.
    offer: Option<(Offer, u64)>,
    key: Vec<u8>,
}

impl Evictor {
    /// Makes the next use start with a new round.
    pub fn forget(&mut self) {
        self.pool.clear();
        self.offer = None;
    }
}

impl Table {
    fn evictable_len(&self, policy: Policy) -> usize {
        if policy.is_volatile() { self.deadlines.len() } else { self.dict.len() }
    }
}

/// The higher, the sooner the key should go.
#[inline]
fn rank(entry: &Entry, ranking: Ranking, settings: &MemorySettings, now: UnixMs) -> u64 {
    let word = entry.access_word();
    match ranking {
        Ranking::Recency => word.idle_ms(now),
        Ranking::Frequency => {
            u64::from(!word.frequency(now, settings)) << 32 | u64::from(word.idle_seconds(now))
        }
        Ranking::Deadline => entry.deadline().map_or(0, |deadline| i64::MAX.abs_diff(deadline.0)),
        Ranking::Chance => fastrand::u64(..),
    }
}

fn offer_of(entry: &Entry, ranking: Ranking, settings: &MemorySettings, now: UnixMs) -> Offer {
    let word = entry.access_word();
    let ago = |idle_ms: u64| UnixMs(now.0 - idle_ms.cast_signed());
    let (frequency, time) = match ranking {
        Ranking::Recency | Ranking::Chance => (0, ago(word.idle_ms(now))),
        Ranking::Frequency => {
            (word.frequency(now, settings), ago(u64::from(word.idle_seconds(now)) * 1000))
        }
        Ranking::Deadline => (0, entry.deadline().unwrap_or(UnixMs::MAX)),
    };
    Offer::Keys { frequency, time }
}

impl Shard {
    pub fn offer(&mut self, now: UnixMs) -> Offer {
        let policy = self.usage.settings.policy;
        if self.has_garbage() {
            return Offer::Garbage;
        }
        if policy.ranking().is_none()
            || self.tables.iter().all(|table| table.evictable_len(policy) == 0)
        {
            self.evictor.forget();
            return Offer::Nothing;
        }
        if self.evictor.offer.is_none_or(|(_, stale_at)| self.changes >= stale_at) {
            self.choose_victims(now);
        }
        self.evictor.offer.map_or(Offer::Later, |(offer, _)| offer)
    }

    /// One round. Each database gives its share of the sample.
    fn choose_victims(&mut self, now: UnixMs) {
        self.evictor.forget();
        let settings = self.usage.settings;
        let Some(ranking) = settings.policy.ranking() else { return };
        let total: usize =
            self.tables.iter().map(|table| table.evictable_len(settings.policy)).sum();
        let wanted = VICTIMS_PER_ROUND * settings.samples;
        let mut sample: Vec<(u64, DbIndex, &Entry)> = Vec::with_capacity(wanted + 16);
        for (index, table) in self.tables.iter().enumerate() {
            let len = table.evictable_len(settings.policy);
            if len == 0 {
                continue;
            }
            let share = (wanted * len + fastrand::usize(..total)) / total;
            let take = |entry| {
                Entry::prefetch_header(entry);
                sample.push((0, DbIndex(index as u16), entry));
            };
            if settings.policy.is_volatile() {
                table.deadlines.sample(share, take);
            } else {
                table.dict.sweep(&table.eviction_cursor, share, take);
            }
        }
        sample.retain_mut(|(entry_rank, _, entry)| {
            *entry_rank = rank(entry, ranking, &settings, now);
            !self.is_saving_in_steps(entry)
        });
        if sample.is_empty() {
            return;
        }
        let first_victim = sample.len() - sample.len().div_ceil(settings.samples);
        sample.select_nth_unstable_by_key(first_victim, |&(rank, ..)| rank);
        let victims = &mut sample[first_victim..];
        victims.iter().for_each(|(.., entry)| entry.prefetch());
        victims.sort_unstable_by_key(|&(rank, ..)| rank);
        let mut typical = victims[victims.len() / 2].2;
        if ranking == Ranking::Chance {
            // Victims are of any age, so their median says more than one of them.
            let mut entries: Vec<&Entry> = victims.iter().map(|victim| victim.2).collect();
            entries.sort_unstable_by_key(|entry| entry.access_word().idle_ms(now));
            typical = entries[entries.len() / 2];
        }
        let stale_at = self.changes + (total / 32).max(4 * victims.len()) as u64;
        let offer = offer_of(typical, ranking, &settings, now);
        self.evictor.offer = Some((offer, stale_at));
        // A shard that is running out of cold keys must not give up warm ones on their account.
        let coldness_min = offer.coldness(settings.policy, now) / 2.0;
        let too_warm = victims.partition_point(|victim| {
            ranking != Ranking::Chance
                && offer_of(victim.2, ranking, &settings, now).coldness(settings.policy, now)
                    < coldness_min
        });
        self.evictor.pool.extend(victims[too_warm..].iter().map(|&(_, db, entry)| Candidate {
            db,
            hash: KeyHash::of(entry.key()),
            word: entry.access_word(),
        }));
    }

    /// The pool's next key that is still as it was chosen, copied to `key`, with its size.
    fn next_victim(&mut self, key: &mut Vec<u8>) -> Option<(DbIndex, usize)> {
        let needs_deadline = self.usage.settings.policy.is_volatile();
        loop {
            let Candidate { db, hash, word } = self.evictor.pool.pop()?;
            let found = self.tables[db.get()].dict.find_by(hash, |entry| {
                entry.access_word() == word && KeyHash::of(entry.key()) == hash
            });
            if let Some((_, entry)) = found
                && (!needs_deadline || entry.deadline().is_some())
                && !self.is_saving_in_steps(entry)
            {
                entry.key().clone_into(key);
                return Some((db, entry.memory_bytes(SIZE_SAMPLES)));
            }
        }
    }
}

impl Db<'_> {
    /// Gives up what the shard at `place` in this view [offers](Shard::offer): a step of its
    /// garbage, or else keys worth about `bytes_goal`, but no more than a round's.
    pub fn make_room(&mut self, place: usize, bytes_goal: usize) {
        const KEY_BYTES_KEPT_MAX: usize = 1 << 10;
        let now = self.now();
        if self.shards[place].has_garbage() {
            return self.shards[place].free_some_garbage();
        }
        let (mut key, mut freed) = (std::mem::take(&mut self.shards[place].evictor.key), 0);
        while freed < bytes_goal
            && let Some((db, bytes)) = self.shards[place].next_victim(&mut key)
        {
            freed += bytes;
            self.in_database(db, |view| {
                // If it has expired, finding it has removed it.
                let mut victim = view.find(&key);
                victim.shard.stats.evicted_keys += u64::from(victim.exists());
                victim.remove_unasked(Event::Evicted);
            });
        }
        let shard = &mut *self.shards[place];
        if key.capacity() <= KEY_BYTES_KEPT_MAX {
            shard.evictor.key = key;
        }
        if shard.evictor.pool.is_empty() {
            shard.choose_victims(now);
        }
    }
}
