//! The sorted set: distinct names, each with a score that is never NaN, ordered by score and then
//! by name.
//!
//! Every range, be it of scores or of names, is first turned into ranks, so both encodings need
//! only find a [`Cut`] and walk or remove ranks. A set that has outgrown its listpack stays large.

mod cut;
mod packed;
mod persist;
mod ranked;
mod record;
#[cfg(test)]
mod tests;
mod tree;

use std::cmp::Ordering;
use std::ops::Range;

pub use cut::{Cut, Side};
use packed::Packed;
use ranked::Ranked;
pub use record::Record;

use super::{BATCH_LEN, Encoding, Object};
use crate::Limits;
use crate::dict::Dict;
use crate::listpack::Listpack;
use crate::text::Text;

/// The most that a listpack spends on a member besides its name.
const PACKED_OVERHEAD_BYTES: usize = 48;

#[derive(Clone, Copy, Debug)]
pub struct Member<'a> {
    pub name: Text<'a>,
    pub score: f64,
}

impl Member<'_> {
    /// The order of a sorted set, in which the two zeros are equal.
    pub fn order(&self, other: &Self) -> Ordering {
        let by_score = self.score.partial_cmp(&other.score).unwrap_or(Ordering::Equal);
        by_score.then_with(|| (*self.name.bytes()).cmp(&other.name.bytes()))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order {
    Ascending,
    Descending,
}

impl Order {
    /// What is left of `ranks`, walked in this order, after skipping some and taking at most
    /// `count`.
    #[inline]
    pub fn page(self, ranks: Range<usize>, skipped: usize, count: usize) -> Range<usize> {
        let skipped = skipped.min(ranks.len());
        let count = count.min(ranks.len() - skipped);
        match self {
            Self::Ascending => ranks.start + skipped..ranks.start + skipped + count,
            Self::Descending => ranks.end - skipped - count..ranks.end - skipped,
        }
    }
}

#[derive(Clone)]
enum Form {
    Packed(Packed),
    Ranked(Box<Ranked>),
}

#[derive(Clone)]
pub struct SortedSet(Form);

impl Default for SortedSet {
    fn default() -> Self {
        Self(Form::Packed(Packed::default()))
    }
}

impl SortedSet {
    /// From distinct members in ascending [`Member::order`], in the smallest encoding that fits.
    pub fn from_sorted(members: &[Member], limits: &Limits) -> Self {
        let name_lens = || members.iter().map(|member| member.name.bytes().len());
        let fits = members.len() <= limits.zset_max_listpack_entries
            && name_lens().all(|len| len <= limits.zset_max_listpack_value)
            && (Packed::default().0)
                .has_room_for(name_lens().map(|len| len + PACKED_OVERHEAD_BYTES).sum());
        let members = members.iter().copied();
        Self(if fits {
            Form::Packed(Packed::from_sorted(members))
        } else {
            Form::Ranked(Box::new(Ranked::from_sorted(members)))
        })
    }

    #[inline]
    pub fn len(&self) -> usize {
        match &self.0 {
            Form::Packed(packed) => packed.len(),
            Form::Ranked(ranked) => ranked.len(),
        }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The members by name, if the set is large.
    pub fn dict(&self) -> Option<&Dict<Record>> {
        match &self.0 {
            Form::Packed(_) => None,
            Form::Ranked(ranked) => Some(ranked.dict()),
        }
    }

    #[inline]
    pub fn score(&self, name: &[u8]) -> Option<f64> {
        match &self.0 {
            Form::Packed(packed) => packed.find(name).map(|(_, score)| score),
            Form::Ranked(ranked) => ranked.dict().get(name).map(Record::score),
        }
    }

    pub fn rank_and_score(&self, name: &[u8]) -> Option<(usize, f64)> {
        match &self.0 {
            Form::Packed(packed) => packed.rank_and_score(name),
            Form::Ranked(ranked) => ranked.rank_and_score(name),
        }
    }

    /// The ranks of the members between two cuts.
    pub fn ranks_between(&self, low: &Cut, high: &Cut) -> Range<usize> {
        let rank = |cut| match &self.0 {
            Form::Packed(packed) => packed.locate(cut).0,
            Form::Ranked(ranked) => ranked.rank_of_cut(cut),
        };
        let start = rank(low);
        start..rank(high).max(start)
    }

    /// The members of `ranks`, which exist.
    #[inline]
    pub fn members(&self, ranks: Range<usize>, order: Order) -> Members<'_> {
        Members(match &self.0 {
            Form::Packed(packed) => Walk::Packed(packed.members(ranks, order)),
            Form::Ranked(ranked) => Walk::Ranked(ranked.members(ranks, order)),
        })
    }

    /// Every member, in ascending order.
    pub fn iter(&self) -> Members<'_> {
        self.members(0..self.len(), Order::Ascending)
    }

    /// Visits a batch of members after the `from` highest, in descending order, which is the
    /// quickest for Redis to insert. Returns where the next batch starts.
    pub fn visit_batch(&self, from: usize, visit: impl FnMut(Member)) -> Option<usize> {
        let ranks = Order::Descending.page(0..self.len(), from, BATCH_LEN);
        self.members(ranks, Order::Descending).for_each(visit);
        Some(from + BATCH_LEN).filter(|&next| next < self.len())
    }

    /// The names and scores of a set in that form.
    pub fn as_listpack(&self) -> Option<&Listpack> {
        if let Form::Packed(packed) = &self.0 { Some(&packed.0) } else { None }
    }

    /// Leaves the listpack at once if `count` members, about to be added, could not share one.
    #[inline]
    pub fn prepare_for(&mut self, count: usize, limits: &Limits) {
        if count > limits.zset_max_listpack_entries {
            self.enlarge();
        }
    }

    /// Leaves the listpack, if it has not already.
    pub fn enlarge(&mut self) {
        if let Form::Packed(_) = self.0 {
            self.0 = Form::Ranked(Box::new(Ranked::from_sorted(self.iter())));
        }
    }

    /// Shows `decide` the score of `name`, if it is a member. A score that it returns, which must
    /// not be NaN, becomes that member's.
    #[inline]
    pub fn update(
        &mut self,
        name: &[u8],
        limits: &Limits,
        decide: impl FnOnce(Option<f64>) -> Option<f64>,
    ) {
        let packed = match &mut self.0 {
            Form::Ranked(ranked) => return ranked.update(name, decide),
            Form::Packed(packed) => packed,
        };
        let found = packed.find(name);
        let Some(score) = decide(found.map(|(_, score)| score)) else { return };
        match found {
            Some((_, old)) if old == score => return,
            Some((offset, _)) => packed.remove_at(offset),
            None if packed.len() < limits.zset_max_listpack_entries
                && name.len() <= limits.zset_max_listpack_value
                && packed.0.has_room_for(name.len() + PACKED_OVERHEAD_BYTES) => {}
            None => self.enlarge(),
        }
        match &mut self.0 {
            Form::Packed(packed) => packed.insert(name, score),
            Form::Ranked(ranked) => ranked.update(name, |_| Some(score)),
        }
    }

    /// Returns whether `name` was a member.
    pub fn remove(&mut self, name: &[u8]) -> bool {
        match &mut self.0 {
            Form::Packed(packed) => {
                packed.find(name).map(|(offset, _)| packed.remove_at(offset)).is_some()
            }
            Form::Ranked(ranked) => ranked.remove(name),
        }
    }

    /// Removes the members of `ranks`, which exist.
    pub fn remove_ranks(&mut self, ranks: Range<usize>) {
        let removes_all = ranks.len() == self.len();
        match &mut self.0 {
            _ if removes_all => *self = Self::default(),
            Form::Packed(packed) => packed.remove_ranks(ranks),
            Form::Ranked(ranked) => ranked.remove_ranks(ranks),
        }
    }
}

