//! The CLUSTER subcommands that change the cluster.
//!
//! They run with all shards together, so that no key arrives between a check and the change, and
//! they answer once the change is in nodes.conf and in force.

use std::net::IpAddr;

use shardis_shard::Slot;
use shardis_shard::command::Arity;
use shardis_shard::keyspace::Reclaim;

use super::*;
use crate::commands::server::ServerHandler;
use crate::config::settings::cluster::BUS_PORT_OFFSET;
use crate::features::cluster::membership::{Failover, Membership, Objection, Reset, SlotChange};
use crate::state::clients::PeerKind;
use crate::state::topology::SlotSet;
use crate::state::topology::node::Address;
use crate::state::topology::record::Transfer;

const fn order(name: &'static str, arity: Arity, run: ServerHandler) -> ServerCommand {
    ServerCommand::new(name, arity, run)
        .flags(&[Admin, Stale, NoAsyncLoading])
        .route(Route::AllShards)
}

const RANGES: &str = "start-slot end-slot [start-slot end-slot ...]";

pub const COMMANDS: &[ServerCommand] = &[
    order("cluster|addslots", AtLeast(3), |runner, args, reply| {
        change_slots(runner, args, reply, 1, Membership::add_slots)
    })
    .about(Group::Cluster, "3.0.0", "Gives this node slots that have no owner.")
    .syntax("slot [slot ...]"),
    order("cluster|addslotsrange", AtLeast(4), |runner, args, reply| {
        change_slots(runner, args, reply, 2, Membership::add_slots)
    })
    .about(Group::Cluster, "7.0.0", "Gives this node ranges of slots that have no owner.")
    .syntax(RANGES),
    order("cluster|delslots", AtLeast(3), |runner, args, reply| {
        change_slots(runner, args, reply, 1, Membership::delete_slots)
    })
    .about(Group::Cluster, "3.0.0", "Makes this node forget who owns some slots.")
    .syntax("slot [slot ...]"),
    order("cluster|delslotsrange", AtLeast(4), |runner, args, reply| {
        change_slots(runner, args, reply, 2, Membership::delete_slots)
    })
    .about(Group::Cluster, "7.0.0", "Makes this node forget who owns ranges of slots.")
    .syntax(RANGES),
    order("cluster|flushslots", Exactly(2), flushslots).about(
        Group::Cluster,
        "3.0.0",
        "Gives up all of this node's slots.",
    ),
    order("cluster|setslot", AtLeast(4), setslot)
        .about(Group::Cluster, "3.0.0", "Starts, ends or abandons the move of a slot.")
        .syntax("slot <IMPORTING node-id | MIGRATING node-id | NODE node-id | STABLE>"),
    order("cluster|bumpepoch", Exactly(2), bumpepoch)
        .about(Group::Cluster, "3.0.0", "Gives this node the greatest epoch, without an election.")
        .tips(VARIES),
    order("cluster|set-config-epoch", Exactly(3), set_config_epoch)
        .about(Group::Cluster, "3.0.0", "Gives a new node its first epoch.")
        .syntax("config-epoch"),
    order("cluster|meet", AtLeast(4), meet)
        .about(Group::Cluster, "3.0.0", "Joins this node and another into one cluster.")
        .syntax("ip port [cluster-bus-port]"),
    order("cluster|forget", Exactly(3), forget)
        .about(Group::Cluster, "3.0.0", "Removes a node, and ignores news of it for a minute.")
        .syntax("node-id"),
    order("cluster|replicate", Exactly(3), replicate)
        .about(Group::Cluster, "3.0.0", "Makes this node a replica of a primary.")
        .syntax("node-id"),
    order("cluster|failover", AtLeast(2), failover)
        .about(Group::Cluster, "3.0.0", "Makes this replica take its primary's place.")
        .syntax("[FORCE | TAKEOVER]"),
    ServerCommand::new("cluster|reset", AtLeast(2), reset)
        .about(Group::Cluster, "3.0.0", "Makes this node forget the others and its slots.")
        .syntax("[HARD | SOFT]")
        .flags(&[Admin, Stale, NoScript])
        .route(Route::AllShards),
    ServerCommand::new("cluster|saveconfig", Exactly(2), saveconfig)
        .about(Group::Cluster, "3.0.0", "Writes nodes.conf now.")
        .flags(&[Admin, Stale, NoAsyncLoading]),
];

