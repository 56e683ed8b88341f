//! SLOWLOG and MONITOR: which commands clients have run.

use shardis_shard::command::Flag;

use super::client::{EVERY_NODE, OTHER_CONNECTIONS};
use super::prelude::*;

const FLAGS: &[Flag] = &[Admin, Loading, Stale];

pub const CONNECTION_COMMANDS: &[ConnectionCommand] = &[
    ConnectionCommand::container("slowlog").about(Group::Server, "2.2.12", "Reads the slow log."),
    ConnectionCommand::new("slowlog|get", AtLeast(2), get)
        .about(Group::Server, "2.2.12", "Gives the latest slow calls: 10, or with -1 all of them.")
        .syntax("[count]")
        .flags(FLAGS)
        .tips(&["request_policy:all_nodes", "nondeterministic_output"]),
    ConnectionCommand::new("slowlog|len", Exactly(2), len)
        .about(Group::Server, "2.2.12", "Counts the calls in the slow log.")
        .flags(FLAGS)
        .tips(&["request_policy:all_nodes", "response_policy:agg_sum", "nondeterministic_output"]),
    ConnectionCommand::new("slowlog|reset", Exactly(2), reset)
        .about(Group::Server, "2.2.12", "Empties the slow log.")
        .flags(FLAGS)
        .tips(EVERY_NODE),
];

pub const SERVER_COMMANDS: &[ServerCommand] = &[ServerCommand::new("monitor", Exactly(1), monitor)
    .about(Group::Server, "1.0.0", "Shows every command as it runs.")
    .flags(OTHER_CONNECTIONS)
    .flags(&[Listens])
    .route(Route::AllShards)];

client_errors! {
    enum WatchingError {
        BadCount => "ERR count should be greater than or equal to -1",
        MonitorInTransaction => "ERR MONITOR isn't allowed for DENY BLOCKING client",
    }
}

fn get(
    _: &mut Session,
    context: &mut ThreadContext,
    args: &Args,
    reply: &mut Reply,
) -> CommandResult {
    let count = match args.get(2).map(Arg::integer) {
        _ if args.len() > 3 => return Err(CommandError::subcommand_syntax(args)),
        None => 10,
        Some(Ok(-1)) => usize::MAX,
        Some(Ok(count @ 0..)) => count as usize,
        Some(_) => return Err(WatchingError::BadCount.into()),
    };
    let entries = context.core.monitoring.slowlog.newest(count);
    reply.array(entries.len());
    for entry in entries {
        reply.array(6);
        reply.count(entry.id);
        reply.integer(entry.unix_seconds);
        reply.count(entry.duration.as_micros() as usize);
        reply.bulks(&entry.args);
        reply.bulk(entry.peer.as_bytes());
        reply.bulk(entry.client_name.as_bytes());
    }
    Ok(())
}

fn len(_: &mut Session, context: &mut ThreadContext, _: &Args, reply: &mut Reply) -> CommandResult {
    reply.count(context.core.monitoring.slowlog.len());
    Ok(())
}

fn reset(
    _: &mut Session,
    context: &mut ThreadContext,
    _: &Args,
    reply: &mut Reply,
) -> CommandResult {
    context.core.monitoring.slowlog.clear();
    reply.ok();
    Ok(())
}

fn monitor(runner: &mut Runner, _: &Args, reply: &mut Reply) -> CommandResult {
    if runner.is_in_transaction() {
        return Err(WatchingError::MonitorInTransaction.into());
    }
    // As in Redis, a monitor that asks again gets no answer.
    if !runner.caller().profile().is_monitor {
        runner.context.core.monitoring.set_monitor(runner.caller(), true);
        reply.ok();
    }
    Ok(())
}
