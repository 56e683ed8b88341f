//! The one sequence of tickets.
//!
//! A ticket is taken and stamped inside one critical section, whose length does not depend on the
//! number of shards. Its parts are sent outside it, so threads send at the same time and an inbox
//! may hold parts out of ticket order. The section also knows which clients are blocked across
//! shards: a ticket that may wake one becomes joint, and borrows their shards too.

use std::collections::HashMap;
use std::hash::Hash;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use shardis_shard::keyspace::WaiterId;
use shardis_shard::{ShardId, ShardSet, Slot};

use super::batch::Batch;
use super::joint::{Joint, Rendezvous};
use super::split_writes::{SplitWrite, SplitWrites};
use super::{Message, Sender};
use crate::base::clock::{self, OrderKey, Stamp};
use crate::base::host::Host;
use crate::base::lock::Mutex;
use crate::state::stats::Counter;

/// The most tickets whose parts can be on their way at once.
const LANES: usize = 64;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ticket(u64);

/// One shard's share of a ticket.
pub struct Part {
    pub(super) ticket: Ticket,
    pub(super) order_key: OrderKey,
    pub(super) work: PartWork,
    pub(super) split_write: Option<Arc<SplitWrite>>,
}

pub(super) enum PartWork {
    Alone(Box<Batch>),
    Lend(Arc<Rendezvous>),
}

/// A command that may block across shards, from before its ticket until its client is answered.
pub(super) struct JointWaiter {
    pub shards: ShardSet,
    pub slots: Vec<Slot>,
}

/// All that one thread puts under one ticket.
#[derive(Default)]
pub(super) struct TicketWork {
    pub separable: Vec<(ShardId, Box<Batch>)>,
    pub joint: Vec<Joint>,
    pub new_waiters: Vec<(WaiterId, JointWaiter)>,
    /// The work is known to wake a joint waiter.
    pub wakes_waiter: bool,
}

impl TicketWork {
    pub fn is_empty(&self) -> bool {
        self.separable.is_empty() && self.joint.is_empty()
    }

    fn writes_to(&self, slots: &Multiset<Slot>) -> bool {
        let joint = self.joint.iter().flat_map(|joint| &joint.batches);
        let batches = self.separable.iter().map(|(_, batch)| batch).chain(joint);
        let mut writes = batches
            .flat_map(|batch| batch.pending())
            .filter(|(command, _)| command.spec.may_write());
        writes.any(|(command, args)| {
            // A write without keys, such as SWAPDB, concerns them all.
            let mut hits = command.spec.keys.is_empty();
            command
                .spec
                .each_key(&args, |index, _| hits |= slots.0.contains_key(&Slot::of(&args[index])));
            hits
        })
    }

    fn split_write(&self) -> Option<Arc<SplitWrite>> {
        let is_one =
            self.separable.len() > 1 && self.separable.iter().any(|(_, it)| it.may_write());
        is_one.then(|| SplitWrite::new(self.separable.len()))
    }

    /// Makes it all one joint job, over `more_shards` too.
    fn make_joint(&mut self, more_shards: ShardSet) {
        let mut fused = Joint { shards: more_shards, batches: Vec::new() };
        for (shard, batch) in self.separable.drain(..) {
            fused.shards.insert(shard);
            fused.batches.push(batch);
        }
        for mut joint in self.joint.drain(..) {
            fused.shards = fused.shards.union(joint.shards);
            fused.batches.append(&mut joint.batches);
        }
        self.joint.push(fused);
    }
}

/// A multiset.
struct Multiset<T>(HashMap<T, usize>);

impl<T> Default for Multiset<T> {
    fn default() -> Self {
        Self(HashMap::new())
    }
}

impl<T: Hash + Eq> Multiset<T> {
    fn add(&mut self, item: T) {
        *self.0.entry(item).or_default() += 1;
    }

    fn remove(&mut self, item: T) {
        match self.0.get_mut(&item) {
            Some(count @ 2..) => *count -= 1,
            _ => _ = self.0.remove(&item),
        }
    }
}

/// What the critical section guards.
#[derive(Default)]
struct Section {
    waiters: HashMap<WaiterId, JointWaiter>,
    waited_slots: Multiset<Slot>,
    waited_shards: Multiset<ShardId>,
    split_writes: SplitWrites,
    /// The clock's reading for the latest ticket, and how many tickets have had that reading.
    reading_ns: u64,
    tickets_at_reading: u64,
}

impl Section {
    /// A stamp that is later than the last ticket's, and than single-shard work queued before it,
    /// even if the clock is too coarse to have moved since.
    fn stamp(&mut self, now: Stamp) -> Stamp {
        if std::mem::replace(&mut self.reading_ns, now.monotonic_ns) != now.monotonic_ns {
            self.tickets_at_reading = 0;
        }
        self.tickets_at_reading += 1;
        Stamp { monotonic_ns: now.monotonic_ns + self.tickets_at_reading, ..now }
    }
}