client_errors! {
    enum AdminError {
        Slot => "ERR Invalid or out of range slot",
        SlotAction => "ERR Invalid CLUSTER SETSLOT action or number of arguments. Try CLUSTER HELP",
    }
}

/// `node` is the argument that names one, if any.
fn wording(objection: Objection, node: &[u8]) -> CommandError {
    let about =
        |before: &str, slot: Slot, after: &str| format!("ERR {before} {}{after}", slot.index());
    CommandError::Fixed(match objection {
        Objection::UnknownNode => return unknown_node(node),
        Objection::UnknownPeer => {
            return CommandError::worded(&[b"ERR I don't know about node ", quoted(node, 128)]);
        }
        Objection::SlotBusy(slot) => return about("Slot", slot, " is already busy").into(),
        Objection::SlotUnassigned(slot) => {
            return about("Slot", slot, " is already unassigned").into();
        }
        Objection::NotOwner(slot) => {
            return about("I'm not the owner of hash slot", slot, "").into();
        }
        Objection::AlreadyOwner(slot) => {
            return about("I'm already the owner of hash slot", slot, "").into();
        }
        Objection::SlotHasKeys(slot) => {
            let reason = " to a different node while I still hold keys for this hash slot.";
            return about("Can't assign hashslot", slot, reason).into();
        }
        Objection::SlotsOnReplica => "ERR A replica cannot own slots",
        Objection::SetSlotOnReplica => "ERR Please use SETSLOT only with masters.",
        Objection::TargetIsReplica => "ERR Target node is not a master",
        Objection::TargetIsMyself => "ERR Target node is myself",
        Objection::FlushWithKeys => "ERR DB must be empty to perform CLUSTER FLUSHSLOTS.",
        Objection::ForgetMyself => "ERR I tried hard but I can't forget myself...",
        Objection::ForgetPrimary => "ERR Can't forget my master!",
        Objection::ReplicateMyself => "ERR Can't replicate myself",
        Objection::ReplicateReplica => "ERR I can only replicate a master, not a replica.",
        Objection::ReplicateWithData => {
            "ERR To set a master the node must be empty and without assigned slots."
        }
        Objection::FailoverOnPrimary => "ERR You should send CLUSTER FAILOVER to a replica",
        Objection::PrimaryUnknown => "ERR I'm a replica but my master is unknown to me",
        Objection::PrimaryDown => "ERR Master is down or failed, please use CLUSTER FAILOVER FORCE",
        Objection::EpochWithPeers => {
            "ERR The user can assign a config epoch only when the node does not know any other node."
        }
        Objection::EpochSet => "ERR Node config epoch is already non-zero",
        Objection::ResetWithKeys => {
            "ERR CLUSTER RESET can't be called with master nodes containing keys"
        }
    })
}

/// Makes a change, saves it and puts it in force.
fn apply<T>(
    runner: &mut Runner,
    node: &[u8],
    change: impl FnOnce(&mut Membership) -> Result<T, Objection>,
) -> CommandResult<T> {
    let (_server, cluster) = (Server::of(runner.context), cluster_of(Server::of(runner.context))?);
    let outcome = cluster.update(|state| change(&mut state.membership));
    let outcome = outcome.map_err(|objection| wording(objection, node))?;
    cluster.commit(runner);
    Ok(outcome)
}

fn has_keys(runner: &Runner) -> bool {
    runner.db.dicts().any(|dict| !dict.is_empty())
}

fn slot(arg: &[u8]) -> Result<Slot, AdminError> {
    arg.integer().ok().and_then(|it| Slot::new(it.try_into().ok()?)).ok_or(AdminError::Slot)
}

