//! Puts one shard's work in the agreed order, and hands it out a job at a time.
//!
//! A job takes the shard with it. To the rest of the thread that looks like a loan, which is what
//! lets a long script serve the thread's sockets from inside its job.

use std::collections::VecDeque;
use std::sync::Arc;

use shardis_shard::{Shard, ShardSet};

use super::batch::Batch;
use super::joint::Joint;
use super::runner::{Pump, Runner};
use super::sequencer::{Part, PartWork, TicketWork};
use super::split_writes::SplitWrite;
use super::{Inbox, Message, Notice, ThreadContext};
use crate::clock::{OrderKey, Stamp};
use crate::journal::CommitPoint;
use crate::stats::Counter;

enum Queued {
    Part(Part),
    /// Single-shard work, with the time at which it passed the gate.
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
    inbox: Inbox,
    /// `None` while the shard is lent, or out with a job.
    shard: Option<Box<Shard>>,
    /// Single-shard work that has yet to pass a gate.
    arrived: Vec<Box<Batch>>,
    /// Parts that are not known to be published, in ticket order.
    parts: VecDeque<Part>,
    /// Work whose order is settled.
    queue: VecDeque<Queued>,
    queued_at: Stamp,
    /// Single-shard work comes after this, even if its gate was earlier.
    last_job: OrderKey,
    /// A ticket is out to serve the shard's deferred waiters.
    recalling: bool,
}

impl Executor {
    pub fn new(inbox: Inbox, shard: Box<Shard>) -> Self {
        Self {
            inbox,
            shard: Some(shard),
            arrived: Vec::new(),
            parts: VecDeque::new(),
            queue: VecDeque::new(),
            queued_at: Stamp::default(),
            last_job: OrderKey::default(),
            recalling: false,
        }
    }

    pub fn inbox(&self) -> &Inbox {
        &self.inbox
    }

    /// The shard, unless it is away. Running anything on it takes a moment from [`Executor::open`].
    #[inline]
    pub fn shard(&mut self) -> Option<&mut Box<Shard>> {
        self.shard.as_mut()
    }

    /// Whether the shard is at home and has run all that was collected for it.
    #[inline]
    pub fn is_up_to_date(&self) -> bool {
        self.shard.as_ref().is_some_and(|shard| {
            self.arrived.is_empty()
                && self.parts.is_empty()
                && self.queue.is_empty()
                && (self.recalling || !shard.has_deferred_waiters())
        })
    }

    /// Whether another pass of the gate would find something to do, apart from mail.
    #[inline]
    pub fn has_work(&self) -> bool {
        self.shard.is_some() && !self.is_up_to_date()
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
                    let place = self.parts.partition_point(|other| other.ticket <= part.ticket);
                    self.parts.insert(place, part);
                }
                Message::Homecoming(shard) => self.shard = Some(shard),
                Message::Notice(notice) => notices.push(notice),
            }
        }
    }

    /// Reads the clock, and queues every ticket taken so far ahead of the single-shard work that
    /// had arrived. What the new `notices` set free must wait for the next gate.
    pub fn queue_arrivals(&mut self, context: &ThreadContext, notices: &mut Vec<Notice>) -> Stamp {
        let host = &*context.server.host;
        let singles = self.arrived.len();
        let time = host.now();
        host.interleave();
        let latest = context.server.sequencer.await_taken(host);
        host.interleave();
        self.collect_mail(notices);
        while let Some(part) = self.parts.pop_front_if(|part| part.ticket <= latest) {
            self.queue.push_back(Queued::Part(part));
        }
        self.queue.extend(self.arrived.drain(..singles).map(|batch| Queued::Single(batch, time)));
        self.queued_at = time;
        time
    }

    /// The next job, if the shard is at home. What running it returns goes to [`Executor::take_back`].
    #[inline]
    pub fn next_job(&mut self, context: &ThreadContext) -> Option<Job> {
        let shard = self.shard.take_if(|_| !self.queue.is_empty())?;
        let (order_key, work, is_ticketed, split_write) = match self.queue.pop_front()? {
            Queued::Part(part) => (part.order_key, part.work, true, part.split_write),
            Queued::Single(batch, time) => {
                (self.last_job.next_job(time), PartWork::Alone(batch), false, None)
            }
        };
        self.recalling &= !matches!(work, PartWork::Lend(_));
        self.last_job = order_key;
        context.report_progress(order_key.stamp);
        Some(Job { shard, order_key, work, is_ticketed, split_write })
    }

    /// Refuses the single-shard work that is waiting. A ticket cannot be refused: its other parts
    /// may have run.
    pub fn refuse_waiting(&mut self, wording: &[u8], context: &mut ThreadContext) {
        for settled in std::mem::take(&mut self.queue) {
            match settled {
                Queued::Single(mut batch, time) if batch.can_be_refused() => {
                    batch.pending().for_each(|(_, args)| context.count_refusal(&args, wording));
                    batch.refuse(wording, time.into());
                    context.answer(batch, CommitPoint::default());
                }
                other => self.queue.push_back(other),
            }
        }
    }

    pub fn take_back(&mut self, shard: Option<Box<Shard>>) {
        self.shard = shard.or(self.shard.take());
    }

    /// Once there is no next job: unless the shard is lent, the moment at which the caller may run
    /// on it whatever it had in hand *before* the last gate.
    #[inline]
    pub fn open(&mut self, context: &mut ThreadContext) -> Option<OrderKey> {
        if self.shard.as_ref()?.has_deferred_waiters()
            && !std::mem::replace(&mut self.recalling, true)
        {
            reissue(None, context);
        }
        self.last_job = self.last_job.next_job(self.queued_at);
        context.report_progress(self.queued_at);
        Some(self.last_job)
    }
}

impl Job {
    /// Returns the shard, unless it has been lent.
    pub fn run(
        self,
        context: &mut ThreadContext,
        reply_bytes_max: usize,
        pump: Pump,
    ) -> Option<Box<Shard>> {
        let Self { mut shard, order_key, work, is_ticketed, split_write } = self;
        let mut batch = match work {
            PartWork::Alone(batch) => batch,
            PartWork::Lend(rendezvous) => {
                context.counters.add(Counter::Loans, 1);
                return rendezvous.arrive(shard, order_key, context, reply_bytes_max, pump);
            }
        };
        let mut runner =
            Runner::new(std::slice::from_mut(&mut shard), order_key, context, reply_bytes_max)
                .with_pump(pump);
        // A ticket's requests were checked against the joint waiters when it was taken.
        let finished = batch.run_alone(&mut runner, is_ticketed);
        runner.keep_within_memory();
        context.send_effects();
        if split_write.is_some_and(|write| write.finish_part()) {
            context.server.wake_commit_waiters();
        }
        if finished {
            context.answer(batch, context.server.journal.commits.point_of(context.thread))
        } else {
            reissue(Some(batch), context)
        }
        Some(shard)
    }
}

/// Takes a ticket over this shard and those of the joint waiters, for the rest of a batch.
fn reissue(batch: Option<Box<Batch>>, context: &mut ThreadContext) {
    let joint =
        Joint { shards: ShardSet::from_iter([context.thread]), batches: Vec::from_iter(batch) };
    let mut work = TicketWork { joint: vec![joint], wakes_waiter: true, ..TicketWork::default() };
    context.server.sequencer.issue(&mut work, context);
}
