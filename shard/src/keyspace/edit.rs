//! The write path: one key, looked up once, and everything that can be done to it.

use super::access::AccessWord;
use super::effects::{Change, Effects};
use super::slot_index::IndexChange;
use super::{DbIndex, Entry, Event, Expiry, Reclaim, Shard, UnixMs};
use crate::command::{Args, ClientError};
use crate::dict::{Dict, KeyHash, Position};
use crate::memory::SharedBytes;
use crate::text::Text;
use crate::types::stream::Stream;
use crate::types::{Encoding, Kind, LongString, Stored, ValueType};

/// What a new value does to its key's deadline.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ttl {
    Keep,
    Clear,
    Until(UnixMs),
}

/// A key that may or may not exist. If it had expired, it has been removed or is hidden.
pub struct KeyEdit<'a, 'k> {
    pub(super) shard: &'a mut Shard,
    pub(super) effects: &'a mut Effects,
    pub(super) db: DbIndex,
    pub(super) now: UnixMs,
    pub(super) key: &'k [u8],
    hash: KeyHash,
    position: Option<Position>,
    /// The key was created by this edit, and no change to it has been reported yet.
    pub(super) is_unannounced: bool,
}

impl<'a, 'k> KeyEdit<'a, 'k> {
    #[inline(always)]
    pub(super) fn find(
        shard: &'a mut Shard,
        effects: &'a mut Effects,
        db: DbIndex,
        now: UnixMs,
        key: &'k [u8],
    ) -> Self {
        let hash = KeyHash::of(key);
        let found = shard.tables[db.get()].dict.find(hash, key);
        let expired = found.is_some_and(|(_, entry)| entry.is_expired(now));
        let position = found.map(|(position, _)| position);
        let mut edit = Self { shard, effects, db, now, key, hash, position, is_unannounced: false };
        if expired {
            edit.expire();
        }
        edit
    }

    #[cold]
    fn expire(&mut self) {
        match self.shard.expiry {
            Expiry::Remove => self.remove_expired(),
            Expiry::Hide => self.position = None,
            Expiry::Ignore => {}
        }
    }

    fn remove_expired(&mut self) {
        self.shard.stats.expired_keys += 1;
        self.remove_unasked(Event::Expired);
    }

    /// Removes a key that no command asked to remove, which is therefore journalled by itself.
    pub fn remove_unasked(&mut self, event: Event) {
        let form = self.effects.journal.form;
        if self.remove_uncounted(event) && self.shard.is_journalling {
            let command = Reclaim::after(event, self.shard.memory_settings()).command();
            self.effects.journal.push(self.db, [command.as_bytes(), self.key]);
            self.effects.journal.form = form;
        }
    }

    /// A hidden key has to go before another takes its name.
    #[cold]
    pub(super) fn remove_hidden(&mut self) {
        let found = self.shard.tables[self.db.get()].dict.find(self.hash, self.key);
        self.position = found.map(|(position, _)| position);
        if self.exists() {
            self.remove_expired();
        }
    }

    /// Comes before every change to an entry.
    #[inline]
    pub(super) fn before_write(&mut self) {
        if self.shard.is_saving()
            && let Some(position) = self.position
        {
            self.shard.save_before_write(self.db, position);
        }
    }

    /// Comes after every change to an object, to keep what a snapshot must know at its cut.
    #[inline]
    pub(super) fn update_snapshot_hints<T: Stored>(&mut self) {
        let (Some(position), Some(entry)) = (self.position, self.entry()) else { return };
        let has_groups = T::KIND == Kind::Stream
            && entry.object::<Stream>().is_ok_and(|stream| !stream.groups.is_empty());
        if !entry.is_large() && entry.object::<T>().is_ok_and(T::is_large) {
            self.shard.tables[self.db.get()].mark_large(position);
        }
        self.shard.has_had_stream_groups |= has_groups;
    }

    /// Does what must follow every change, whatever command made it.
    #[inline]
    pub(super) fn changed(&mut self, event: Event) {
        self.changed_by(event, 1);
    }

    /// The same for a change that counts `count` times toward the next save.
    #[inline]
    pub(super) fn changed_by(&mut self, event: Event, count: usize) {
        let shard = &mut *self.shard;
        shard.changes += count as u64;
        if shard.is_journalling {
            self.effects.journal.note_change();
        }
        if shard.reports_changes | !shard.waiters.is_empty() | !shard.watches.is_empty() {
            self.notify_observers(event);
        }
        self.is_unannounced = false;
    }

