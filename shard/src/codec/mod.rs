//! What the value types use to save, load and digest themselves: RDB's lengths and strings, RESP
//! commands, and the hashing of `DEBUG DIGEST`.
//!
//! Nothing here knows a value type or a key. Whole records and files are in [`crate::rdb`].

pub mod codes;
mod command_writer;
mod damage;
mod digest_builder;
pub mod input;
mod legacy;
pub mod lzf;
pub mod output;
pub mod packed;
pub mod sink;

pub use codes::{Dialect, RecordType, Version};
pub use command_writer::CommandWriter;
pub use damage::{Cause, Damage};
pub use digest_builder::DigestBuilder;
pub use input::{Input, SkippedItems};
pub use legacy::signed;
pub use sink::Sink;
