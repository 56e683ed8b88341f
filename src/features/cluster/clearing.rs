//! Deletes the keys of slots that have gone to other primaries, a few at a time.
//!
//! Each deletion is journalled, so replicas and the append-only file follow. The routes serve none
//! of such a slot until it is empty.

use std::time::Duration;

use shardis_shard::Slot;
use shardis_shard::keyspace::Event;

use super::{Cluster, enact};
use crate::engine::ordering::ShardTask;
use crate::engine::runner::Runner;
use crate::engine::runner::routing::routes_of;
use crate::state::admission_flags::Needs;
use crate::state::topology::SlotSet;

/// Buckets of a slot's index, of up to seven keys each, that one step visits.
const STEP_BUCKETS: usize = 32;
const PAUSED_RETRY: Duration = Duration::from_millis(20);

enum StepOutcome {
    From(u64),
    /// Writes are being held.
    Waiting,
    Done,
}

pub async fn run(cluster: &'static Cluster) {
    loop {
        cluster.due.clearing.raised().await;
        let clearing = cluster
            .coordinator
            .ask_all_shards(|runner| routes_of(&runner.db).clearing.clone())
            .await;
        for slot in clearing.iter() {
            clear(cluster, slot).await;
        }
        cluster.coordinator.ask_all_shards(move |runner| conclude(cluster, runner)).await;
    }
}

impl Cluster {
    /// For when the data has been loaded, which may be older or newer than nodes.conf.
    pub async fn reconcile(&'static self) {
        let reconcile = move |runner: &mut Runner| {
            let filled = Slot::all().filter(|&slot| runner.db.count_in_slot(slot) > 0);
            let filled = SlotSet::from_iter(filled).without(&routes_of(&runner.db).clearing);
            self.update(|state| state.membership.reconcile(&filled));
            self.commit(runner);
        };
        self.coordinator.ask_all_shards(reconcile).await
    }
}

async fn clear(cluster: &'static Cluster, slot: Slot) {
    let mut cursor = 0;
    loop {
        let (give, progress) = cluster.core.service.oneshot();
        let task: ShardTask = Box::new(move |runner| give(step(runner, slot, cursor)));
        cluster.coordinator.on_shards([(cluster.core.map.owner_of_slot(slot), task)]);
        match progress.await {
            StepOutcome::From(next) => cursor = next,
            StepOutcome::Waiting => glommio::timer::sleep(PAUSED_RETRY).await,
            StepOutcome::Done => return,
        }
    }
}

fn step(runner: &mut Runner, slot: Slot, mut cursor: u64) -> StepOutcome {
    let writing = Needs { writes: true, may_be_journalled: true, ..Needs::default() };
    if !routes_of(&runner.db).clearing.contains(slot) {
        return StepOutcome::Done;
    } else if runner.context.core.admission_flags.raised().holds(writing) {
        return StepOutcome::Waiting;
    }
    for _ in 0..STEP_BUCKETS {
        let mut keys = Vec::new();
        cursor = runner.db.scan_slot(slot, cursor, |key| keys.push(key.to_vec()));
        keys.iter().for_each(|key| runner.db.edit(key).remove_unasked(Event::Silent));
        if cursor == 0 {
            return StepOutcome::Done;
        }
    }
    StepOutcome::From(cursor)
}

fn conclude(cluster: &Cluster, runner: &mut Runner) {
    let clearing = routes_of(&runner.db).clearing.clone();
    let left: SlotSet = clearing.iter().filter(|&slot| runner.db.count_in_slot(slot) > 0).collect();
    cluster.due.clearing.raise_if(!left.is_empty(), cluster.core);
    enact::reissue(runner, left, &cluster.core.config());
}
