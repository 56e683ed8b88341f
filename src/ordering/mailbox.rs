//! Messages between shard threads.
//!
//! A send never blocks. Inboxes are bounded all the same, because a connection has one run in
//! flight and a run is bounded. A sleeping thread is woken once for a batch of messages, and a
//! busy one not at all.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering, fence};
use std::sync::{Arc, LazyLock};

use crossbeam_channel::{Receiver, Sender};
use shardis_shard::{Shard, ShardId, ShardSet};

use super::batch::Batch;
use super::sequencer::Part;
use super::watermark::ShardProgress;
use crate::clients::{Client, ConnectionAddress, ConnectionKey};
use crate::clock::OrderKey;
use crate::journal::{CommitPoint, Segment};
use crate::net::MovingConnection;
use crate::os;
use crate::pubsub::Push;
use crate::server::Server;
use crate::stats::{Counter, Counters};

pub enum Message {
    /// Single-shard work.
    Work(Box<Batch>),
    Part(Part),
    /// The receiver's own shard, back from a loan.
    Homecoming(Box<Shard>),
    Notice(Notice),
}

/// A message about a thread's connections. It does not queue behind work for the shard.
pub enum Notice {
    /// A batch that the receiver sent, with its replies.
    Answered(Box<Batch>),
    /// A blocked client is off its queues: served with this reply, or else withdrawn as asked.
    Unblocked(ConnectionKey, Option<Vec<u8>>, OrderKey),
    Pushes(Vec<Push>),
    MovingConnection(Box<MovingConnection>),
    /// The connection in this place may have been killed.
    Look(ConnectionKey),
    /// The reply that this client was promised.
    Deferred(Arc<Client>, Vec<u8>),
    /// Something that the thread may be waiting for has happened.
    Retry,
}

pub type Inbox = Receiver<Message>;

#[repr(align(128))]
struct Mailbox {
    sender: Sender<Message>,
    sleeping: AtomicBool,
    bell: File,
    progress: ShardProgress,
}

pub struct Mailboxes {
    all: Box<[Mailbox]>,
    /// The [weight](Push::weight) of the pushes that have been sent and not yet delivered.
    pub push_backlog: AtomicUsize,
}

impl Mailboxes {
    pub fn new(threads: usize) -> io::Result<(Self, Vec<Inbox>)> {
        let mailbox = |_| {
            let (sender, inbox) = crossbeam_channel::unbounded();
            Ok((
                Mailbox {
                    sender,
                    sleeping: AtomicBool::new(false),
                    bell: os::event_fd()?,
                    progress: ShardProgress::default(),
                },
                inbox,
            ))
        };
        let (mailboxes, inboxes): (Vec<_>, _) =
            (0..threads).map(mailbox).collect::<io::Result<_>>()?;
        Ok((Self { all: mailboxes.into(), push_backlog: AtomicUsize::new(0) }, inboxes))
    }

    /// Signals each time the thread is woken. It is watched edge by edge, and never read.
    pub fn bell(&self, thread: ShardId) -> BorrowedFd<'_> {
        self.all[thread.index()].bell.as_fd()
    }

    /// Sends a notice from any thread, and wakes its receiver at once.
    pub fn notify(&self, to: ShardId, notice: Notice) {
        _ = self.all[to.index()].sender.send(Message::Notice(notice));
        fence(Ordering::SeqCst);
        self.wake(to);
    }

    /// Returns whether the thread was asleep.
    #[inline]
    fn wake(&self, thread: ShardId) -> bool {
        let Mailbox { sleeping, bell, .. } = &self.all[thread.index()];
        let was_asleep =
            sleeping.load(Ordering::Relaxed) && sleeping.swap(false, Ordering::Relaxed);
        if was_asleep {
            (&*bell).write_all(&1u64.to_ne_bytes()).expect("an eventfd counts to 2^64");
        }
        was_asleep
    }

    pub(super) fn is_empty(&self, thread: ShardId) -> bool {
        self.all[thread.index()].sender.is_empty()
    }

    pub(super) fn progress(&self, thread: ShardId) -> &ShardProgress {
        &self.all[thread.index()].progress
    }

    /// Calls `sleep` unless there is mail. Mail that comes meanwhile rings the bell.
    pub fn sleep_unless_mail(&self, thread: ShardId, inbox: &Inbox, sleep: impl FnOnce()) {
        let sleeping = &self.all[thread.index()].sleeping;
        sleeping.store(true, Ordering::Relaxed);
        // With the fence in `wake_receivers`: either we see the message, or its sender sees the flag.
        fence(Ordering::SeqCst);
        if inbox.is_empty() {
            sleep();
        }
        sleeping.store(false, Ordering::Relaxed);
    }
}

