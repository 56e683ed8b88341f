//! Commands of replication, and those that wait for it.

use std::time::Duration;

use shardis_shard::command::{Category, Flag};

use super::prelude::*;
use crate::base::ids::StreamId;
use crate::config::formats::{Format, Host};
use crate::config::settings::replication::Primary;
use crate::engine::deferred::DeferredReply;
use crate::features::replication::downstream::Stage;
use crate::features::replication::failover::{Phase, Plan};
use crate::features::replication::history::History;
use crate::features::replication::upstream::LinkState;
use crate::features::replication::wait::{Goal, Mark, NO_AOF};
use crate::state::clients::{SyncRequest, WaitKind};

const SYNC_FLAGS: &[Flag] = &[Admin, NoScript, NoAsyncLoading, NoMulti];
const WAIT_TIPS: &[&str] = &["request_policy:all_shards", "response_policy:agg_min"];

const fn appointer(name: &'static str, since: &'static str) -> ConnectionCommand {
    ConnectionCommand::new(name, Exactly(3), replicaof)
        .about(Group::Server, since, "Makes the server a replica of another, or a primary.")
        .syntax("<host port | NO ONE>")
        .flags(&[Admin, NoScript, Stale, NoAsyncLoading])
}

pub const COMMANDS: &[ConnectionCommand] = &[
    appointer("replicaof", "5.0.0"),
    appointer("slaveof", "1.0.0"),
    ConnectionCommand::new("sync", Exactly(1), sync)
        .about(
            Group::Server,
            "1.0.0",
            "Asks for a snapshot and then every write, as an old replica does.",
        )
        .flags(SYNC_FLAGS),
    ConnectionCommand::new("psync", AtLeast(3), psync)
        .about(
            Group::Server,
            "2.8.0",
            "Asks for the writes from an offset on, or else for a snapshot first.",
        )
        .syntax("replicationid offset")
        .flags(SYNC_FLAGS),
    ConnectionCommand::new("replconf", AtLeast(1), replconf)
        .about(Group::Server, "3.0.0", "Tells a primary about the replica on this connection.")
        .flags(&[Admin, NoScript, Loading, Stale, AllowBusy]),
    ConnectionCommand::new("role", Exactly(1), role)
        .about(
            Group::Server,
            "2.8.12",
            "Says whether the server is a primary or a replica, and how far its stream is.",
        )
        .flags(&[NoScript, Loading, Stale, Fast, ReportsOffset])
        .categories(&[Category::Admin, Category::Dangerous]),
    ConnectionCommand::new("failover", AtLeast(1), failover)
        .about(Group::Server, "6.2.0", "Changes places with a replica, losing no write.")
        .syntax("[TO host port [FORCE]] [ABORT] [TIMEOUT milliseconds]")
        .flags(&[Admin, NoScript, Stale]),
    ConnectionCommand::new("wait", Exactly(3), wait)
        .about(Group::Generic, "3.0.0", "Waits until replicas have the writes so far.")
        .syntax("numreplicas timeout")
        .flags(&[Blocking])
        .categories(&[Category::Connection])
        .tips(WAIT_TIPS),
    ConnectionCommand::new("waitaof", Exactly(4), waitaof)
        .about(
            Group::Generic,
            "7.2.0",
            "Waits until the writes so far are in synced append-only files.",
        )
        .syntax("numlocal numreplicas timeout")
        .flags(&[Blocking])
        .categories(&[Category::Connection])
        .tips(WAIT_TIPS),
];

