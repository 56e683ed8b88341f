//! A run of a stream's entries in one listpack, laid out as in Redis, so that nodes fill at the
//! same entry and an RDB file can carry them as they are.
//!
//! ```text
//! head:  field count | the first entry's field names | 0
//! entry: flags | ms - base | sequence - base | values                      | element count
//!    or: flags | ms - base | sequence - base | field count | names, values | element count
//! ```
//!
//! The first form is for an entry with the head's names. The closing count, of the elements
//! before it, lets a reader walk backwards. A deleted entry is only flagged. Redis's head starts
//! with the numbers of live and deleted entries; here they are kept beside the listpack.

use std::ops::Range;

use super::StreamId;
use crate::listpack::frame::Checked;
use crate::listpack::{Iter, Offset, Pack, Storage, encoded_size};
use crate::text::Text;

const DELETED: i64 = 1;
const SHARES_NAMES: i64 = 2;
/// The flags and the two parts of the ID.
const LEADING_ELEMENTS: usize = 3;

/// A listpack's bytes, with room to grow at the end.
#[derive(Clone, Default)]
struct GrowableBuffer {
    bytes: Vec<u8>,
    count: usize,
}

impl Storage for GrowableBuffer {
    #[inline]
    fn count(&self) -> usize {
        self.count
    }

    #[inline]
    fn elements(&self) -> &[u8] {
        &self.bytes
    }

    /// A node only appends elements and changes flags, which keep their size.
    #[inline]
    fn rewrite(&mut self, range: Range<usize>, len: usize, count: usize) -> &mut [u8] {
        self.count = count;
        if range.start == self.bytes.len() {
            crate::types::grow_buffer(&mut self.bytes, range.start + len);
        } else {
            assert_eq!(range.len(), len);
        }
        &mut self.bytes[range.start..][..len]
    }
}

#[derive(Clone)]
pub(super) struct Node {
    pack: Pack<GrowableBuffer>,
    /// Where the head ends.
    entries_start: Offset,
    live: u32,
    deleted: u32,
}

/// A node as it lies in memory. Redis's listpack is `counts`, then `elements`.
pub struct StoredNode<'a> {
    /// Of live and of deleted entries.
    pub counts: [u32; 2],
    pub elements: &'a [u8],
    /// The number of `elements`.
    pub len: usize,
}

fn number(count: usize) -> Text<'static> {
    Text::Integer(count as i64)
}

#[inline]
fn integer(element: Option<Text>) -> i64 {
    element.and_then(Text::integer).expect("a node has an integer here")
}

impl Node {
    pub fn new<'a>(names: impl ExactSizeIterator<Item = &'a [u8]>) -> Self {
        let mut pack = Pack::default();
        pack.push(number(names.len()));
        names.for_each(|name| pack.push(Text::Bytes(name)));
        pack.push(number(0));
        Self { entries_start: pack.end(), pack, live: 0, deleted: 0 }
    }

    pub fn stored(&self) -> StoredNode<'_> {
        let counts = [self.live, self.deleted];
        StoredNode { counts, elements: self.pack.elements(), len: self.pack.len() }
    }

    /// From Redis's listpack, if that is laid out as a node.
    pub fn restore(listpack: Checked) -> Option<Self> {
        let count = |element: Option<Text>| usize::try_from(element?.integer()?).ok();
        let (live, listpack) = listpack.split_first()?;
        let (deleted, listpack) = listpack.split_first()?;
        let pack: Pack<GrowableBuffer> = listpack.to_pack();
        let mut rest = pack.iter();
        let shared_count = count(rest.next())?;
        count(rest.nth(shared_count)).filter(|&zero| zero == 0)?;
        let (entries_start, mut found) = (rest.offset(), [0u32; 2]);
        while !rest.is_finished() {
            let [flags, _, _] =
                [rest.next()?.integer()?, rest.next()?.integer()?, rest.next()?.integer()?];
            let (counting, following) = match flags & !DELETED {
                SHARES_NAMES => (0, shared_count),
                0 => (1, count(rest.next())?.checked_mul(2)?),
                _ => return None,
            };
            let closing = count(rest.nth(following))?;
            if following == 0 || closing != LEADING_ELEMENTS + counting + following {
                return None;
            }
            found[usize::from(flags & DELETED != 0)] += 1;
        }
        let agrees = [live, deleted].map(Text::integer) == found.map(|count| Some(count.into()));
        agrees.then_some(Self { pack, entries_start, live: found[0], deleted: found[1] })
    }

    pub fn live(&self) -> usize {
        self.live as usize
    }

    /// Entries, the deleted included.
    pub fn slots(&self) -> usize {
        self.live() + self.deleted as usize
    }

    /// The size of Redis's listpack for this node.
    #[inline]
    pub fn byte_size(&self) -> usize {
        let counts =
            [self.live, self.deleted].map(|count| encoded_size(Text::Integer(count.into())));
        self.pack.byte_size() + counts[0] + counts[1]
    }

    /// Gives back the spare room of a node that will take no more entries.
    pub fn seal(&mut self) {
        self.pack = self.pack.clone();
    }

    /// The head's field count, and the elements from its first name on.
    #[inline]
    fn shared_names(&self) -> (usize, Iter<'_>) {
        let mut names = self.pack.iter();
        (integer(names.next()) as usize, names)
    }

    /// `fields` are names and values in turn.
    #[inline]
    pub fn push<'a>(
        &mut self,
        base: StreamId,
        id: StreamId,
        fields: impl ExactSizeIterator<Item = &'a [u8]> + Clone,
    ) {
        let field_count = fields.len() / 2;
        let (shared_count, shared) = self.shared_names();
        let shares_names = shared_count == field_count
            && fields.clone().step_by(2).zip(shared).all(|(name, shared)| *name == *shared.bytes());
        let elements_before = self.pack.len();
        let leading = [
            if shares_names { SHARES_NAMES } else { 0 },
            id.ms.wrapping_sub(base.ms).cast_signed(),
            id.sequence.wrapping_sub(base.sequence).cast_signed(),
        ];
        self.pack.insert(self.pack.end(), leading.map(Text::Integer));
        if shares_names {
            fields.skip(1).step_by(2).for_each(|value| self.pack.push(Text::Bytes(value)));
        } else {
            self.pack.push(number(field_count));
            fields.for_each(|text| self.pack.push(Text::Bytes(text)));
        }
        self.pack.push(number(self.pack.len() - elements_before));
        self.live += 1;
    }

    /// Every entry, the deleted included.
    #[inline]
    pub fn slots_from(&self, base: StreamId) -> Slots<'_> {
        Slots { node: self, base, rest: self.pack.iter_from(self.entries_start) }
    }

    #[inline]
    pub fn entries(&self, base: StreamId) -> impl DoubleEndedIterator<Item = StreamEntry<'_>> {
        self.slots_from(base).filter(StreamEntry::is_live)
    }

    /// Deletes the entries that `choose` selects, in order, until it answers `None`.
    /// Returns their number.
    pub fn delete(
        &mut self,
        base: StreamId,
        mut choose: impl FnMut(StreamId) -> Option<bool>,
    ) -> usize {
        let (mut resume, live_before) = (self.entries_start, self.live());
        loop {
            let mut slots = Slots { node: self, base, rest: self.pack.iter_from(resume) };
            let live = slots.by_ref().filter(StreamEntry::is_live);
            let mut judged = live.map_while(|entry| Some((choose(entry.id)?, entry)));
            let Some((_, StreamEntry { start, flags, .. })) = judged.find(|(chosen, _)| *chosen)
            else {
                return live_before - self.live();
            };
            resume = slots.rest.offset();
            self.pack.replace(start, Text::Integer(flags | DELETED));
            self.live -= 1;
            self.deleted += 1;
        }
    }
}

