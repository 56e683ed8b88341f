//! Bytes put together from the format's description: what is only read, and what is refused.

use super::*;
use crate::listpack::frame::Builder;
use crate::text::Text;

const LATER_MS: i64 = NOW.0 + 5000;

fn string(bytes: &[u8]) -> Vec<u8> {
    [&(0x4000 | bytes.len() as u16).to_be_bytes(), bytes].concat()
}

fn length(number: i64) -> Vec<u8> {
    [&[0x81][..], &number.to_be_bytes()].concat()
}

/// As a string of the file. An entry is given without the size of the one before.
fn ziplist(entries: &[&[u8]]) -> Vec<u8> {
    let (mut body, mut last) = (Vec::new(), 0);
    for entry in entries {
        let previous = body.len() - std::mem::replace(&mut last, body.len());
        match previous {
            ..254 => body.push(previous as u8),
            _ => body.extend([254].into_iter().chain((previous as u32).to_le_bytes())),
        }
        body.extend(*entry);
    }
    let [size, last] = [body.len() + 11, last + 10].map(|number| (number as u32).to_le_bytes());
    string(&[&size, &last, &(entries.len() as u16).to_le_bytes()[..], &body, &[0xff]].concat())
}

/// As a string of the file.
fn listpack(words: &str) -> Vec<u8> {
    let mut bytes = Vec::new();
    let mut builder = Builder::new(&mut bytes);
    words.split_whitespace().for_each(|word| builder.push(Text::Bytes(word.as_bytes())));
    builder.finish();
    string(&bytes)
}

fn id(ms: u128, sequence: u128) -> [u8; 16] {
    (ms << 64 | sequence).to_be_bytes()
}

/// Entries 5-0 and 6-1, with a deleted one between.
const NODE: &str = "2 1 1 f 0  2 0 0 a 4  3 0 1 b 4  0 1 1 1 g c 6";

/// The first type, with one group in which 5-0 is pending, and one consumer that has `owned`.
fn old_stream(node: &str, summary: [u8; 3], owned: &[[u8; 16]]) -> Vec<u8> {
    let time = (NOW.0 - 9).to_le_bytes();
    let nodes = [b"\x0f\x01", &string(&id(5, 0))[..], &listpack(node), &summary].concat();
    let group = [b"\x01\x05group\x05\x00\x01", &id(5, 0)[..], &time, b"\x03"].concat();
    let consumer = [b"\x01\x02c1", &time[..], &[owned.len() as u8], owned.as_flattened()].concat();
    [nodes, group, consumer].concat()
}

