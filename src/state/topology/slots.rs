//! A set of slots, kept as ranges, since a node nearly always has few.

use std::ops::RangeInclusive;

use shardis_shard::Slot;

pub const BITMAP_BYTES: usize = Slot::COUNT / 8;

/// The slots at which membership flips, in order: each range's first, then the one after its last.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct SlotSet(Vec<u16>);

impl SlotSet {
    pub fn range(first: Slot, last: Slot) -> Self {
        let edges = [first.index() as u16, last.index() as u16 + 1];
        Self(if edges[0] < edges[1] { edges.into() } else { Vec::new() })
    }

    pub fn only(slot: Slot) -> Self {
        Self::range(slot, slot)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn len(&self) -> usize {
        self.ranges().map(|range| range.end() + 1 - range.start()).sum()
    }

    pub fn contains(&self, slot: Slot) -> bool {
        self.0.partition_point(|&edge| usize::from(edge) <= slot.index()) % 2 == 1
    }

    pub fn ranges(&self) -> impl ExactSizeIterator<Item = RangeInclusive<usize>> {
        self.0.as_chunks().0.iter().map(|&[first, end]| usize::from(first)..=usize::from(end) - 1)
    }

    pub fn iter(&self) -> impl Iterator<Item = Slot> {
        self.ranges().flatten().filter_map(Slot::new)
    }

    pub fn union(&self, other: &Self) -> Self {
        self.combine(other, |ours, theirs| ours || theirs)
    }

    pub fn intersection(&self, other: &Self) -> Self {
        self.combine(other, |ours, theirs| ours && theirs)
    }

    pub fn without(&self, other: &Self) -> Self {
        self.combine(other, |ours, theirs| ours && !theirs)
    }

    pub fn overlaps(&self, other: &Self) -> bool {
        !self.is_empty() && !self.intersection(other).is_empty()
    }

    fn combine(&self, other: &Self, keeps: fn(bool, bool) -> bool) -> Self {
        let (mut edges, mut ours, mut theirs) = (Vec::new(), 0, 0);
        loop {
            let next = |set: &Self, passed: usize| set.0.get(passed).copied().unwrap_or(u16::MAX);
            let (our_edge, their_edge) = (next(self, ours), next(other, theirs));
            let edge = our_edge.min(their_edge);
            if edge == u16::MAX {
                return Self(edges);
            }
            ours += usize::from(our_edge == edge);
            theirs += usize::from(their_edge == edge);
            if keeps(ours % 2 == 1, theirs % 2 == 1) != (edges.len() % 2 == 1) {
                edges.push(edge);
            }
        }
    }

    /// The bus's form: the lowest bit of the first byte is slot 0.
    pub fn from_bitmap(bitmap: &[u8; BITMAP_BYTES]) -> Self {
        let (mut edges, mut carry) = (Vec::new(), 0);
        for (index, word) in bitmap.as_chunks().0.iter().enumerate() {
            let word = u64::from_le_bytes(*word);
            let mut flips = word ^ (word << 1 | carry);
            carry = word >> 63;
            while flips != 0 {
                edges.push(index as u16 * 64 + flips.trailing_zeros() as u16);
                flips &= flips - 1;
            }
        }
        edges.extend((carry == 1).then_some(Slot::COUNT as u16));
        Self(edges)
    }

    pub fn to_bitmap(&self) -> [u8; BITMAP_BYTES] {
        let mut bitmap = [0; BITMAP_BYTES];
        for (first, last) in self.ranges().map(RangeInclusive::into_inner) {
            let (head, tail) = (0xFF << (first % 8), 0xFF >> (7 - last % 8));
            if first / 8 == last / 8 {
                bitmap[first / 8] |= head & tail;
            } else {
                bitmap[first / 8] |= head;
                bitmap[first / 8 + 1..last / 8].fill(0xFF);
                bitmap[last / 8] |= tail;
            }
        }
        bitmap
    }
}

impl FromIterator<Slot> for SlotSet {
    fn from_iter<I: IntoIterator<Item = Slot>>(slots: I) -> Self {
        let mut bitmap = [0; BITMAP_BYTES];
        slots.into_iter().for_each(|slot| bitmap[slot.index() / 8] |= 1 << (slot.index() % 8));
        Self::from_bitmap(&bitmap)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn a_set_of_ranges_behaves_like_a_set_of_slots() {
        let mut rng = fastrand::Rng::with_seed(9);
        // Near both ends, where ranges often touch each other and the limits.
        let mut draw = || -> BTreeSet<usize> {
            let starts: Vec<_> = (0..rng.usize(..8)).map(|_| rng.usize(..300)).collect();
            let slots = starts.into_iter().flat_map(|start| start..start + rng.usize(1..80));
            slots.map(|slot| (slot + Slot::COUNT - 150) % Slot::COUNT).collect()
        };
        let set = |model: &BTreeSet<usize>| -> SlotSet {
            model.iter().copied().filter_map(Slot::new).collect()
        };
        for _ in 0..200 {
            let (first, second) = (draw(), draw());
            let (ours, theirs) = (set(&first), set(&second));
            assert!(ours.iter().map(Slot::index).eq(first.iter().copied()));
            assert_eq!(ours.len(), first.len());
            assert!(theirs.iter().all(|it| ours.contains(it) == first.contains(&it.index())));
            assert_eq!(SlotSet::from_bitmap(&ours.to_bitmap()), ours);
            assert_eq!(ours.union(&theirs), set(&(&first | &second)));
            assert_eq!(ours.intersection(&theirs), set(&(&first & &second)));
            assert_eq!(ours.without(&theirs), set(&(&first - &second)));
        }
    }
}
