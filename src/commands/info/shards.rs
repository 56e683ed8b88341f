//! The Shards section: how the keys and the load are spread.

use std::sync::atomic::Ordering::Relaxed;

use super::Report;

pub fn write(report: &mut Report) {
    for shard in report.shards {
        let (id, stats) = (shard.id, &shard.stats);
        let summaries = shard.databases.iter().map(|database| database.summary);
        let (keys, expires) = summaries.fold((0, 0), |(keys, expires), summary| {
            (keys + summary.keys, expires + summary.keys_with_deadline)
        });
        let counters = report.server.core.stats.of(id);
        report.field(
            &format!("shard{}", id.index()),
            format_args!(
                "keys={keys},expires={expires},clients={},calls={},keyspace_hits={},keyspace_misses={},expired_keys={},used_cpu={:.6}",
                report.server.core.clients.count_on(id),
                counters.meter.calls(),
                stats.keyspace_hits,
                stats.keyspace_misses,
                stats.expired_keys,
                counters.cpu_ns.load(Relaxed) as f64 / 1e9,
            ),
        );
    }
}
