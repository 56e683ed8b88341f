//! A large sorted set: a dict finds a member by name, and a tree by rank or score.
//!
//! Every record is in both, and its score changes only while it is out of the tree.

use std::ops::Range;

use super::record::Record;
use super::tree::Tree;
use super::{Cut, Member, Order};
use crate::dict::{Dict, KeyHash, Keyed};
use crate::text::Text;
use crate::types::FREE_STEP_BUCKETS;

/// How many records an iterator loads ahead of their turn.
const LOOKAHEAD: usize = 16;

#[derive(Default)]
pub struct Ranked {
    dict: Dict<Record>,
    tree: Tree,
}

impl<'a> From<&'a Record> for Member<'a> {
    #[inline]
    fn from(record: &'a Record) -> Self {
        Self { name: Text::Bytes(record.name()), score: record.score() }
    }
}

impl Ranked {
    /// From distinct members in ascending order.
    pub fn from_sorted<'a>(members: impl Iterator<Item = Member<'a>>) -> Self {
        let mut dict = Dict::default();
        let records = members.map(|member| {
            let name = member.name.bytes();
            let (for_dict, for_tree) = Record::twins(&name, member.score);
            dict.insert_new(KeyHash::of(&name), for_dict);
            for_tree
        });
        Self { tree: Tree::from_sorted(records.collect()), dict }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.dict.len()
    }

    pub fn dict(&self) -> &Dict<Record> {
        &self.dict
    }

    pub fn rank_of_cut(&self, cut: &Cut) -> usize {
        self.tree.rank_of_cut(cut)
    }

    pub fn rank_and_score(&self, name: &[u8]) -> Option<(usize, f64)> {
        self.dict.get(name).map(|record| (self.tree.rank_of_twin(record), record.score()))
    }

    /// See [`super::SortedSet::update`].
    #[inline]
    pub fn update(&mut self, name: &[u8], decide: impl FnOnce(Option<f64>) -> Option<f64>) {
        let hash = KeyHash::of(name);
        let found = self.dict.find(hash, name).map(|(_, record)| record);
        let Some(score) = decide(found.map(Record::score)) else { return };
        let record = match found {
            Some(record) if record.score() == score => return,
            Some(record) => {
                let mut twin = Self::take_twin(&mut self.tree, record);
                twin.set_score(score);
                twin
            }
            None => {
                let (for_dict, for_tree) = Record::twins(name, score);
                self.dict.insert_new(hash, for_dict);
                for_tree
            }
        };
        self.tree.insert(name, record);
    }

    fn take_twin(tree: &mut Tree, record: &Record) -> Record {
        let (rank, mut taken) = (tree.rank_of_twin(record), None);
        tree.drain(rank..rank + 1, |twin| taken = Some(twin));
        taken.expect("the rank exists")
    }

    pub fn remove(&mut self, name: &[u8]) -> bool {
        self.dict.remove(name).map(|record| Self::take_twin(&mut self.tree, &record)).is_some()
    }

    pub fn remove_ranks(&mut self, ranks: Range<usize>) {
        self.tree.drain(ranks, |record| drop(self.dict.remove(record.name())));
    }

    #[inline]
    pub fn members(&self, ranks: Range<usize>, order: Order) -> Members<'_> {
        Members { tree: &self.tree, ranks, order, loaded: &[] }
    }

    pub fn free_step(&mut self) -> bool {
        self.dict.free_some(FREE_STEP_BUCKETS, drop) || self.tree.drop_last_leaf()
    }

    pub fn heap_bytes(&self, samples: usize) -> usize {
        let sampled = if samples == 0 { self.len() } else { samples.min(self.len()) };
        let sampled_bytes: usize = self.dict.iter().take(sampled).map(Record::heap_bytes).sum();
        let records = sampled_bytes as f64 / sampled.max(1) as f64 * self.len() as f64;
        let indexes = self.dict.table_bytes() + Tree::estimated_bytes(self.len());
        size_of::<Self>() + indexes + records as usize
    }

    #[cfg(test)]
    pub fn tree(&self) -> &Tree {
        &self.tree
    }
}

impl Clone for Ranked {
    fn clone(&self) -> Self {
        Self::from_sorted(self.members(0..self.len(), Order::Ascending))
    }
}

pub struct Members<'a> {
    tree: &'a Tree,
    /// Those not yet in `loaded`.
    ranks: Range<usize>,
    order: Order,
    loaded: &'a [Record],
}

impl Members<'_> {
    fn load(&mut self) {
        let wanted = self.ranks.len().min(LOOKAHEAD);
        if self.order == Order::Ascending {
            let (leaf, first) = self.tree.leaf_at_rank(self.ranks.start);
            self.loaded = &leaf[first..leaf.len().min(first + wanted)];
            self.ranks.start += self.loaded.len();
        } else {
            let (leaf, last) = self.tree.leaf_at_rank(self.ranks.end - 1);
            self.loaded = &leaf[(last + 1).saturating_sub(wanted)..=last];
            self.ranks.end -= self.loaded.len();
        }
        self.loaded.iter().for_each(Record::prefetch);
    }
}

impl<'a> Iterator for Members<'a> {
    type Item = Member<'a>;

    #[inline]
    fn next(&mut self) -> Option<Member<'a>> {
        if self.loaded.is_empty() && !self.ranks.is_empty() {
            self.load();
        }
        match self.order {
            Order::Ascending => self.loaded.split_off_first(),
            Order::Descending => self.loaded.split_off_last(),
        }
        .map(Member::from)
    }
}
