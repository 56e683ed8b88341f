//! MODULE, on a server that loads none, and LOLWUT.

use shardis_shard::command::Flag;
use shardis_shard::{ShardMap, Slot};

use super::prelude::*;
use crate::base::version::{REDIS_VERSION, VERSION};

const CHANGES_MODULES: &[Flag] = &[Admin, NoScript, NoAsyncLoading];

pub const COMMANDS: &[ConnectionCommand] = &[
    ConnectionCommand::container("module").about(Group::Server, "4.0.0", "Manages modules."),
    ConnectionCommand::new("module|list", Exactly(2), list)
        .about(Group::Server, "4.0.0", "Names the loaded modules, of which there are none.")
        .flags(&[Admin, NoScript])
        .tips(&["nondeterministic_output_order"]),
    ConnectionCommand::new("module|load", AtLeast(3), load)
        .about(Group::Server, "4.0.0", "Fails: Shardis loads no modules.")
        .syntax("path [arg ...]")
        .flags(CHANGES_MODULES),
    ConnectionCommand::new("module|loadex", AtLeast(3), load)
        .about(Group::Server, "7.0.0", "Fails: Shardis loads no modules.")
        .syntax("path [CONFIG name value [CONFIG name value ...]] [ARGS arg [arg ...]]")
        .flags(CHANGES_MODULES),
    ConnectionCommand::new("module|unload", Exactly(3), unload)
        .about(Group::Server, "4.0.0", "Fails: no module is loaded.")
        .syntax("name")
        .flags(CHANGES_MODULES),
    ConnectionCommand::new("lolwut", AtLeast(1), lolwut)
        .about(Group::Server, "5.0.0", "Draws which shards a grid of keys would live on.")
        .syntax("[VERSION version] [columns [rows]]")
        .flags(&[ReadOnly, Fast]),
];

client_errors! {
    enum ModuleError {
        CannotLoad => "ERR Shardis does not load modules: it has no Redis module API",
        NotLoaded => "ERR Error unloading module: no such module with that name",
    }
}

fn list(_: &mut Session, _: &mut ThreadContext, _: &Args, reply: &mut Reply) -> CommandResult {
    reply.array(0);
    Ok(())
}

fn load(_: &mut Session, _: &mut ThreadContext, _: &Args, _: &mut Reply) -> CommandResult {
    Err(ModuleError::CannotLoad.into())
}

fn unload(_: &mut Session, _: &mut ThreadContext, _: &Args, _: &mut Reply) -> CommandResult {
    Err(ModuleError::NotLoaded.into())
}

/// The version is part of each key, so each version has its own picture.
fn lolwut(
    _: &mut Session,
    context: &mut ThreadContext,
    args: &Args,
    reply: &mut Reply,
) -> CommandResult {
    const SIDE_MAX: i64 = 200;
    let has_version = args.len() > 2 && args[1].is("version");
    let (version, sizes_at) = if has_version { (args[2].integer()?, 3) } else { (7, 1) };
    let side = |index, default| {
        args.get(index).map_or(Ok(default), Arg::integer).map(|side| side.clamp(1, SIDE_MAX))
    };
    let (columns, rows) = (side(sizes_at, 64)?, side(sizes_at + 1, 12)?);
    let mut picture = String::new();
    for row in 0..rows {
        let keys = (0..columns).map(|column| format!("{version}:{row}:{column}"));
        picture.extend(keys.map(|key| glyph(&context.core.map, key.as_bytes())).chain(['\n']));
    }
    picture += &format!("Shardis ver. {VERSION}, as Redis ver. {REDIS_VERSION}\n");
    reply.verbatim(picture.as_bytes());
    Ok(())
}

/// Each shard has a pair of strokes, and the key's slot picks one of them.
fn glyph(map: &ShardMap, key: &[u8]) -> char {
    const STROKES: [[char; 2]; 4] = [['/', '\\'], ['.', ' '], ['-', '|'], ['o', '\'']];
    STROKES[map.owner(key).index() % STROKES.len()][Slot::of(key).index() % 2]
}
