//! CLUSTER, and the commands with which cluster clients prepare a connection.

pub mod admin;
pub mod describe;
pub mod keys;

use shardis_shard::command::{Category, Flag};

use super::prelude::*;
use super::server::{ConnectionHandler, Server};
use crate::features::cluster::Cluster;
use crate::state::topology::{ClusterFlags, Id};

const ALWAYS: &[Flag] = &[Loading, Stale];
const VARIES: &[&str] = &["nondeterministic_output"];

const fn handshake(name: &'static str, run: ConnectionHandler) -> ConnectionCommand {
    ConnectionCommand::new(name, Exactly(1), run).flags(&[Fast]).categories(&[Category::Connection])
}

pub const COMMANDS: &[ConnectionCommand] = &[
    ConnectionCommand::container("cluster").about(
        Group::Cluster,
        "3.0.0",
        "Describes and changes the nodes and their slots.",
    ),
    handshake("asking", |session, context, _, reply| {
        take(session, context, reply, ClusterFlags::ASKING, true)
    })
    .about(Group::Cluster, "3.0.0", "Announces a command that follows an ASK redirection.")
    .flags(&[KeepsAsking]),
    handshake("readonly", |session, context, _, reply| {
        take(session, context, reply, ClusterFlags::READS_REPLICAS, true)
    })
    .about(Group::Cluster, "3.0.0", "Lets a replica serve this connection's reads.")
    .flags(ALWAYS),
    handshake("readwrite", |session, context, _, reply| {
        take(session, context, reply, ClusterFlags::READS_REPLICAS, false)
    })
    .about(Group::Cluster, "3.0.0", "Undoes READONLY.")
    .flags(ALWAYS),
];

client_errors! {
    enum ClusterError {
        Disabled => "ERR This instance has cluster support disabled",
    }
}

fn cluster_of(server: &'static Server) -> Result<&'static Cluster, ClusterError> {
    server.cluster.ok_or(ClusterError::Disabled)
}

/// For the commands that a cluster client needs, which shard ports answer too.
fn check_clients_are_welcome(server: &Server) -> Result<(), ClusterError> {
    let are_welcome =
        server.cluster.is_some() || server.core.config().cluster.shard_ports_from != 0;
    if are_welcome { Ok(()) } else { Err(ClusterError::Disabled) }
}

fn unknown_node(name: &[u8]) -> CommandError {
    CommandError::worded(&[b"ERR Unknown node ", quoted(name, 128)])
}

fn node_id(name: &[u8]) -> CommandResult<Id> {
    Id::parse(name).ok_or_else(|| unknown_node(name))
}

fn take(
    session: &mut Session,
    context: &ThreadContext,
    reply: &mut Reply,
    cluster_flags: ClusterFlags,
    is_on: bool,
) -> CommandResult {
    check_clients_are_welcome(Server::of(context))?;
    session.cluster_flags.set(cluster_flags, is_on);
    reply.ok();
    Ok(())
}
