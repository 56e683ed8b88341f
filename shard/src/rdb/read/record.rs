//! One record: what goes before its type, its key, and its value, checked and stored.

use super::record_types;
use crate::codec::codes::opcode;
use crate::codec::input::{Stored, decompress, decompressed};
use crate::codec::{Cause, Damage, Dialect, Input, RecordType};
use crate::keyspace::{Access, AnyObject, Event, KeyEdit, Ttl};
use crate::text::Text;
use crate::types::{Registered, with_collection_type};
use crate::{Db, UnixMs};

/// A longer string is decompressed into the buffer that its key will keep.
const BUFFER_BYTES: usize = 4096;
/// So that a short string does not pay for clearing all of that.
const SMALL_BUFFER_BYTES: usize = 128;

/// What became of a sound record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Loaded {
    Stored,
    Expired,
    /// A collection with nothing in it, which old versions of Redis could leave behind.
    Empty,
}

/// Stores the key of a record that a [`super::Framer`] has cut out, in the selected database.
#[inline]
pub fn load_record(
    db: &mut Db,
    dialect: Dialect,
    record: &[u8],
    keeps_expired: bool,
) -> Result<Loaded, Damage> {
    let mut input = Input(record);
    let prefix = Prefix::read(&mut input)?;
    let key = input.string()?;
    let mut scratch = StringBuffer::default();
    let value = Value::read(prefix.code, dialect, &mut input, db, &mut scratch)
        .map_err(|cause| cause.in_key(&key))?;
    if !input.0.is_empty() {
        return Err(Cause::Surplus.in_key(&key));
    }
    if value.is_empty() {
        return Ok(Loaded::Empty);
    }
    if !keeps_expired && prefix.deadline.is_some_and(|deadline| deadline < db.now()) {
        return Ok(Loaded::Expired);
    }
    let mut edit = db.edit(&key);
    if edit.exists() {
        return Err(Cause::DuplicateKey.in_key(&key));
    }
    value.store(&mut edit, prefix.deadline, Event::Silent);
    prefix.access.into_iter().for_each(|access| edit.set_access(access));
    Ok(Loaded::Stored)
}

/// The opcodes that are no items of their own, and the code that ends them.
#[derive(Clone, Copy, Default)]
pub(super) struct Prefix {
    deadline: Option<UnixMs>,
    access: Option<Access>,
    pub code: u8,
}

impl Prefix {
    #[inline(always)]
    pub fn read(input: &mut Input) -> Result<Self, Cause> {
        let mut prefix = Self::default();
        loop {
            match input.byte()? {
                code @ ..opcode::SLOT_INFO => return Ok(Self { code, ..prefix }),
                opcode::DEADLINE_MS => prefix.set_deadline(input.time()?.0),
                opcode::DEADLINE_SECONDS => {
                    prefix.set_deadline(i64::from(i32::from_le_bytes(input.array()?)) * 1000)
                }
                opcode::IDLE => prefix.access = Some(Access::IdleSeconds(input.length()?)),
                opcode::FREQUENCY => prefix.access = Some(Access::Frequency(input.byte()?)),
                // A slot and its numbers of keys: a hint for tables that Shardis does not have.
                opcode::SLOT_INFO => input.skip_lengths(3)?,
                code => return Ok(Self { code, ..prefix }),
            }
        }
    }

    /// To Redis, -1 is no deadline. Other times before 1970 are as good as that, and would
    /// overflow when subtracted.
    fn set_deadline(&mut self, ms: i64) {
        self.deadline = (ms != -1).then_some(UnixMs(ms.max(0)));
    }

    pub fn describes_key(&self) -> bool {
        self.deadline.is_some() || self.access.is_some()
    }
}

/// Space on the stack for a [`Value`] that is a short, compressed string.
#[derive(Default)]
pub struct StringBuffer {
    small: Option<[u8; SMALL_BUFFER_BYTES]>,
    large: Option<[u8; BUFFER_BYTES]>,
}

/// A value that has been checked, and belongs to no key yet.
pub struct Value<'a>(Contents<'a>);

enum Contents<'a> {
    Text(Text<'a>),
    Buffer(Vec<u8>),
    Collection(Box<dyn AnyObject>),
    EmptyCollection,
}

impl<'a> Value<'a> {
    /// From the body of a payload, under the encoding limits of `db`. Like Redis, this does not
    /// mind bytes after the value.
    pub fn from_payload(
        body: &'a [u8],
        dialect: Dialect,
        db: &Db,
        scratch: &'a mut StringBuffer,
    ) -> Result<Self, Cause> {
        let mut input = Input(body);
        Self::read(input.byte()?, dialect, &mut input, db, scratch)
    }

    #[inline]
    fn read<'i: 'a>(
        code: u8,
        dialect: Dialect,
        input: &mut Input<'i>,
        db: &Db,
        scratch: &'a mut StringBuffer,
    ) -> Result<Self, Cause> {
        let (value_type, record_type) = record_types::identify(code, dialect, input)?;
        with_collection_type!(
            value_type,
            T => Self::read_collection::<T>(record_type, input, db),
            String => Self::read_string(input, scratch)
        )
    }

    #[inline]
    fn read_string<'i: 'a>(
        input: &mut Input<'i>,
        scratch: &'a mut StringBuffer,
    ) -> Result<Self, Cause> {
        Ok(Self(match input.stored()? {
            Stored::Plain(bytes) => Contents::Text(Text::compact(bytes)),
            Stored::Integer(number) => Contents::Text(Text::Integer(number.into())),
            Stored::Compressed { lzf, len: len @ ..=BUFFER_BYTES } => {
                let bytes = match len {
                    ..=SMALL_BUFFER_BYTES => &mut scratch.small.insert([0; _])[..len],
                    _ => &mut scratch.large.insert([0; _])[..len],
                };
                decompress(lzf, bytes)?;
                Contents::Text(Text::compact(bytes))
            }
            Stored::Compressed { lzf, len } => Contents::Buffer(decompressed(lzf, len)?),
        }))
    }

    #[inline(never)]
    fn read_collection<T: Registered>(
        record_type: RecordType,
        input: &mut Input,
        db: &Db,
    ) -> Result<Self, Cause> {
        let collection = T::read_rdb(record_type, input, &db.limits())?;
        Ok(Self(match collection.is_vacant() {
            true => Contents::EmptyCollection,
            false => Contents::Collection(Box::new(collection)),
        }))
    }

    /// Whether this is a collection that no key may hold.
    #[inline]
    pub fn is_empty(&self) -> bool {
        matches!(self.0, Contents::EmptyCollection)
    }

    /// Puts a value that is not empty in place of whatever the key held.
    #[inline]
    pub fn store(self, key: &mut KeyEdit, deadline: Option<UnixMs>, event: Event) {
        let ttl = deadline.map_or(Ttl::Clear, Ttl::Until);
        match self.0 {
            Contents::Text(text) => key.set_string(text, ttl, event),
            Contents::Buffer(buffer) => key.set_buffer(buffer, ttl, event),
            Contents::Collection(collection) => collection.store(key, ttl, event),
            Contents::EmptyCollection => unreachable!("no key holds an empty collection"),
        }
    }
}
