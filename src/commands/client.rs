//! CLIENT's subcommands for a connection's own name and switches, and for pausing and unblocking.

use shardis_shard::command::Flag;

use super::prelude::*;
use crate::base::clock;
use crate::base::ids::ClientId;
use crate::engine::deferred::DeferredReply;
use crate::state::clients::{Replying, WaitKind};
use crate::state::pause::{Scope, Terms};

pub const OWN_CONNECTION: &[Flag] = &[NoScript, Loading, Stale];
pub const OTHER_CONNECTIONS: &[Flag] = &[Admin, NoScript, Loading, Stale];
pub const EVERY_NODE: &[&str] = &["request_policy:all_nodes", "response_policy:all_succeeded"];

pub const CONNECTION_COMMANDS: &[ConnectionCommand] = &[
    ConnectionCommand::container("client").flags(&[KeepsCaching]).about(
        Group::Connection,
        "2.4.0",
        "Inspects and controls connections.",
    ),
    ConnectionCommand::new("client|id", Exactly(2), id)
        .about(Group::Connection, "5.0.0", "Gives the connection's number, which is never reused.")
        .flags(OWN_CONNECTION),
    ConnectionCommand::new("client|getname", Exactly(2), getname)
        .about(Group::Connection, "2.6.9", "Gives the connection's name.")
        .flags(OWN_CONNECTION),
    ConnectionCommand::new("client|setname", Exactly(3), setname)
        .about(Group::Connection, "2.6.9", "Names the connection.")
        .syntax("name")
        .flags(OWN_CONNECTION)
        .tips(EVERY_NODE),
    ConnectionCommand::new("client|setinfo", Exactly(4), setinfo)
        .about(Group::Connection, "7.2.0", "Records which client library is speaking.")
        .syntax("<LIB-NAME name | LIB-VER version>")
        .flags(OWN_CONNECTION)
        .tips(EVERY_NODE),
    ConnectionCommand::new("client|no-evict", Exactly(3), |session, _, args, reply| {
        switch(&mut session.no_evict, args, reply)
    })
    .about(Group::Connection, "7.0.0", "Spares the connection when clients use too much memory.")
    .syntax("<ON | OFF>")
    .flags(OTHER_CONNECTIONS),
    ConnectionCommand::new("client|no-touch", Exactly(3), |session, _, args, reply| {
        switch(&mut session.no_touch, args, reply)
    })
    .about(Group::Connection, "7.2.0", "Keeps the connection's commands from marking keys as used.")
    .syntax("<ON | OFF>")
    .flags(OWN_CONNECTION),
    ConnectionCommand::new("client|reply", Exactly(3), set_replying)
        .about(Group::Connection, "3.2.0", "Turns replies on or off, or skips the next one.")
        .syntax("<ON | OFF | SKIP>")
        .flags(OWN_CONNECTION),
    ConnectionCommand::new("client|pause", AtLeast(3), pause)
        .about(Group::Connection, "3.0.0", "Makes all commands, or only writes, wait for a time.")
        .syntax("milliseconds [WRITE | ALL]")
        .flags(OTHER_CONNECTIONS),
    ConnectionCommand::new("client|unpause", Exactly(2), unpause)
        .about(Group::Connection, "6.2.0", "Ends a pause of writes.")
        .flags(OTHER_CONNECTIONS),
];

pub const SERVER_COMMANDS: &[ServerCommand] =
    &[ServerCommand::new("client|unblock", AtLeast(3), unblock)
        .about(Group::Connection, "5.0.0", "Ends another connection's blocking command.")
        .syntax("id [TIMEOUT | ERROR]")
        .flags(OTHER_CONNECTIONS)
        .route(Route::AllShards)];

client_errors! {
    enum ClientCommandError {
        BadName => "ERR Client names cannot contain spaces, newlines or special characters.",
        UnknownPauseMode => "ERR CLIENT PAUSE mode must be WRITE or ALL",
        BadUnblockReason => "ERR CLIENT UNBLOCK reason should be TIMEOUT or ERROR",
    }
}

/// Text that cannot break a line of CLIENT LIST.
fn printable(arg: &[u8]) -> Option<String> {
    arg.iter().map(|&byte| byte.is_ascii_graphic().then_some(char::from(byte))).collect()
}

pub fn parse_name(arg: &[u8]) -> CommandResult<String> {
    Ok(printable(arg).ok_or(ClientCommandError::BadName)?)
}

fn id(session: &mut Session, _: &mut ThreadContext, _: &Args, reply: &mut Reply) -> CommandResult {
    reply.integer(session.client.id.0.cast_signed());
    Ok(())
}

