//! Commands on a whole database.

use super::options::int32;
use crate::DbIndex;
use crate::command::prelude::*;
use crate::dict::{Dict, Keyed};
use crate::keyspace::Entry;
use crate::keyspace::{Expiry, Reclaim};
use crate::text::glob;

const DANGEROUS: &[Category] = &[Category::Keyspace, Category::Dangerous];
const FLUSH_TIPS: &[&str] = &["request_policy:all_shards", "response_policy:all_succeeded"];

pub const COMMANDS: &[DataCommand] = &[
    DataCommand::new("dbsize", Exactly(1), dbsize)
        .about(Group::Server, "1.0.0", "Counts the database's keys.")
        .flags(&[ReadOnly, Fast])
        .route(Route::EveryShard(Merge::Sum))
        .categories(&[Category::Keyspace])
        .tips(&["request_policy:all_shards", "response_policy:agg_sum"]),
    DataCommand::new("keys", Exactly(2), keys)
        .about(Group::Generic, "1.0.0", "Lists every key that matches a pattern.")
        .syntax("pattern")
        .flags(&[ReadOnly])
        .route(Route::EveryShard(Merge::Concat))
        .categories(DANGEROUS)
        .tips(&["request_policy:all_shards", "nondeterministic_output_order"]),
    DataCommand::new("randomkey", Exactly(1), randomkey)
        .about(Group::Generic, "1.0.0", "Names a key chosen at random.")
        .flags(&[ReadOnly])
        .route(Route::EveryShard(Merge::Lowest))
        .tips(&["request_policy:all_shards", "response_policy:special", "nondeterministic_output"]),
    DataCommand::new("flushdb", AtLeast(1), |db, args, reply| {
        flush(db, args, reply, Some(db.index()))
    })
    .about(Group::Server, "1.0.0", "Deletes every key of the database.")
    .syntax("[ASYNC | SYNC]")
    .flags(&[Write])
    .route(Route::EveryShard(Merge::Same))
    .categories(DANGEROUS)
    .tips(FLUSH_TIPS),
    DataCommand::new("flushall", AtLeast(1), |db, args, reply| flush(db, args, reply, None))
        .about(Group::Server, "1.0.0", "Deletes every key of every database.")
        .syntax("[ASYNC | SYNC]")
        .flags(&[Write])
        .route(Route::EveryShard(Merge::Same))
        .categories(DANGEROUS)
        .tips(FLUSH_TIPS),
    DataCommand::new("swapdb", Exactly(3), swapdb)
        .about(Group::Server, "4.0.0", "Exchanges the contents of two databases.")
        .syntax("index1 index2")
        .flags(&[Write, Fast])
        // The expired keys that it removes, on any shard, must precede it in the journal.
        .route(Route::AllShards)
        .categories(DANGEROUS),
];

client_errors! {
    enum SwapError {
        FirstIndex => "ERR invalid first DB index",
        SecondIndex => "ERR invalid second DB index",
        InCluster => "ERR SWAPDB is not allowed in cluster mode",
    }
}

fn dbsize(db: &mut Db, _: &Args, reply: &mut Reply) -> CommandResult {
    reply.count(key_count(db));
    Ok(())
}

fn keys(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    reply_keys(db, db.dicts(), &args[1], reply);
    Ok(())
}

/// KEYS over some of the database's dicts.
pub fn reply_keys<'a>(
    db: &Db,
    dicts: impl Iterator<Item = &'a Dict<Entry>>,
    pattern: &[u8],
    reply: &mut Reply,
) {
    let live = dicts.flat_map(Dict::iter).filter(|entry| !entry.is_expired(db.expiry_now()));
    let matching = live.map(Keyed::key).filter(|key| glob::selects(pattern, key));
    reply.counted(Reply::array, |reply| matching.inspect(|key| reply.bulk(key)).count());
}

/// Shards that draw alone hold a race. Each key comes up after a random time, all by the same law,
/// and the first that has not expired wins. So every live key is as likely as any other, however
/// many keys each shard has, and however many of them have expired.
fn randomkey(db: &mut Db, _: &Args, reply: &mut Reply) -> CommandResult {
    const HIDDEN_DRAWS_MAX: usize = 100;
    // Each expired key that is drawn gets removed, so this ends. Where such keys are only hidden,
    // one of them has to do in the end, as in Redis.
    let (mut hidden_draws, mut time) = (0, 0.0);
    while let Some(key) = draw_key(db) {
        // The least of n exponential times is exponential, and n times as short.
        time += (1.0 - fastrand::f64()).ln().abs() / key_count(db) as f64;
        hidden_draws += usize::from(db.shards()[0].expiry == Expiry::Hide);
        let is_live = db.peek(&key).is_some();
        if is_live || hidden_draws == HIDDEN_DRAWS_MAX {
            if db.shards().len() < db.map().shard_count() {
                // Positive numbers are in the order of their bits.
                reply.integer(if is_live { time.to_bits().cast_signed() } else { i64::MAX });
            }
            reply.bulk(&key);
            return Ok(());
        }
    }
    reply.null();
    Ok(())
}

fn key_count(db: &Db) -> usize {
    db.dicts().map(Dict::len).sum()
}

/// Shards are weighted by their size, so that every key is as likely as any other.
fn draw_key(db: &Db) -> Option<Vec<u8>> {
    let mut rank = fastrand::choice(0..key_count(db))?;
    let dict =
        db.dicts().find(|dict| rank.checked_sub(dict.len()).map(|rest| rank = rest).is_none())?;
    Some(dict.random()?.key().to_vec())
}

fn flush(db: &mut Db, args: &Args, reply: &mut Reply, only: Option<DbIndex>) -> CommandResult {
    let reclaim = match args.len() {
        1 => Some(Reclaim::lazily_if(db.shards()[0].memory_settings().lazy_user_flush)),
        2 => args[1].one_of(&[("sync", Reclaim::Now), ("async", Reclaim::InBackground)]),
        _ => None,
    };
    db.flush(only, reclaim.ok_or(ClientError::Syntax)?);
    // Or a restart would bring the keys back.
    if only.is_none() {
        db.ask_for_save();
    }
    reply.ok();
    Ok(())
}

fn swapdb(db: &mut Db, args: &Args, reply: &mut Reply) -> CommandResult {
    if db.map().is_clustered() {
        return Err(SwapError::InCluster.into());
    }
    let first = int32(&args[1]).map_err(|_| SwapError::FirstIndex)?;
    let second = int32(&args[2]).map_err(|_| SwapError::SecondIndex)?;
    db.swap_databases(db.database(first)?, db.database(second)?);
    reply.ok();
    Ok(())
}
