//! The CLUSTER subcommands about a slot's keys.

use shardis_shard::Slot;

use super::*;

const SLOTS_SHARD: Route = Route::Slot(2);

pub const COMMANDS: &[ServerCommand] = &[
    ServerCommand::new("cluster|countkeysinslot", Exactly(3), count)
        .about(Group::Cluster, "3.0.0", "Counts this node's keys in a slot.")
        .syntax("slot")
        .flags(&[Stale])
        .route(SLOTS_SHARD),
    ServerCommand::new("cluster|getkeysinslot", Exactly(4), list)
        .about(Group::Cluster, "3.0.0", "Names some of this node's keys in a slot.")
        .syntax("slot count")
        .flags(&[Stale])
        .tips(VARIES)
        .route(SLOTS_SHARD),
];

client_errors! {
    enum SlotError {
        Slot => "ERR Invalid slot",
        SlotOrCount => "ERR Invalid slot or number of keys",
    }
}

fn count(runner: &mut Runner, args: &Args, reply: &mut Reply) -> CommandResult {
    cluster_of(Server::of(runner.context))?;
    let slot = args[2].integer()?.try_into().ok().and_then(Slot::new).ok_or(SlotError::Slot)?;
    reply.count(runner.db.count_in_slot(slot));
    Ok(())
}

fn list(runner: &mut Runner, args: &Args, reply: &mut Reply) -> CommandResult {
    cluster_of(Server::of(runner.context))?;
    let (slot, wanted) = (args[2].integer()?, args[3].integer()?);
    let slot = slot.try_into().ok().and_then(Slot::new);
    let (slot, wanted) = slot.zip(wanted.try_into().ok()).ok_or(SlotError::SlotOrCount)?;
    reply.bulks(&runner.db.keys_in_slot(slot).take(wanted).collect::<Vec<_>>());
    Ok(())
}
