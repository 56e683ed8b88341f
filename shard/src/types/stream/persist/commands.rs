//! A stream as the commands that would make it again.

use super::cursor::{Cursor, next_group, visit_next_consumer, visit_owned};
use crate::codec::CommandWriter;
use crate::text::Text;
use crate::types::BATCH_LEN;
use crate::types::stream::{Log, Pending, Stream, StreamId};

pub(super) fn write_unit(
    stream: &Stream,
    cursor: &Cursor,
    out: &mut CommandWriter,
) -> Option<Cursor> {
    let key = out.key;
    Some(match cursor {
        Cursor::Entries(from) => match write_entries(&stream.log, *from, out) {
            Some(next) => Cursor::Entries(next),
            None => {
                write_summary(&stream.log, out);
                Cursor::NextGroup(None)
            }
        },
        Cursor::NextGroup(after) => {
            let (name, group) = next_group(stream, after)?;
            let id = group.progress.last_delivered.spelled();
            let read = Text::Integer(group.progress.entries_read.unwrap_or(-1).max(-1)).bytes();
            out.command(&[b"XGROUP", b"CREATE", key, name, &id, b"ENTRIESREAD", &read]);
            Cursor::NextConsumer { group: name.clone(), after: None }
        }
        Cursor::Pending { .. } => unreachable!("entries are claimed by their owners"),
        Cursor::NextConsumer { group, after } => {
            visit_next_consumer(stream, group, after, |consumer| {
                out.command(&[b"XGROUP", b"CREATECONSUMER", key, group, consumer.name()]);
            })
        }
        Cursor::Owned { group, consumer, from } => {
            visit_owned(stream, group, consumer, *from, |id, Pending { delivery, .. }| {
                let [at, count] = [delivery.at.0, delivery.count].map(Text::Integer);
                let options: [&[u8]; _] =
                    [b"TIME", &at.bytes(), b"RETRYCOUNT", &count.bytes(), b"JUSTID", b"FORCE"];
                let id = id.spelled();
                out.start(&[b"XCLAIM", key, group, consumer, b"0", &id], options.len());
                options.iter().for_each(|word| out.argument(word));
            })
        }
    })
}

/// Returns the ID of the entry after this batch.
fn write_entries(log: &Log, from: StreamId, out: &mut CommandWriter) -> Option<StreamId> {
    let mut entries = log.forward(from..=StreamId::MAX);
    for entry in entries.by_ref().take(BATCH_LEN) {
        out.start(&[b"XADD", out.key, &entry.id.spelled()], 2 * entry.fields().len());
        for (name, value) in entry.fields() {
            out.argument(&name.bytes());
            out.argument(&value.bytes());
        }
    }
    entries.next().map(|entry| entry.id)
}

fn write_summary(log: &Log, out: &mut CommandWriter) {
    if log.is_empty() {
        // No command makes a stream with neither an entry nor a group.
        out.command(&[b"XADD", out.key, b"MAXLEN", b"0", b"0-1", b"", b""]);
    }
    // XSETID refuses counts that contradict the entries, which a loaded stream may have.
    let added = Text::Integer(log.entries_added.max(log.len() as i64)).bytes();
    let deleted = log.max_deleted_id.min(log.last_id).spelled();
    let (key, last) = (out.key, log.last_id.spelled());
    out.command(&[b"XSETID", key, &last, b"ENTRIESADDED", &added, b"MAXDELETEDID", &deleted]);
}
