//! The metrics, in Prometheus's text format. Most are fields of INFO, so the two always agree.

use std::fmt::{Display, Write};

use Kind::{Counter, Gauge};

use super::Reading;
use crate::base::version::{REDIS_VERSION, VERSION};
use crate::engine::core::Core;
use crate::state::stats::{CommandFigures, LoanFigures, LoansByCause, error_counts};

#[derive(Clone, Copy)]
enum Kind {
    Counter,
    Gauge,
    Histogram,
}

/// A field of INFO, its metric's name after `shardis_`, its kind and its help.
type Source = (&'static str, &'static str, Kind, &'static str);

#[rustfmt::skip]
const FIELDS: &[Source] = &[
    ("uptime_in_seconds", "uptime_seconds", Gauge, "Time since the start."),
    ("shards", "shards", Gauge, "Shards."),
    ("connected_clients", "connected_clients", Gauge, "Open connections."),
    ("maxclients", "max_clients", Gauge, "The setting maxclients."),
    ("blocked_clients", "blocked_clients", Gauge, "Clients that are blocked or paused."),
    ("pubsub_clients", "pubsub_clients", Gauge, "Clients with subscriptions."),
    ("tracking_clients", "tracking_clients", Gauge, "Clients with tracking on."),
    ("total_connections_received", "connections_received_total", Counter, "Connections accepted."),
    ("rejected_connections", "rejected_connections_total", Counter, "Connections turned away."),
    ("evicted_clients", "evicted_clients_total", Counter, "Clients closed for maxmemory-clients."),
    ("client_query_buffer_limit_disconnections", "query_buffer_disconnections_total", Counter, "Clients closed for too much input."),
    ("client_output_buffer_limit_disconnections", "output_buffer_disconnections_total", Counter, "Clients closed for too much unread output."),
    ("acl_access_denied_auth", "auth_failures_total", Counter, "Logins refused."),
    ("total_commands_processed", "commands_processed_total", Counter, "Commands run."),
    ("total_error_replies", "error_replies_total", Counter, "Errors sent."),
    ("total_net_input_bytes", "net_input_bytes_total", Counter, "Bytes received from clients."),
    ("total_net_output_bytes", "net_output_bytes_total", Counter, "Bytes sent to clients."),
    ("used_cpu_user", "cpu_user_seconds_total", Counter, "Processor time in the server."),
    ("used_cpu_sys", "cpu_sys_seconds_total", Counter, "Processor time in the kernel."),
    ("used_memory", "memory_used_bytes", Gauge, "Memory in use."),
    ("used_memory_rss", "memory_rss_bytes", Gauge, "Resident memory."),
    ("used_memory_peak", "memory_peak_bytes", Gauge, "The most memory ever in use."),
    ("maxmemory", "memory_max_bytes", Gauge, "The setting maxmemory; 0 for no limit."),
    ("mem_fragmentation_ratio", "memory_fragmentation_ratio", Gauge, "Resident memory over memory in use."),
    ("keyspace_hits", "keyspace_hits_total", Counter, "Lookups that found their key."),
    ("keyspace_misses", "keyspace_misses_total", Counter, "Lookups that did not."),
    ("expired_keys", "expired_keys_total", Counter, "Keys removed for their deadline."),
    ("evicted_keys", "evicted_keys_total", Counter, "Keys removed for maxmemory."),
    ("pubsub_channels", "pubsub_channels", Gauge, "Channels with subscribers."),
    ("shard_tickets", "tickets_total", Counter, "Tickets taken for work that spans shards."),
    ("shard_loans", "loans_total", Counter, "Times that a shard was lent for joint work."),
    ("rdb_changes_since_last_save", "rdb_changes_since_last_save", Gauge, "Changes that no snapshot has."),
    ("rdb_bgsave_in_progress", "rdb_bgsave_in_progress", Gauge, "1 while a snapshot is written."),
    ("rdb_last_save_time", "rdb_last_save_timestamp_seconds", Gauge, "When the last snapshot was saved."),
    ("rdb_last_bgsave_status", "rdb_last_bgsave_status", Gauge, "0 if the last snapshot failed."),
    ("aof_enabled", "aof_enabled", Gauge, "1 if the append-only file is on."),
    ("aof_rewrite_in_progress", "aof_rewrite_in_progress", Gauge, "1 while it is rewritten."),
    ("aof_last_write_status", "aof_last_write_status", Gauge, "0 if the last write to it failed."),
    ("aof_last_bgrewrite_status", "aof_last_bgrewrite_status", Gauge, "0 if its last rewrite failed."),
    ("aof_current_size", "aof_size_bytes", Gauge, "Its size."),
    ("role", "is_master", Gauge, "1 on a primary and 0 on a replica."),
    ("connected_slaves", "connected_replicas", Gauge, "Replicas."),
    ("master_link_status", "master_link_up", Gauge, "On a replica, 1 while it is linked to its primary."),
    ("master_repl_offset", "replication_offset_bytes", Gauge, "The position in the replication stream."),
    ("master_last_io_seconds_ago", "master_silence_seconds", Gauge, "On a replica, the time since it heard from its primary; -1 without a link."),
    ("mem_total_replication_buffers", "replication_buffer_bytes", Gauge, "The backlog, and what replicas are owed beyond it."),
    ("total_net_repl_input_bytes", "replication_input_bytes_total", Counter, "Bytes received from a primary."),
    ("total_net_repl_output_bytes", "replication_output_bytes_total", Counter, "Bytes sent to replicas."),
    ("sync_full", "full_syncs_total", Counter, "Full syncs that replicas have asked for."),
    ("sync_partial_ok", "partial_syncs_total", Counter, "Partial syncs granted."),
    ("sync_partial_err", "partial_syncs_refused_total", Counter, "Partial syncs refused."),
];

const DATABASE_FIELDS: &[Source] = &[
    ("keys", "db_keys", Gauge, "Keys in a database."),
    ("expires", "db_keys_expiring", Gauge, "Keys with a deadline in a database."),
];

const SHARD_FIELDS: &[Source] = &[
    ("keys", "shard_keys", Gauge, "Keys in a shard."),
    ("clients", "shard_clients", Gauge, "Connections on a shard's thread."),
    ("calls", "shard_calls_total", Counter, "Commands that a shard's thread has run."),
    ("used_cpu", "shard_cpu_seconds_total", Counter, "Processor time of a shard's thread."),
];

const REPLICA_FIELDS: &[Source] = &[
    ("offset", "replica_offset_bytes", Gauge, "The position that a replica has acknowledged."),
    ("lag", "replica_silence_seconds", Gauge, "The time since a replica was heard from."),
];

const DURATION_BOUNDS_NS: [u64; 8] =
    [1_000, 10_000, 100_000, 1_000_000, 10_000_000, 100_000_000, 1_000_000_000, 10_000_000_000];

#[derive(Default)]
struct Page(String);

impl Page {
    fn family(&mut self, name: &str, kind: Kind, help: &str) {
        let kind = match kind {
            Counter => "counter",
            Gauge => "gauge",
            Kind::Histogram => "histogram",
        };
        _ = writeln!(self.0, "# HELP shardis_{name} {help}\n# TYPE shardis_{name} {kind}");
    }

    fn sample(&mut self, name: &str, labels: &[(&str, &str)], value: impl Display) {
        let escaped =
            |text: &str| text.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n");
        let labels = labels.iter().map(|(label, text)| format!("{label}=\"{}\"", escaped(text)));
        _ = match Vec::from_iter(labels).join(",") {
            none if none.is_empty() => writeln!(self.0, "shardis_{name} {value}"),
            labels => writeln!(self.0, "shardis_{name}{{{labels}}} {value}"),
        };
    }

    fn single(&mut self, name: &str, kind: Kind, help: &str, value: impl Display) {
        self.family(name, kind, help);
        self.sample(name, &[], value);
    }

    fn write_info(&mut self, info: &str) {
        let fields: Vec<_> = info.lines().filter_map(|line| line.split_once(':')).collect();
        for &(field, name, kind, help) in FIELDS {
            match fields.iter().find(|(found, _)| *found == field).map(|&(_, value)| value) {
                Some("ok" | "up" | "master") => self.single(name, kind, help, 1),
                Some("err" | "down" | "slave") => self.single(name, kind, help, 0),
                Some(number) => self.single(name, kind, help, number),
                None => {}
            }
        }
        self.write_rows(&fields, "db", DATABASE_FIELDS);
        self.write_rows(&fields, "shard", SHARD_FIELDS);
        self.write_rows(&fields, "slave", REPLICA_FIELDS);
    }

    /// From lines such as `db0:keys=1,expires=0`, where `label` is `db`.
    fn write_rows(&mut self, fields: &[(&str, &str)], label: &str, sources: &[Source]) {
        for &(field, name, kind, help) in sources {
            self.family(name, kind, help);
            for (title, row) in fields {
                let number = title.strip_prefix(label).filter(|rest| rest.parse::<usize>().is_ok());
                let value = row.split(',').find_map(|it| it.strip_prefix(field)?.strip_prefix('='));
                if let Some((number, value)) = number.zip(value) {
                    self.sample(name, &[(label, number)], value);
                }
            }
        }
    }

    fn write_loans<'a>(
        &mut self,
        kind: &str,
        label: &str,
        all: impl Iterator<Item = (&'a str, &'a LoanFigures)> + Clone,
    ) {
        let mut for_each = |name, help, value: fn(&LoanFigures) -> f64| {
            let name = format!("{kind}_{name}");
            self.family(&name, Counter, help);
            all.clone().for_each(|(cause, it)| self.sample(&name, &[(label, cause)], value(it)));
        };
        for_each("loans_total", "Jobs that held several shards.", |it| it.loans as f64);
        for_each("all_shard_loans_total", "Jobs that held every shard.", |it| {
            it.all_shard_loans as f64
        });
        for_each("loan_wait_seconds_total", "Time that lent shards waited.", |it| {
            it.waited_ns as f64 / 1e9
        });
    }

    fn write_commands(&mut self, all: &[CommandFigures]) {
        let mut per_command = |name, help, value: fn(&CommandFigures) -> f64| {
            self.family(name, Counter, help);
            all.iter()
                .for_each(|it| self.sample(name, &[("cmd", it.command.spec.name)], value(it)));
        };
        per_command("commands_total", "Calls of a command.", |it| it.calls as f64);
        per_command("commands_failed_total", "Calls that ran and failed.", |it| it.failed as f64);
        per_command("commands_rejected_total", "Calls that were refused.", |it| it.rejected as f64);
        per_command("commands_seconds_total", "Time in a command.", |it| it.total_ns as f64 / 1e9);

        self.family("command_duration_seconds", Kind::Histogram, "How long calls took.");
        for figures in all {
            let Some(histogram) = &figures.histogram else { continue };
            let command = ("cmd", figures.command.spec.name);
            let buckets = DURATION_BOUNDS_NS
                .map(|ns| ((ns as f64 / 1e9).to_string(), histogram.count_between(0, ns)));
            for (bound, calls) in buckets.into_iter().chain([("+Inf".into(), histogram.len())]) {
                self.sample("command_duration_seconds_bucket", &[command, ("le", &bound)], calls);
            }
            let seconds = histogram.mean() * histogram.len() as f64 / 1e9;
            self.sample("command_duration_seconds_sum", &[command], seconds);
            self.sample("command_duration_seconds_count", &[command], histogram.len());
        }
    }
}

