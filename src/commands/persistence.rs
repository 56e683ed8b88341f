//! Commands that save the data, or wait until it is saved.

use futures_lite::future::block_on;
use shardis_shard::command::{Category, Flag};
use shardis_shard::keyspace::Reclaim;

use super::prelude::*;
use crate::engine::deferred::DeferredReply;
use crate::engine::task_stream::TaskStream;
use crate::features::persistence::load::rdb::Destination;
use crate::features::persistence::save::{self, SaveMode};
use crate::features::persistence::snapshot::{Purpose, SnapshotPermit};
use crate::features::persistence::{aof, load};
use crate::io::service::Urgency;
use crate::state::clients::WaitKind;

const FLAGS: &[Flag] = &[Admin, NoScript, NoAsyncLoading];

pub const COMMANDS: &[ConnectionCommand] = &[
    ConnectionCommand::new("save", Exactly(1), save)
        .about(Group::Server, "1.0.0", "Writes the RDB file, and answers when it is on disk.")
        .flags(FLAGS)
        .flags(&[NoMulti]),
    ConnectionCommand::new("bgsave", AtLeast(1), bgsave)
        .about(Group::Server, "1.0.0", "Starts writing the RDB file.")
        .syntax("[SCHEDULE]")
        .flags(FLAGS),
    ConnectionCommand::new("bgrewriteaof", Exactly(1), bgrewriteaof)
        .about(Group::Server, "1.0.0", "Starts rewriting the append-only file from the data.")
        .flags(FLAGS),
    ConnectionCommand::new("lastsave", Exactly(1), lastsave)
        .about(
            Group::Server,
            "1.0.0",
            "Gives the Unix time at which the RDB file was last written.",
        )
        .flags(&[Loading, Stale, Fast])
        .categories(&[Category::Admin, Category::Dangerous])
        .tips(&["nondeterministic_output"]),
];

client_errors! {
    enum SaveError {
        AlreadySaving => "ERR Background save already in progress",
        AlreadyRewriting => "ERR Background append only file rewriting already in progress",
        OtherSnapshot => "ERR Another child process is active (AOF?): can't BGSAVE right now. Use BGSAVE SCHEDULE in order to schedule a BGSAVE whenever possible.",
        NotSaved => "ERR",
        NotLoaded => "ERR Error trying to load the RDB dump, check server logs.",
        NotReplayed => "ERR Error trying to load the AOF files, check server logs.",
        ReloadOption => "ERR DEBUG RELOAD only supports the MERGE, NOFLUSH and NOSAVE options.",
    }
}

fn running(context: &ThreadContext) -> Option<Purpose> {
    Server::of(context).persistence.status().snapshot.as_ref().map(|running| running.purpose)
}

fn save(
    session: &mut Session,
    context: &mut ThreadContext,
    _: &Args,
    _: &mut Reply,
) -> CommandResult {
    if matches!(running(context), Some(Purpose::Save | Purpose::Stream)) {
        return Err(SaveError::AlreadySaving.into());
    }
    let server = Server::of(context);
    let deferred = DeferredReply::new(session, server.coordinator, WaitKind::Bounded)
        .ok_or(SaveError::NotSaved)?;
    server.core.service.spawn(Urgency::Bulk, move || async move {
        let permit = SnapshotPermit::await_turn(server.persistence, Purpose::Save).await;
        let result = save::save(server.persistence, &permit, SaveMode::Awaited, || ()).await;
        drop(permit);
        match result {
            Ok(()) => deferred.send(|reply| reply.ok()),
            Err(_) => deferred.fail(SaveError::NotSaved),
        }
    });
    Ok(())
}

