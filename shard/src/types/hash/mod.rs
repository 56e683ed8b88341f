//! A hash: a pack of names and values while it is small, and a dict beyond that.
//!
//! A pack gains a column of deadlines when one is first asked for (`listpackex`). Its rows are
//! then in order of deadline, those without one last, so the next to expire is always the first.
//!
//! An expired field stays until it is removed, and counts in [`Hash::len`]. Whatever is given the
//! time passes it over; the keyspace sees to the removal.

mod persist;
mod table;
#[cfg(test)]
mod tests;

pub use table::StoredField;
use table::Table;

use super::pack::{Columns, Pack};
use super::{Encoding, Object};
use crate::dict::Dict;
use crate::memory::prefetch;
use crate::{Limits, UnixMs};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Field<'a> {
    pub name: &'a [u8],
    pub value: &'a [u8],
    pub deadline: Option<UnixMs>,
}

impl<'a> Field<'a> {
    /// The latest deadline that Redis lets a field be given.
    pub const DEADLINE_MAX: UnixMs = UnixMs((1 << 46) - 1);

    #[inline]
    fn from_cells([name, value, deadline]: [&'a [u8]; 3]) -> Self {
        let deadline = deadline.try_into().ok().map(|bytes| UnixMs(i64::from_le_bytes(bytes)));
        Self { name, value, deadline }
    }

    /// Like a key, a field lives through the millisecond of its deadline.
    #[inline]
    pub fn is_live(&self, now: UnixMs) -> bool {
        self.deadline.is_none_or(|deadline| deadline >= now)
    }
}

/// A deadline as it is stored: eight bytes, or none.
struct DeadlineCell(Option<[u8; 8]>);

impl DeadlineCell {
    #[inline]
    fn of(deadline: Option<UnixMs>) -> Self {
        Self(deadline.map(|deadline| deadline.0.to_le_bytes()))
    }

    #[inline]
    fn bytes(&self) -> &[u8] {
        self.0.as_slice().as_flattened()
    }
}

#[derive(Clone)]
pub struct Hash(Form);

#[derive(Clone)]
enum Form {
    Packed(Pack),
    Table(Box<Table>),
}

const _: () = assert!(size_of::<Hash>() == 16);

impl Default for Hash {
    fn default() -> Self {
        Self(Form::Packed(Pack::new(Columns::Two)))
    }
}

impl Hash {
    #[inline]
    pub fn len(&self) -> usize {
        match &self.0 {
            Form::Packed(pack) => pack.len(),
            Form::Table(table) => table.dict().len(),
        }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// A field, even if it has expired.
    #[inline]
    pub fn find(&self, name: &[u8]) -> Option<Field<'_>> {
        match &self.0 {
            Form::Packed(pack) => pack.find(name).map(|row| Field::from_cells(row.cells)),
            Form::Table(table) => table.dict().get(name).map(StoredField::field),
        }
    }

    #[inline]
    pub fn get(&self, name: &[u8], now: UnixMs) -> Option<Field<'_>> {
        self.find(name).filter(|field| field.is_live(now))
    }

