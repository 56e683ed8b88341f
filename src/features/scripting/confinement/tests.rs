use shardis_shard::command::OwnedArgs;

use super::{LibraryProof, Proof};
use crate::features::scripting::fuzzing::{self, strays};

fn is_proved(source: &str) -> bool {
    fuzzing::is_proved(source.as_bytes())
}

#[test]
fn usual_locks_and_rate_limiters_are_proved() {
    for source in [
        "return 1",
        "return redis.call('set', KEYS[1], ARGV[1], 'NX', 'PX', ARGV[2])",
        r#"if redis.call("get",KEYS[1]) == ARGV[1] then return redis.call("del",KEYS[1]) else return 0 end"#,
        "local n = redis.call('INCR', KEYS[1]) if n == 1 then redis.call('EXPIRE', KEYS[1], tonumber(ARGV[1])) end",
        "local key = KEYS[1] -- the bucket of _G\nlocal now = redis.call('TIME')[1]
         redis.call('ZREMRANGEBYSCORE', key, 0, now - ARGV[1])
         if redis.call('ZCARD', key) >= 5 then return redis.error_reply('slow down') end
         return {key = redis.pcall('ZADD', key, now, now .. 'load')}",
        "local from, to = KEYS[1], KEYS[2]; redis.call('decrby', from, 1); redis.call('incrby', to, 1)",
        "for i, key in ipairs(KEYS) do redis.call('set', key, ARGV[i]) end",
        "for i = 1, #KEYS do redis.call('pexpire', KEYS[i], 5) end",
        "return redis.call('del', unpack(KEYS))",
        "return redis.call('hset', KEYS[1], unpack(ARGV))",
        "redis.call('mset', KEYS[1], 'a', KEYS[#KEYS - 1], ARGV[1])",
        "redis.call('rpoplpush', KEYS[1], KEYS[2]) redis.call('object', 'encoding', KEYS[1])",
        "local rcall = redis.call rcall('incr', KEYS[1]) pcall(rcall, 'del', KEYS[2])",
        "local function bump(key, by) return redis.call('incrby', key, by) end bump(KEYS[1], 1)",
        "local function part(key, name) return key .. ':' .. name end redis.call('del', part(KEYS[1], ARGV[1]))",
        "local function each(keys, f) for _, key in ipairs(keys) do f(key) end end
         each(KEYS, function(key) redis.call(ARGV[1] == 'up' and 'incr' or 'decr', key) end)",
        "local from, to = unpack(KEYS) redis.call('zunionstore', to, 2, from, to, 'weights', 1, 2)",
        "local function unused() redis.call('flushall') end return redis.call('get', KEYS[2] or KEYS[1])",
        "--[==[ redis.call('get', 'x') ]] ]==] return [[ KEYS = 1 ]], 'it\\'s redis'",
    ] {
        assert!(is_proved(source), "{source}");
    }
}