/// One thread's outgoing mail, and whom it still has to wake.
pub struct ThreadContext {
    pub server: &'static Server,
    pub thread: ShardId,
    pub counters: &'static Counters,
    /// The thread's share of the journal, since it last submitted any.
    pub draft: Segment,
    /// It belongs to no shard's thread, and only issues errands.
    is_outsider: bool,
    unwoken: ShardSet,
    /// Blocked clients' replies, which must not leave before the writes that served them.
    unblocked: Vec<(ShardId, Notice)>,
    /// For each thread, once there are any.
    pushes: Vec<Vec<Push>>,
}

impl ThreadContext {
    pub fn new(server: &'static Server, thread: ShardId) -> Self {
        Self {
            server,
            thread,
            counters: server.stats.of(thread),
            draft: Segment::default(),
            is_outsider: false,
            unwoken: ShardSet::default(),
            unblocked: Vec::new(),
            pushes: Vec::new(),
        }
    }

    pub(super) fn of_outsider(server: &'static Server) -> Self {
        static UNCOUNTED: LazyLock<Counters> = LazyLock::new(Counters::default);
        Self { counters: &UNCOUNTED, is_outsider: true, ..Self::new(server, ShardId::default()) }
    }

    pub fn send(&mut self, to: ShardId, message: Message) {
        self.server.host.interleave();
        // This fails only if the receiver's thread never started, and then the process is ending.
        _ = self.server.mailboxes.all[to.index()].sender.send(message);
        if to != self.thread || self.is_outsider {
            self.unwoken.insert(to);
            self.counters.add(Counter::Messages, 1);
        }
    }

    pub fn notify(&mut self, to: ShardId, notice: Notice) {
        self.send(to, Message::Notice(notice));
    }

    pub(super) fn answer(&mut self, mut batch: Box<Batch>, commit_point: CommitPoint) {
        if !batch.is_task() {
            batch.commit_point = commit_point;
            self.notify(batch.origin, Notice::Answered(batch));
        }
    }

    /// Keeps the end of a client's wait for [`ThreadContext::send_effects`].
    pub(super) fn unblock(
        &mut self,
        address: ConnectionAddress,
        reply: Option<Vec<u8>>,
        order_key: OrderKey,
    ) {
        self.unblocked.push((address.thread, Notice::Unblocked(address.key, reply, order_key)));
    }

    /// Keeps a push for [`ThreadContext::send_effects`].
    pub fn push(&mut self, to: ShardId, push: Push) {
        if self.pushes.len() <= to.index() {
            self.pushes.resize_with(to.index() + 1, Vec::new);
        }
        self.pushes[to.index()].push(push);
    }

    /// To be called between jobs, with the shards that they ran on.
    #[inline]
    pub fn submit_journal(&mut self, shards: impl IntoIterator<Item = ShardId>) {
        if !self.draft.is_empty() {
            self.server.submit_journal(self.thread, &mut self.draft, shards);
        }
    }

    /// Passes on what commands have left here: their journal, the clients that they served and their
    /// pushes. To be called before the shard that ran them reports further progress.
    #[inline]
    pub fn send_effects(&mut self) {
        self.submit_journal([self.thread]);
        if !self.unblocked.is_empty() {
            let unblocked = std::mem::take(&mut self.unblocked);
            unblocked.into_iter().for_each(|(thread, notice)| self.notify(thread, notice));
        }
        self.send_pushes();
    }

    #[inline]
    pub fn send_pushes(&mut self) {
        while let Some(pushes) = self.pushes.pop() {
            if !pushes.is_empty() {
                let weight = pushes.iter().map(Push::weight).sum();
                self.server.mailboxes.push_backlog.fetch_add(weight, Ordering::Relaxed);
                self.notify(ShardId::new(self.pushes.len()), Notice::Pushes(pushes));
            }
        }
    }

    #[inline]
    pub fn wake_receivers(&mut self) {
        if self.unwoken.is_empty() {
            return;
        }
        fence(Ordering::SeqCst);
        for thread in std::mem::take(&mut self.unwoken).iter() {
            if self.server.mailboxes.wake(thread) {
                self.counters.add(Counter::Wakeups, 1);
            }
        }
    }
}