pub fn write(core: &Core, reading: Option<&Reading>, is_ready: bool) -> String {
    let (mut page, monitoring) = (Page::default(), &core.monitoring);
    page.family("build_info", Gauge, "The version, and the Redis version that it answers as.");
    page.sample("build_info", &[("version", VERSION), ("redis_version", REDIS_VERSION)], 1);
    page.single("ready", Gauge, "0 while the readiness check fails.", u8::from(is_ready));
    let is_busy = core.busy.kind().is_some();
    page.single("script_busy", Gauge, "1 while clients are answered BUSY.", u8::from(is_busy));
    let slow_calls = monitoring.slowlog.total();
    page.single("slow_commands_total", Counter, "Calls put in the slow log.", slow_calls);

    page.family("errors_total", Counter, "Errors sent, by their first word.");
    for (code, count) in error_counts(&core.stats) {
        page.sample("errors_total", &[("code", &code)], count);
    }
    page.family("latency_spike_seconds", Gauge, "An event's latest spike.");
    for history in monitoring.latency.all() {
        let seconds = history.latest().ms as f64 / 1e3;
        page.sample("latency_spike_seconds", &[("event", history.event.name)], seconds);
    }
    page.write_commands(&Vec::from_iter(core.monitoring.command_figures(
        &core.stats,
        core.registry.all.iter().copied(),
        true,
    )));

    let LoansByCause { commands, scripts } = core.stats.loans();
    page.write_loans("command", "cmd", commands.iter().map(|(name, it)| (*name, it)));
    page.write_loans("script", "script", scripts.iter().map(|(name, it)| (&**name, it)));

    if let Some(Reading { info, taken }) = reading {
        let help = "The age of the figures that need the shards.";
        page.single("figures_age_seconds", Gauge, help, taken.elapsed().as_secs_f64());
        page.write_info(info);
    }
    page.0
}
