//! LATENCY: the spikes that the latency monitor has seen, and each command's histogram.

use std::fmt::Write;

use hdrhistogram::Histogram;
use shardis_shard::command::Arity;

use super::client::OTHER_CONNECTIONS;
use super::prelude::*;
use super::server::ConnectionHandler;
use crate::base::clock;
use crate::state::monitoring::latency::{History, Spike};

const fn entry(name: &'static str, arity: Arity, run: ConnectionHandler) -> ConnectionCommand {
    ConnectionCommand::new(name, arity, run).flags(OTHER_CONNECTIONS).tips(&[
        "nondeterministic_output",
        "request_policy:all_nodes",
        "response_policy:special",
    ])
}

pub const COMMANDS: &[ConnectionCommand] = &[
    ConnectionCommand::container("latency").about(Group::Server, "2.8.13", "Reports latencies."),
    entry("latency|latest", Exactly(2), latest).about(
        Group::Server,
        "2.8.13",
        "Gives each event's latest and worst spike.",
    ),
    entry("latency|history", Exactly(3), history)
        .about(Group::Server, "2.8.13", "Gives an event's recent spikes.")
        .syntax("event"),
    entry("latency|graph", Exactly(3), graph)
        .about(Group::Server, "2.8.13", "Draws an event's recent spikes.")
        .syntax("event"),
    entry("latency|doctor", Exactly(2), doctor).about(
        Group::Server,
        "2.8.13",
        "Sums up the spikes, with advice.",
    ),
    entry("latency|histogram", AtLeast(2), histogram)
        .about(Group::Server, "7.0.0", "Counts commands' calls by how long they took.")
        .syntax("[command ...]"),
    entry("latency|reset", AtLeast(2), reset)
        .about(Group::Server, "2.8.13", "Forgets the spikes of some events, or of all.")
        .syntax("[event ...]")
        .tips(&["request_policy:all_nodes", "response_policy:agg_sum"]),
];

fn reply_spike(spike: Spike, reply: &mut Reply) {
    reply.integer(spike.unix_seconds);
    reply.count(spike.ms as usize);
}

fn latest(
    _: &mut Session,
    context: &mut ThreadContext,
    _: &Args,
    reply: &mut Reply,
) -> CommandResult {
    let histories = context.core.monitoring.latency.all();
    reply.array(histories.len());
    for history in histories {
        reply.array(4);
        reply.bulk(history.event.name.as_bytes());
        reply_spike(history.latest(), reply);
        reply.count(history.worst_ms as usize);
    }
    Ok(())
}

fn history(
    _: &mut Session,
    context: &mut ThreadContext,
    args: &Args,
    reply: &mut Reply,
) -> CommandResult {
    let history = context.core.monitoring.latency.find(&args[2]);
    let spikes = history.map(|history| history.spikes).unwrap_or_default();
    reply.array(spikes.len());
    for spike in spikes {
        reply.array(2);
        reply_spike(spike, reply);
    }
    Ok(())
}

fn reset(
    _: &mut Session,
    context: &mut ThreadContext,
    args: &Args,
    reply: &mut Reply,
) -> CommandResult {
    let is_chosen =
        |name: &[u8]| args.len() == 2 || args.from(2).any(|arg| arg.eq_ignore_ascii_case(name));
    reply.count(context.core.monitoring.latency.forget(is_chosen));
    Ok(())
}

fn age(spike: Spike) -> String {
    match (clock::unix_micros() / 1_000_000 - spike.unix_seconds).max(0) {
        seconds @ ..60 => format!("{seconds}s"),
        seconds @ ..3600 => format!("{}m", seconds / 60),
        seconds @ ..86_400 => format!("{}h", seconds / 3600),
        seconds => format!("{}d", seconds / 86_400),
    }
}

/// The lowest and the highest of the recent spikes.
fn extremes_ms(history: &History) -> (u64, u64) {
    let all = history.spikes.iter().map(|spike| spike.ms);
    all.fold((u64::MAX, 0), |(low, high), ms| (low.min(ms), high.max(ms)))
}