/// Each range is given by `stride` arguments.
fn change_slots(
    runner: &mut Runner,
    args: &Args,
    reply: &mut Reply,
    stride: usize,
    change: fn(&mut Membership, &SlotSet) -> Result<(), Objection>,
) -> CommandResult {
    cluster_of(Server::of(runner.context))?;
    if !args.len().is_multiple_of(stride) {
        return Err(CommandError::WrongArity);
    }
    let given: Vec<_> = args.from(2).map(slot).collect::<Result<_, _>>()?;
    let mut is_named = vec![false; Slot::COUNT];
    for range in given.chunks(stride) {
        let (first, last) = (range[0].index(), range[stride - 1].index());
        if first > last {
            let problem =
                format!("start slot number {first} is greater than end slot number {last}");
            return Err(format!("ERR {problem}").into());
        }
        if let Some(twice) = (first..=last).find(|&it| std::mem::replace(&mut is_named[it], true)) {
            return Err(format!("ERR Slot {twice} specified multiple times").into());
        }
    }
    let slots = Slot::all().filter(|slot| is_named[slot.index()]).collect();
    apply(runner, b"", |membership| change(membership, &slots)).map(|()| reply.ok())
}

fn flushslots(runner: &mut Runner, _: &Args, reply: &mut Reply) -> CommandResult {
    let has_keys = has_keys(runner);
    apply(runner, b"", |membership| membership.flush_slots(has_keys)).map(|()| reply.ok())
}

/// Valkey passes some of these commands on in its replication stream. They must not fail there
/// for the state that this node is in, or the link would end.
fn is_from_primary(runner: &Runner) -> bool {
    matches!(runner.caller().profile().peer_kind, PeerKind::Primary)
}

/// Reads SETSLOT's action, which ends before the argument at `end`.
fn slot_change(args: &Args, end: usize) -> CommandResult<SlotChange> {
    let name = args.get(4).unwrap_or_default();
    let peer = || Id::parse(name).ok_or_else(|| wording(Objection::UnknownPeer, name));
    Ok(match (&args[3], end) {
        (action, 5) if action.is("migrating") => SlotChange::Start(Transfer::MigratingTo(peer()?)),
        (action, 5) if action.is("importing") => {
            SlotChange::Start(Transfer::ImportingFrom(peer()?))
        }
        (action, 5) if action.is("node") => SlotChange::Owner(node_id(name)?),
        (action, 4) if action.is("stable") => SlotChange::Stable,
        _ => return Err(AdminError::SlotAction.into()),
    })
}

fn setslot(runner: &mut Runner, args: &Args, reply: &mut Reply) -> CommandResult {
    if is_from_primary(runner) {
        // `TIMEOUT ms` is how long the primary waits for its replicas.
        let end = (4..args.len()).find(|&index| args[index].is("timeout")).unwrap_or(args.len());
        let (slot, change) = (slot(&args[2])?, slot_change(args, end)?);
        if Server::of(runner.context).cluster.is_some() {
            apply(runner, b"", |membership| {
                membership.mirror_slot_change(slot, change);
                Ok(())
            })?;
        }
        reply.ok();
        return Ok(());
    }
    cluster_of(Server::of(runner.context))?;
    let (slot, name) = (slot(&args[2])?, args.get(4).unwrap_or_default());
    let change = slot_change(args, args.len())?;
    let has_keys = runner.db.count_in_slot(slot) > 0;
    apply(runner, name, |membership| membership.set_slot(slot, change, has_keys))
        .map(|()| reply.ok())
}

fn bumpepoch(runner: &mut Runner, _: &Args, reply: &mut Reply) -> CommandResult {
    let (is_bumped, epoch) = apply(runner, b"", |it| Ok((it.bump_epoch(), it.my_epoch())))?;
    reply.simple(&format!("{} {epoch}", if is_bumped { "BUMPED" } else { "STILL" }));
    Ok(())
}

fn set_config_epoch(runner: &mut Runner, args: &Args, reply: &mut Reply) -> CommandResult {
    cluster_of(Server::of(runner.context))?;
    let given = args[2].integer()?;
    let epoch =
        given.try_into().map_err(|_| format!("ERR Invalid config epoch specified: {given}"))?;
    apply(runner, b"", |membership| membership.set_epoch(epoch)).map(|()| reply.ok())
}

