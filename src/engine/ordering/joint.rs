//! Work that needs several shards at once.
//!
//! Each participant, on reaching the ticket, lends its whole shard to a rendezvous. The last to
//! arrive runs the work and sends the shards home. Tickets have one order everywhere, so the
//! earliest unfinished rendezvous always completes.
//!
//! Gathering the shards costs far more than most commands do. So a later ticket for the same shards
//! joins a loan that has not ended, if nothing has been ordered between the two.

use std::sync::Arc;

use shardis_shard::{Shard, ShardSet};

use super::batch::Batch;
use super::{Message, Sender};
use crate::base::clock::{self, OrderKey};
use crate::base::host::Host;
use crate::base::lock::Mutex;
use crate::engine::runner::{Pump, Runner, ThreadContext};
use crate::state::stats::Counter;

/// Single-shard work waits for a whole loan, so only this many tickets may join one,
const JOINS_MAX: u8 = 16;
/// and none once it has run for this long.
const JOINABLE_NS: u64 = 500_000;

#[derive(Default)]
#[expect(clippy::vec_box, reason = "batches travel in their boxes")]
pub struct Joint {
    pub shards: ShardSet,
    /// All from one turn of one thread. Without any, it is only to serve waiters.
    pub batches: Vec<Box<Batch>>,
}

impl Joint {
    /// The server's own work relies on passing through each shard's queue.
    fn may_share_loan(&self) -> bool {
        !self.batches.is_empty() && !self.batches.iter().any(|batch| batch.is_task())
    }
}

#[expect(clippy::vec_box, reason = "shards travel in their boxes")]
struct State {
    /// The work that has yet to run, in order.
    jobs: Vec<(OrderKey, Joint)>,
    joins_left: u8,
    joinable_until_ns: u64,
    lent: Vec<Box<Shard>>,
    /// When each of those came, added up.
    arrivals_ns: u64,
}

pub struct Rendezvous {
    pub shards: ShardSet,
    state: Mutex<State>,
}

/// A shard after a loan, with the place in the order of the last work that ran on it.
pub struct Returned(pub Box<Shard>, pub OrderKey);

impl Rendezvous {
    pub fn new(joint: Joint, order_key: OrderKey) -> Arc<Self> {
        let (shards, lent) = (joint.shards, Vec::with_capacity(joint.shards.len()));
        let joins_left = if joint.may_share_loan() && shards.len() > 1 { JOINS_MAX } else { 0 };
        let state = State {
            jobs: vec![(order_key, joint)],
            joins_left,
            joinable_until_ns: u64::MAX,
            lent,
            arrivals_ns: 0,
        };
        Arc::new(Self { shards, state: Mutex::new(state) })
    }

    /// Takes over the work if it can still run under this loan.
    pub fn try_join(
        &self,
        joint: &mut Joint,
        host: &dyn Host,
        stamp: impl FnOnce() -> OrderKey,
    ) -> bool {
        if !self.shards.includes(joint.shards) || !joint.may_share_loan() {
            return false;
        }
        let mut state = host.lock(&self.state);
        let Some(joins_left) = state.joins_left.checked_sub(1) else { return false };
        let order_key = stamp();
        if order_key.stamp.monotonic_ns > state.joinable_until_ns {
            return false;
        }
        state.joins_left = joins_left;
        state.jobs.push((order_key, std::mem::take(joint)));
        true
    }

    /// Lends a shard. The last to arrive does the work and has its own shard back at once.
    pub fn arrive(
        &self,
        shard: Box<Shard>,
        context: &mut ThreadContext,
        sender: &mut Sender,
        reply_bytes_max: usize,
        pump: Pump,
    ) -> Option<Returned> {
        let (core, arrived_ns) = (context.core, clock::monotonic_ns());
        if self.shards.len() > 1 {
            context.counters.add(Counter::Loans, 1);
        }
        let mut state = core.host.lock(&self.state);
        state.lent.push(shard);
        if state.lent.len() < self.shards.len() {
            state.arrivals_ns = state.arrivals_ns.wrapping_add(arrived_ns);
            return None;
        }
        let (mut shards, mut jobs) =
            (std::mem::take(&mut state.lent), std::mem::take(&mut state.jobs));
        let mut meter = LoanMeter { lenders: shards.len() as u64 - 1, since_ns: state.arrivals_ns };
        state.joinable_until_ns = core.host.now().monotonic_ns + JOINABLE_NS;
        drop(state);
        shards.sort_unstable_by_key(|shard| shard.id());
        let mut last_key = OrderKey::default();
        while !jobs.is_empty() {
            for (order_key, Joint { mut batches, .. }) in jobs.drain(..) {
                let runner = Runner::new(&mut shards, order_key, context, reply_bytes_max);
                run_in_order(&mut batches, &mut runner.with_pump(pump));
                meter.charge(context, &batches);
                self.answer(batches, context, sender);
                last_key = order_key;
            }
            let mut state = core.host.lock(&self.state);
            std::mem::swap(&mut jobs, &mut state.jobs);
            if jobs.is_empty() {
                state.joins_left = 0;
            }
        }
        let mut own = None;
        for shard in shards {
            match shard.id() {
                id if id == context.thread => own = Some(Returned(shard, last_key)),
                id => sender.send(id, Message::Returned(Returned(shard, last_key))),
            }
        }
        own
    }

    #[expect(clippy::vec_box, reason = "batches travel in their boxes")]
    fn answer(&self, batches: Vec<Box<Batch>>, context: &mut ThreadContext, sender: &mut Sender) {
        // Once a shard is home it reports progress, which vouches for these.
        context.submit_journal(self.shards.iter());
        sender.send_effects(context);
        let commits = &context.core.journal.commits;
        let point = self.shards.iter().map(|id| commits.point_of(id)).max().unwrap_or_default();
        batches.into_iter().for_each(|batch| sender.answer(batch, point));
        // The next job may be long.
        sender.wake_receivers();
    }
}

/// Charges each job of a loan with the time that the lent shards have waited since the last.
struct LoanMeter {
    lenders: u64,
    /// From when each is still to be charged for, added up.
    since_ns: u64,
}

impl LoanMeter {
    fn charge(&mut self, context: &ThreadContext, batches: &[Box<Batch>]) {
        if self.lenders == 0 {
            return;
        }
        let until_ns = clock::monotonic_ns().wrapping_mul(self.lenders);
        let waited_ns = until_ns.wrapping_sub(std::mem::replace(&mut self.since_ns, until_ns));
        let holds_all = self.lenders + 1 == context.core.map.shard_count() as u64;
        let cause = batches.iter().filter_map(|batch| batch.first_request()).min_by_key(|it| it.0);
        context.count_loan(cause.map(|(_, call, args)| (call, args)), holds_all, waited_ns);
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
