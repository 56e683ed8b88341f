use super::touches_only_declared_keys;
use crate::features::scripting::fuzzing::strays;

fn is_proved(source: &str) -> bool {
    touches_only_declared_keys(source.as_bytes())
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
        "",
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
