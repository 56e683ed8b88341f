//! Compares everything that two servers hold: keys, types, values, encodings and deadlines.

use super::harness::Pair;
use super::{Command, Compare, exclusions};
use crate::support::Value;

const DATABASES: usize = 16;

/// Leaves both connections in database 0.
pub fn compare(pair: &mut Pair) {
    for database in (0..DATABASES).rev() {
        pair.ask(request!["SELECT", database].exact());
        let keys = pair.ask(request!["KEYS", "*"].compared(Compare::Unordered));
        for key in keys.items() {
            compare_key(pair, key.bytes());
        }
    }
}

fn compare_key(pair: &mut Pair, key: &[u8]) {
    let mut encoding = Compare::Exact;
    let mut probes = match pair.ask(request!["TYPE", key].exact()).text().as_str() {
        "string" => {
            let value = pair.ask(request!["GET", key].exact());
            if exclusions::string_encoding_may_differ(key, value.bytes().len()) {
                encoding = Compare::Normalized(exclusions::embstr_as_raw);
            }
            Vec::new()
        }
        "list" => vec![request!["LRANGE", key, 0, -1].exact()],
        "set" => vec![request!["SMEMBERS", key].compared(Compare::Unordered)],
        "zset" => vec![request!["ZRANGE", key, 0, -1, "WITHSCORES"].exact()],
        "hash" => hash_probes(pair, key),
        "stream" => stream_probes(pair, key),
        other => panic!("no way to compare a value of type {other}"),
    };
    probes.push(request!["OBJECT", "ENCODING", key].compared(encoding));
    probes.push(request!["PEXPIRETIME", key].compared(Compare::MILLISECONDS));
    pair.ask_all(&probes);
}

fn hash_probes(pair: &mut Pair, key: &[u8]) -> Vec<Command> {
    let content = pair.ask(request!["HGETALL", key].compared(Compare::UnorderedPairs));
    let fields = content.items().iter().step_by(2).map(Value::bytes);
    let deadlines = request!["HPEXPIRETIME", key, "FIELDS", fields.len()].with(fields);
    vec![deadlines.compared(Compare::MILLISECONDS)]
}

fn stream_probes(pair: &mut Pair, key: &[u8]) -> Vec<Command> {
    let summary = Compare::Normalized(exclusions::without_foreign_stream_fields);
    let mut probes = vec![
        request!["XRANGE", key, "-", "+"].exact(),
        request!["XINFO", "STREAM", key].compared(summary),
    ];
    for group in pair.ask(request!["XINFO", "GROUPS", key].exact()).items() {
        let pending = request!["XPENDING", key, group.field("name").bytes(), "-", "+", i32::MAX];
        probes.push(pending.compared(Compare::Normalized(without_idle_times)));
    }
    probes
}

fn without_idle_times(pending: Value) -> Value {
    let strip = |entry: Value| entry.map_items(|fields| [&fields[..2], &fields[3..]].concat());
    pending.map_items(|entries| entries.into_iter().map(strip).collect())
}
