//! The large values that a snapshot has yet to save. Their writers wait at admission, because a
//! write that reached one would make its shard save all the rest of it at once.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use shardis_shard::command::{Args, KeyFlag, Spec};
use shardis_shard::dict::KeyHash;
use shardis_shard::{Shard, ShardId};

use crate::base::lock::{RwLock, RwLockReadGuard};
use crate::io::doorbells::Doorbells;
use crate::state::admission_flags::{AdmissionFlag, AdmissionFlags};

struct Unsaved {
    shard: ShardId,
    /// Several databases may have the key.
    count: usize,
    is_wanted: AtomicBool,
}

type Table = HashMap<KeyHash, Unsaved, ahash::RandomState>;

pub struct LargeKeys {
    table: RwLock<Table>,
    admission_flags: &'static AdmissionFlags,
    doorbells: &'static Doorbells,
}

impl LargeKeys {
    pub fn new(admission_flags: &'static AdmissionFlags, doorbells: &'static Doorbells) -> Self {
        Self { table: RwLock::default(), admission_flags, doorbells }
    }

    fn table(&self) -> RwLockReadGuard<'_, Table> {
        self.table.read()
    }

    pub fn is_wanted(&self, key: KeyHash) -> bool {
        self.table().get(&key).is_some_and(|unsaved| unsaved.is_wanted.load(SeqCst))
    }

    pub fn is_any_wanted_on(&self, shard: ShardId) -> bool {
        self.table().values().any(|it| it.shard == shard && it.is_wanted.load(SeqCst))
    }

    /// Whether the command would change one of them, which then goes next.
    pub fn must_wait(&self, spec: &Spec, args: &Args) -> bool {
        let (table, mut must_wait) = (self.table(), false);
        spec.each_key(args, |index, uses| {
            if !uses.contains(&KeyFlag::Ro)
                && let Some(unsaved) = table.get(&KeyHash::of(&args[index]))
            {
                must_wait = true;
                if !unsaved.is_wanted.swap(true, SeqCst) {
                    self.doorbells.retry(unsaved.shard);
                }
            }
        });
        must_wait
    }

    /// Lists the large keys of these shards in place of any others. Returns whether there are any.
    pub fn list(&self, shards: &[Box<Shard>]) -> bool {
        self.change(|table| {
            table.clear();
            for shard in shards {
                let unsaved = || Unsaved { shard: shard.id(), count: 0, is_wanted: false.into() };
                shard
                    .large_keys()
                    .for_each(|key| table.entry(key).or_insert_with(unsaved).count += 1);
            }
            true
        })
    }

    pub fn release(&self, key: KeyHash) {
        self.change(|table| {
            table.get_mut(&key).into_iter().for_each(|unsaved| unsaved.count -= 1);
            table.get(&key).is_some_and(|unsaved| unsaved.count == 0)
                && table.remove(&key).is_some_and(|unsaved| unsaved.is_wanted.into_inner())
        });
    }

    /// `change` says whether a writer may have been set free. Returns whether any key is left.
    fn change(&self, change: impl FnOnce(&mut Table) -> bool) -> bool {
        let mut table = self.table.write();
        if change(&mut table) {
            self.doorbells.retry_all();
        }
        self.admission_flags.set(AdmissionFlag::LargeKeysUnsaved, !table.is_empty());
        !table.is_empty()
    }
}
