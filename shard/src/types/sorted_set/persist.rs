//! Saving, loading and digesting a sorted set.

use super::{Member, SortedSet};
use crate::Limits;
use crate::codec::packed::{Packing, are_distinct, distinct, rows, with_listpack};
use crate::codec::{Cause, CommandWriter, DigestBuilder, Input, RecordType, Sink, SkippedItems};
use crate::text::Text;
use crate::text::double::{self, Printed};
use crate::types::{BATCH_LEN, Collection, Encoding, Object};

const PRINTED_SCORES: RecordType = RecordType::new(3);
const BINARY_SCORES: RecordType = RecordType::new(5);
const ZIPLIST: RecordType = RecordType::new(12);
const LISTPACK: RecordType = RecordType::new(17);

impl Collection for SortedSet {
    const DIGEST_CODE: u32 = 3;
    const RECORD_TYPES: &[RecordType] = &[PRINTED_SCORES, BINARY_SCORES, ZIPLIST, LISTPACK];

    /// The rank of a member.
    type Cursor = usize;

    fn record_type(&self) -> RecordType {
        if self.encoding() == Encoding::Listpack { LISTPACK } else { BINARY_SCORES }
    }

    fn write_rdb_start(&self, record_type: RecordType, sink: &mut Sink) -> Option<usize> {
        if record_type == LISTPACK {
            let pack = self.as_listpack()?;
            sink.listpack(pack.len(), pack.elements());
            return None;
        }
        sink.count(self.len());
        Some(0)
    }

    fn write_rdb_unit(&self, _: RecordType, &from: &usize, sink: &mut Sink) -> Option<usize> {
        self.visit_batch(from, |member| {
            sink.text(member.name);
            sink.fixed(member.score.to_le_bytes());
        })
    }

    fn write_commands(&self, &from: &usize, out: &mut CommandWriter) -> Option<usize> {
        out.start_adding(b"ZADD", 2 * BATCH_LEN.min(self.len() - from));
        self.visit_batch(from, |member| {
            out.argument(&Printed::new(member.score));
            out.argument(&member.name.bytes());
        })
    }

    fn skip_rdb(
        record_type: RecordType,
        input: &mut Input,
        skipped: &mut SkippedItems,
    ) -> Result<(), Cause> {
        match record_type {
            PRINTED_SCORES => input.skip_items(skipped, |input| {
                input.skip_string().and_then(|()| input.printed_score().map(drop))
            }),
            BINARY_SCORES => input.skip_items(skipped, |input| {
                input.skip_string().and_then(|()| input.array::<8>().map(drop))
            }),
            _ => input.skip_string(),
        }
    }

    fn read_rdb(
        record_type: RecordType,
        input: &mut Input,
        limits: &Limits,
    ) -> Result<Self, Cause> {
        let parse = |printed: &[u8]| double::parse_lenient(printed).ok_or(Cause::Score);
        if matches!(record_type, ZIPLIST | LISTPACK) {
            let packing = if record_type == ZIPLIST { Packing::Ziplist } else { Packing::Listpack };
            return with_listpack(packing, input, |listpack| {
                let (count, rows) = rows(listpack)?;
                let mut members = Vec::with_capacity(count);
                for [name, score] in rows {
                    let score = match score {
                        Text::Integer(number) => number as f64,
                        Text::Bytes(printed) => parse(printed)?,
                    };
                    members.push(Member { name, score });
                }
                sort_members(members, limits)
            });
        }
        let (mut names, mut lens_and_scores) = (Vec::new(), Vec::new());
        for _ in 0..input.length()? {
            let name = input.string()?;
            let score = match record_type {
                PRINTED_SCORES => parse(input.printed_score()?)?,
                _ => f64::from_le_bytes(input.array()?),
            };
            if score.is_nan() {
                return Err(Cause::Score);
            }
            names.extend_from_slice(&name);
            lens_and_scores.push((name.len(), score));
        }
        let mut names = &names[..];
        let members = lens_and_scores.into_iter().map(|(len, score)| {
            let name = names.split_off(..len).expect("each name was added");
            Member { name: Text::Bytes(name), score }
        });
        sort_members(members.collect(), limits)
    }

    fn digest(&self, digest: &mut DigestBuilder) {
        for member in self.iter() {
            let score = Printed::without_integer_form(member.score);
            digest.toggle(&DigestBuilder::of_sequence(&[&member.name.bytes(), &score]).0);
        }
    }
}

fn sort_members(mut members: Vec<Member>, limits: &Limits) -> Result<SortedSet, Cause> {
    distinct(are_distinct(members.iter().map(|member| member.name)))?;
    // This takes one pass over members that are in order, either way round.
    members.sort_unstable_by(Member::order);
    Ok(SortedSet::from_sorted(&members, limits))
}
