//! The Persistence section.

use std::time::Duration;

use super::{Report, percent};
use crate::base::clock;
use crate::features::persistence::aof::Phase;
use crate::features::persistence::load::LoadProgress;
use crate::features::persistence::snapshot::Purpose;

pub fn write(report: &mut Report) {
    let status = report.server.persistence.status();
    let seconds = |duration: Option<Duration>| duration.map_or(-1, |it| it.as_secs() as i64);
    let verdict = |is_well: bool| if is_well { "ok" } else { "err" };
    let running_for = |is_rewrite: bool| {
        let running = status.snapshot.as_ref();
        let running = running.filter(|it| (it.purpose == Purpose::Rewrite) == is_rewrite);
        running.map(|running| clock::since(running.started_ns))
    };
    report.field("loading", u8::from(status.loading.is_some_and(|it| !it.is_aside)));
    report.field("async_loading", u8::from(status.loading.is_some_and(|it| it.is_aside)));
    // There is no fork, but dashboards follow a snapshot by these names.
    let (saved, keys, queued_bytes) =
        status.snapshot.as_ref().map_or((0, 0, 0), |it| (it.keys_saved, it.keys, it.queued_bytes));
    report.field("current_fork_perc", format!("{:.2}", percent(saved, keys)));
    report.field("current_save_keys_processed", saved);
    report.field("current_save_keys_total", keys);
    report.field("current_save_buffer_bytes", queued_bytes);
    let changes: u64 = report.shards.iter().map(|shard| shard.changes).sum();
    report.field("rdb_changes_since_last_save", changes.saturating_sub(status.saved_changes));
    report.field("rdb_bgsave_in_progress", u8::from(running_for(false).is_some()));
    report.field("rdb_last_save_time", status.saved_at.0 / 1000);
    report.field("rdb_last_bgsave_status", verdict(status.saves.failures_in_a_row == 0));
    report.field("rdb_last_bgsave_time_sec", seconds(status.saves.last_duration));
    report.field("rdb_current_bgsave_time_sec", seconds(running_for(false)));
    report.field("rdb_saves", status.saves.count);
    report.field("rdb_last_load_keys_expired", status.last_load.expired);
    report.field("rdb_last_load_keys_loaded", status.last_load.stored);
    let longest_ns = report.shards.iter().map(|shard| shard.stats.snapshot_step_max_ns).max();
    report.field("snapshot_step_max_usec", longest_ns.unwrap_or(0).div_ceil(1000));

    let aof = report.server.persistence.aof.state();
    let is_put_off = status.rewrites.is_scheduled && !status.is_rewriting();
    report.field("aof_enabled", u8::from(aof.phase != Phase::Off));
    report.field("aof_rewrite_in_progress", u8::from(status.is_rewriting()));
    report.field("aof_rewrite_scheduled", u8::from(is_put_off));
    report.field("aof_last_rewrite_time_sec", seconds(status.rewrites.last_duration));
    report.field("aof_current_rewrite_time_sec", seconds(running_for(true)));
    report.field("aof_last_bgrewrite_status", verdict(status.rewrites.failures_in_a_row == 0));
    report.field("aof_rewrites", status.rewrites.count);
    report.field("aof_rewrites_consecutive_failures", status.rewrites.failures_in_a_row);
    report.field("aof_last_write_status", verdict(aof.failure().is_none()));
    if aof.phase != Phase::Off {
        report.field("aof_current_size", aof.current_bytes);
        report.field("aof_base_size", aof.base_bytes);
        report.field("aof_pending_rewrite", u8::from(is_put_off));
        report.field(
            "aof_buffer_length",
            aof.queued_bytes + report.server.core.journal.backlog_bytes(),
        );
        report.field("aof_pending_bio_fsync", u8::from(aof.is_syncing));
        report.field("aof_delayed_fsync", aof.delayed_fsyncs);
    }
    status.loading.inspect(|progress| write_loading(report, progress));
}

fn write_loading(report: &mut Report, progress: &LoadProgress) {
    let (loaded, total) = (progress.loaded_bytes, progress.total_bytes.unwrap_or(0));
    report.field("loading_start_time", progress.started.unix.0 / 1000);
    report.field("loading_total_bytes", total);
    report.field("loading_loaded_bytes", loaded);
    report.field("loading_loaded_perc", format!("{:.2}", percent(loaded, total)));
    let elapsed = clock::since(progress.started.monotonic_ns).as_secs_f64();
    let left = elapsed * total.saturating_sub(loaded) as f64 / loaded.max(1) as f64;
    report.field("loading_eta_seconds", left.ceil());
}