client_errors! {
    enum ReplicationError {
        InCluster => "ERR REPLICAOF not allowed in cluster mode.",
        FailingOver => "ERR REPLICAOF not allowed while failing over.",
        Port => "ERR Invalid master port",
        Host => "ERR Invalid master host",
        NoLink => "NOMASTERLINK Can't SYNC while not connected with my master",
        SyncWhileFailingOver => "NOMASTERLINK Can't SYNC while failing over",
        SyncWhileListening => "ERR SYNC and PSYNC are invalid with subscriptions, tracking or MONITOR",
        HandOverToPrimary => "ERR PSYNC FAILOVER can't be sent to a master.",
        HandOverId => "ERR PSYNC FAILOVER replid must match my replid.",
        AnnouncedAddress => "ERR REPLCONF ip-address must be an IP address or a host name",
        WaitOnReplica => "ERR WAIT cannot be used with replica instances. Please also note that since Redis 4.0 if a replica is configured to be writable (which is not the default) writes to replicas are just local and are not propagated.",
        WaitAofOnReplica => "ERR WAITAOF cannot be used with replica instances. Please also note that writes to replicas are just local and are not propagated.",
        NotZeroOrOne => "ERR value is out of range, value must between 0 and 1",
    }
}

client_errors! {
    enum FailoverError {
        InCluster => "ERR FAILOVER not allowed in cluster mode. Use CLUSTER FAILOVER command instead.",
        NothingToAbort => "ERR No failover in progress.",
        Timeout => "ERR FAILOVER timeout must be greater than 0",
        UnderWay => "ERR FAILOVER already in progress.",
        OnReplica => "ERR FAILOVER is not valid when server is a replica.",
        NoReplicas => "ERR FAILOVER requires connected replicas.",
        ForceAlone => "ERR FAILOVER with force option requires both a timeout and target HOST and IP.",
        NoSuchReplica => "ERR FAILOVER target HOST and PORT is not a replica.",
        NotOnline => "ERR FAILOVER target replica is not online.",
    }
}

fn port(arg: &[u8]) -> Option<u16> {
    arg.integer().ok()?.try_into().ok()
}

fn replicaof(
    _: &mut Session,
    context: &mut ThreadContext,
    args: &Args,
    reply: &mut Reply,
) -> CommandResult {
    if Server::of(context).cluster.is_some() {
        return Err(ReplicationError::InCluster.into());
    }
    if Server::of(context).replication.state().failover != Phase::Idle {
        return Err(ReplicationError::FailingOver.into());
    }
    let mut primary = None;
    if !(args[1].is("no") && args[2].is("one")) {
        let port = port(&args[2]).ok_or(ReplicationError::Port)?;
        primary =
            Some(Primary { host: Host.parse(&args[1]).map_err(|_| ReplicationError::Host)?, port });
    }
    let is_news = primary.is_none() | Server::of(context).replication.follow(primary);
    reply.simple(if is_news { "OK" } else { "OK Already connected to specified master" });
    Ok(())
}

fn become_replica(
    session: &mut Session,
    context: &ThreadContext,
    request: SyncRequest,
) -> CommandResult {
    let state = Server::of(context).replication.state();
    if state.failover != Phase::Idle {
        return Err(ReplicationError::SyncWhileFailingOver.into());
    }
    if state.upstream.as_ref().is_some_and(|upstream| upstream.link != LinkState::Connected) {
        return Err(ReplicationError::NoLink.into());
    }
    if session.is_listening {
        return Err(ReplicationError::SyncWhileListening.into());
    }
    session.sync_request = Some(Box::new(request));
    Ok(())
}

fn sync(
    session: &mut Session,
    context: &mut ThreadContext,
    _: &Args,
    _: &mut Reply,
) -> CommandResult {
    become_replica(session, context, SyncRequest::Sync)
}

fn psync(
    session: &mut Session,
    context: &mut ThreadContext,
    args: &Args,
    _: &mut Reply,
) -> CommandResult {
    let (id, next_byte) = (StreamId::parse(&args[1]), args[2].integer()?);
    if args.get(3).is_some_and(|option| option.is("failover")) {
        if Server::of(context).cluster.is_some() {
            return Err(FailoverError::InCluster.into());
        }
        let state = Server::of(context).replication.state();
        state.upstream.as_ref().ok_or(ReplicationError::HandOverToPrimary)?;
        id.filter(|&id| id == state.history.position.id).ok_or(ReplicationError::HandOverId)?;
        drop(state);
        Server::of(context).replication.follow(None);
    }
    let offset = u64::try_from(next_byte).ok().and_then(|next_byte| next_byte.checked_sub(1));
    let asked = (args[1] != *b"?").then(|| id.zip(offset).unwrap_or((StreamId::NONE, 0)));
    become_replica(session, context, SyncRequest::Psync(asked))
}

