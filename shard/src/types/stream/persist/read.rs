//! Reading a stream, in any of its three RDB types.

use std::collections::BTreeMap;

use super::{STREAM_1, STREAM_3};
use crate::UnixMs;
use crate::codec::packed::{Packing, with_listpack};
use crate::codec::{Cause, Input, RecordType};
use crate::types::stream::{ConsumerGroup, Delivery, GroupProgress, Log, Stream, StreamId};

const ID_BYTES: u64 = size_of::<StreamId>() as u64;

/// Passes over all that [`read`] takes after the nodes.
pub(super) fn skip_after_nodes(record_type: RecordType, input: &mut Input) -> Result<(), Cause> {
    let has_counts = record_type != STREAM_1;
    input.skip_lengths(if has_counts { 8 } else { 3 })?;
    for _group in 0..input.length()? {
        input.skip_string()?;
        input.skip_lengths(if has_counts { 3 } else { 2 })?;
        for _ in 0..input.length()? {
            pending_entry(input)?;
        }
        for _consumer in 0..input.length()? {
            input.skip_string()?;
            consumer_times(record_type, input)?;
            owned_ids(input)?;
        }
    }
    Ok(())
}

pub(super) fn read(record_type: RecordType, input: &mut Input) -> Result<Stream, Cause> {
    let mut stream = Stream { log: log(record_type, input)?, groups: BTreeMap::new() };
    for _ in 0..input.length()? {
        let name = input.string()?;
        let group = group(record_type, &stream.log, input)?;
        if stream.groups.insert((*name).into(), group).is_some() {
            return Err(Cause::StreamGroup);
        }
    }
    Ok(stream)
}

fn log(record_type: RecordType, input: &mut Input) -> Result<Log, Cause> {
    let mut log = Log::default();
    for _ in 0..input.length()? {
        let base = (*input.string()?).try_into().map_err(|_| Cause::StreamNode)?;
        with_listpack(Packing::Listpack, input, |listpack| {
            log.restore_node(StreamId::from_be_bytes(base), listpack).ok_or(Cause::StreamNode)
        })?;
    }
    // Files from Redis exist whose length is wrong, so the entries are counted instead.
    let (_len, last_id) = (input.length()?, id(input)?);
    if last_id < log.last_id {
        return Err(Cause::StreamLastId);
    }
    (log.last_id, log.entries_added) = (last_id, log.len() as i64);
    if record_type != STREAM_1 {
        let _first_id = id(input)?;
        log.max_deleted_id = id(input)?;
        log.entries_added = input.length()?.cast_signed();
    }
    Ok(log)
}

fn group(record_type: RecordType, log: &Log, input: &mut Input) -> Result<ConsumerGroup, Cause> {
    let last_delivered = id(input)?;
    let mut group = ConsumerGroup::new(if record_type == STREAM_1 {
        GroupProgress::estimated(log, last_delivered)
    } else {
        let entries_read = Some(input.length()?.cast_signed()).filter(|&count| count != -1);
        GroupProgress { last_delivered, entries_read }
    });
    let mut unowned = BTreeMap::new();
    for _ in 0..input.length()? {
        let (id, delivery) = pending_entry(input)?;
        if unowned.insert(id, delivery).is_some() {
            return Err(Cause::StreamGroup);
        }
    }
    for _ in 0..input.length()? {
        let name = input.string()?;
        let (seen_at, active_at) = consumer_times(record_type, input)?;
        let ids = owned_ids(input)?.iter().map(|&id| StreamId::from_be_bytes(id));
        let owned: Option<Vec<_>> = ids.map(|id| unowned.remove_entry(&id)).collect();
        owned
            .and_then(|owned| group.restore_consumer(&name, seen_at, active_at, owned))
            .ok_or(Cause::StreamGroup)?;
    }
    unowned.is_empty().then_some(group).ok_or(Cause::StreamGroup)
}

fn id(input: &mut Input) -> Result<StreamId, Cause> {
    Ok(StreamId { ms: input.length()?, sequence: input.length()? })
}

/// A time before 1970 would overflow when subtracted.
fn not_before_epoch(time: UnixMs) -> UnixMs {
    time.max(UnixMs(0))
}

fn pending_entry(input: &mut Input) -> Result<(StreamId, Delivery), Cause> {
    let id = StreamId::from_be_bytes(input.array()?);
    Ok((id, Delivery { at: not_before_epoch(input.time()?), count: input.length()?.cast_signed() }))
}

/// When a consumer was last seen, and last active.
fn consumer_times(
    record_type: RecordType,
    input: &mut Input,
) -> Result<(UnixMs, Option<UnixMs>), Cause> {
    let seen_at = not_before_epoch(input.time()?);
    let active_at = if record_type == STREAM_3 { input.time()? } else { seen_at };
    Ok((seen_at, (active_at != UnixMs(-1)).then_some(not_before_epoch(active_at))))
}

fn owned_ids<'a>(input: &mut Input<'a>) -> Result<&'a [[u8; ID_BYTES as usize]], Cause> {
    let count = input.length()?;
    Ok(input.take(count.saturating_mul(ID_BYTES))?.as_chunks().0)
}
