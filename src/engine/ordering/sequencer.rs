//! The one sequence of tickets.
//!
//! A ticket is taken inside one short critical section, which stamps it and numbers each of its
//! parts among those of that part's shard. The parts are sent outside it. So a shard can tell that
//! a part of its own is still on its way, and no other shard is held up by that.
//!
//! The section also knows which clients are blocked across shards: work that may serve one borrows
//! that client's shards too.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU64, fence};

use shardis_shard::keyspace::WaiterId;
use shardis_shard::{ShardId, ShardMap, ShardSet};

use super::batch::Batch;
use super::joint::{Joint, Rendezvous};
use super::joint_waiters::{JointWaiter, JointWaiters};
use super::split_writes::{SplitWrite, SplitWrites};
use super::{Message, Sender};
use crate::base::clock::{self, OrderKey, Stamp};
use crate::base::host::Host;
use crate::base::lock::Mutex;
use crate::state::stats::Counter;

/// A part's place among those of its shard. The first is 1.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct PartNumber(pub(super) u64);

impl PartNumber {
    pub(super) fn next(self) -> Self {
        Self(self.0 + 1)
    }
}

/// One shard's share of a ticket.
pub struct Part {
    pub(super) number: PartNumber,
    pub(super) order_key: OrderKey,
    pub(super) work: PartWork,
    pub(super) split_write: Option<Arc<SplitWrite>>,
}

pub(super) enum PartWork {
    Alone(Box<Batch>),
    Lend(Arc<Rendezvous>),
}

/// All that one thread puts under one ticket.
#[derive(Default)]
pub(super) struct TicketWork {
    pub separable: Vec<(ShardId, Box<Batch>)>,
    pub joint: Vec<Joint>,
    pub new_waiters: Vec<(WaiterId, JointWaiter)>,
    /// The numbers of its parts, in the order in which they are sent.
    numbers: Vec<PartNumber>,
}

impl TicketWork {
    pub fn separable(separable: Vec<(ShardId, Box<Batch>)>) -> Self {
        Self { separable, ..Self::default() }
    }

    pub fn joint(joint: Joint) -> Self {
        Self { joint: vec![joint], ..Self::default() }
    }

    pub fn is_empty(&self) -> bool {
        self.separable.is_empty() && self.joint.is_empty()
    }

    fn split_write(&self) -> Option<Arc<SplitWrite>> {
        let writing = self.separable.iter().filter(|(_, batch)| batch.may_write()).count();
        (writing > 1).then(|| SplitWrite::new(writing))
    }

    /// Adds the shards of the waiters that the work may serve.
    fn widen_for(&mut self, waiters: &JointWaiters, map: &ShardMap) {
        let served_by =
            |batch: &Batch| waiters.served_by(batch.pending().map(|(it, args)| (&it.spec, args)));
        for joint in &mut self.joint {
            if joint.batches.is_empty() {
                joint.shards = joint.shards.union(waiters.served_from(joint.shards, map));
            }
            joint.shards =
                joint.batches.iter().fold(joint.shards, |all, it| all.union(served_by(it)));
        }
        let mut further = ShardSet::default();
        for (shard, batch) in &self.separable {
            let needed = served_by(batch);
            if needed.iter().any(|other| other != *shard) {
                further = further.union(needed);
            }
        }
        // A run's requests are spread over these batches, so they stay together.
        if !further.is_empty() {
            let (shards, batches): (Vec<_>, _) = self.separable.drain(..).unzip();
            self.joint.push(Joint { shards: further.union(shards.into_iter().collect()), batches });
        }
    }
}

/// What the critical section guards.
#[derive(Default)]
struct Section {
    waiters: JointWaiters,
    split_writes: SplitWrites,
    /// The latest loan, while it is the last part on each of its shards.
    last_loan: Option<Arc<Rendezvous>>,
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

/// The number of a shard's latest part. Only the section writes it.
#[derive(Default)]
#[repr(align(128))]
struct LastPart(AtomicU64);

#[repr(align(128))]
struct Padded<T>(T);

pub struct Sequencer {
    last_parts: Box<[LastPart]>,
    section: Padded<Mutex<Section>>,
}

impl Sequencer {
    pub(super) fn new(shards: usize) -> Self {
        let last_parts = (0..shards).map(|_| LastPart::default()).collect();
        Self { last_parts, section: Padded(Mutex::default()) }
    }

