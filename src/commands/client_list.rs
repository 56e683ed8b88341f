//! CLIENT's subcommands for listing and closing connections.

use std::fmt::Write;
use std::sync::atomic::Ordering::Relaxed;

use super::Registry;
use super::client::{OTHER_CONNECTIONS, OWN_CONNECTION};
use super::connection::DEFAULT_USER;
use super::prelude::*;
use crate::clients::{Client, ClientId};
use crate::clock;
use crate::ordering::Notice;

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
        .syntax("<ip:port | [ID id] [TYPE type] [USER username] [ADDR ip:port] [LADDR ip:port] [SKIPME <YES | NO>] [MAXAGE seconds]>")
        .flags(OTHER_CONNECTIONS),
];

mistakes! {
    enum FilterMistake {
        InvalidId => "ERR Invalid client ID",
        IdNotPositive => "ERR client-id should be greater than 0",
        AgeNotInteger => "ERR maxage is not an integer or out of range",
        AgeNotPositive => "ERR maxage should be greater than 0",
        NoSuchClient => "ERR No such client",
    }
}

fn seconds_since(moment_ns: u64) -> u64 {
    clock::monotonic_ns().saturating_sub(moment_ns) / 1_000_000_000
}

/// Whether a TYPE filter takes ordinary clients, which all are.
fn type_is_normal(name: &[u8]) -> CommandResult<bool> {
    let types = [
        ("normal", true),
        ("master", false),
        ("replica", false),
        ("slave", false),
        ("pubsub", false),
    ];
    name.one_of(&types).ok_or_else(|| {
        CommandError::worded(&[b"ERR Unknown client type '", quoted(name, usize::MAX), b"'"])
    })
}

fn describe(client: &Client, registry: &Registry, line: &mut String) {
    let (profile, activity, endpoints) = (client.profile(), &client.activity, &client.endpoints);
    let flags: String = [(profile.waiter.is_some(), 'b'), (endpoints.is_unix, 'U')]
        .iter()
        .filter(|flag| flag.0)
        .map(|flag| flag.1)
        .collect();
    let command = activity
        .last_command
        .load(Relaxed)
        .checked_sub(1)
        .map_or("NULL", |number| registry.all[number].spec.name);
    let (input, output) = (activity.input_bytes.load(Relaxed), activity.output_bytes.load(Relaxed));
    let input_capacity = activity.input_capacity.load(Relaxed);
    // Arguments stay in the input, and replies have no fixed buffer: argv-mem, rbs, rbp and obl are 0.
    _ = writeln!(
        line,
        "id={} addr={} laddr={} fd={} name={} age={} idle={} flags={} db={} sub=0 psub=0 ssub=0 multi=-1 watch=0 \
         qbuf={input} qbuf-free={} argv-mem=0 multi-mem=0 rbs=0 rbp=0 obl=0 oll={} omem={output} tot-mem={} events={} \
         cmd={command} user={DEFAULT_USER} redir=-1 resp={} lib-name={} lib-ver={} shard={}",
        client.id.0,
        endpoints.peer,
        endpoints.local,
        endpoints.fd,
        profile.name,
        seconds_since(client.connected_ns),
        seconds_since(activity.last_active_ns.load(Relaxed)),
        if flags.is_empty() { "N" } else { &flags },
        profile.db.get(),
        input_capacity.saturating_sub(input),
        u8::from(output > 0),
        size_of::<Client>() + input_capacity + output,
        if output > 0 { "rw" } else { "r" },
        profile.protocol.version(),
        profile.library_name,
        profile.library_version,
        client.seat().thread.index(),
    );
}

fn info(session: &mut Session, post: &mut Post, _: &Args, reply: &mut Reply) -> CommandResult {
    let mut line = String::new();
    describe(&session.client, post.server.registry, &mut line);
    reply.verbatim(line.as_bytes());
    Ok(())
}

