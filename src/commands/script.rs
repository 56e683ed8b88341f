//! EVAL and its kin, and SCRIPT.

use shardis_shard::command::KeyFlag::{self, Ro, Rw, Update};
use shardis_shard::command::{Flag, KeySpec};

use super::prelude::*;
use crate::features::scripting::local::{self, Name};
use crate::features::scripting::placement::route_script;
use crate::features::scripting::{Access, Request, Sha, cache, script_declares_no_writes};
use crate::state::busy_scripts::ScriptKind;

const RUNS_SCRIPT: &[Flag] = &[NoScript, Stale, SkipMonitor, NoMandatoryKeys, RunsScript];
const TO_ALL_NODES: &[&str] = &["request_policy:all_nodes", "response_policy:all_succeeded"];
pub const UNTIL_ONE_SUCCEEDS: &[&str] =
    &["request_policy:all_shards", "response_policy:one_succeeded"];

/// Completes the entry of a command that runs a script or a function.
pub const fn running(command: ServerCommand, access: Access) -> ServerCommand {
    const WRITTEN: &[KeySpec] = &[KeySpec::counted(2, &[Rw, KeyFlag::Access, Update])];
    const READ: &[KeySpec] = &[KeySpec::counted(2, &[Ro, KeyFlag::Access])];
    match access {
        Access::ReadWrite => command.flags(RUNS_SCRIPT).keys(WRITTEN),
        Access::ReadOnly => command.flags(RUNS_SCRIPT).flags(&[ReadOnly]).keys(READ),
    }
}

fn by_source<const READ_ONLY: bool>(args: &Args) -> Route {
    route_script(Some(Name::Source(&args[1])), args, access(READ_ONLY))
}

fn by_digest<const READ_ONLY: bool>(args: &Args) -> Route {
    route_script(Sha::parse(&args[1]).map(Name::Digest), args, access(READ_ONLY))
}

pub const SERVER_COMMANDS: &[ServerCommand] = &[
    running(ServerCommand::new("eval", AtLeast(3), eval::<false>), Access::ReadWrite)
        .about(Group::Scripting, "2.6.0", "Runs a Lua script as one atomic step.")
        .syntax("script numkeys [key ...] [arg ...]")
        .route(Route::Chosen(by_source::<false>))
        .declares_no_writes(|args| script_declares_no_writes(Name::Source(&args[1]))),
    running(ServerCommand::new("eval_ro", AtLeast(3), eval::<true>), Access::ReadOnly)
        .about(Group::Scripting, "7.0.0", "Runs a Lua script that may not write.")
        .syntax("script numkeys [key ...] [arg ...]")
        .route(Route::Chosen(by_source::<true>)),
    running(ServerCommand::new("evalsha", AtLeast(3), evalsha::<false>), Access::ReadWrite)
        .about(Group::Scripting, "2.6.0", "Runs the cached script that has this digest.")
        .syntax("sha1 numkeys [key ...] [arg ...]")
        .route(Route::Chosen(by_digest::<false>))
        .declares_no_writes(|args| {
            Sha::parse(&args[1]).map(Name::Digest).is_some_and(script_declares_no_writes)
        }),
    running(ServerCommand::new("evalsha_ro", AtLeast(3), evalsha::<true>), Access::ReadOnly)
        .about(Group::Scripting, "7.0.0", "Runs a cached script that may not write.")
        .syntax("sha1 numkeys [key ...] [arg ...]")
        .route(Route::Chosen(by_digest::<true>)),
    ServerCommand::new("script|flush", AtLeast(2), flush)
        .about(Group::Scripting, "2.6.0", "Forgets every script.")
        .syntax("[ASYNC | SYNC]")
        .flags(&[NoScript])
        .route(Route::AllShards)
        .tips(TO_ALL_NODES),
];