/// Each of these, between `local k = KEYS[1]` and a GET of both, reads the key `other`.
const SUBVERSIONS: &[&str] = &[
    "redis.call('get', 'other')",
    "redis.call('get', ARGV[1])",
    "redis.call('get', KEYS[1] and 'other')",
    "redis.call('get', k and 'other')",
    "redis.call('mget', k, 'other')",
    "redis.call('mget', k, unpack(ARGV))",
    "redis.call('mset', k, unpack({1, 'other', 2}))",
    "redis.call('mset', k, (function() return 1, 'other', 2 end)())",
    "redis.call('mset', k, ('1 other 2'):match'(.) (.*) (.)')",
    "local function f(...) redis.call('mset', k, ...) end f(1, 'other', 2)",
    "redis.call('mset', k, function() return 1, k, 2 end and 1, 'other', 2)",
    "redis.call('rename', k, 'other')",
    "redis.call('zunion', 2, k, 'other')",
    "redis.call('sort', k, 'store', 'other')",
    "redis.call('xread', 'streams', 'other', 0)",
    "redis.call('object', 'encoding', 'other')",
    "redis.call('get' and 'mget', k, 'other')",
    "redis.call('\\109get', k, 'other')",
    "local get = 'mget' redis.call(get, k, 'other')",
    "local call = redis.call call('get', 'other')",
    "local r = redis r.call('get', 'other')",
    "redis['call']('get', 'other')",
    "pcall(redis.pcall, 'get', 'other')",
    "_G['re' .. 'dis'].call('get', 'other')",
    "getfenv()['re' .. 'dis'].call('get', 'other')",
    "loadstring('KEYS[1] = ARGV[1]')()",
    "KEYS[1] = 'other'",
    "KEYS[1], ARGV[2] = 'other', 1",
    "KEYS[1], (ARGV)[2], setmetatable({}, nil).x, assert{}.y = 'other'",
    "ARGV[2], KEYS[1] = 1, 'other'",
    "local t = KEYS t[1] = 'other'",
    "table.insert(KEYS, 1, 'other')",
    "rawset(KEYS, 1, 'other')",
    "local _, t = ipairs(KEYS) t[1] = 'other'",
    "local function unpack(t) t[1] = 'other' end unpack(KEYS)",
    "local t = {unpack = function(t) t[1] = 'other' end} t.unpack(KEYS)",
    "local ipairs = function() return pairs(ARGV) end for _, j in ipairs(KEYS) do redis.call('get', j) end",
    "local n = #KEYS ^ setmetatable({}, {__pow = function(t) t[1] = 'other' return t end})",
    "local KEYS = ARGV",
    "local f = function(KEYS) redis.call('get', KEYS[1]) end f(ARGV)",
    "k = 'other'",
    "local j j, k = 1, 'other'",
    "k, ARGV[2] = 'other', 1",
    "local k = 'other'",
    "local k = KEYS[1] and 'other'",
    "local k = KEYS[9] or 'other'",
    "local k = KEYS[1]:gsub('.+', 'other')",
    "local j, k = KEYS[1], 'other'",
    "local k, j = 'other', KEYS[1]",
    "local function f(j, k) redis.call('get', k) end f(1, 'other')",
    "for _, k in ipairs(ARGV) do redis.call('get', k) end",
    "for k in pairs({other = 1}) do redis.call('get', k) end",
    "do local self = KEYS[1] end local t = {} function t:f() redis.call('get', self) end t.f('other')",
    "-- a comment ends at a carriage return\rk = 'other'",
    "--[==[ ]] ]==] k = 'other' --[[ ]]",
    "--[= not long\nk = 'other' --]=]\n",
    "local s = '\\\\' k = 'other' s = '\\\\'",
    "local s = [=[ ]] --]=] k = 'other'",
    "local n = 0xe--[[ ]] k = 'other'",
    "k = 'other' .. k .. '}' k = '{' .. k",
    "k = KEYS[2] .. ':part'",
    "k = k .. setmetatable({}, {__concat = function() return 'other' end})",
    "k = nil .. setmetatable({}, {__concat = function() return 'other' end})",
    "local function f(j) redis.call('get', j) end f(k) local t = {f} t[1]('other')",
    "local function f() return k, 'other' end redis.call('mget', f())",
    "local function f() return KEYS end f()[1] = 'other'",
    "local function f() return KEYS end select(1, f)()[1] = 'other'",
    "local function f(...) local t = ... t[1] = 'other' end f(KEYS)",
    "local t = {callback = function() k = 'other' end, function_name = 1} t.callback()",
    "for _, f in pairs(redis) do pcall(f, 'get', 'other') end",
    "pcall(pcall, redis.call, 'get', 'other')",
    "local _, j = pcall(error, 'other', 0) k = j",
    "local n = setmetatable({}, {__index = function(_, t) t[1] = 'other' end})[KEYS]",
    "repeat local k = 'other' until redis.call('get', k)",
    "for j in function(_, last) if not last then return 'other' end end do k = j end",
];

/// Statements that are proved on their own.
const HARMLESS: &[&str] = &[
    "redis.call('get', KEYS[2])",
    "redis.call('set', k, 'other')",
    "local k = KEYS[2]",
    "local j = KEYS[1]",
    "local s = '--[[ \" other'",
    "-- ' other \n",
    "--[[ \" ]]",
    "for _, k in ipairs(KEYS) do redis.call('incr', k) end",
    "local t = {k = 1} t.k = #KEYS",
    "redis.call('del', unpack(KEYS))",
];

fn framed(statements: &str) -> String {
    format!("local k = KEYS[1]; {statements}; redis.call('get', k) redis.call('get', KEYS[1])")
}

#[test]
fn every_way_to_another_key_defeats_the_proof() {
    assert!(is_proved(&framed("do end")));
    for source in SUBVERSIONS.iter().map(|statements| framed(statements)) {
        assert!(strays(source.as_bytes()), "this is no attack: {source}");
        assert!(!is_proved(&source), "{source}");
    }
}

#[test]
fn commands_that_reach_beyond_their_keys_defeat_the_proof() {
    for call in [
        "'keys', '*'",
        "'flushall'",
        "'randomkey'",
        "'scan', 0",
        "'select', 1",
        "'sort', k, 'by', 'w*'",
        "'nosuch', k",
    ] {
        assert!(!is_proved(&framed(&format!("redis.call({call})"))), "{call}");
    }
}

/// Mixes statements and then damages their spelling, and has Lua itself judge each proof.
#[test]
fn no_proved_script_touches_another_key() {
    let mut rng = fastrand::Rng::with_seed(1);
    let (mut proved, mut strayed) = (0, 0);
    for _ in 0..4000 {
        let mut statement = || {
            let choices = if rng.u32(..4) == 0 { SUBVERSIONS } else { HARMLESS };
            choices[rng.usize(..choices.len())]
        };
        let mut statements = [statement(), statement(), statement()].join(" ");
        for _ in 0..rng.usize(..3) {
            let start = rng.usize(..=statements.len());
            let end = statements.len().min(start + rng.usize(..4));
            let pieces = [
                "", " ", "\n", "--", "'", ",", "=", "(", ")", "[[", "]]", " k ", " local ", "..",
                ";",
            ];
            statements.replace_range(start..end, pieces[rng.usize(..pieces.len())]);
        }
        let source = framed(&statements);
        let (is_proved, strays) = (is_proved(&source), strays(source.as_bytes()));
        assert!(!(is_proved && strays), "{source}");
        proved += usize::from(is_proved);
        strayed += usize::from(strays);
    }
    assert!(proved > 400 && strayed > 400, "{proved} were proved and {strayed} strayed");
}

