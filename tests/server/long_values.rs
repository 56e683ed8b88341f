//! Strings long enough to be shared between a request, their key and a reply.

use crate::support::{
    Launcher, MIB, Request, Server, Value, key_on_each_shard, on_one_and_four_shards, wait_until,
};

/// On both sides of the lengths at which sharing and direct receiving start, and of a size class.
const LENGTHS: [usize; 9] =
    [40, (16 << 10) - 1, 16 << 10, 32_700, 32 << 10, 100_000, 128 << 10, 700_000, 3 * MIB + 1];

fn value(seed: usize, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed as u64).fill(&mut bytes);
    bytes
}

/// Writes and reads of every length on every shard, each read followed by a change to its key.
fn conversation() -> (Vec<Request>, Vec<Value>) {
    let keys = key_on_each_shard("long", 4);
    let mut steps = Vec::new();
    for (index, &len) in LENGTHS.iter().chain(LENGTHS.iter().rev()).enumerate() {
        let (key, bytes) = (&keys[index % keys.len()], value(index, len));
        let edited = [b"edit", &bytes[4..]].concat();
        let set = match index % 3 {
            0 => request!["SET", key, bytes],
            1 => request!["SET", key, bytes, "EX", 1000],
            _ => request!["SETEX", key, 1000, bytes],
        };
        steps.extend([
            (set, Value::ok()),
            (request!["GET", key], Value::bulk(&bytes)),
            ("MULTI".into(), Value::ok()),
            (request!["GET", key], Value::simple("QUEUED")),
            ("EXEC".into(), Value::bulks([&bytes])),
            (request!["GET", key], Value::bulk(&bytes)),
            (request!["SETRANGE", key, 0, "edit"], Value::Int(len as i64)),
            (request!["GET", key], Value::bulk(edited)),
        ]);
    }
    steps.into_iter().unzip()
}

#[track_caller]
fn assert_same(replies: &[Value], expected: &[Value]) {
    let differing = replies.iter().zip(expected).position(|(reply, expected)| reply != expected);
    assert_eq!((differing, replies.len()), (None, expected.len()));
}

fn converse(server: &Server) {
    let ((requests, expected), mut client) = (conversation(), server.client());
    for depth in [1, 5, requests.len()] {
        let replies: Vec<_> = requests.chunks(depth).flat_map(|it| client.pipeline(it)).collect();
        assert_same(&replies, &expected);
    }
}

#[test]
fn a_reply_keeps_the_value_that_it_read_whatever_follows_it() {
    on_one_and_four_shards(&[], converse);
}

#[test]
fn long_values_pass_through_replies_that_wait_for_the_disk() {
    let settings = [("appendonly", "yes"), ("appendfsync", "always")];
    converse(&Launcher::shardis(2).set_all(&settings).start());
}

#[test]
fn long_requests_may_be_cut_anywhere() {
    on_one_and_four_shards(&[], |server| {
        let ((requests, expected), mut client) = (conversation(), server.client());
        let bytes: Vec<u8> = requests.iter().flat_map(Request::encode).collect();
        let (mut rest, mut rng) = (&bytes[..], fastrand::Rng::with_seed(1));
        while !rest.is_empty() {
            let len_max = 1 << rng.u32(3..18);
            let len = rng.usize(1..len_max).min(rest.len());
            client.send_raw(rest.split_off(..len).unwrap());
        }
        client.finish_sending();
        assert_same(&client.read_until_closed(), &expected);
    });
}

#[test]
fn a_connection_works_as_before_long_after_a_long_request() {
    on_one_and_four_shards(&[], |server| {
        let mut client = server.client();
        client.ok(request!["SET", "long", value(0, 100_000)]);
        for count in 1..300 {
            assert_eq!(client.call("INCR counter"), Value::Int(count));
        }
    });
}