/// A type and a value; commands; and their replies, without the marks of RESP.
pub(super) fn samples() -> Vec<(Vec<u8>, &'static str, String)> {
    let long = "x".repeat(300);
    let (list, set, zset) = ("lrange k 0 -1", "smembers k", "zrange k 0 -1 withscores");
    let (hash, fields) = ("hmget k a 1", "hmget k a 1; hpttl k fields 2 a 1");
    let integers = ziplist(&[
        &string(long.as_bytes()),
        b"\x80\x00\x00\x00\x01y",
        b"\xf1",
        b"\xfd",
        b"\xfe\x80",
        b"\xc0\x00\x80",
        b"\xf0\x00\x00\x80",
        b"\xd0\xff\xff\xff\x7f",
        b"\xe0\x00\x00\x00\x00\x01\x00\x00\x00",
    ]);
    let zipmap = [b"\x02\x01a\xfe\x2c\x01\x00\x00\x00", long.as_bytes(), b"\x011\x01\x02b??\xff"];
    let triples = listpack(&format!("a b {LATER_MS} 1 2 0"));
    let (earliest, pairs) = (LATER_MS.to_le_bytes(), b"\x01a\x01b\x00\xc0\x01\xc0\x02");
    let samples: [(&[&[u8]], _, &str); _] = [
        (&[b"\x00\xc3\x05\x0c\x00a\xe0\x02\x00"], "get k", "aaaaaaaaaaaa"),
        (&[b"\x01\x02\x01a\xc1\x00\x80"], list, "a -32768"),
        (
            &[b"\x0a", &integers],
            list,
            &format!("{long} y 0 12 -128 -32768 -8388608 2147483647 4294967296"),
        ),
        (&[b"\x0e\x03", &ziplist(&[b"\x01a"]), &ziplist(&[]), &ziplist(&[b"\xf2"])], list, "a 1"),
        (&[b"\x12\x02\x01\x01a\x02", &listpack("1 b")], list, "a 1 b"),
        // A 5 spelled as a string, and a 6 that is wider than it needs to be, with no count.
        (
            &[b"\x12\x01\x02\x0e\x0e\0\0\0\xff\xff\x815\x02\xf1\x06\x00\x03\xff"],
            "lrem k 0 5; lrem k 0 6",
            ":1 :1",
        ),
        (&[b"\x0b\x0c\x02\0\0\0\x02\0\0\0\xff\xff\x07\x00"], set, "-1 7"),
        (&[b"\x14", &listpack("a 1")], set, "a 1"),
        (&[b"\x03\x03\x01a\xfe\x01b\x031.5\x01c\xff"], zset, "c -inf b 1.5 a inf"),
        (&[b"\x0c", &ziplist(&[b"\x01a", b"\x03inf", b"\xf2", b"\xf3"])], zset, "1 2 a inf"),
        (&[b"\x09", &string(&zipmap.concat())], hash, &format!("{long} b")),
        (&[b"\x0d", &ziplist(&[b"\x01a", b"\x01b", b"\xf2", b"\xf3"])], hash, "b 2"),
        (&[b"\x16\x02", &length(LATER_MS), pairs], fields, "b 2 :5000 :-1"),
        (&[&old_stream(NODE, [9, 7, 0], &[id(5, 0)])], "xlen k", ":2"),
        (&[b"\x17", &triples], fields, "b 2 :5000 :-1"),
        (&[b"\x18", &earliest, b"\x02\x01", pairs], fields, "b 2 :5000 :-1"),
        (&[b"\x19", &earliest, &triples], fields, "b 2 :5000 :-1"),
        (
            &[&old_stream(NODE, [2, 7, 0], &[id(5, 0)])],
            "xrange k - +; xpending k group - + 9; xinfo groups k; xinfo consumers k group",
            "5-0 f a 6-1 g c 5-0 c1 :9 :3 name group consumers :1 pending :1 \
             last-delivered-id 5-0 entries-read :1 lag :1 name c1 pending :1 idle :9 inactive :9",
        ),
    ];
    samples.map(|(parts, queries, replies)| (parts.concat(), queries, replies.into())).into()
}

fn record(body: &[u8]) -> Vec<u8> {
    [&body[..1], b"\x01k", &body[1..]].concat()
}

fn answers(keys: &mut Keyspace, queries: &str) -> String {
    let replies: Vec<_> = queries.split(';').map(|query| keys.call(query)).collect();
    let words = replies.iter().flat_map(|reply| reply.split(' '));
    words.filter(|word| !word.starts_with(['*', '$'])).collect::<Vec<_>>().join(" ")
}

fn load_file(parts: &[&[u8]]) -> (Keyspace, Result<Vec<Loaded>, Damage>) {
    let mut keys = Keyspace::new(Limits::default());
    let outcome = keys.load(&parts.concat(), Framer::new());
    (keys, outcome)
}

#[test]
fn every_older_encoding_loads() {
    for (body, queries, replies) in samples() {
        let (mut keys, outcome) = load_file(&[b"REDIS0012", &record(&body)]);
        assert_eq!(outcome, Ok(vec![Loaded::Stored]), "type {}", body[0]);
        assert_eq!(answers(&mut keys, queries), replies, "type {}", body[0]);
    }
}

#[test]
fn valkey_has_its_own_type_22() {
    let fields =
        [b"\x16\x01k\x02\x01a\x01b", &LATER_MS.to_le_bytes()[..], b"\x01c\x01d", &[0xff; 8]];
    let (mut keys, outcome) = load_file(&[b"VALKEY080", &fields.concat()]);
    assert_eq!(outcome, Ok(vec![Loaded::Stored]));
    assert_eq!(answers(&mut keys, "hmget k a c; hpttl k fields 2 a c"), "b d :5000 :-1");
}

#[test]
fn opcodes_before_a_key_are_obeyed_and_old_files_end_without_a_checksum() {
    let seconds = (LATER_MS as u64 / 1000) as u32;
    let past = [b"\xfc", &(NOW.0 - 1).to_le_bytes()[..], b"\x00\x01p\x01v"].concat();
    let (mut keys, outcome) = load_file(&[
        b"REDIS0004\xf4\x01\x02\x03\xfd",
        &seconds.to_le_bytes(),
        b"\xf8\x09\x00\xc0\x07\x01v",
        &past,
        b"\x02\x01e\x00\xff",
    ]);
    assert_eq!(outcome, Ok(vec![Loaded::Stored, Loaded::Expired, Loaded::Empty]));
    assert_eq!(answers(&mut keys, "pttl 7; object idletime 7; dbsize"), ":5000 :9 :1");
    assert_eq!(load_record(&mut keys.db(), Dialect::Redis, &past, true), Ok(Loaded::Stored));
}

