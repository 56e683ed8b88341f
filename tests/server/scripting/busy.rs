//! Scripts that do not end.

use super::{SHARDS, assert_fails, client_on_each_shard, eval, library};
use crate::support::{Client, Launcher, Server, Value, key_on_each_shard, wait_until};

const KILLED: &str = "Script killed by user";

fn impatient_server(shards: usize) -> Server {
    Launcher::shardis(shards).set("busy-reply-threshold", "10").start()
}

/// PING needs no shard, so it cannot get stuck behind the script.
fn wait_until_busy(client: &mut Client) {
    wait_until("the server is busy", || client.call("PING").is_error("BUSY"));
}

#[test]
fn every_thread_answers_busy_and_can_kill() {
    let server = impatient_server(SHARDS);
    let (mut runner, mut clients) = (server.client(), client_on_each_shard(&server));
    let keys = key_on_each_shard("key", SHARDS);
    assert_fails(&runner.call("SCRIPT KILL"), "NOTBUSY");
    let on_one_shard = eval("while true do redis.call('get', KEYS[1]) end", &keys[1..2]);
    let on_all_shards = eval("while true do redis.call('get', 'undeclared') end", &[]);
    for script in [on_one_shard, on_all_shards] {
        for killer in 0..SHARDS {
            runner.send(&script);
            for client in &mut clients {
                wait_until_busy(client);
                assert_fails(&client.call(request!["GET", keys[0]]), "only call SCRIPT KILL");
                assert_fails(&client.call("FUNCTION KILL"), "only call SCRIPT KILL");
            }
            clients[killer].ok("SCRIPT KILL");
            assert_fails(&runner.read(), KILLED);
            assert_eq!(clients[killer].call(request!["EXISTS"].with(&keys)), Value::Int(0));
        }
    }
}

#[test]
fn a_command_that_waits_behind_a_script_is_told_when_it_turns_busy() {
    let server = Launcher::shardis(SHARDS).set("busy-reply-threshold", "300").start();
    let (mut runner, mut clients) = (server.client(), client_on_each_shard(&server));
    let keys = key_on_each_shard("key", SHARDS);
    for (client, key) in clients.iter_mut().zip(&keys) {
        runner.send(eval("while true do redis.call('get', 'undeclared') end", &[]));
        wait_until("the read is refused", || client.call(request!["GET", key]).is_error("BUSY"));
        client.ok("SCRIPT KILL");
        assert_fails(&runner.read(), KILLED);
    }
}

#[test]
fn no_script_outlasts_a_kill_or_writes_after_it() {
    let server = impatient_server(1);
    let (mut runner, mut killer) = (server.client(), server.client());
    for source in [
        "while true do pcall(spin) end",
        "pcall(spin) redis.pcall('set', 'key', 1)",
        "return pcall(spin)",
        "while true do xpcall(spin, spin) end",
        "xpcall(error, spin)",
        "while true do coroutine.resume(coroutine.create(spin)) end",
        "coroutine.wrap(function() coroutine.resume(coroutine.create(spin)) redis.call('set', 'key', 1) end)()",
        "local function fork(n) if n > 0 then coroutine.wrap(fork)(n - 1) coroutine.wrap(fork)(n - 1) end end fork(60)",
        "while true do load(spin) end",
        "string.find(('a'):rep(50), ('a*'):rep(50) .. 'b')",
        "string.gsub(('a'):rep(50), ('a?'):rep(50) .. ('a'):rep(50) .. 'b', '')",
        "for _ in ('('):rep(1e6):gmatch('%b()') do end",
        "local t = {} for i = 1, 60 do t = {[t] = table.foreach, [{[t] = table.foreach}] = table.foreach} end table.foreach(t, table.foreach)",
        "local t = {} for i = 1, 60 do t = {t, t} end return t",
    ] {
        runner.send(eval(&format!("local function spin() while true do end end {source}"), &[]));
        wait_until_busy(&mut killer);
        killer.ok("SCRIPT KILL");
        assert_fails(&runner.read(), KILLED);
        assert_eq!(runner.call("EXISTS key"), Value::Int(0), "{source}");
    }
}

#[test]
fn a_script_that_has_written_yields_only_to_shutdown() {
    for shards in [1, SHARDS] {
        let mut server = impatient_server(shards);
        let (mut runner, mut client) = (server.client(), server.client());
        runner.send(eval("redis.call('set', 'key', 1) while true do end", &[]));
        wait_until_busy(&mut client);
        assert_fails(&client.call("SCRIPT KILL"), "UNKILLABLE");
        assert_fails(&client.call("SHUTDOWN"), "BUSY");
        client.send("SHUTDOWN NOSAVE");
        assert!(server.wait_for_exit().success());
    }
}

#[test]
fn a_busy_function_is_shown_and_killed_by_the_function_commands() {
    let server = impatient_server(SHARDS);
    let mut runner = server.client();
    runner.call(request!["FUNCTION", "LOAD", library("spin", "while true do end")]);
    for mut client in client_on_each_shard(&server) {
        runner.send("FCALL spin 0 argument");
        wait_until_busy(&mut client);
        let stats = client.call("FUNCTION STATS");
        let running = stats.field("running_script");
        assert_eq!(running.field("name"), &Value::bulk("spin"));
        assert_eq!(running.field("command"), &Value::bulks(["FCALL", "spin", "0", "argument"]));
        assert_fails(&client.call("SCRIPT KILL"), "only call FUNCTION KILL");
        client.ok("FUNCTION KILL");
        assert_fails(&runner.read(), KILLED);
        assert!(client.call("FUNCTION STATS").field("running_script").is_null());
    }
}
