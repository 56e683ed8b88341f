//! Replication on Redis's protocol: one stream and one offset, from the merged journal.
//!
//! Links run on the service executor. Commands and INFO share their state through one lock, which
//! no ordinary request takes.

mod backlog;
pub mod downstream;
pub mod failover;
mod full_sync;
pub mod history;
mod role;
mod traffic;
mod upkeep;
pub mod upstream;
pub mod wait;

use std::collections::BTreeMap;
use std::sync::OnceLock;
use std::time::Duration;

use downstream::{Replica, Stage};
use history::History;
use shardis_shard::command::write_request;
use traffic::Traffic;
use upstream::{LinkState, Upstream};

use crate::base::ids::ClientId;
use crate::base::lock::{Mutex, MutexGuard};
use crate::config::Config;
use crate::config::settings::replication::{Primary, Replication as Settings};
use crate::engine::core::Core;
use crate::engine::ordering::Coordinator;
use crate::engine::runner::Runner;
use crate::engine::task_stream::FailureFlag;
use crate::features::persistence::Persistence;
use crate::features::persistence::load::rdb::Contents;
use crate::features::persistence::position::{Position, StreamPosition};
use crate::io::process::{logging, oom_score};
use crate::io::service::Urgency;
use crate::state::admission_flags::AdmissionFlag;
use crate::state::journal::Reader;

/// Counters that CONFIG RESETSTAT clears.
#[derive(Clone, Copy, Default)]
pub struct Stats {
    pub full_syncs: u64,
    pub partial_syncs: u64,
    pub refused_partial_syncs: u64,
    /// Replicas that were dropped at `client-output-buffer-limit`.
    pub overflows: u64,
    pub input: Traffic,
    pub output: Traffic,
}

pub struct State {
    /// Set while this server is a replica, from the moment that it is told to be one.
    pub upstream: Option<Upstream>,
    /// Counts the times that it has been told whom to follow, or to follow no one.
    appointment: u64,
    /// The latest appointment that has taken effect.
    settled_appointment: u64,
    /// It makes the stream and does not follow one. Unlike `upstream`, this changes only when a
    /// role takes effect.
    is_leading: bool,
    pub history: History,
    /// On a replica the history counts batches as they are sent off, and this tells if one failed.
    failure: FailureFlag,
    /// The journal, as far as it has been merged, goes into the stream.
    is_fed: bool,
    /// The offset after the last write, and after the last request for acknowledgements.
    written_offset: u64,
    asked_offset: u64,
    pub replicas: BTreeMap<ClientId, Replica>,
    pub failover: failover::Phase,
    /// The clients in WAIT or WAITAOF, and how CLIENT UNBLOCK has ended their wait.
    waits: BTreeMap<ClientId, Option<wait::Interruption>>,
    /// A copy under this lock, so that no thread sets a flag from settings that are past.
    settings: Settings,
    pub stats: Stats,
}

impl State {
    fn needs_journal(&self) -> bool {
        self.is_leading && self.history.backlog.is_some()
    }

    /// Appends to the stream.
    fn extend(&mut self, bytes: &[u8], config: &Config) {
        let Some(backlog) = &mut self.history.backlog else { return };
        backlog.push(bytes);
        self.history.position.offset += bytes.len() as u64;
        self.trim(config);
    }

    /// Drops the replicas that are too far behind, and the bytes that no one is owed.
    fn trim(&mut self, config: &Config) {
        let offset = self.history.position.offset;
        let kept = offset.saturating_sub(config.replication.backlog_bytes as u64);
        let owed = self
            .replicas
            .values_mut()
            .filter_map(|replica| replica.check_lag(offset, config, &mut self.stats));
        let oldest = owed.fold(kept, u64::min);
        self.history.backlog.iter_mut().for_each(|backlog| backlog.trim_to(oldest));
    }

    /// Puts a command of our own into the stream, between two of the journal's.
    fn inject(&mut self, words: &[&str], config: &Config) {
        if self.is_fed && !self.replicas.is_empty() {
            self.extend(&encode(words), config);
        }
    }

