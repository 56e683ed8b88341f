//! The CLUSTER subcommands that describe the nodes.
//!
//! The replies are made from a [`Topology`], which cluster mode provides, and so do shard ports.

use std::collections::BTreeMap;
use std::fmt::{Display, Write};

use shardis_shard::Slot;

use super::*;
use crate::commands::server::ConnectionHandler;
use crate::commands::shard_ports;
use crate::config::settings::cluster::EndpointKind;
use crate::features::cluster::membership::Direction;
use crate::features::cluster::packet::Kind;
use crate::state::topology::SlotSet;
use crate::state::topology::node::Health;
use crate::state::topology::record::{Reader, Record, Topology};

const fn report(name: &'static str, run: ConnectionHandler) -> ConnectionCommand {
    ConnectionCommand::new(name, Exactly(2), run).flags(&[Stale]).tips(VARIES)
}

const fn about_node(name: &'static str, run: ConnectionHandler) -> ConnectionCommand {
    ConnectionCommand::new(name, Exactly(3), run)
        .syntax("node-id")
        .flags(&[Admin, Stale])
        .tips(VARIES)
}

pub const COMMANDS: &[ConnectionCommand] = &[
    ConnectionCommand::new("cluster|keyslot", Exactly(3), keyslot)
        .about(Group::Cluster, "3.0.0", "Gives a key's slot.")
        .syntax("key")
        .flags(&[Stale]),
    ConnectionCommand::new("cluster|myid", Exactly(2), myid)
        .about(Group::Cluster, "3.0.0", "Gives this node's id.")
        .flags(&[Stale]),
    report("cluster|info", info).about(
        Group::Cluster,
        "3.0.0",
        "Reports the state of the cluster.",
    ),
    report("cluster|links", links).about(Group::Cluster, "7.0.0", "Lists this node's bus links."),
    report("cluster|myshardid", myshardid).about(
        Group::Cluster,
        "7.2.0",
        "Gives the id that this node shares with its replicas.",
    ),
    report("cluster|nodes", nodes).about(
        Group::Cluster,
        "3.0.0",
        "Describes each node in a line of text.",
    ),
    report("cluster|shards", shards).flags(ALWAYS).about(
        Group::Cluster,
        "7.0.0",
        "Lists each primary with its slots and replicas.",
    ),
    report("cluster|slots", slots).flags(ALWAYS).about(
        Group::Cluster,
        "3.0.0",
        "Lists each range of slots with its nodes.",
    ),
    about_node("cluster|count-failure-reports", count_failure_reports).about(
        Group::Cluster,
        "3.0.0",
        "Counts the primaries that suspect a node.",
    ),
    about_node("cluster|replicas", replicas).about(
        Group::Cluster,
        "5.0.0",
        "Describes a primary's replicas, as CLUSTER NODES does.",
    ),
    about_node("cluster|slaves", replicas).about(
        Group::Cluster,
        "3.0.0",
        "The older name of CLUSTER REPLICAS.",
    ),
];

/// The cluster as this client is to see it.
fn topology(session: &Session, context: &ThreadContext) -> Result<Topology, ClusterError> {
    let (Some(cluster), Some(routes)) = (&Server::of(context).cluster, &context.core.routes())
    else {
        let presented = shard_ports::topology(Server::of(context), &session.client.endpoints);
        return presented.ok_or(ClusterError::Disabled);
    };
    let mut topology = cluster.update(|state| state.membership.topology());
    // A new role or owner is not shown before requests are routed by it.
    for node in &mut topology.nodes {
        match routes.topology.node(node.id) {
            Some(routed) => (node.role, node.claim) = (routed.role, routed.claim.clone()),
            None => node.claim.slots = Default::default(),
        }
    }
    Ok(topology)
}

/// Shard ports are plain, whatever port the client has reached.
fn wants_tls_ports(session: &Session, context: &ThreadContext) -> bool {
    session.client.uses_tls() && Server::of(context).cluster.is_some()
}

fn keyslot(
    _: &mut Session,
    context: &mut ThreadContext,
    args: &Args,
    reply: &mut Reply,
) -> CommandResult {
    check_clients_are_welcome(Server::of(context))?;
    reply.count(Slot::of(&args[2]).index());
    Ok(())
}

fn myid(
    session: &mut Session,
    context: &mut ThreadContext,
    _: &Args,
    reply: &mut Reply,
) -> CommandResult {
    reply.bulk(topology(session, context)?.myself.as_bytes());
    Ok(())
}

fn myshardid(
    session: &mut Session,
    context: &mut ThreadContext,
    _: &Args,
    reply: &mut Reply,
) -> CommandResult {
    reply.bulk(topology(session, context)?.me().shard_id.as_bytes());
    Ok(())
}

