//! Hostile scripts fail, and leave the server and later scripts as they were.

use super::{assert_fails, eval, library};
use crate::support::{Client, Launcher, Server, Value};

/// Runs `source` as a script and as a function.
fn run_both_ways(client: &mut Client, source: &str) -> [Value; 2] {
    let loaded = client.call(request!["FUNCTION", "LOAD", "REPLACE", library("f", source)]);
    assert_eq!(loaded, Value::bulk("f"), "{source}");
    [client.call(eval(source, &[])), client.call("FCALL f 0")]
}

#[track_caller]
fn assert_each_fails(server: &Server, cases: &[(&str, &str)]) {
    let mut client = server.client();
    for (source, error) in cases {
        println!("{source}");
        run_both_ways(&mut client, source).iter().for_each(|reply| assert_fails(reply, error));
        let healthy = run_both_ways(&mut client, "return redis.call('echo', ('ok'):upper())");
        assert_eq!(healthy, [Value::bulk("OK"), Value::bulk("OK")]);
    }
}

#[test]
fn nothing_shared_can_be_changed() {
    let attempts = [
        "x = 1",
        "redis = 1",
        "redis.call = nil",
        "string.upper = nil",
        "cjson.encode = nil",
        "_G.math.floor = nil",
        "getfenv(0).x = 1",
        "getfenv(type).x = 1",
        "loadstring('x = 1')()",
        "coroutine.wrap(function() x = 1 end)()",
        "rawset(_G, 'x', 1)",
        "rawset(string, 'upper', 1)",
        "rawget(_G, 'string').upper = nil",
        "setmetatable(_G, {})",
        "setmetatable(bit, nil)",
        "getmetatable(_G).__index = {}",
        "getmetatable(getmetatable(_G)).__index = {}",
        "getmetatable('').__index = nil",
        "getmetatable('').__index.upper = nil",
        "rawset(getmetatable(''), '__index', 1)",
        "table.insert(table, 1)",
        "table.remove(os)",
        "table.sort(struct)",
        "select(2, pairs(redis)).call = nil",
        "for name, value in pairs(_G) do if name == 'redis' then value.call = nil end end",
        "table.foreach(_G, function(name, value) if name == '_G' then value.x = 1 end end)",
    ];
    assert_each_fails(
        &Server::shardis(1),
        &attempts.map(|source| (source, "Attempt to modify a readonly table")),
    );
}

#[test]
fn a_script_leaves_nothing_behind() {
    let server = Server::shardis(1);
    let mut client = server.client();
    let source = "local before = {type(redis), collectgarbage('setpause', 9000), cjson.encode_max_depth(), loadstring('return type(os)')()}
                  cjson.encode_max_depth(1) setfenv(0, {}) setfenv(1, {}) return before";
    let first = client.call(eval(source, &[]));
    assert_eq!(first.items()[..2], [Value::bulk("table"), Value::Int(200)]);
    assert_eq!(client.call(eval(source, &[])), first);
}

#[test]
fn there_is_no_way_to_files_bytecode_or_finalizers() {
    let absent =
        ["io", "require", "package", "module", "dofile", "loadfile", "debug", "print", "newproxy"];
    let sources = absent.map(|name| format!("return {name}"));
    let mut cases: Vec<_> =
        sources.iter().map(|source| (source.as_str(), "nonexistent global")).collect();
    cases.extend([
        ("os.execute()", "attempt to call field 'execute'"),
        ("assert(loadstring(string.dump(function() end)))", "unexpected symbol near 'char(27)'"),
        (
            "assert(load(string.dump(function() end):gmatch('.')))",
            "unexpected symbol near 'char(27)'",
        ),
    ]);
    let server = Server::shardis(1);
    assert_each_fails(&server, &cases);
    assert_fails(&server.client().call(eval("\x1bLuaQ", &[])), "unexpected symbol");
}

