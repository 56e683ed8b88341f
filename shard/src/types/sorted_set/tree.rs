//! A counted B+tree of records: any rank or [`Cut`] is reached in O(log n).
//!
//! A leaf is a bare array of one-word records, allocated a cache line at a time, so it costs about
//! nine bytes a member however full it is and in whatever order members arrive. The price is that
//! searching a leaf reads scores through pointers; it does so several at once, so that the misses
//! overlap. A branch knows each child's lowest score and count of members.
//!
//! All leaves are at one depth, and every node but the root is at least a quarter full.

use std::mem::take;
use std::ops::Range;

use super::record::Record;
use super::{Cut, Side};
use crate::dict::Keyed;
use crate::memory::{CACHE_LINE_BYTES, prefetch};

const LEAF_LEN_MAX: usize = 64;
const BRANCH_LEN_MAX: usize = 32;
const RECORDS_PER_LINE: usize = CACHE_LINE_BYTES / size_of::<Record>();
/// A leaf search first probes every so-manyth record, then those in between.
const PROBE_STRIDE: usize = 8;

enum Node {
    Leaf(Vec<Record>),
    Branch(Box<[Child]>),
}

struct Child {
    lowest_score: f64,
    count: usize,
    node: Node,
}

#[derive(Default)]
pub struct Tree {
    root: Node,
}

impl Default for Node {
    fn default() -> Self {
        Self::Leaf(Vec::new())
    }
}

#[inline]
pub fn prefetch_slice<T>(items: &[T]) {
    let start = items.as_ptr().cast::<u8>();
    for offset in (0..size_of_val(items)).step_by(CACHE_LINE_BYTES) {
        prefetch(start.wrapping_add(offset));
    }
}

/// Changes the number of a branch's children, which is rare enough to reallocate each time.
fn resize_branch<R>(children: &mut Box<[Child]>, change: impl FnOnce(&mut Vec<Child>) -> R) -> R {
    let mut resized = take(children).into_vec();
    let result = change(&mut resized);
    *children = resized.into();
    result
}

/// The last child that starts below `cut`, or else the first.
#[inline]
fn child_at_cut(children: &[Child], cut: &Cut) -> usize {
    prefetch_slice(children);
    children[1..]
        .partition_point(|child| cut.is_above(child.lowest_score, || child.node.first().name()))
}

/// The child that holds `rank`, and the rank within it.
#[inline]
fn child_at_rank(children: &[Child], mut rank: usize) -> (usize, usize) {
    let mut index = 0;
    while rank >= children[index].count {
        rank -= children[index].count;
        index += 1;
    }
    (index, rank)
}

#[inline]
fn place_in_leaf(records: &[Record], cut: &Cut) -> usize {
    let is_below = |record: &Record| cut.is_above(record.score(), || record.name());
    prefetch_slice(records);
    let (strides, _) = records.as_chunks::<PROBE_STRIDE>();
    strides.iter().for_each(|[.., last]| last.prefetch());
    let start = strides.partition_point(|[.., last]| is_below(last)) * PROBE_STRIDE;
    let between = &records[start..records.len().min(start + PROBE_STRIDE - 1)];
    between.iter().for_each(Record::prefetch);
    start + between.partition_point(is_below)
}

impl Child {
    fn new(node: Node) -> Self {
        let count = match &node {
            Node::Leaf(records) => records.len(),
            Node::Branch(children) => children.iter().map(|child| child.count).sum(),
        };
        Self { lowest_score: node.first().score(), count, node }
    }
}

impl Node {
    fn first(&self) -> &Record {
        match self {
            Self::Leaf(records) => &records[0],
            Self::Branch(children) => children[0].node.first(),
        }
    }

    /// How many records or children it has, and how many it may have.
    #[inline]
    fn fill(&self) -> (usize, usize) {
        match self {
            Self::Leaf(records) => (records.len(), LEAF_LEN_MAX),
            Self::Branch(children) => (children.len(), BRANCH_LEN_MAX),
        }
    }

    /// Gives up its upper half if it has no room for one more.
    #[inline]
    fn split_if_full(&mut self) -> Option<Child> {
        let (len, len_max) = self.fill();
        (len >= len_max).then(|| Child::new(self.split_off(len / 2)))
    }

