//! The Memory section, and the fields of Stats that count memory reclaimed.

use super::Report;
use crate::base::os;
use crate::commands::memory_report::MemoryReport;
use crate::features::scripting::{Dialect, cache, functions};

pub fn write(report: &mut Report) {
    let memory = MemoryReport::take(report.server, report.shards);
    report.size("used_memory", memory.used_bytes);
    report.size("used_memory_rss", memory.resident_bytes);
    report.size("used_memory_peak", memory.peak_bytes);
    report.field("used_memory_peak_perc", format!("{:.2}%", memory.peak_percent()));
    report.field("used_memory_overhead", memory.overhead_bytes());
    report.field("used_memory_startup", memory.startup_bytes);
    report.field("used_memory_dataset", memory.dataset_bytes());
    report.field("used_memory_dataset_perc", format!("{:.2}%", memory.dataset_percent()));
    report.field("allocator_allocated", memory.used_bytes);
    report.field("allocator_resident", memory.resident_data_bytes);
    if let Some(total) = os::proc_bytes("/proc/meminfo", "MemTotal") {
        report.size("total_system_memory", total);
    }
    scripting_memory(report);
    let settings = report.shards[0].memory_settings;
    report.size("maxmemory", settings.limit_bytes);
    report.field("maxmemory_policy", settings.policy.name());
    for (name, bytes) in [
        ("allocator_frag", memory.resident_data_bytes),
        ("mem_fragmentation", memory.resident_bytes),
    ] {
        let (ratio, excess) = memory.beyond_use(bytes);
        report.field(&format!("{name}_ratio"), format!("{ratio:.2}"));
        report.field(&format!("{name}_bytes"), excess);
    }
    report.field("mem_entry_pages_unused", memory.heap_waste_bytes);
    report.field("mem_not_counted_for_evict", memory.not_counted_bytes);
    report.field("mem_replication_backlog", memory.backlog_bytes);
    report.field("mem_total_replication_buffers", memory.backlog_bytes + memory.replica_bytes);
    report.field("mem_clients_slaves", memory.replica_bytes);
    report.field("mem_clients_normal", memory.client_bytes);
    report.field("mem_cluster_links", memory.bus_bytes);
    report.field("mem_aof_buffer", memory.aof_bytes);
    report.field("mem_allocator", "mimalloc");
    let defrag_percent = report.shards.iter().map(|shard| shard.defrag_cpu_percent).max();
    report.field("active_defrag_running", defrag_percent.unwrap_or(0));
    report.shard_sum("lazyfree_pending_objects", |shard| shard.garbage);
    report.shard_total("lazyfreed_objects", |stats| stats.lazyfreed_objects);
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

pub fn write_stats(report: &mut Report) {
    report.shard_total("expired_subkeys", |stats| stats.expired_subkeys);
    report.shard_total("expired_keys", |stats| stats.expired_keys);
    let sweep_ns: u64 = report.shards.iter().map(|shard| shard.stats.expiry_sweep_ns).sum();
    report.field("expire_cycle_cpu_milliseconds", sweep_ns / 1_000_000);
    report.shard_total("evicted_keys", |stats| stats.evicted_keys);
    report.field("current_eviction_exceeded_time", report.server.core.memory.exceeded_ms());
    report.shard_sum("slave_expires_tracked_keys", |shard| shard.local_deadlines);
    report.shard_total("active_defrag_hits", |stats| stats.defrag_hits);
    let longest_ns = report.shards.iter().map(|shard| shard.stats.background_step_max_ns).max();
    report.field("background_step_max_usec", longest_ns.unwrap_or(0).div_ceil(1000));
}