fn info(
    session: &mut Session,
    context: &mut ThreadContext,
    _: &Args,
    reply: &mut Reply,
) -> CommandResult {
    let (topology, mut text) = (topology(session, context)?, String::new());
    let mut field = |name: &str, value: &dyn Display| _ = write!(text, "{name}:{value}\r\n");
    let is_up = context.core.routes().as_ref().is_none_or(|routes| routes.is_up);
    let [served, suspected, failed] =
        [Health::Reachable, Health::Suspected, Health::Failed].map(|health| -> usize {
            let owners = topology.nodes.iter().filter(|node| node.health == health);
            owners.map(|node| node.claim.slots.len()).sum()
        });
    field("cluster_state", &if is_up { "ok" } else { "fail" });
    field("cluster_slots_assigned", &(served + suspected + failed));
    field("cluster_slots_ok", &served);
    field("cluster_slots_pfail", &suspected);
    field("cluster_slots_fail", &failed);
    field("cluster_known_nodes", &topology.nodes.len());
    field("cluster_size", &topology.nodes.iter().filter(|node| node.is_voter()).count());
    field("cluster_current_epoch", &topology.current_epoch);
    field("cluster_my_epoch", &topology.head_of(topology.me()).claim.epoch);
    let traffic =
        Server::of(context).cluster.as_ref().map(|it| it.state().bus_queues.traffic.clone());
    let traffic = traffic.unwrap_or_default();
    for (direction, counts) in [("sent", &traffic.sent), ("received", &traffic.received)] {
        for (kind, name) in Kind::NAMED {
            if let Some(count) = counts.get(&kind) {
                field(&format!("cluster_stats_messages_{name}_{direction}"), count);
            }
        }
        field(&format!("cluster_stats_messages_{direction}"), &counts.values().sum::<u64>());
    }
    field("total_cluster_links_buffer_limit_exceeded", &traffic.overflows);
    reply.verbatim(text.as_bytes());
    Ok(())
}

fn nodes(
    session: &mut Session,
    context: &mut ThreadContext,
    _: &Args,
    reply: &mut Reply,
) -> CommandResult {
    let topology = topology(session, context)?;
    let reader = Reader::Client { is_tls: wants_tls_ports(session, context) };
    let text: String = topology.nodes.iter().map(|it| topology.line(it, reader) + "\n").collect();
    reply.verbatim(text.as_bytes());
    Ok(())
}

fn replicas(
    session: &mut Session,
    context: &mut ThreadContext,
    args: &Args,
    reply: &mut Reply,
) -> CommandResult {
    let topology = topology(session, context)?;
    let primary = topology.node(node_id(&args[2])?).ok_or_else(|| unknown_node(&args[2]))?;
    if !primary.is_primary() {
        return Err(CommandError::Fixed("ERR The specified node is not a master"));
    }
    let reader = Reader::Client { is_tls: wants_tls_ports(session, context) };
    let replicas = topology.nodes.iter().filter(|node| node.replicates(primary.id));
    reply.bulks(&replicas.map(|node| topology.line(node, reader)).collect::<Vec<_>>());
    Ok(())
}

/// Each primary, followed by its replicas.
fn families(topology: &Topology) -> BTreeMap<Id, Vec<&Record>> {
    let mut families: BTreeMap<Id, Vec<&Record>> = BTreeMap::new();
    for node in topology.nodes.iter().filter(|node| !node.is_handshaking) {
        let (head, is_head) = (topology.head_of(node).id, topology.head_of(node).id == node.id);
        let family = families.entry(head).or_default();
        family.insert(if is_head { 0 } else { family.len() }, node);
    }
    families
}

/// A replica's offset is 0 until it has its primary's data.
fn health_of(node: &Record) -> &'static str {
    match node.health {
        Health::Failed => "fail",
        _ if !node.is_primary() && node.offset == 0 => "loading",
        _ => "online",
    }
}

