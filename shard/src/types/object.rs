//! What the keyspace needs of a value in memory.

use std::collections::BTreeMap;

/// What OBJECT ENCODING answers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Encoding {
    Int,
    Embstr,
    Raw,
    Intset,
    Listpack,
    ListpackEx,
    Quicklist,
    Hashtable,
    Skiplist,
    Stream,
}

impl Encoding {
    pub fn name(self) -> &'static str {
        match self {
            Self::Int => "int",
            Self::Embstr => "embstr",
            Self::Raw => "raw",
            Self::Intset => "intset",
            Self::Listpack => "listpack",
            Self::ListpackEx => "listpackex",
            Self::Quicklist => "quicklist",
            Self::Hashtable => "hashtable",
            Self::Skiplist => "skiplist",
            Self::Stream => "stream",
        }
    }
}

/// A value stored in place in its entry, so every word of it is paid for by every key.
/// The default is the empty value, and should be cheap to make.
pub trait Object: Clone + Default + Send + 'static {
    fn encoding(&self) -> Encoding;

    /// Whether the key should cease to exist, as an emptied list's does.
    fn is_vacant(&self) -> bool;

    /// Whether saving it in one go would hold its shard up. Asked after every change, so cheap.
    fn is_large(&self) -> bool;

    /// Bytes allocated outside the entry. A large value may extrapolate from `samples` of its
    /// parts; zero means all of them.
    fn heap_bytes(&self, samples: usize) -> usize;

    /// Starts loading what a command will read first.
    fn prefetch(&self);

    /// About how many steps it takes to free or to copy: one for each member or node of its own.
    fn free_effort(&self) -> usize {
        1
    }

    /// Frees about [`FREE_STEP_ITEMS`] members or nodes, and returns whether it is worth calling
    /// again. Afterwards the value is good only for that, and to be dropped.
    fn free_step(&mut self) -> bool {
        false
    }
}

pub const FREE_STEP_ITEMS: usize = 128;
/// The buckets of a dict that hold about that many.
pub const FREE_STEP_BUCKETS: usize = FREE_STEP_ITEMS / 4;

/// Drops up to `count` items, and returns whether any are left.
pub fn drop_first<K: Ord, V>(items: &mut BTreeMap<K, V>, count: usize) -> bool {
    std::iter::from_fn(|| items.pop_first()).take(count).for_each(drop);
    !items.is_empty()
}

/// A collection with more elements than this is [large](Object::is_large).
pub const LARGE_LEN: usize = 8192;

/// The sum of `len` sizes, extrapolated from the first `samples`; zero means all of them.
pub fn sampled_bytes(sizes: impl Iterator<Item = usize>, len: usize, samples: usize) -> usize {
    let taken = if samples == 0 { len } else { samples.min(len) };
    let sum: usize = sizes.take(taken).sum();
    (sum as u128 * len as u128 / taken.max(1) as u128) as usize
}