fn bgsave(
    session: &mut Session,
    context: &mut ThreadContext,
    args: &Args,
    reply: &mut Reply,
) -> CommandResult {
    let (server, may_wait) = (Server::of(context), args.len() == 2 && args[1].is("schedule"));
    if args.len() > 1 && !may_wait {
        return Err(ClientError::Syntax.into());
    }
    match SnapshotPermit::try_new(server.persistence, Purpose::Save) {
        Err(Purpose::Save | Purpose::Stream) => return Err(SaveError::AlreadySaving.into()),
        Err(Purpose::Rewrite) if !may_wait && !session.is_nested => {
            return Err(SaveError::OtherSnapshot.into());
        }
        permit @ (Ok(_) | Err(Purpose::Flush))
            if let Some(deferred) =
                DeferredReply::new(session, server.coordinator, WaitKind::Bounded) =>
        {
            server.core.service.spawn(Urgency::Bulk, move || async move {
                let permit = match permit {
                    Ok(permit) => permit,
                    Err(_) => SnapshotPermit::await_turn(server.persistence, Purpose::Save).await,
                };
                log::info!("Background saving started");
                let answer = || deferred.send(|reply| reply.simple("Background saving started"));
                _ = save::save(server.persistence, &permit, SaveMode::Background, answer).await;
            });
        }
        _ => {
            server.persistence.status().saves.is_scheduled = true;
            server.core.service.wake();
            reply.simple("Background saving scheduled");
        }
    }
    Ok(())
}

fn bgrewriteaof(
    session: &mut Session,
    context: &mut ThreadContext,
    _: &Args,
    reply: &mut Reply,
) -> CommandResult {
    if Server::of(context).persistence.status().is_rewriting() {
        return Err(SaveError::AlreadyRewriting.into());
    }
    reply.simple(if Server::of(context).persistence.start_rewrite() && !session.is_nested {
        "Background append only file rewriting started"
    } else {
        "Background append only file rewriting scheduled"
    });
    Ok(())
}

fn lastsave(
    _: &mut Session,
    context: &mut ThreadContext,
    _: &Args,
    reply: &mut Reply,
) -> CommandResult {
    reply.integer(Server::of(context).persistence.status().saved_at.0 / 1000);
    Ok(())
}

/// `DEBUG RELOAD [NOSAVE] [NOFLUSH] [MERGE]`
pub fn reload(runner: &mut Runner, args: &Args, reply: &mut Reply) -> CommandResult {
    const OPTIONS: [&str; 3] = ["nosave", "noflush", "merge"];
    if !args.from(2).all(|option| OPTIONS.iter().any(|known| option.is(known))) {
        return Err(SaveError::ReloadOption.into());
    }
    let [no_save, no_flush, merges] = OPTIONS.map(|known| args.from(2).any(|it| it.is(known)));
    let destination = if merges { Destination::Merged } else { Destination::Primary };
    let (server, failed) =
        (Server::of(runner.context), |failure: String| log::warn!("DEBUG RELOAD: {failure}"));
    if !no_save {
        let saved = save::save_here(server.persistence, &mut runner.db);
        saved.map_err(|error| failed(error.to_string())).map_err(|()| SaveError::NotSaved)?;
    }
    if !no_flush {
        load::forget_everything(runner, Reclaim::Now);
    }
    let (path, mut tasks) =
        (server.core.config().rdb_path(), TaskStream::here(server.coordinator, runner));
    let loaded = block_on(load::load_rdb_file(server.persistence, &path, destination, &mut tasks));
    loaded.map_err(failed).ok().flatten().ok_or(SaveError::NotLoaded)?;
    reply.ok();
    Ok(())
}

/// `DEBUG LOADAOF`
pub fn load_aof(runner: &mut Runner, _: &Args, reply: &mut Reply) -> CommandResult {
    let server = Server::of(runner.context);
    server.journal_feed.merge_here(runner);
    let loaded = aof::load_here(server.persistence, runner)
        .inspect_err(|failure| log::warn!("DEBUG LOADAOF: {failure}"));
    loaded.map_err(|_| SaveError::NotReplayed)?;
    reply.ok();
    Ok(())
}