/// One entry, borrowed from its node.
pub struct StreamEntry<'a> {
    pub id: StreamId,
    node: &'a Node,
    start: Offset,
    flags: i64,
    field_count: usize,
    /// Where its values, or its names and values, begin.
    fields_start: Offset,
}

impl<'a> StreamEntry<'a> {
    fn is_live(&self) -> bool {
        self.flags & DELETED == 0
    }

    /// Names and values.
    #[inline]
    pub fn fields(&self) -> impl ExactSizeIterator<Item = (Text<'a>, Text<'a>)> + use<'a> {
        let mut shared = (self.flags & SHARES_NAMES != 0).then(|| self.node.shared_names().1);
        let mut own = self.node.pack.iter_from(self.fields_start);
        (0..self.field_count).map(move |_| {
            let name = shared.as_mut().unwrap_or(&mut own).next();
            name.zip(own.next()).expect("an entry has the fields that it counts")
        })
    }
}

pub(super) struct Slots<'a> {
    node: &'a Node,
    base: StreamId,
    rest: Iter<'a>,
}

impl<'a> Slots<'a> {
    /// Reads the entry that `elements` start with, up to its fields.
    #[inline]
    fn read(node: &'a Node, base: StreamId, elements: &mut Iter) -> StreamEntry<'a> {
        let start = elements.offset();
        let [flags, ms, sequence] = [(); LEADING_ELEMENTS].map(|()| integer(elements.next()));
        let id = StreamId {
            ms: base.ms.wrapping_add_signed(ms),
            sequence: base.sequence.wrapping_add_signed(sequence),
        };
        let field_count = match flags & SHARES_NAMES {
            0 => integer(elements.next()) as usize,
            _ => node.shared_names().0,
        };
        StreamEntry { id, node, start, flags, field_count, fields_start: elements.offset() }
    }
}

impl<'a> Iterator for Slots<'a> {
    type Item = StreamEntry<'a>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        if self.rest.is_finished() {
            return None;
        }
        let entry = Self::read(self.node, self.base, &mut self.rest);
        let elements_per_field = if entry.flags & SHARES_NAMES == 0 { 2 } else { 1 };
        self.rest.advance(entry.field_count * elements_per_field + 1);
        Some(entry)
    }
}

impl DoubleEndedIterator for Slots<'_> {
    fn next_back(&mut self) -> Option<Self::Item> {
        let element_count = integer(Some(self.rest.next_back()?));
        self.rest.advance_back(element_count as usize);
        let mut elements = self.node.pack.iter_from(self.rest.back_offset());
        Some(Self::read(self.node, self.base, &mut elements))
    }
}
