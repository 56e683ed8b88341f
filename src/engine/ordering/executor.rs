//! Puts one shard's work in the agreed order, and hands it out a job at a time.
//!
//! Two kinds of work come to a shard: its parts of tickets, and single-shard batches. Parts run in
//! ticket order. A single-shard batch must run after every ticket that was taken before it arrived,
//! because its client may have seen that ticket's effects on another shard. So once a turn,
//! [`Executor::queue_arrivals`] learns the shard's latest part, and queues those up to that one ahead
//! of the batches that were already here. While one of them is still on its way the queue waits, and
//! the thread goes on serving its sockets.
//!
//! A job takes the shard with it. To the rest of the thread that looks like a loan, which is what
//! lets a long script serve the thread's sockets from inside its job.

use std::collections::VecDeque;
use std::sync::Arc;

use shardis_shard::{Shard, ShardId, ShardSet};

use super::Coordinator;
use super::batch::Batch;
use super::joint::{Joint, Returned};
use super::message::{Inbox, Message, Notice, Sender};
use super::sequencer::{Part, PartNumber, PartWork, TicketWork};
use super::split_writes::SplitWrite;
use crate::base::clock::{OrderKey, Stamp};
use crate::engine::runner::{Pump, Runner, ThreadContext};
use crate::state::journal::CommitPoint;

enum Queued {
    /// The parts up to this one.
    Parts(PartNumber),
    /// Single-shard work, with the time at which it was queued.
    Single(Box<Batch>, Stamp),
}

pub struct Job {
    shard: Box<Shard>,
    order_key: OrderKey,
    work: PartWork,
    is_ticketed: bool,
    split_write: Option<Arc<SplitWrite>>,
}

#[expect(clippy::vec_box, reason = "batches travel in their boxes")]
pub struct Executor {
    coordinator: &'static Coordinator,
    id: ShardId,
    inbox: Inbox,
    /// `None` while the shard is lent, or out with a job.
    shard: Option<Box<Shard>>,
    /// Single-shard work that has yet to be queued.
    arrived: Vec<Box<Batch>>,
    /// Parts that have come and have not run, in order.
    parts: VecDeque<Part>,
    last_queued_part: PartNumber,
    last_run_part: PartNumber,
    /// Work whose order is settled.
    queue: VecDeque<Queued>,
    /// When arrivals were last queued.
    queued_at: Stamp,
    /// Single-shard work comes after this, even if it was queued at an earlier time.
    last_job: OrderKey,
    /// A write has woken a client that is blocked across shards, and a ticket is out to serve it.
    is_serving_joint_waiters: bool,
}

impl Executor {
    pub fn new(coordinator: &'static Coordinator, inbox: Inbox, shard: Box<Shard>) -> Self {
        Self {
            coordinator,
            id: shard.id(),
            inbox,
            shard: Some(shard),
            arrived: Vec::new(),
            parts: VecDeque::new(),
            last_queued_part: PartNumber::default(),
            last_run_part: PartNumber::default(),
            queue: VecDeque::new(),
            queued_at: Stamp::default(),
            last_job: OrderKey::default(),
            is_serving_joint_waiters: false,
        }
    }

    pub fn inbox(&self) -> &Inbox {
        &self.inbox
    }

    /// The shard, unless it is away. Running anything on it takes a key from [`Executor::open`].
    #[inline]
    pub fn shard(&mut self) -> Option<&mut Box<Shard>> {
        self.shard.as_mut()
    }

    /// If the shard is at home and has run all that was collected for it, its last part.
    #[inline]
    pub fn finished_at(&self) -> Option<PartNumber> {
        let is_finished = self.shard.is_some() && self.parts.is_empty() && self.queue.is_empty();
        (is_finished && !self.has_work()).then_some(self.last_run_part)
    }

    /// Whether the shard has run all that it has been given, as far as its last mail tells.
    pub fn is_up_to_date(&self) -> bool {
        self.finished_at() == Some(self.coordinator.sequencer.last_part(self.id))
    }

    /// Whether another turn would find something to run, apart from mail.
    #[inline]
    pub fn has_work(&self) -> bool {
        let has_next_part =
            || self.parts.front().is_some_and(|it| it.number == self.last_run_part.next());
        self.shard.as_ref().is_some_and(|shard| match self.queue.front() {
            Some(Queued::Parts(_)) => has_next_part(),
            Some(Queued::Single(..)) => true,
            None => {
                !(self.arrived.is_empty() && self.parts.is_empty())
                    || (shard.has_deferred_waiters() && !self.is_serving_joint_waiters)
            }
        })
    }

    /// Empties the inbox. Work is kept; the rest goes to `notices`.
    #[inline]
    pub fn collect_mail(&mut self, notices: &mut Vec<Notice>) {
        while let Ok(message) = self.inbox.try_recv() {
            if let Message::Work(batch)
            | Message::Part(Part { work: PartWork::Alone(batch), .. })
            | Message::Notice(Notice::Answered(batch)) = &message
            {
                batch.prefetch();
            }
            match message {
                Message::Work(batch) => self.arrived.push(batch),
                Message::Part(part) => {
                    let place = self.parts.partition_point(|other| other.number < part.number);
                    self.parts.insert(place, part);
                }
                Message::Returned(returned) => self.take_back(Some(returned)),
                Message::Notice(notice) => notices.push(notice),
            }
        }
    }

