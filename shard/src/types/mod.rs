//! The values that live inside an entry as Rust objects. Short strings and integers are plain
//! bytes of the entry instead.
//!
//! # Adding a type
//!
//! 1. Give it a folder here, and implement two traits in it:
//!    - [`Object`], for OBJECT ENCODING, MEMORY USAGE and freeing in the background. COPY and
//!      defragmentation use its `Clone`.
//!    - [`Collection`], by convention in `persist.rs`, for RDB files, DUMP and RESTORE, rewriting
//!      as commands and DEBUG DIGEST. It declares its own RDB type codes; a code that two types
//!      claim does not compile.
//! 2. Below, declare its module and add its line to `register_types!`.
//!
//! Its commands are a family like any other, listed in `commands/mod.rs`. Only what is new to the
//! whole server takes more: an [`Encoding`], a [`Cause`](crate::rdb::Cause) of damage, a keyspace
//! [`Event`](crate::keyspace::Event), or a [`Need`](crate::keyspace::Need) to block on.

mod collection;
mod expiry_index;
pub mod hash;
pub mod hyperloglog;
pub mod list;
mod object;
mod pack;
mod registry;
pub mod set;
pub mod sorted_set;
pub mod stream;
mod string;

pub use collection::{BATCH_LEN, Collection};
pub(crate) use expiry_index::ExpiryIndex;
pub use object::{Encoding, Object};
use object::{FREE_STEP_BUCKETS, FREE_STEP_ITEMS, LARGE_LEN, drop_first, sampled_bytes};
pub(crate) use registry::Registered;
pub use registry::Stored;
use registry::register_types;
pub use string::{LongString, grow_buffer};

register_types! {
    hash::Hash = "hash",
    list::List = "list",
    set::Set = "set",
    sorted_set::SortedSet = "zset",
    stream::Stream = "stream",
}
