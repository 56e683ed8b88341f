//! What `setfenv` changes lasts until the end of the run, and no longer.

use super::{assert_fails, eval};
use crate::support::{Client, Server, Value};

/// Loads a library whose function `f` has this body, after these local definitions.
fn load(client: &mut Client, locals: &str, body: &str) {
    let source =
        format!("#!lua name=l\n{locals}\nredis.register_function('f', function() {body} end)");
    assert_eq!(client.call(request!["FUNCTION", "LOAD", "REPLACE", source]), Value::bulk("l"));
}

#[test]
fn setfenv_holds_for_the_rest_of_a_run_and_is_undone_for_the_next() {
    // Each defines `read`, which gives the global `os`, and `change`, which makes that 7.
    let cases = [
        "local function read() return os end
         local function change() setfenv(read, {}) setfenv(read, {os = 7}) end",
        "local function read(act) if act then setfenv(1, {os = 7}) end return os end
         local function change() read(true) end",
        "local function read(act) if act then act() end return os end
         local function change() read(function() setfenv('2', {os = 7}) end) end",
        "local function read() return loadstring('return os')() end
         local function change() setfenv(0, {os = 7}) end",
        "local resume
         local function read(act)
             resume = resume or coroutine.wrap(function(act)
                 while true do
                     if act then setfenv(0, {os = 7}) end
                     act = coroutine.yield(getfenv(0).os)
                 end
             end)
             return resume(act)
         end
         local function change() read(true) end",
    ];
    let body = "local before = type(read()) change() collectgarbage() return {before, read()}";
    let server = Server::shardis(1);
    let mut client = server.client();
    for locals in cases {
        load(&mut client, locals, body);
        let script = eval(&format!("{locals} {body}"), &[]);
        for reply in
            client.pipeline([script.clone(), script, "FCALL f 0".into(), "FCALL f 0".into()])
        {
            assert_eq!(reply.items(), [Value::bulk("table"), Value::Int(7)], "{locals}");
        }
    }
}

#[test]
fn a_run_that_fails_gives_its_function_its_globals_back() {
    let server = Server::shardis(1);
    let mut client = server.client();
    client.ok("CONFIG SET lua-memory-limit 8mb");
    let endings = [
        ("fail('on purpose')", "on purpose"),
        ("local text = 'x' while true do text = text .. text end", "not enough memory"),
    ];
    for (ending, error) in endings {
        load(&mut client, "", &format!("local fail = error setfenv(1, {{}}) {ending}"));
        client.pipeline(["FCALL f 0"; 2]).iter().for_each(|reply| assert_fails(reply, error));
    }
}

#[test]
fn a_function_that_setfenv_changed_can_still_be_collected() {
    let source = "local held = setmetatable({}, {__mode = 'k'})
                  for i = 1, 100 do held[setfenv(function() end, {})] = true end
                  collectgarbage()
                  return next(held) == nil";
    assert_eq!(Server::shardis(1).client().call(eval(source, &[])), Value::Int(1));
}

#[test]
fn setfenv_refuses_what_lua_refuses() {
    let server = Server::shardis(1);
    let mut client = server.client();
    for (source, error) in [
        ("setfenv(1)", "bad argument #2 to 'setfenv' (table expected, got no value)"),
        ("setfenv({}, {})", "bad argument #1 to 'setfenv' (number expected, got table)"),
        ("setfenv(-1, {})", "level must be non-negative"),
        ("setfenv(50, {})", "invalid level"),
        ("setfenv(type, {})", "cannot change environment of given object"),
        ("setfenv(2, {})", "cannot change environment of given object"),
        ("local function f() setfenv(2, {}) end return f()", "no function environment for tail"),
    ] {
        assert_fails(&client.call(eval(source, &[])), error);
    }
}