    fn split_off(&mut self, at: usize) -> Self {
        match self {
            Self::Leaf(records) => {
                let upper = records.split_off(at);
                refit(records, 0);
                Self::Leaf(upper)
            }
            Self::Branch(children) => {
                Self::Branch(resize_branch(children, |children| children.split_off(at)).into())
            }
        }
    }

    fn append(&mut self, upper: Self) {
        match (self, upper) {
            (Self::Leaf(records), Self::Leaf(upper)) => {
                records.reserve_exact(upper.len());
                records.extend(upper);
            }
            (Self::Branch(children), Self::Branch(upper)) => {
                resize_branch(children, |children| children.extend(upper));
            }
            _ => unreachable!("siblings are at one depth"),
        }
    }

    /// Returns the node's new upper sibling, if it had to split.
    fn insert(&mut self, cut: &Cut, record: Record) -> Option<Child> {
        match self {
            Self::Leaf(records) => {
                let place = place_in_leaf(records, cut);
                if records.len() == records.capacity() {
                    refit(records, 1);
                }
                records.insert(place, record);
            }
            Self::Branch(children) => {
                let index = child_at_cut(children, cut);
                let child = &mut children[index];
                child.count += 1;
                child.lowest_score = child.lowest_score.min(record.score());
                let upper = child.node.insert(cut, record)?;
                child.count -= upper.count;
                resize_branch(children, |children| children.insert(index + 1, upper));
            }
        }
        self.split_if_full()
    }

    /// Removes as many of `ranks` as lie in the leaf of the first, and returns how many that is.
    fn drain_leaf(&mut self, ranks: Range<usize>, take: &mut impl FnMut(Record)) -> usize {
        match self {
            Self::Leaf(records) => {
                let ranks = ranks.start..ranks.end.min(records.len());
                records[ranks.clone()].iter().for_each(Record::prefetch);
                records.drain(ranks.clone()).for_each(take);
                if records.capacity() > records.len() + 2 * RECORDS_PER_LINE {
                    refit(records, 0);
                }
                ranks.len()
            }
            Self::Branch(children) => {
                let (index, start) = child_at_rank(children, ranks.start);
                let child = &mut children[index];
                let removed = child.node.drain_leaf(start..start + ranks.len(), take);
                child.count -= removed;
                let (len, len_max) = child.node.fill();
                if len < len_max / 4 {
                    resize_branch(children, |children| rebalance(children, index.max(1) - 1));
                } else if start == 0 {
                    child.lowest_score = child.node.first().score();
                }
                removed
            }
        }
    }
}

/// Moves a leaf to the fewest cache lines that have room for `spare` more records. An allocator asked
/// to shrink a block by half or less may keep all of it.
fn refit(records: &mut Vec<Record>, spare: usize) {
    let mut fitted = Vec::with_capacity((records.len() + spare).next_multiple_of(RECORDS_PER_LINE));
    fitted.append(records);
    *records = fitted;
}

/// Joins the child at `lower` with the next, and halves the result if it is too large.
fn rebalance(children: &mut Vec<Child>, lower: usize) {
    let upper = children.remove(lower + 1).node;
    let mut joined = take(&mut children[lower].node);
    joined.append(upper);
    if let Some(upper) = joined.split_if_full() {
        children.insert(lower + 1, upper);
    }
    children[lower] = Child::new(joined);
}

impl Tree {
    /// Builds a tree from records that are in order, in O(n).
    pub fn from_sorted(records: Vec<Record>) -> Self {
        /// Deals items evenly to nodes that are at most three quarters full.
        fn distribute<T>(items: Vec<T>, len_max: usize, node: fn(Vec<T>) -> Node) -> Vec<Child> {
            let nodes = items.len().div_ceil(len_max * 3 / 4);
            let mut items = items.into_iter();
            let mut next = |nodes_left| {
                let share = items.len() / nodes_left;
                Child::new(node(items.by_ref().take(share).collect()))
            };
            (1..=nodes).rev().map(&mut next).collect()
        }
        let mut level = distribute(records, LEAF_LEN_MAX, Node::Leaf);
        while level.len() > 1 {
            level = distribute(level, BRANCH_LEN_MAX, |children| Node::Branch(children.into()));
        }
        Self { root: level.pop().map(|top| top.node).unwrap_or_default() }
    }