    /// Has the replicas say soon how far they are.
    fn ask_for_acks(&mut self, config: &Config) {
        if self.asked_offset != self.history.position.offset {
            self.inject(&["REPLCONF", "GETACK", "*"], config);
            self.asked_offset = self.history.position.offset;
        }
    }

    pub fn online_replicas(&self) -> impl Iterator<Item = &Replica> {
        self.replicas.values().filter(|replica| replica.stage == Stage::Online)
    }

    /// Those that count toward `min-replicas-to-write`, if that applies.
    pub fn good_replicas(&self) -> Option<usize> {
        let settings = &self.settings;
        let good =
            self.online_replicas().filter(|it| it.lag().as_secs() <= settings.good_lag_seconds);
        (settings.good_replicas_min > 0 && settings.good_lag_seconds > 0).then(|| good.count())
    }

    fn drop_replicas(&mut self, reason: &'static str) {
        self.replicas.values_mut().for_each(|replica| replica.dismiss(reason));
    }

    /// What the backlog holds only because a replica is behind.
    pub fn replica_buffer_bytes(&self, config: &Config) -> usize {
        self.buffer_bytes().saturating_sub(config.replication.backlog_bytes)
    }

    pub fn buffer_bytes(&self) -> usize {
        self.history.backlog.as_ref().map_or(0, backlog::Backlog::len)
    }
}

fn encode(words: &[impl AsRef<[u8]>]) -> Vec<u8> {
    let mut bytes = Vec::new();
    write_request(words, &mut bytes);
    bytes
}

/// How replication stands, for a cluster's elections.
pub struct Facts {
    pub offset: u64,
    /// For a replica whose link is down: for how long, or `Duration::MAX` if it has never been up.
    pub link_down_for: Option<Duration>,
}

/// What a replica in cluster mode has to do with its node.
pub trait ClusterNode: Sync {
    /// Whether it has won an election, which may not have taken effect yet.
    fn is_primary(&self) -> bool;

    /// Takes over what the primary's RDB says of the slots that are moving.
    fn note_full_sync(&self, contents: &Contents);
}

pub struct Replication {
    core: &'static Core,
    coordinator: &'static Coordinator,
    persistence: &'static Persistence,
    /// Set once, at a start in cluster mode.
    cluster_node: OnceLock<&'static dyn ClusterNode>,
    state: Mutex<State>,
}

impl Replication {
    pub fn new(coordinator: &'static Coordinator, persistence: &'static Persistence) -> Self {
        let state = Mutex::new(State {
            upstream: None,
            appointment: 0,
            settled_appointment: 0,
            is_leading: false,
            history: History::fresh(0),
            failure: FailureFlag::default(),
            is_fed: false,
            written_offset: 0,
            asked_offset: 0,
            replicas: BTreeMap::new(),
            failover: failover::Phase::Idle,
            waits: BTreeMap::new(),
            settings: Config::default().replication,
            stats: Stats::default(),
        });
        Self {
            core: coordinator.core,
            coordinator,
            persistence,
            cluster_node: OnceLock::new(),
            state,
        }
    }

    pub fn join_cluster(&self, node: &'static dyn ClusterNode) {
        self.cluster_node.get_or_init(|| node);
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock()
    }

    pub fn is_fed(&self) -> bool {
        self.state().is_fed
    }

    /// Whether shards have to journal for the stream's sake.
    pub fn needs_journal(&self) -> bool {
        self.state().needs_journal()
    }

    /// With every shard at hand: none of the primary's stream that is on its way is applied.
    pub fn discard_stream(&self, cause: &str) {
        self.state().failure.raise(cause);
    }

    pub fn facts(&self) -> Facts {
        let state = self.state();
        let down = state.upstream.as_ref().filter(|it| it.link != LinkState::Connected);
        // A full sync that broke off has left no data, however lately the link was up.
        let has_data = state.history.backlog.is_some();
        let link_down_for =
            down.map(|upstream| upstream.down_for().filter(|_| has_data).unwrap_or(Duration::MAX));
        Facts { offset: state.history.position.offset, link_down_for }
    }
}

