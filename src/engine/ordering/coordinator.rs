//! What all threads share in order to reach the shards, and the way in for work that no client
//! asked for: a snapshot's cut, a batch of loaded keys, a piece of a primary's stream. Such a
//! *shard task* takes its place in the order like any command.

use shardis_shard::ShardId;

use super::batch::{Batch, ShardTask};
use super::joint::Joint;
use super::message::{Inbox, Message, Sender};
use super::sequencer::{Sequencer, TicketWork};
use super::watermark::{ShardProgress, SharedWatermark};
use crate::engine::core::Core;
use crate::engine::runner::Runner;
use crate::io::mailboxes::Mailboxes;

/// Work that was admitted just before a flag was raised may still be in a thread's outbox, in an
/// inbox, among a shard's arrivals or in its queue, or may be reissued as a ticket. A task on all
/// shards can overtake it at one of these stages, but leaves it a stage further on.
const STAGES: usize = 5;

pub struct Coordinator {
    pub core: &'static Core,
    pub sequencer: Sequencer,
    pub(super) mailboxes: Mailboxes<Message>,
    pub(super) progress: Box<[ShardProgress]>,
    pub(super) watermark: SharedWatermark,
}

impl Coordinator {
    /// With each shard thread's inbox.
    pub fn new(core: &'static Core) -> (&'static Self, Vec<Inbox>) {
        let (mailboxes, inboxes) = Mailboxes::new(core.map.shard_count());
        let progress = inboxes.iter().map(|_| ShardProgress::default()).collect();
        let coordinator = Self {
            core,
            sequencer: Sequencer::new(inboxes.len()),
            mailboxes,
            progress,
            watermark: SharedWatermark::default(),
        };
        (Box::leak(Box::new(coordinator)), inboxes)
    }

    /// Runs each shard task on its shard alone, all under one ticket: no client sees only some done.
    pub fn on_shards(&'static self, tasks: impl IntoIterator<Item = (ShardId, ShardTask)>) {
        let parts = tasks.into_iter().map(|(shard, task)| (shard, Batch::of_task(task)));
        self.issue_tasks(TicketWork::separable(parts.collect()));
    }

    /// Runs `task` with every shard at hand.
    pub fn on_all_shards(&'static self, task: impl FnOnce(&mut Runner) + Send + 'static) {
        let batches = vec![Batch::of_task(Box::new(task))];
        self.issue_tasks(TicketWork::joint(Joint { shards: self.core.map.all(), batches }));
    }

    /// For a task of the service executor: what `task` gives with every shard at hand.
    pub fn ask_all_shards<T: Send + 'static>(
        &'static self,
        task: impl FnOnce(&mut Runner) -> T + Send + 'static,
    ) -> impl Future<Output = T> {
        let (give, answer) = self.core.service.oneshot();
        self.on_all_shards(move |runner| give(task(runner)));
        answer
    }

    fn issue_tasks(&'static self, mut work: TicketWork) {
        let mut sender = Sender::new(self, None);
        self.sequencer.issue(&mut work, &mut sender);
        sender.wake_receivers();
    }

    /// Calls `then` once every command that was admitted before now has run or has blocked.
    pub fn after_admitted_work(&'static self, then: impl FnOnce() + Send + 'static) {
        self.after_tasks(STAGES, Box::new(then));
    }

    /// The same, for a task of the service executor.
    pub fn admitted_work_done(&'static self) -> impl Future<Output = ()> {
        let (give, done) = self.core.service.oneshot();
        self.after_admitted_work(|| give(()));
        done
    }

    fn after_tasks(&'static self, count: usize, then: Box<dyn FnOnce() + Send>) {
        match count.checked_sub(1) {
            Some(rest) => self.on_all_shards(move |_| self.after_tasks(rest, then)),
            None => then(),
        }
    }
}
