//! Fingerprints of values and of the whole keyspace, equal to those of Redis's `DEBUG DIGEST`.
//!
//! They ignore encodings, the order of unordered things and the shard count. As in Redis, they
//! cover whether a key or field has a deadline but not when it is, they count expired keys that
//! have not been removed yet, and they leave out a stream's groups.

use std::fmt;

use crate::Db;
use crate::codec::DigestBuilder;
use crate::dict::{Dict, Keyed};
use crate::keyspace::Entry;
use crate::types::{Collection, with_collection_type};

const STRING_DIGEST_CODE: u32 = 0;

/// Nothing has the default, which is all zeros.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Digest([u8; 20]);

impl Digest {
    /// Of every database, in the shards of this view.
    pub fn of_keyspace(db: &mut Db) -> Self {
        let mut digest = DigestBuilder::default();
        for number in 0u32.. {
            let Ok(index) = db.database(number.into()) else { break };
            db.in_database(index, |db| add_database(&mut digest, number, db));
        }
        Self(digest.0)
    }

    pub fn of_value(entry: &Entry) -> Self {
        Self(with_value(DigestBuilder::default(), entry).0)
    }
}

fn add_database(digest: &mut DigestBuilder, number: u32, db: &Db) {
    if db.dicts().all(Dict::is_empty) {
        return;
    }
    digest.chain(&number.to_be_bytes());
    for entry in db.dicts().flat_map(Dict::iter) {
        digest.toggle(&with_value(DigestBuilder::of_sequence(&[entry.key()]), entry).0);
    }
}

fn with_value(mut digest: DigestBuilder, entry: &Entry) -> DigestBuilder {
    const OWN_TYPE: &str = "an entry is of its own type";
    with_collection_type!(entry.value_type(), T => {
        digest.chain(&T::DIGEST_CODE.to_be_bytes());
        entry.object::<T>().expect(OWN_TYPE).digest(&mut digest);
    }, String => {
        digest.chain(&STRING_DIGEST_CODE.to_be_bytes());
        digest.chain(&entry.string().expect(OWN_TYPE).bytes());
    });
    if entry.deadline().is_some() {
        digest.toggle(b"!!expire!!");
    }
    digest
}

impl fmt::Display for Digest {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        self.0.iter().try_for_each(|byte| write!(formatter, "{byte:02x}"))
    }
}
