//! Scripts and functions: conversions both ways, errors, flags, and the functions of Lua's that
//! the sandbox replaces.

use super::{Command, Compare, Family, Generator};
use crate::support::Request;

/// Lua expressions that hold no other.
const LEAVES: &str = r"nil true false 0 1 -7 3.99 -0.5 1e15 2^53 1e300 '' 'text' '12' 'a\0b' 'x\r\ny' {}
    KEYS[1] KEYS[9] ARGV[1] #KEYS #ARGV type tonumber(ARGV[1])";
const FIELDS: &str = "ok double big_number map set other";

const COMMANDS: &[&str] = &[
    "'set', KEYS[1], ARGV[1]",
    "'set', KEYS[1], ARGV[1], 'NX', 'GET'",
    "'get', KEYS[1]",
    "'get', ARGV[1]",
    "'mget', unpack(KEYS)",
    "'del', KEYS[1], KEYS[2]",
    "'incrby', KEYS[1], 3",
    "'rename', KEYS[1], ARGV[1]",
    "'type', KEYS[1]",
    "'rpush', 'list', unpack(ARGV)",
    "'lpop', 'list', 2",
    "'blpop', 'list', 'none', 0",
    "'hset', 'hash', 'field', ARGV[1]",
    "'hgetall', 'hash'",
    "'sadd', 'set', 'only'",
    "'smembers', 'set'",
    "'zadd', 'zset', 'INCR', 0.1, 'member'",
    "'zrange', 'zset', 0, -1, 'WITHSCORES'",
    "'sadd', 'words', 'w' .. #ARGV[1]",
    "'sort', 'words', 'by', 'nosort'",
    "'pfcount', 'none'",
    "'publish', 'channel', 'message'",
    "'select', 1",
    "'dbsize'",
    "'ping'",
    "'get'",
    "'nosuch'",
    "'object', 'nosuch'",
    "'multi'",
    "",
];

/// `$` is any expression.
const CALLS: &[&str] = &[
    "redis.pcall('echo', $)",
    "redis.sha1hex($)",
    "redis.status_reply($)",
    "redis.error_reply($)",
    "redis.setresp($)",
    "redis.acl_check_cmd($, 'key')",
    "redis.log($)",
    "redis.set_repl(redis.REPL_ALL, $)",
    "{verbatim_string = {format = 'markdown', string = $}}",
    "{map = {key = $}}",
    "{err = 'CODE ' .. type($)}",
    "error('failed ' .. type($))",
    "undefined",
    "{pcall(error, {err = type($)})}",
    "{xpcall(function() return $ end, type)}",
    "coroutine.wrap(function() coroutine.yield($) end)()",
    "{unpack({1, 2, $}, 2, 4)}",
    "{string.rep('ab', 3), math.randomseed(#ARGV[1]), nil}",
    "(math.randomseed(#ARGV[1]) or {tostring(math.random()), math.random(9), math.random(-5, 500)})",
    "{loadstring('return ...', '=name')($)}",
    "select(2, loadstring('no good'))",
];

const SHEBANGS: &[&str] = &[
    "#!lua\n",
    "#!lua flags=no-writes\n",
    "#!lua flags=allow-oom,no-cluster\n",
    "#!lua flags=x\n",
    "#!lua x\n",
    "#!x\n",
];

#[test]
fn scripts_match_redis() {
    Family { settings: &[], generate }.check();
}

#[test]
fn string_patterns_match_redis() {
    Family { settings: &[], generate: pattern_call }.check();
}

fn generate(random: &mut Generator) -> Command {
    match random.rng.u32(..20) {
        0..11 => {
            let shebang = if random.percent(10) { random.pick(SHEBANGS) } else { "" };
            let source = format!("{shebang}{}", body(random));
            with_operands(request![random.word("EVAL EVAL EVAL EVAL_RO"), source], random)
        }
        11..14 => {
            let name = random.word("f F g missing");
            with_operands(request![random.word("FCALL FCALL FCALL_RO"), name], random)
        }
        14..16 => {
            request!["FUNCTION", "LOAD"].with(random.options("REPLACE", 80)).with([library(random)])
        }
        16 => request!["FUNCTION", "DELETE", random.word("one two ONE")],
        17 => {
            // Libraries come in no particular order.
            let list = request!["FUNCTION", "LIST", "LIBRARYNAME", random.word("* o* T?O")];
            return list.with(random.options("WITHCODE", 50)).compared(Compare::Unordered).fixed();
        }
        18 => {
            // FUNCTION FLUSH can crash 8.2.3, so it has a direct test.
            let line =
                random.pick(&["FUNCTION STATS", "FUNCTION KILL", "SCRIPT KILL", "SCRIPT FLUSH"]);
            Request::from(line)
        }
        _ => {
            let sha = "e0e1f9fabfc9d4800c877a703b823ac0578ff8db";
            match random.rng.u32(..3) {
                0 => request!["SCRIPT", "LOAD", random.pick(&["return 1", "return ("])],
                1 => request!["SCRIPT", "EXISTS", sha, "other"],
                _ => with_operands(request![random.word("EVALSHA EVALSHA_RO"), sha], random),
            }
        }
    }
    .exact()
    .fixed()
}

