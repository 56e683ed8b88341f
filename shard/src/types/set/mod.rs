//! A set: an intset while it holds a few integers, a pack while it holds a few short strings,
//! and a dict beyond that. It changes form where Redis does.

mod intset;
mod persist;
mod table;
#[cfg(test)]
mod tests;

use intset::IntSet;
pub use table::Member;
use table::Table;

use super::pack::{Columns, Pack, Rows};
use super::{BATCH_LEN, Encoding, Object};
use crate::Limits;
use crate::dict::{Dict, Keyed};
use crate::memory::prefetch;
use crate::text::Text;

/// Keeps an intset under a gigabyte, whatever the settings allow.
const INTSET_LEN_MAX: usize = 1 << 27;

#[derive(Clone)]
pub struct Set(Form);

#[derive(Clone)]
enum Form {
    Integers(IntSet),
    Packed(Pack),
    Table(Box<Table>),
}

const _: () = assert!(size_of::<Set>() == 16);

impl Default for Set {
    fn default() -> Self {
        Self(Form::Integers(IntSet::default()))
    }
}

impl Set {
    #[inline]
    pub fn len(&self) -> usize {
        match &self.0 {
            Form::Integers(integers) => integers.len(),
            Form::Packed(pack) => pack.len(),
            Form::Table(table) => table.dict().len(),
        }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    #[inline]
    pub fn contains(&self, member: Text) -> bool {
        match &self.0 {
            Form::Integers(integers) => member.integer().is_some_and(|n| integers.contains(n)),
            Form::Packed(pack) => pack.find(&member.bytes()).is_some(),
            Form::Table(table) => table.dict().get(&member.bytes()).is_some(),
        }
    }

    /// An intset gives integers, in order. The other forms give bytes, even for numbers.
    pub fn iter(&self) -> impl Iterator<Item = Text<'_>> {
        match &self.0 {
            Form::Integers(integers) => Members::Integers(integers, 0),
            Form::Packed(pack) => Members::Packed(pack.rows()),
            Form::Table(table) => Members::Table(table.dict().iter()),
        }
    }

    /// Visits a batch of members, and returns where the next starts. The first starts at zero.
    /// The set must not change in between.
    pub fn visit_batch(&self, from: usize, mut visit: impl FnMut(Text)) -> Option<usize> {
        match &self.0 {
            Form::Integers(integers) => {
                let numbers = (from..from + BATCH_LEN).map_while(|index| integers.get(index));
                numbers.map(Text::Integer).for_each(visit);
                Some(from + BATCH_LEN).filter(|&next| next < integers.len())
            }
            Form::Packed(pack) => pack.visit_batch(from, |row| visit(Text::Bytes(row.cells[0]))),
            Form::Table(table) => {
                table.dict().visit_batch(from, |member| visit(Text::Bytes(member.key())))
            }
        }
    }

    /// The width and the bytes of the integers of a set in that form.
    pub fn as_intset(&self) -> Option<(usize, &[u8])> {
        let Form::Integers(integers) = &self.0 else { return None };
        Some((integers.width(), integers.numbers()))
    }

    /// The dict of a set in that form.
    pub fn dict(&self) -> Option<&Dict<Member>> {
        if let Form::Table(table) = &self.0 { Some(table.dict()) } else { None }
    }