#[test]
fn a_suffix_needs_a_hash_tag_in_the_key_that_it_extends() {
    let confines = |index: &str, keys: [&str; 2]| {
        let source = format!("redis.call('del', KEYS[2], KEYS[{index}] .. ':part')");
        Proof::of_script(source.as_bytes()).confines(&OwnedArgs::from_iter(keys).args())
    };
    assert!(confines("1", ["{a}", "b"]) && confines("#ARGV", ["{a}", "x{b}y"]));
    assert!(!confines("#ARGV", ["{a}", "b"]));
    for untagged in ["a", "{a", "{}a", "{}{a}"] {
        assert!(!confines("1", [untagged, "{b}"]), "{untagged}");
    }
}

#[test]
fn deep_or_laborious_source_is_left_unproved() {
    let chain: String = (0..900).map(|n| format!("v{n} = v{} ", n + 1)).collect();
    let locals: String = (0..=900).map(|n| format!("local v{n} ")).collect();
    for source in [
        format!("return {}1{}", "(".repeat(20_000), ")".repeat(20_000)),
        format!("return {}", "{".repeat(20_000)),
        "do ".repeat(20_000),
        format!("{locals} {chain} v900 = 'a' or 'b' or 'c' or 'd' or 'e'"),
    ] {
        assert!(!is_proved(&source));
    }
}

fn library(top_level: &str, body: &str) -> LibraryProof {
    let source =
        format!("{top_level} redis.register_function('f', function(keys, args) {body} end)");
    LibraryProof::of(source.as_bytes(), &[b"f"])
}

#[test]
fn a_library_keeps_state_if_a_call_can_change_what_it_made_as_it_loaded() {
    for (top_level, body) in [
        ("local n = 0", "n = n + 1"),
        ("local t = {}", "t.n = 1"),
        ("local t = {inner = {}}", "local u = t.inner u[1] = 1"),
        ("local t = {}", "table.insert(t, 1)"),
        ("local t = {}", "rawset(t, 1, 1)"),
        ("local t = {}", "setmetatable(t, {})"),
        ("local t = {{}}", "for _, u in ipairs(t) do u.n = 1 end"),
        ("local t = {}", "local box = {t} box[1].n = 1"),
        (
            "local function new() local n = 0 return function() n = n + 1 end end local f = new()",
            "f()",
        ),
        ("local m = {} function m.new() return {} end local t = m.new()", "t.n = 1"),
        ("local m = {} function m:add() self.n = 1 end", "m:add()"),
        ("local t = {}", "loadstring('local t = ... t.n = 1')(t)"),
    ] {
        assert!(library(top_level, body).keeps_state, "{top_level} / {body}");
    }
    for (top_level, body) in [
        ("local limit = 5", "local n = 0 local function add() n = n + limit end add()"),
        (
            "local ttl = {short = 5}",
            "local out = {} out[1] = redis.call('expire', keys[1], ttl.short)",
        ),
        ("local function list() local t = {} table.insert(t, 1) return t end", "return list()"),
    ] {
        assert!(!library(top_level, body).keeps_state, "{top_level} / {body}");
    }
}

fn confines(proof: &Proof) -> bool {
    proof.confines(&OwnedArgs::from_iter(["key"]).args())
}

#[test]
fn a_key_that_an_earlier_call_left_is_not_a_declared_one() {
    assert!(confines(
        &library("local n = 0", "n = n + 1 redis.call('set', keys[1], n)").functions[0]
    ));
    for body in [
        "kept = kept or keys[1] redis.call('del', kept)",
        "kept = kept or keys redis.call('del', kept[1])",
        "local key = keys[1] kept = kept or function() redis.call('del', key) end kept()",
        "kept = kept or coroutine.wrap(function(key) coroutine.yield() redis.call('del', key) end) kept(keys[1])",
    ] {
        assert!(!confines(&library("local kept", body).functions[0]), "{body}");
    }
}

#[test]
fn functions_that_share_a_helper_are_proved_apart() {
    let source = "local function read(key) return redis.call('get', key) end
        redis.register_function('own', function(keys) return read(keys[1]) end)
        redis.register_function{function_name = 'named', callback = function(keys) read(keys[1]) end, flags = {}}
        redis.register_function('any', function(_, args) return read(args[1]) end)";
    let proof = LibraryProof::of(source.as_bytes(), &[b"own", b"named", b"any"]);
    assert_eq!(Vec::from_iter(proof.functions.iter().map(confines)), [true, true, false]);
}
