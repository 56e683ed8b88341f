//! Redis's RDB format, for files and for DUMP payloads. Nothing here does I/O.
//!
//! A file is [`header`], any number of items, [`write_end`] and a [`Checksum`] of all before it.
//! An [`Encoder`] writes keys. A [`Framer`] cuts a file into items without decoding their values,
//! so that each shard can [`load_record`] its own. `docs/internals/rdb.md` describes the bytes.
//! The layout of each value is with its type: see [`crate::types::Collection`].

mod checksum;
mod file;
mod payload;
mod read;
#[cfg(test)]
mod tests;
mod write;

pub use checksum::Checksum;
pub use file::{
    HEADER_BYTES, header, write_aux, write_end, write_function, write_resize_db, write_select_db,
};
pub use payload::{dump, open_payload, seal_payload};
pub use read::{Framer, Item, Loaded, StringBuffer, Value, load_record};
pub use write::{Encoder, Format, Options, RecordProgress};

pub use crate::codec::input::Decoded;
pub use crate::codec::{Cause, Damage, Dialect, Version};
