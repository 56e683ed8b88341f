//! Framing, malformed requests and the limits that protect the server's memory.

use std::io::ErrorKind;

use crate::support::{
    Client, Launcher, MIB, Peer, Server, Value, key_on_each_shard, os, wait_until,
};

const PING: &[u8] = b"*1\r\n$4\r\nPING\r\n";

/// Sends each input on a fresh connection, to Shardis and to Redis, and compares all the replies.
/// A PING follows each input, and is answered only if the connection is still open.
fn assert_answered_like_redis(settings: &[(&str, &str)], inputs: &[&[u8]]) {
    let shardis = Launcher::shardis(4).set_all(settings).start();
    let redis = Launcher::peer(Peer::Redis).set_all(settings).start();
    for input in inputs {
        let [ours, theirs] = [&shardis, &redis].map(|server| {
            let mut client = server.client();
            client.send_raw(&[input, PING, b"QUIT\r\n"].concat());
            client.read_until_closed()
        });
        assert_eq!(ours, theirs, "{}", input.escape_ascii());
    }
}

/// Sends `chunk` over and over, up to `limit_bytes`; the server must close the connection first.
#[track_caller]
fn assert_closed_within(client: &mut Client, chunk: &[u8], limit_bytes: usize) {
    let failure = (0..limit_bytes / chunk.len()).find_map(|_| client.try_send_raw(chunk).err());
    let kind = failure.expect("the server should have closed the connection").kind();
    assert!(matches!(kind, ErrorKind::BrokenPipe | ErrorKind::ConnectionReset), "{kind}");
}

#[test]
fn inline_commands_are_split_and_unquoted_as_in_redis() {
    assert_answered_like_redis(
        &[],
        &[
            b"PING\r\n",
            b"ping\n",
            b"\r\n\n   \r\n",
            b"  ECHO \t spaced  \r\n",
            b"ECHO \"two words\"\r\n",
            b"ECHO \"\"\r\nECHO ''\r\n",
            b"ECHO \"\\x41\\xfF\\x4\\xzz\\n\\r\\t\\b\\a\\\\\\\"\\q\"\r\n",
            b"ECHO 'it\\'s \\n \"raw\"'\r\n",
            b"ECHO mid\"dle quote\"\r\n",
            b"ECHO back\\slash\xff\r\n",
            b"MSET a 1 b 2 c 3\r\nMGET a b c\n",
            b"ECHO \"open\r\n",
            b"ECHO 'open\r\n",
            b"ECHO \"closed\"early\r\n",
            b"ECHO 'closed'early\r\n",
            b"ECHO \"escape at the end\\\r\n",
            b"$4\r\nPING\r\n",
            b"+OK\r\n:1\r\n",
        ],
    );
}

#[test]
fn malformed_requests_are_answered_as_in_redis() {
    assert_answered_like_redis(
        &[],
        &[
            b"*0\r\n",
            b"*-1\r\n*-20\r\n",
            b"*\r\n",
            b"*x\r\n",
            b"*+1\r\n",
            b"*01\r\n",
            b"*1 \r\n",
            b"*2147483648\r\n",
            b"*99999999999999999999\r\n",
            b"*1\r\nPING\r\n",
            b"*1\r\n:1\r\n",
            b"*1\r\n*1\r\n",
            b"*1\r\n\r\n",
            b"*2\r\n$4\r\nECHO\r\n",
            b"*1\r\n$\r\n",
            b"*1\r\n$x\r\n",
            b"*1\r\n$-1\r\n",
            b"*1\r\n$04\r\nPING\r\n",
            b"*1\r\n$536870913\r\n",
            b"*1\r\n$9223372036854775807\r\n",
            b"*1\r\n$18446744073709551616\r\n",
            b"*1\r\n$4\r\nPINGxx",
            b"*1\r\n$0\r\n\r\n",
            b"*2\r\n$6\r\nno\r\nsu\r\n$3\r\na\nb\r\n",
            b"NOSUCH a b c\r\n",
            &request!["x".repeat(200), "y".repeat(100), "z".repeat(100), "w"].encode(),
            b"GET\r\nCLIENT\r\nCLIENT NOSUCH\r\nCLIENT ID 1\r\n",
        ],
    );
}

#[test]
fn an_http_request_is_dropped_before_its_body_runs() {
    let server = Server::shardis(2);
    for start in ["POST / HTTP/1.1", "GET / HTTP/1.1\r\nHost: localhost"] {
        let mut client = server.client();
        client.send_raw(format!("{start}\r\n\r\nSET planted 1\r\n").as_bytes());
        client.read_until_closed();
        assert_eq!(server.client().call("EXISTS planted"), Value::Int(0), "{start}");
    }
}

