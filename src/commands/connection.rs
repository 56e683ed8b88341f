//! A connection's own state: protocol, authentication and database.

use std::sync::atomic::Ordering;

use shardis_shard::DbIndex;
use shardis_shard::command::{Flag, Protocol, SessionChange};
use shardis_shard::commands::options::int32;

use super::client::parse_name;
use super::prelude::*;
use crate::base::version::REDIS_VERSION;
use crate::engine::access;
use crate::state::acl;

const BEFORE_AUTH: &[Flag] = &[NoScript, Loading, Stale, Fast, NoAuth, AllowBusy];

pub const COMMANDS: &[ConnectionCommand] = &[
    ConnectionCommand::new("ping", AtLeast(1), ping)
        .about(Group::Connection, "1.0.0", "Answers PONG, or the message.")
        .syntax("[message]")
        .flags(&[Fast, WhileSubscribed, ProbesDisk])
        .tips(&["request_policy:all_shards", "response_policy:all_succeeded"]),
    ConnectionCommand::new("echo", Exactly(2), echo)
        .about(Group::Connection, "1.0.0", "Answers with the message.")
        .syntax("message")
        .flags(&[Loading, Stale, Fast]),
    ConnectionCommand::new("hello", AtLeast(1), hello)
        .about(Group::Connection, "6.0.0", "Chooses the protocol and describes the server.")
        .syntax("[protover [AUTH username password] [SETNAME name]]")
        .flags(BEFORE_AUTH)
        .secrets(hello_secrets)
        .changes_session(hello_change),
    ConnectionCommand::new("auth", AtLeast(2), auth)
        .about(Group::Connection, "1.0.0", "Logs in as a user.")
        .syntax("[username] password")
        .flags(BEFORE_AUTH)
        .secrets(|args| (1..args.len()).collect()),
    ConnectionCommand::new("select", Exactly(2), select)
        .about(Group::Connection, "1.0.0", "Chooses the database for later commands.")
        .syntax("index")
        .changes_session(|args| args[1].integer().ok().map(SessionChange::Database))
        .flags(&[Loading, Stale, Fast]),
    ConnectionCommand::new("reset", Exactly(1), reset)
        .about(Group::Connection, "6.2.0", "Makes the connection as it was when new.")
        .flags(BEFORE_AUTH)
        .flags(&[NotQueued, WhileSubscribed, StopsListening]),
    ConnectionCommand::new("quit", AtLeast(1), quit)
        .about(Group::Connection, "1.0.0", "Closes the connection once its replies are sent.")
        .flags(BEFORE_AUTH)
        .flags(&[NotQueued, WhileSubscribed]),
];

client_errors! {
    enum HandshakeError {
        VersionNotInteger => "ERR Protocol version is not an integer or out of range",
        UnknownVersion => "NOPROTO unsupported protocol version",
        WrongPassword => "WRONGPASS invalid username-password pair or user is disabled.",
        NoPasswordSet => "ERR AUTH <password> called without any password configured for the default user. Are you sure your configuration is correct?",
        HelloBeforeAuth => "NOAUTH HELLO must be called with the client already authenticated, otherwise the HELLO <proto> AUTH <user> <pass> option can be used to authenticate the client and select the RESP protocol version at the same time",
    }
}

fn ping(
    session: &mut Session,
    _: &mut ThreadContext,
    args: &Args,
    reply: &mut Reply,
) -> CommandResult {
    match args.get(1) {
        _ if args.len() > 2 => return Err(CommandError::WrongArity),
        // A RESP2 subscriber expects everything to look like a message.
        message if session.is_subscribed && !reply.is_resp3() => {
            reply.bulks(&[b"pong", message.unwrap_or_default()])
        }
        Some(message) => reply.bulk(message),
        None => reply.simple("PONG"),
    }
    Ok(())
}

fn echo(_: &mut Session, _: &mut ThreadContext, args: &Args, reply: &mut Reply) -> CommandResult {
    reply.bulk(&args[1]);
    Ok(())
}

fn auth(
    session: &mut Session,
    context: &mut ThreadContext,
    args: &Args,
    reply: &mut Reply,
) -> CommandResult {
    let credentials = match args.len() {
        2 if access::current_users(context.core).default_user().takes_any_password() => {
            return Err(HandshakeError::NoPasswordSet.into());
        }
        2 => (acl::DEFAULT_USER, &args[1]),
        3 => (&args[1], &args[2]),
        _ => return Err(ClientError::Syntax.into()),
    };
    if !access::log_in(session, context, args, credentials) {
        return Err(HandshakeError::WrongPassword.into());
    }
    reply.ok();
    Ok(())
}