    /// Returns whether any are left. The tree is then good only for more of this.
    pub fn drop_last_leaf(&mut self) -> bool {
        fn drop_last(node: &mut Node) -> bool {
            match node {
                Node::Leaf(records) => {
                    records.iter().for_each(Record::prefetch);
                    records.clear();
                    false
                }
                Node::Branch(children) => {
                    if children.last_mut().is_some_and(|last| !drop_last(&mut last.node)) {
                        resize_branch(children, Vec::pop);
                    }
                    !children.is_empty()
                }
            }
        }
        drop_last(&mut self.root)
    }

    /// The leaf that `cut` falls in, and the rank of its first record.
    #[inline]
    fn leaf_at_cut(&self, cut: &Cut) -> (usize, &[Record]) {
        let (mut node, mut passed) = (&self.root, 0);
        loop {
            match node {
                Node::Leaf(records) => return (passed, records),
                Node::Branch(children) => {
                    let index = child_at_cut(children, cut);
                    passed += children[..index].iter().map(|child| child.count).sum::<usize>();
                    node = &children[index].node;
                }
            }
        }
    }

    /// The leaf that holds `rank`, which exists, and the record's place in it.
    #[inline]
    pub fn leaf_at_rank(&self, mut rank: usize) -> (&[Record], usize) {
        let mut node = &self.root;
        loop {
            match node {
                Node::Leaf(records) => return (records, rank),
                Node::Branch(children) => {
                    prefetch_slice(children);
                    let (index, within) = child_at_rank(children, rank);
                    (node, rank) = (&children[index].node, within);
                }
            }
        }
    }

    pub fn rank_of_cut(&self, cut: &Cut) -> usize {
        let (passed, records) = self.leaf_at_cut(cut);
        passed + place_in_leaf(records, cut)
    }

    /// The rank of this record's twin, which is in the tree. No other record is read.
    pub fn rank_of_twin(&self, record: &Record) -> usize {
        let cut = Cut::Member(Side::After, record.score(), record.name());
        let (passed, records) = self.leaf_at_cut(&cut);
        prefetch_slice(records);
        passed + records.iter().position(|twin| twin == record).expect("the twin is in the tree")
    }

    /// Adds a record, whose name is `name`.
    pub fn insert(&mut self, name: &[u8], record: Record) {
        let cut = Cut::Member(Side::Before, record.score(), name);
        if let Some(upper) = self.root.insert(&cut, record) {
            self.root = Node::Branch(Box::new([Child::new(take(&mut self.root)), upper]));
        }
    }

    /// Hands over the records of `ranks`, which exist, lowest first.
    pub fn drain(&mut self, mut ranks: Range<usize>, mut receive: impl FnMut(Record)) {
        while !ranks.is_empty() {
            ranks.end -= self.root.drain_leaf(ranks.clone(), &mut receive);
            if let Node::Branch(children) = &mut self.root
                && let [only] = &mut **children
            {
                self.root = take(&mut only.node);
            }
        }
    }

    /// Roughly what the nodes of a tree of `len` records take.
    pub fn estimated_bytes(len: usize) -> usize {
        let leaves = len.div_ceil(LEAF_LEN_MAX * 2 / 3);
        len * size_of::<Record>() + leaves * (size_of::<Child>() + CACHE_LINE_BYTES / 2)
    }
}

#[cfg(test)]
impl Tree {
    /// Checks what the module promises, and returns the tree's height.
    pub fn check(&self) -> usize {
        fn check(node: &Node) -> (usize, usize) {
            let children = match node {
                Node::Leaf(records) => return (1, records.len()),
                Node::Branch(children) => children,
            };
            let below: Vec<_> = children.iter().map(|child| check(&child.node)).collect();
            for (child, &shape) in children.iter().zip(&below) {
                let (len, len_max) = child.node.fill();
                assert!((len_max / 4..len_max).contains(&len), "{len} of {len_max}");
                assert_eq!(shape, (below[0].0, child.count));
                assert_eq!(child.lowest_score, child.node.first().score());
            }
            (below[0].0 + 1, below.iter().map(|shape| shape.1).sum())
        }
        check(&self.root).0
    }
}
