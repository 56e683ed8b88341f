//! Which work borrows which shards, and what goes on meanwhile.

use crate::scripting::{SHARDS, client_on_each_shard};
use crate::slow_shard::{never_busy, start_endless_script};
use crate::support::{Client, Server, Value, key_on_each_shard, wait_until};

fn block(server: &Server, mut client: Client, request: crate::support::Request) -> Client {
    let mut observer = server.client();
    let before = observer.info_number("blocked_clients");
    client.send(request);
    wait_until("it has blocked", || observer.info_number("blocked_clients") > before);
    client
}

#[test]
fn a_write_borrows_only_the_shards_of_the_waiters_that_it_can_serve() {
    let (server, keys) = (never_busy().start(), key_on_each_shard("queue", SHARDS));
    let others = key_on_each_shard("other", SHARDS);
    let [mut held, first, second, mut writer] =
        <[Client; SHARDS]>::try_from(client_on_each_shard(&server)).ok().unwrap();
    let _unrelated = block(&server, server.client(), request!["BLPOP", others[0], others[3], 0]);
    // It takes from a key that the chain does not fill, so the chain cannot serve it.
    let _upstream = block(&server, server.client(), request!["BRPOPLPUSH", others[0], keys[3], 0]);
    let mut first = block(&server, first, request!["BRPOPLPUSH", keys[3], keys[2], 0]);
    let mut second = block(&server, second, request!["BRPOPLPUSH", keys[2], keys[1], 0]);
    start_endless_script(&server, &mut held, &keys[..1]);
    assert_eq!(writer.call(request!["LPUSH", keys[3], "job"]), Value::Int(1));
    assert_eq!([first.read(), second.read()], [Value::bulk("job"), Value::bulk("job")]);
    assert_eq!(writer.call(request!["LLEN", keys[1]]), Value::Int(1));
}

#[test]
fn a_queue_within_one_shard_borrows_nothing() {
    let (server, keys) = (never_busy().start(), key_on_each_shard("other", SHARDS));
    let _unrelated = block(&server, server.client(), request!["BLPOP", keys[0], keys[1], 0]);
    let mut writer = server.client();
    let before = writer.info_number("shard_loans");
    let mut consumer = block(&server, server.client(), request!["BRPOPLPUSH", "{q}a", "{q}b", 0]);
    let replies = writer.pipeline(vec![
        request!["LPUSH", "{q}a", "job"],
        request!["MGET", keys[0], keys[1], keys[2], keys[3]],
        request!["LLEN", "{q}b"],
    ]);
    assert_eq!((consumer.read(), &replies[2]), (Value::bulk("job"), &Value::Int(1)));
    assert_eq!(writer.info_number("shard_loans"), before);
}

#[test]
fn new_clients_are_served_whichever_shard_is_held() {
    let keys = key_on_each_shard("key", SHARDS);
    for held in [0, 2] {
        let server = never_busy().start();
        let mut clients = client_on_each_shard(&server);
        start_endless_script(&server, &mut clients[held], &keys[held..=held]);
        // Those that come in the script's first milliseconds may still be given to its thread.
        wait_until("a client for each thread is served", || {
            (0..2 * SHARDS).all(|_| {
                let mut client = server.client();
                client.socket().set_read_timeout(Some(std::time::Duration::from_secs(1))).unwrap();
                client.send(request!["EXISTS", keys[1]]);
                client.try_read().is_ok()
            })
        });
    }
}

#[test]
fn loans_are_counted_by_command_and_by_script() {
    let (server, keys) = (never_busy().start(), key_on_each_shard("key", SHARDS));
    let mut client = server.client();
    let sha = client.call(request!["SCRIPT", "LOAD", "return redis.call('incr', ARGV[1])"]);
    client.ok("CONFIG RESETSTAT");
    client.ok(request!["SET", keys[0], 1]);
    client.ok(request!["RENAME", keys[0], keys[1]]);
    (0..3).for_each(|_| _ = client.call(request!["EVALSHA", sha.text(), 0, keys[2]]));
    let info = client.call("INFO loanstats");
    let figures = |name: &str| {
        let line = info.text().lines().find_map(|line| line.strip_prefix(name).map(String::from));
        let line = line.unwrap_or_else(|| panic!("no {name} in {info:?}"));
        let (counts, waited) = line.rsplit_once(",waited_usec=").unwrap();
        assert!(waited.parse::<u64>().unwrap() < 600_000_000, "{line}");
        counts.to_owned()
    };
    assert_eq!(figures("loanstat_rename:"), "loans=1,all_shard_loans=0");
    assert_eq!(figures("loanstat_evalsha:"), "loans=3,all_shard_loans=3");
    assert_eq!(figures(&format!("scriptloanstat_{}:", sha.text())), "loans=3,all_shard_loans=3");
}
