//! The keyspace as a command sees it: one database, at one instant, over one shard or several.
//!
//! Routing gives a command every shard that its table entry asks for, so a handler never needs
//! to know where a key lives.

use super::effects::{Change, Effects};
use super::{DbIndex, Edit, Entry, Event, Expiry, KeyEdit, Limits, Lookup, Shard, Ttl, UnixMs};
use crate::command::{ClientError, OwnedArgs};
use crate::dict::{Dict, KeyHash};
use crate::text::Text;
use crate::types::Stored;
use crate::{ShardId, ShardMap};

/// When the memory of a flushed database, or of a large value, is freed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reclaim {
    Now,
    InBackground,
}

pub struct Db<'a> {
    /// In order of id.
    pub(super) shards: &'a mut [Box<Shard>],
    pub(super) effects: Effects,
    index: DbIndex,
    now: UnixMs,
    /// A script is calling, which must not see an order that is an accident.
    pub is_scripted: bool,
    /// Off for a client that has asked for NO-TOUCH: its lookups leave no key looking used.
    pub touches: bool,
}

impl<'a> Db<'a> {
    /// A view of database 0. The shards are in order of id.
    #[inline]
    pub fn new(shards: &'a mut [Box<Shard>], now: UnixMs) -> Self {
        debug_assert!(!shards.is_empty() && shards.is_sorted_by_key(|shard| shard.id));
        Self {
            shards,
            effects: Effects::default(),
            index: DbIndex::default(),
            now,
            is_scripted: false,
            touches: true,
        }
    }

    #[inline]
    pub fn now(&self) -> UnixMs {
        self.now
    }

    /// The time against which deadlines are judged to have passed.
    #[inline]
    pub fn expiry_now(&self) -> UnixMs {
        if self.shards[0].expiry == Expiry::Ignore { UnixMs(i64::MIN) } else { self.now }
    }

    #[inline]
    pub fn limits(&self) -> Limits {
        self.shards[0].limits
    }

    #[inline]
    pub fn shards(&self) -> &[Box<Shard>] {
        self.shards
    }

    pub fn shards_mut(&mut self) -> &mut [Box<Shard>] {
        self.shards
    }

    pub fn map(&self) -> &ShardMap {
        &self.shards[0].map
    }

    #[inline]
    pub fn index(&self) -> DbIndex {
        self.index
    }

    #[inline]
    pub fn select(&mut self, index: DbIndex) {
        self.index = index;
    }

    pub fn database(&self, number: i64) -> Result<DbIndex, ClientError> {
        DbIndex::new(number, self.shards[0].tables.len()).ok_or(ClientError::DbOutOfRange)
    }

    pub fn in_database<R>(&mut self, index: DbIndex, work: impl FnOnce(&mut Self) -> R) -> R {
        let selected = std::mem::replace(&mut self.index, index);
        let result = work(self);
        self.index = selected;
        result
    }

    pub(super) fn place_of_shard(&self, id: ShardId) -> Option<usize> {
        self.shards.binary_search_by_key(&id, |shard| shard.id).ok()
    }

    /// The place in `shards` of the key's owner.
    #[inline]
    pub(super) fn place_of(&self, key: &[u8]) -> usize {
        if self.shards.len() == 1 && !cfg!(debug_assertions) {
            return 0;
        }
        self.place_of_shard(self.map().owner(key)).expect("routing brings every key's shard")
    }

    pub fn shard_of(&mut self, key: &[u8]) -> &mut Shard {
        let place = self.place_of(key);
        &mut self.shards[place]
    }