fn graph(
    _: &mut Session,
    context: &mut ThreadContext,
    args: &Args,
    reply: &mut Reply,
) -> CommandResult {
    const BAR_LEN_MAX: u64 = 56;
    let history = context.core.monitoring.latency.find(&args[2]).ok_or_else(|| {
        let name = quoted(&args[2], usize::MAX);
        CommandError::worded(&[b"ERR No samples available for event '", name, b"'"])
    })?;
    let ((low, high), name, worst) = (extremes_ms(&history), history.event.name, history.worst_ms);
    let mut text = format!("{name} - high {high} ms, low {low} ms (all time high {worst} ms)\n");
    for &spike in &history.spikes {
        let bar = "#".repeat((spike.ms * BAR_LEN_MAX).div_ceil(high) as usize);
        _ = writeln!(text, "{:>4} ago {:>7} ms {bar}", age(spike), spike.ms);
    }
    reply.verbatim(text.as_bytes());
    Ok(())
}

fn doctor(
    _: &mut Session,
    context: &mut ThreadContext,
    _: &Args,
    reply: &mut Reply,
) -> CommandResult {
    let (histories, config) = (context.core.monitoring.latency.all(), context.core.config());
    let (threshold_ms, slow_micros) =
        (config.monitoring.latency_threshold_ms, config.monitoring.slow_micros);
    let mut text = match (threshold_ms, histories.len()) {
        (0, _) => "The latency monitor is off. CONFIG SET latency-monitor-threshold <milliseconds> turns it on.\n".into(),
        (_, 0) => format!("Nothing has taken {threshold_ms} ms or more.\n"),
        (_, kinds) => format!("{kinds} kind(s) of event have taken {threshold_ms} ms or more.\n"),
    };
    for history in &histories {
        let (count, (low, high)) = (history.spikes.len(), extremes_ms(history));
        let mean = history.spikes.iter().map(|spike| spike.ms).sum::<u64>() / count as u64;
        _ = writeln!(
            text,
            "\n{}: {count} spike(s) of {low} to {high} ms, {mean} ms on average, the latest {} ago. The worst ever took {} ms.\n{}",
            history.event.name,
            age(history.latest()),
            history.worst_ms,
            history.event.advice,
        );
    }
    let slow_log_sees_less = u64::try_from(slow_micros).map_or(true, |it| it / 1000 > threshold_ms);
    if threshold_ms > 0 && !histories.is_empty() && slow_log_sees_less {
        text += "\nThe slow log may have missed these: lower slowlog-log-slower-than.\n";
    }
    reply.verbatim(text.as_bytes());
    Ok(())
}

fn histogram(
    _: &mut Session,
    context: &mut ThreadContext,
    args: &Args,
    reply: &mut Reply,
) -> CommandResult {
    let registry = context.core.registry;
    let mut is_chosen = vec![args.len() == 2; registry.all.len()];
    for command in args.from(2).filter_map(|name| registry.find_by_full_name(name)) {
        is_chosen[command.number] = true;
        command.subcommands.iter().for_each(|subcommand| is_chosen[subcommand.number] = true);
    }
    let chosen = registry.all.iter().copied().filter(|command| is_chosen[command.number]);
    reply.counted(Reply::map, |reply| {
        context
            .core
            .monitoring
            .command_figures(&context.core.stats, chosen, true)
            .filter_map(|figures| Some((figures.command.spec.name, figures.histogram?)))
            .inspect(|(name, histogram)| reply_histogram(name, histogram, reply))
            .count()
    });
    Ok(())
}

/// Gives the calls up to each power of two, from about a microsecond, that has calls of its own.
fn reply_histogram(name: &str, histogram: &Histogram<u64>, reply: &mut Reply) {
    reply.bulk(name.as_bytes());
    reply.map(2);
    reply.bulk(b"calls");
    reply.count(histogram.len() as usize);
    reply.bulk(b"histogram_usec");
    let mut steps: Vec<[u64; 2]> = Vec::new();
    for bound_ns in (10..u64::BITS).map(|power| histogram.highest_equivalent(1 << power)) {
        let calls = histogram.count_between(0, bound_ns);
        if calls > steps.last().map_or(0, |&[_, calls]| calls) {
            steps.push([bound_ns / 1000, calls]);
        }
        if calls == histogram.len() {
            break;
        }
    }
    reply.map(steps.len());
    steps.as_flattened().iter().for_each(|&number| reply.count(number as usize));
}
