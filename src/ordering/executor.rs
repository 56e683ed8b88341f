//! Runs one shard's work in the agreed order.

use std::collections::VecDeque;

use shardis_shard::{Shard, ShardSet};

use super::batch::{Batch, Runner};
use super::joint::Joint;
use super::sequencer::{Part, PartWork, TicketWork};
use super::{Inbox, Message, Notice, Post};
use crate::clock::Stamp;
use crate::stats::Counter;

enum Job {
    Part(Part),
    /// Single-shard work, with the time at which it passed the gate.
    Gated(Box<Batch>, Stamp),
}

#[expect(clippy::vec_box, reason = "batches travel in their boxes")]
pub struct Executor {
    inbox: Inbox,
    /// `None` while the shard is lent.
    shard: Option<Box<Shard>>,
    /// Single-shard work that has yet to pass a gate.
    arrived: Vec<Box<Batch>>,
    /// Parts that are not known to be published, in ticket order.
    parts: VecDeque<Part>,
    /// Work whose order is settled.
    queue: VecDeque<Job>,
    /// No single-shard work is stamped below this.
    last_stamp: Stamp,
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
            last_stamp: Stamp::default(),
            recalling: false,
        }
    }

    pub fn inbox(&self) -> &Inbox {
        &self.inbox
    }

    /// The shard, unless it is lent. Running anything on it takes a stamp from [`Executor::advance`].
    #[inline]
    pub fn shard(&mut self) -> Option<&mut Box<Shard>> {
        self.shard.as_mut()
    }

    /// Whether [`Executor::advance`] has something to do, apart from mail.
    #[inline]
    pub fn has_work(&self) -> bool {
        self.shard.as_ref().is_some_and(|shard| {
            !(self.arrived.is_empty() && self.parts.is_empty() && self.queue.is_empty())
                || (shard.has_deferred_waiters() && !self.recalling)
        })
    }

    /// Empties the inbox. Work is kept; the rest goes to `notices`.
    #[inline]
    pub fn collect_mail(&mut self, notices: &mut Vec<Notice>) {
        while let Ok(message) = self.inbox.try_recv() {
            match message {
                Message::Work(batch) => self.arrived.push(batch),
                Message::Part(part) => self.parts.push_back(part),
                Message::Homecoming(shard) => self.shard = Some(shard),
                Message::Notice(notice) => notices.push(notice),
            }
        }
    }

    /// Passes the gate and runs all that it can. If that leaves the shard at home and up to date,
    /// returns the stamp at which the caller may run on it whatever it had in hand *before* this
    /// call. What the new `notices` set free must wait for the next one.
    pub fn advance(
        &mut self,
        post: &mut Post,
        reply_bytes_max: usize,
        notices: &mut Vec<Notice>,
    ) -> Option<Stamp> {
        let host = &*post.server.host;
        let gated = self.arrived.len();
        let time = host.now();
        host.interleave();
        let latest = post.server.sequencer.await_taken(host);
        host.interleave();
        self.collect_mail(notices);
        while let Some(part) = self.parts.pop_front_if(|part| part.ticket <= latest) {
            self.queue.push_back(Job::Part(part));
        }
        self.queue.extend(self.arrived.drain(..gated).map(|batch| Job::Gated(batch, time)));

        loop {
            let shard = self.shard.take()?;
            let Some(job) = self.queue.pop_front() else {
                if shard.has_deferred_waiters() && !std::mem::replace(&mut self.recalling, true) {
                    reissue(None, post);
                }
                self.shard = Some(shard);
                self.last_stamp = self.last_stamp.max(time);
                return Some(self.last_stamp);
            };
            self.shard = self.run(job, shard, post, reply_bytes_max);
        }
    }

    /// Returns the shard, unless it has been lent.
    fn run(
        &mut self,
        job: Job,
        mut shard: Box<Shard>,
        post: &mut Post,
        reply_bytes_max: usize,
    ) -> Option<Box<Shard>> {
        let (mut batch, stamp, is_ticketed) = match job {
            Job::Gated(batch, time) => (batch, self.last_stamp.max(time), false),
            Job::Part(Part { stamp, work: PartWork::Alone(batch), .. }) => (batch, stamp, true),
            Job::Part(Part { stamp, work: PartWork::Lend(meeting), .. }) => {
                (self.last_stamp, self.recalling) = (stamp, false);
                post.counters.add(Counter::Loans, 1);
                return meeting.arrive(shard, stamp.unix, post, reply_bytes_max);
            }
        };
        self.last_stamp = stamp;
        let mut runner =
            Runner::new(std::slice::from_mut(&mut shard), stamp.unix, post, reply_bytes_max);
        // A ticket's requests were checked against the joint waiters when it was taken.
        if runner.run_batch(&mut batch, |shard, call, args| {
            !is_ticketed && shard.meets_joint_waiter(&call.command.spec, args)
        }) {
            post.answer(batch);
        } else {
            reissue(Some(batch), post);
        }
        Some(shard)
    }
}

/// Takes a ticket over this shard and those of the joint waiters, for the rest of a batch.
fn reissue(batch: Option<Box<Batch>>, post: &mut Post) {
    let joint =
        Joint { shards: ShardSet::from_iter([post.thread]), batches: Vec::from_iter(batch) };
    let mut work = TicketWork { joint: vec![joint], wakes_waiter: true, ..TicketWork::default() };
    post.server.sequencer.issue(&mut work, post);
}
