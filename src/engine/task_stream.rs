//! A stream of shard tasks that may fail, with a bound on how many are in flight: for loading a file
//! and for following a primary. Deadlines are stored and not acted on, since the source says when
//! each key went.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};

use shardis_shard::ShardId;
use shardis_shard::keyspace::Expiry;

use crate::engine::ordering::{Coordinator, ShardTask};
use crate::engine::runner::Runner;
use crate::io::service::until;

/// Rounds of shard tasks that may wait for the shards.
const ROUNDS_MAX: usize = 4;

#[derive(Default)]
struct Shared {
    in_flight: AtomicUsize,
    failure: OnceLock<String>,
}

/// A [`TaskStream`]'s failure, for others to see or to bring about.
#[derive(Clone, Default)]
pub struct FailureFlag(Arc<Shared>);

impl FailureFlag {
    pub fn is_raised(&self) -> bool {
        self.0.failure.get().is_some()
    }

    /// No shard task starts after this.
    pub fn raise(&self, cause: &str) {
        _ = self.0.failure.set(cause.into());
    }
}

pub struct TaskStream<'a, 'r> {
    pub coordinator: &'static Coordinator,
    /// The caller holds every shard already, so shard tasks run at once.
    here: Option<&'a mut Runner<'r>>,
    shared: Arc<Shared>,
}

impl<'a, 'r> TaskStream<'a, 'r> {
    /// For a task of the service executor.
    pub fn new(coordinator: &'static Coordinator) -> Self {
        Self { coordinator, here: None, shared: Arc::default() }
    }

    /// Its futures are always ready.
    pub fn here(coordinator: &'static Coordinator, runner: &'a mut Runner<'r>) -> Self {
        Self { coordinator, here: Some(runner), shared: Arc::default() }
    }

    pub fn is_here(&self) -> bool {
        self.here.is_some()
    }

    pub fn failure(&self) -> FailureFlag {
        FailureFlag(self.shared.clone())
    }

    /// Once one shard task has failed, no later one runs.
    fn task(
        &self,
        work: impl FnOnce(&mut Runner) -> Result<(), String> + Send + 'static,
    ) -> ShardTask {
        let (core, shared) = (self.coordinator.core, self.shared.clone());
        shared.in_flight.fetch_add(1, SeqCst);
        Box::new(move |runner| {
            let expiry = runner.db.shards()[0].expiry;
            runner.db.shards_mut().iter_mut().for_each(|shard| shard.expiry = Expiry::Ignore);
            if shared.failure.get().is_none() {
                _ = work(runner).map_err(|failure| shared.failure.set(failure));
            }
            runner.db.shards_mut().iter_mut().for_each(|shard| shard.expiry = expiry);
            // Whoever waits for this shard task may next wait for its part of the journal.
            runner.context.submit_journal(runner.db.shards().iter().map(|shard| shard.id()));
            let left = shared.in_flight.fetch_sub(1, SeqCst) - 1;
            if left == 0 || left == ROUNDS_MAX * core.map.shard_count() / 2 {
                core.service.wake();
            }
        })
    }

    /// Runs each piece of work on its shard, all in one instant.
    pub fn on_shards<W>(&mut self, parts: impl Iterator<Item = (ShardId, W)>)
    where
        W: FnOnce(&mut Runner) -> Result<(), String> + Send + 'static,
    {
        let tasks: Vec<_> = parts.map(|(shard, work)| (shard, self.task(work))).collect();
        match &mut self.here {
            Some(runner) => tasks.into_iter().for_each(|(_, task)| task(runner)),
            None if tasks.is_empty() => {}
            None => self.coordinator.on_shards(tasks),
        }
    }

    pub fn on_all_shards(
        &mut self,
        work: impl FnOnce(&mut Runner) -> Result<(), String> + Send + 'static,
    ) {
        let task = self.task(work);
        match &mut self.here {
            Some(runner) => task(runner),
            None => self.coordinator.on_all_shards(task),
        }
    }

    /// Waits until there is room for more shard tasks.
    pub async fn pace(&self) -> Result<(), String> {
        let room = ROUNDS_MAX * self.coordinator.core.map.shard_count();
        self.drain_to(if self.shared.in_flight.load(SeqCst) > room { room / 2 } else { room }).await
    }

    /// Waits until every shard task has run.
    pub async fn settle(&self) -> Result<(), String> {
        self.drain_to(0).await
    }

    async fn drain_to(&self, count: usize) -> Result<(), String> {
        until(|| (self.shared.in_flight.load(SeqCst) <= count).then_some(())).await;
        self.shared.failure.get().cloned().map_or(Ok(()), Err)
    }
}
