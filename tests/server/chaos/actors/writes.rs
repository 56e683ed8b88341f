//! The ways to write to the ledger.

use fastrand::Rng;

use super::any;
use crate::chaos::connection::{Connection, Interrupted, Write};
use crate::chaos::ledger::{KEY_PREFIX, LISTS, Outcome};
use crate::support::{Client, Request, Value};

/// Holds only the shards of its keys.
const DECLARING: &str =
    "for _, key in ipairs(KEYS) do redis.call('rpush', key, ARGV[1]) end return ARGV[1]";
/// Holds every shard.
const UNDECLARING: &str =
    "for i = 2, #ARGV do redis.call('rpush', ARGV[i], ARGV[1]) end return ARGV[1]";
const LIBRARY: &str = "#!lua name=chaos
    redis.register_function('append_token', function(keys, args)
        for _, key in ipairs(keys) do redis.call('rpush', key, args[1]) end
        for i = 2, #args do redis.call('rpush', args[i], args[1]) end
        return args[1]
    end)";

pub fn load_library(client: &mut Client) {
    assert_eq!(client.call(request!["FUNCTION", "LOAD", LIBRARY]), Value::bulk("chaos"));
}

pub fn is_integer(reply: &Value) -> bool {
    matches!(reply, Value::Int(_))
}

fn is_token(reply: &Value, token: &str) -> bool {
    *reply == Value::bulk(token)
}

fn some_lists(rng: &mut Rng) -> Vec<String> {
    let count = rng.usize(1..=LISTS.len());
    rng.choose_multiple(LISTS.iter().cloned(), count)
}

pub fn push(token: String, key: &str) -> Write {
    let requests = vec![request!["RPUSH", key, token]];
    Write { token, keys: vec![key.into()], requests, is_answer: |reply, _| is_integer(reply) }
}

/// `script` must push `ARGV[1]` to each of its keys, and return it.
pub fn eval(token: String, script: &str, keys: Vec<String>) -> Write {
    let requests = vec![request!["EVAL", script, keys.len()].with(&keys).with([&token])];
    Write { token, keys, requests, is_answer: is_token }
}

pub fn script(token: String, rng: &mut Rng) -> Write {
    let keys = some_lists(rng);
    let request = match rng.u8(..4) {
        0 => return eval(token, DECLARING, keys),
        1 => request!["FCALL", "append_token", keys.len()].with(&keys).with([&token]),
        2 => request!["FCALL", "append_token", 0, token].with(&keys),
        _ => request!["EVAL", UNDECLARING, 0, token].with(&keys),
    };
    Write { token, keys, requests: vec![request], is_answer: is_token }
}

pub fn transaction(token: String, rng: &mut Rng) -> Write {
    let (keys, mut requests) = (some_lists(rng), vec![Request::from("MULTI")]);
    requests.extend(keys.iter().map(|key| match rng.u8(..6) {
        0 => request!["EVAL", DECLARING, 1, key, token],
        1 => request!["EVAL", UNDECLARING, 0, token, key],
        _ => request!["RPUSH", key, token],
    }));
    // A plain write has the whole transaction refused where its scripts would each fail.
    let own_key = format!("{KEY_PREFIX}{token}");
    requests.extend([request!["SET", own_key, token], request!["GET", own_key], "EXEC".into()]);
    let is_answer = |reply: &Value, token: &str| {
        let results = reply.as_items().unwrap_or_default();
        results.last().is_some_and(|it| is_token(it, token))
            && results.iter().all(|it| is_integer(it) || is_token(it, token) || *it == Value::ok())
    };
    Write { token, keys: [keys, vec![own_key]].concat(), requests, is_answer }
}

fn pipeline(
    connection: &mut Connection,
    rng: &mut Rng,
    make: impl Fn(String, &mut Rng) -> Write,
) -> Result<(), Interrupted> {
    let writes = Vec::from_iter((0..rng.usize(1..=3)).map(|_| make(connection.token(), rng)));
    connection.write(&writes).map(drop)
}

/// A connection keeps to one key, so that it goes on while another key's shard is slow.
fn own_list(connection: &Connection) -> &'static str {
    &LISTS[connection.number % LISTS.len()]
}

pub fn to_one_key(connection: &mut Connection, rng: &mut Rng) -> Result<(), Interrupted> {
    let key = own_list(connection);
    pipeline(connection, rng, |token, rng| match rng.u8(..8) {
        0 => eval(token, DECLARING, vec![key.into()]),
        _ => push(token, key),
    })
}

/// MSET runs on each shard apart, and MSETNX on all together.
pub fn across_shards(connection: &mut Connection, rng: &mut Rng) -> Result<(), Interrupted> {
    let token = connection.token();
    let keys = Vec::from_iter((0..3).map(|part| format!("{KEY_PREFIX}{part}:{token}")));
    let pairs = keys.iter().flat_map(|key| [key, &token]);
    let requests = vec![request![any(&["MSET", "MSETNX"], rng)].with(pairs)];
    let (read, values) = (request!["MGET"].with(&keys), Value::bulks([&token; 3]));
    let is_answer = |reply: &Value, _: &str| [Value::ok(), Value::Int(1)].contains(reply);
    if connection.write(&[Write { token, keys, requests, is_answer }])? {
        connection.call(read, |reply| *reply == values)?;
    }
    Ok(())
}

pub fn in_transactions(connection: &mut Connection, rng: &mut Rng) -> Result<(), Interrupted> {
    // Nobody writes to these, but they add shards to the transaction.
    if rng.bool() {
        connection.call("WATCH never nor ever", |reply| *reply == Value::ok())?;
    }
    pipeline(connection, rng, transaction)
}

pub fn by_scripts(connection: &mut Connection, rng: &mut Rng) -> Result<(), Interrupted> {
    pipeline(connection, rng, script)
}

pub fn confirmed_by_wait(connection: &mut Connection, _: &mut Rng) -> Result<(), Interrupted> {
    let writes = [push(connection.token(), own_list(connection))];
    if connection.write(&writes)?
        && connection.call("WAIT 1 20", is_integer)? == Some(Value::Int(1))
    {
        connection.record(&writes[0], Outcome::Confirmed);
    }
    Ok(())
}
