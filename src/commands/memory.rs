//! MEMORY's subcommands that concern the whole server.

use super::client::EVERY_NODE;
use super::memory_report::MemoryReport;
use super::prelude::*;
use crate::base::allocator;
use crate::engine::deferred::DeferredReply;
use crate::io::service::Urgency;
use crate::state::clients::WaitKind;
use crate::state::monitoring::ShardFigures;

const REPORT_TIPS: &[&str] =
    &["nondeterministic_output", "request_policy:all_shards", "response_policy:special"];

pub const SERVER_COMMANDS: &[ServerCommand] = &[
    ServerCommand::new("memory|stats", Exactly(2), stats)
        .about(Group::Server, "4.0.0", "Breaks the server's memory down by use.")
        .route(Route::AllShards)
        .tips(REPORT_TIPS),
    ServerCommand::new("memory|doctor", Exactly(2), doctor)
        .about(Group::Server, "4.0.0", "Looks for problems with memory, and suggests remedies.")
        .route(Route::AllShards)
        .tips(REPORT_TIPS),
    ServerCommand::new("memory|malloc-stats", Exactly(2), malloc_stats)
        .about(Group::Server, "4.0.0", "Gives mimalloc's own statistics, in JSON.")
        .tips(REPORT_TIPS),
];

pub const CONNECTION_COMMANDS: &[ConnectionCommand] =
    &[ConnectionCommand::new("memory|purge", Exactly(2), purge)
        .about(Group::Server, "4.0.0", "Returns every empty page to the system at once.")
        .tips(EVERY_NODE)];

fn stats(runner: &mut Runner, _: &Args, reply: &mut Reply) -> CommandResult {
    let shards = ShardFigures::of_each(runner.db.shards());
    let memory = MemoryReport::take(Server::of(runner.context), &shards);
    let (allocator_ratio, allocator_bytes) = memory.beyond_use(memory.resident_data_bytes);
    let (ratio, bytes) = memory.beyond_use(memory.resident_bytes);
    let per_key = (memory.used_bytes - memory.startup_bytes).checked_div(memory.keys);
    let sizes = [
        ("peak.allocated", memory.peak_bytes),
        ("total.allocated", memory.used_bytes),
        ("startup.allocated", memory.startup_bytes),
        ("replication.backlog", memory.backlog_bytes),
        ("clients.slaves", memory.replica_bytes),
        ("clients.normal", memory.client_bytes),
        ("cluster.links", memory.bus_bytes),
        ("aof.buffer", memory.aof_bytes),
        ("lua.caches", memory.script_bytes),
        ("functions.caches", memory.function_bytes),
        ("overhead.total", memory.overhead_bytes()),
        ("keys.count", memory.keys),
        ("keys.bytes-per-key", per_key.unwrap_or(0)),
        ("dataset.bytes", memory.dataset_bytes()),
        ("allocator.allocated", memory.used_bytes),
        ("allocator.resident", memory.resident_data_bytes),
    ];
    let sizes = sizes.map(|(name, bytes)| (name, bytes as i64));
    let excesses =
        [("allocator-fragmentation.bytes", allocator_bytes), ("fragmentation.bytes", bytes)];
    let ratios = [
        ("dataset.percentage", memory.dataset_percent()),
        ("peak.percentage", memory.peak_percent()),
        ("allocator-fragmentation.ratio", allocator_ratio),
        ("fragmentation", ratio),
    ];
    reply.map(sizes.len() + excesses.len() + ratios.len() + memory.databases.len());
    for (name, number) in sizes.into_iter().chain(excesses) {
        reply.bulk(name.as_bytes());
        reply.integer(number);
    }
    for (name, ratio) in ratios {
        reply.bulk(name.as_bytes());
        reply.double(ratio);
    }
    for database in &memory.databases {
        reply.bulk(format!("db.{}", database.number).as_bytes());
        reply.map(2);
        reply.bulk(b"overhead.hashtable.main");
        reply.count(database.table_bytes);
        reply.bulk(b"overhead.hashtable.expires");
        reply.count(database.deadline_bytes);
    }
    Ok(())
}

