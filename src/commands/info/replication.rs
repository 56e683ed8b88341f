//! The Replication section.

use super::Report;
use crate::base::clock;
use crate::base::ids::StreamId;
use crate::features::replication::downstream::Stage;
use crate::features::replication::failover::Phase;
use crate::features::replication::upstream::{LinkState, Upstream};
use crate::features::replication::{State, Stats};

pub fn write(report: &mut Report) {
    let (config, state) = (report.server.core.config(), report.server.replication.state());
    report.field("role", if state.upstream.is_some() { "slave" } else { "master" });
    state.upstream.as_ref().inspect(|upstream| write_upstream(report, &state, upstream));
    report.field("connected_slaves", state.replicas.len());
    state.good_replicas().inspect(|count| report.field("min_slaves_good_slaves", count));
    for (index, replica) in state.replicas.values().enumerate() {
        let (stage, lag) = match replica.stage {
            Stage::AwaitingSnapshot | Stage::Saving => ("wait_bgsave", 0),
            Stage::Transferring | Stage::AwaitingFirstAck => ("send_bulk", 0),
            Stage::Online => ("online", replica.lag().as_secs()),
        };
        let (ip, port, offset) = (replica.ip(), replica.handshake.port, replica.acked_offset);
        report.field(
            &format!("slave{index}"),
            format!("ip={ip},port={port},state={stage},offset={offset},lag={lag}"),
        );
    }
    report.field(
        "master_failover_state",
        match state.failover {
            Phase::Idle => "no-failover",
            Phase::AwaitingReplica(_) => "waiting-for-sync",
            Phase::HandingOver => "failover-in-progress",
        },
    );
    let history = &state.history;
    report.field("master_replid", history.position.id);
    report.field("master_replid2", history.previous.map_or(StreamId::NONE, |(id, _)| id));
    report.field("master_repl_offset", history.position.offset);
    report
        .field("second_repl_offset", history.previous.map_or(-1, |(_, end)| end.cast_signed() + 1));
    let kept = history.backlog.as_ref().map(|backlog| backlog.range());
    report.field("repl_backlog_active", u8::from(kept.is_some()));
    report.field("repl_backlog_size", config.replication.backlog_bytes);
    report.field("repl_backlog_first_byte_offset", kept.as_ref().map_or(0, |kept| kept.start + 1));
    report.field("repl_backlog_histlen", kept.map_or(0, |kept| kept.end - kept.start));
}

fn write_upstream(report: &mut Report, state: &State, upstream: &Upstream) {
    let (config, is_up) = (report.server.core.config(), upstream.link == LinkState::Connected);
    let (offset, silent_seconds) =
        (state.history.position.offset, clock::since(upstream.heard_ns).as_secs());
    report.field("master_host", &upstream.primary.host);
    report.field("master_port", upstream.primary.port);
    report.field("master_link_status", if is_up { "up" } else { "down" });
    report
        .field("master_last_io_seconds_ago", if is_up { silent_seconds.cast_signed() } else { -1 });
    report.field("master_sync_in_progress", u8::from(upstream.link == LinkState::Syncing));
    report
        .field("slave_read_repl_offset", offset + if is_up { upstream.unapplied_bytes } else { 0 });
    report.field("slave_repl_offset", offset);
    if upstream.link == LinkState::Syncing {
        let read = upstream.read_bytes - upstream.transfer_start;
        let total = upstream.transfer_bytes.unwrap_or(0);
        report.field("master_sync_total_bytes", total);
        report.field("master_sync_read_bytes", read);
        report.field("master_sync_left_bytes", total.saturating_sub(read));
        report.field("master_sync_perc", format!("{:.2}", super::percent(read, total)));
        report.field("master_sync_last_io_seconds_ago", silent_seconds);
    }
    if !is_up {
        let seconds = upstream.down_for().map_or(-1, |time| time.as_secs().cast_signed());
        report.field("master_link_down_since_seconds", seconds);
    }
    report.field("slave_priority", config.replication.priority);
    report.field("slave_read_only", u8::from(config.replication.is_read_only));
    report.field("replica_announced", u8::from(config.replication.is_announced));
}

/// Its part of the Stats section.
pub fn write_stats(report: &mut Report, stats: &Stats) {
    report.field("total_net_repl_input_bytes", stats.input.bytes);
    report.field("total_net_repl_output_bytes", stats.output.bytes);
    for (name, traffic) in [
        ("instantaneous_input_repl_kbps", stats.input),
        ("instantaneous_output_repl_kbps", stats.output),
    ] {
        report.field(name, format!("{:.2}", traffic.kibibytes_per_second()));
    }
    report.field("sync_full", stats.full_syncs);
    report.field("sync_partial_ok", stats.partial_syncs);
    report.field("sync_partial_err", stats.refused_partial_syncs);
}
