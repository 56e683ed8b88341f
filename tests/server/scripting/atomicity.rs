//! A script is one step, whichever shards it needs.

use super::{SHARDS, eval, library};
use crate::support::{Server, Value, key_on_each_shard, wait_until, while_writing};

const TRANSFERS: usize = 300;
const BALANCE: i64 = 1000;

/// Moves an amount between the accounts that `names` holds, if the first can afford it.
fn transfer(names: &str) -> String {
    format!(
        "local from, to = {names}[1], {names}[2]
         local amount = tonumber(ARGV[#ARGV])
         local balance = tonumber(redis.call('get', from))
         if balance < amount then return 0 end
         redis.call('set', from, balance - amount)
         redis.call('set', to, redis.call('get', to) + amount)
         return 1"
    )
}

#[test]
fn concurrent_transfers_conserve_the_total_in_every_view() {
    let server = Server::shardis(SHARDS);
    let accounts = ["a", "b"].map(|prefix| key_on_each_shard(prefix, SHARDS)).concat();
    let mut client = server.client();
    accounts.iter().for_each(|account| client.ok(request!["SET", account, BALANCE]));
    let [declared, undeclared] = ["KEYS", "ARGV"]
        .map(|names| client.call(request!["SCRIPT", "LOAD", transfer(names)]).text());
    client.call(request!["FUNCTION", "LOAD", library("transfer", &transfer("KEYS"))]);
    let sum = |names| {
        format!(
            "local sum = 0 for _, key in ipairs({names}) do sum = sum + redis.call('get', key) end return {{sum}}"
        )
    };
    let views = [
        request!["MGET"].with(&accounts),
        eval(&sum("KEYS"), &accounts),
        eval(&sum("ARGV"), &[]).with(&accounts),
    ];
    while_writing(
        &server,
        4,
        |writer, client| {
            let mut rng = fastrand::Rng::with_seed(writer as u64);
            let mut moved = 0;
            for _ in 0..TRANSFERS / 3 {
                let requests = [(); 3].map(|()| {
                    let start = match rng.u32(..4) {
                        0 => request!["EVALSHA", undeclared, 0],
                        1 => request!["FCALL", "transfer", 2],
                        _ => request!["EVALSHA", declared, 2],
                    };
                    start
                        .with([(); 2].map(|()| &accounts[rng.usize(..accounts.len())]))
                        .with([rng.u32(1..400)])
                });
                moved += client.pipeline(requests).iter().map(Value::int).sum::<i64>();
            }
            assert!(moved > 0);
        },
        |client| {
            for view in &views {
                let balances: Vec<_> = client.call(view).items().iter().map(Value::int).collect();
                assert_eq!(
                    balances.iter().sum::<i64>(),
                    BALANCE * accounts.len() as i64,
                    "{view:?}"
                );
                assert!(balances.iter().all(|&balance| balance >= 0), "{balances:?}");
            }
        },
    );
}

#[test]
fn only_a_script_that_may_leave_its_keys_borrows_shards() {
    let server = Server::shardis(SHARDS);
    let (mut client, keys) = (server.client(), key_on_each_shard("key", SHARDS));
    let mut loans_for = |source: &str, keys: &[String]| {
        let before = client.info_number("shard_loans");
        assert!(!client.call(eval(source, keys)).is_error(""));
        client.info_number("shard_loans") - before
    };
    assert_eq!(loans_for("return redis.call('incr', KEYS[1])", &keys[..1]), 0);
    assert_eq!(loans_for("return redis.call('exists', KEYS[1], KEYS[2])", &keys[..2]), 2);
    assert_eq!(loans_for("return redis.call('incr', KEYS[1] .. 'x')", &keys[..1]), SHARDS as u64);
}

#[test]
fn a_blocked_client_is_served_after_the_script_and_not_within_it() {
    let server = Server::shardis(SHARDS);
    let (mut waiter, mut client) = (server.client(), server.client());
    let keys = key_on_each_shard("list", SHARDS);
    for waited in [&keys[..1], &keys[..]] {
        waiter.send(request!["BLPOP"].with(waited).with([0]));
        wait_until("the client blocks", || client.info_number("blocked_clients") == 1);
        let source = "redis.call('rpush', KEYS[1], 'a', 'b') return redis.call('lpop', KEYS[1])";
        assert_eq!(client.call(eval(source, &keys[..1])), Value::bulk("a"));
        assert_eq!(waiter.read(), Value::bulks([keys[0].as_str(), "b"]));
    }
}

#[test]
fn select_in_a_script_ends_with_it_even_inside_a_transaction() {
    let server = Server::shardis(SHARDS);
    let mut client = server.client();
    let source = "redis.call('select', 3) redis.call('set', 'key', 'three')";
    let replies = client.pipeline([
        request!["MULTI"],
        eval(source, &[]),
        request!["GET", "key"],
        request!["EXEC"],
    ]);
    assert_eq!(replies[3].items(), [Value::NullBulk, Value::NullBulk]);
    assert_eq!(client.pipeline(["SELECT 3", "GET key"])[1], Value::bulk("three"));
}