    /// Sends `work` under the next ticket, leaving it empty. Its receivers are woken later.
    pub(super) fn issue(&self, work: &mut TicketWork, sender: &mut Sender) {
        let (core, entered_ns) = (sender.coordinator.core, clock::monotonic_ns());
        let host = &*core.host;
        let mut section = host.lock(&self.section.0);
        work.new_waiters.drain(..).for_each(|(id, waiter)| section.waiters.insert(id, waiter));
        if !section.waiters.is_empty() {
            work.widen_for(&section.waiters, &core.map);
        }
        if let ([], [joint]) = (&work.separable[..], &mut work.joint[..])
            && let Some(loan) = section.last_loan.clone()
            && loan.try_join(joint, host, || section.stamp(host.now()).into())
        {
            drop(section);
            work.joint.clear();
            return count_ticket(sender, entered_ns);
        }
        let alone = work.separable.iter().map(|&(shard, _)| shard);
        for shard in alone.chain(work.joint.iter().flat_map(|joint| joint.shards.iter())) {
            let last = &self.last_parts[shard.index()].0;
            let number = PartNumber(last.load(Relaxed)).next();
            last.store(number.0, Relaxed);
            work.numbers.push(number);
            section.last_loan.take_if(|loan| loan.shards.contains(shard));
            host.interleave();
        }
        // A shard that misses its number has read the clock before we do.
        fence(SeqCst);
        let first_key = OrderKey::from(section.stamp(host.now()));
        let split_write = core.journal.expects_readers().then(|| work.split_write()).flatten();
        if let Some(write) = &split_write {
            section.split_writes.push(first_key.stamp.monotonic_ns, write.clone());
        }
        let key_of_joint =
            |index: usize| OrderKey { job: first_key.job + 1 + index as u32, ..first_key };
        let last_loan =
            work.joint.pop().map(|joint| Rendezvous::new(joint, key_of_joint(work.joint.len())));
        if last_loan.is_some() {
            section.last_loan.clone_from(&last_loan);
        }
        drop(section);
        count_ticket(sender, entered_ns);

        let mut numbers = work.numbers.drain(..);
        let mut send = |shard, order_key, work, split_write| {
            let number = numbers.next().expect("each part has been numbered");
            sender.send(shard, Message::Part(Part { number, order_key, work, split_write }));
        };
        for (shard, batch) in work.separable.drain(..) {
            let split_write = split_write.clone().filter(|_| batch.may_write());
            send(shard, first_key, PartWork::Alone(batch), split_write);
        }
        let earlier_loans = work.joint.drain(..).enumerate();
        let earlier_loans =
            earlier_loans.map(|(index, joint)| Rendezvous::new(joint, key_of_joint(index)));
        for (index, loan) in earlier_loans.chain(last_loan).enumerate() {
            for shard in loan.shards.iter() {
                send(shard, key_of_joint(index), PartWork::Lend(loan.clone()), None);
            }
        }
    }

    /// The latest part that the shard has been given, though it may still be on its way. Any later
    /// one is stamped after a reading of the clock that came before this call.
    #[inline]
    pub(super) fn last_part(&self, shard: ShardId) -> PartNumber {
        PartNumber(self.last_parts[shard.index()].0.load(SeqCst))
    }

    /// Every split write that is stamped before this has been submitted to the journal in full.
    pub fn journal_watermark_ns(&self, host: &dyn Host) -> u64 {
        let mut section = host.lock(&self.section.0);
        section.split_writes.oldest_unfinished_ns().unwrap_or_else(|| host.now().monotonic_ns)
    }

    /// For a joint waiter that has been answered, or never had to wait.
    pub fn forget_waiter(&self, id: WaiterId, host: &dyn Host) {
        host.lock(&self.section.0).waiters.remove(id);
    }
}

fn count_ticket(sender: &Sender, entered_ns: u64) {
    sender.count(Counter::TicketSectionNs, (clock::monotonic_ns() - entered_ns) as usize);
    sender.count(Counter::Tickets, 1);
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
