//! Streams and consumer groups. Every ID is given, since automatic ones depend on the clock.

use std::cell::Cell;

use super::generator::DURATION_STEP;
use super::{Command, Compare, Family, Generator};
use crate::support::{Request, Value};

thread_local! {
    /// Moves on with each XADD, so that most are accepted and other commands aim at recent entries.
    static NEWEST_MS: Cell<u64> = const { Cell::new(1) };
}

pub(super) const FAMILY: Family =
    Family { settings: &[("stream-node-max-entries", "3")], generate };

#[test]
fn stream_commands_match_redis_with_nodes_limited_by_entries() {
    FAMILY.check();
}

#[test]
fn stream_commands_match_redis_with_nodes_limited_by_bytes() {
    let settings = &[("stream-node-max-entries", "0"), ("stream-node-max-bytes", "120")];
    Family { settings, generate }.check();
}

fn generate(random: &mut Generator) -> Command {
    let (key, group) = (key(random), random.word("g1 g1 g2"));
    let timeless = Compare::Normalized(without_times_or_tree_shape);
    match random.rng.u32(..100) {
        0..30 => xadd(random, key),
        30..33 => request!["XTRIM", key].with(trimming(random)),
        33..37 => request!["XDEL", key].with(random.several(1..=3, id)),
        37 => request![random.word("XLEN XLEN DEL"), key],
        38 => request![random.word("COPY RENAME"), key, self::key(random)],
        39..45 => {
            let name = random.word("XRANGE XREVRANGE");
            request![name, key, bound(random), bound(random)].with(count(random))
        }
        45 | 46 => {
            let options = [
                option(random, "ENTRIESADDED", |random| random.rng.i32(-1..60).to_string()),
                option(random, "MAXDELETEDID", id),
            ];
            request!["XSETID", key, id(random)].with(options.concat())
        }
        47..51 => with_streams(random, request!["XREAD"], "$ + + 0 >"),
        51..63 => {
            let request = request!["XREADGROUP", "GROUP", group, consumer(random)];
            let request = request.with(random.options("NOACK", 15));
            with_streams(random, request, "> > > > > > > > > > > > 0 0 $ +")
        }
        63..72 => xgroup(random, key, group),
        72..75 => request!["XACK", key, group].with(random.several(1..=4, id)),
        75..79 => xclaim(random, key, group),
        79..83 => request!["XAUTOCLAIM", key, group, consumer(random), idle(random), bound(random)]
            .with(count(random))
            .with(random.options("JUSTID", 40)),
        83 => request!["XPENDING", key, group],
        84..88 => {
            return request!["XPENDING", key, group]
                .with(option(random, "IDLE", idle))
                .with([bound(random), bound(random), random.rng.i32(-1..9).to_string()])
                .with(random.several(0..=1, consumer))
                .compared(timeless);
        }
        88..93 => request!["XINFO", "GROUPS", key],
        93 | 94 => return request!["XINFO", "CONSUMERS", key, group].compared(timeless),
        95 | 96 => return request!["XINFO", "STREAM", key].compared(timeless),
        _ => {
            return request!["XINFO", "STREAM", key, "FULL"].with(count(random)).compared(timeless);
        }
    }
    .exact()
}

/// Mostly one of two keys, so that they grow.
fn key(random: &mut Generator) -> Vec<u8> {
    if random.percent(85) { random.word("k0 k1").into() } else { random.key() }
}

fn consumer(random: &mut Generator) -> &'static str {
    random.word("c1 c2 c3")
}

fn id(random: &mut Generator) -> String {
    const UNUSUAL: &str = "0 0-0 0-1 - + 1- -1 1-2-3 1--0 +1-+0 007-00 1-* x \
        18446744073709551615-18446744073709551615 1-18446744073709551615 1-18446744073709551616";
    let reach = random.pick(&[3, 8, 25]);
    let ms = NEWEST_MS.get().saturating_sub(random.rng.u64(..reach));
    match random.rng.u32(..30) {
        0 => random.word(UNUSUAL).into(),
        1..10 => ms.to_string(),
        _ => format!("{ms}-{}", random.pick(&[0, 0, 0, 1, 300])),
    }
}

fn bound(random: &mut Generator) -> String {
    if random.percent(45) {
        return random.word("- +").into();
    }
    random.pick(&["", "", "("]).to_owned() + &id(random)
}

fn idle(random: &mut Generator) -> String {
    (DURATION_STEP * random.pick(&[0, 0, 0, 1, 2])).to_string()
}

