//! Loads an RDB stream. One task cuts it into records, and each shard decodes its own.

use std::ops::ControlFlow;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use shardis_shard::dict::KeyHash;
use shardis_shard::keyspace::{Event, Lookup, PREFETCH_BURST};
use shardis_shard::rdb::{self, Dialect, Framer, Item, Loaded};
use shardis_shard::{DbIndex, ShardId, ShardMap};

use super::framing::{Framing, Stop};
use super::{Counts, Loading};
use crate::engine::runner::Runner;
use crate::engine::task_stream::TaskStream;
use crate::io::input::{Input, Source};

/// The auxiliary field of a full sync's RDB that lists the slots being migrated,
/// as in `5>ID,9000<ID,`.
pub const OPEN_SLOTS_FACT: &str = "cluster-slot-states";

/// So that a shard answers its clients every half millisecond or so.
const ROUND_KEYS_PER_SHARD: usize = 2048;
/// No record is shorter, which bounds what a file can claim about its size.
const RECORD_BYTES_MIN: u64 = 4;
/// The same for a stream of unknown length.
const UNSIZED_KEYS_MAX: u64 = 1 << 26;

/// Where the keys go.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Destination {
    /// Into the databases, without those that have expired.
    Primary,
    /// The same, but in place of any keys of the same names.
    Merged,
    /// Into the databases. A journal follows that says when each key goes.
    Follower,
    /// The same, but into standby databases, while clients still read the old ones.
    Standby,
}

/// What a file holds besides its keys.
#[derive(Default)]
pub struct Contents {
    facts: Vec<(Vec<u8>, Vec<u8>)>,
    pub libraries: Vec<Vec<u8>>,
}

impl Contents {
    fn keeps_fact(name: &[u8]) -> bool {
        name.starts_with(b"repl-") || name.ends_with(b"-ver") || name == OPEN_SLOTS_FACT.as_bytes()
    }

    pub fn fact(&self, name: &str) -> Option<&[u8]> {
        self.facts.iter().find(|fact| fact.0 == name.as_bytes()).map(|fact| &fact.1[..])
    }
}

#[derive(Default)]
struct Tallies {
    stored: AtomicU64,
    expired: AtomicU64,
}

#[derive(Default)]
struct Records {
    bytes: Vec<u8>,
    /// For each: its database, its key's hash, and where it ends.
    places: Vec<(DbIndex, KeyHash, usize)>,
    /// Databases to make room in first, and for how many keys.
    reservations: Vec<(DbIndex, usize)>,
}

impl Records {
    fn load(
        &self,
        runner: &mut Runner,
        shard: ShardId,
        dialect: Dialect,
        destination: Destination,
        tallies: &Tallies,
    ) -> Result<(), String> {
        let place =
            runner.db.shards().iter().position(|it| it.id() == shard).expect("it is at hand");
        for &(db, keys) in &self.reservations {
            runner.db.shards_mut()[place].reserve(db, keys);
        }
        let (mut start, mut counts) = (0, Counts::default());
        for (index, &(db, _, end)) in self.places.iter().enumerate() {
            if index.is_multiple_of(PREFETCH_BURST) {
                let burst = self.places[index..].iter().take(PREFETCH_BURST);
                let lookups = burst.map(|&(db, hash, _)| Lookup::of_entry(db, hash));
                runner.db.shards()[place].prefetch(lookups);
            }
            runner.db.select(db);
            let record = &self.bytes[std::mem::replace(&mut start, end)..end];
            if destination == Destination::Merged
                && let Ok(Some((Item::Record { key }, _))) =
                    Framer::without_header(dialect).next(record)
            {
                runner.db.edit(&key).remove(Event::Silent);
            }
            let keeps_expired = matches!(destination, Destination::Follower | Destination::Standby);
            match rdb::load_record(&mut runner.db, dialect, record, keeps_expired) {
                Ok(Loaded::Stored) => counts.stored += 1,
                Ok(Loaded::Expired) => counts.expired += 1,
                Ok(Loaded::Empty) => log::warn!("A key that holds an empty collection is left out"),
                Err(damage) => return Err(damage.to_string()),
            }
        }
        tallies.stored.fetch_add(counts.stored, Relaxed);
        tallies.expired.fetch_add(counts.expired, Relaxed);
        Ok(())
    }
}

struct Loader {
    destination: Destination,
    keys_max: u64,
    per_shard: Vec<Records>,
    round_keys: usize,
    round_keys_max: usize,
    contents: Contents,
    tallies: Arc<Tallies>,
}

