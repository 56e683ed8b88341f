//! CLIENT's subcommands for listing and closing connections.

use std::fmt::{Display, Write};
use std::sync::atomic::Ordering::Relaxed;

use super::Registry;
use super::client::{OTHER_CONNECTIONS, OWN_CONNECTION};
use super::prelude::*;
use super::tracking::redirect_number;
use crate::acl::{UserId, Users};
use crate::clients::{Client, ClientId, PeerKind, Profile};
use crate::clock;
use crate::pubsub::Topic;
use crate::pubsub::tracking::{Mode, Tracking};

pub const COMMANDS: &[ConnectionCommand] = &[
    ConnectionCommand::new("client|info", Exactly(2), info)
        .about(Group::Connection, "6.2.0", "Describes the connection.")
        .flags(OWN_CONNECTION)
        .tips(&["nondeterministic_output"]),
    ConnectionCommand::new("client|list", AtLeast(2), list)
        .about(Group::Connection, "2.4.0", "Describes connections, one a line.")
        .syntax("[TYPE type | ID id [id ...]]")
        .flags(OTHER_CONNECTIONS)
        .tips(&["nondeterministic_output"]),
    ConnectionCommand::new("client|kill", AtLeast(3), kill)
        .about(Group::Connection, "2.4.0", "Closes the connections that pass every filter.")
        .syntax("<ip:port | <ID id | TYPE type | USER username | ADDR ip:port | LADDR ip:port | SKIPME <YES | NO> | MAXAGE seconds ...>>")
        .flags(OTHER_CONNECTIONS),
];

client_errors! {
    enum FilterError {
        InvalidId => "ERR Invalid client ID",
        IdNotPositive => "ERR client-id should be greater than 0",
        AgeNotInteger => "ERR maxage is not an integer or out of range",
        AgeNotPositive => "ERR maxage should be greater than 0",
        NoSuchClient => "ERR No such client",
    }
}

fn seconds_since(then_ns: u64) -> u64 {
    clock::monotonic_ns().saturating_sub(then_ns) / 1_000_000_000
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum ClientType {
    Normal,
    Subscriber,
    Replica,
    Primary,
}

impl ClientType {
    fn parse(name: &[u8]) -> CommandResult<Self> {
        let types = [
            ("normal", Self::Normal),
            ("pubsub", Self::Subscriber),
            ("replica", Self::Replica),
            ("slave", Self::Replica),
            ("master", Self::Primary),
        ];
        name.one_of(&types).ok_or_else(|| {
            CommandError::worded(&[b"ERR Unknown client type '", quoted(name, usize::MAX), b"'"])
        })
    }

    fn of(client: &Client) -> Self {
        let profile = client.profile();
        match profile.peer_kind {
            PeerKind::Replica => Self::Replica,
            PeerKind::Primary => Self::Primary,
            PeerKind::Ordinary if profile.subscriptions.is_empty() => Self::Normal,
            PeerKind::Ordinary => Self::Subscriber,
        }
    }
}

fn flag_letters(client: &Client, profile: &Profile) -> String {
    let tracking = profile.tracking.as_ref();
    let flags = [
        ('O', profile.is_monitor),
        ('S', profile.peer_kind == PeerKind::Replica),
        ('M', profile.peer_kind == PeerKind::Primary),
        ('P', !profile.subscriptions.is_empty()),
        ('x', client.activity.queued_commands.load(Relaxed) > 0),
        ('b', profile.waiter.is_some() || client.activity.is_waiting.load(Relaxed)),
        ('t', tracking.is_some()),
        ('R', tracking.is_some_and(Tracking::has_broken_redirect)),
        ('B', tracking.is_some_and(|tracking| tracking.mode == Mode::Broadcast)),
        ('d', profile.watch.as_ref().is_some_and(|watch| watch.flag.is_raised())),
        ('c', client.activity.is_closing.load(Relaxed)),
        ('U', client.endpoints.is_unix),
        ('r', client.activity.reads_replicas.load(Relaxed)),
        ('e', client.activity.no_evict.load(Relaxed)),
        ('T', client.activity.no_touch.load(Relaxed)),
    ];
    let letters: String = flags.iter().filter(|flag| flag.1).map(|flag| flag.0).collect();
    if letters.is_empty() { "N".into() } else { letters }
}

fn describe(client: &Client, registry: &Registry, line: &mut String) {
    let (profile, activity, endpoints) = (client.profile(), &client.activity, &client.endpoints);
    client.weigh(&profile);
    let command = activity.last_command.load(Relaxed).checked_sub(1);
    let [input, input_capacity, output, queued_bytes] = [
        &activity.input_bytes,
        &activity.input_capacity,
        &activity.output_bytes,
        &activity.queued_bytes,
    ]
    .map(|size| size.load(Relaxed));
    let [channels, patterns, shard_channels] =
        Topic::ALL.map(|topic| profile.subscriptions.of(topic).len());
    let fields: &[(&str, &dyn Display)] = &[
        ("id", &client.id.0),
        ("addr", &endpoints.peer),
        ("laddr", &endpoints.local),
        ("fd", &endpoints.fd),
        ("name", &profile.name),
        ("age", &seconds_since(client.connected_ns)),
        ("idle", &seconds_since(activity.last_active_ns.load(Relaxed))),
        ("flags", &flag_letters(client, &profile)),
        ("db", &activity.db.load(Relaxed)),
        ("sub", &channels),
        ("psub", &patterns),
        ("ssub", &shard_channels),
        ("multi", &(activity.queued_commands.load(Relaxed) as i64 - 1)),
        ("watch", &profile.watch.as_ref().map_or(0, |watch| watch.keys.len())),
        ("qbuf", &input),
        ("qbuf-free", &input_capacity.saturating_sub(input)),
        // Arguments stay in the input.
        ("argv-mem", &0),
        ("multi-mem", &queued_bytes),
        // Replies have no fixed buffer.
        ("rbs", &0),
        ("rbp", &0),
        ("obl", &0),
        ("oll", &u8::from(output > 0)),
        ("omem", &output),
        ("tot-mem", &client.memory_bytes()),
        ("events", &if output > 0 { "rw" } else { "r" }),
        ("cmd", &command.map_or("NULL", |number| registry.all[number].spec.name)),
        ("user", &client.user_name()),
        ("redir", &redirect_number(profile.tracking.as_ref())),
        ("resp", &activity.protocol_version.load(Relaxed)),
        ("lib-name", &profile.library_name),
        ("lib-ver", &profile.library_version),
    ];
    fields.iter().for_each(|(name, value)| _ = write!(line, "{name}={value} "));
    _ = writeln!(line, "shard={}", client.address().thread.index());
}

fn info(
    session: &mut Session,
    context: &mut ThreadContext,
    _: &Args,
    reply: &mut Reply,
) -> CommandResult {
    let mut line = String::new();
    describe(&session.client, context.server.registry, &mut line);
    reply.verbatim(line.as_bytes());
    Ok(())
}

fn list(
    _: &mut Session,
    context: &mut ThreadContext,
    args: &Args,
    reply: &mut Reply,
) -> CommandResult {
    let clients = &context.server.clients;
    let chosen = match args.len() {
        2 => clients.list(),
        4 if args[2].is("type") => {
            let wanted = ClientType::parse(&args[3])?;
            clients.list().into_iter().filter(|client| ClientType::of(client) == wanted).collect()
        }
        4.. if args[2].is("id") => {
            let ids: Vec<_> = args
                .from(3)
                .map(Arg::integer)
                .collect::<Result<_, _>>()
                .map_err(|_| FilterError::InvalidId)?;
            ids.into_iter().filter_map(|id| clients.find(ClientId(id.cast_unsigned()))).collect()
        }
        _ => return Err(ClientError::Syntax.into()),
    };
    let mut lines = String::new();
    for client in chosen {
        describe(&client, context.server.registry, &mut lines);
        reply.ensure_room(lines.len())?;
    }
    reply.verbatim(lines.as_bytes());
    Ok(())
}

#[derive(Default)]
struct Filter<'a> {
    id: Option<ClientId>,
    peer: Option<&'a [u8]>,
    local: Option<&'a [u8]>,
    age_min_seconds: u64,
    client_type: Option<ClientType>,
    user: Option<UserId>,
    spares_caller: bool,
}

