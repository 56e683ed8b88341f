//! Saving, loading and digesting a hash.

use super::{Field, Hash};
use crate::codec::packed::{Packing, are_distinct, distinct, rows, with_listpack};
use crate::codec::{
    Cause, CommandWriter, Dialect, DigestBuilder, Input, RecordType, Sink, SkippedItems,
};
use crate::listpack::frame;
use crate::text::Text;
use crate::types::{Collection, Object};
use crate::{Limits, UnixMs};

const PLAIN: RecordType = RecordType::new(4);
const ZIPMAP: RecordType = RecordType::new(9);
const ZIPLIST: RecordType = RecordType::new(13);
const LISTPACK: RecordType = RecordType::new(16);
const EXPIRING_VALKEY: RecordType = RecordType::only_in(Dialect::Valkey, 22);
/// A draft is what release candidates of Redis 7.4 wrote.
const EXPIRING_DRAFT: RecordType = RecordType::only_in(Dialect::Redis, 22);
const EXPIRING_LISTPACK_DRAFT: RecordType = RecordType::only_in(Dialect::Redis, 23);
const EXPIRING: RecordType = RecordType::only_in(Dialect::Redis, 24);
const EXPIRING_LISTPACK: RecordType = RecordType::only_in(Dialect::Redis, 25);

/// A larger hash is written field by field: in steps, and with no element of a disputed size.
const HASH_LISTPACK_BYTES_MAX: usize = 16_000;
/// The latest deadline that Redis loads for a field.
const FIELD_DEADLINE_MS_MAX: u64 = (1 << 48) - 1;

impl Collection for Hash {
    const DIGEST_CODE: u32 = 4;
    const RECORD_TYPES: &[RecordType] = &[
        PLAIN,
        ZIPMAP,
        ZIPLIST,
        LISTPACK,
        EXPIRING_VALKEY,
        EXPIRING_DRAFT,
        EXPIRING_LISTPACK_DRAFT,
        EXPIRING,
        EXPIRING_LISTPACK,
    ];

    /// What [`Hash::visit_batch`] goes on from.
    type Cursor = usize;

    fn record_type(&self) -> RecordType {
        if self.next_deadline().is_some() {
            EXPIRING
        } else if self.dict().is_none() && self.heap_bytes(0) <= HASH_LISTPACK_BYTES_MAX {
            LISTPACK
        } else {
            PLAIN
        }
    }

    fn write_rdb_start(&self, record_type: RecordType, sink: &mut Sink) -> Option<usize> {
        if record_type == LISTPACK {
            sink.assembled(|bytes| assemble_listpack(self, bytes));
            return None;
        }
        if let Some(earliest) = self.next_deadline() {
            sink.fixed(field_deadline_ms(earliest).to_le_bytes());
        }
        sink.count(self.len());
        Some(0)
    }

    fn write_rdb_unit(&self, _: RecordType, &from: &usize, sink: &mut Sink) -> Option<usize> {
        let earliest_ms = self.next_deadline().map(field_deadline_ms);
        self.visit_batch(from, |field| {
            if let Some(earliest_ms) = earliest_ms {
                let deadline_ms = field.deadline.map(field_deadline_ms);
                sink.length(deadline_ms.map_or(0, |ms| ms - earliest_ms + 1));
            }
            sink.string(field.name);
            sink.string(field.value);
        })
    }

    fn write_commands(&self, &from: &usize, out: &mut CommandWriter) -> Option<usize> {
        let mut count = 0;
        self.visit_batch(from, |_| count += 2);
        out.start_adding(b"HSET", count);
        let next = self.visit_batch(from, |field| {
            out.argument(field.name);
            out.argument(field.value);
        });
        if self.next_deadline().is_some() {
            self.visit_batch(from, |field| {
                let Some(deadline) = field.deadline else { return };
                let deadline = Text::Integer(deadline.0).bytes();
                out.command(&[b"HPEXPIREAT", out.key, &deadline, b"FIELDS", b"1", field.name]);
            });
        }
        next
    }

    fn skip_rdb(
        record_type: RecordType,
        input: &mut Input,
        skipped: &mut SkippedItems,
    ) -> Result<(), Cause> {
        if matches!(record_type, EXPIRING | EXPIRING_LISTPACK) {
            input.time()?;
        }
        match record_type {
            PLAIN => input.skip_items(skipped, Input::skip_string_pair),
            EXPIRING | EXPIRING_DRAFT => input
                .skip_items(skipped, |input| input.length().and_then(|_| input.skip_string_pair())),
            EXPIRING_VALKEY => input.skip_items(skipped, |input| {
                input.skip_string_pair().and_then(|()| input.time().map(drop))
            }),
            _ => input.skip_string(),
        }
    }