#[test]
fn a_client_that_leaves_within_a_long_request_is_forgotten() {
    on_one_and_four_shards(&[], |server| {
        let (mut leaver, mut witness) = (server.client(), server.client());
        let request = request!["SET", "long", value(0, 500_000)].encode();
        leaver.send_raw(&request[..300_000]);
        wait_until("it has been read", || witness.info_number("total_net_input_bytes") > 300_000);
        drop(leaver);
        wait_until("it is gone", || witness.info_number("connected_clients") == 1);
        assert_eq!(witness.call("EXISTS long"), Value::Int(0));
    });
}

#[test]
fn a_kept_request_takes_little_more_memory_than_its_value() {
    on_one_and_four_shards(&[], |server| {
        let mut client = server.client();
        for len in LENGTHS {
            // The second comes on a connection that expects it.
            for _ in 0..2 {
                client.ok(request!["SET", "long", value(0, len)]);
                let usage = client.call("MEMORY USAGE long").int() as usize;
                assert!(usage <= len + len / 32 + 100, "{usage} bytes for {len}");
            }
        }
    });
}

#[test]
fn the_memory_that_carried_long_replies_between_shards_is_given_back() {
    const SHARDS: usize = 4;
    let server = Server::shardis(SHARDS);
    let (keys, mut clients) =
        (key_on_each_shard("long", SHARDS), [(); 8].map(|()| server.client()));
    keys.iter().for_each(|key| clients[0].ok(request!["SET", key, value(0, 900_000)]));
    let before = clients[0].info_number("used_memory");
    for client in &mut clients {
        assert_eq!(client.call(request!["MGET"].with(&keys)).items().len(), SHARDS);
    }
    wait_until("it is given back", || {
        clients[0].info_number("used_memory") < before + 4 * MIB as u64
    });
}

#[test]
fn the_end_of_a_long_request_does_not_double_its_buffer() {
    const LEN: usize = 32 * MIB;
    let server = Server::shardis(1);
    let (mut writer, mut witness) = (server.client(), server.client());
    let before = witness.info_number("used_memory");
    let set = request!["SET", "long", vec![b'v'; LEN - MIB]].encode();
    let (most, end) = set.split_at(set.len() - 1000);
    writer.send_raw(most);
    wait_until("it has been read", || {
        witness.call("CLIENT LIST").text().contains(&format!(" qbuf={} ", most.len()))
    });
    let report = request!["INFO", "memory", vec![b'-'; 1000]].encode();
    writer.send_raw(&[end, &report].concat());
    assert_eq!(writer.read(), Value::ok());
    let report = writer.read().text();
    let used = report.lines().find_map(|line| line.strip_prefix("used_memory:")).unwrap();
    assert!(used.parse::<u64>().unwrap() < before + (LEN + LEN / 2) as u64, "{used}");
}

#[test]
fn attached_values_count_toward_the_reply_limit_of_their_run() {
    let server = Launcher::shardis(2).set("client-reply-limit", "1mb").start();
    let (mut client, bytes) = (server.client(), value(0, 600_000));
    client.ok(request!["SET", "long", bytes]);
    let replies = client.pipeline(["MULTI", "GET long", "GET long", "EXEC"]);
    let [first, second] = replies[3].items() else { panic!("two replies") };
    assert!(*first == Value::bulk(bytes) && second.is_error("ERR reply exceeds"));
}

#[test]
fn the_receive_buffers_of_a_burst_are_given_back() {
    let server = Server::shardis(1);
    let mut client = server.client();
    let before = client.info_number("used_memory");
    let mut crowd: Vec<_> = (0..400).map(|_| server.client()).collect();
    crowd.iter_mut().for_each(|it| _ = it.call("PING"));
    // All their requests are there at once when it goes on.
    server.signal(libc::SIGSTOP);
    crowd.iter_mut().for_each(|it| it.send("PING"));
    server.signal(libc::SIGCONT);
    crowd.iter_mut().for_each(|it| assert_eq!(it.read(), Value::simple("PONG")));
    drop(crowd);
    wait_until("they are given back", || {
        (0..50).for_each(|_| _ = client.call("PING"));
        client.info_number("used_memory") < before + 2 * MIB as u64
    });
    converse(&server);
}
