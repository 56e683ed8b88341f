//! MULTI and its kin. The connection's thread queues commands and sends them off at EXEC.

use std::sync::atomic::Ordering::Relaxed;

use shardis_shard::command::{Flag, KeyFlag, KeySpec, Merge};

use super::prelude::*;
use crate::engine::access;
use crate::state::clients::transaction::{Phase, Transaction};

const FLAGS: &[Flag] = &[NoScript, Loading, Stale, Fast, AllowBusy];

pub const CONNECTION_COMMANDS: &[ConnectionCommand] = &[
    ConnectionCommand::new("multi", Exactly(1), multi)
        .about(Group::Transactions, "1.2.0", "Starts queueing commands for EXEC.")
        .flags(FLAGS)
        .flags(&[NotQueued]),
    ConnectionCommand::new("exec", Exactly(1), exec)
        .about(
            Group::Transactions,
            "1.2.0",
            "Runs the queued commands as one, unless a watched key has changed.",
        )
        .flags(&[NoScript, Loading, Stale, SkipSlowlog, NotQueued, RunsQueued, Light]),
    ConnectionCommand::new("discard", Exactly(1), discard)
        .about(Group::Transactions, "2.0.0", "Drops the queued commands.")
        .flags(FLAGS)
        .flags(&[NotQueued]),
    ConnectionCommand::new("unwatch", Exactly(1), unwatch)
        .about(Group::Transactions, "2.2.0", "Stops watching keys.")
        .flags(FLAGS),
];

pub const SERVER_COMMANDS: &[ServerCommand] = &[ServerCommand::new("watch", AtLeast(2), watch)
    .about(
        Group::Transactions,
        "2.2.0",
        "Makes the next EXEC fail if one of the keys changes first.",
    )
    .syntax("key [key ...]")
    .flags(FLAGS)
    .flags(&[NotQueued])
    .keys(&[KeySpec::rest(1, &[KeyFlag::Ro])])
    .route(Route::PerKey { stride: 1, merge: Merge::Same })];

/// Runs first in a transaction that has watched keys. It has a reply only if EXEC fails.
pub const CHECK_WATCHES: ServerCommand =
    ServerCommand::new("check-watches", Exactly(1), check_watches);

client_errors! {
    enum TransactionError {
        Nested => "ERR MULTI calls can not be nested",
        ExecWithoutMulti => "ERR EXEC without MULTI",
        DiscardWithoutMulti => "ERR DISCARD without MULTI",
        Spoiled => "EXECABORT Transaction discarded because of previous errors.",
    }
}

fn multi(
    session: &mut Session,
    _: &mut ThreadContext,
    _: &Args,
    reply: &mut Reply,
) -> CommandResult {
    if session.transaction.is_some() {
        return Err(TransactionError::Nested.into());
    }
    session.transaction = Some(Box::new(Transaction::new()));
    reply.ok();
    Ok(())
}

fn exec(
    session: &mut Session,
    context: &mut ThreadContext,
    _: &Args,
    _: &mut Reply,
) -> CommandResult {
    let transaction = session.transaction.as_mut().ok_or(TransactionError::ExecWithoutMulti)?;
    if transaction.phase == Phase::Spoiled {
        session.end_transaction();
        return Err(TransactionError::Spoiled.into());
    }
    transaction.refusals = access::refusals_at_exec(context, &session.client, transaction);
    transaction.phase = Phase::Executing;
    session.client.activity.transaction_micros.store(0, Relaxed);
    Ok(())
}

fn discard(
    session: &mut Session,
    _: &mut ThreadContext,
    _: &Args,
    reply: &mut Reply,
) -> CommandResult {
    session.end_transaction().ok_or(TransactionError::DiscardWithoutMulti)?;
    reply.ok();
    Ok(())
}

fn unwatch(
    session: &mut Session,
    _: &mut ThreadContext,
    _: &Args,
    reply: &mut Reply,
) -> CommandResult {
    session.client.profile().watch = None;
    reply.ok();
    Ok(())
}

fn watch(runner: &mut Runner, args: &Args, reply: &mut Reply) -> CommandResult {
    let client = runner.caller().clone();
    let mut profile = client.profile();
    for key in args.from(1) {
        if let Some(flag) = profile.watch_key(runner.db.index(), key) {
            runner.db.watch(key, flag);
        }
    }
    reply.ok();
    Ok(())
}

fn check_watches(runner: &mut Runner, _: &Args, reply: &mut Reply) -> CommandResult {
    let watch = runner.caller().profile().watch.take().unwrap_or_default();
    // A key that has expired since counts as changed, and looking it up is what expires it.
    watch.keys.iter().for_each(|(db, key)| runner.db.in_database(*db, |view| _ = view.peek(key)));
    if watch.flag.is_raised() {
        runner.abandon_transaction();
        reply.null_array();
    }
    Ok(())
}
