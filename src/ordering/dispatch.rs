//! A stream of errands that may fail, with a bound on how many are in flight: for loading a file
//! and for following a primary. Deadlines are stored and not acted on, since the source says when
//! each key went.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};

use shardis_shard::ShardId;
use shardis_shard::keyspace::Expiry;

use super::Runner;
use super::errand::Errand;
use crate::server::Server;
use crate::service::until;

/// Rounds of errands that may wait for the shards.
const ROUNDS_MAX: usize = 4;

#[derive(Default)]
struct Tally {
    in_flight: AtomicUsize,
    failure: OnceLock<String>,
}

/// A [`Dispatch`]'s failure, for others to see or to bring about.
#[derive(Clone, Default)]
pub struct Fuse(Arc<Tally>);

impl Fuse {
    pub fn is_blown(&self) -> bool {
        self.0.failure.get().is_some()
    }

    /// No errand starts after this.
    pub fn blow(&self, cause: &str) {
        _ = self.0.failure.set(cause.into());
    }
}

pub struct Dispatch<'a, 'r> {
    pub server: &'static Server,
    /// The caller holds every shard already, so errands run at once.
    here: Option<&'a mut Runner<'r>>,
    tally: Arc<Tally>,
}

impl<'a, 'r> Dispatch<'a, 'r> {
    /// For a task of the service executor.
    pub fn new(server: &'static Server) -> Self {
        Self { server, here: None, tally: Arc::default() }
    }

    /// Its futures are always ready.
    pub fn here(runner: &'a mut Runner<'r>) -> Self {
        Self { server: runner.post.server, here: Some(runner), tally: Arc::default() }
    }

    pub fn is_here(&self) -> bool {
        self.here.is_some()
    }

    pub fn fuse(&self) -> Fuse {
        Fuse(self.tally.clone())
    }

    /// Once one errand has failed, no later one runs.
    fn errand(
        &self,
        work: impl FnOnce(&mut Runner) -> Result<(), String> + Send + 'static,
    ) -> Errand {
        let (server, tally) = (self.server, self.tally.clone());
        tally.in_flight.fetch_add(1, SeqCst);
        Box::new(move |runner| {
            let expiry = runner.db.shards()[0].expiry;
            runner.db.shards_mut().iter_mut().for_each(|shard| shard.expiry = Expiry::Ignore);
            if tally.failure.get().is_none() {
                _ = work(runner).map_err(|failure| tally.failure.set(failure));
            }
            runner.db.shards_mut().iter_mut().for_each(|shard| shard.expiry = expiry);
            // Whoever waits for this errand may next wait for its part of the journal.
            runner.post.submit_journal(runner.db.shards().iter().map(|shard| shard.id()));
            let left = tally.in_flight.fetch_sub(1, SeqCst) - 1;
            if left == 0 || left == ROUNDS_MAX * server.map.shard_count() / 2 {
                server.service.nudge();
            }
        })
    }

    /// Runs each piece of work on its shard, all in one instant.
    pub fn on_shards<W>(&mut self, parts: impl Iterator<Item = (ShardId, W)>)
    where
        W: FnOnce(&mut Runner) -> Result<(), String> + Send + 'static,
    {
        let errands: Vec<_> = parts.map(|(shard, work)| (shard, self.errand(work))).collect();
        match &mut self.here {
            Some(runner) => errands.into_iter().for_each(|(_, errand)| errand(runner)),
            None if errands.is_empty() => {}
            None => self.server.on_shards(errands),
        }
    }

    pub fn on_all_shards(
        &mut self,
        work: impl FnOnce(&mut Runner) -> Result<(), String> + Send + 'static,
    ) {
        let errand = self.errand(work);
        match &mut self.here {
            Some(runner) => errand(runner),
            None => self.server.on_all_shards(errand),
        }
    }

    /// Waits until there is room for more errands.
    pub async fn pace(&self) -> Result<(), String> {
        let room = ROUNDS_MAX * self.server.map.shard_count();
        self.drain_to(if self.tally.in_flight.load(SeqCst) > room { room / 2 } else { room }).await
    }

    /// Waits until every errand has run.
    pub async fn settle(&self) -> Result<(), String> {
        self.drain_to(0).await
    }

    async fn drain_to(&self, count: usize) -> Result<(), String> {
        until(|| (self.tally.in_flight.load(SeqCst) <= count).then_some(())).await;
        self.tally.failure.get().cloned().map_or(Ok(()), Err)
    }
}
