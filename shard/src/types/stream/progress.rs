//! How far a group has read, and how many entries still wait for it.
//!
//! Counting them would take a scan. Instead a group keeps its position among all entries ever
//! added, and the lag is a subtraction. A deletion ahead of the group makes that unknowable until
//! the group has passed it. The rules are those of Redis 7.4.2 and later, which mended wrong lags
//! after trimming and deletion.

use super::{Log, StreamId};

#[derive(Clone, Copy, Debug, Default)]
pub struct GroupProgress {
    pub last_delivered: StreamId,
    /// How many entries had been added up to `last_delivered`, if known.
    pub entries_read: Option<i64>,
}

impl GroupProgress {
    /// For a group whose count of entries read was not kept.
    pub fn estimated(log: &Log, last_delivered: StreamId) -> Self {
        let entries_read = match log.entries_added {
            0 => Some(0),
            _ => position_of(log, log.first_id(), last_delivered),
        };
        Self { last_delivered, entries_read }
    }

    /// Moves past `ids`, the next entries of `log`.
    pub fn advance(&mut self, log: &Log, ids: &[StreamId]) {
        let first_id = log.first_id();
        for &id in ids {
            self.entries_read = match self.exact_count(log) {
                Some(count) if self.last_delivered >= first_id => Some(count.wrapping_add(1)),
                _ => position_of(log, first_id, id),
            };
            self.last_delivered = id;
        }
    }

    pub fn lag(&self, log: &Log) -> Option<i64> {
        let first_id = log.first_id();
        if log.is_empty() || self.last_delivered.max(log.max_deleted_id) < first_id {
            return Some(log.len() as i64);
        }
        let read = self.exact_count(log).or(position_of(log, first_id, self.last_delivered));
        read.map(|read| log.entries_added.wrapping_sub(read))
    }

    /// `entries_read`, unless an entry may have been deleted from the group's position on.
    fn exact_count(&self, log: &Log) -> Option<i64> {
        let has_gap =
            log.max_deleted_id != StreamId::MIN && log.max_deleted_id >= self.last_delivered;
        self.entries_read.filter(|_| !has_gap)
    }
}

/// How many entries had been added up to `id`, where the ends of a log with entries can tell.
fn position_of(log: &Log, first_id: StreamId, id: StreamId) -> Option<i64> {
    if id != StreamId::MIN && id < log.max_deleted_id {
        return None;
    }
    if id == log.last_id {
        return Some(log.entries_added);
    }
    let removed = log.entries_added.wrapping_sub(log.len() as i64);
    (log.max_deleted_id < first_id && id <= first_id)
        .then(|| removed.wrapping_add((id == first_id).into()))
}