#[test]
fn what_cannot_be_represented_is_named() {
    let module = b"\x81\x45\xe2\x52\x38\xdf\x91\x2c\x03";
    let cases: [(&[&[u8]], &str); _] = [
        (&[b"REDIS0009\x07\x03doc", module], "key \"doc\": data of the module type 'ReJSON-RL'"),
        (&[b"REDIS0009\xf7", module], "data of the module type 'ReJSON-RL'"),
        (&[b"REDIS0012\x1a\x02k\n"], "key \"k\\n\": unknown type or opcode 26"),
        (&[b"VALKEY080\x18\x01k"], "key \"k\": unknown type or opcode 24"),
        (&[b"VALKEY080\xf3"], "an unfinished import"),
        (&[b"REDIS0010\xf6"], "a function in the format"),
        (&[b"REDIS0010\xf9\x01\xfe\x00"], "opcode 254 where a key is due"),
        (&[b"REDIS0010\x00\x011\x00\x00\xc0\x01\x00"], "key \"1\": the key appears twice"),
        (&[b"REDIS0013"], "RDB version 13"),
        (&[b"REDIS0080"], "RDB version 80"),
        (&[b"VALKEY081"], "RDB version 81"),
        (&[b"*2\r\n$6\r\nSELECT"], "not an RDB file"),
    ];
    for (parts, start) in cases {
        let wording = load_file(parts).1.expect_err(start).to_string();
        assert!(wording.starts_with(start), "{wording}");
    }
}

#[test]
fn values_that_break_their_type_are_refused() {
    let stream = |node| old_stream(node, [2, 7, 0], &[id(5, 0)]);
    let cases: [(&[&[u8]], Cause); _] = [
        (&[b"\x00\xc3\x02\x05\x00a"], Cause::Lzf),
        (&[b"\x02\x02\x011\xc0\x01"], Cause::DuplicateMember),
        (&[b"\x04\x02\x01a\x00\x01a\x00"], Cause::DuplicateMember),
        (&[b"\x10", &listpack("1 a b c 1 d")], Cause::DuplicateMember),
        (&[b"\x17", &listpack("a b 0 a c 0")], Cause::DuplicateMember),
        (&[b"\x11", &listpack("a 1 b 2 a 3")], Cause::DuplicateMember),
        (&[b"\x11", &listpack("a nan")], Cause::Score),
        (&[b"\x03\x01\x01a\xfd"], Cause::Score),
        (&[b"\x05\x01\x01a", &f64::NAN.to_le_bytes()], Cause::Score),
        (&[b"\x10", &listpack("a b c")], Cause::Listpack),
        (&[b"\x14\x09\x09\0\0\0\x01\0\x05\x02\xff"], Cause::Listpack),
        (&[b"\x17", &listpack("a b -5")], Cause::FieldDeadline),
        (&[b"\x0b\x0c\x02\0\0\0\x02\0\0\0\x07\x00\x07\x00"], Cause::Intset),
        (&[b"\x0a", &ziplist(&[b"\x05a"])], Cause::Ziplist),
        (&[b"\x09\x07\x02\x01a\x01\x00b\xff"], Cause::Zipmap),
        (&[b"\x12\x01\x03\x00"], Cause::Container),
        (&[&stream("2 0 1 f 0  2 1 0 a 4  2 0 0 b 4")], Cause::StreamNode),
        (&[&stream("2 0 1 f 0  2 0 0 a 4  2 0 1 b 3")], Cause::StreamNode),
        (&[&stream("2 0 1 f 0  2 0 0 a 4  3 0 1 b 4")], Cause::StreamNode),
        (&[&old_stream(NODE, [2, 6, 0], &[id(5, 0)])], Cause::StreamLastId),
        (&[&old_stream(NODE, [2, 7, 0], &[])], Cause::StreamGroup),
        (&[&old_stream(NODE, [2, 7, 0], &[id(5, 0), id(5, 0)])], Cause::StreamGroup),
    ];
    for (index, (parts, cause)) in cases.into_iter().enumerate() {
        let (mut keys, outcome) = load_file(&[b"REDIS0012", &record(&parts.concat())]);
        assert_eq!(outcome.map_err(|damage| damage.cause), Err(cause), "case {index}");
        assert_eq!(keys.call("dbsize"), ":0");
    }
}
