//! The fuzz targets for Lua: the libraries, the pattern matcher, and whole scripts in the sandbox.

use std::cell::RefCell;
use std::time::Duration;

use shardis_shard::command::{Args, OwnedArgs, Protocol, Reply};

use super::confinement::Proof;
use super::engine::{Dialect, Engine, Host, Invocation, RegistryRef};
use super::shebang;
use crate::base::fuzzing::wire::assert_is_one_reply;
use crate::base::fuzzing::{Choices, Target};
use crate::state::registry::Registry;

/// Looks at the clock before a script is killed. A count, unlike a time, is the same in a replay.
const CHECKS_MAX: usize = 20;

/// Takes a codec's number, data and a format. Returns nothing, unless decoding what was decoded
/// and encoded again fails.
const CODECS_SOURCE: &str = "
    local codec, data, format = ARGV[1], ARGV[2], ARGV[3]
    if codec == '0' then
        local ok, value = pcall(cjson.decode, data)
        if not ok then return end
        pcall(cmsgpack.pack, value)
        local ok, text = pcall(cjson.encode, value)
        if ok then cjson.decode(text) end
    elseif codec == '1' then
        pcall(cmsgpack.unpack_limit, data, (format:byte(1) or 1) - 1, (format:byte(2) or 1) - 1)
        local ok, value = pcall(cmsgpack.unpack, data)
        if not ok then return end
        pcall(cjson.encode, value)
        -- A table that is nested too deep is packed as nil, even if it is a key.
        local ok, problem = pcall(cmsgpack.unpack, cmsgpack.pack(value))
        assert(ok or tostring(problem):find('index is nil'), problem)
    else
        pcall(struct.size, format)
        pcall(struct.unpack, format, data, data:byte(1))
        pcall(struct.pack, format, select(2, pcall(struct.unpack, format, data)))
    end";

pub const CODECS: Target = Target {
    name: "lua-codecs",
    run: |input| {
        let mut choices = Choices(input);
        let (codec, format) = (choices.one_of([b"0", b"1", b"2"]), choices.bytes(31));
        let (reply, witness) = run_kept(CODECS_SOURCE, &[codec, choices.0, format]);
        assert!(witness.has_killed() || reply == b"$-1\r\n", "{}", reply.escape_ascii());
    },
    seeds: || {
        let seeds: [&[u8]; _] = [
            b"\0\0{\"a\":[1,-2.5e3,true,false,null,{}],\"\\u00e9\\ud83d\\ude00\\n\":[0x1f,nan,inf]}",
            b"\x01\x02\x02\x01\x82\xa1a\x93\x01\xc3\xc0\x02\xcb\x40\x04\0\0\0\0\0\0\xd1\x80\0",
            b"\x01\0\xdc\0\x03\xd9\x01a\xcf\xff\0\0\0\0\0\0\x01\xde\0\x01\xca\0\0\0\0\xd3\x80\0\0\0\0\0\0\0",
            b"\x02\x12>!4bi3I8fdsBc0x<hT\x01abcdefghijklmnopqrstuvwxyz0123\0\x02abcdefghijklmnop",
        ];
        seeds.map(Vec::from).into()
    },
};

