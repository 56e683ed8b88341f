//! What shard threads tell each other, and one thread's end for sending it.

use std::sync::Arc;
use std::sync::atomic::{Ordering, fence};

use shardis_shard::{ShardId, ShardSet};

use super::Coordinator;
use super::batch::Batch;
use super::joint::Returned;
use super::sequencer::Part;
use crate::base::ids::ConnectionKey;
use crate::engine::runner::{ThreadContext, Unblocked};
use crate::state::clients::{Client, MovingConnection};
use crate::state::journal::CommitPoint;
use crate::state::pubsub::Push;
use crate::state::stats::{Counter, Counters};

pub enum Message {
    /// Single-shard work.
    Work(Box<Batch>),
    Part(Part),
    /// The receiver's own shard, back from a loan.
    Returned(Returned),
    Notice(Notice),
}

/// A message about a thread's connections. It does not queue behind work for the shard.
pub enum Notice {
    /// A batch that the receiver sent, with its replies.
    Answered(Box<Batch>),
    Unblocked(ConnectionKey, Unblocked),
    Pushes(Vec<Push>),
    Connection(Box<MovingConnection>),
    /// The connection may have been killed, or its user may have changed.
    Recheck(ConnectionKey),
    /// The reply that this client's last command deferred.
    Deferred(Arc<Client>, Vec<u8>),
}

pub type Inbox = crossbeam_channel::Receiver<Message>;

/// It notes whom it has written to, so that each is woken once for many messages.
pub struct Sender {
    pub coordinator: &'static Coordinator,
    /// `None` on a thread that has no shard.
    thread: Option<ShardId>,
    counters: Option<&'static Counters>,
    unwoken: ShardSet,
}

impl Sender {
    pub fn new(coordinator: &'static Coordinator, thread: Option<ShardId>) -> Self {
        let counters = thread.map(|thread| coordinator.core.stats.of(thread));
        Self { coordinator, thread, counters, unwoken: ShardSet::default() }
    }

    #[inline]
    pub(super) fn count(&self, counter: Counter, amount: usize) {
        self.counters.inspect(|counters| counters.add(counter, amount));
    }

    pub(super) fn send(&mut self, to: ShardId, message: Message) {
        self.post(to, message);
        self.wake_later(to);
    }

    fn wake_later(&mut self, thread: ShardId) {
        if Some(thread) != self.thread {
            self.unwoken.insert(thread);
        }
    }

    fn post(&mut self, to: ShardId, message: Message) {
        self.coordinator.core.host.interleave();
        self.coordinator.mailboxes.send(to, message);
        if Some(to) != self.thread {
            self.count(Counter::Messages, 1);
        }
    }

    pub fn notify(&mut self, to: ShardId, notice: Notice) {
        self.send(to, Message::Notice(notice));
    }

    pub(super) fn answer(&mut self, mut batch: Box<Batch>, commit_point: CommitPoint) {
        if !batch.is_task() {
            batch.commit_point = commit_point;
            let (origin, wanted) = (batch.origin, batch.answers_wanted.take());
            self.post(origin, Message::Notice(Notice::Answered(batch)));
            if wanted.is_none_or(|wanted| wanted.fetch_sub(1, Ordering::SeqCst) <= 1) {
                self.wake_later(origin);
            }
        }
    }

    /// Passes on all that commands have left in the context. To be called before the shard that
    /// ran them reports further progress.
    #[inline]
    pub fn send_effects(&mut self, context: &mut ThreadContext) {
        context.submit_journal([context.thread]);
        if !(context.unblocked.is_empty()
            && context.to_recheck.is_empty()
            && context.pushes.is_empty())
        {
            self.send_notices(context);
        }
    }

    fn send_notices(&mut self, context: &mut ThreadContext) {
        for address in context.to_recheck.drain(..) {
            self.notify(address.thread, Notice::Recheck(address.key));
        }
        for (address, unblocked) in context.unblocked.drain(..) {
            self.notify(address.thread, Notice::Unblocked(address.key, unblocked));
        }
        context.core.push_backlog.change(context.thread, context.pushes.weight().cast_signed());
        context.pushes.drain().for_each(|(to, pushes)| self.notify(to, Notice::Pushes(pushes)));
    }

    #[inline]
    pub fn wake_receivers(&mut self) {
        if self.unwoken.is_empty() {
            return;
        }
        fence(Ordering::SeqCst);
        for thread in std::mem::take(&mut self.unwoken).iter() {
            if self.coordinator.core.doorbells.ring(thread) {
                self.count(Counter::Wakeups, 1);
            }
        }
    }
}
