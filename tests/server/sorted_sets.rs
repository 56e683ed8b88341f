//! What the differential families cannot check of sorted sets and geo: chance, limits, and the
//! cases that they exclude.

use std::collections::BTreeSet;

use crate::support::{Client, Launcher, Protocol, Server, Value};

/// Runs `test` on a set `z`, of members 0 to 29 scored ten times their names, in each encoding.
fn in_both_encodings(test: impl Fn(&mut Client)) {
    for (entries_max, encoding) in [("128", "listpack"), ("0", "skiplist")] {
        let launcher = Launcher::shardis(1).set("zset-max-listpack-entries", entries_max);
        let server = launcher.set("client-reply-limit", "1mb").start();
        let mut client = server.client();
        client.call(request!["ZADD", "z"].with((0..30).flat_map(|name| [name * 10, name])));
        assert_eq!(client.call("OBJECT ENCODING z"), Value::bulk(encoding));
        test(&mut client);
    }
}

#[test]
fn random_members_come_with_their_own_scores_and_none_is_left_out() {
    in_both_encodings(|client| {
        for count in [5i32, 25, -40] {
            let mut seen = BTreeSet::new();
            for reply in
                client.pipeline(vec![request!["ZRANDMEMBER", "z", count, "WITHSCORES"]; 200])
            {
                let numbers: Vec<u32> =
                    reply.items().iter().map(|n| n.text().parse().unwrap()).collect();
                assert_eq!(numbers.len(), 2 * count.unsigned_abs() as usize);
                assert!(numbers.chunks(2).all(|pair| pair[1] == pair[0] * 10), "{numbers:?}");
                let names: BTreeSet<_> = numbers.into_iter().step_by(2).collect();
                assert!(count < 0 || names.len() == count as usize, "a member came twice");
                seen.extend(names);
            }
            assert_eq!(seen, (0..30).collect(), "count {count}");
        }
    });
}

#[test]
fn a_reply_that_is_too_large_is_refused_and_pops_nothing() {
    in_both_encodings(|client| {
        client.call(request!["ZADD", "z", "inf", "x".repeat(2 << 20)]);
        for request in
            ["ZRANDMEMBER z -9223372036854775807", "ZPOPMAX z", "BZMPOP 0 1 z MIN COUNT 99"]
        {
            assert!(client.call(request).is_error("ERR reply exceeds"), "{request}");
        }
        assert_eq!(client.call("ZCARD z"), Value::Int(31));
    });
}

#[test]
fn a_negative_offset_selects_nothing() {
    in_both_encodings(|client| {
        for request in ["ZRANGEBYSCORE z 0 inf LIMIT -1 5", "ZRANGE z inf 0 BYSCORE REV LIMIT -2 5"]
        {
            assert_eq!(client.call(request), Value::Array(Vec::new()), "{request}");
        }
    });
}

#[test]
fn the_end_of_a_score_range_may_follow_space_or_be_hexadecimal() {
    in_both_encodings(|client| {
        assert_eq!(client.call(request!["ZCOUNT", "z", "( 10", "0x28"]), Value::Int(3));
    });
}

#[test]
fn coordinates_have_17_decimals() {
    let server = Server::shardis(1);
    server.client().call("GEOADD places 13.361389 38.115556 here");
    let expected = ["13.36138933897018433", "38.11555639549629859"];
    assert_eq!(server.client().call("GEOPOS places here").items(), [Value::bulks(expected)]);
    let doubles = Value::Array(expected.map(|text| Value::Double(text.into())).into());
    let mut resp3 = server.client().speaking(Protocol::Resp3);
    assert_eq!(resp3.call("GEOPOS places here").items(), [doubles]);
}
