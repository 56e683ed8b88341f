//! Work on shards that no client asked for, from any thread: a snapshot's cut, a batch of loaded
//! keys, a piece of a primary's stream. It takes its place in the order like any command.

use shardis_shard::ShardId;

use super::batch::Batch;
use super::joint::Joint;
use super::sequencer::TicketWork;
use super::{Runner, ThreadContext};
use crate::server::Server;

pub type ShardTask = Box<dyn FnOnce(&mut Runner) + Send>;

impl Server {
    /// Runs each errand on its shard alone, all under one ticket: no client sees only some done.
    pub fn on_shards(&'static self, tasks: impl IntoIterator<Item = (ShardId, ShardTask)>) {
        let parts = tasks.into_iter().map(|(shard, task)| (shard, Batch::of_task(task)));
        self.issue_tasks(TicketWork { separable: parts.collect(), ..TicketWork::default() });
    }

    /// Runs `task` with every shard at hand.
    pub fn on_all_shards(&'static self, task: impl FnOnce(&mut Runner) + Send + 'static) {
        let batches = vec![Batch::of_task(Box::new(task))];
        let joint = vec![Joint { shards: self.map.all(), batches }];
        self.issue_tasks(TicketWork { joint, ..TicketWork::default() });
    }

    /// For a task of the service executor: what `task` gives with every shard at hand.
    pub fn ask_all_shards<T: Send + 'static>(
        &'static self,
        task: impl FnOnce(&mut Runner) -> T + Send + 'static,
    ) -> impl Future<Output = T> {
        let (give, answer) = self.service.oneshot();
        self.on_all_shards(move |runner| give(task(runner)));
        answer
    }

    fn issue_tasks(&'static self, mut work: TicketWork) {
        let mut context = ThreadContext::of_outsider(self);
        self.sequencer.issue(&mut work, &mut context);
        context.wake_receivers();
    }
}