#[test]
fn faults_of_lua_itself_end_in_errors() {
    let sparse = (0..27).map(|power| format!("[5 * 2^{power}] = 1,")).collect::<String>();
    let remove = format!("table.remove({{1, 1, 1, 1, {sparse}}}, 1)");
    assert_each_fails(
        &Server::shardis(1),
        &[
            ("unpack({}, 0, 2^31 - 1)", "too many results to unpack"),
            ("unpack({}, -2^31, 2^31 - 1)", "too many results to unpack"),
            ("('a'):rep(3e5):find(('a?'):rep(3e5))", "pattern too complex"),
            ("('a'):rep(3e5):gsub(('.-'):rep(3e5), '')", "pattern too complex"),
            ("('a'):match(('('):rep(3e5))", "too many captures"),
            ("('ab'):rep(2^62)", "resulting string too large"),
            ("error(#(''):rep(2^53), 0)", "ERR 0"),
            ("table.insert({}, -2^31, 1)", "position is too far"),
            (&remove, "position is too far"),
            ("error({})", "ERR unknown error"),
            ("error(_G)", "ERR unknown error"),
            ("error('a\\r\\n+OK', 0)", "ERR a  +OK"),
            ("local function f() return 1 + f() end f()", "stack overflow"),
            ("local function f() string.gsub('a', '.', f) end f()", "C stack overflow"),
            (
                "local p = ('a?'):rep(990) local function f() p:gsub(p, f) end f()",
                "C stack overflow",
            ),
            ("local function f() assert(load(f)) end f()", "C stack overflow"),
            ("local function f() coroutine.wrap(f)() end f()", "C stack overflow"),
            (
                "local function f() error() end error(select(2, xpcall(f, f)))",
                "error in error handling",
            ),
            ("assert(loadstring(('('):rep(1e5)))", "too many syntax levels"),
        ],
    );
}

#[test]
fn a_collection_while_a_chunk_is_read_keeps_its_name() {
    let source = "local pieces = {'error(', '\"x\")'}
                  local chunk = load(function() collectgarbage() return table.remove(pieces, 1) end)
                  for i = 1, 1000 do pieces[i] = ('%07d'):format(i) end
                  return select(2, pcall(chunk))";
    assert_eq!(Server::shardis(1).client().call(eval(source, &[])), Value::bulk("(load):1: x"));
}

#[test]
fn a_table_that_contains_itself_ends_in_an_error_element() {
    let server = Server::shardis(1);
    let mut client = server.client();
    client.send(eval("local t = {} t[1] = t return t", &[]));
    let expected = format!("{}-ERR reached lua stack limit\r\n", "*1\r\n".repeat(2000));
    let mut received = vec![0; expected.len()];
    std::io::Read::read_exact(&mut client.socket(), &mut received).expect("a whole reply");
    assert_eq!(String::from_utf8_lossy(&received), expected);
}

#[test]
fn memory_and_replies_are_held_to_their_limits() {
    let settings =
        [("lua-memory-limit", "8mb"), ("client-reply-limit", "1mb"), ("proto-max-bulk-len", "1mb")];
    let server = Launcher::shardis(1).set_all(&settings).start();
    let value = "v".repeat(900_000);
    server.client().ok(request!["SET", "large", value]);
    assert_each_fails(
        &server,
        &[
            ("local s = 'a' while true do s = s .. s end", "not enough memory"),
            ("local t while true do t = {t} end", "not enough memory"),
            ("('a'):rep(1e9)", "not enough memory"),
            (
                "local t = {} for i = 1, 99 do redis.call('setrange', 'large', 0, i) t[i] = redis.call('get', 'large') end",
                "not enough memory",
            ),
            (
                "local t = {} while true do t = {t, cjson.decode('[[1],[2]]')} end",
                "not enough memory",
            ),
            (
                "local s = ('a'):rep(1e6) redis.call('del', s, s, s, s, s, s, s, s, s)",
                "lua-memory-limit",
            ),
            ("redis.call('set', 'key', ('a'):rep(1.1e6))", "proto-max-bulk-len"),
            ("local t = {} for i = 1, 60 do t = {t, t} end return t", "client-reply-limit"),
        ],
    );
    let mut client = server.client();
    let hoard =
        eval("local t = {} for i = 1, 12 do t[i] = ARGV[1] .. i end return #t", &[]).with([value]);
    assert_fails(&client.call(&hoard), "not enough memory");
    client.ok("CONFIG SET lua-memory-limit 64mb");
    assert_eq!(client.call(&hoard), Value::Int(12));
}

#[test]
fn a_reply_stays_whole_when_its_weak_table_is_collected_meanwhile() {
    // The padding moves the collection from after the reply, through it, to before it.
    const SCRIPT: &str = "
        local weak, held = setmetatable({}, {__mode = 'v'}), {}
        for i = 1, 20 do held[i] = {} weak[i] = held[i] end
        local reply = {map = weak}
        collectgarbage('setpause', 101)
        collectgarbage('setstepmul', 1e6)
        collectgarbage()
        local padding = ARGV[1]:sub(1, ARGV[2])
        return reply";
    let server = Server::shardis(1);
    let (mut client, mut lens) = (server.client(), Vec::new());
    for padding in (0..1200).step_by(8) {
        lens.push(
            client.call(request!["EVAL", SCRIPT, 0, "x".repeat(1200), padding]).items().len(),
        );
    }
    assert!(lens.contains(&40) && lens.contains(&0), "{lens:?}");
}
