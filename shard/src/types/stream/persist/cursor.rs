//! The order of a stream's units, in RDB form and as commands.

use std::ops::Bound::{Excluded, Unbounded};

use crate::types::BATCH_LEN;
use crate::types::stream::{Consumer, ConsumerGroup, Pending, Stream, StreamId};

type Name = Box<[u8]>;

pub enum Cursor {
    /// The entries from this ID on.
    Entries(StreamId),
    /// The group after the one named.
    NextGroup(Option<Name>),
    /// A group's pending entries from an ID on.
    Pending { group: Name, from: StreamId },
    /// The consumer after the one named.
    NextConsumer { group: Name, after: Option<Name> },
    /// A consumer's pending entries from an ID on.
    Owned { group: Name, consumer: Name, from: StreamId },
}

impl Default for Cursor {
    fn default() -> Self {
        Self::Entries(StreamId::MIN)
    }
}

pub(super) fn next_group<'a>(
    stream: &'a Stream,
    after: &Option<Name>,
) -> Option<(&'a Name, &'a ConsumerGroup)> {
    stream.groups.range::<[u8], _>((after.as_deref().map_or(Unbounded, Excluded), Unbounded)).next()
}

/// Visits a batch of pending entries, and returns the ID of the one after it.
pub(super) fn visit_pending(
    group: &ConsumerGroup,
    consumer: Option<&[u8]>,
    from: StreamId,
    mut visit: impl FnMut(StreamId, &Pending),
) -> Option<StreamId> {
    let mut pending = group.pending_in(from..=StreamId::MAX, consumer);
    pending.by_ref().take(BATCH_LEN).for_each(|(id, entry)| visit(id, entry));
    pending.next().map(|(id, _)| id)
}

/// The unit at [`Cursor::NextConsumer`].
pub(super) fn visit_next_consumer(
    stream: &Stream,
    group: &Name,
    after: &Option<Name>,
    visit: impl FnOnce(&Consumer),
) -> Cursor {
    let Some(consumer) = stream.groups[group].consumer_after(after.as_deref()) else {
        return Cursor::NextGroup(Some(group.clone()));
    };
    visit(consumer);
    Cursor::Owned { group: group.clone(), consumer: consumer.name().into(), from: StreamId::MIN }
}

/// The unit at [`Cursor::Owned`].
pub(super) fn visit_owned(
    stream: &Stream,
    group: &Name,
    consumer: &Name,
    from: StreamId,
    visit: impl FnMut(StreamId, &Pending),
) -> Cursor {
    let next = visit_pending(&stream.groups[group], Some(consumer), from, visit);
    let (group, consumer) = (group.clone(), consumer.clone());
    match next {
        Some(from) => Cursor::Owned { group, consumer, from },
        None => Cursor::NextConsumer { group, after: Some(consumer) },
    }
}
