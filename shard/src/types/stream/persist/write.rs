//! A stream in RDB form.

use super::cursor::{Cursor, next_group, visit_next_consumer, visit_owned, visit_pending};
use super::{STREAM_2, STREAM_3};
use crate::codec::{RecordType, Sink};
use crate::listpack::{Listpack, frame};
use crate::text::Text;
use crate::types::stream::{Pending, Stream, StreamId};

/// Past this many groups and consumers, finding out whether the older type will do takes too long
/// for one step.
const SURVEYED_MAX: usize = 1 << 15;

/// A reader of the older type takes each consumer's active time to be its seen time.
pub(super) fn type_of(stream: &Stream) -> RecordType {
    let mut surveyed = 0;
    let fits_older = stream.groups.values().all(|group| {
        surveyed += 1 + group.consumers().len();
        surveyed <= SURVEYED_MAX
            && group.consumers().all(|consumer| consumer.active_at == Some(consumer.seen_at))
    });
    if fits_older { STREAM_2 } else { STREAM_3 }
}

/// Returns the cursor of the next unit.
pub(super) fn write_unit(
    stream: &Stream,
    record_type: RecordType,
    cursor: &Cursor,
    sink: &mut Sink,
) -> Option<Cursor> {
    Some(match cursor {
        Cursor::Entries(from) => match write_node(stream, *from, sink) {
            Some(next) => Cursor::Entries(next),
            None => {
                write_summary(stream, sink);
                Cursor::NextGroup(None)
            }
        },
        Cursor::NextGroup(after) => {
            let (name, group) = next_group(stream, after)?;
            sink.string(name);
            write_id(group.progress.last_delivered, sink);
            sink.length(group.progress.entries_read.unwrap_or(-1).cast_unsigned());
            sink.count(group.pending().len());
            Cursor::Pending { group: name.clone(), from: StreamId::MIN }
        }
        Cursor::Pending { group: name, from } => {
            let group = &stream.groups[name];
            let next = visit_pending(group, None, *from, |id, Pending { delivery, .. }| {
                sink.fixed(id.to_be_bytes());
                sink.fixed(delivery.at.0.to_le_bytes());
                sink.length(delivery.count.cast_unsigned());
            });
            match next {
                Some(from) => Cursor::Pending { group: name.clone(), from },
                None => {
                    sink.count(group.consumers().len());
                    Cursor::NextConsumer { group: name.clone(), after: None }
                }
            }
        }
        Cursor::NextConsumer { group, after } => {
            visit_next_consumer(stream, group, after, |consumer| {
                sink.string(consumer.name());
                sink.fixed(consumer.seen_at.0.to_le_bytes());
                if record_type == STREAM_3 {
                    sink.fixed(consumer.active_at.map_or(-1, |at| at.0).to_le_bytes());
                }
                sink.count(consumer.pending_count());
            })
        }
        Cursor::Owned { group, consumer, from } => {
            visit_owned(stream, group, consumer, *from, |id, _| sink.fixed(id.to_be_bytes()))
        }
    })
}

/// Writes the first node at or after `from`, and returns the base of the one after it.
fn write_node(stream: &Stream, from: StreamId, sink: &mut Sink) -> Option<StreamId> {
    let mut nodes = stream.log.stored_nodes(from);
    let (base, node) = nodes.next()?;
    sink.count(size_of::<StreamId>());
    sink.fixed(base.to_be_bytes());
    let mut counts = Listpack::default();
    counts.insert(counts.end(), node.counts.map(|count| Text::Integer(count.into())));
    let counts = counts.elements();
    let head = frame::head(node.counts.len() + node.len, counts.len() + node.elements.len());
    sink.joined(&[&head, counts, node.elements, &[frame::END]]);
    nodes.next().map(|(base, _)| base)
}

fn write_summary(Stream { log, groups }: &Stream, sink: &mut Sink) {
    sink.count(log.len());
    for id in [log.last_id, log.first_id(), log.max_deleted_id] {
        write_id(id, sink);
    }
    sink.length(log.entries_added.cast_unsigned());
    sink.count(groups.len());
}

fn write_id(id: StreamId, sink: &mut Sink) {
    sink.length(id.ms);
    sink.length(id.sequence);
}
