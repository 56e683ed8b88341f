//! Work that needs several shards at once.
//!
//! Each participant, on reaching the ticket, lends its whole shard to the meeting. The last to
//! arrive runs the work and sends the shards home. Tickets have one order everywhere, so the
//! earliest unfinished meeting always completes.

use shardis_shard::{Shard, ShardSet};

use super::batch::Batch;
use super::{Message, Sender};
use crate::base::clock::OrderKey;
use crate::base::lock::Mutex;
use crate::engine::runner::{Pump, Runner, ThreadContext};

#[derive(Default)]
#[expect(clippy::vec_box, reason = "batches travel in their boxes")]
pub struct Joint {
    pub shards: ShardSet,
    /// All from one turn of one thread.
    pub batches: Vec<Box<Batch>>,
}

#[expect(clippy::vec_box, reason = "shards travel in their boxes")]
pub struct Rendezvous(Mutex<(Joint, Vec<Box<Shard>>)>);

impl Rendezvous {
    pub fn new(joint: Joint) -> Self {
        let lent = Vec::with_capacity(joint.shards.len());
        Self(Mutex::new((joint, lent)))
    }

    /// Lends a shard. The last to arrive does the work and has its own shard back at once.
    pub fn arrive(
        &self,
        shard: Box<Shard>,
        order_key: OrderKey,
        context: &mut ThreadContext,
        sender: &mut Sender,
        reply_bytes_max: usize,
        pump: Pump,
    ) -> Option<Box<Shard>> {
        context.core.host.interleave();
        let (Joint { mut batches, .. }, mut shards) = {
            let mut state = self.0.lock();
            state.1.push(shard);
            if state.1.len() < state.0.shards.len() {
                return None;
            }
            std::mem::take(&mut *state)
        };
        shards.sort_unstable_by_key(|shard| shard.id());
        run_in_order(
            &mut batches,
            &mut Runner::new(&mut shards, order_key, context, reply_bytes_max).with_pump(pump),
        );
        // Once a shard is home it reports progress, which vouches for these.
        let (ids, commits) = (shards.iter().map(|it| it.id()), &context.core.journal.commits);
        context.submit_journal(ids.clone());
        sender.send_effects(context);
        let commit_point = ids.map(|id| commits.point_of(id)).max().unwrap_or_default();
        let mut own = None;
        for shard in shards {
            if shard.id() == context.thread {
                own = Some(shard);
            } else {
                sender.send(shard.id(), Message::Returned(shard));
            }
        }
        batches.into_iter().for_each(|batch| sender.answer(batch, commit_point));
        own
    }
}

/// Interleaves the batches' requests in the order in which their thread read them.
fn run_in_order(batches: &mut [Box<Batch>], runner: &mut Runner) {
    runner.journal_scope.alone = None;
    runner.db.recall_deferred_waiters();
    runner.serve_waiters();
    batches.iter_mut().for_each(|batch| batch.begin(runner));
    loop {
        let unfinished = batches.iter_mut().filter_map(|batch| Some((batch.next_order()?, batch)));
        let Some((_, batch)) = unfinished.min_by_key(|&(order, _)| order) else { break };
        batch.run_next_jointly(runner);
    }
    runner.serve_waiters();
    runner.keep_within_memory();
}
