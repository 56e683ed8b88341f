//! The clients that are blocked in a way that can involve several shards, and which shards a write
//! needs in order to serve them.
//!
//! Keys are known by their slots. That also covers the keys that a script derives from a hash tag.

use std::collections::hash_map::Entry;

use ahash::{AHashMap, AHashSet};
use shardis_shard::command::{Args, Spec};
use shardis_shard::keyspace::{Waiter, WaiterId};
use shardis_shard::{ShardMap, ShardSet, Slot};

/// What serving a waiter takes and does.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Service {
    shards: ShardSet,
    /// Where it moves its element, which may serve further waiters.
    fills: Option<Slot>,
}

/// A command that may block, from before its ticket until its client is answered.
pub(super) struct JointWaiter {
    waits_on: Vec<Slot>,
    service: Service,
}

impl JointWaiter {
    pub fn new(spec: &Spec, args: &Args, shards: ShardSet) -> Self {
        let mut waits_on = Vec::new();
        spec.each_key(args, |index, _| waits_on.push(Slot::of(&args[index])));
        let fills = waits_on.pop_if(|_| Waiter::moves(spec));
        Self { waits_on, service: Service { shards, fills } }
    }
}

#[derive(Default)]
pub(super) struct JointWaiters {
    all: AHashMap<WaiterId, JointWaiter>,
    /// Waiters that are alike are counted, so that a queue's many consumers cost as much as one.
    by_slot: AHashMap<Slot, AHashMap<Service, usize>>,
}

impl JointWaiters {
    pub fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    pub fn insert(&mut self, id: WaiterId, waiter: JointWaiter) {
        for &slot in &waiter.waits_on {
            *self.by_slot.entry(slot).or_default().entry(waiter.service).or_default() += 1;
        }
        self.all.insert(id, waiter);
    }

    pub fn remove(&mut self, id: WaiterId) {
        let Some(waiter) = self.all.remove(&id) else { return };
        for slot in waiter.waits_on {
            let Entry::Occupied(mut services) = self.by_slot.entry(slot) else { continue };
            match services.get_mut().get_mut(&waiter.service) {
                Some(count @ 2..) => *count -= 1,
                _ => _ = services.get_mut().remove(&waiter.service),
            }
            if services.get().is_empty() {
                services.remove();
            }
        }
    }

    /// The shards of the waiters that these requests may serve, directly or down a chain.
    pub fn served_by<'a>(&self, requests: impl Iterator<Item = (&'a Spec, Args<'a>)>) -> ShardSet {
        let mut written = Vec::new();
        for (spec, args) in requests.filter(|(spec, _)| spec.may_write()) {
            // A write without keys, such as SWAPDB, concerns them all.
            if spec.keys.is_empty() {
                return self.reached_from(self.by_slot.keys().copied().collect());
            }
            Waiter::each_waking_key(spec, &args, |key| {
                written.extend(Some(Slot::of(key)).filter(|slot| self.by_slot.contains_key(slot)))
            });
        }
        self.reached_from(written)
    }

    /// The same for a change to any key of these shards.
    pub fn served_from(&self, shards: ShardSet, map: &ShardMap) -> ShardSet {
        let slots = self.by_slot.keys().copied();
        self.reached_from(slots.filter(|&slot| shards.contains(map.owner_of_slot(slot))).collect())
    }

    fn reached_from(&self, mut written: Vec<Slot>) -> ShardSet {
        let (mut shards, mut visited) = (ShardSet::default(), AHashSet::new());
        while let Some(slot) = written.pop() {
            let services = self.by_slot.get(&slot).filter(|_| visited.insert(slot));
            for service in services.into_iter().flat_map(|services| services.keys()) {
                shards = shards.union(service.shards);
                written.extend(service.fills);
            }
        }
        shards
    }
}
