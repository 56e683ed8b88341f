//! A consumer group: how far it has read, and which consumer owes an acknowledgement for what.
//!
//! An ID is pending in the group exactly when it is pending for the one consumer named there.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound::{Excluded, Unbounded};
use std::ops::RangeInclusive;
use std::sync::Arc;

use super::{GroupProgress, StreamId, extrapolate, tree_bytes};
use crate::UnixMs;
use crate::types::{FREE_STEP_ITEMS, drop_first};

#[derive(Clone, Default)]
pub struct ConsumerGroup {
    pub progress: GroupProgress,
    pending: BTreeMap<StreamId, Pending>,
    consumers: BTreeMap<Arc<[u8]>, Consumer>,
}

/// An entry that was delivered and not yet acknowledged. It may since have been deleted.
#[derive(Clone)]
pub struct Pending {
    owner: Arc<[u8]>,
    pub delivery: Delivery,
}

impl Pending {
    pub fn owner(&self) -> &[u8] {
        &self.owner
    }
}

#[derive(Clone, Copy)]
pub struct Delivery {
    pub at: UnixMs,
    /// XCLAIM can put this anywhere, so it wraps.
    pub count: i64,
}

impl Delivery {
    pub fn first(at: UnixMs) -> Self {
        Self { at, count: 1 }
    }

    pub fn repeated(self, at: UnixMs) -> Self {
        Self { at, count: self.count.wrapping_add(1) }
    }

    pub fn idle_ms(self, now: UnixMs) -> i64 {
        (now.0 - self.at.0).max(0)
    }
}

#[derive(Clone)]
pub struct Consumer {
    name: Arc<[u8]>,
    /// When it last tried to read or claim.
    pub seen_at: UnixMs,
    /// When it last became the owner of an entry.
    pub active_at: Option<UnixMs>,
    pending: BTreeSet<StreamId>,
}

impl Consumer {
    pub fn name(&self) -> &[u8] {
        &self.name
    }

    pub fn pending_count(&self) -> usize {
        self.pending.len()
    }
}

impl ConsumerGroup {
    pub fn new(progress: GroupProgress) -> Self {
        Self { progress, ..Self::default() }
    }

    pub(super) fn free_effort(&self) -> usize {
        1 + self.pending.len() + self.consumers.len()
    }

    pub(super) fn free_step(&mut self) -> bool {
        if drop_first(&mut self.pending, FREE_STEP_ITEMS) {
            return true;
        }
        for _ in 0..FREE_STEP_ITEMS {
            let Some(mut consumer) = self.consumers.first_entry() else { return false };
            if consumer.get_mut().pending.pop_first().is_none() {
                consumer.remove();
            }
        }
        true
    }

    /// In order of name.
    pub fn consumers(&self) -> impl ExactSizeIterator<Item = &Consumer> + Clone {
        self.consumers.values()
    }

    /// The consumer whose name follows `name`; without one, the first.
    pub fn consumer_after(&self, name: Option<&[u8]>) -> Option<&Consumer> {
        let later = (name.map_or(Unbounded, Excluded), Unbounded);
        self.consumers.range::<[u8], _>(later).next().map(|(_, consumer)| consumer)
    }

    /// Adds a saved consumer, whose entries are pending for no other. Fails if its name is taken.
    pub fn restore_consumer(
        &mut self,
        name: &[u8],
        seen_at: UnixMs,
        active_at: Option<UnixMs>,
        owned: Vec<(StreamId, Delivery)>,
    ) -> Option<()> {
        self.see_consumer(name, seen_at).then_some(())?;
        let consumer = self.consumers.get_mut(name)?;
        consumer.active_at = active_at;
        consumer.pending = owned.iter().map(|&(id, _)| id).collect();
        for (id, delivery) in owned {
            self.pending.insert(id, Pending { owner: consumer.name.clone(), delivery });
        }
        Some(())
    }

    pub fn has_consumer(&self, name: &[u8]) -> bool {
        self.consumers.contains_key(name)
    }

    /// Notes that a consumer has called. Returns whether it is new.
    pub fn see_consumer(&mut self, name: &[u8], now: UnixMs) -> bool {
        if let Some(consumer) = self.consumers.get_mut(name) {
            consumer.seen_at = now;
            return false;
        }
        let (name, pending) = (Arc::<[u8]>::from(name), BTreeSet::new());
        self.consumers
            .insert(name.clone(), Consumer { name, seen_at: now, active_at: None, pending });
        true
    }

    /// Forgets a consumer and its pending entries, and returns how many it had.
    pub fn remove_consumer(&mut self, name: &[u8]) -> Option<usize> {
        let consumer = self.consumers.remove(name)?;
        consumer.pending.iter().for_each(|id| _ = self.pending.remove(id));
        Some(consumer.pending.len())
    }

    pub fn pending(&self) -> &BTreeMap<StreamId, Pending> {
        &self.pending
    }

    /// The pending entries in `ids`: one consumer's, or everyone's.
    pub fn pending_in(
        &self,
        ids: RangeInclusive<StreamId>,
        consumer: Option<&[u8]>,
    ) -> impl Iterator<Item = (StreamId, &Pending)> + use<'_> {
        let everyones =
            (!ids.is_empty() && consumer.is_none()).then(|| self.pending.range(ids.clone()));
        let owner = consumer.and_then(|name| self.consumers.get(name)).filter(|_| !ids.is_empty());
        let owned = owner.map(|owner| owner.pending.range(ids)).unwrap_or_default();
        let owned = owned.map(|id| (id, &self.pending[id]));
        everyones.unwrap_or_default().chain(owned).map(|(&id, pending)| (id, pending))
    }

    /// Makes `id` pending for a consumer that has been seen, taking it from any other.
    pub fn assign(&mut self, id: StreamId, name: &[u8], delivery: Delivery, now: UnixMs) {
        let consumer = self.consumers.get_mut(name).expect("the consumer has been seen");
        consumer.active_at = Some(now);
        let changes_hands = consumer.pending.insert(id);
        let old = self.pending.insert(id, Pending { owner: consumer.name.clone(), delivery });
        if let Some(old) = old.filter(|_| changes_hands) {
            self.release(id, &old);
        }
    }

    /// Notes that the owner of `id` has read it again.
    pub fn redeliver(&mut self, id: StreamId, now: UnixMs) {
        self.pending
            .entry(id)
            .and_modify(|pending| pending.delivery = pending.delivery.repeated(now));
    }

    /// Returns whether `id` was pending.
    pub fn acknowledge(&mut self, id: StreamId) -> bool {
        self.pending.remove(&id).map(|pending| self.release(id, &pending)).is_some()
    }

    fn release(&mut self, id: StreamId, pending: &Pending) {
        let owner = self.consumers.get_mut(pending.owner()).expect("an owner outlives its entries");
        owner.pending.remove(&id);
    }

    pub(super) fn heap_bytes(&self, samples: usize) -> usize {
        let own_bytes = |consumer: &Consumer| {
            consumer.name.len() + tree_bytes::<StreamId>(consumer.pending.len())
        };
        tree_bytes::<(StreamId, Pending)>(self.pending.len())
            + tree_bytes::<(Arc<[u8]>, Consumer)>(self.consumers.len())
            + extrapolate(self.consumers().map(own_bytes), samples)
    }
}
