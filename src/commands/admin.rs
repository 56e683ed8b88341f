//! Commands on the process itself.

use std::sync::atomic::Ordering::Relaxed;

use super::prelude::*;
use crate::base::clock::{self, ScriptTime};
use crate::config::settings::persistence::ShutdownOptions;
use crate::engine::deferred::DeferredReply;
use crate::features::shutdown::ShutdownError;
use crate::state::clients::WaitKind;

pub const CONNECTION_COMMANDS: &[ConnectionCommand] = &[
    ConnectionCommand::new("time", Exactly(1), time)
        .about(Group::Server, "2.6.0", "Gives the Unix time in seconds and microseconds.")
        .flags(&[Loading, Stale, Fast])
        .tips(&["nondeterministic_output"]),
    ConnectionCommand::new("shutdown", AtLeast(1), shutdown)
        .about(Group::Server, "1.0.0", "Stops the server.")
        .syntax("[NOSAVE | SAVE] [NOW] [FORCE] [ABORT]")
        .flags(&[Admin, NoScript, Loading, Stale, NoMulti, AllowBusy]),
];

/// A script or a transaction sees one instant: that of its first call. Its stamp would not do, as a
/// whole batch shares that, and rate limiters tell requests apart by their microsecond.
fn time(
    session: &mut Session,
    _: &mut ThreadContext,
    _: &Args,
    reply: &mut Reply,
) -> CommandResult {
    let mut micros = clock::unix_micros();
    if session.is_nested {
        // A transaction's parts may be running on several threads.
        let shared = &session.client.activity.transaction_micros;
        let of_transaction = || shared.compare_exchange(0, micros, Relaxed, Relaxed).err();
        micros = ScriptTime::micros(micros).or_else(of_transaction).unwrap_or(micros);
    }
    reply.bulks(&[micros / 1_000_000, micros % 1_000_000].map(|part| part.to_string()));
    Ok(())
}

fn shutdown(
    session: &mut Session,
    context: &mut ThreadContext,
    args: &Args,
    reply: &mut Reply,
) -> CommandResult {
    if args.len() == 2 && args[1].is("abort") {
        return Server::of(context)
            .shutdown
            .abort()
            .then(|| reply.ok())
            .ok_or(ShutdownError::NothingToAbort.into());
    }
    let options = ShutdownOptions::parse(args.from(1)).ok_or(ClientError::Syntax)?;
    if let Some(kind) = context.core.busy.kind().filter(|_| !options.no_save) {
        return Err(kind.busy_error());
    }
    let deferred = DeferredReply::new(session, Server::of(context).coordinator, WaitKind::Bounded);
    Server::of(context).shutdown.begin("A client asked for SHUTDOWN", options, deferred);
    Ok(())
}
