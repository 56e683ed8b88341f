//! The Clients section.

use std::collections::HashSet;
use std::sync::atomic::Ordering::Relaxed;

use super::Report;
use crate::state::clients::PeerKind;

pub fn write(report: &mut Report) {
    let clients = report.server.core.clients.list();
    let mut peak = report.server.core.monitoring.client_memory.recent_peak();
    let (mut blocked, mut timed, mut subscribed, mut watching) = (0, 0, 0, 0);
    let mut watched_keys = HashSet::new();
    for client in &clients {
        let profile = client.profile();
        peak = peak.max(client.buffers());
        blocked +=
            usize::from(profile.waiter.is_some() || client.activity.is_waiting.load(Relaxed));
        timed += usize::from(profile.waiter.as_ref().is_some_and(|it| it.deadline.is_some()));
        subscribed += usize::from(!profile.subscriptions.is_empty());
        watching += usize::from(profile.watch.is_some());
        watched_keys.extend(profile.watch.iter().flat_map(|watch| &watch.keys).cloned());
    }
    let replicas = clients.iter().filter(|it| it.profile().peer_kind == PeerKind::Replica).count();
    report.field("connected_clients", clients.len() - replicas);
    let links =
        report.server.cluster.as_ref().map(|cluster| cluster.state().bus_queues.queues.len());
    report.field("cluster_connections", links.unwrap_or(0));
    report.field("maxclients", report.server.core.config().maxclients);
    report.field("client_recent_max_input_buffer", peak.input_bytes);
    report.field("client_recent_max_output_buffer", peak.output_bytes);
    report.field("blocked_clients", blocked);
    report.field("tracking_clients", report.table.trackers.len());
    report.field("pubsub_clients", subscribed);
    report.field("watching_clients", watching);
    report.field("clients_in_timeout_table", timed);
    report.field("total_watched_keys", watched_keys.len());
    let waited = report.shards.iter().map(|shard| shard.waited_keys());
    let (all, on_loss) = waited.fold((0, 0), |sum, keys| (sum.0 + keys.0, sum.1 + keys.1));
    report.field("total_blocking_keys", all);
    report.field("total_blocking_keys_on_nokey", on_loss);
}