fn meet(runner: &mut Runner, args: &Args, reply: &mut Reply) -> CommandResult {
    cluster_of(Server::of(runner.context))?;
    if args.len() > 5 {
        return Err(CommandError::subcommand_syntax(args));
    }
    let number = |index: usize, kind: &[u8]| {
        let parts = [b"ERR Invalid ", kind, b" port specified: ", quoted(&args[index], 128)];
        args[index].integer().map_err(|_| CommandError::worded(&parts))
    };
    let port = number(3, b"base")?;
    let usual = port.saturating_add(BUS_PORT_OFFSET.into());
    let bus_port = if args.len() == 5 { number(4, b"bus")? } else { usual };
    let ip = str::from_utf8(&args[2]).ok().and_then(|ip| ip.parse::<IpAddr>().ok());
    let valid = |port: i64| u16::try_from(port).ok().filter(|&port| port > 0);
    let (Some(ip), Some(port), Some(bus_port)) = (ip, valid(port), valid(bus_port)) else {
        let (ip, port) = (quoted(&args[2], 128), quoted(&args[3], 128));
        return Err(CommandError::worded(&[
            b"ERR Invalid node address specified: ",
            ip,
            b":",
            port,
        ]));
    };
    let is_tls = runner.context.core.config().cluster.uses_tls;
    let address = Address::new(ip.to_string(), [port, 0], bus_port, is_tls);
    apply(runner, b"", |membership| {
        membership.meet(address);
        Ok(())
    })
    .map(|()| reply.ok())
}

fn forget(runner: &mut Runner, args: &Args, reply: &mut Reply) -> CommandResult {
    cluster_of(Server::of(runner.context))?;
    let id = node_id(&args[2])?;
    apply(runner, &args[2], |membership| membership.forget(id)).map(|()| reply.ok())
}

fn replicate(runner: &mut Runner, args: &Args, reply: &mut Reply) -> CommandResult {
    cluster_of(Server::of(runner.context))?;
    let (id, has_keys) = (node_id(&args[2])?, has_keys(runner));
    apply(runner, &args[2], |membership| membership.replicate(id, has_keys)).map(|()| reply.ok())
}

/// The one optional word of FAILOVER and RESET.
fn choice<T: Copy>(args: &Args, default: T, named: &[(&str, T)]) -> CommandResult<T> {
    match args.len() {
        2 => Ok(default),
        3 => Ok(args[2].one_of(named).ok_or(ClientError::Syntax)?),
        _ => Err(CommandError::subcommand_syntax(args)),
    }
}

fn failover(runner: &mut Runner, args: &Args, reply: &mut Reply) -> CommandResult {
    // A primary that is shutting down names its successor so. It chooses among the replicas that
    // gave it their node's id, which this one does not.
    if is_from_primary(runner) && args.get(3).is_some_and(|option| option.is("replicaid")) {
        reply.ok();
        return Ok(());
    }
    cluster_of(Server::of(runner.context))?;
    let named = [("force", Failover::Forced), ("takeover", Failover::Takeover)];
    let how = choice(args, Failover::Coordinated, &named)?;
    apply(runner, b"", |membership| membership.fail_over(how)).map(|()| reply.ok())
}

fn reset(runner: &mut Runner, args: &Args, reply: &mut Reply) -> CommandResult {
    cluster_of(Server::of(runner.context))?;
    let how = choice(args, Reset::Soft, &[("soft", Reset::Soft), ("hard", Reset::Hard)])?;
    let has_keys = has_keys(runner);
    if apply(runner, b"", |membership| membership.reset(how, has_keys))? {
        Server::of(runner.context).replication.discard_stream("this node has been reset");
        runner.db.flush(None, Reclaim::InBackground);
        runner.db.journal_as([&b"FLUSHALL"[..]]);
    }
    reply.ok();
    Ok(())
}

fn saveconfig(runner: &mut Runner, _: &Args, reply: &mut Reply) -> CommandResult {
    let server = Server::of(runner.context);
    let saved = cluster_of(server)?.save();
    saved.map_err(|failure| format!("ERR error saving the cluster node config: {failure}"))?;
    reply.ok();
    Ok(())
}
