//! Removing the fields of hashes once their deadlines have passed.
//!
//! A table schedules each hash under the earliest deadline of its fields, and the sweep takes the
//! hashes that are due from the front. A command removes the expired fields that it names and a
//! batch of the others, so a small hash never shows one and a large hash never stalls a client.

use super::{Db, DbIndex, Edit, Entry, Event, Expiry, KeyEdit, Shard, UnixMs};
use crate::command::{ClientError, OwnedArgs};
use crate::dict::{KeyHash, Keyed};
use crate::types::hash::Hash;

/// Expired fields that one command, or one step of the sweep, removes unasked.
const BATCH_FIELDS: usize = 128;
/// What reaching a hash costs the sweep, in removed fields.
const LOOKUP_FIELDS: usize = 4;

impl Entry {
    /// The deadline under which this entry is in its table's schedule.
    #[inline]
    pub(super) fn next_field_deadline(&self) -> Option<UnixMs> {
        self.object::<Hash>().ok()?.next_deadline()
    }
}

impl KeyEdit<'_, '_> {
    /// If the key is a hash, removes its expired fields among `names`, and a batch of the rest.
    #[inline]
    fn expire_fields<'n>(&mut self, names: impl Iterator<Item = &'n [u8]>) {
        let next = self.entry().and_then(Entry::next_field_deadline);
        if next.is_some_and(|deadline| deadline < self.now) && self.shard.expiry == Expiry::Remove {
            self.remove_expired_fields(names, BATCH_FIELDS);
        }
    }

    /// Returns the number removed.
    #[cold]
    fn remove_expired_fields<'n>(
        &mut self,
        names: impl Iterator<Item = &'n [u8]>,
        others_max: usize,
    ) -> usize {
        self.before_write();
        let (now, form) = (self.now, self.effects.journal.form);
        let mut command =
            self.shard.is_journalling.then(|| OwnedArgs::from_iter([b"HDEL", self.key]));
        let mut note = |name: &[u8]| command.iter_mut().for_each(|command| command.push(name));
        let Some(hash) = self.entry_mut().and_then(|entry| entry.object_mut::<Hash>().ok()) else {
            return 0;
        };
        let scheduled = hash.next_deadline();
        let mut removed = hash.remove_expired(now, others_max, &mut note);
        for name in names {
            if hash.find(name).is_some_and(|field| !field.is_live(now)) {
                removed += usize::from(hash.remove(name));
                note(name);
            }
        }
        let emptied = hash.is_empty();
        self.reschedule(scheduled);
        self.shard.stats.expired_subkeys += removed as u64;
        self.changed_by(Event::HExpired, 0);
        if emptied {
            self.remove_uncounted(Event::Del);
        }
        command.inspect(|command| self.effects.journal.push(self.db, command.args().iter()));
        self.effects.journal.form = form;
        removed
    }
}

impl Edit<'_, '_, Hash> {
    /// Removes a field that was given a deadline which has already passed.
    pub fn expire_field_now(&mut self, name: &[u8]) {
        self.key.shard.stats.expired_subkeys += u64::from(self.remove(name));
    }
}

impl Db<'_> {
    /// Like [`Db::read_as`]. None of the fields in `names` is left there expired.
    #[inline]
    pub fn read_hash<'n>(
        &mut self,
        key: &[u8],
        names: impl IntoIterator<Item = &'n [u8]>,
    ) -> Result<Option<&Hash>, ClientError> {
        let mut found = self.edit_hash(key, names);
        found.count_read();
        found.into_entry().map(|entry| entry.object()).transpose()
    }

    /// Like [`Db::edit`]. If the key is a hash, none of the fields in `names` is left there expired.
    #[inline]
    pub fn edit_hash<'k, 'n>(
        &mut self,
        key: &'k [u8],
        names: impl IntoIterator<Item = &'n [u8]>,
    ) -> KeyEdit<'_, 'k> {
        let mut edit = self.edit(key);
        edit.expire_fields(names.into_iter());
        edit
    }

    /// One step of the sweep, in the selected database of this view's first shard.
    pub(super) fn sweep_fields(&mut self) {
        let (mut budget, mut key) = (BATCH_FIELDS, Vec::new());
        while budget > 0
            && let Some(entry) = self.shards[0].first_due_hash(self.index(), self.now())
        {
            entry.key().clone_into(&mut key);
            let removed = self.find(&key).remove_expired_fields(std::iter::empty(), budget);
            budget = budget.saturating_sub(removed + LOOKUP_FIELDS);
        }
    }
}

impl Shard {
    /// The hash whose fields have waited longest to be removed.
    pub(super) fn first_due_hash(&self, db: DbIndex, now: UnixMs) -> Option<&Entry> {
        let table = &self.tables[db.get()];
        let (deadline, hash) = table.field_schedule.first().filter(|&(first, _)| first < now)?;
        let listed = table.dict.find_by(hash, |entry| {
            entry.next_field_deadline() == Some(deadline) && KeyHash::of(entry.key()) == hash
        });
        Some(listed.expect("a scheduled hash is in the dict").1)
    }
}