/// Tickets use the lanes in rotation.
#[derive(Default)]
#[repr(align(128))]
struct Lane {
    /// Held from before a ticket is taken until its parts are sent. Its holder never waits.
    sending: Mutex<()>,
    /// The latest of the lane's tickets whose parts are all in their inboxes.
    sent: AtomicU64,
}

#[repr(align(128))]
pub struct Sequencer {
    taken: AtomicU64,
    /// Every ticket up to this one is known to have been sent. Later ones may have been too.
    published: AtomicU64,
    section: Mutex<Section>,
    lanes: [Lane; LANES],
}

impl Default for Sequencer {
    fn default() -> Self {
        Self {
            taken: AtomicU64::new(0),
            published: AtomicU64::new(0),
            section: Mutex::default(),
            lanes: std::array::from_fn(|_| Lane::default()),
        }
    }
}

impl Sequencer {
    fn lane(&self, ticket: u64) -> &Lane {
        &self.lanes[ticket as usize % LANES]
    }

    /// Sends `work` under the next ticket, leaving it empty. Its receivers are woken later.
    pub(super) fn issue(&self, work: &mut TicketWork, sender: &mut Sender) {
        let host = &*sender.coordinator.core.host;
        let mut section = host.lock(&self.section);
        let entered_ns = clock::monotonic_ns();
        for (id, waiter) in work.new_waiters.drain(..) {
            waiter.slots.iter().for_each(|&slot| section.waited_slots.add(slot));
            waiter.shards.iter().for_each(|shard| section.waited_shards.add(shard));
            section.waiters.insert(id, waiter);
        }
        if !section.waiters.is_empty()
            && (work.wakes_waiter || work.writes_to(&section.waited_slots))
        {
            // All the waiters' shards, because serving one may write to the key of another.
            work.make_joint(section.waited_shards.0.keys().copied().collect());
        }
        let ticket = Ticket(self.taken.load(SeqCst) + 1);
        let lane = self.lane(ticket.0);
        let sending = host.lock(&lane.sending);
        self.taken.store(ticket.0, SeqCst);
        host.interleave();
        let mut order_key = OrderKey::from(section.stamp(host.now()));
        let has_journal = sender.coordinator.core.journal.expects_readers();
        let split_write = has_journal.then(|| work.split_write()).flatten();
        if let Some(write) = &split_write {
            section.split_writes.push(order_key.stamp.monotonic_ns, write.clone());
        }
        drop(section);
        sender.count(Counter::TicketSectionNs, (clock::monotonic_ns() - entered_ns) as usize);

        for (shard, batch) in work.separable.drain(..) {
            let (work, split_write) = (PartWork::Alone(batch), split_write.clone());
            sender.send(shard, Message::Part(Part { ticket, order_key, work, split_write }));
        }
        for joint in work.joint.drain(..) {
            order_key.job += 1;
            let (shards, rendezvous) = (joint.shards, Arc::new(Rendezvous::new(joint)));
            for shard in shards.iter() {
                let work = PartWork::Lend(rendezvous.clone());
                sender.send(
                    shard,
                    Message::Part(Part { ticket, order_key, work, split_write: None }),
                );
            }
        }
        host.interleave();
        lane.sent.store(ticket.0, SeqCst);
        drop(sending);
        // If an earlier ticket is still being sent, the next shard to queue work publishes both.
        _ = self.published.compare_exchange(ticket.0 - 1, ticket.0, SeqCst, SeqCst);
        sender.count(Counter::Tickets, 1);
    }

    /// The latest ticket taken. By the time this returns, it has been published.
    #[inline]
    pub(super) fn await_taken(&self, host: &dyn Host) -> Ticket {
        let taken = self.taken.load(SeqCst);
        let published = self.published.load(SeqCst);
        if published < taken {
            for ticket in published + 1..=taken {
                let lane = self.lane(ticket);
                if lane.sent.load(SeqCst) < ticket {
                    drop(host.lock(&lane.sending));
                }
            }
            self.published.fetch_max(taken, SeqCst);
        }
        Ticket(taken)
    }

    /// Every split write that is stamped before this has been submitted to the journal in full.
    pub fn journal_watermark_ns(&self, host: &dyn Host) -> u64 {
        let mut section = host.lock(&self.section);
        section.split_writes.oldest_unfinished_ns().unwrap_or_else(|| host.now().monotonic_ns)
    }

    /// For a joint waiter that has been answered, or never had to wait.
    pub fn forget_waiter(&self, id: WaiterId, host: &dyn Host) {
        let mut section = host.lock(&self.section);
        if let Some(waiter) = section.waiters.remove(&id) {
            waiter.slots.iter().for_each(|&slot| section.waited_slots.remove(slot));
            waiter.shards.iter().for_each(|shard| section.waited_shards.remove(shard));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tickets_are_stamped_in_their_order_on_a_coarse_clock() {
        let mut section = Section::default();
        let stamp = |monotonic_ns| section.stamp(Stamp { monotonic_ns, ..Stamp::default() });
        assert_eq!([40, 40, 40, 80].map(stamp).map(|it| it.monotonic_ns), [41, 42, 43, 81]);
    }
}
