//! Builds each subsystem from those that it uses, and starts their tasks.

use std::io;

use crate::base::os;
use crate::commands::server::Server;
use crate::commands::{self, table};
use crate::engine::core::{Core, Parts};
use crate::engine::ordering::{Coordinator, Inbox};
use crate::features::cluster::{self, Cluster};
use crate::features::journal_feed::{self, JournalFeed};
use crate::features::metrics;
use crate::features::persistence::{Persistence, aof, load};
use crate::features::replication::Replication;
use crate::features::scripting::placement;
use crate::features::shutdown::Shutdown;
use crate::io::service::Urgency;
use crate::state::admission_flags::AdmissionFlag;
use crate::worker::acceptor;

/// Subsystems last as long as the process.
fn leak<T>(subsystem: T) -> &'static T {
    Box::leak(Box::new(subsystem))
}

/// The server, and each shard thread's inbox.
pub fn build(
    parts: Parts,
    cluster: Option<cluster::Opened>,
) -> io::Result<(&'static Server, Vec<Inbox>)> {
    let core = Core::new(parts)?;
    placement::attach(core);
    let (coordinator, inboxes) = Coordinator::new(core);
    let persistence = leak(Persistence::new(coordinator));
    let replication = leak(Replication::new(coordinator, persistence));
    persistence.note_positions_in(replication);
    let cluster = cluster.map(|opened| leak(Cluster::new(opened, coordinator, replication)));
    cluster.inspect(|&cluster| replication.join_cluster(cluster));
    let server = Server {
        core,
        coordinator,
        persistence,
        replication,
        cluster,
        journal_feed: leak(JournalFeed::new(coordinator, persistence, replication)),
        shutdown: leak(Shutdown::new(coordinator, persistence, replication)),
        handlers: table::handlers(),
    };
    Ok((leak(server), inboxes))
}

/// To be called once the shards' threads run.
pub fn start_services(server: &'static Server) -> Result<(), String> {
    let Core { service, memory, config, .. } = server.core;
    memory.start(config, service)?;
    service.start()?;
    server.cluster.inspect(|cluster| cluster.start());
    metrics::start(server.coordinator, move |shards| commands::info_for_metrics(server, shards))?;
    os::start_thread("journal", || journal_feed::pump::run(server.journal_feed))?;
    os::start_thread("acceptor", || acceptor::run(server.coordinator))?;
    service.spawn(Urgency::Prompt, || aof::run_writer(server.persistence));
    service.spawn(Urgency::Prompt, || aof::run_syncer(server.persistence));
    Ok(())
}

/// Loads the data, takes up the server's role, and opens it to clients.
pub async fn load_and_open(server: &'static Server) -> Result<(), String> {
    let primary = server.core.config().replication.primary.clone();
    // In a cluster, nodes.conf has named the primary.
    let is_replica = primary.is_some() || server.replication.state().upstream.is_some();
    let position = load::load_at_start(server.persistence, is_replica).await?;
    server.replication.start_replication(primary, position).await;
    server.core.admission_flags.set(AdmissionFlag::Loading, false);
    server.core.admission_flags.set(AdmissionFlag::Starting, false);
    if let Some(cluster) = server.cluster {
        cluster.reconcile().await;
    }
    Ok(())
}