fn getname(
    session: &mut Session,
    _: &mut ThreadContext,
    _: &Args,
    reply: &mut Reply,
) -> CommandResult {
    match session.client.profile().name.as_bytes() {
        [] => reply.null(),
        name => reply.bulk(name),
    }
    Ok(())
}

fn setname(
    session: &mut Session,
    _: &mut ThreadContext,
    args: &Args,
    reply: &mut Reply,
) -> CommandResult {
    session.client.profile().name = parse_name(&args[2])?;
    reply.ok();
    Ok(())
}

fn setinfo(
    session: &mut Session,
    _: &mut ThreadContext,
    args: &Args,
    reply: &mut Reply,
) -> CommandResult {
    let (attribute, mut profile) = (quoted(&args[2], usize::MAX), session.client.profile());
    let field = match () {
        () if attribute.is("lib-name") => &mut profile.library_name,
        () if attribute.is("lib-ver") => &mut profile.library_version,
        () => return Err(CommandError::worded(&[b"ERR Unrecognized option '", attribute, b"'"])),
    };
    let unprintable = || {
        CommandError::worded(&[
            b"ERR ",
            attribute,
            b" cannot contain spaces, newlines or special characters.",
        ])
    };
    *field = printable(&args[3]).ok_or_else(unprintable)?;
    reply.ok();
    Ok(())
}

fn switch(setting: &mut bool, args: &Args, reply: &mut Reply) -> CommandResult {
    *setting = args[2].one_of(&[("on", true), ("off", false)]).ok_or(ClientError::Syntax)?;
    reply.ok();
    Ok(())
}

/// Its own reply is dropped too, unless it turns replies on.
fn set_replying(
    session: &mut Session,
    _: &mut ThreadContext,
    args: &Args,
    reply: &mut Reply,
) -> CommandResult {
    let skip = if session.replying == Replying::Off { Replying::Off } else { Replying::SkipAsked };
    let choices = [("on", Replying::On), ("off", Replying::Off), ("skip", skip)];
    session.replying = args[2].one_of(&choices).ok_or(ClientError::Syntax)?;
    reply.ok();
    Ok(())
}

/// Answers once the commands that got in ahead of the pause have run.
fn pause(
    session: &mut Session,
    context: &mut ThreadContext,
    args: &Args,
    reply: &mut Reply,
) -> CommandResult {
    let scope = match args.len() {
        3 => Scope::Everything,
        4 => args[3]
            .one_of(&[("write", Scope::Writes), ("all", Scope::Everything)])
            .ok_or(ClientCommandError::UnknownPauseMode)?,
        _ => return Err(CommandError::subcommand_syntax(args)),
    };
    let ms = args[2].integer().map_err(|_| ClientError::TimeoutNotInteger)?;
    ms.checked_add(clock::now().unix.0).ok_or(ClientError::TimeoutOutOfRange)?;
    let ns = u64::try_from(ms).map_err(|_| ClientError::TimeoutNegative)?.saturating_mul(1_000_000);
    let server = Server::of(context);
    server.core.pause.begin(Terms { scope, until_ns: clock::monotonic_ns().saturating_add(ns) });
    server.core.pause.end_by(clock::monotonic_ns());
    match DeferredReply::new(session, server.coordinator, WaitKind::Bounded) {
        Some(deferred) => {
            server.coordinator.after_admitted_work(|| deferred.send(|reply| reply.ok()))
        }
        None => reply.ok(),
    }
    Ok(())
}

fn unpause(
    _: &mut Session,
    context: &mut ThreadContext,
    _: &Args,
    reply: &mut Reply,
) -> CommandResult {
    context.core.pause.end_by(u64::MAX);
    reply.ok();
    Ok(())
}

fn unblock(runner: &mut Runner, args: &Args, reply: &mut Reply) -> CommandResult {
    const UNBLOCKED: &[u8] = b"UNBLOCKED client unblocked via CLIENT UNBLOCK";
    let answer = match args.len() {
        3 => None,
        4 => args[3]
            .one_of(&[("timeout", None), ("error", Some(UNBLOCKED))])
            .ok_or(ClientCommandError::BadUnblockReason)?,
        _ => return Err(CommandError::subcommand_syntax(args)),
    };
    let (server, id) = (Server::of(runner.context), ClientId(args[2].integer()?.cast_unsigned()));
    let encoded = answer.map(|error| [b"-", error, b"\r\n"].concat());
    reply.flag(
        match server.core.clients.find(id).and_then(|client| client.profile().waiter.clone()) {
            Some(waiter) => runner.withdraw(&waiter, encoded),
            None => server.replication.interrupt_wait(id, answer),
        },
    );
    Ok(())
}
