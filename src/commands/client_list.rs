//! CLIENT's subcommands for listing and closing connections.

use super::client::{OTHER_CONNECTIONS, OWN_CONNECTION};
use super::prelude::*;
use crate::base::ids::ClientId;
use crate::state::acl::{UserId, Users};
use crate::state::clients::describe::{describe, seconds_since};
use crate::state::clients::{Client, PeerKind};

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

fn info(
    session: &mut Session,
    context: &mut ThreadContext,
    _: &Args,
    reply: &mut Reply,
) -> CommandResult {
    let mut line = String::new();
    describe(&session.client, context.core.registry, &mut line);
    reply.verbatim(line.as_bytes());
    Ok(())
}

fn list(
    _: &mut Session,
    context: &mut ThreadContext,
    args: &Args,
    reply: &mut Reply,
) -> CommandResult {
    let clients = &context.core.clients;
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
        describe(&client, context.core.registry, &mut lines);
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
        Filter::parse(args, &context.core.users.get())?
    };
    let mut victims = context.core.clients.list();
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
