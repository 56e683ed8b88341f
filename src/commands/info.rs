//! INFO, with Redis's field names. A field that Shardis has no true value for is left out.

use std::collections::HashSet;
use std::fmt::{Display, Write};
use std::sync::atomic::Ordering::Relaxed;

use shardis_shard::keyspace::ShardStats;
use shardis_shard::{Shard, UnixMs, dict};

use super::prelude::*;
use crate::pubsub::{Companion, Hub, Topic};
use crate::scripting::{Dialect, cache, functions};
use crate::server::{REDIS_VERSION, Server, VERSION};
use crate::stats::Counter;
use crate::{allocator, clock, os};

pub const COMMANDS: &[ServerCommand] = &[ServerCommand::new("info", AtLeast(1), info)
    .about(Group::Server, "1.0.0", "Reports the server's state and statistics.")
    .syntax("[section ...]")
    .flags(&[Loading, Stale])
    .route(Route::AllShards)
    .categories(&[shardis_shard::command::Category::Dangerous])
    .tips(&["nondeterministic_output", "request_policy:all_shards", "response_policy:special"])];

type Section = fn(&mut Report);

const SECTIONS: &[(&str, Section)] = &[
    ("Server", server),
    ("Clients", clients),
    ("Memory", memory),
    ("Persistence", persistence),
    ("Stats", stats),
    ("Replication", replication),
    ("CPU", cpu),
    ("Cluster", cluster),
    ("Keyspace", keyspace),
];

struct Report<'a> {
    server: &'static Server,
    shards: &'a [Box<Shard>],
    hub: &'a Hub,
    now: UnixMs,
    text: String,
}

impl Report<'_> {
    /// A value cannot start a line of its own, whatever a path in it holds.
    fn field(&mut self, name: &str, value: impl Display) {
        _ = write!(self.text, "{name}:{}\r\n", value.to_string().replace(char::is_control, " "));
    }

    fn size(&mut self, name: &str, bytes: usize) {
        self.field(name, bytes);
        let units = ["K", "M", "G", "T"].into_iter().zip((1..).map(|power| 1024f64.powi(power)));
        let unit = units.take_while(|&(_, scale)| scale <= bytes as f64).last();
        let human = unit.map_or(format!("{bytes}B"), |(unit, scale)| {
            format!("{:.2}{unit}", bytes as f64 / scale)
        });
        self.field(&format!("{name}_human"), human);
    }

    fn shard_total(&mut self, name: &str, counter: fn(&ShardStats) -> u64) {
        self.field(name, self.shards.iter().map(|shard| counter(&shard.stats)).sum::<u64>());
    }
}

fn info(runner: &mut Runner, args: &Args, reply: &mut Reply) -> CommandResult {
    let asks_for = |name: &str| args.from(1).any(|section| section.is(name));
    let wants_all = args.len() == 1 || ["default", "all", "everything"].into_iter().any(asks_for);
    let mut report = Report {
        server: runner.post.server,
        shards: runner.db.shards(),
        hub: Hub::of(&runner.db),
        now: runner.db.now(),
        text: String::new(),
    };
    for (title, section) in SECTIONS.iter().filter(|(title, _)| wants_all || asks_for(title)) {
        let gap = if report.text.is_empty() { "" } else { "\r\n" };
        _ = write!(report.text, "{gap}# {title}\r\n");
        section(&mut report);
    }
    reply.verbatim(report.text.as_bytes());
    Ok(())
}

fn server(report: &mut Report) {
    let config = report.server.config();
    let uptime_seconds = clock::monotonic_ns() / 1_000_000_000;
    report.field("redis_version", REDIS_VERSION);
    report.field("shardis_version", VERSION);
    report.field("redis_mode", "standalone");
    report.field("os", format!("Linux {} {}", os::kernel_release(), std::env::consts::ARCH));
    report.field("arch_bits", usize::BITS);
    report.field("multiplexing_api", "io_uring");
    report.field("process_id", std::process::id());
    report.field("run_id", &report.server.run_id);
    report.field("tcp_port", config.port);
    report.field("server_time_usec", clock::unix_micros());
    report.field("uptime_in_seconds", uptime_seconds);
    report.field("uptime_in_days", uptime_seconds / 86_400);
    report.field("executable", std::env::current_exe().unwrap_or_default().display());
    report.field("config_file", config.file.clone().unwrap_or_default().display());
    report.field("shards", config.shards);
}

fn clients(report: &mut Report) {
    let clients = &report.server.clients;
    report.field("connected_clients", clients.count());
    report.field("maxclients", report.server.config().maxclients);
    report.field("blocked_clients", clients.blocked.load(Relaxed));
    report.field("tracking_clients", report.hub.trackers.len());
    let (mut subscribed, mut watching, mut watched_keys) = (0, 0, HashSet::new());
    for client in clients.list() {
        let profile = client.profile();
        subscribed += usize::from(!profile.subscriptions.is_empty());
        watching += usize::from(profile.watch.is_some());
        watched_keys.extend(profile.watch.iter().flat_map(|watch| &watch.keys).cloned());
    }
    report.field("pubsub_clients", subscribed);
    report.field("watching_clients", watching);
    report.field("total_watched_keys", watched_keys.len());
    let waited = report.shards.iter().map(|shard| shard.waited_keys());
    let (all, on_loss) = waited.fold((0, 0), |sum, keys| (sum.0 + keys.0, sum.1 + keys.1));
    report.field("total_blocking_keys", all);
    report.field("total_blocking_keys_on_nokey", on_loss);
}