fn with_operands(mut request: Request, random: &mut Generator) -> Request {
    let keys = random.several(1..=3, Generator::key);
    if random.percent(3) {
        request.push(random.word("-1 9 x"));
    } else {
        request.push(keys.len());
    }
    request.with(keys).with([random.key(), random.value()])
}

fn body(random: &mut Generator) -> String {
    let protocol = if random.percent(30) { "redis.setresp(3) " } else { "" };
    format!("{protocol}local first = {}\nreturn {}", expression(random, 1), expression(random, 2))
}

fn expression(random: &mut Generator, depth: usize) -> String {
    let inner = |random: &mut Generator| expression(random, depth - 1);
    match random.rng.u32(..if depth == 0 { 3 } else { 12 }) {
        0..3 => random.word(LEAVES).to_owned(),
        3..7 => format!("redis.{}({})", random.word("call pcall pcall"), random.pick(COMMANDS)),
        7 => format!("{{{}}}", random.several(1..=3, inner).join(", ")),
        8 => format!("{{{} = {}}}", random.word(FIELDS), random.word(LEAVES)),
        _ => random.pick(CALLS).replace('$', random.word(LEAVES)),
    }
}

fn library(random: &mut Generator) -> String {
    let (name, function) = (random.word("one one two two b@d"), random.word("f g g"));
    let callback = format!("function(KEYS, ARGV) {} end", body(random));
    let registration = match random.rng.u32(..12) {
        0..4 => format!("('{function}', {callback})"),
        4 => format!("({}, {})", random.word(LEAVES), random.word("1 nil")),
        5 => format!("{{{} = 1}}", random.word("function_name callback flags other")),
        _ => {
            let flags =
                random.word("'no-writes' 'no-writes' 'allow-stale','no-writes' 'allow-oom' 'x'");
            format!(
                "{{function_name = '{function}', callback = {callback}, flags = {{{flags}}}, description = 'text'}}"
            )
        }
    };
    format!("#!lua name={name}\nredis.register_function{registration}")
}

fn pattern_call(random: &mut Generator) -> Command {
    const PIECES: &str = r"a a b b 1 . . %a %d %s %W %p %. %z [ab] [^a] [a-c1] [%d%]] []] [a-] [+-%%] * * + - ? ( ) ( ) () (a*) (.) ^ $ %1 %2 %b() %baa %f[%w] %f[^a] % [ ] %b %f";
    const SOURCES: &[&str] = &[
        "return {string.find(ARGV[1], ARGV[2], ARGV[3])}",
        "return {string.find(ARGV[1], ARGV[2], ARGV[3], true)}",
        "return {ARGV[1]:match(ARGV[2], ARGV[3])}",
        "local all = {} for a, b in ARGV[1]:gmatch(ARGV[2]) do all[#all + 1] = {a, b} end return all",
        "return {ARGV[1]:gsub(ARGV[2], ARGV[4])}",
        "return {ARGV[1]:gsub(ARGV[2], ARGV[4], ARGV[3])}",
        "return {ARGV[1]:gsub(ARGV[2], {a = 'A', b = false, ['1'] = {}, 7})}",
        "return {ARGV[1]:gsub(ARGV[2], function(a, b) return b or a ~= 'a' and a .. a end)}",
    ];
    let text = random.several(0..=10, |random| random.pick(b"aaaabbb11() .]%\0"));
    let pattern = random.several(0..=5, |random| random.word(PIECES)).concat();
    let replacement = random.word("x <%0> %1 %2%1 %% %a %");
    request!["EVAL", random.pick(SOURCES), 0, text, pattern, random.index(4), replacement]
        .exact()
        .fixed()
}