impl Loader {
    /// Breaks once the round is full.
    #[inline]
    fn take(&mut self, item: Item, bytes: &[u8], db: DbIndex, map: &ShardMap) -> ControlFlow<()> {
        match item {
            Item::Record { key } => {
                let records = &mut self.per_shard[map.owner(&key).index()];
                records.bytes.extend_from_slice(bytes);
                records.places.push((db, KeyHash::of(&key), records.bytes.len()));
                self.round_keys += 1;
                if self.round_keys >= self.round_keys_max {
                    return ControlFlow::Break(());
                }
            }
            Item::Aux { name, value } if Contents::keeps_fact(&name) => {
                self.contents.facts.retain(|fact| fact.0 != *name);
                self.contents.facts.push((name.to_vec(), value.to_vec()));
                self.contents.facts.truncate(16);
            }
            Item::Function(source) => self.contents.libraries.push(source.to_vec()),
            Item::ResizeDb { keys } => {
                let keys = keys.min(self.keys_max);
                self.keys_max -= keys;
                let share = (keys / self.per_shard.len() as u64) as usize;
                self.per_shard.iter_mut().for_each(|it| it.reservations.push((db, share)));
            }
            _ => {}
        }
        ControlFlow::Continue(())
    }

    fn send_round(&mut self, dialect: Dialect, tasks: &mut TaskStream) {
        let destination = self.destination;
        let filled = self.per_shard.iter_mut().enumerate().filter(|(_, it)| !it.places.is_empty());
        tasks.on_shards(filled.map(|(index, records)| {
            let next = Records {
                bytes: Vec::with_capacity((records.bytes.len() * 9 / 8).min(1 << 20)),
                places: Vec::with_capacity(records.places.len() * 9 / 8),
                reservations: Vec::new(),
            };
            let (records, tallies) = (std::mem::replace(records, next), self.tallies.clone());
            let shard = ShardId::new(index);
            let load = move |runner: &mut Runner| {
                records.load(runner, shard, dialect, destination, &tallies)
            };
            (shard, move |runner: &mut Runner| unobserved(runner, destination, load))
        }));
        self.round_keys = 0;
    }
}

/// Loaded keys are no changes: no one is told of them, and they are not journalled.
fn unobserved<T>(
    runner: &mut Runner,
    destination: Destination,
    work: impl FnOnce(&mut Runner) -> T,
) -> T {
    let (db, uses_standby) = (runner.db.index(), destination == Destination::Standby);
    let paused: Vec<_> =
        runner.db.shards_mut().iter_mut().map(|it| it.begin_loading(uses_standby)).collect();
    let result = work(runner);
    runner.db.shards_mut().iter_mut().zip(paused).for_each(|(shard, it)| shard.end_loading(it));
    runner.db.select(db);
    result
}

/// Consumes one RDB from `input`. Its functions are for the caller to install.
pub async fn load(
    input: &mut Input<impl Source>,
    destination: Destination,
    loading: &mut Loading,
    tasks: &mut TaskStream<'_, '_>,
) -> Result<Contents, String> {
    let (core, shard_count) = (tasks.coordinator.core, tasks.coordinator.core.map.shard_count());
    let config = core.config();
    let key_delay = Duration::from_micros(config.persistence.key_load_delay_us);
    let mut framing = Framing::new(&config);
    let mut loader = Loader {
        destination,
        keys_max: loading.total_bytes.map_or(UNSIZED_KEYS_MAX, |len| len / RECORD_BYTES_MIN),
        per_shard: (0..shard_count).map(|_| Records::default()).collect(),
        round_keys: 0,
        round_keys_max: if key_delay.is_zero() { ROUND_KEYS_PER_SHARD * shard_count } else { 1 },
        contents: Contents::default(),
        tallies: Arc::default(),
    };
    loop {
        let (len, stop) =
            framing.frame(input, |item, bytes, db| loader.take(item, bytes, db, &core.map))?;
        input.consume(len);
        loader.send_round(framing.dialect(), tasks);
        loading.advance(len as u64);
        tasks.pace().await?;
        match stop {
            Stop::Paused if tasks.is_here() => {}
            Stop::Paused if key_delay.is_zero() => glommio::yield_if_needed().await,
            Stop::Paused => glommio::timer::sleep(key_delay).await,
            Stop::NeedsInput => input
                .demand_more()
                .await
                .map_err(|error| format!("{error}, after byte {}", input.offset()))?,
            Stop::End => break,
        }
    }
    tasks.settle().await?;
    loading.counts.stored += loader.tallies.stored.load(Relaxed);
    loading.counts.expired += loader.tallies.expired.load(Relaxed);
    Ok(loader.contents)
}
