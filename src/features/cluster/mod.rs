//! Cluster mode: this server as one node of a Redis Cluster. See docs/cluster.md.
//!
//! [`Membership`] decides everything and does no I/O. The bus and the CLUSTER commands feed it under
//! one lock, which no ordinary request takes: those go by [`Routes`], an immutable table that is
//! replaced while all shards are together.

mod bus;
mod bus_queues;
mod clearing;
mod codec;
mod enact;
#[cfg(any(test, fuzzing))]
pub mod fuzzing;
pub mod membership;
pub mod packet;
#[cfg(test)]
mod simulation;
mod store;

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

pub use bus_queues::BusQueues;
use membership::{Membership, Replication as ReplicationFacts, Settings, TICK_MS};
use packet::Publication;
use socket2::Socket;
use store::Store;

use crate::base::clock;
use crate::base::lock::{Mutex, MutexGuard};
use crate::config::Config;
use crate::engine::core::Core;
use crate::engine::ordering::Coordinator;
use crate::features::persistence::load::rdb::{Contents, OPEN_SLOTS_FACT};
use crate::features::replication::{ClusterNode, Replication};
use crate::io::net;
use crate::io::service::{Urgency, blocking, until};
use crate::state::topology::node::{Address, Time};
use crate::state::topology::{Routes, SlotSet};

pub struct State {
    pub membership: Membership,
    pub bus_queues: BusQueues,
}

pub struct Cluster {
    core: &'static Core,
    coordinator: &'static Coordinator,
    replication: &'static Replication,
    state: Mutex<State>,
    store: Store,
    bus_port: u16,
    listeners: Mutex<Vec<(Socket, SocketAddr)>>,
    started: (Instant, Time),
    /// The pause that a manual failover has put in force.
    pause: Mutex<Option<enact::Pause>>,
    due: Due,
}

/// Which of the tasks on the service executor have work.
#[derive(Default)]
struct Due {
    bus: Signal,
    saving: Signal,
    view: Signal,
    clearing: Signal,
}

#[derive(Default)]
struct Signal(AtomicBool);

impl Signal {
    fn raise_if(&self, is_due: bool, core: &Core) {
        if is_due && !self.0.swap(true, SeqCst) {
            core.service.wake();
        }
    }

    async fn raised(&self) {
        until(|| self.0.swap(false, SeqCst).then_some(())).await
    }
}

/// What cluster mode reads and opens before there is a server.
pub struct Opened {
    state: State,
    store: Store,
    bus_port: u16,
    listeners: Vec<(Socket, SocketAddr)>,
    started: (Instant, Time),
}

impl Opened {
    /// Reads nodes.conf and opens the bus's port, if cluster mode is on.
    pub fn open(config: &mut Config) -> Result<Option<(Self, Routes)>, String> {
        if !config.cluster.enabled {
            return Ok(None);
        }
        let bus_port = config.check_cluster_mode()?;
        if config.databases != 1 {
            log::debug!("`databases` is lowered to 1, as in any cluster");
            config.databases = 1;
        }
        let (store, saved) = Store::open(&config.cluster.file, config.cluster.uses_tls)?;
        let listeners =
            net::listen_for_service(&config.bind, bus_port, "`cluster-port` or `bind`", config)?;
        let now = clock::now().unix.0.cast_unsigned();
        let seed = getrandom::u64().map_err(|error| format!("cannot draw a node id: {error}"))?;
        let mut membership = Membership::new(saved, settings(config, bus_port), now, seed);
        let (revision, topology) = membership.to_save();
        store.save(revision, &topology)?;
        membership.note_saved(revision);
        log::info!("This is cluster node {}, with its bus on port {bus_port}", topology.myself);
        let routes = Routes::new(topology, false, SlotSet::default(), &config.cluster);
        let state = State { membership, bus_queues: BusQueues::new(config) };
        let started = (Instant::now(), now);
        Ok(Some((Self { state, store, bus_port, listeners, started }, routes)))
    }
}

impl ClusterNode for Cluster {
    fn is_primary(&self) -> bool {
        self.state().membership.is_primary()
    }

    fn note_full_sync(&self, contents: &Contents) {
        let open_slots = contents.fact(OPEN_SLOTS_FACT).unwrap_or_default();
        self.update(|state| state.membership.mirror_open_slots(open_slots));
    }
}

