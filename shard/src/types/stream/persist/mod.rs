//! Saving, loading and digesting a stream.

mod commands;
mod cursor;
mod read;
mod write;

use cursor::Cursor;

use super::{Stream, StreamId};
use crate::Limits;
use crate::codec::{Cause, CommandWriter, DigestBuilder, Input, RecordType, Sink, SkippedItems};
use crate::types::Collection;

const STREAM_1: RecordType = RecordType::new(15);
/// Added the counts of entries added and read.
const STREAM_2: RecordType = RecordType::new(19);
/// Added each consumer's active time.
const STREAM_3: RecordType = RecordType::new(21);

impl Collection for Stream {
    const DIGEST_CODE: u32 = 6;
    const RECORD_TYPES: &[RecordType] = &[STREAM_1, STREAM_2, STREAM_3];

    type Cursor = Cursor;

    fn record_type(&self) -> RecordType {
        write::type_of(self)
    }

    fn write_rdb_start(&self, _: RecordType, sink: &mut Sink) -> Option<Cursor> {
        sink.count(self.log.node_count());
        Some(Cursor::default())
    }

    fn write_rdb_unit(
        &self,
        record_type: RecordType,
        cursor: &Cursor,
        sink: &mut Sink,
    ) -> Option<Cursor> {
        write::write_unit(self, record_type, cursor, sink)
    }

    fn write_commands(&self, cursor: &Cursor, out: &mut CommandWriter) -> Option<Cursor> {
        commands::write_unit(self, cursor, out)
    }

    fn skip_rdb(
        record_type: RecordType,
        input: &mut Input,
        skipped: &mut SkippedItems,
    ) -> Result<(), Cause> {
        input.skip_items(skipped, Input::skip_string_pair)?;
        read::skip_after_nodes(record_type, input)
    }

    fn read_rdb(record_type: RecordType, input: &mut Input, _: &Limits) -> Result<Self, Cause> {
        read::read(record_type, input)
    }

    fn digest(&self, digest: &mut DigestBuilder) {
        for entry in self.log.forward(StreamId::MIN..=StreamId::MAX) {
            digest.chain(format!("{}.{}", entry.id.ms, entry.id.sequence).as_bytes());
            for (name, value) in entry.fields() {
                digest.chain(&name.bytes());
                digest.chain(&value.bytes());
            }
        }
    }
}