/// Sometimes `name` and an operand, otherwise nothing.
fn option(
    random: &mut Generator,
    name: &str,
    operand: fn(&mut Generator) -> String,
) -> Vec<String> {
    if random.percent(35) { vec![name.into(), operand(random)] } else { Vec::new() }
}

fn count(random: &mut Generator) -> Vec<String> {
    option(random, "COUNT", |random| random.rng.i32(-1..5).to_string())
}

fn trimming(random: &mut Generator) -> Vec<String> {
    let (name, threshold) = match random.rng.bool() {
        true => ("MAXLEN", random.rng.u8(..25).to_string()),
        false => ("MINID", id(random)),
    };
    let precision = random.pick(&["", "=", "~", "~"]);
    let words = [name, precision, &threshold].map(String::from);
    let mut words: Vec<_> = words.into_iter().filter(|word| !word.is_empty()).collect();
    if precision == "~" {
        words.extend(option(random, "LIMIT", |random| random.rng.u8(..8).to_string()));
    }
    words
}

fn xadd(random: &mut Generator, key: Vec<u8>) -> Request {
    NEWEST_MS.set(NEWEST_MS.get() + u64::from(random.percent(60)));
    let ms = NEWEST_MS.get();
    let new_id = match random.rng.u32(..20) {
        0 => id(random),
        1..4 => format!("{ms}-{}", random.pick(&[0, 1, 300])),
        _ => format!("{ms}-*"),
    };
    let names = random.pick(&["a", "a", "a", "a 7", "a 7", "b 7", "a a c"]).split(' ');
    let fields: Vec<_> = names.flat_map(|name| [name.into(), random.value()]).collect();
    let trimming = if random.percent(8) { trimming(random) } else { Vec::new() };
    let request = request!["XADD", key].with(random.options("NOMKSTREAM", 10));
    request.with(trimming).with([new_id]).with(fields)
}

fn with_streams(random: &mut Generator, request: Request, positions: &str) -> Request {
    let len = random.pick(&[1, 1, 1, 2, 3]);
    let ids = random.several(len..=len, |random| {
        if random.percent(20) { id(random) } else { random.word(positions).into() }
    });
    request.with(count(random)).with(["STREAMS"]).with(random.several(len..=len, key)).with(ids)
}

fn xgroup(random: &mut Generator, key: Vec<u8>, group: &str) -> Request {
    let name = random.word("CREATE CREATE CREATE SETID SETID DESTROY CREATECONSUMER DELCONSUMER");
    let request = request!["XGROUP", name, key, group];
    match name {
        "DESTROY" => request,
        "CREATECONSUMER" | "DELCONSUMER" => request.with([consumer(random)]),
        _ => request
            .with([if random.rng.bool() { id(random) } else { random.word("$ 0").into() }])
            .with(random.options("MKSTREAM", 15))
            .with(option(random, "ENTRIESREAD", |random| random.rng.i32(-2..=0).to_string())),
    }
}

fn xclaim(random: &mut Generator, key: Vec<u8>, group: &str) -> Request {
    let options = [
        option(random, "IDLE", idle),
        option(random, "TIME", |random| random.word("-5 1000 4102444800000").into()),
        option(random, "RETRYCOUNT", |random| random.rng.i32(-1..9).to_string()),
        option(random, "LASTID", id),
    ];
    request!["XCLAIM", key, group, consumer(random), idle(random)]
        .with(random.several(1..=5, id))
        .with(options.concat())
        .with(random.options("FORCE JUSTID", 40))
}

/// Keeps of each time only whether there is one. `radix-tree-keys` stays: it counts listpacks, so
/// it shows that nodes end where Redis's do.
fn without_times_or_tree_shape(reply: Value) -> Value {
    const VARYING: [&str; 5] = ["radix-tree-nodes", "seen-time", "active-time", "idle", "inactive"];
    if reply.as_items().is_none() {
        return reply;
    }
    reply.map_items(|mut items| {
        let is_pending_entry = matches!(
            items[..],
            [Value::Bulk(_), Value::Bulk(_), Value::Int(_), Value::Int(_)]
                | [Value::Bulk(_), Value::Int(_), Value::Int(_)]
        );
        for index in 1..items.len() {
            let varies = VARYING.map(Value::bulk).contains(&items[index - 1])
                || (is_pending_entry && index == items.len() - 2);
            if varies && let Value::Int(number) = &mut items[index] {
                *number = (*number).min(0);
            }
        }
        items.into_iter().map(without_times_or_tree_shape).collect()
    })
}
