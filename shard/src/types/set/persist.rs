//! Saving, loading and digesting a set.

use super::Set;
use crate::Limits;
use crate::codec::packed::{Packing, distinct, with_listpack};
use crate::codec::{
    Cause, CommandWriter, DigestBuilder, Input, RecordType, Sink, SkippedItems, signed,
};
use crate::text::Text;
use crate::types::{Collection, Encoding, Object};

const PLAIN: RecordType = RecordType::new(2);
const INTSET: RecordType = RecordType::new(11);
const LISTPACK: RecordType = RecordType::new(20);

impl Collection for Set {
    const DIGEST_CODE: u32 = 2;
    const RECORD_TYPES: &[RecordType] = &[PLAIN, INTSET, LISTPACK];

    /// What [`Set::visit_batch`] goes on from.
    type Cursor = usize;

    fn record_type(&self) -> RecordType {
        if self.encoding() == Encoding::Intset { INTSET } else { PLAIN }
    }

    fn write_rdb_start(&self, record_type: RecordType, sink: &mut Sink) -> Option<usize> {
        if record_type == INTSET {
            let (width, numbers) = self.as_intset()?;
            let [width, len] = [width, self.len()].map(|number| (number as u32).to_le_bytes());
            sink.joined(&[&width, &len, numbers]);
            return None;
        }
        sink.count(self.len());
        Some(0)
    }

    fn write_rdb_unit(&self, _: RecordType, &from: &usize, sink: &mut Sink) -> Option<usize> {
        self.visit_batch(from, |member| sink.text(member))
    }

    fn write_commands(&self, &from: &usize, out: &mut CommandWriter) -> Option<usize> {
        let mut count = 0;
        self.visit_batch(from, |_| count += 1);
        out.start_adding(b"SADD", count);
        self.visit_batch(from, |member| out.argument(&member.bytes()))
    }

    fn skip_rdb(
        record_type: RecordType,
        input: &mut Input,
        skipped: &mut SkippedItems,
    ) -> Result<(), Cause> {
        match record_type {
            PLAIN => input.skip_items(skipped, Input::skip_string),
            _ => input.skip_string(),
        }
    }

    fn read_rdb(
        record_type: RecordType,
        input: &mut Input,
        limits: &Limits,
    ) -> Result<Self, Cause> {
        let mut set = Self::default();
        let mut add = |member: Text, count: usize| {
            if set.is_empty() {
                set.prepare_for(member, count, limits);
            }
            distinct(set.insert(member, limits))
        };
        match record_type {
            INTSET => {
                let bytes = input.string()?;
                let mut numbers = intset(&bytes).ok_or(Cause::Intset)?;
                let count = numbers.len();
                numbers.try_for_each(|number| add(Text::Integer(number), count))?;
            }
            LISTPACK => with_listpack(Packing::Listpack, input, |listpack| {
                listpack.iter().try_for_each(|member| add(member, listpack.count()))
            })?,
            _ => {
                let count = input.length()? as usize;
                (0..count).try_for_each(|_| add(Text::Bytes(&input.string()?), count))?;
            }
        }
        Ok(set)
    }

    fn digest(&self, digest: &mut DigestBuilder) {
        self.iter().for_each(|member| digest.toggle(&member.bytes()));
    }
}

/// An intset is a width, a count, and that many integers in ascending order.
fn intset(bytes: &[u8]) -> Option<impl ExactSizeIterator<Item = i64>> {
    let mut input = Input(bytes);
    let [width, count] = [input.array().ok()?, input.array().ok()?].map(u32::from_le_bytes);
    let (width, count) = (width as usize, count as usize);
    if ![2, 4, 8].contains(&width) || input.0.len() != width * count {
        return None;
    }
    let numbers = input.0.chunks_exact(width).map(signed);
    numbers.clone().is_sorted_by(|one, next| one < next).then_some(numbers)
}
