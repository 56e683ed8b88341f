//! Gathers every family of commands into the registry and the table of handlers.

use std::sync::LazyLock;

use shardis_shard::command::{Command, Spec};

use super::prelude::*;
use super::server::HandlerTable;
use super::{
    acl, admin, client, client_list, cluster, config, connection, debug, function, info,
    introspection, latency, memory, migrate, modules, persistence, pubsub, replication, script,
    shard_ports, shardis, slowlog, tracking, transaction,
};
use crate::config::Config;
use crate::state::registry::{Handler, HandlerIndex, Registry};

const CONNECTION_FAMILIES: &[&[ConnectionCommand]] = &[
    acl::COMMANDS,
    admin::CONNECTION_COMMANDS,
    client::CONNECTION_COMMANDS,
    client_list::COMMANDS,
    cluster::COMMANDS,
    cluster::describe::COMMANDS,
    config::CONNECTION_COMMANDS,
    connection::COMMANDS,
    function::CONNECTION_COMMANDS,
    introspection::COMMANDS,
    persistence::COMMANDS,
    replication::COMMANDS,
    latency::COMMANDS,
    memory::CONNECTION_COMMANDS,
    modules::COMMANDS,
    script::CONNECTION_COMMANDS,
    slowlog::CONNECTION_COMMANDS,
    tracking::CONNECTION_COMMANDS,
    transaction::CONNECTION_COMMANDS,
];

const SERVER_FAMILIES: &[&[ServerCommand]] = &[
    client::SERVER_COMMANDS,
    cluster::admin::COMMANDS,
    cluster::keys::COMMANDS,
    config::SERVER_COMMANDS,
    debug::COMMANDS,
    function::SERVER_COMMANDS,
    info::COMMANDS,
    memory::SERVER_COMMANDS,
    migrate::COMMANDS,
    pubsub::COMMANDS,
    script::SERVER_COMMANDS,
    shardis::COMMANDS,
    slowlog::SERVER_COMMANDS,
    tracking::SERVER_COMMANDS,
    transaction::SERVER_COMMANDS,
];

struct Table {
    entries: Vec<(Spec, Handler)>,
    internal: [(Spec, Handler); 2],
    /// What takes the place of some commands while shard ports are on.
    for_shard_ports: Vec<(Spec, Handler)>,
    handlers: HandlerTable,
}

static TABLE: LazyLock<Table> = LazyLock::new(|| {
    fn append<H>(table: &mut Vec<H>, handler: H) -> HandlerIndex {
        table.push(handler);
        HandlerIndex(table.len() - 1)
    }
    fn entry<H: Copy>(command: &Command<H>, wrap: impl FnOnce(H) -> Handler) -> (Spec, Handler) {
        (command.spec, command.run.map_or(Handler::Container, wrap))
    }
    let HandlerTable { mut on_shards, mut on_connection } = HandlerTable::default();
    let mut server = |run: ServerHandler| Handler::Server(append(&mut on_shards, run));
    let mut connection =
        |run: ConnectionHandler| Handler::Connection(append(&mut on_connection, run));
    let mut entries =
        Vec::from_iter(shardis_shard::commands::all().map(|it| entry(it, Handler::Data)));
    entries.extend(SERVER_FAMILIES.iter().copied().flatten().map(|it| entry(it, &mut server)));
    entries
        .extend(CONNECTION_FAMILIES.iter().copied().flatten().map(|it| entry(it, &mut connection)));
    entries.sort_by_key(|(spec, _)| spec.name);
    let has_subcommands = |container: &&Spec| {
        let mut parents = entries.iter().filter_map(|(spec, _)| spec.name.split_once('|'));
        parents.any(|(parent, _)| parent == container.name)
    };
    let containers = entries.iter().map(|(spec, _)| spec).filter(has_subcommands);
    let helps = Vec::from_iter(containers.map(|it| entry(&help_command(it), &mut connection)));
    entries.extend(helps);
    let internal =
        [transaction::CHECK_WATCHES, pubsub::STOP_LISTENING].map(|it| entry(&it, &mut server));
    let stand_ins = entries.iter().filter_map(|(spec, _)| shard_ports::stand_in_for(spec));
    let for_shard_ports = stand_ins.map(|(spec, run)| (spec, server(run))).collect();
    Table {
        entries,
        internal,
        for_shard_ports,
        handlers: HandlerTable { on_shards, on_connection },
    }
});

/// A container's HELP, which is made from its subcommands' entries.
fn help_command(container: &Spec) -> ConnectionCommand {
    let name = format!("{}|help", container.name).leak();
    let run: ConnectionHandler =
        |_, context, args, reply| introspection::help(context.core.registry, args, reply);
    // COMMAND's own group would give its HELP no category.
    let group = if container.name == "command" { Group::Connection } else { container.group };
    ConnectionCommand::new(name, Exactly(2), run)
        .about(group, container.since, "Lists the subcommands.")
        .flags(&[Loading, Stale])
}

/// The commands under their original names, which the journal and ACL rules use.
pub fn install_registry() -> &'static Registry {
    Registry::install(|| Registry::new(&TABLE.entries, TABLE.internal))
}

pub fn handlers() -> &'static HandlerTable {
    &TABLE.handlers
}

/// The commands as one server's clients see them, after `rename-command` and with shard ports.
pub fn registry_for_clients(config: &Config) -> &'static Registry {
    let (original, has_shard_ports) = (install_registry(), config.cluster.shard_ports_from != 0);
    let commands = config.directives.renames.in_use.iter().filter_map(|(name, own_name)| {
        let command = original.find(own_name.as_bytes())?;
        let mut stand_ins = TABLE.for_shard_ports.iter().filter(|_| has_shard_ports);
        Some(match stand_ins.find(|(spec, _)| spec.name == *own_name) {
            Some(&(spec, handler)) => command.variant(name, spec, handler),
            None if name == own_name => command,
            None => command.variant(name, command.spec, command.handler),
        })
    });
    Box::leak(Box::new(original.reaching(commands)))
}
