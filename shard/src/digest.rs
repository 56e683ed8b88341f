//! Fingerprints of values and of the whole keyspace, equal to those of Redis's `DEBUG DIGEST`.
//!
//! They ignore encodings, the order of unordered things and the shard count. As in Redis, they
//! cover whether a key or field has a deadline but not when it is, they count expired keys that
//! have not been removed yet, and they leave out a stream's groups.

use std::fmt;

use sha1_smol::Sha1;

use crate::command::ClientError;
use crate::dict::{Dict, Keyed};
use crate::keyspace::Entry;
use crate::text::double::Printed;
use crate::types::ValueType;
use crate::types::hash::Hash;
use crate::types::list::{End, List};
use crate::types::set::Set;
use crate::types::sorted_set::SortedSet;
use crate::types::stream::{Stream, StreamId};
use crate::{Db, UnixMs};

/// Nothing has the default, which is all zeros.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Digest([u8; 20]);

impl Digest {
    /// Of every database, in the shards of this view.
    pub fn of_keyspace(db: &mut Db) -> Self {
        let mut digest = Self::default();
        for number in 0u32.. {
            let Ok(index) = db.database(number.into()) else { break };
            db.in_database(index, |db| digest.add_database(number, db));
        }
        digest
    }

    pub fn of_value(entry: &Entry) -> Self {
        Self::default().with_value(entry)
    }

    fn add_database(&mut self, number: u32, db: &Db) {
        if db.dicts().all(Dict::is_empty) {
            return;
        }
        self.chain(&number.to_be_bytes());
        for entry in db.dicts().flat_map(Dict::iter) {
            self.toggle(&Self::of_sequence(&[entry.key()]).with_value(entry).0);
        }
    }

    fn with_value(mut self, entry: &Entry) -> Self {
        let type_code: u32 = match entry.value_type() {
            ValueType::String => 0,
            ValueType::List => 1,
            ValueType::Set => 2,
            ValueType::SortedSet => 3,
            ValueType::Hash => 4,
            ValueType::Stream => 6,
        };
        self.chain(&type_code.to_be_bytes());
        self.add_contents(entry).expect("an entry is of its own type");
        if entry.deadline().is_some() {
            self.toggle(b"!!expire!!");
        }
        self
    }

    fn add_contents(&mut self, entry: &Entry) -> Result<(), ClientError> {
        match entry.value_type() {
            ValueType::String => self.chain(&entry.string()?.bytes()),
            ValueType::List => {
                let list = entry.object::<List>()?;
                list.each(End::Head, 0, list.len(), |element| self.chain(&element.bytes()));
            }
            ValueType::Set => {
                entry.object::<Set>()?.iter().for_each(|member| self.toggle(&member.bytes()));
            }
            ValueType::SortedSet => {
                for member in entry.object::<SortedSet>()?.iter() {
                    let score = Printed::without_integer_form(member.score);
                    self.toggle(&Self::of_sequence(&[&member.name.bytes(), &score]).0);
                }
            }
            ValueType::Hash => self.add_hash(entry.object()?),
            ValueType::Stream => self.add_stream(entry.object()?),
        }
        Ok(())
    }

    fn add_hash(&mut self, hash: &Hash) {
        for field in hash.iter(UnixMs(i64::MIN)) {
            let mut pair = Self::of_sequence(&[field.name, field.value]);
            if field.deadline.is_some() {
                pair.toggle(b"!!hexpire!!");
            }
            self.toggle(&pair.0);
        }
    }

    fn add_stream(&mut self, stream: &Stream) {
        for entry in stream.log.forward(StreamId::MIN..=StreamId::MAX) {
            self.chain(format!("{}.{}", entry.id.ms, entry.id.sequence).as_bytes());
            for (name, value) in entry.fields() {
                self.chain(&name.bytes());
                self.chain(&value.bytes());
            }
        }
    }

    fn of_sequence(parts: &[&[u8]]) -> Self {
        let mut digest = Self::default();
        parts.iter().for_each(|part| digest.chain(part));
        digest
    }

    /// Takes in something whose place among its neighbours does not matter.
    fn toggle(&mut self, bytes: &[u8]) {
        self.0.iter_mut().zip(sha1(bytes)).for_each(|(own, other)| *own ^= other);
    }

    /// Takes in something whose place matters.
    fn chain(&mut self, bytes: &[u8]) {
        self.toggle(bytes);
        self.0 = sha1(&self.0);
    }
}

fn sha1(bytes: &[u8]) -> [u8; 20] {
    Sha1::from(bytes).digest().bytes()
}

impl fmt::Display for Digest {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        self.0.iter().try_for_each(|byte| write!(formatter, "{byte:02x}"))
    }
}