    /// Queues every part numbered so far, and then the single-shard work that had arrived before.
    /// Returns the time at which that work counts as having run.
    ///
    /// The clock is read first, so a ticket that this misses has a later stamp than the work.
    /// Whatever comes with the mail that is collected here, requests that the new `notices` set
    /// free included, may have been sent after a ticket that this misses, and waits for the next call.
    pub fn queue_arrivals(&mut self, notices: &mut Vec<Notice>) -> Stamp {
        let host = &*self.coordinator.core.host;
        let singles = self.arrived.len();
        let time = host.now();
        host.interleave();
        let last_part = self.coordinator.sequencer.last_part(self.id);
        host.interleave();
        if std::mem::replace(&mut self.last_queued_part, last_part) != last_part {
            self.queue.push_back(Queued::Parts(last_part));
            self.collect_mail(notices);
        }
        self.queue.extend(self.arrived.drain(..singles).map(|batch| Queued::Single(batch, time)));
        self.queued_at = time;
        time
    }

    /// The next job, if the shard is at home. What running it returns goes to [`Executor::take_back`].
    #[inline]
    pub fn next_job(&mut self) -> Option<Job> {
        self.shard.as_ref()?;
        let (order_key, work, is_ticketed, split_write) = match self.queue.front()? {
            &Queued::Parts(last) => {
                let part = self.parts.pop_front_if(|it| it.number == self.last_run_part.next())?;
                self.last_run_part = part.number;
                self.queue.pop_front_if(|_| part.number == last);
                (part.order_key, part.work, true, part.split_write)
            }
            Queued::Single(..) => {
                let Queued::Single(batch, time) = self.queue.pop_front()? else { return None };
                (self.last_job.next_job(time, self.id), PartWork::Alone(batch), false, None)
            }
        };
        self.is_serving_joint_waiters &= !matches!(work, PartWork::Lend(_));
        self.last_job = order_key;
        self.coordinator.progress(self.id).report(order_key.stamp);
        Some(Job { shard: self.shard.take()?, order_key, work, is_ticketed, split_write })
    }

    /// Refuses the single-shard work that is waiting. A ticket cannot be refused: its other parts
    /// may have run.
    pub fn refuse_waiting(&mut self, wording: &[u8], context: &ThreadContext, sender: &mut Sender) {
        for queued in std::mem::take(&mut self.queue) {
            match queued {
                Queued::Single(mut batch, time) if batch.can_be_refused() => {
                    batch.pending().for_each(|(_, args)| context.count_refusal(&args, wording));
                    batch.refuse(wording, time.into());
                    sender.answer(batch, CommitPoint::default());
                }
                other => self.queue.push_back(other),
            }
        }
    }

    pub fn take_back(&mut self, returned: Option<Returned>) {
        if let Some(Returned(shard, order_key)) = returned {
            (self.shard, self.last_job) = (Some(shard), order_key);
        }
    }

    /// To be called once there is no next job. Unless the shard is lent or awaits a part, gives the
    /// place in the order at which the thread may run on it the requests that it had received before
    /// the last [`Executor::queue_arrivals`].
    #[inline]
    pub fn open(&mut self, sender: &mut Sender) -> Option<OrderKey> {
        if self.shard.as_ref().filter(|_| self.queue.is_empty())?.has_deferred_waiters()
            && !std::mem::replace(&mut self.is_serving_joint_waiters, true)
        {
            reissue(self.id, None, sender);
        }
        self.last_job = self.last_job.next_job(self.queued_at, self.id);
        self.coordinator.progress(self.id).report(self.queued_at);
        Some(self.last_job)
    }
}

impl Job {
    /// Returns the shard, unless it has been lent.
    pub fn run(
        self,
        context: &mut ThreadContext,
        sender: &mut Sender,
        reply_bytes_max: usize,
        pump: Pump,
    ) -> Option<Returned> {
        let Self { mut shard, order_key, work, is_ticketed, split_write } = self;
        let mut batch = match work {
            PartWork::Alone(batch) => batch,
            PartWork::Lend(rendezvous) => {
                return rendezvous.arrive(shard, context, sender, reply_bytes_max, pump);
            }
        };
        let shards = std::slice::from_mut(&mut shard);
        let mut runner = Runner::new(shards, order_key, context, reply_bytes_max).with_pump(pump);
        // A ticket's requests were checked against the joint waiters when it was taken.
        let finished = batch.run_alone(&mut runner, is_ticketed);
        runner.keep_within_memory();
        sender.send_effects(context);
        let commits = &context.core.journal.commits;
        if split_write.is_some_and(|write| write.finish_part()) {
            commits.wake_waiters();
        }
        if finished {
            sender.answer(batch, commits.point_of(shard.id()))
        } else {
            reissue(shard.id(), Some(batch), sender)
        }
        Some(Returned(shard, order_key))
    }
}

/// Takes a ticket over this shard and those of the waiters that it may serve, for the rest of a batch.
fn reissue(shard: ShardId, batch: Option<Box<Batch>>, sender: &mut Sender) {
    let joint = Joint { shards: ShardSet::from_iter([shard]), batches: Vec::from_iter(batch) };
    sender.coordinator.sequencer.issue(&mut TicketWork::joint(joint), sender);
}
