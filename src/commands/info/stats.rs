//! The Stats section: counts since the start, or since CONFIG RESETSTAT.

use super::{Report, memory};
use crate::commands::migrate;
use crate::state::stats::Counter;
use crate::state::subscriptions::Topic;

pub fn write(report: &mut Report) {
    let stats = &report.server.core.stats;
    // Links to primaries and replicas are not on the shards' threads, and have counts of their own.
    let links = report.server.replication.state().stats;
    for &(counter, name) in Counter::ALL {
        let on_links = match counter {
            Counter::InputBytes => links.input.bytes,
            Counter::OutputBytes => links.output.bytes,
            Counter::OutputBufferDisconnections => links.overflows,
            _ => 0,
        };
        report.field(name, stats.total(counter) + on_links);
    }
    let loans = stats.loans().total();
    report.field("all_shard_loans", loans.all_shard_loans);
    report.field("shard_loan_wait_usec", loans.waited_ns / 1000);
    report.field("instantaneous_ops_per_sec", stats.rate(Counter::Commands).round());
    for (name, counter, on_links) in [
        ("instantaneous_input_kbps", Counter::InputBytes, links.input),
        ("instantaneous_output_kbps", Counter::OutputBytes, links.output),
    ] {
        let rate = stats.rate(counter) / 1024.0 + on_links.kibibytes_per_second();
        report.field(name, format!("{rate:.2}"));
    }
    report.field("instantaneous_eventloop_cycles_per_sec", stats.rate(Counter::Turns).round());
    // Nothing that Shardis serves with is done by forking.
    report.field("total_forks", 0);
    report.field("latest_fork_usec", 0);
    super::replication::write_stats(report, &links);
    memory::write_stats(report);
    report.shard_total("keyspace_hits", |stats| stats.keyspace_hits);
    report.shard_total("keyspace_misses", |stats| stats.keyspace_misses);
    let listeners = report.shards[0].listeners;
    for (topic, name) in
        Topic::ALL.into_iter().zip(["pubsub_channels", "pubsub_patterns", "pubsubshard_channels"])
    {
        report.field(name, listeners.names[topic as usize]);
    }
    report.field("migrate_cached_sockets", migrate::cached_links());
    report.shard_sum("tracking_total_keys", |shard| shard.tracked_keys);
    report.shard_sum("tracking_total_items", |shard| shard.tracked_items);
    report.field("tracking_total_prefixes", listeners.prefixes);
    let longest_ns = report.shards.iter().map(|shard| shard.stats.rehash_step_max_ns).max();
    report.field("rehash_step_max_usec", longest_ns.unwrap_or(0).div_ceil(1000));
}