impl<'a> Filter<'a> {
    fn parse(args: &Args<'a>, users: &Users) -> CommandResult<Self> {
        let mut filter = Self { spares_caller: true, ..Self::default() };
        let mut words = args.from(2);
        while let Some(name) = words.next() {
            let value = words.next().ok_or(ClientError::Syntax)?;
            let positive = |number: i64| u64::try_from(number).ok().filter(|&number| number > 0);
            match &name.to_ascii_lowercase()[..] {
                b"id" => {
                    filter.id = Some(ClientId(
                        value
                            .integer()
                            .ok()
                            .and_then(positive)
                            .ok_or(FilterError::IdNotPositive)?,
                    ))
                }
                b"maxage" => {
                    let age = value.integer().map_err(|_| FilterError::AgeNotInteger)?;
                    filter.age_min_seconds = positive(age).ok_or(FilterError::AgeNotPositive)?;
                }
                b"type" => filter.client_type = Some(ClientType::parse(value)?),
                b"addr" => filter.peer = Some(value),
                b"laddr" => filter.local = Some(value),
                b"user" => {
                    let unknown = || {
                        CommandError::worded(&[
                            b"ERR No such user '",
                            quoted(value, usize::MAX),
                            b"'",
                        ])
                    };
                    filter.user = Some(users.named(value).ok_or_else(unknown)?.id);
                }
                b"skipme" => {
                    filter.spares_caller =
                        value.one_of(&[("yes", true), ("no", false)]).ok_or(ClientError::Syntax)?
                }
                _ => return Err(ClientError::Syntax.into()),
            }
        }
        Ok(filter)
    }

    fn takes(&self, client: &Client, caller: ClientId) -> bool {
        self.client_type.is_none_or(|wanted| wanted == ClientType::of(client))
            && (client.id != caller || !self.spares_caller)
            && self.user.is_none_or(|user| user == client.login.user_id())
            && self.id.is_none_or(|id| id == client.id)
            && self.peer.is_none_or(|peer| peer == client.endpoints.peer.as_bytes())
            && self.local.is_none_or(|local| local == client.endpoints.local.as_bytes())
            && seconds_since(client.connected_ns) >= self.age_min_seconds
    }
}

fn kill(
    session: &mut Session,
    context: &mut ThreadContext,
    args: &Args,
    reply: &mut Reply,
) -> CommandResult {
    let by_address_alone = args.len() == 3;
    let filter = if by_address_alone {
        Filter { peer: args.get(2), ..Filter::default() }
    } else {
        Filter::parse(args, &context.server.config().access.users)?
    };
    let mut victims = context.server.clients.list();
    victims.retain(|client| filter.takes(client, session.client.id));
    for victim in &victims {
        if victim.id == session.client.id {
            session.closing = true;
        } else {
            context.kill(victim);
        }
    }
    match (by_address_alone, victims.len()) {
        (true, 0) => return Err(FilterError::NoSuchClient.into()),
        (true, _) => reply.ok(),
        (false, count) => reply.count(count),
    }
    Ok(())
}
