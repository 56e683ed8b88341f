//! A large hash: a dict of fields, and a schedule of exactly those that have a deadline.

use super::{DeadlineCell, Field};
use crate::UnixMs;
use crate::dict::{Dict, KeyHash, Keyed};
use crate::memory::ThinBytes;
use crate::types::pack::{CellPrefix, take_cell};
use crate::types::{ExpiryIndex, FREE_STEP_BUCKETS, FREE_STEP_ITEMS, sampled_bytes};

/// One allocation: the name and the value as a pack's cells, then the deadline if there is one.
#[derive(Clone)]
pub struct StoredField(ThinBytes);

impl StoredField {
    #[inline]
    fn new(Field { name, value, deadline }: Field) -> Self {
        let (name_len, value_len) = (CellPrefix::of(name), CellPrefix::of(value));
        let deadline = DeadlineCell::of(deadline);
        let parts = [name_len.bytes(), name, value_len.bytes(), value, deadline.bytes()];
        Self(ThinBytes::concat(&parts))
    }

    #[inline]
    pub fn field(&self) -> Field<'_> {
        let mut rest = &*self.0;
        Field::from_cells([take_cell(&mut rest), take_cell(&mut rest), rest])
    }

    /// Takes another value and deadline, if they are as long as the present ones.
    #[inline]
    fn overwrite(&mut self, new: Field) -> bool {
        let old = self.field();
        let fits =
            old.value.len() == new.value.len() && old.deadline.is_some() == new.deadline.is_some();
        if fits {
            let deadline = DeadlineCell::of(new.deadline);
            let start = self.0.len() - deadline.bytes().len() - new.value.len();
            let (value, rest) = self.0[start..].split_at_mut(new.value.len());
            value.copy_from_slice(new.value);
            rest.copy_from_slice(deadline.bytes());
        }
        fits
    }
}

impl Keyed for StoredField {
    #[inline]
    fn key(&self) -> &[u8] {
        take_cell(&mut &*self.0)
    }

    #[inline]
    fn prefetch(&self) {
        self.0.prefetch();
    }
}

#[derive(Clone, Default)]
pub(super) struct Table {
    dict: Dict<StoredField>,
    schedule: ExpiryIndex,
}

impl Table {
    #[inline]
    pub fn dict(&self) -> &Dict<StoredField> {
        &self.dict
    }

    #[inline]
    pub fn schedule(&self) -> &ExpiryIndex {
        &self.schedule
    }

    /// Returns whether the field is new.
    #[inline]
    pub fn set(&mut self, field: Field) -> bool {
        let hash = KeyHash::of(field.name);
        let Some((position, old)) = self.dict.find(hash, field.name) else {
            self.schedule.change(hash, None, field.deadline);
            self.dict.insert_new(hash, StoredField::new(field));
            return true;
        };
        self.schedule.change(hash, old.field().deadline, field.deadline);
        let stored = self.dict.at_mut(position);
        if !stored.overwrite(field) {
            *stored = StoredField::new(field);
        }
        false
    }

    pub fn set_deadline(&mut self, name: &[u8], deadline: Option<UnixMs>) {
        let hash = KeyHash::of(name);
        let Some((position, old)) = self.dict.find(hash, name) else { return };
        let old = old.field();
        self.schedule.change(hash, old.deadline, deadline);
        *self.dict.at_mut(position) = StoredField::new(Field { deadline, ..old });
    }

    pub fn remove(&mut self, name: &[u8]) -> bool {
        let hash = KeyHash::of(name);
        let Some((position, old)) = self.dict.find(hash, name) else { return false };
        self.schedule.change(hash, old.field().deadline, None);
        self.dict.remove_at(position);
        true
    }

    /// Removes the field with the earliest deadline, if that has passed.
    pub fn remove_one_expired(&mut self, now: UnixMs, note: impl FnOnce(&[u8])) -> bool {
        let Some((deadline, hash)) = self.schedule.first().filter(|&(first, _)| first < now) else {
            return false;
        };
        let listed = self.dict.find_by(hash, |stored| {
            stored.field().deadline == Some(deadline) && KeyHash::of(stored.key()) == hash
        });
        let (position, _) = listed.expect("a listed field is in the dict");
        self.schedule.change(hash, Some(deadline), None);
        note(self.dict.remove_at(position).key());
        true
    }

    pub fn free_step(&mut self) -> bool {
        self.dict.free_some(FREE_STEP_BUCKETS, drop) || self.schedule.free_some(FREE_STEP_ITEMS)
    }

    pub fn heap_bytes(&self, samples: usize) -> usize {
        let fields = self.dict.iter().map(|stored| stored.0.heap_bytes());
        size_of::<Self>()
            + self.dict.table_bytes()
            + self.schedule.estimated_bytes()
            + sampled_bytes(fields, self.dict.len(), samples)
    }
}