    #[inline(always)]
    pub(super) fn find<'k>(&mut self, key: &'k [u8]) -> KeyEdit<'_, 'k> {
        let place = self.place_of(key);
        KeyEdit::find(&mut self.shards[place], &mut self.effects, self.index, self.now, key)
    }

    /// Looks a key up for reading: it counts as a hit or a miss, and as an access.
    #[inline(always)]
    pub fn read(&mut self, key: &[u8]) -> Option<&Entry> {
        let touches = self.touches;
        let mut found = self.find(key);
        found.count_read();
        found.into_touched_entry(touches)
    }

    /// Like [`Db::read`], but not an access: for commands that ask about a key, such as TTL.
    pub fn inspect(&mut self, key: &[u8]) -> Option<&Entry> {
        let mut found = self.find(key);
        found.count_read();
        found.into_entry().map(|entry| &*entry)
    }

    /// Looks a key up and leaves no trace in statistics.
    pub fn peek(&mut self, key: &[u8]) -> Option<&Entry> {
        self.find(key).into_entry().map(|entry| &*entry)
    }

    /// A key that this command has already looked up. Several can be borrowed at once.
    pub fn reread_key(&self, key: &[u8]) -> Option<&Entry> {
        let entry = self.shards[self.place_of(key)].tables[self.index.get()].dict.get(key);
        // The first lookup may only have hidden it.
        entry.filter(|entry| !entry.is_expired(self.expiry_now()))
    }

    #[inline(always)]
    pub fn read_string(&mut self, key: &[u8]) -> Result<Option<Text<'_>>, ClientError> {
        self.read(key).map(Entry::string).transpose()
    }

    #[inline]
    pub fn read_as<T: Stored>(&mut self, key: &[u8]) -> Result<Option<&T>, ClientError> {
        self.read(key).map(Entry::object).transpose()
    }

    /// Reads several keys, to be held together.
    pub fn read_all<'k>(
        &mut self,
        keys: impl Iterator<Item = &'k [u8]> + Clone,
    ) -> Vec<Option<&Entry>> {
        keys.clone().for_each(|key| _ = self.read(key));
        keys.map(|key| self.reread_key(key)).collect()
    }

    /// Looks a key up for writing, which counts as an access.
    #[inline]
    pub fn edit<'k>(&mut self, key: &'k [u8]) -> KeyEdit<'_, 'k> {
        let touches = self.touches;
        let mut edit = self.find(key);
        edit.touch(touches);
        edit
    }

    #[inline]
    pub fn edit_as<'k, T: Stored>(
        &mut self,
        key: &'k [u8],
    ) -> Result<Option<Edit<'_, 'k, T>>, ClientError> {
        self.edit(key).object()
    }

    #[inline]
    pub fn edit_or_create<'k, T: Stored>(
        &mut self,
        key: &'k [u8],
    ) -> Result<Edit<'_, 'k, T>, ClientError> {
        self.edit(key).object_or_new()
    }

    /// Replaces a key with a command's result, or deletes it if that is empty.
    pub fn store<T: Stored>(&mut self, key: &[u8], object: T, event: Event) {
        let mut edit = self.edit(key);
        if object.is_vacant() {
            edit.remove(Event::Del);
        } else {
            edit.set_object(object, Ttl::Clear, event);
        }
    }

    /// Makes what [`Db::store`] has just stored count once for each of its `len` elements.
    pub fn count_stored_elements(&mut self, key: &[u8], len: usize) {
        self.shard_of(key).changes += len.saturating_sub(1) as u64;
    }

    /// Loads the first keys of a multi-key command together, so their cache misses overlap.
    pub fn prefetch<'k>(&self, keys: impl Iterator<Item = &'k [u8]>) {
        let [shard] = &*self.shards else { return };
        let mut hashes = [KeyHash::default(); 32];
        let count = hashes.iter_mut().zip(keys).map(|(hash, key)| *hash = KeyHash::of(key)).count();
        if count > 1 {
            shard.prefetch(hashes[..count].iter().map(|&hash| Lookup::of_entry(self.index, hash)));
        }
    }

    /// The selected database's dict in each shard of the view. They may hold expired keys.
    pub fn dicts(&self) -> impl Iterator<Item = &Dict<Entry>> + Clone {
        self.shards.iter().map(|shard| &shard.tables[self.index.get()].dict)
    }

    pub fn dict_of(&self, shard: ShardId) -> Option<&Dict<Entry>> {
        self.dicts().nth(self.place_of_shard(shard)?)
    }

    /// Empties one database, or all of them.
    pub fn flush(&mut self, only: Option<DbIndex>, reclaim: Reclaim) {
        self.effects.changes.push(Change::Flush);
        self.journal_as_sent();
        for shard in self.shards.iter_mut() {
            let chosen = |db: DbIndex| only.is_none_or(|only| only == db);
            let tables = &shard.tables;
            shard
                .watches
                .touch_where(|db, key| chosen(db) && tables[db.get()].dict.get(key).is_some());
            let all = (0..shard.tables.len()).map(|index| DbIndex(index as u16));
            all.filter(|&db| chosen(db)).for_each(|db| shard.discard(db, reclaim));
            shard.waiters.signal_databases(chosen, &mut self.effects.ready);
        }
    }

    pub fn swap_databases(&mut self, first: DbIndex, second: DbIndex) {
        let pair = [first, second];
        // An expired key that came under a WATCH would fail it by being removed later.
        let watched = self.shards.iter().flat_map(|shard| shard.watches.keys());
        for key in watched.collect::<OwnedArgs>().args().iter() {
            pair.into_iter().for_each(|db| self.in_database(db, |view| _ = view.peek(key)));
        }
        self.journal_as_sent();
        self.shards[0].changes += 1;
        for shard in self.shards.iter_mut() {
            let holds = |db: &DbIndex, key: &[u8]| shard.tables[db.get()].dict.get(key).is_some();
            shard.watches.touch_where(|db, key| {
                first != second && pair.contains(&db) && pair.iter().any(|db| holds(db, key))
            });
            shard.tables.swap(first.get(), second.get());
            shard
                .waiters
                .signal_databases(|db| db == first || db == second, &mut self.effects.ready);
        }
    }
}
