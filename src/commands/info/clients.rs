//! The Clients section.

use super::Report;
use crate::state::clients::Total;

pub fn write(report: &mut Report) {
    let totals = &report.server.core.clients.totals;
    let peak = report.server.core.monitoring.client_memory.recent_peak();
    report.field("connected_clients", totals.get(Total::Connected));
    let links =
        report.server.cluster.as_ref().map(|cluster| cluster.state().bus_queues.queues.len());
    report.field("cluster_connections", links.unwrap_or(0));
    report.field("maxclients", report.server.core.config().maxclients);
    report.field("client_recent_max_input_buffer", peak.input_bytes);
    report.field("client_recent_max_output_buffer", peak.output_bytes);
    report.field("blocked_clients", totals.get(Total::Blocked));
    report.field("tracking_clients", report.shards[0].listeners.trackers);
    report.field("pubsub_clients", totals.get(Total::Subscribed));
    report.field("watching_clients", totals.get(Total::Watching));
    report.field("clients_in_timeout_table", totals.get(Total::BlockedWithTimeout));
    report.field("total_watched_keys", totals.watched_keys());
    report.shard_sum("total_blocking_keys", |shard| shard.waited_keys);
    report.shard_sum("total_blocking_keys_on_nokey", |shard| shard.keys_waited_on_loss);
}
