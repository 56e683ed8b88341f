//! SHARDIS: what an operator of a cache needs and Redis lacks. Each call does bounded work.

use std::cmp::Reverse;

use shardis_shard::command::{Category, Flag};
use shardis_shard::commands::scan::{ScanOptions, Scanned, parse_cursor, walk_keys};
use shardis_shard::keyspace::Reclaim;

use super::prelude::*;
use super::server::ServerHandler;
use crate::engine::access::Permissions;
use crate::state::acl::KeyRights;

const UNLINK_COUNT_DEFAULT: &[u8] = b"1000";
const UNLINK_COUNT_MAX: usize = 10_000;
const LISTED_DEFAULT: usize = 10;
const LISTED_MAX: usize = 128;
/// Keys that BIGKEYS reads from each of its sources, in all shards together.
const MEASURED_KEYS_MAX: usize = 8192;

const SINCE: &str = "7.4.0";
const REPORT_FLAGS: &[Flag] = &[Admin, NoScript, Stale];
const REPORT_TIPS: &[&str] = &["nondeterministic_output"];

const fn report(name: &'static str, run: ServerHandler) -> ServerCommand {
    let command = ServerCommand::new(name, AtLeast(2), run).flags(REPORT_FLAGS);
    command.route(Route::AllShards).tips(REPORT_TIPS)
}

pub const COMMANDS: &[ServerCommand] = &[
    ServerCommand::container("shardis").about(
        Group::Server,
        SINCE,
        "Tools that Redis does not have.",
    ),
    ServerCommand::new("shardis|unlink", AtLeast(5), unlink)
        .about(Group::Server, SINCE, "Removes the keys that match, a few in each call.")
        .syntax("cursor MATCH pattern [COUNT count] [TYPE type]")
        .flags(&[Write])
        .route(Route::Scan(2))
        .categories(&[Category::Keyspace, Category::Dangerous])
        .tips(REPORT_TIPS),
    report("shardis|hotkeys", hot_keys)
        .about(Group::Server, SINCE, "Lists the keys that were used most in the last seconds.")
        .syntax("[count]"),
    report("shardis|bigkeys", big_keys)
        .about(Group::Server, SINCE, "Lists the biggest keys that have been found so far.")
        .syntax("[count]"),
    report("shardis|load", load).about(Group::Server, SINCE, "Gives each shard's data and work."),
];

client_errors! {
    enum ToolError {
        NoPattern => "ERR SHARDIS UNLINK needs a MATCH pattern",
        CountOutOfRange => "ERR count must be between 1 and 128",
    }
}

fn unlink(runner: &mut Runner, args: &Args, reply: &mut Reply) -> CommandResult {
    let cursor = parse_cursor(&args[2])?;
    let defaults = [&b"count"[..], UNLINK_COUNT_DEFAULT];
    let mut options = ScanOptions::parse(defaults.into_iter().chain(args.from(3)), Scanned::Keys)?;
    options.pattern.ok_or(ToolError::NoPattern)?;
    options.count = options.count.min(UNLINK_COUNT_MAX);
    let server = Server::of(runner.context);
    let (stop, keys) = walk_keys(&mut runner.db, cursor, server.core.map.last(), &options);
    let permissions = Permissions::limiting(server.core, runner.caller());
    let command = server.core.registry.resolve(args).ok().expect("it is running");
    let is_allowed = permissions.as_ref().map(|it| it.key_filter(command, args, KeyRights::WRITE));
    let removed: Vec<&[u8]> = keys
        .args()
        .iter()
        .filter(|key| is_allowed.as_ref().is_none_or(|is_allowed| is_allowed(key)))
        .filter(|key| runner.db.edit(key).delete(Reclaim::InBackground))
        .collect();
    if !removed.is_empty() {
        runner.db.journal_as(std::iter::once(&b"UNLINK"[..]).chain(removed.iter().copied()));
    }
    stop.begin_reply(reply);
    reply.count(removed.len());
    Ok(())
}

fn listed_count(args: &Args) -> CommandResult<usize> {
    match args.len() {
        2 => Ok(LISTED_DEFAULT),
        3 => {
            let count = usize::try_from(args[2].integer()?).ok();
            Ok(count
                .filter(|it| (1..=LISTED_MAX).contains(it))
                .ok_or(ToolError::CountOutOfRange)?)
        }
        _ => Err(CommandError::WrongArity),
    }
}

/// A map of some names with text, and some with numbers.
fn write_row(reply: &mut Reply, texts: &[(&str, &[u8])], numbers: &[(&str, usize)]) {
    reply.map(texts.len() + numbers.len());
    for (name, text) in texts {
        reply.bulk(name.as_bytes());
        reply.bulk(text);
    }
    for &(name, number) in numbers {
        reply.bulk(name.as_bytes());
        reply.count(number);
    }
}

fn hot_keys(runner: &mut Runner, args: &Args, reply: &mut Reply) -> CommandResult {
    let count = listed_count(args)?;
    let shards = runner.db.shards().iter();
    let mut all: Vec<_> =
        shards.flat_map(|shard| shard.hot_keys().map(|hot| (shard.id(), hot))).collect();
    all.sort_by_key(|(_, hot)| Reverse(hot.accesses));
    all.truncate(count);
    reply.array(all.len());
    for (shard, hot) in all {
        let numbers = [("db", hot.db.get()), ("shard", shard.index()), ("accesses", hot.accesses)];
        write_row(reply, &[("key", hot.key)], &numbers);
    }
    Ok(())
}

fn big_keys(runner: &mut Runner, args: &Args, reply: &mut Reply) -> CommandResult {
    let (count, now) = (listed_count(args)?, runner.db.now());
    let reads_max = MEASURED_KEYS_MAX / runner.db.shards().len();
    let mut all = Vec::new();
    for shard in runner.db.shards_mut() {
        all.extend(
            shard.biggest_keys(count, reads_max, now).into_iter().map(|big| (shard.id(), big)),
        );
    }
    all.sort_by_key(|(_, big)| Reverse(big.bytes));
    all.truncate(count);
    reply.array(all.len());
    for (shard, big) in all {
        let texts = [("key", &*big.key), ("type", big.value_type.name().as_bytes())];
        let numbers = [("db", big.db.get()), ("shard", shard.index()), ("bytes", big.bytes)];
        write_row(reply, &texts, &numbers);
    }
    Ok(())
}

fn load(runner: &mut Runner, args: &Args, reply: &mut Reply) -> CommandResult {
    if args.len() > 2 {
        return Err(CommandError::WrongArity);
    }
    reply.array(runner.db.shards().len());
    for shard in runner.db.shards() {
        let stats = &shard.stats;
        let numbers = [
            ("shard", shard.id().index()),
            ("cpu_percent", runner.context.core.memory.cpu_percent(shard.id()) as usize),
            ("keys", shard.databases().map(|database| database.keys).sum()),
            ("entry_bytes", shard.entry_bytes()),
            ("reads", (stats.keyspace_hits + stats.keyspace_misses) as usize),
            ("changes", shard.changes() as usize),
            ("evicted_keys", stats.evicted_keys as usize),
            ("expired_keys", stats.expired_keys as usize),
        ];
        write_row(reply, &[], &numbers);
    }
    Ok(())
}