    #[cold]
    fn notify_observers(&mut self, event: Event) {
        if event.may_end_wait() {
            self.shard.waiters.signal(self.db, self.key, &mut self.effects.ready);
        }
        if event.modifies() {
            self.shard.watches.touch(self.db, self.key);
        }
        if self.is_unannounced {
            self.report(Event::New);
        }
        self.report(event);
    }

    /// Publishes an event that is not itself a change.
    #[inline]
    pub fn report(&mut self, event: Event) {
        if self.shard.reports_changes {
            self.effects.changes.push(Change::Key { db: self.db, key: self.key.into(), event });
        }
    }

    #[inline]
    pub fn exists(&self) -> bool {
        self.position.is_some()
    }

    #[inline]
    pub fn entry(&self) -> Option<&Entry> {
        Some(self.shard.tables[self.db.get()].dict.at(self.position?))
    }

    #[inline]
    pub(super) fn entry_mut(&mut self) -> Option<&mut Entry> {
        Some(self.shard.tables[self.db.get()].dict.at_mut(self.position?))
    }

    #[inline]
    pub(super) fn into_entry(self) -> Option<&'a mut Entry> {
        Some(self.shard.tables[self.db.get()].dict.at_mut(self.position?))
    }

    /// Records an access, if the key exists.
    #[inline(always)]
    pub(super) fn touch(&mut self, leaves_trace: bool) {
        if let Some(position) = self.position {
            self.shard.touch(self.db, position, self.now, leaves_trace);
        }
    }

    #[inline(always)]
    pub(super) fn into_touched_entry(self, leaves_trace: bool) -> Option<&'a Entry> {
        Some(self.shard.touch(self.db, self.position?, self.now, leaves_trace))
    }

    /// Counts this lookup as a keyspace hit or miss, for a write that also reads.
    #[inline]
    pub fn count_read(&mut self) {
        if self.exists() {
            self.shard.stats.keyspace_hits += 1;
        } else {
            self.shard.stats.keyspace_misses += 1;
            self.report(Event::KeyMiss);
        }
    }

    #[inline]
    pub fn string(&self) -> Result<Option<Text<'_>>, ClientError> {
        self.entry().map(Entry::string).transpose()
    }

    #[inline]
    pub fn deadline(&self) -> Option<UnixMs> {
        self.entry()?.deadline()
    }

    /// Stores a string in the form given: see [`Text::compact`].
    #[inline]
    pub fn set_string(&mut self, text: Text, ttl: Ttl, event: Event) {
        self.before_write();
        let deadline = self.resolve(ttl);
        let overwritten = self.entry_mut().is_some_and(|entry| {
            entry.deadline().is_some() == deadline.is_some() && entry.overwrite_text(text)
        });
        match text {
            _ if overwritten => self.place_deadline(deadline),
            Text::Bytes(long) if long.len() > Entry::INLINE_LEN_MAX => {
                self.put_buffer(long.to_vec(), ttl)
            }
            _ => {
                let entry = Entry::with_text(&mut self.shard.heap, self.key, text, deadline);
                self.put(entry);
            }
        }
        self.stored(ttl, event);
    }

    /// Stores an argument as a string. A long one stays in the buffer that it arrived in, if it can.
    #[inline]
    pub fn set_argument(&mut self, args: &Args, index: usize, ttl: Ttl) {
        match args.shared(index).filter(SharedBytes::fills_buffer) {
            Some(bytes) => self.set_object(LongString(bytes), ttl, Event::Set),
            None => self.set_string(Text::compact(&args[index]), ttl, Event::Set),
        }
    }

    /// Stores a string that has a buffer of its own.
    pub fn set_buffer(&mut self, buffer: Vec<u8>, ttl: Ttl, event: Event) {
        self.put_buffer(buffer, ttl);
        self.stored(ttl, event);
    }

    fn put_buffer(&mut self, buffer: Vec<u8>, ttl: Ttl) {
        match buffer.len() {
            SharedBytes::LEN_MIN.. => self.put_object(LongString(buffer.into()), ttl),
            _ => self.put_object(buffer, ttl),
        }
    }

    /// Stores an object in place of whatever the key held.
    pub fn set_object<T: Stored>(&mut self, object: T, ttl: Ttl, event: Event) {
        self.put_object(object, ttl);
        self.stored(ttl, event);
    }

    #[inline]
    fn stored(&mut self, ttl: Ttl, event: Event) {
        self.changed(event);
        if let Ttl::Until(deadline) = ttl {
            self.note_deadline(deadline);
            if event == Event::Set {
                self.changed_by(Event::Expire, 0);
            }
        }
    }

    /// Sets or clears the deadline of a key that exists.
    pub fn set_deadline(&mut self, deadline: Option<UnixMs>) {
        self.before_write();
        self.place_deadline(deadline);
        deadline.into_iter().for_each(|deadline| self.note_deadline(deadline));
        self.changed(if deadline.is_some() { Event::Expire } else { Event::Persist });
    }

    /// Returns whether the key existed.
    pub fn remove(&mut self, event: Event) -> bool {
        self.remove_with(event, Reclaim::after(event, self.shard.memory_settings()))
    }

    /// For a removal that is part of a change that has been counted, or that no command made.
    pub(super) fn remove_uncounted(&mut self, event: Event) -> bool {
        let existed = self.remove(event);
        self.shard.changes -= u64::from(existed);
        existed
    }

    pub(super) fn remove_with(&mut self, event: Event, reclaim: Reclaim) -> bool {
        let existed = self.discard(reclaim);
        if existed {
            self.changed(event);
        }
        existed
    }

    /// Removes the key and returns its value, which no longer belongs to any shard.
    pub fn take(&mut self, event: Event) -> Option<Detached> {
        self.before_write();
        let scheduled = self.entry()?.next_field_deadline();
        let taken = self.entry_mut()?.any_object_mut().map(AnyObject::taken);
        self.reschedule(scheduled);
        let entry = self.entry()?;
        let detached =
            Detached { access: Some(entry.access_word()), ..Detached::new(entry, taken) };
        self.remove_uncounted(event);
        Some(detached)
    }

    /// Stores a value that was taken or copied from another key, with its deadline.
    pub fn attach(&mut self, Detached { value, deadline, access }: Detached, event: Event) {
        let ttl = deadline.map_or(Ttl::Clear, Ttl::Until);
        match value {
            DetachedValue::Integer(number) => self.set_string(Text::Integer(number), ttl, event),
            DetachedValue::Inline(bytes) => self.set_string(Text::Bytes(&bytes), ttl, event),
            DetachedValue::Object(object) => object.store(self, ttl, event),
        }
        if let Some((entry, access)) = self.entry_mut().zip(access) {
            entry.set_access_word(access);
        }
    }

    #[inline]
    fn resolve(&self, ttl: Ttl) -> Option<UnixMs> {
        match ttl {
            Ttl::Keep => self.deadline(),
            Ttl::Clear => None,
            Ttl::Until(deadline) => Some(deadline),
        }
    }

    #[inline]
    fn place_deadline(&mut self, deadline: Option<UnixMs>) {
        let position = self.position.expect("only a key that exists gets a deadline");
        self.shard.tables[self.db.get()].set_deadline(&mut self.shard.heap, position, deadline);
    }

    pub(super) fn put_object<T: Stored>(&mut self, object: T, ttl: Ttl) {
        self.before_write();
        let deadline = self.resolve(ttl);
        let entry = Entry::with_object(&mut self.shard.heap, self.key, object, deadline);
        self.put(entry);
        self.update_snapshot_hints::<T>();
        if T::KIND == Kind::Hash {
            self.reschedule(None);
        }
    }

    /// Follows a change to the deadlines of a hash's fields, of which `scheduled` was the earliest.
    #[inline]
    pub(super) fn reschedule(&mut self, scheduled: Option<UnixMs>) {
        let next = self.entry().and_then(Entry::next_field_deadline);
        self.shard.tables[self.db.get()].field_schedule.change(self.hash, scheduled, next);
    }

    fn put(&mut self, mut entry: Entry) {
        // A key's history outlives its value.
        let access = self.entry().map(Entry::access_word);
        entry.set_access_word(access.unwrap_or_else(|| self.shard.usage.first_access(self.now)));
        entry.set_mark(self.shard.saved_mark);
        if self.position.is_none() && self.shard.expiry == Expiry::Hide {
            self.remove_hidden();
        }
        self.is_unannounced |= self.position.is_none();
        match self.position {
            Some(position) => {
                let table = &mut self.shard.tables[self.db.get()];
                if let Some(value) = table.replace(&mut self.shard.heap, position, entry) {
                    let reclaim = Reclaim::lazily_if(self.shard.memory_settings().lazy_server_del);
                    self.shard.free_value(value, reclaim);
                }
            }
            None => {
                self.shard.index_by_slot(self.key, self.hash, IndexChange::Added);
                self.position = Some(
                    self.shard
                        .resizing(self.db, Dict::may_step, |table| table.insert(self.hash, entry)),
                )
            }
        }
    }

    /// Removes the key without announcing a change.
    pub(super) fn discard(&mut self, reclaim: Reclaim) -> bool {
        self.before_write();
        let Some(position) = self.position.take() else { return false };
        self.shard.index_by_slot(self.key, self.hash, IndexChange::Removed);
        let entry =
            self.shard.resizing(self.db, Dict::may_step, |table| table.dict.remove_at(position));
        if let Some(value) = self.shard.tables[self.db.get()].free(&mut self.shard.heap, entry) {
            self.shard.free_value(value, reclaim);
        }
        true
    }
}