impl StreamPosition for Replication {
    fn fed_position(&self) -> Option<Position> {
        let state = self.state();
        state.history.known_position().filter(|_| state.is_fed)
    }

    fn followed_position(&self) -> Box<dyn FnOnce() -> Option<Position> + Send> {
        let state = self.state();
        let sent = state.history.known_position().filter(|_| !state.is_fed && !state.is_leading);
        let failure = state.failure.clone();
        Box::new(move || sent.filter(|_| !failure.is_raised()))
    }
}

impl Replication {
    /// To be called once the data is loaded. `position` is where its file says that it stands.
    pub async fn start_replication(
        &'static self,
        primary: Option<Primary>,
        position: Option<Position>,
    ) {
        // A primary's replicas can go on from its file, as from a replica that has been promoted.
        let starts_as_replica = primary.is_some() || position.is_some();
        self.core.admission_flags.set(AdmissionFlag::Replica, starts_as_replica);
        self.coordinator.ask_all_shards(|runner| self.configure(runner, &self.core.config())).await;
        self.change_replication(|state| {
            state.is_leading = !starts_as_replica;
            position.inspect(|&position| state.history = History::at(position));
            state.appointment += 1;
            state.upstream = state.upstream.take().or(primary.map(Upstream::new));
        });
        self.core.service.spawn(Urgency::Prompt, move || role::run(self, starts_as_replica));
        self.core.service.spawn(Urgency::Prompt, || upkeep::run(self));
        self.core.service.spawn(Urgency::Bulk, || full_sync::run(self));
        self.role_settled().await;
    }

    /// Takes the next bytes of the journal.
    pub fn feed_replicas(&self, bytes: &mut Vec<u8>) {
        if !bytes.is_empty() {
            let (config, mut state) = (self.core.config(), self.state());
            state.extend(bytes, &config);
            state.written_offset = state.history.position.offset;
            bytes.clear();
            bytes.shrink_to(1 << 20);
        }
    }

    /// Sets the admission flags that follow from the state and the settings.
    fn publish_replication(&self, state: &State) {
        let (settings, upstream) = (&state.settings, state.upstream.as_ref());
        let is_stale = upstream.is_some_and(|upstream| upstream.link != LinkState::Connected);
        let has_too_few = state.good_replicas().is_some_and(|it| it < settings.good_replicas_min);
        self.core.journal.expect_reader(Reader::Replicas, state.needs_journal());
        logging::show_role(upstream.is_some());
        oom_score::follow_role(&self.core.config(), upstream.is_some());
        self.core
            .admission_flags
            .set(AdmissionFlag::ReadOnly, upstream.is_some() && settings.is_read_only);
        // After a promotion, keys may be evicted only once their removal is journalled.
        let follows =
            upstream.is_some() || self.core.admission_flags.raised().has(AdmissionFlag::Replica);
        self.core
            .admission_flags
            .set(AdmissionFlag::IgnoringMaxmemory, follows && settings.ignores_maxmemory);
        self.core
            .admission_flags
            .set(AdmissionFlag::Stale, is_stale && !settings.serves_stale_data);
        self.core
            .admission_flags
            .set(AdmissionFlag::TooFewReplicas, upstream.is_none() && has_too_few);
    }

    /// Changes the state, and lets the admission flags and the waiting tasks follow.
    fn change_replication<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.state();
        let result = change(&mut state);
        self.publish_replication(&state);
        self.core.service.wake();
        result
    }

    /// Puts the settings into force, with every shard at hand.
    pub fn configure(&self, runner: &mut Runner, config: &Config) {
        let settings = &config.replication;
        let shards = runner.db.shards_mut().iter_mut();
        shards.for_each(|shard| shard.writes_as_replica = !settings.is_read_only);
        self.change_replication(|state| state.settings = settings.clone());
    }
}