fn list(_: &mut Session, post: &mut Post, args: &Args, reply: &mut Reply) -> CommandResult {
    let clients = &post.server.clients;
    let chosen = match args.len() {
        2 => clients.list(),
        4 if args[2].is("type") => {
            if type_is_normal(&args[3])? {
                clients.list()
            } else {
                Vec::new()
            }
        }
        4.. if args[2].is("id") => {
            let ids: Vec<_> = args
                .from(3)
                .map(Arg::integer)
                .collect::<Result<_, _>>()
                .map_err(|_| FilterMistake::InvalidId)?;
            ids.into_iter().filter_map(|id| clients.find(ClientId(id.cast_unsigned()))).collect()
        }
        _ => return Err(Mistake::Syntax.into()),
    };
    let mut lines = String::new();
    for client in chosen {
        describe(&client, post.server.registry, &mut lines);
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
    excludes_normal: bool,
    spares_caller: bool,
}

impl<'a> Filter<'a> {
    fn parse(args: &Args<'a>) -> CommandResult<Self> {
        let mut filter = Self { spares_caller: true, ..Self::default() };
        let mut words = args.from(2);
        while let Some(name) = words.next() {
            let value = words.next().ok_or(Mistake::Syntax)?;
            let positive = |number: i64| u64::try_from(number).ok().filter(|&number| number > 0);
            match &name.to_ascii_lowercase()[..] {
                b"id" => {
                    filter.id = Some(ClientId(
                        value
                            .integer()
                            .ok()
                            .and_then(positive)
                            .ok_or(FilterMistake::IdNotPositive)?,
                    ))
                }
                b"maxage" => {
                    let age = value.integer().map_err(|_| FilterMistake::AgeNotInteger)?;
                    filter.age_min_seconds = positive(age).ok_or(FilterMistake::AgeNotPositive)?;
                }
                b"type" => filter.excludes_normal = !type_is_normal(value)?,
                b"addr" => filter.peer = Some(value),
                b"laddr" => filter.local = Some(value),
                b"user" if value == DEFAULT_USER.as_bytes() => {}
                b"user" => {
                    return Err(CommandError::worded(&[
                        b"ERR No such user '",
                        quoted(value, usize::MAX),
                        b"'",
                    ]));
                }
                b"skipme" => {
                    filter.spares_caller =
                        value.one_of(&[("yes", true), ("no", false)]).ok_or(Mistake::Syntax)?
                }
                _ => return Err(Mistake::Syntax.into()),
            }
        }
        Ok(filter)
    }

    fn takes(&self, client: &Client, caller: ClientId) -> bool {
        !self.excludes_normal
            && (client.id != caller || !self.spares_caller)
            && self.id.is_none_or(|id| id == client.id)
            && self.peer.is_none_or(|peer| peer == client.endpoints.peer.as_bytes())
            && self.local.is_none_or(|local| local == client.endpoints.local.as_bytes())
            && seconds_since(client.connected_ns) >= self.age_min_seconds
    }
}

fn kill(session: &mut Session, post: &mut Post, args: &Args, reply: &mut Reply) -> CommandResult {
    let by_address_alone = args.len() == 3;
    let filter = if by_address_alone {
        Filter { peer: args.get(2), ..Filter::default() }
    } else {
        Filter::parse(args)?
    };
    let mut victims = post.server.clients.list();
    victims.retain(|client| filter.takes(client, session.client.id));
    for victim in &victims {
        post.server.clients.forget(victim.id);
        if victim.id == session.client.id {
            session.closing = true;
        } else {
            let seat = victim.kill();
            post.notify(seat.thread, Notice::Look(seat.key));
        }
    }
    match (by_address_alone, victims.len()) {
        (true, 0) => return Err(FilterMistake::NoSuchClient.into()),
        (true, _) => reply.ok(),
        (false, count) => reply.count(count),
    }
    Ok(())
}