/// Describes what each function makes of a subject, a pattern and a replacement.
const PATTERNS_SOURCE: &str = "
    local subject, pattern, replacement = ARGV[1], ARGV[2], ARGV[3]
    local told = {}
    local function tell(ok, ...)
        told[#told + 1] = ok and table.concat({...}, ',') or 'error'
    end
    tell(pcall(string.find, subject, pattern))
    tell(pcall(string.find, subject, pattern, -3, #replacement == 1))
    tell(pcall(string.match, subject, pattern, #replacement))
    tell(pcall(string.gsub, subject, pattern, replacement))
    tell(pcall(string.gsub, subject, pattern, {a = replacement, b = false}, 2))
    tell(pcall(function()
        for first, second in subject:gmatch(pattern) do tell(true, first, second) end
    end))
    return table.concat(told, ';')";

/// The sandbox's matcher, which can be stopped, must agree with Lua's own.
pub const PATTERNS: Target = Target {
    name: "lua-patterns",
    run: |input| {
        thread_local!(static STOCK: (mlua::Function, mlua::Lua) = {
            let lua = mlua::Lua::new();
            let source = format!("local ARGV = {{...}} {PATTERNS_SOURCE}");
            (lua.load(source).into_function().expect("it compiles"), lua)
        });
        let mut choices = Choices(input);
        let arguments = [23, 31, 7].map(|len_max| choices.bytes(len_max));
        let (reply, witness) = run_kept(PATTERNS_SOURCE, &arguments);
        if witness.has_killed() {
            return;
        }
        let mut expected = Vec::new();
        STOCK.with(|(function, lua)| {
            let [a, b, c] = arguments.map(|it| lua.create_string(it).expect("there is no limit"));
            let told: mlua::LuaString = function.call((a, b, c)).expect("it catches errors");
            Reply::new(&mut expected, Protocol::Resp2, usize::MAX).bulk(&told.as_bytes());
        });
        assert_eq!(reply.escape_ascii().to_string(), expected.escape_ascii().to_string());
    },
    seeds: || {
        let patterns = ["^(%a+)=(%d*)", "%b()", "%f[%w]%w-$", "()[^a-c%s]?.", "(.)%1", "[%]-]%z*"];
        let seed = |pattern: &str| {
            let parts = ["aa=12 (b(c)) ]-", pattern, "%1%0%%"];
            parts.iter().flat_map(|part| [&[part.len() as u8], part.as_bytes()].concat()).collect()
        };
        patterns.map(seed).into()
    },
};

/// Any source gives a sound reply, and one that is proved to use only its keys does so.
pub const SCRIPTS: Target = Target {
    name: "lua-scripts",
    run: |source| {
        _ = (shebang::script_flags(source), shebang::library_name(source));
        assert!(!(strays(source) && is_proved(source)));
    },
    seeds: || {
        let sources = [
            "local k = KEYS[1] k, j = k, 'other' return redis.call('get', k), redis.pcall('get', j)",
            "for i, k in ipairs(KEYS) do redis.call('set', k, ARGV[1]) end --[=[ ]] ]=] return [[a]]",
            "local function f(k, ...) redis.call('mset', KEYS[#KEYS], ...) end f('a\\'', 1.5e1)",
            "redis.call('del', unpack(KEYS)) redis.setresp(3) return {1, {ok = 'a'}, {err = 'b'}}",
            "return {{map = {a = true}}, {set = {1}}, {double = 1.5}, {big_number = '1'}, false}",
            "return {verbatim_string = {format = 'txt', string = ('%5.2f%q'):format(1, 'a'):rep(3)}}",
            "local t = setmetatable({3, 1}, {__index = _G}) table.sort(t) table.insert(t, 1, 2) \
             return {table.concat(t, ','), unpack(t, 1, 9), bit.tohex(1, 4), math.random(2)}",
            "local f = coroutine.wrap(function(a) error(coroutine.yield(a)) end) f(1) \
             return xpcall(f, redis.error_reply), loadstring('return redis.sha1hex(1)')()",
            "cjson.encode_sparse_array(true, 2) collectgarbage('step') repeat until rawget(_G, 1)",
            "#!lua flags=no-writes,allow-stale name=a\nreturn redis.acl_check_cmd('get', 'k')",
        ];
        sources.map(Vec::from).into()
    },
};

thread_local! {
    static ENGINE: RefCell<Engine> = {
        let mut engine = Engine::new(Dialect::Eval);
        engine.limit_memory(4 << 20);
        RefCell::new(engine)
    };
    static KEPT: RefCell<Vec<(&'static str, RegistryRef)>> = const { RefCell::new(Vec::new()) };
}

/// The first has a hash tag, and the second has none.
fn declared_keys() -> OwnedArgs {
    OwnedArgs::from_iter(["{declared} 1", "declared 2"])
}

/// For the keys that [`strays`] declares.
pub fn is_proved(source: &[u8]) -> bool {
    Proof::of_script(source).confines(&declared_keys().args())
}

/// Whether a run of the script names a key beyond the slots of the declared ones. Its argument is `other`.
pub fn strays(source: &[u8]) -> bool {
    ENGINE.with_borrow_mut(|engine| {
        let Ok(compiled) = engine.compile(source, c"fuzz") else { return false };
        let protocol = [Protocol::Resp2, Protocol::Resp3][source.len() % 2];
        let (_, witness) = run(engine, &compiled, &[b"other"], protocol);
        engine.release(&compiled);
        witness.saw_other_key
    })
}

/// Runs one of the sources above, which is compiled once.
fn run_kept(source: &'static str, arguments: &[&[u8]]) -> (Vec<u8>, Witness) {
    ENGINE.with_borrow_mut(|engine| {
        KEPT.with_borrow_mut(|kept| {
            let place = kept.iter().position(|known| known.0 == source).unwrap_or_else(|| {
                kept.push((
                    source,
                    engine.compile(source.as_bytes(), c"fuzz").expect("it compiles"),
                ));
                kept.len() - 1
            });
            run(engine, &kept[place].1, arguments, Protocol::Resp2)
        })
    })
}

/// Runs a script with two declared keys, and returns its reply.
fn run(
    engine: &mut Engine,
    script: &RegistryRef,
    arguments: &[&[u8]],
    protocol: Protocol,
) -> (Vec<u8>, Witness) {
    let keys = declared_keys();
    let arguments = OwnedArgs::from_iter(arguments);
    let invocation = Invocation { name: b"fuzz", keys: keys.args(), arguments: arguments.args() };
    let (mut witness, mut out) = (Witness::default(), Vec::new());
    let mut reply = Reply::new(&mut out, protocol, 1 << 20);
    let result = engine.run(script, &invocation, &mut witness, &mut reply);
    reply.finish(&Registry::get().find(b"eval").expect("a command").spec, result);
    assert_is_one_reply(&out, protocol);
    (out, witness)
}

/// Answers every command with 1, and notes whether one named a key that is not declared.
#[derive(Default)]
struct Witness {
    saw_other_key: bool,
    checks: usize,
}

impl Witness {
    fn has_killed(&self) -> bool {
        self.checks > CHECKS_MAX
    }
}

impl Host for Witness {
    fn call(&mut self, args: &Args, _: Protocol, out: &mut Vec<u8>) {
        if let Ok(command) = Registry::get().resolve(args) {
            command.spec.each_key(args, |index, _| {
                self.saw_other_key |=
                    !args[index].starts_with(b"{declared}") && &args[index] != b"declared 2"
            });
        }
        out.extend(b":1\r\n");
    }

    fn is_abandoned(&self) -> bool {
        false
    }

    fn may_call(&self, _: &Args) -> Option<bool> {
        Some(true)
    }

    fn journal_for(&mut self, _: crate::state::journal::Targets) {}

    fn is_killed(&mut self, _: Duration) -> bool {
        self.checks += 1;
        self.has_killed()
    }
}
