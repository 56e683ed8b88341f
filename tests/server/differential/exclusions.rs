//! Every case that is kept out of the comparison, and why.
//!
//! Shardis follows Redis 7.4, but the reference may be 8.2. For each difference between those two
//! that is listed here, a direct test asserts what 7.4 does.

use super::generator::DURATION_STEP;
use crate::support::{Request, Server, Value};

/// Whether two correct servers may answer `request` differently. Applied after mutation.
pub fn is_excluded(request: &Request) -> bool {
    depends_on_timing(request)
        || is_too_costly(request)
        || has_negative_offset(request)
        || may_overstate_entries_read(request)
        || is_unbalanced_xread(request)
        || may_saturate_the_wrong_way(request)
        || has_truncated_index(request)
        || has_unusual_score_bound(request)
}

/// A command to send right after `request`, so that both servers are in one state again.
///
/// A key set with a past deadline counts in DBSIZE until something notices it.
pub fn follow_up(request: &Request) -> Option<Request> {
    let may_be_born_expired =
        request.name() == "SET" && (request.has("EXAT") || request.has("PXAT"));
    may_be_born_expired.then(|| request!["EXISTS", request.0[1]])
}

/// A time to live that could end during the run; or one under GT or LT, which, on meeting the same
/// duration again, would tell whether a millisecond has passed. Likewise a short idle time that
/// pending entries are held to, and an automatic stream ID.
fn depends_on_timing(request: &Request) -> bool {
    let positions = match request.name().as_str() {
        "SETEX" | "PSETEX" | "EXPIRE" | "PEXPIRE" | "HEXPIRE" | "HPEXPIRE" => vec![2],
        "SET" | "GETEX" | "HGETEX" | "HSETEX" => (2..request.0.len())
            .filter(|&index| {
                matches!(&request.0[index - 1].to_ascii_uppercase()[..], b"EX" | b"PX")
            })
            .collect(),
        "XCLAIM" | "XAUTOCLAIM" => vec![4],
        "XPENDING" if request.has("IDLE") => vec![4],
        "XADD" => return request.has("*"),
        _ => return false,
    };
    let is_compared = request.has("GT") || request.has("LT");
    positions
        .into_iter()
        .filter_map(|index| request.integer(index))
        .any(|duration| (1..DURATION_STEP).contains(&duration) || (duration > 0 && is_compared))
}

/// A negative offset into a sorted set's range selects nothing, as documented. Redis does so for
/// a listpack, but counts from the far end of a skip list.
fn has_negative_offset(request: &Request) -> bool {
    let offset = request.position("LIMIT").and_then(|limit| request.integer(limit + 1));
    request.name().starts_with('Z')
        && request.name().contains("RANGE")
        && offset.is_some_and(i64::is_negative)
}

/// At the end of a score range, 7.4 takes leading space and hexadecimal; 8.2 takes neither.
fn has_unusual_score_bound(request: &Request) -> bool {
    let is_unusual = |arg: &Vec<u8>| {
        let number = arg.strip_prefix(b"(").unwrap_or(arg);
        number.first().is_some_and(u8::is_ascii_whitespace)
            || number.windows(2).any(|pair| pair.eq_ignore_ascii_case(b"0x"))
    };
    let name = request.name();
    (name == "ZCOUNT" || name.ends_with("BYSCORE") || request.has("BYSCORE"))
        && request.0.iter().any(is_unusual)
}

/// 7.4 prints a coordinate with 17 decimals, and 8.2 with as few digits as identify it. Distances
/// have four decimals in both.
pub fn with_coordinates_as_numbers(reply: Value) -> Value {
    let rounded = |text: &str| {
        let degrees: f64 = text.parse().ok().filter(|_| text.len() > 12)?;
        Some(format!("{degrees:.17}"))
    };
    match &reply {
        Value::Array(_) => {
            reply.map_items(|items| items.into_iter().map(with_coordinates_as_numbers).collect())
        }
        Value::Double(text) => rounded(text).map_or(reply, Value::Double),
        Value::Bulk(bytes) => {
            str::from_utf8(bytes).ok().and_then(rounded).map_or(reply, Value::bulk)
        }
        _ => reply,
    }
}

/// Redis keeps only the low 32 bits of LSET's index, and so may overwrite an element that was not
/// named. Shardis refuses.
fn has_truncated_index(request: &Request) -> bool {
    request.name() == "LSET"
        && request.integer(2).is_some_and(|index| i32::try_from(index).is_err())
}

#[test]
fn lset_refuses_an_index_beyond_32_bits() {
    let server = Server::shardis(1);
    let replies = server.client().pipeline(["RPUSH list a", "LSET list 4294967296 b"]);
    assert_eq!(replies[1], Value::error("ERR index out of range"));
}

/// 8.2 reads SORT's weights with another parser, so the sorting family generates none of these.
#[test]
fn sort_reads_weights_as_strtod_does() {
    let server = Server::shardis(1);
    let mut client = server.client();
    client.call(request!["RPUSH", "list", "0x10", " 2", 15]);
    assert_eq!(client.call("SORT list"), Value::bulks([" 2", "15", "0x10"]));
    for out_of_range in ["1e999", "1e-999", "1e-310"] {
        client.ok(request!["LSET", "list", 0, out_of_range]);
        assert!(client.call("SORT list").is_error("ERR One or more scores"), "{out_of_range}");
    }
}

/// Valid, but makes a value of many megabytes.
fn is_too_costly(request: &Request) -> bool {
    let offsets = match request.name().as_str() {
        "SETRANGE" => 100_000..1 << 29,
        "SETBIT" => 800_000..1 << 32,
        _ => return false,
    };
    request.integer(2).is_some_and(|offset| offsets.contains(&offset))
}

