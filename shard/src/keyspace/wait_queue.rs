//! The waiters on one key name, sorted by what they need of it.
//!
//! Those with the same need can all go on or none can, so a write looks once at each need and
//! never at a waiter that it would leave blocked.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Unbounded};
use std::sync::Arc;

use super::{DbIndex, Entry, Waiter};
use crate::types::ValueType;
use crate::types::stream::{Stream, StreamId};

/// What a blocked command needs of one of its keys.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Need {
    List,
    SortedSet,
    /// A stream with an entry beyond this one.
    EntryAfter(StreamId),
    /// An entry that this group has not delivered. Losing the group ends the wait too, in an error.
    Undelivered(Arc<[u8]>),
}

/// A key's value, as far as it concerns waiters.
#[derive(Clone, Copy)]
pub(super) enum KeyState<'a> {
    Nothing,
    List,
    SortedSet,
    /// With the ID of its last entry, or `0-0`.
    Stream(&'a Stream, StreamId),
}

impl<'a> KeyState<'a> {
    pub fn of(entry: Option<&'a Entry>) -> Self {
        let Some(entry) = entry else { return Self::Nothing };
        match (entry.value_type(), entry.object::<Stream>()) {
            (ValueType::List, _) => Self::List,
            (ValueType::SortedSet, _) => Self::SortedSet,
            (_, Ok(stream)) => {
                Self::Stream(stream, stream.log.last().map_or(StreamId::MIN, |last| last.id))
            }
            _ => Self::Nothing,
        }
    }

    /// Whether a command with this need would now be answered.
    pub fn ends_wait_for(self, need: &Need) -> bool {
        match (need, self) {
            (Need::List, Self::List) | (Need::SortedSet, Self::SortedSet) => true,
            (Need::EntryAfter(position), Self::Stream(_, last)) => *position < last,
            (Need::Undelivered(name), Self::Stream(stream, last)) => {
                stream.groups.get(&**name).is_none_or(|group| group.progress.last_delivered < last)
            }
            (Need::Undelivered(_), _) => true,
            _ => false,
        }
    }
}

/// Orders the waiters of a shard: a later one has a greater number.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Arrival(u64);

impl Arrival {
    pub fn next(self) -> Self {
        Self(self.0 + 1)
    }
}

/// A need in one database.
pub(super) type DbNeed = (DbIndex, Need);

#[derive(Default)]
pub(super) struct WaitQueue {
    /// None of the inner maps is empty.
    by_need: BTreeMap<DbNeed, BTreeMap<Arrival, Arc<Waiter>>>,
    group_readers: usize,
}

impl WaitQueue {
    pub fn is_empty(&self) -> bool {
        self.by_need.is_empty()
    }

    /// Whether the loss of the key would end a wait.
    pub fn minds_loss(&self) -> bool {
        self.group_readers > 0
    }

    /// In order of database.
    pub fn needs(&self) -> impl Iterator<Item = &DbNeed> {
        self.by_need.keys()
    }

    pub fn waiters(&self) -> impl Iterator<Item = &Arc<Waiter>> {
        self.by_need.values().flat_map(BTreeMap::values)
    }

    /// Returns false if it is there already, having named the key twice.
    pub fn add(&mut self, need: DbNeed, waiter: &Arc<Waiter>) -> bool {
        let reads_group = matches!(need.1, Need::Undelivered(_));
        let waiters = self.by_need.entry(need).or_default();
        let is_new = waiters.insert(waiter.arrival, waiter.clone()).is_none();
        self.group_readers += usize::from(is_new && reads_group);
        is_new
    }

    pub fn remove(&mut self, need: &DbNeed, waiter: &Waiter) -> Option<()> {
        let waiters = self.by_need.get_mut(need)?;
        waiters.remove(&waiter.arrival)?;
        if waiters.is_empty() {
            self.by_need.remove(need);
        }
        self.group_readers -= usize::from(matches!(need.1, Need::Undelivered(_)));
        Some(())
    }

    pub fn get(&self, need: &DbNeed, arrival: Arrival) -> Option<&Arc<Waiter>> {
        self.by_need.get(need)?.get(&arrival)
    }

    /// The next waiter with this need.
    pub fn after(&self, need: &DbNeed, arrival: Arrival) -> Option<Arrival> {
        let mut later = self.by_need.get(need)?.range((Excluded(arrival), Unbounded));
        later.next().map(|(&next, _)| next)
    }

    /// The oldest waiter for each need in `db` whose wait `supply` ends.
    pub fn oldest_due(
        &self,
        db: DbIndex,
        supply: KeyState,
    ) -> impl Iterator<Item = (Arrival, DbNeed)> {
        // Readers may each have a position of their own, so those beyond the end are not visited.
        let last = if let KeyState::Stream(_, last) = supply { last } else { StreamId::MIN };
        let others = self.by_need.range((db, Need::List)..(db, Need::EntryAfter(last)));
        let groups =
            self.by_need.range((Excluded((db, Need::EntryAfter(StreamId::MAX))), Unbounded));
        others
            .chain(groups.take_while(move |(need, _)| need.0 == db))
            .filter(move |((_, need), _)| supply.ends_wait_for(need))
            .filter_map(|(need, waiters)| Some((*waiters.keys().next()?, need.clone())))
    }
}
