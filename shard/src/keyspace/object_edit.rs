//! Changing a list, hash or other object in place.

use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};

use super::{Entry, Event, KeyEdit, Reclaim, Ttl, UnixMs};
use crate::command::ClientError;
use crate::types::{Kind, LongString, Stored};

/// A key's object, open for change. The handler reports each change with [`Edit::changed`].
///
/// When the edit ends, a key whose object is left empty is deleted, and one that was created
/// but never changed vanishes without trace. So a handler can fail at any point.
pub struct Edit<'a, 'k, T: Stored> {
    pub(super) key: KeyEdit<'a, 'k>,
    /// For a hash, the earliest deadline of its fields when the edit began.
    scheduled: Option<UnixMs>,
    object: PhantomData<T>,
}

impl<'a, 'k> KeyEdit<'a, 'k> {
    /// The key's object, if the key exists.
    #[inline]
    pub fn object<T: Stored>(self) -> Result<Option<Edit<'a, 'k, T>>, ClientError> {
        let Some(entry) = self.entry() else { return Ok(None) };
        entry.object::<T>()?;
        Ok(Some(Edit::begin(self)))
    }

    /// The key's object, an empty one if the key does not exist.
    #[inline]
    pub fn object_or_new<T: Stored>(mut self) -> Result<Edit<'a, 'k, T>, ClientError> {
        match self.entry() {
            Some(entry) => _ = entry.object::<T>()?,
            None => self.put_object(T::default(), Ttl::Clear),
        }
        Ok(Edit::begin(self))
    }

    /// The key's string as a buffer, an empty one if the key does not exist. From here on its
    /// encoding is `raw`, so a handler checks its arguments first.
    pub fn buffer(mut self) -> Result<Edit<'a, 'k, Vec<u8>>, ClientError> {
        if self.string()?.is_some()
            && self.entry().is_some_and(|entry| entry.object::<Vec<u8>>().is_err())
        {
            self.before_write();
            let entry = self.entry_mut().expect("the key exists");
            let buffer = match entry.object_mut() {
                Ok(LongString(bytes)) => std::mem::take(bytes).into_vec(),
                Err(_) => entry.string()?.bytes().to_vec(),
            };
            self.put_object(buffer, Ttl::Keep);
        }
        self.object_or_new()
    }
}

impl<'a, 'k, T: Stored> Edit<'a, 'k, T> {
    #[inline]
    fn begin(mut key: KeyEdit<'a, 'k>) -> Self {
        key.before_write();
        let hash = if T::KIND == Kind::Hash { key.entry() } else { None };
        let scheduled = hash.and_then(Entry::next_field_deadline);
        Self { key, scheduled, object: PhantomData }
    }

    #[inline]
    pub fn changed(&mut self, event: Event) {
        self.key.changed(event);
    }

    /// Reports a change that counts `count` times toward the next save: as a rule, once an element.
    #[inline]
    pub fn changed_by(&mut self, event: Event, count: usize) {
        self.key.changed_by(event, count);
    }

    /// Reports a change to bookkeeping, such as a consumer group's progress or a cached count.
    /// It must be saved like any other, but it has no event and wakes no one.
    pub fn changed_quietly(&mut self, count: usize) {
        self.key.shard.changes += count as u64;
        if self.key.shard.is_journalling {
            self.key.effects.journal.note_change();
        }
    }

    /// Whether the key was created for this edit and has not been changed yet.
    pub fn is_new(&self) -> bool {
        self.key.is_unannounced
    }
}

impl<T: Stored> Deref for Edit<'_, '_, T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        self.key.entry().and_then(|entry| entry.object().ok()).expect("checked when the edit began")
    }
}

impl<T: Stored> DerefMut for Edit<'_, '_, T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        self.key
            .entry_mut()
            .and_then(|entry| entry.object_mut().ok())
            .expect("checked when the edit began")
    }
}

impl<T: Stored> Drop for Edit<'_, '_, T> {
    #[inline]
    fn drop(&mut self) {
        if T::KIND == Kind::Hash {
            self.key.reschedule(self.scheduled);
        }
        if self.key.is_unannounced {
            self.key.discard(Reclaim::Now);
        } else if self.is_vacant() {
            self.key.remove_uncounted(Event::Del);
        } else {
            self.key.update_snapshot_hints::<T>();
        }
    }
}