/// 8.2 stores a key and its value together, so whether a string is `embstr` depends on the key's
/// length too. In 7.4 the limit is 44 bytes of value.
pub fn string_encoding_may_differ(key: &[u8], value_bytes: usize) -> bool {
    value_bytes <= 44 && key.len() + value_bytes > 30
}

#[test]
fn strings_are_embstr_up_to_44_bytes_whatever_the_key() {
    let server = Server::shardis(1);
    let mut client = server.client();
    for key in ["k".to_owned(), "k".repeat(30), "k".repeat(300)] {
        for (length, encoding) in [(0, "embstr"), (31, "embstr"), (44, "embstr"), (45, "raw")] {
            client.ok(request!["SET", key, "v".repeat(length)]);
            assert_eq!(client.call(request!["OBJECT", "ENCODING", key]), Value::bulk(encoding));
        }
        client.ok(request!["SET", key, "short"]);
        client.call(request!["APPEND", key, "er"]);
        assert_eq!(client.call(request!["OBJECT", "ENCODING", key]), Value::bulk("raw"));
    }
}

/// Redis shares small integers and reports a huge count for them, so the key family compares only
/// the shape of OBJECT REFCOUNT. Shardis shares nothing.
#[test]
fn every_value_has_one_reference() {
    let server = Server::shardis(1);
    let mut client = server.client();
    for value in ["7", "1234567", "text"] {
        client.ok(request!["SET", "key", value]);
        assert_eq!(client.call("OBJECT REFCOUNT key"), Value::Int(1), "{value}");
    }
}

/// For OBJECT ENCODING of a string of unknown length; see [`string_encoding_may_differ`].
pub fn embstr_as_raw(reply: Value) -> Value {
    if reply == Value::bulk("embstr") { Value::bulk("raw") } else { reply }
}

/// XINFO STREAM without the fields that describe Redis's own tree, or 8.6's idempotent producers.
pub fn without_foreign_stream_fields(reply: Value) -> Value {
    reply.map_items(|items| {
        let foreign = ["radix-tree", "idmp-", "pids-", "iids-"];
        let is_foreign = |name: String| foreign.iter().any(|start| name.starts_with(start));
        let pairs = items.chunks(2).filter(|pair| !is_foreign(pair[0].text()));
        pairs.flatten().cloned().collect()
    })
}

/// 8.2 lowers a group's ENTRIESREAD to the number of entries ever added; 7.4 takes it as given.
fn may_overstate_entries_read(request: &Request) -> bool {
    let is_overstated = |pair: &[Vec<u8>]| {
        pair[0].eq_ignore_ascii_case(b"ENTRIESREAD") && matches!(pair[1][..], [b'1'..=b'9', ..])
    };
    request.0.windows(2).any(is_overstated)
}

#[test]
fn entries_read_is_taken_as_given() {
    let server = Server::shardis(1);
    let mut client = server.client();
    client.pipeline(["XADD s 1 f v", "XADD s 2 f v", "XADD s 3 f v"]);
    for (subcommand, read, lag) in [("CREATE", 1, 2), ("SETID", 5, -2)] {
        client.ok(request!["XGROUP", subcommand, "s", "g", 2, "ENTRIESREAD", read]);
        let groups = client.call("XINFO GROUPS s");
        assert_eq!(
            ["entries-read", "lag"].map(|name| groups.items()[0].field(name).int()),
            [read, lag]
        );
    }
}

/// 8.2 has reworded the error.
fn is_unbalanced_xread(request: &Request) -> bool {
    let operands = request.position("STREAMS").map(|streams| request.0.len() - streams - 1);
    request.name() == "XREAD" && operands.is_some_and(|operands| operands % 2 == 1)
}

#[test]
fn an_unbalanced_xread_is_refused_in_the_words_of_7_4() {
    let wording = "ERR Unbalanced 'xread' list of streams: for each stream key an ID or '$' must be specified.";
    assert_eq!(Server::shardis(1).client().call("XREAD STREAMS a b 0"), Value::error(wording));
}

/// Redis's own range check overflows when a signed field is SET to a value near the lowest integer,
/// and it then saturates at the field's highest value.
fn may_saturate_the_wrong_way(request: &Request) -> bool {
    let mut numbers = (2..request.0.len()).filter_map(|index| request.integer(index));
    request.name() == "BITFIELD"
        && request.has("SAT")
        && numbers.any(|number| number < i64::MIN / 2 + 1)
}

#[test]
fn the_lowest_integer_saturates_a_signed_field_at_its_lowest() {
    let set =
        request!["BITFIELD", "k", "OVERFLOW", "SAT", "SET", "i8", 0, i64::MIN, "GET", "i8", 0];
    assert_eq!(Server::shardis(1).client().call(set).items(), [0, -128].map(Value::Int));
}

/// The keyspace events of `request`, in a form that two correct servers share.
pub fn comparable_events(request: &Request, reply: &Value, mut events: Vec<Value>) -> Vec<Value> {
    let is_miss = |event: &Value| event.items().iter().any(|part| part.text().ends_with("keymiss"));
    // Which keys a command looks up before it finds a mistake is its own affair.
    if reply.is_error("ERR") {
        events.retain(|event| !is_miss(event));
    }
    // It looks up the keys that its patterns name in the order of a hash table.
    if request.name().starts_with("SORT") {
        events.chunk_by_mut(|a, b| is_miss(a) && is_miss(b)).for_each(<[Value]>::sort);
    }
    events
}

/// Redis lengthens a string for a write that then fails, and tells no one. Shardis tells.
pub fn may_change_unannounced(request: &Request) -> bool {
    request.name() == "BITFIELD" && request.has("FAIL")
}