    pub fn iter(&self, now: UnixMs) -> impl Iterator<Item = Field<'_>> {
        let pack = if let Form::Packed(pack) = &self.0 { Some(pack) } else { None };
        let rows = pack.into_iter().flat_map(Pack::rows).map(|row| Field::from_cells(row.cells));
        let dict = self.dict().filter(|_| !self.has_wholly_expired(now));
        let stored = dict.into_iter().flat_map(Dict::iter).map(StoredField::field);
        rows.chain(stored).filter(move |field| field.is_live(now))
    }

    /// Visits a batch of fields, expired or not, and returns where the next starts. The first
    /// starts at zero. The hash must not change in between.
    pub fn visit_batch(&self, from: usize, mut visit: impl FnMut(Field)) -> Option<usize> {
        match &self.0 {
            Form::Packed(pack) => pack.visit_batch(from, |row| visit(Field::from_cells(row.cells))),
            Form::Table(table) => table.dict().visit_batch(from, |stored| visit(stored.field())),
        }
    }

    /// A shortcut for a dict, which would be slow to search for the live field that it lacks.
    fn has_wholly_expired(&self, now: UnixMs) -> bool {
        let Form::Table(table) = &self.0 else { return false };
        let schedule = table.schedule();
        schedule.len() == self.len() && schedule.last_deadline() < Some(now)
    }

    /// The dict of a hash in that form.
    pub fn dict(&self) -> Option<&Dict<StoredField>> {
        if let Form::Table(table) = &self.0 { Some(table.dict()) } else { None }
    }

    /// Any field, even one that has expired.
    pub fn random(&self) -> Option<Field<'_>> {
        match &self.0 {
            Form::Packed(pack) => {
                let row = pack.rows().nth(fastrand::choice(0..pack.len())?)?;
                Some(Field::from_cells(row.cells))
            }
            Form::Table(table) => table.dict().random().map(StoredField::field),
        }
    }

    /// The earliest deadline of any field.
    #[inline]
    pub fn next_deadline(&self) -> Option<UnixMs> {
        match &self.0 {
            Form::Packed(pack) if pack.columns() == Columns::Two => None,
            Form::Packed(pack) => Field::from_cells(pack.rows().next()?.cells).deadline,
            Form::Table(table) => table.schedule().first().map(|(deadline, _)| deadline),
        }
    }

    #[inline]
    pub fn has_expired_fields(&self, now: UnixMs) -> bool {
        self.next_deadline().is_some_and(|deadline| deadline < now)
    }

    /// Changes form ahead of setting `count` fields at once, as if they were all distinct.
    #[inline]
    pub fn prepare_for(&mut self, count: usize, limits: &Limits) {
        if count > limits.hash_max_listpack_entries {
            self.make_table();
        }
    }

    /// Gives a pack its column of deadlines.
    pub fn allow_deadlines(&mut self) {
        if let Form::Packed(pack) = &mut self.0
            && pack.columns() == Columns::Two
        {
            let mut wider = Pack::new(Columns::Three);
            pack.rows().for_each(|row| wider.push(&row.cells));
            *pack = wider;
        }
    }

    /// Adds or replaces a field, deadline and all. Returns whether it is new.
    #[inline]
    pub fn set(&mut self, field: Field, limits: &Limits) -> bool {
        if let Form::Packed(pack) = &self.0
            && !pack_takes(pack, field, limits)
        {
            self.make_table();
        }
        if field.deadline.is_some() {
            self.allow_deadlines();
        }
        match &mut self.0 {
            Form::Packed(pack) => {
                let added = set_in_pack(pack, field);
                self.prepare_for(self.len(), limits);
                added
            }
            Form::Table(table) => table.set(field),
        }
    }

    /// Like [`Hash::set`] for a field known to be new, which spares a pack the search for it.
    #[inline]
    pub fn add(&mut self, field: Field, limits: &Limits) {
        match &mut self.0 {
            Form::Packed(pack)
                if field.deadline.is_none()
                    && pack.len() < limits.hash_max_listpack_entries
                    && pack_takes(pack, field, limits) =>
            {
                pack.push(&[field.name, field.value, &[]])
            }
            _ => _ = self.set(field, limits),
        }
    }

    /// Changes the deadline of a field, if there is one of that name.
    pub fn set_deadline(&mut self, name: &[u8], deadline: Option<UnixMs>) {
        self.allow_deadlines();
        match &mut self.0 {
            Form::Packed(pack) => {
                if let Some(value) = pack.find(name).map(|row| row.cells[1].to_vec()) {
                    set_in_pack(pack, Field { name, value: &value, deadline });
                }
            }
            Form::Table(table) => table.set_deadline(name, deadline),
        }
    }

    /// Returns whether the field was there.
    pub fn remove(&mut self, name: &[u8]) -> bool {
        match &mut self.0 {
            Form::Packed(pack) => pack.remove_named(name),
            Form::Table(table) => table.remove(name),
        }
    }

    /// Removes up to `count_max` expired fields, earliest first, and returns how many.
    pub fn remove_expired(
        &mut self,
        now: UnixMs,
        count_max: usize,
        mut note: impl FnMut(&[u8]),
    ) -> usize {
        match &mut self.0 {
            Form::Packed(pack) => {
                let expired =
                    pack.rows().take_while(|row| !Field::from_cells(row.cells).is_live(now));
                let (count, end) = expired
                    .take(count_max)
                    .inspect(|row| note(Field::from_cells(row.cells).name))
                    .fold((0, 0), |(count, _), row| (count + 1, row.span.end));
                pack.remove(0..end, count);
                count
            }
            Form::Table(table) => {
                (0..count_max).take_while(|_| table.remove_one_expired(now, &mut note)).count()
            }
        }
    }

    #[cold]
    fn make_table(&mut self) {
        if let Form::Packed(pack) = &self.0 {
            let mut table = Box::<Table>::default();
            pack.rows().for_each(|row| _ = table.set(Field::from_cells(row.cells)));
            self.0 = Form::Table(table);
        }
    }
}

#[inline]
fn pack_takes(pack: &Pack, Field { name, value, .. }: Field, limits: &Limits) -> bool {
    name.len().max(value.len()) <= limits.hash_max_listpack_value
        && pack.has_room_for(name.len() + value.len())
}

/// Returns whether the field is new.
#[inline]
fn set_in_pack(pack: &mut Pack, field: Field) -> bool {
    let deadline = DeadlineCell::of(field.deadline);
    let cells = [field.name, field.value, deadline.bytes()];
    let old = pack.find(field.name).map(|row| (Field::from_cells(row.cells).deadline, row.span));
    let added = old.is_none();
    match old {
        Some((deadline, span)) if deadline == field.deadline => {
            pack.replace(span, &cells);
            return false;
        }
        Some((_, span)) => pack.remove(span, 1),
        None => {}
    }
    let successor = field.deadline.and_then(|deadline| {
        pack.rows().find(|row| Field::from_cells(row.cells).is_live(deadline))
    });
    pack.insert(successor.map_or(pack.end(), |row| row.span.start), &cells);
    added
}

impl Object for Hash {
    fn encoding(&self) -> Encoding {
        match &self.0 {
            Form::Packed(pack) if pack.columns() == Columns::Two => Encoding::Listpack,
            Form::Packed(_) => Encoding::ListpackEx,
            Form::Table(_) => Encoding::Hashtable,
        }
    }

    #[inline]
    fn is_vacant(&self) -> bool {
        self.is_empty()
    }

    #[inline]
    fn is_large(&self) -> bool {
        self.len() > super::LARGE_LEN
    }

    fn heap_bytes(&self, samples: usize) -> usize {
        match &self.0 {
            Form::Packed(pack) => pack.heap_bytes(),
            Form::Table(table) => table.heap_bytes(samples),
        }
    }

    fn prefetch(&self) {
        match &self.0 {
            Form::Packed(pack) => pack.prefetch(),
            Form::Table(table) => prefetch(&raw const **table),
        }
    }

    fn free_effort(&self) -> usize {
        if let Form::Table(table) = &self.0 { table.dict().len() } else { 1 }
    }

    fn free_step(&mut self) -> bool {
        if let Form::Table(table) = &mut self.0 { table.free_step() } else { false }
    }
}