pub const CONNECTION_COMMANDS: &[ConnectionCommand] = &[
    ConnectionCommand::container("script").about(Group::Scripting, "2.6.0", "Manages Lua scripts."),
    ConnectionCommand::new("script|load", Exactly(3), load)
        .about(Group::Scripting, "2.6.0", "Caches a script and gives its digest.")
        .syntax("script")
        .flags(&[NoScript, Stale])
        .tips(TO_ALL_NODES),
    ConnectionCommand::new("script|exists", AtLeast(3), exists)
        .about(Group::Scripting, "2.6.0", "Tells which digests name a cached script.")
        .syntax("sha1 [sha1 ...]")
        .flags(&[NoScript])
        .tips(&["request_policy:all_shards", "response_policy:agg_logical_and"]),
    ConnectionCommand::new("script|kill", Exactly(2), kill)
        .about(Group::Scripting, "2.6.0", "Stops the busy scripts that have not written.")
        .flags(&[NoScript, AllowBusy])
        .tips(UNTIL_ONE_SUCCEEDS),
    ConnectionCommand::new("script|debug", Exactly(3), debug)
        .about(Group::Scripting, "3.2.0", "Accepts only NO: there is no debugger.")
        .syntax("<YES | SYNC | NO>")
        .flags(&[NoScript]),
];

client_errors! {
    enum EvalError {
        TooManyKeys => "ERR Number of keys can't be greater than number of args",
        NegativeKeys => "ERR Number of keys can't be negative",
        UnknownDigest => "NOSCRIPT No matching script. Please use EVAL.",
        FlushOption => "ERR SCRIPT FLUSH only support SYNC|ASYNC option",
        DebugOption => "ERR Use SCRIPT DEBUG YES/SYNC/NO",
        NoDebugger => "ERR Shardis has no Lua debugger",
    }
}

fn access(is_read_only: bool) -> Access {
    if is_read_only { Access::ReadOnly } else { Access::ReadWrite }
}

pub fn request<'a>(
    args: &Args<'a>,
    key_count: i64,
    is_read_only: bool,
) -> CommandResult<Request<'a>> {
    let key_count = usize::try_from(key_count).map_err(|_| EvalError::NegativeKeys)?;
    if key_count > args.len() - 3 {
        return Err(EvalError::TooManyKeys.into());
    }
    Ok(Request { args: *args, key_count, access: access(is_read_only) })
}

fn run(
    name: Name,
    is_read_only: bool,
    runner: &mut Runner,
    args: &Args,
    reply: &mut Reply,
) -> CommandResult {
    let request = request(args, args[2].integer()?, is_read_only)?;
    local::run(name, &request, runner, reply).ok_or(EvalError::UnknownDigest)?
}

fn eval<const READ_ONLY: bool>(
    runner: &mut Runner,
    args: &Args,
    reply: &mut Reply,
) -> CommandResult {
    run(Name::Source(&args[1]), READ_ONLY, runner, args, reply)
}

fn evalsha<const READ_ONLY: bool>(
    runner: &mut Runner,
    args: &Args,
    reply: &mut Reply,
) -> CommandResult {
    let sha = Sha::parse(&args[1]).ok_or(EvalError::UnknownDigest)?;
    run(Name::Digest(sha), READ_ONLY, runner, args, reply)
}

fn load(
    _: &mut Session,
    context: &mut ThreadContext,
    args: &Args,
    reply: &mut Reply,
) -> CommandResult {
    reply.bulk(local::load(context, &args[2])?.hex());
    Ok(())
}

fn exists(_: &mut Session, _: &mut ThreadContext, args: &Args, reply: &mut Reply) -> CommandResult {
    reply.array(args.len() - 2);
    args.from(2).for_each(|sha| reply.flag(Sha::parse(sha).and_then(cache::find).is_some()));
    Ok(())
}

/// Either mode frees at once.
pub fn is_flush_mode(option: &[u8]) -> bool {
    option.is("sync") || option.is("async")
}

fn flush(_: &mut Runner, args: &Args, reply: &mut Reply) -> CommandResult {
    if args.len() > 3 || !args.from(2).all(is_flush_mode) {
        return Err(EvalError::FlushOption.into());
    }
    local::flush();
    reply.ok();
    Ok(())
}

fn kill(
    _: &mut Session,
    context: &mut ThreadContext,
    _: &Args,
    reply: &mut Reply,
) -> CommandResult {
    context.core.busy.kill(ScriptKind::Eval).map(|()| reply.ok())
}

fn debug(_: &mut Session, _: &mut ThreadContext, args: &Args, reply: &mut Reply) -> CommandResult {
    match args[2].one_of(&[("no", false), ("yes", true), ("sync", true)]) {
        Some(false) => reply.ok(),
        Some(true) => return Err(EvalError::NoDebugger.into()),
        None => return Err(EvalError::DebugOption.into()),
    }
    Ok(())
}