    pub fn random(&self) -> Option<Text<'_>> {
        let index = || fastrand::choice(0..self.len());
        match &self.0 {
            Form::Integers(integers) => integers.get(index()?).map(Text::Integer),
            Form::Packed(_) => self.iter().nth(index()?),
            Form::Table(table) => table.dict().random().map(|member| Text::Bytes(member.key())),
        }
    }

    /// Changes form ahead of adding `count` members at once, as if they were all distinct and,
    /// for an empty set, all of a kind with the `first`.
    #[inline]
    pub fn prepare_for(&mut self, first: Text, count: usize, limits: &Limits) {
        let fits_pack = count <= limits.set_max_listpack_entries;
        match &self.0 {
            Form::Integers(_)
                if count <= limits.set_max_intset_entries
                    && (!self.is_empty() || first.integer().is_some()) => {}
            Form::Integers(_) if fits_pack && self.is_empty() => self.repack(limits),
            Form::Packed(_) if fits_pack => {}
            Form::Table(_) => {}
            _ => self.make_table(),
        }
    }

    /// Returns whether the member is new.
    #[inline]
    pub fn insert(&mut self, member: Text, limits: &Limits) -> bool {
        if let Form::Integers(integers) = &mut self.0 {
            if let Some(number) = member.integer() {
                let added = integers.insert(number);
                if added && integers.len() > limits.set_max_intset_entries.min(INTSET_LEN_MAX) {
                    self.make_table();
                }
                return added;
            }
            self.repack(limits);
        }
        let member = member.bytes();
        if let Form::Packed(pack) = &mut self.0 {
            if pack.find(&member).is_some() {
                return false;
            }
            if pack_takes(pack, &member, limits) {
                pack.push(&[&member]);
                return true;
            }
            self.make_table();
        }
        let Form::Table(table) = &mut self.0 else { unreachable!("the other forms have returned") };
        table.insert(&member)
    }

    /// Returns whether the member was there.
    pub fn remove(&mut self, member: Text) -> bool {
        match &mut self.0 {
            Form::Integers(integers) => member.integer().is_some_and(|n| integers.remove(n)),
            Form::Packed(pack) => pack.remove_named(&member.bytes()),
            Form::Table(table) => table.remove(&member.bytes()),
        }
    }

    /// Moves the members to a pack if they fit one, and otherwise to a dict.
    pub fn repack(&mut self, limits: &Limits) {
        let mut pack = Pack::new(Columns::One);
        let mut members = self.iter().map(Text::bytes);
        let fits = members.all(|member| {
            pack_takes(&pack, &member, limits).then(|| pack.push(&[&member])).is_some()
        });
        drop(members);
        if fits {
            self.0 = Form::Packed(pack);
        } else if self.dict().is_none() {
            self.make_table();
        }
    }

    /// Moves the members to an intset if they fit one.
    pub fn try_intset(&mut self, limits: &Limits) {
        if self.len() > limits.set_max_intset_entries.min(INTSET_LEN_MAX) {
            return;
        }
        if let Some(mut numbers) = self.iter().map(Text::integer).collect::<Option<Vec<_>>>() {
            numbers.sort_unstable();
            let mut integers = IntSet::default();
            numbers.into_iter().for_each(|number| _ = integers.insert(number));
            self.0 = Form::Integers(integers);
        }
    }

    #[cold]
    fn make_table(&mut self) {
        let mut table = Box::<Table>::default();
        self.iter().for_each(|member| _ = table.insert(&member.bytes()));
        self.0 = Form::Table(table);
    }
}

#[inline]
fn pack_takes(pack: &Pack, member: &[u8], limits: &Limits) -> bool {
    pack.len() < limits.set_max_listpack_entries
        && member.len() <= limits.set_max_listpack_value
        && pack.has_room_for(member.len())
}

enum Members<'a, T> {
    Integers(&'a IntSet, usize),
    Packed(Rows<'a>),
    Table(T),
}

impl<'a, T: Iterator<Item = &'a Member>> Iterator for Members<'a, T> {
    type Item = Text<'a>;

    #[inline]
    fn next(&mut self) -> Option<Text<'a>> {
        match self {
            Self::Integers(integers, next) => {
                integers.get(*next).inspect(|_| *next += 1).map(Text::Integer)
            }
            Self::Packed(rows) => rows.next().map(|row| Text::Bytes(row.cells[0])),
            Self::Table(members) => members.next().map(|member| Text::Bytes(member.key())),
        }
    }
}

impl Object for Set {
    fn encoding(&self) -> Encoding {
        match self.0 {
            Form::Integers(_) => Encoding::Intset,
            Form::Packed(_) => Encoding::Listpack,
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
            Form::Integers(integers) => integers.heap_bytes(),
            Form::Packed(pack) => pack.heap_bytes(),
            Form::Table(table) => table.heap_bytes(samples),
        }
    }

    fn prefetch(&self) {
        match &self.0 {
            Form::Integers(integers) => integers.prefetch(),
            Form::Packed(pack) => pack.prefetch(),
            Form::Table(table) => prefetch(&raw const **table),
        }
    }

    fn free_effort(&self) -> usize {
        self.dict().map_or(1, Dict::len)
    }

    fn free_step(&mut self) -> bool {
        if let Form::Table(table) = &mut self.0 { table.free_step() } else { false }
    }
}
