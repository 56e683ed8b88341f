//! Snapshots, eviction, broken links and slow commands.

use crate::chaos::actors::writes::{self, is_integer};
use crate::chaos::ledger::LISTS;
use crate::chaos::round::Round;
use crate::chaos::stage::Refusal;
use crate::support::{Value, wait_until};

/// Of keys that are deleted after the round.
pub const CACHE_PREFIX: &str = "cache:";
const CACHE_KEYS: usize = 32;
const CACHE_VALUE_BYTES: usize = 32 * 1024;
/// A deadline that makes a key evictable, and does not pass.
const YEAR_SECONDS: u32 = 365 * 24 * 3600;

const SLOW_SCRIPT: &str = "redis.call('rpush', KEYS[1], ARGV[1])
    local stop = os.clock() + 0.15
    while os.clock() < stop do end
    return ARGV[1]";
const UNION_MEMBERS: usize = 1000;
const UNION_INPUTS: usize = 100;

pub fn save(round: &mut Round) {
    begin_snapshot(round, "BGSAVE");
}

pub fn rewrite(round: &mut Round) {
    begin_snapshot(round, "BGREWRITEAOF");
}

/// `command` is refused while another snapshot runs.
fn begin_snapshot(round: &Round, command: &str) {
    let mut client = round.primary();
    wait_until(&format!("{command} is accepted"), || !client.call(command).is_error(""));
}

/// Leaves the primary at its memory limit.
pub fn evict(round: &mut Round) {
    round.stage.allow(Refusal::OutOfMemory);
    let mut client = round.primary();
    let evicted_before = client.info_number("evicted_keys");
    let value = vec![b'v'; CACHE_VALUE_BYTES];
    let mut sets =
        (0..).map(|it| request!["SET", format!("{CACHE_PREFIX}{it}"), value, "EX", YEAR_SECONDS]);
    client.pipeline(sets.by_ref().take(CACHE_KEYS));
    wait_until("a key is evicted", || {
        let [used, uncounted] =
            ["used_memory", "mem_not_counted_for_evict"].map(|it| client.info_number(it));
        client.ok(request!["CONFIG", "SET", "maxmemory", used.saturating_sub(uncounted)]);
        client.pipeline(sets.by_ref().take(8));
        client.info_number("evicted_keys") > evicted_before
    });
}

pub fn break_link(round: &mut Round) {
    let (mut client, kind) =
        if round.rng.bool() { (round.primary(), "replica") } else { (round.replica(), "master") };
    wait_until("a link is cut", || client.call(request!["CLIENT", "KILL", "TYPE", kind]).int() > 0);
}

/// Holds every shard.
pub fn sleep(round: &mut Round) {
    round.in_background("sleep", |connection, _| {
        connection.call("DEBUG SLEEP 0.1", |reply| *reply == Value::ok()).map(drop)
    });
}

pub fn slow_script(round: &mut Round) {
    round.in_background("slow-script", |connection, rng| {
        let write =
            writes::eval(connection.token(), SLOW_SCRIPT, rng.choose_multiple(LISTS.clone(), 1));
        connection.write(&[write]).map(drop)
    });
}

/// Names one input many times, which takes long without much data.
pub fn slow_union(round: &mut Round) {
    round.in_background("slow-union", |connection, rng| {
        let tag = rng.u8(..);
        let [input, output] = ["in", "out"].map(|it| format!("{CACHE_PREFIX}{{{tag}}}{it}"));
        let fill = request!["ZADD", input].with((0..UNION_MEMBERS).flat_map(|it| [it, it]));
        connection.call(fill, is_integer)?;
        let union = request!["ZUNIONSTORE", output, UNION_INPUTS].with([&input; UNION_INPUTS]);
        connection.call(union, is_integer).map(drop)
    });
}