impl Object for SortedSet {
    fn encoding(&self) -> Encoding {
        match self.0 {
            Form::Packed(_) => Encoding::Listpack,
            Form::Ranked(_) => Encoding::Skiplist,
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
            Form::Packed(packed) => packed.0.heap_bytes(),
            Form::Ranked(ranked) => ranked.heap_bytes(samples),
        }
    }

    fn prefetch(&self) {
        match &self.0 {
            Form::Packed(packed) => packed.0.prefetch(),
            Form::Ranked(ranked) => tree::prefetch_slice(std::slice::from_ref(&**ranked)),
        }
    }

    fn free_effort(&self) -> usize {
        if let Form::Ranked(ranked) = &self.0 { ranked.len() } else { 1 }
    }

    fn free_step(&mut self) -> bool {
        if let Form::Ranked(ranked) = &mut self.0 { ranked.free_step() } else { false }
    }
}

pub struct Members<'a>(Walk<'a>);

enum Walk<'a> {
    Packed(packed::Members<'a>),
    Ranked(ranked::Members<'a>),
}

impl<'a> Iterator for Members<'a> {
    type Item = Member<'a>;

    #[inline]
    fn next(&mut self) -> Option<Member<'a>> {
        match &mut self.0 {
            Walk::Packed(members) => members.next(),
            Walk::Ranked(members) => members.next(),
        }
    }
}
