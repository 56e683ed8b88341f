//! The commands that need more than the keyspace, and the registry of all commands.

mod acl;
mod admin;
mod admission;
mod client;
mod client_list;
mod cluster;
pub mod command_docs;
mod config;
mod connection;
mod debug;
mod function;
mod info;
mod introspection;
mod latency;
mod memory;
mod migrate;
mod modules;
mod naming;
mod persistence;
mod pubsub;
mod registry;
mod replication;
mod script;
mod shard_ports;
mod shardis;
mod slowlog;
mod tracking;
mod transaction;

pub use admission::{Admission, OFFSET_PATIENCE, Refusal};
pub use debug::DebugSwitches;
pub use info::info_for_metrics;
pub use migrate::close_idle_links;
pub use naming::Rename;
pub use registry::{CommandEntry, Registry};
use shardis_shard::command::{Args, Command, CommandResult, DataHandler, Reply};

use crate::clients::Session;
use crate::ordering::{Runner, ThreadContext};

/// Runs on its connection's thread, once the connection's earlier commands have finished.
type ConnectionHandler = fn(&mut Session, &mut ThreadContext, &Args, &mut Reply) -> CommandResult;
/// Is routed like a data command, and runs wherever its shards meet.
type ServerHandler = fn(&mut Runner, &Args, &mut Reply) -> CommandResult;

type ConnectionCommand = Command<ConnectionHandler>;
type ServerCommand = Command<ServerHandler>;

#[derive(Clone, Copy)]
pub enum Handler {
    Data(DataHandler),
    Server(ServerHandler),
    Connection(ConnectionHandler),
    /// A container's HELP, made from its subcommands' entries.
    Help,
    /// A name that only holds subcommands.
    Container,
}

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

/// What a file of these commands needs.
mod prelude {
    pub use shardis_shard::client_errors;
    pub use shardis_shard::command::Arity::{AtLeast, Exactly};
    pub use shardis_shard::command::Flag::*;
    pub use shardis_shard::command::{
        Arg, Args, ClientError, CommandError, CommandResult, Group, Reply, Route, quoted,
    };

    pub(super) use super::{ConnectionCommand, ServerCommand};
    pub use crate::clients::Session;
    pub use crate::ordering::{Runner, ThreadContext};
}