fn replconf(
    session: &mut Session,
    _: &mut ThreadContext,
    args: &Args,
    reply: &mut Reply,
) -> CommandResult {
    let mut profile = session.client.profile();
    let handshake = profile.handshake.get_or_insert_default();
    for (option, value) in args.pairs(1).ok_or(ClientError::Syntax)? {
        match &option.to_ascii_lowercase()[..] {
            b"listening-port" => handshake.port = port(value).ok_or(ClientError::NotInteger)?,
            b"ip-address" => {
                handshake.ip =
                    Some(Host.parse(value).map_err(|_| ReplicationError::AnnouncedAddress)?)
            }
            b"capa" => {
                handshake.takes_unsized_rdb |= value.is("eof");
                handshake.takes_new_id |= value.is("psync2");
            }
            b"rdb-only" => handshake.wants_only_rdb = zero_or_one(value)?,
            b"rdb-filter-only" if value.is("functions") => handshake.wants_only_functions = true,
            b"rdb-filter-only" => {
                let start = b"ERR Unrecognized rdb-filter-only option: ";
                return Err(CommandError::worded(&[start, quoted(value, 128)]));
            }
            // These mean something only on a link, and are never answered.
            b"ack" | b"getack" => return Ok(()),
            _ => {
                return Err(CommandError::worded(&[
                    b"ERR Unrecognized REPLCONF option: ",
                    quoted(option, 128),
                ]));
            }
        }
    }
    reply.ok();
    Ok(())
}

fn zero_or_one(arg: &[u8]) -> CommandResult<bool> {
    match arg.integer()? {
        number @ (0 | 1) => Ok(number == 1),
        _ => Err(ReplicationError::NotZeroOrOne.into()),
    }
}

fn role(
    _: &mut Session,
    context: &mut ThreadContext,
    _: &Args,
    reply: &mut Reply,
) -> CommandResult {
    let state = Server::of(context).replication.state();
    let offset = state.history.position.offset.cast_signed();
    let Some(upstream) = &state.upstream else {
        reply.array(3);
        reply.bulk(b"master");
        reply.integer(offset);
        reply.array(state.online_replicas().count());
        for replica in state.online_replicas() {
            let (port, offset) =
                (replica.handshake.port.to_string(), replica.acked_offset.to_string());
            reply.bulks(&[replica.ip(), &port, &offset]);
        }
        return Ok(());
    };
    reply.array(5);
    reply.bulk(b"slave");
    reply.bulk(upstream.primary.host.as_bytes());
    reply.count(upstream.primary.port.into());
    reply.bulk(match upstream.link {
        LinkState::Idle => b"connect",
        LinkState::Connecting => b"connecting",
        LinkState::Handshake => b"handshake",
        LinkState::Syncing => b"sync",
        LinkState::Connected => b"connected",
    });
    reply.integer(if upstream.link == LinkState::Connected { offset } else { -1 });
    Ok(())
}

fn parse_plan(args: &Args) -> CommandResult<Plan> {
    let (mut plan, mut rest) =
        (Plan { target: None, timeout: Duration::MAX, is_forced: false }, args.from(1));
    while let Some(option) = rest.next() {
        if option.is("timeout")
            && plan.timeout == Duration::MAX
            && let Some(ms) = rest.next()
        {
            let ms = u64::try_from(ms.integer()?).ok().filter(|&ms| ms > 0);
            plan.timeout = Duration::from_millis(ms.ok_or(FailoverError::Timeout)?);
        } else if option.is("to")
            && plan.target.is_none()
            && let Some((host, number)) = rest.next().zip(rest.next())
        {
            let port = number.integer()?.try_into().map_err(|_| FailoverError::NoSuchReplica)?;
            plan.target = Some(Primary { host: String::from_utf8_lossy(host).into(), port });
        } else if !option.is("force") || std::mem::replace(&mut plan.is_forced, true) {
            return Err(ClientError::Syntax.into());
        }
    }
    Ok(plan)
}

