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
mod id;
pub mod membership;
pub mod packet;
pub mod record;
mod routes;
pub mod routing;
#[cfg(test)]
mod simulation;
mod slots;
mod store;

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

pub use bus_queues::BusQueues;
pub use id::Id;
pub use membership::OPEN_SLOTS_FACT;
use membership::{Membership, Replication, Settings, TICK_MS};
use packet::{Address, Publication, Time};
pub use routes::{ClusterFlags, EndpointKind, Redirect, Routes};
pub use slots::SlotSet;
use socket2::Socket;
use store::Store;

use crate::config::Config;
use crate::lock::{Mutex, MutexGuard};
use crate::server::Server;
use crate::service::{Urgency, blocking, until};
use crate::{clock, net};

pub struct State {
    pub membership: Membership,
    pub bus_queues: BusQueues,
}

pub struct Cluster {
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
    fn raise_if(&self, is_due: bool, server: &Server) {
        if is_due && !self.0.swap(true, SeqCst) {
            server.service.wake();
        }
    }

    async fn raised(&self) {
        until(|| self.0.swap(false, SeqCst).then_some(())).await
    }
}

impl Cluster {
    /// Reads nodes.conf and opens the bus's port, if cluster mode is on.
    pub fn open(config: &mut Config) -> Result<Option<Self>, String> {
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
        config.cluster.routes = Some(Arc::new(routes));
        Ok(Some(Self {
            state: Mutex::new(State { membership, bus_queues: BusQueues::new(config) }),
            store,
            bus_port,
            listeners: Mutex::new(listeners),
            started: (Instant::now(), now),
            pause: Mutex::default(),
            due: Due::default(),
        }))
    }

    /// For reading. A change goes through [`Self::update`].
    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock()
    }

    fn now(&self) -> Time {
        self.started.1 + self.started.0.elapsed().as_millis() as u64
    }

    /// Gives the state machine an input, and sets in motion whatever follows from it.
    pub fn update<T>(&self, server: &Server, input: impl FnOnce(&mut State) -> T) -> T {
        let facts = server.replication.facts();
        let data_age_ms = facts.link_down_for.unwrap_or_default().as_millis().try_into().ok();
        let mut state = self.state();
        // Under the lock, so that a load and an election cannot each miss the other.
        let is_loading = server.admission_flags.active().is_loading();
        let replication = Replication { offset: facts.offset, data_age_ms, is_loading };
        state.membership.observe(self.now(), replication);
        let result = input(&mut state);
        let State { membership, bus_queues } = &mut *state;
        bus_queues.carry_out(membership);
        self.due.bus.raise_if(bus_queues.needs_service(), server);
        self.due.saving.raise_if(membership.has_unsaved_changes(), server);
        self.due.view.raise_if(membership.has_new_view(), server);
        result
    }

    /// Writes nodes.conf, and returns once it is on disk.
    pub fn save(&self, server: &Server) -> Result<(), String> {
        let (revision, topology) = self.state().membership.to_save();
        self.store.save(revision, &topology)?;
        self.update(server, |state| state.membership.note_saved(revision));
        Ok(())
    }

    /// A node that cannot remember its votes and epochs must not go on.
    fn save_changes(&self, server: &Server) {
        let has_changes = self.state().membership.has_unsaved_changes();
        if has_changes && let Err(failure) = self.save(server) {
            log::error!("Stopping, since this node {failure}");
            server.exit(1);
        }
    }

    /// Passes a client's message on to the other nodes.
    pub fn publish(&self, server: &Server, publication: Publication) {
        self.update(server, |state| state.membership.publish(publication));
    }

    /// Joins the cluster. The data need not have been loaded.
    pub fn start(&'static self, server: &'static Server) {
        let service = &server.service;
        enact::assume_role(server);
        service.spawn(Urgency::Prompt, move || bus::run(self, server));
        service.spawn(Urgency::Prompt, move || enact::follow_views(self, server));
        service.spawn(Urgency::Bulk, move || clearing::run(self, server));
        service.spawn(Urgency::Prompt, move || async move {
            loop {
                self.update(server, |state| state.membership.tick());
                glommio::timer::sleep(Duration::from_millis(TICK_MS)).await;
            }
        });
        service.spawn(Urgency::Prompt, move || async move {
            loop {
                self.due.saving.raised().await;
                blocking(move || self.save_changes(server)).await;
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