#[test]
fn keys_and_values_may_hold_any_byte() {
    let server = Server::shardis(4);
    let mut client = server.client();
    let every_byte: Vec<u8> = (0..=255).collect();
    for content in [&every_byte[..], b"", b"\r\n", b"\0", b"$3\r\nfoo\r\n", b"{\0}"] {
        client.ok(request!["SET", content, content]);
        assert_eq!(client.call(request!["GET", content]), Value::bulk(content));
        assert_eq!(client.call("KEYS *"), Value::bulks([content]));
        assert_eq!(client.call(request!["DEL", content]), Value::Int(1));
    }
}

#[test]
fn a_pipeline_may_be_split_at_any_byte() {
    let mset = request!["MSET", "a", "one\r\n", "b", "", "c", "x".repeat(12)].encode();
    let stream =
        [&mset[..], b"ECHO \"in line\"\r\n*0\r\n", &request!["MGET", "a", "b"].encode()].concat();
    let replies = [Value::ok(), Value::bulk("in line"), Value::bulks(["one\r\n", ""])];
    for shards in [1, 4] {
        let server = Server::shardis(shards);
        let (mut client, mut bystander) = (server.client(), server.client());
        let splits = (1..stream.len()).map(|at| vec![&stream[..at], &stream[at..]]);
        for pieces in splits.chain([stream.chunks(1).collect()]) {
            for piece in &pieces {
                client.send_raw(piece);
                // A turn of every shard, so that the piece is read by itself.
                bystander.call("DBSIZE");
            }
            assert_eq!(replies.each_ref().map(|_| client.read()), replies, "{pieces:?}");
        }
    }
}

/// Increments on every shard, and the replies that they get on an empty server.
fn increments(shards: usize, rounds: usize) -> (Vec<u8>, impl Iterator<Item = Value>) {
    let keys = key_on_each_shard("counter", shards);
    let round: Vec<_> = keys.iter().flat_map(|key| request!["INCR", key].encode()).collect();
    let replies = (0..rounds * shards).map(move |index| Value::Int((index / shards + 1) as i64));
    (round.repeat(rounds), replies)
}

#[test]
fn replies_before_a_malformed_request_arrive_and_nothing_after_it_runs() {
    for shards in [1, 4] {
        let server = Server::shardis(shards);
        let (mut client, mut bystander) = (server.client(), server.client());
        let (requests, replies) = increments(shards, 50);
        client.send_raw(&[&requests[..], b"*1\r\n$x\r\nSET late 1\r\n"].concat());
        let error = Value::error("ERR Protocol error: invalid bulk length");
        assert_eq!(client.read_until_closed(), replies.chain([error]).collect::<Vec<_>>());
        assert_eq!(bystander.call("EXISTS late"), Value::Int(0));
    }
}

#[test]
fn a_half_closed_client_gets_every_reply() {
    for shards in [1, 4] {
        let server = Server::shardis(shards);
        let mut client = server.client();
        let big = Value::bulk(vec![b'v'; MIB]);
        client.ok(request!["SET", "big", big.bytes()]);
        let (requests, replies) = increments(shards, 2000);
        client.send_all(["GET big"; 20]);
        client.send_raw(&[&requests[..], b"*2\r\n$3\r\nGET"].concat());
        client.finish_sending();
        let expected: Vec<_> = std::iter::repeat_n(big, 20).chain(replies).collect();
        let received = client.read_until_closed();
        assert!(received == expected, "{} replies of {}", received.len(), expected.len());
    }
}

#[test]
fn a_million_commands_written_before_reading_all_get_replies() {
    let server = Server::shardis(4);
    let mut client = server.client();
    let (requests, replies) = increments(4, 250_000);
    client.send_raw(&requests);
    for reply in replies {
        assert_eq!(client.read(), reply);
    }
}

#[test]
fn big_values_and_long_commands_come_back_whole() {
    let server = Server::shardis(2);
    let mut client = server.client();
    let mut block = vec![0; 65_537];
    fastrand::Rng::with_seed(1).fill(&mut block);
    let source = block.repeat(512);
    let keys = key_on_each_shard("big", 2);
    for length in [4095, 4096, 16_384, 65_536, MIB + 1, 32 * MIB] {
        let values = [&source[..length], &source[1..=length]];
        client.ok(request!["MSET", keys[0], values[0], keys[1], values[1]]);
        assert_eq!(client.call(request!["GET", keys[1]]), Value::bulk(values[1]));
        assert_eq!(client.call(request!["MGET"].with(&keys)), Value::bulks(values));
    }
    client.ok(request!["MSET"].with((0..100_000).map(|index| index / 2)));
    assert!(client.call(request!["MGET"].with(0..50_000)) == Value::bulks(0..50_000));
}