fn failover(
    _: &mut Session,
    context: &mut ThreadContext,
    args: &Args,
    reply: &mut Reply,
) -> CommandResult {
    if Server::of(context).cluster.is_some() {
        return Err(FailoverError::InCluster.into());
    }
    if args.len() == 2 && args[1].is("abort") {
        return Server::of(context)
            .replication
            .abort_failover()
            .then(|| reply.ok())
            .ok_or(FailoverError::NothingToAbort.into());
    }
    let (plan, mut state) = (parse_plan(args)?, Server::of(context).replication.state());
    let stage_of = |target: &Primary| {
        state.replicas.values().find(|it| it.address() == *target).map(|it| it.stage)
    };
    let error = match plan.target.as_ref().map(stage_of) {
        _ if state.failover != Phase::Idle => FailoverError::UnderWay,
        _ if state.upstream.is_some() => FailoverError::OnReplica,
        _ if state.replicas.is_empty() => FailoverError::NoReplicas,
        target if plan.is_forced && (target.is_none() || plan.timeout == Duration::MAX) => {
            FailoverError::ForceAlone
        }
        Some(None) => FailoverError::NoSuchReplica,
        Some(Some(stage)) if stage != Stage::Online => FailoverError::NotOnline,
        _ => {
            Server::of(context).replication.begin_failover(&mut state, plan);
            reply.ok();
            return Ok(());
        }
    };
    Err(error.into())
}

fn wait(
    session: &mut Session,
    context: &mut ThreadContext,
    args: &Args,
    reply: &mut Reply,
) -> CommandResult {
    if Server::of(context).replication.state().upstream.is_some() {
        return Err(ReplicationError::WaitOnReplica.into());
    }
    wait_for(
        Goal::Received { replicas: args[1].integer()? },
        timeout(&args[2])?,
        session,
        context,
        reply,
    );
    Ok(())
}

fn waitaof(
    session: &mut Session,
    context: &mut ThreadContext,
    args: &Args,
    reply: &mut Reply,
) -> CommandResult {
    let is_local = zero_or_one(&args[1])?;
    let replicas =
        args[2].integer().ok().filter(|&count| count >= 0).ok_or(ClientError::NotPositive)?;
    let timeout = timeout(&args[3])?;
    if Server::of(context).replication.state().upstream.is_some() {
        return Err(ReplicationError::WaitAofOnReplica.into());
    }
    if is_local && !Server::of(context).persistence.aof.is_enabled() {
        return Err(CommandError::Fixed(NO_AOF));
    }
    wait_for(Goal::Fsynced { is_local, replicas }, timeout, session, context, reply);
    Ok(())
}

/// Milliseconds; zero is for ever.
fn timeout(arg: &[u8]) -> Result<Duration, ClientError> {
    match arg.integer().map_err(|_| ClientError::TimeoutNotInteger)? {
        ..0 => Err(ClientError::TimeoutNegative),
        0 => Ok(Duration::MAX),
        ms if crate::base::clock::now().unix.checked_add(ms).is_none() => {
            Err(ClientError::TimeoutOutOfRange)
        }
        ms => Ok(Duration::from_millis(ms.cast_unsigned())),
    }
}

fn wait_for(
    goal: Goal,
    timeout: Duration,
    session: &mut Session,
    context: &ThreadContext,
    reply: &mut Reply,
) {
    match DeferredReply::new(session, Server::of(context).coordinator, WaitKind::Blocked) {
        Some(deferred) => {
            Server::of(context).replication.answer_when_met(goal, session, timeout, deferred)
        }
        None => goal.reply(
            goal.acks(
                Server::of(context).replication,
                Mark::latest(Server::of(context).replication),
            ),
            reply,
        ),
    }
}

/// `DEBUG CHANGE-REPL-ID`
pub fn change_id(runner: &mut Runner, _: &Args, reply: &mut Reply) -> CommandResult {
    let History { position, previous, .. } =
        &mut Server::of(runner.context).replication.state().history;
    (position.id, *previous) = (StreamId::random(), None);
    reply.ok();
    Ok(())
}