impl Cluster {
    pub fn new(
        opened: Opened,
        coordinator: &'static Coordinator,
        replication: &'static Replication,
    ) -> Self {
        Self {
            core: coordinator.core,
            coordinator,
            replication,
            state: Mutex::new(opened.state),
            store: opened.store,
            bus_port: opened.bus_port,
            listeners: Mutex::new(opened.listeners),
            started: opened.started,
            pause: Mutex::default(),
            due: Due::default(),
        }
    }

    /// For reading. A change goes through [`Self::update`].
    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock()
    }

    fn now(&self) -> Time {
        self.started.1 + self.started.0.elapsed().as_millis() as u64
    }

    /// Gives the state machine an input, and sets in motion whatever follows from it.
    pub fn update<T>(&self, input: impl FnOnce(&mut State) -> T) -> T {
        let facts = self.replication.facts();
        let data_age_ms = facts.link_down_for.unwrap_or_default().as_millis().try_into().ok();
        let mut state = self.state();
        // Under the lock, so that a load and an election cannot each miss the other.
        let is_loading = self.core.admission_flags.raised().is_loading();
        let replication = ReplicationFacts { offset: facts.offset, data_age_ms, is_loading };
        state.membership.observe(self.now(), replication);
        let result = input(&mut state);
        let State { membership, bus_queues } = &mut *state;
        bus_queues.carry_out(membership);
        self.due.bus.raise_if(bus_queues.needs_service(), self.core);
        self.due.saving.raise_if(membership.has_unsaved_changes(), self.core);
        self.due.view.raise_if(membership.has_new_view(), self.core);
        result
    }

    /// Writes nodes.conf, and returns once it is on disk.
    pub fn save(&self) -> Result<(), String> {
        let (revision, topology) = self.state().membership.to_save();
        self.store.save(revision, &topology)?;
        self.update(|state| state.membership.note_saved(revision));
        Ok(())
    }

    /// A node that cannot remember its votes and epochs must not go on.
    fn save_changes(&self) {
        let has_changes = self.state().membership.has_unsaved_changes();
        if has_changes && let Err(failure) = self.save() {
            log::error!("Stopping, since this node {failure}");
            self.core.exit(1);
        }
    }

    /// Passes a client's message on to the other nodes.
    pub fn publish(&self, publication: Publication) {
        self.update(|state| state.membership.publish(publication));
    }

    /// Joins the cluster. The data need not have been loaded.
    pub fn start(&'static self) {
        let service = &self.core.service;
        enact::assume_role(self);
        service.spawn(Urgency::Prompt, move || bus::run(self));
        service.spawn(Urgency::Prompt, move || enact::follow_views(self));
        service.spawn(Urgency::Bulk, move || clearing::run(self));
        service.spawn(Urgency::Prompt, move || async move {
            loop {
                self.update(|state| state.membership.tick());
                glommio::timer::sleep(Duration::from_millis(TICK_MS)).await;
            }
        });
        service.spawn(Urgency::Prompt, move || async move {
            loop {
                self.due.saving.raised().await;
                blocking(move || self.save_changes()).await;
            }
        });
    }
}

fn settings(config: &Config, bus_port: u16) -> Settings {
    let cluster = &config.cluster;
    let announced = |port: u16, actual: u16| if port == 0 { actual } else { port };
    let ping_period_ms = config.replication.ping_period_seconds * 1000;
    let validity_ms = cluster.node_timeout_ms.saturating_mul(cluster.replica_validity_factor);
    Settings {
        address: Address {
            ip: cluster.announce_ip.clone(),
            port: announced(cluster.announce_port, config.port),
            tls_port: announced(cluster.announce_tls_port, config.tls.port),
            bus_port: announced(cluster.announce_bus_port, bus_port),
        },
        hostname: cluster.announce_hostname.clone(),
        nodename: cluster.announce_nodename.clone(),
        node_timeout_ms: cluster.node_timeout_ms,
        ping_interval_ms: cluster.ping_interval_ms,
        requires_full_coverage: cluster.requires_full_coverage,
        never_fails_over: cluster.never_fails_over,
        data_age_max_ms: (validity_ms > 0).then(|| validity_ms.saturating_add(ping_period_ms)),
        allows_replica_migration: cluster.allows_replica_migration,
        migration_barrier: cluster.migration_barrier,
    }
}
