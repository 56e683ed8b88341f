//! Shard ports: the shards of one server, presented to cluster clients as nodes.
//!
//! Such a client asks every node for DBSIZE, KEYS and SCAN and adds the answers up. So on a
//! shard's port these three cover that shard alone. All else is as on the main port.

use std::net::{Ipv4Addr, SocketAddr};

use shardis_shard::command::Spec;
use shardis_shard::commands::database;
use shardis_shard::commands::scan::{self};
use shardis_shard::dict::Dict;
use shardis_shard::{Db, ShardId, Slot};

use super::prelude::*;
use super::server::Server;
use crate::io::net::Endpoints;
use crate::state::topology::node::{Address, Claim};
use crate::state::topology::record::{Record, Topology};
use crate::state::topology::{Id, SlotSet};

/// `None` unless shard ports are on. On any other port, the client has reached the first node.
pub fn topology(server: &Server, client: &Endpoints) -> Option<Topology> {
    let config = server.core.config();
    let first_port = Some(config.cluster.shard_ports_from).filter(|&port| port != 0)?;
    let ip = match config.cluster.announce_ip.as_str() {
        "" => {
            // A client of the Unix socket is on this host.
            let reached = client.local.parse().map(|address: SocketAddr| address.ip());
            reached.unwrap_or(Ipv4Addr::LOCALHOST.into()).to_string()
        }
        announced => announced.into(),
    };
    let id = |kind, shard: ShardId| {
        let digest =
            sha1_smol::Sha1::from(format!("{} {kind}", server.core.run_id)).digest().to_string();
        // The shard's number goes last, so that the ids are in the shards' order.
        let id = format!("{}{:02x}", &digest[..Id::LEN - 2], shard.index());
        Id::parse(id.as_bytes()).expect("it is forty hexadecimal digits")
    };
    let node = |shard: ShardId| {
        // With no bus there is no port for it, and no time of a ping or a pong.
        let port = first_port + shard.index() as u16;
        let address = Address { ip: ip.clone(), port, tls_port: 0, bus_port: 0 };
        let slots = server.core.map.slots_of(shard).into_iter().flatten().filter_map(Slot::new);
        let claim = Claim { epoch: shard.index() as u64 + 1, slots: SlotSet::from_iter(slots) };
        let record = Record::new(id("node", shard), id("shard", shard), address);
        Record { claim, is_connected: true, ..record }
    };
    Some(Topology {
        myself: id("node", client.role.shard().unwrap_or_default()),
        nodes: server.core.map.all().iter().map(node).collect(),
        transfers: Default::default(),
        current_epoch: server.core.map.shard_count() as u64,
        last_vote_epoch: 0,
    })
}

/// What takes a command's place while shard ports are on.
pub fn stand_in_for(original: &Spec) -> Option<(Spec, ServerHandler)> {
    let mut spec = *original;
    let run: ServerHandler = match spec.name {
        "dbsize" => dbsize,
        "keys" => keys,
        "scan" => {
            // The route cannot know the port, and so the shard at which a walk starts.
            spec.route = Route::Chosen(|args| match scan::parse_cursor(&args[1]) {
                Ok(0) => Route::AllShards,
                _ => Route::Scan(1),
            });
            scan
        }
        _ => return None,
    };
    Some((spec, run))
}

fn own_shard(runner: &Runner) -> Option<ShardId> {
    runner.caller().endpoints.role.shard()
}

/// The shards at hand that count for the caller.
fn covered<'a>(db: &'a Db, own: Option<ShardId>) -> impl Iterator<Item = ShardId> + 'a {
    db.shards().iter().map(|shard| shard.id()).filter(move |&id| own.is_none_or(|own| own == id))
}

fn dbsize(runner: &mut Runner, _: &Args, reply: &mut Reply) -> CommandResult {
    let db = &runner.db;
    reply
        .count(covered(db, own_shard(runner)).filter_map(|id| db.dict_of(id)).map(Dict::len).sum());
    Ok(())
}

fn keys(runner: &mut Runner, args: &Args, reply: &mut Reply) -> CommandResult {
    let db = &runner.db;
    let dicts = covered(db, own_shard(runner)).filter_map(|id| db.dict_of(id));
    database::reply_keys(db, dicts, &args[1], reply);
    Ok(())
}

fn scan(runner: &mut Runner, args: &Args, reply: &mut Reply) -> CommandResult {
    let (own, map) = (own_shard(runner), &runner.context.core.map);
    let cursor = match (scan::parse_cursor(&args[1])?, own) {
        (0, Some(own)) => map.join_cursor(own, 0),
        (cursor, _) => cursor,
    };
    scan::reply_keys(&mut runner.db, cursor, own.unwrap_or(map.last()), args, reply)
}
