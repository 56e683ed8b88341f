//! The values that live inside an entry as Rust objects. Short strings and integers are plain
//! bytes of the entry instead.

pub mod hash;
pub mod hyperloglog;
pub mod list;
pub mod listpack;
mod pack;
mod schedule;
pub mod set;
pub mod sorted_set;
pub mod stream;
mod string;

pub(crate) use schedule::Schedule;
pub use string::{LongString, grow_buffer};

use crate::command::named;

/// How many items a collection visits at a time, when it is written out in steps.
pub const BATCH_LEN: usize = 64;

named! {
    /// What TYPE answers.
    ValueType {
        String = "string",
        List = "list",
        Set = "set",
        SortedSet = "zset",
        Hash = "hash",
        Stream = "stream",
    }
}

named! {
    /// What OBJECT ENCODING answers.
    Encoding {
        Int = "int",
        Embstr = "embstr",
        Raw = "raw",
        Intset = "intset",
        Listpack = "listpack",
        ListpackEx = "listpackex",
        Quicklist = "quicklist",
        Hashtable = "hashtable",
        Skiplist = "skiplist",
        Stream = "stream",
    }
}

/// A value stored in place in its entry, so every word of it is paid for by every key.
/// The default is the empty value, and should be cheap to make.
pub trait Object: Clone + Default + Send + 'static {
    const TYPE: ValueType;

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
    fn pieces(&self) -> usize {
        1
    }

    /// Frees about [`CRUMBLE_PIECES`] pieces, and returns whether it is worth calling again.
    /// Afterwards the value is good only for that, and to be dropped.
    fn crumble(&mut self) -> bool {
        false
    }
}

const CRUMBLE_PIECES: usize = 128;
/// The buckets of a dict that hold about that many.
const CRUMBLE_BUCKETS: usize = CRUMBLE_PIECES / 4;

/// Drops up to `count` items, and returns whether any are left.
fn drop_first<K: Ord, V>(items: &mut std::collections::BTreeMap<K, V>, count: usize) -> bool {
    std::iter::from_fn(|| items.pop_first()).take(count).for_each(drop);
    !items.is_empty()
}

/// A collection with more elements than this is [large](Object::is_large).
const LARGE_LEN: usize = 8192;

/// The sum of `len` sizes, extrapolated from the first `samples`; zero means all of them.
fn sampled_bytes(sizes: impl Iterator<Item = usize>, len: usize, samples: usize) -> usize {
    let taken = if samples == 0 { len } else { samples.min(len) };
    let sum: usize = sizes.take(taken).sum();
    (sum as u128 * len as u128 / taken.max(1) as u128) as usize
}

/// Lists the [`Object`]s, so that an entry can name the one it holds in a few bits.
macro_rules! objects {
    ($($kind:ident($object:ty),)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Kind { $($kind,)* }

        impl Kind {
            #[inline]
            pub(crate) fn cast(self, object: *mut u8) -> *mut dyn crate::keyspace::AnyObject {
                match self { $(Self::$kind => object.cast::<$object>(),)* }
            }
        }

        $(
            impl sealed::Sealed for $object {}
            impl Stored for $object { const KIND: Kind = Kind::$kind; }
        )*
    };
}

mod sealed {
    pub trait Sealed {}
}

/// An [`Object`] that is listed in `objects!`.
pub trait Stored: Object + sealed::Sealed {
    const KIND: Kind;
}

objects! {
    Buffer(Vec<u8>),
    Stream(stream::Stream),
    List(list::List),
    SortedSet(sorted_set::SortedSet),
    Hash(hash::Hash),
    Set(set::Set),
    LongString(LongString),
}