/// Whatever follows AUTH, even after SETNAME: it is safer to hide too much of a wrong request.
fn hello_secrets(args: &Args) -> Vec<usize> {
    let follows_auth =
        |&index: &usize| (index.saturating_sub(2)..index).any(|it| args[it].is("auth"));
    (1..args.len()).filter(follows_auth).collect()
}

fn hello_change(args: &Args) -> Option<SessionChange> {
    match args.get(1)?.integer() {
        Ok(2) => Some(SessionChange::Protocol(Protocol::Resp2)),
        // With options it may fail, and RESP2 is the one that either kind of client can read.
        Ok(3) if args.len() == 2 => Some(SessionChange::Protocol(Protocol::Resp3)),
        _ => None,
    }
}

fn hello(
    session: &mut Session,
    context: &mut ThreadContext,
    args: &Args,
    reply: &mut Reply,
) -> CommandResult {
    let protocol = match args.get(1).map(Arg::integer) {
        None => session.protocol,
        Some(Ok(2)) => Protocol::Resp2,
        Some(Ok(3)) => Protocol::Resp3,
        Some(Ok(_)) => return Err(HandshakeError::UnknownVersion.into()),
        Some(Err(_)) => return Err(HandshakeError::VersionNotInteger.into()),
    };
    let (mut credentials, mut name) = (None, None);
    let mut options = args.iter().skip(2);
    while let Some(option) = options.next() {
        if option.is("auth") && options.len() >= 2 {
            credentials = options.next().zip(options.next());
        } else if option.is("setname") && options.len() >= 1 {
            name = options.next().map(parse_name).transpose()?;
        } else {
            return Err(CommandError::worded(&[
                b"ERR Syntax error in HELLO option '",
                quoted(option, usize::MAX),
                b"'",
            ]));
        }
    }
    if credentials.is_some_and(|credentials| !access::log_in(session, context, args, credentials)) {
        return Err(HandshakeError::WrongPassword.into());
    }
    if !session.may_run_commands(&context.core.users.get()) {
        return Err(HandshakeError::HelloBeforeAuth.into());
    }
    if let Some(name) = name {
        session.client.profile().name = name;
    }
    session.protocol = protocol;

    reply.set_protocol(protocol);
    reply.map(7);
    let text_fields = |reply: &mut Reply, words: [&str; 4]| {
        words.iter().for_each(|word| reply.bulk(word.as_bytes()))
    };
    text_fields(reply, ["server", "redis", "version", REDIS_VERSION]);
    reply.bulk(b"proto");
    reply.count(protocol.version());
    reply.bulk(b"id");
    reply.integer(session.client.id.0.cast_signed());
    let is_replica = Server::of(context).replication.state().upstream.is_some();
    text_fields(
        reply,
        ["mode", context.core.mode(), "role", if is_replica { "replica" } else { "master" }],
    );
    reply.bulk(b"modules");
    reply.array(0);
    Ok(())
}

fn select(
    session: &mut Session,
    context: &mut ThreadContext,
    args: &Args,
    reply: &mut Reply,
) -> CommandResult {
    let number = int32(&args[1])?;
    if number != 0 && Server::of(context).cluster.is_some() {
        return Err(CommandError::Fixed("ERR SELECT is not allowed in cluster mode"));
    }
    let db = DbIndex::new(number, context.core.config().databases);
    session.db = db.ok_or(ClientError::DbOutOfRange)?;
    reply.ok();
    Ok(())
}

/// By now its thread has ended its subscriptions and tracking.
fn reset(
    session: &mut Session,
    context: &mut ThreadContext,
    _: &Args,
    reply: &mut Reply,
) -> CommandResult {
    let users = access::current_users(context.core);
    session.client.login.switch_to_default();
    *session = Session {
        last_command: session.last_command,
        ..Session::new(session.client.clone(), users.default_user().is_open())
    };
    let mut profile = session.client.profile();
    (profile.name, profile.watch) = (String::new(), None);
    reply.simple("RESET");
    Ok(())
}

fn quit(
    session: &mut Session,
    _: &mut ThreadContext,
    _: &Args,
    reply: &mut Reply,
) -> CommandResult {
    session.closing = true;
    session.client.activity.has_quit.store(true, Ordering::SeqCst);
    reply.ok();
    Ok(())
}