fn slots(
    session: &mut Session,
    context: &mut ThreadContext,
    _: &Args,
    reply: &mut Reply,
) -> CommandResult {
    let (topology, mut ranges) = (topology(session, context)?, Vec::new());
    let (kind, is_tls) =
        (context.core.config().cluster.endpoint_kind, wants_tls_ports(session, context));
    let mut families = families(&topology);
    for family in families.values_mut() {
        family.retain(|node| node.is_primary() || health_of(node) == "online");
    }
    for family in families.values().filter(|family| !family.is_empty()) {
        ranges.extend(family[0].claim.slots.ranges().map(|range| (range.into_inner(), family)));
    }
    ranges.sort_by_key(|(range, _)| *range);
    reply.array(ranges.len());
    for ((first, last), family) in ranges {
        reply.array(2 + family.len());
        reply.count(first);
        reply.count(last);
        for node in family {
            reply.array(4);
            match kind {
                EndpointKind::Unknown => reply.null(),
                _ => reply.bulk(node.endpoint(kind).as_bytes()),
            }
            reply.count(node.address.client_port(is_tls).into());
            reply.bulk(node.id.as_bytes());
            let has_hostname = kind != EndpointKind::Hostname && !node.hostname.is_empty();
            let others = [
                (kind != EndpointKind::Ip).then_some(["ip", &node.address.ip]),
                has_hostname.then_some(["hostname", &node.hostname]),
            ];
            reply.map(others.iter().flatten().count());
            others.iter().flatten().for_each(|pair| texts(reply, pair));
        }
    }
    Ok(())
}

fn texts(reply: &mut Reply, texts: &[&str]) {
    texts.iter().for_each(|text| reply.bulk(text.as_bytes()))
}

fn shards(
    session: &mut Session,
    context: &mut ThreadContext,
    _: &Args,
    reply: &mut Reply,
) -> CommandResult {
    let (topology, kind) =
        (topology(session, context)?, context.core.config().cluster.endpoint_kind);
    // A primary that has been replaced stays with its successor until it is back or forgotten.
    let mut shards: BTreeMap<Id, Vec<&Record>> = BTreeMap::new();
    for family in families(&topology).into_values() {
        shards.entry(family[0].shard_id).or_default().extend(family);
    }
    let mut shards: Vec<_> = shards.into_values().collect();
    let slots_of = |shard: &[&Record]| {
        shard.iter().fold(SlotSet::default(), |all, node| all.union(&node.claim.slots))
    };
    shards
        .sort_by_cached_key(|shard| slots_of(shard).iter().next().map_or(usize::MAX, Slot::index));
    reply.array(shards.len());
    for mut shard in shards {
        shard.sort_by_key(|node| !node.is_voter());
        let slots = slots_of(&shard);
        reply.map(2);
        reply.bulk(b"slots");
        reply.array(2 * slots.ranges().len());
        slots.ranges().flat_map(|it| [*it.start(), *it.end()]).for_each(|slot| reply.count(slot));
        reply.bulk(b"nodes");
        reply.array(shard.len());
        shard.iter().for_each(|node| write_shard_member(node, kind, reply));
    }
    Ok(())
}

fn write_shard_member(node: &Record, kind: EndpointKind, reply: &mut Reply) {
    let ports = [("port", node.address.port), ("tls-port", node.address.tls_port)];
    let ports = ports.iter().filter(|(_, port)| *port != 0);
    reply.map(6 + ports.clone().count() + usize::from(!node.hostname.is_empty()));
    texts(reply, &["id", &node.id.to_string()]);
    for &(name, port) in ports {
        texts(reply, &[name]);
        reply.count(port.into());
    }
    texts(reply, &["ip", &node.address.ip, "endpoint", node.endpoint(kind)]);
    if !node.hostname.is_empty() {
        texts(reply, &["hostname", &node.hostname]);
    }
    let role = if node.is_primary() { "master" } else { "replica" };
    texts(reply, &["role", role, "replication-offset"]);
    reply.integer(node.offset.cast_signed());
    texts(reply, &["health", health_of(node)]);
}

fn links(
    _: &mut Session,
    context: &mut ThreadContext,
    _: &Args,
    reply: &mut Reply,
) -> CommandResult {
    let state = cluster_of(Server::of(context))?.state();
    let links =
        state.membership.links().iter().filter_map(|(id, link)| {
            Some((link, link.node?, state.bus_queues.queues.get(id)?.bytes))
        });
    reply.array(links.clone().count());
    for (link, node, unsent_bytes) in links {
        let direction = if link.direction == Direction::Outbound { "to" } else { "from" };
        reply.map(6);
        texts(reply, &["direction", direction, "node", &node.to_string(), "create-time"]);
        reply.integer(link.opened_at.cast_signed());
        texts(reply, &["events", if unsent_bytes > 0 { "rw" } else { "r" }]);
        for name in ["send-buffer-allocated", "send-buffer-used"] {
            texts(reply, &[name]);
            reply.count(unsent_bytes);
        }
    }
    Ok(())
}

fn count_failure_reports(
    _: &mut Session,
    context: &mut ThreadContext,
    args: &Args,
    reply: &mut Reply,
) -> CommandResult {
    let (cluster, id) = (cluster_of(Server::of(context))?, node_id(&args[2])?);
    let count = cluster.update(|state| state.membership.accusations(id));
    reply.count(count.ok_or_else(|| unknown_node(&args[2]))?);
    Ok(())
}
