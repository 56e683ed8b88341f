//! A small sorted set: a listpack of names and scores, alternating, in order.
//!
//! A score is stored as Redis stores it, as an integer or as its printed form.

use std::ops::Range;

use super::{Cut, Member, Order, Side};
use crate::listpack::{Iter, Listpack, Offset};
use crate::text::{Text, double};

#[derive(Clone, Default)]
pub struct Packed(pub Listpack);

#[inline]
fn read_score(stored: Text) -> f64 {
    match stored {
        Text::Integer(score) => score as f64,
        Text::Bytes(printed) => double::parse(printed).expect("only scores are stored as scores"),
    }
}

impl Packed {
    /// From distinct members in ascending order.
    pub fn from_sorted<'a>(members: impl Iterator<Item = Member<'a>>) -> Self {
        let mut packed = Self::default();
        members.for_each(|member| packed.insert_at(packed.0.end(), member));
        packed
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.0.len() / 2
    }

    #[inline]
    pub fn find(&self, name: &[u8]) -> Option<(Offset, f64)> {
        let offset = self.0.find(Text::Bytes(name), 2)?;
        Some((offset, read_score(self.0.get(self.0.skip(offset, 1)))))
    }

    pub fn rank_and_score(&self, name: &[u8]) -> Option<(usize, f64)> {
        let (offset, score) = self.find(name)?;
        Some((self.0.iter_between(Offset::START..offset).count() / 2, score))
    }

    /// The rank of `cut`, and its offset.
    pub fn locate(&self, cut: &Cut) -> (usize, Offset) {
        let mut members = self.members(0..self.len(), Order::Ascending);
        let mut passed = (0, Offset::START);
        while let Some(member) = members.next()
            && cut.is_above(member.score, || member.name.bytes())
        {
            passed = (passed.0 + 1, members.elements.offset());
        }
        passed
    }

    /// Adds a member that is not in the set.
    pub fn insert(&mut self, name: &[u8], score: f64) {
        let cut = Cut::Member(Side::Before, score, name);
        // Scores often only grow, as timestamps do.
        let highest = self.members(0..self.len(), Order::Descending).next();
        let appends = highest.is_none_or(|last| cut.is_above(last.score, || last.name.bytes()));
        let offset = if appends { self.0.end() } else { self.locate(&cut).1 };
        self.insert_at(offset, Member { name: Text::Bytes(name), score });
    }

    fn insert_at(&mut self, offset: Offset, Member { name, score }: Member) {
        match double::as_integer(score) {
            Some(integer) => self.0.insert(offset, [name, Text::Integer(integer)]),
            None => self.0.insert(offset, [name, Text::Bytes(&double::Printed::new(score))]),
        }
    }

    pub fn remove_at(&mut self, offset: Offset) {
        self.0.remove(offset, 2);
    }

    pub fn remove_ranks(&mut self, ranks: Range<usize>) {
        self.0.remove(self.0.offset_of(ranks.start * 2), ranks.len() * 2);
    }

    #[inline]
    pub fn members(&self, ranks: Range<usize>, order: Order) -> Members<'_> {
        // The count ends the walk, so only its starting point needs finding.
        let span = match order {
            Order::Ascending => self.0.offset_of(ranks.start * 2)..self.0.end(),
            Order::Descending => Offset::START..self.0.offset_of(ranks.end * 2),
        };
        Members { elements: self.0.iter_between(span), remaining: ranks.len(), order }
    }
}

pub struct Members<'a> {
    elements: Iter<'a>,
    remaining: usize,
    order: Order,
}

impl<'a> Iterator for Members<'a> {
    type Item = Member<'a>;

    #[inline]
    fn next(&mut self) -> Option<Member<'a>> {
        self.remaining = self.remaining.checked_sub(1)?;
        let (name, score) = match self.order {
            Order::Ascending => (self.elements.next()?, self.elements.next()?),
            Order::Descending => {
                let score = self.elements.next_back()?;
                (self.elements.next_back()?, score)
            }
        };
        Some(Member { name, score: read_score(score) })
    }
}