    fn read_rdb(
        record_type: RecordType,
        input: &mut Input,
        limits: &Limits,
    ) -> Result<Self, Cause> {
        match record_type {
            PLAIN | EXPIRING | EXPIRING_DRAFT | EXPIRING_VALKEY => {
                read_fields(record_type, input, limits)
            }
            _ => read_packed(record_type, input, limits),
        }
    }

    fn digest(&self, digest: &mut DigestBuilder) {
        for field in self.iter(UnixMs(i64::MIN)) {
            let mut pair = DigestBuilder::of_sequence(&[field.name, field.value]);
            if field.deadline.is_some() {
                pair.toggle(b"!!hexpire!!");
            }
            digest.toggle(&pair.0);
        }
    }
}

/// To Redis, zero is no deadline.
fn field_deadline_ms(deadline: UnixMs) -> u64 {
    deadline.0.max(1).cast_unsigned()
}

fn assemble_listpack(hash: &Hash, bytes: &mut Vec<u8>) {
    let mut listpack = frame::Builder::new(bytes);
    for field in hash.iter(UnixMs::default()) {
        listpack.push(Text::Bytes(field.name));
        listpack.push(Text::Bytes(field.value));
    }
    listpack.finish();
}

/// A hash whose fields are strings of the file. Fields that have expired are kept, so that their
/// removal is announced and journalled like any other.
fn read_fields(record_type: RecordType, input: &mut Input, limits: &Limits) -> Result<Hash, Cause> {
    // Deadlines count from one, at this time.
    let origin_ms = match record_type {
        EXPIRING => input.time()?.0.cast_unsigned(),
        _ => 1,
    };
    let (count, mut hash) = (input.length()? as usize, Hash::default());
    hash.prepare_for(count, limits);
    for _ in 0..count {
        let mut deadline = match record_type {
            EXPIRING | EXPIRING_DRAFT => {
                let offset_ms = input.length()?.checked_sub(1);
                field_deadline(offset_ms.map_or(0, |ms| ms.saturating_add(origin_ms)))?
            }
            _ => None,
        };
        let (name, value) = (input.string()?, input.string()?);
        if record_type == EXPIRING_VALKEY {
            deadline = match input.time()? {
                UnixMs(-1) => None,
                UnixMs(..0) => return Err(Cause::FieldDeadline),
                time => Some(time.min(Field::DEADLINE_MAX)),
            };
        }
        distinct(hash.set(Field { name: &name, value: &value, deadline }, limits))?;
    }
    Ok(hash)
}

/// A hash that is one string of the file.
fn read_packed(record_type: RecordType, input: &mut Input, limits: &Limits) -> Result<Hash, Cause> {
    if record_type == EXPIRING_LISTPACK {
        let _earliest = input.time()?;
    }
    let mut hash = Hash::default();
    let mut add = |name: Text, value: Text, deadline, count| {
        hash.prepare_for(count, limits);
        hash.add(Field { name: &name.bytes(), value: &value.bytes(), deadline }, limits);
    };
    let packing = match record_type {
        ZIPMAP => Packing::Zipmap,
        ZIPLIST => Packing::Ziplist,
        _ => Packing::Listpack,
    };
    with_listpack(packing, input, |listpack| {
        if matches!(record_type, EXPIRING_LISTPACK | EXPIRING_LISTPACK_DRAFT) {
            distinct(are_distinct(listpack.iter().step_by(3)))?;
            let (count, rows) = rows(listpack)?;
            for [name, value, deadline] in rows {
                let ms = deadline.integer().ok_or(Cause::FieldDeadline)?;
                add(name, value, field_deadline(ms.cast_unsigned())?, count);
            }
        } else {
            distinct(are_distinct(listpack.iter().step_by(2)))?;
            let (count, rows) = rows(listpack)?;
            rows.for_each(|[name, value]| add(name, value, None, count));
        }
        Ok(())
    })?;
    Ok(hash)
}

/// As Redis stores it, where zero is none.
fn field_deadline(ms: u64) -> Result<Option<UnixMs>, Cause> {
    match ms {
        0 => Ok(None),
        1..=FIELD_DEADLINE_MS_MAX => Ok(Some(UnixMs(ms.cast_signed()).min(Field::DEADLINE_MAX))),
        _ => Err(Cause::FieldDeadline),
    }
}