fn memory(report: &mut Report) {
    let entry_bytes: usize = report.shards.iter().map(|shard| shard.entry_bytes()).sum();
    let used = allocator::allocated_bytes() + dict::mapped_bytes() + entry_bytes;
    report.size("used_memory", used);
    if let Some(resident) = os::proc_bytes("/proc/self/status", "VmRSS") {
        report.size("used_memory_rss", resident);
        report.field("mem_fragmentation_ratio", format!("{:.2}", resident as f64 / used as f64));
    }
    if let Some(total) = os::proc_bytes("/proc/meminfo", "MemTotal") {
        report.size("total_system_memory", total);
    }
    scripting_memory(report);
    report.size("maxmemory", 0);
    report.field("maxmemory_policy", "noeviction");
    report.field("mem_allocator", "mimalloc");
}

fn scripting_memory(report: &mut Report) {
    let [eval_bytes, function_bytes] = [Dialect::Eval, Dialect::Function].map(Dialect::used_bytes);
    let ((script_count, script_bytes), catalogue) = (cache::size(), functions::catalogue());
    report.size("used_memory_lua", eval_bytes);
    report.field("used_memory_vm_eval", eval_bytes);
    report.field("used_memory_scripts_eval", script_bytes);
    report.field("number_of_cached_scripts", script_count);
    report.field("number_of_functions", catalogue.function_count());
    report.field("number_of_libraries", catalogue.libraries.len());
    report.field("used_memory_vm_functions", function_bytes);
    report.size("used_memory_vm_total", eval_bytes + function_bytes);
    report.field("used_memory_functions", catalogue.source_bytes());
    report.size("used_memory_scripts", script_bytes + catalogue.source_bytes());
}

fn persistence(report: &mut Report) {
    report.field("loading", 0);
    report.field(
        "rdb_changes_since_last_save",
        report.shards.iter().map(|shard| shard.changes()).sum::<u64>(),
    );
    report.field("rdb_bgsave_in_progress", 0);
    report.field("aof_enabled", 0);
    report.field("aof_rewrite_in_progress", 0);
}

fn stats(report: &mut Report) {
    let stats = &report.server.stats;
    Counter::ALL.iter().for_each(|&(counter, name)| report.field(name, stats.total(counter)));
    report.field("instantaneous_ops_per_sec", stats.rate(Counter::Commands).round());
    report.field(
        "instantaneous_input_kbps",
        format!("{:.2}", stats.rate(Counter::InputBytes) / 1024.0),
    );
    report.field(
        "instantaneous_output_kbps",
        format!("{:.2}", stats.rate(Counter::OutputBytes) / 1024.0),
    );
    report.shard_total("expired_subkeys", |stats| stats.expired_subkeys);
    report.shard_total("expired_keys", |stats| stats.expired_keys);
    report.shard_total("keyspace_hits", |stats| stats.keyspace_hits);
    report.shard_total("keyspace_misses", |stats| stats.keyspace_misses);
    for (topic, name) in
        Topic::ALL.into_iter().zip(["pubsub_channels", "pubsub_patterns", "pubsubshard_channels"])
    {
        report.field(name, report.hub.topics[topic as usize].len());
    }
    let tracked = report.shards.iter().map(|shard| &Companion::of(shard).tracked);
    report.field(
        "tracking_total_keys",
        tracked.clone().map(|tracked| tracked.key_count()).sum::<usize>(),
    );
    report
        .field("tracking_total_items", tracked.map(|tracked| tracked.item_count()).sum::<usize>());
    report.field("tracking_total_prefixes", report.hub.prefixes.len());
    let longest_ns = report.shards.iter().map(|shard| shard.stats.rehash_step_max_ns).max();
    report.field("rehash_step_max_usec", longest_ns.unwrap_or(0).div_ceil(1000));
}

fn replication(report: &mut Report) {
    report.field("role", "master");
    report.field("connected_slaves", 0);
}

fn cpu(report: &mut Report) {
    let usage = os::Usage::of_process();
    report.field("used_cpu_sys", format!("{:.6}", usage.system.as_secs_f64()));
    report.field("used_cpu_user", format!("{:.6}", usage.user.as_secs_f64()));
}

fn cluster(report: &mut Report) {
    report.field("cluster_enabled", 0);
}

fn keyspace(report: &mut Report) {
    let mut per_shard: Vec<_> = report.shards.iter().map(|shard| shard.databases()).collect();
    for index in 0..report.server.config().databases {
        let (mut keys, mut expiring, mut subexpiry, mut ttl_sum_ms) = (0, 0, 0, 0i128);
        for summary in per_shard.iter_mut().filter_map(Iterator::next) {
            keys += summary.keys;
            expiring += summary.keys_with_deadline;
            subexpiry += summary.keys_with_expiring_fields;
            let mean_ttl_ms =
                summary.mean_deadline.map_or(0, |mean| mean.0.saturating_sub(report.now.0).max(0));
            ttl_sum_ms += i128::from(mean_ttl_ms) * summary.keys_with_deadline as i128;
        }
        if keys > 0 {
            let mean_ttl_ms = ttl_sum_ms.checked_div(expiring as i128).unwrap_or(0);
            report.field(
                &format!("db{index}"),
                format!(
                    "keys={keys},expires={expiring},avg_ttl={mean_ttl_ms},subexpiry={subexpiry}"
                ),
            );
        }
    }
}