/// A value and its deadline, on their way from one key to another.
pub struct Detached {
    value: DetachedValue,
    deadline: Option<UnixMs>,
    /// A value that moves takes its history along, and a copy does not.
    access: Option<AccessWord>,
}

enum DetachedValue {
    Integer(i64),
    Inline(Vec<u8>),
    Object(Box<dyn AnyObject>),
}

impl Detached {
    /// `object` is the entry's, if it has one.
    fn new(entry: &Entry, object: Option<Box<dyn AnyObject>>) -> Self {
        let value = match (object, entry.string()) {
            (Some(object), _) => DetachedValue::Object(object),
            (None, Ok(Text::Integer(number))) => DetachedValue::Integer(number),
            (None, Ok(Text::Bytes(bytes))) => DetachedValue::Inline(bytes.to_vec()),
            (None, Err(_)) => unreachable!("an entry without an object holds a string"),
        };
        Self { value, deadline: entry.deadline(), access: None }
    }
}

impl Entry {
    /// A deep copy of the value, for [`KeyEdit::attach`].
    pub fn copy(&self) -> Detached {
        Detached::new(self, self.any_object().map(AnyObject::cloned))
    }
}

/// An object of a type known only at run time.
pub(crate) trait AnyObject: Send {
    fn value_type(&self) -> ValueType;
    fn any_encoding(&self) -> Encoding;
    fn any_heap_bytes(&self, samples: usize) -> usize;
    fn any_prefetch(&self);
    fn any_free_effort(&self) -> usize;
    fn any_free_step(&mut self) -> bool;
    /// Moves all that it has allocated.
    fn rebuild(&mut self);
    fn cloned(&self) -> Box<dyn AnyObject>;
    fn taken(&mut self) -> Box<dyn AnyObject>;
    fn store(self: Box<Self>, key: &mut KeyEdit, ttl: Ttl, event: Event);
}

impl<T: Stored> AnyObject for T {
    fn value_type(&self) -> ValueType {
        T::TYPE
    }

    fn any_encoding(&self) -> Encoding {
        self.encoding()
    }

    fn any_heap_bytes(&self, samples: usize) -> usize {
        self.heap_bytes(samples)
    }

    fn any_prefetch(&self) {
        self.prefetch();
    }

    fn any_free_effort(&self) -> usize {
        self.free_effort()
    }

    fn any_free_step(&mut self) -> bool {
        self.free_step()
    }

    fn rebuild(&mut self) {
        *self = self.clone();
    }

    fn cloned(&self) -> Box<dyn AnyObject> {
        Box::new(self.clone())
    }

    fn taken(&mut self) -> Box<dyn AnyObject> {
        Box::new(std::mem::take(self))
    }

    fn store(self: Box<Self>, key: &mut KeyEdit, ttl: Ttl, event: Event) {
        key.set_object(*self, ttl, event);
    }
}
