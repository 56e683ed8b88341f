//! Libraries. Their commands' replies are compared with Redis's elsewhere.

use super::{SHARDS, assert_fails, client_on_each_shard, library};
use crate::support::{Server, Value};

#[test]
fn a_library_has_one_state_for_all_threads() {
    let server = Server::shardis(SHARDS);
    let mut clients = client_on_each_shard(&server);
    let source = "#!lua name=counting\nlocal calls = 0
                  redis.register_function('count', function() calls = calls + 1 return calls end)";
    clients[0].call(request!["FUNCTION", "LOAD", source]);
    for call in 1..=40 {
        assert_eq!(clients[call % SHARDS].call("FCALL count 0").int(), call as i64);
    }
    assert_eq!(clients[0].info_number("number_of_functions"), 1);
    clients[1].ok("FUNCTION DELETE counting");
    assert_fails(&clients[2].call("FCALL count 0"), "Function not found");
}

#[test]
fn an_iterator_that_a_library_keeps_is_one_for_all_shards() {
    let server = Server::shardis(SHARDS);
    let mut client = server.client();
    let source = "#!lua name=letters\nlocal letter = ('abcd'):gmatch('.')
                  redis.register_function('letter', function() return letter() end)";
    client.call(request!["FUNCTION", "LOAD", source]);
    for (key, letter) in
        crate::support::key_on_each_shard("key", SHARDS).iter().zip(["a", "b", "c", "d"])
    {
        assert_eq!(client.call(request!["FCALL", "letter", 1, key]), Value::bulk(letter));
    }
}

#[test]
fn a_replacement_that_fails_leaves_the_library_as_it_was() {
    let server = Server::shardis(SHARDS);
    let mut client = server.client();
    for name in ["first", "second"] {
        client.call(request!["FUNCTION", "LOAD", library(name, "return 1")]);
    }
    for (addition, error) in [
        ("redis.register_function('second', function() end)", "Function second already exists"),
        ("redis.call('set', 'key', 1)", "nonexistent global variable 'call'"),
        ("while true do end", "FUNCTION LOAD timeout"),
    ] {
        let source = format!("{} {addition}", library("first", "return 2"));
        assert_fails(&client.call(request!["FUNCTION", "LOAD", "REPLACE", source]), error);
        assert_eq!(client.call("FCALL first 0"), Value::Int(1));
    }
}

#[test]
fn a_flush_removes_every_library_and_frees_their_state() {
    let server = Server::shardis(SHARDS);
    let mut client = server.client();
    for flush in ["FUNCTION FLUSH", "FUNCTION FLUSH SYNC", "FUNCTION FLUSH ASYNC"] {
        client.call(request!["FUNCTION", "LOAD", library("f", "return 1")]);
        assert_fails(&client.call("FUNCTION FLUSH LATER"), "only supports SYNC|ASYNC");
        assert_eq!(client.call("FCALL f 0"), Value::Int(1));
        assert!(client.info_number("used_memory_vm_functions") > 0);
        client.ok(flush);
        assert_fails(&client.call("FCALL f 0"), "Function not found");
        assert_eq!(client.info_number("used_memory_vm_functions"), 0);
    }
}

#[test]
fn a_library_is_refused_for_a_repeated_name_or_for_too_much_text_in_all() {
    let server = Server::shardis(1);
    let mut client = server.client();
    client.ok("CONFIG SET lua-memory-limit 8mb");
    let mut load =
        |body| client.call(request!["FUNCTION", "LOAD", format!("#!lua name=l\n{body}")]);
    let repeated = "local function f() end
                    redis.register_function('Name', f)
                    redis.register_function('other', f)
                    redis.register_function('nAME', f)";
    assert_fails(&load(repeated), "Function already exists in the library");
    let wordy = "local text = 'x' for i = 1, 19 do text = text .. text end
                 for i = 1, 17 do
                     redis.register_function{function_name = 'f' .. i, description = text, callback = function() end}
                 end";
    assert_fails(&load(wordy), "not enough memory");
}