fn doctor(runner: &mut Runner, _: &Args, reply: &mut Reply) -> CommandResult {
    /// Smaller amounts are not worth anyone's attention.
    const NOTABLE_BYTES: usize = 16 << 20;
    let (server, shards) = (Server::of(runner.context), runner.db.shards());
    let memory = MemoryReport::take(server, &ShardFigures::of_each(shards));
    let settings = shards[0].memory_settings();
    let (used, mib) = (memory.used_bytes, |bytes: usize| bytes >> 20);
    let is_notable = |bytes: usize| bytes > NOTABLE_BYTES.max(used / 4);
    let mut findings = Vec::new();
    if server
        .core
        .admission_flags
        .raised()
        .has(crate::state::admission_flags::AdmissionFlag::OutOfMemory)
    {
        findings.push(format!(
            "Writes are refused: the server is past maxmemory, and {} has no key to evict. Delete keys, raise maxmemory or change maxmemory-policy.",
            settings.policy.name()
        ));
    }
    let wasted = memory.resident_data_bytes.saturating_sub(used);
    if is_notable(wasted) {
        let remedy = if settings.defrags {
            "If that lasts, large collections are holding sparse pages: copy them to new keys, or raise active-defrag-max-scan-fields."
        } else {
            "Set activedefrag to yes."
        };
        findings.push(format!("{} MiB are resident but unused. {remedy}", mib(wasted)));
    }
    for (bytes, holder, remedy) in [
        (
            memory.client_bytes,
            "Clients",
            "Look for a high tot-mem in CLIENT LIST, or set maxmemory-clients.",
        ),
        (
            memory.not_counted_bytes,
            "The journal, snapshots and replicas",
            "Look for a slow disk or a slow replica.",
        ),
        (
            memory.script_bytes + memory.function_bytes,
            "Scripts and functions",
            "Pass values as arguments, so that fewer scripts are cached.",
        ),
    ] {
        if is_notable(bytes) {
            findings.push(format!("{holder} hold {} MiB. {remedy}", mib(bytes)));
        }
    }
    if memory.peak_bytes > used + NOTABLE_BYTES.max(used / 2) {
        findings.push(format!(
            "The peak was {} MiB. Size the machine for that, or set maxmemory.",
            mib(memory.peak_bytes)
        ));
    }
    if findings.is_empty() {
        findings.push("Nothing is wrong with this server's memory.".into());
    }
    let summary =
        format!("{} MiB are in use and {} MiB resident.", mib(used), mib(memory.resident_bytes));
    reply.verbatim(format!("{summary}\n{}\n", findings.join("\n")).as_bytes());
    Ok(())
}

fn malloc_stats(_: &mut Runner, _: &Args, reply: &mut Reply) -> CommandResult {
    reply.verbatim(&allocator::statistics());
    Ok(())
}

fn purge(
    session: &mut Session,
    context: &mut ThreadContext,
    _: &Args,
    reply: &mut Reply,
) -> CommandResult {
    let server = Server::of(context);
    match DeferredReply::new(session, server.coordinator, WaitKind::Bounded) {
        Some(deferred) => server.core.service.spawn(Urgency::Bulk, move || async move {
            purge_every_thread(server).await;
            deferred.send(|reply| reply.ok());
        }),
        None => {
            allocator::purge();
            reply.ok();
        }
    }
    Ok(())
}

/// For a task of the service executor. Only a page's own thread can give it up.
async fn purge_every_thread(server: &'static Server) {
    for shard in server.core.map.all().iter() {
        let (give, purged) = server.core.service.oneshot();
        let purge = move |runner: &mut Runner| {
            runner.db.shards_mut().iter_mut().for_each(|shard| shard.release_empty_pages());
            allocator::purge();
            give(());
        };
        server.coordinator.on_shards([(shard, Box::new(purge) as _)]);
        purged.await;
    }
    allocator::purge();
}