#[test]
fn proto_max_bulk_len_limits_arguments_and_strings() {
    let settings = [("proto-max-bulk-len", "1mb")];
    assert_answered_like_redis(
        &settings,
        &[
            &request!["SET", "k", vec![b'v'; MIB]].encode(),
            b"APPEND k v\r\nSETRANGE k 1048575 v\r\nSETRANGE k 1048576 v\r\nSTRLEN k\r\n",
            b"*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$1048577\r\n",
        ],
    );
}

#[test]
fn a_line_may_not_pass_64_kb_unfinished() {
    let server = Server::shardis(2);
    let long = "x".repeat(60_000);
    let mut client = server.client();
    client.send_raw(format!("ECHO {long}\r\n").as_bytes());
    assert_eq!(client.read(), Value::bulk(long));
    for (before, start, error) in [
        ("", "E", "too big inline request"),
        ("", "*", "too big mbulk count string"),
        ("*1\r\n", "$", "too big bulk count string"),
    ] {
        let mut client = server.client();
        client.send_raw(format!("{before}{start}{}", "1".repeat(65_536)).as_bytes());
        assert_eq!(
            client.read_until_closed(),
            [Value::Error(format!("ERR Protocol error: {error}"))]
        );
    }
}

#[test]
fn limits_are_tighter_before_auth() {
    let ten_arguments = request!["MGET"].with(1..10).encode();
    let longest_argument = request!["ECHO", vec![b'x'; 16_384]].encode();
    let eleven_arguments = request!["MGET"].with(1..11).encode();
    let longer_argument = request!["ECHO", vec![b'x'; 16_385]].encode();
    assert_answered_like_redis(
        &[("requirepass", "secret")],
        &[
            &ten_arguments,
            &longest_argument,
            b"*11\r\n",
            b"*1\r\n$16385\r\n",
            &[&b"AUTH secret\r\n"[..], &eleven_arguments, &longer_argument].concat(),
        ],
    );
}

#[test]
fn a_request_beyond_the_query_buffer_limit_closes_the_connection() {
    let server = Launcher::shardis(2).set("client-query-buffer-limit", "1mb").start();
    let argument = [&b"$1000\r\n"[..], &[b'x'; 1000], b"\r\n"].concat();
    for start in [&b"*2\r\n$4\r\nECHO\r\n$500000000\r\n"[..], b"*1000000\r\n$4\r\nMGET\r\n"] {
        println!("after {}", start.escape_ascii());
        let mut client = server.client();
        client.ok(request!["SET", "fits", vec![b'v'; MIB / 2]]);
        client.send_raw(start);
        assert_closed_within(&mut client, &argument, 64 * MIB);
    }
}

#[test]
fn an_announced_length_allocates_nothing() {
    let server = Server::shardis(2);
    let mut admin = server.client();
    admin.call("DBSIZE");
    let before = ["VmSize", "VmRSS"].map(|field| server.memory_bytes(field));
    let announcements = ["*2\r\n$4\r\nECHO\r\n$536870912\r\nstart", "*2147483647\r\n$1\r\na\r\n"];
    let announce = |announcement| {
        let mut client = server.client();
        client.send_raw(format!("PING\r\n{announcement}").as_bytes());
        assert_eq!(client.read(), Value::simple("PONG"));
        client
    };
    let clients: Vec<_> = announcements.iter().cycle().take(64).map(announce).collect();
    admin.call("DBSIZE");
    assert_eq!(admin.info_number("connected_clients"), clients.len() as u64 + 1);
    // Address space too, since untouched pages are not resident. The allocator reserves it by GiB.
    assert!(server.memory_bytes("VmSize") < before[0] + 4096 * MIB);
    assert!(server.memory_bytes("VmRSS") < before[1] + 32 * MIB);
}

