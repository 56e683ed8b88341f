//! The patterns of BY and GET, which name another key, or a field of one, after each element.

use crate::command::quoted;
use crate::keyspace::Entry;
use crate::text::Text;
use crate::types::hash::Hash;
use crate::{Db, Slot, UnixMs};

/// `prefix*suffix` or `prefix*suffix->field`.
#[derive(Clone, Copy)]
pub struct Pattern<'a> {
    prefix: &'a [u8],
    suffix: &'a [u8],
    field: Option<&'a [u8]>,
}

impl<'a> Pattern<'a> {
    /// An argument without a `*` names nothing. As in Redis, `*` and `->` are not seen past a NUL.
    pub fn parse(arg: &'a [u8]) -> Option<Self> {
        let visible = quoted(arg, usize::MAX);
        let star = memchr::memchr(b'*', visible)?;
        let (prefix, rest) = (&arg[..star], &arg[star + 1..]);
        let arrow = memchr::memmem::find(&visible[star + 1..], b"->");
        Some(match arrow.filter(|arrow| star + arrow + 3 < visible.len()) {
            Some(arrow) => Self { prefix, suffix: &rest[..arrow], field: Some(&rest[arrow + 2..]) },
            None => Self { prefix, suffix: rest, field: None },
        })
    }

    /// The slot of the keys that it names, if no element can change that.
    pub fn slot(&self) -> Option<Slot> {
        Slot::of_prefix(self.prefix)
    }

    /// The value named after `element`. A key of the wrong type counts as missing.
    pub fn read<'d>(&self, db: &'d mut Db, element: &[u8]) -> Option<Text<'d>> {
        let key = self.key(element);
        match self.field {
            // This removes an expired field, which a replay of the journal would otherwise see.
            Some(field) => _ = db.read_hash(&key, [field]),
            None => return db.read(&key)?.string().ok(),
        }
        self.value_in(db.reread_key(&key)?, db.expiry_now())
    }

    /// What [`Pattern::read`] has already found. Several can be borrowed at once.
    pub fn reread<'d>(&self, db: &'d Db, element: &[u8]) -> Option<Text<'d>> {
        self.value_in(db.reread_key(&self.key(element))?, db.expiry_now())
    }

    fn key(&self, element: &[u8]) -> Vec<u8> {
        [self.prefix, element, self.suffix].concat()
    }

    fn value_in<'d>(&self, entry: &'d Entry, now: UnixMs) -> Option<Text<'d>> {
        match self.field {
            Some(field) => Some(Text::Bytes(entry.object::<Hash>().ok()?.get(field, now)?.value)),
            None => entry.string().ok(),
        }
    }
}
