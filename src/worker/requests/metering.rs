//! Counts, times and shows to monitors what a connection's own thread does with commands.

use shardis_shard::command::{Args, Flag, Reply, error_wording};
use shardis_shard::keyspace::Waiter;

use crate::base::clock;
use crate::engine::runner::{Call, Reach, ThreadContext};
use crate::state::clients::{Client, Session};
use crate::state::monitoring::MonitorEvent;
use crate::state::registry::CommandEntry;
use crate::state::stats::Sample;

/// Runs a command that needs no shard, and finishes its reply.
pub fn run_on_connection(
    command: &'static CommandEntry,
    session: &mut Session,
    context: &mut ThreadContext,
    args: &Args,
    reply: &mut Reply,
) {
    let (meter, monitoring) = (&context.counters.meter, &context.core.monitoring);
    let counter = meter.counter(command);
    let is_drawn = meter.draw(counter);
    let is_timed = is_drawn || args.byte_len() >= monitoring.timed_request_bytes();
    let start_ns = is_timed.then(clock::monotonic_ns);
    let result = context.run_on_connection(command, session, args, reply);
    reply.finish(&command.spec, result);
    counter.count_call();
    reply.error_wording().inspect(|wording| context.count_failure(command, wording));
    let Some(start_ns) = start_ns else { return };
    let sample = Sample { ns: clock::monotonic_ns() - start_ns, is_drawn };
    if context.record_time(command, sample) {
        monitoring.slowlog.add(command, args, &session.client, sample);
    }
    if monitoring.is_watched() {
        match &mut session.transaction {
            Some(transaction) if command.spec.has(Flag::RunsQueued) => {
                transaction.unshown_exec = Some(Box::new((command, args.iter().collect())))
            }
            _ => show_to_monitors(command, session, context, args),
        }
    }
}

/// Accounts for a command that has ceased to block. Without a `reply`, it was withdrawn.
pub fn account_for_waiter(
    waiter: &Waiter,
    reply: Option<&[u8]>,
    client: &Client,
    context: &ThreadContext,
) {
    let (_, args) = waiter.request();
    if let Some(wording) = waiter.refusal().filter(|_| reply.is_none()).and_then(error_wording) {
        return context.count_refusal(&args, wording);
    }
    let Ok(command) = context.core.registry.resolve(&args) else { return };
    context.counters.meter.counter(command).count_call();
    reply.and_then(error_wording).inspect(|wording| context.count_failure(command, wording));
    if let Some(sample) = waiter.attempt.get().map(|&(ns, is_drawn)| Sample { ns, is_drawn })
        && context.record_time(command, sample)
    {
        context.core.monitoring.slowlog.add(command, &args, client, sample);
    }
}

/// While anyone watches, every other command goes through its shard's queue. So the present time
/// lies after the connection's earlier commands and before its later ones.
pub fn show_to_monitors(
    command: &CommandEntry,
    session: &Session,
    context: &mut ThreadContext,
    args: &Args,
) {
    let (order_key, client) = (clock::now().into(), Some(&*session.client));
    context.show_to_monitors(&MonitorEvent { order_key, db: session.db, client, command, args });
}

/// Decides for a command that would be split among shards whether its shares are timed, or, while
/// anyone watches, keeps it whole.
#[inline]
pub fn plan_split(call: &mut Call, args: &Args, reach: &mut Reach, context: &ThreadContext) {
    let (meter, core) = (&context.counters.meter, context.core);
    match reach {
        Reach::One(_) | Reach::Any | Reach::Joint(_) => {}
        _ if core.monitoring.is_watched() => *reach = Reach::Joint(reach.shards(args, &core.map)),
        _ => {
            call.is_drawn = meter.draw(meter.counter(call.command))
                || args.byte_len() >= core.monitoring.timed_request_bytes()
        }
    }
}