#[test]
fn a_client_that_never_reads_cannot_exhaust_memory() {
    for shards in [1, 4] {
        let server = Launcher::shardis(shards).set("client-query-buffer-limit", "2mb").start();
        let mut admin = server.client();
        let keys = key_on_each_shard("big", shards);
        for key in &keys {
            admin.ok(request!["SET", key, vec![b'v'; MIB / 4]]);
        }
        let peak_before = server.memory_bytes("VmHWM");
        let mut greedy = server.client();
        // Half a GiB of replies, and then more requests than the query buffer holds.
        greedy.send_all(keys.iter().cycle().take(2048).map(|key| request!["GET", key]));
        assert_eq!(admin.call("DBSIZE").int(), shards as i64);
        assert_closed_within(&mut greedy, &PING.repeat(1000), 64 * MIB);
        let growth = server.memory_bytes("VmHWM").saturating_sub(peak_before);
        assert!(growth < 128 * MIB, "{shards} shard(s) grew by {} MiB", growth / MIB);
        wait_until("the client is forgotten", || admin.info_number("connected_clients") == 1);
    }
}

#[test]
fn ten_thousand_connections_are_served() {
    const CONNECTIONS: usize = 10_000;
    os::allow_open_files(CONNECTIONS + 1000);
    let server = Server::shardis(4);
    let connect = |index: usize| {
        let mut client = server.client();
        client.ok(request!["SET", index, index]);
        client
    };
    let mut clients: Vec<_> = (0..CONNECTIONS).map(connect).collect();
    // All at once, which is more than a ring has buffers for.
    for (index, client) in clients.iter_mut().enumerate() {
        client.send(request!["GET", index]);
    }
    for (index, client) in clients.iter_mut().enumerate() {
        assert_eq!(client.read(), Value::bulk(index));
    }
    assert_eq!(clients[0].info_number("connected_clients"), CONNECTIONS as u64);
    clients.truncate(1);
    wait_until("the others are forgotten", || clients[0].info_number("connected_clients") == 1);
}

#[test]
fn maxclients_counts_the_connections_of_all_shards() {
    let server = Launcher::shardis(4).set("maxclients", "3").start();
    let admitted = || {
        let mut client = server.client();
        assert_eq!(client.call("PING"), Value::simple("PONG"));
        client
    };
    let (mut admin, _second, third) = (admitted(), admitted(), admitted());
    let refusal = Value::error("ERR max number of clients reached");
    assert_eq!(server.client().read_until_closed(), [refusal]);
    assert_eq!(admin.info_number("rejected_connections"), 1);

    drop(third);
    wait_until("a place is free", || admin.info_number("connected_clients") == 2);
    let _third = admitted();
    admin.ok("CONFIG SET maxclients 4");
    admitted();
}

#[test]
fn whole_requests_that_wait_their_turn_do_not_count_toward_the_query_buffer_limit() {
    for shards in [1, 4] {
        let server = Launcher::shardis(shards)
            .set("client-query-buffer-limit", "1mb")
            .set("requirepass", "secret")
            .start();
        let mut client = server.client();
        let writes = (0..2000).map(|key| request!["SET", key, vec![b'v'; 4096]]);
        let replies = client.pipeline([request!["AUTH", "secret"]].into_iter().chain(writes));
        assert!(replies == vec![Value::ok(); 2001]);
    }
}

#[test]
fn no_setting_allows_a_string_past_4_gib() {
    let server = Launcher::shardis(1).set("proto-max-bulk-len", i64::MAX.to_string()).start();
    let reply = server.client().call(request!["SETRANGE", "k", 1u64 << 62, "x"]);
    assert!(reply.is_error("ERR string exceeds maximum allowed size"), "{reply:?}");
}

#[test]
fn a_reply_past_the_limit_is_an_error_and_loses_nothing() {
    let server = Launcher::shardis(1).set("client-reply-limit", "1mb").start();
    let (mut client, big) = (server.client(), vec![b'v'; 2 * MIB]);
    client.ok(request!["SET", "string", big]);
    client.call(request!["RPUSH", "list", big]);
    client.call(request!["XADD", "large", "1-1", "field", big]);
    client.call("XADD small 1-1 field value");
    client.pipeline(["XGROUP CREATE small g 0", "XGROUP CREATE large g 0"]);
    for request in ["GETDEL string", "LPOP list 1", "XREADGROUP GROUP g c NOACK STREAMS large >"] {
        assert!(client.call(request).is_error("ERR reply exceeds"), "{request}");
    }
    let both = "XREADGROUP GROUP g c NOACK STREAMS small large > >";
    assert_eq!(client.call(both).items()[0].items()[0], Value::bulk("small"));
    client.ok("CONFIG SET client-reply-limit 1gb");
    assert_eq!(client.call(both).items()[0].items()[0], Value::bulk("large"));
    assert_eq!(client.call("EXISTS string list"), Value::Int(2));
}
