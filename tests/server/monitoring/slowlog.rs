//! SLOWLOG.

use crate::support::{Client, Launcher, Peer, Request, Server, Value, on_one_and_four_shards};

/// The arguments of each entry, oldest first.
fn logged(client: &mut Client) -> Vec<Vec<String>> {
    let entries = client.call("SLOWLOG GET -1");
    let arguments = |entry: &Value| entry.items()[3].items().iter().map(Value::text).collect();
    entries.items().iter().rev().map(arguments).collect()
}

#[test]
fn a_threshold_of_zero_logs_each_command_once_and_whole_as_in_redis() {
    let script = "config set slowlog-log-slower-than 0; slowlog reset; set a 1; ping;
        mset a 1 b 2 c 3 d 4; mget d a c a b; del c d; dbsize; keys a; rename a b;
        eval return(redis.call('get','b')) 0; auth secret; config set requirepass secret;
        hello 2 auth default secret; acl setuser u >secret; multi; incr b; exec; flushall";
    let mut requests: Vec<_> = script.split(';').map(Request::from).collect();
    requests.extend([request!["del"].with(0..40), request!["set", "a", vec![b'x'; 129]]]);
    let run = |server: &Server| {
        let mut client = server.client();
        requests.iter().for_each(|request| _ = client.call(request));
        logged(&mut client)
    };
    let theirs = run(&Server::peer(Peer::Redis));
    assert!(theirs.len() == 20 && !format!("{theirs:?}").contains("secret"), "{theirs:?}");
    on_one_and_four_shards(&[], |server| assert_eq!(run(server), theirs));
}

#[test]
fn a_threshold_of_zero_is_not_sampled() {
    let settings = [("slowlog-log-slower-than", "0"), ("slowlog-max-len", "10000")];
    on_one_and_four_shards(&settings, |server| {
        let mut client = server.client();
        client.pipeline(["GET a", "MGET a b c", "PING"].repeat(500));
        assert_eq!(client.call("SLOWLOG LEN"), Value::Int(1500));
    });
}

#[test]
fn entries_name_their_client_and_the_oldest_give_way() {
    let server = Launcher::shardis(2).set("slowlog-log-slower-than", "0").start();
    let mut client = server.client();
    let address = client.own_info("addr");
    client.pipeline(["CLIENT SETNAME me", "CONFIG SET slowlog-max-len 2", "ECHO 1", "ECHO 2"]);
    let entries = client.call("SLOWLOG GET");
    let [newest, older] = entries.items() else { panic!("{entries:?}") };
    assert_eq!([newest, older].map(|entry| entry.items()[0].int()), [4, 3]);
    assert!((newest.items()[1].int() - client.now_ms() / 1000).abs() < 60);
    let rest = [Value::bulks(["ECHO", "2"]), Value::bulk(address), Value::bulk("me")];
    assert_eq!(newest.items()[3..], rest);

    client.pipeline(["CONFIG SET slowlog-log-slower-than -1", "SLOWLOG RESET", "PING"]);
    assert_eq!(client.call("SLOWLOG LEN"), Value::Int(0));
}

/// Each of these calls is as small as the many before it, and takes well over a millisecond.
#[test]
fn a_slow_call_is_caught_among_sampled_ones() {
    let settings = [("slowlog-log-slower-than", "1000"), ("slowlog-max-len", "100000")];
    on_one_and_four_shards(&settings, |server| {
        let mut client = server.client();
        let cases = [
            ("LRANGE none 0 -1", "LRANGE list 0 -1"),
            ("SET small 1", "SET set 1"),
            ("del a b c", "del a b other"),
        ];
        for (name, key) in [("RPUSH", "list"), ("SADD", "set"), ("SADD", "other")] {
            client
                .call(request![name, key].with((0..100_000).map(|index| format!("member{index}"))));
        }
        for (quick, slow) in cases {
            client.pipeline([quick; 2000].into_iter().chain([slow]));
            assert!(logged(&mut client).iter().any(|entry| entry.join(" ") == slow), "{slow}");
        }
    });
}

#[test]
fn a_blocking_command_is_logged_when_it_ends() {
    crate::support::on_one_and_four_shards(&[("slowlog-log-slower-than", "0")], |server| {
        let (mut admin, mut waiter) = (server.client(), server.client());
        waiter.send("BLPOP a 0");
        super::wait_until_blocked(&mut admin, 1);
        let count = |log: Value| format!("{log:?}").matches("BLPOP").count();
        assert_eq!(count(admin.call("SLOWLOG GET -1")), 0);
        admin.call("RPUSH a 1");
        waiter.read();
        assert_eq!(count(admin.call("SLOWLOG GET -1")), 1);
    });
}

#[test]
fn a_log_of_no_length_uses_up_no_ids() {
    let server = Server::shardis(1);
    let mut client = server.client();
    client.ok("CONFIG SET slowlog-max-len 0 slowlog-log-slower-than 0");
    client.pipeline(["PING", "GET a", "CONFIG SET slowlog-max-len 9"]);
    assert_eq!(client.call("SLOWLOG GET 1").items()[0].items()[0], Value::Int(0));
}
