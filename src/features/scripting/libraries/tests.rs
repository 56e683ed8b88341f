//! Round trips and limits. `tests/server/lua_libraries.rs` compares the details with Redis.

use super::*;

/// Seeded generators, a deep comparison, and `fails(pattern, function, argument...)`.
const HELPERS: &str = r#"
    local state = 7
    function draw(count)
        state = state * 48271 % 2147483647
        return state % count
    end
    function bytes(len, alphabet)
        local codes = {}
        for i = 1, len do
            codes[i] = alphabet and alphabet:byte(draw(#alphabet) + 1) or draw(256)
        end
        return string.char(unpack(codes))
    end
    function value(depth)
        local kind = draw(depth > 0 and 6 or 4)
        if kind == 0 then return draw(2) == 0 end
        if kind == 1 then return (2 ^ draw(44) - draw(2)) * (draw(2) * 2 - 1) end
        if kind == 2 then return draw(100000) / 64 end
        if kind == 3 then return bytes(draw(8) == 0 and draw(300) or draw(8)) end
        local table = {}
        for i = 1, draw(depth == 1 and 20 or 4) do
            table[kind == 4 and i or bytes(3)] = value(depth - 1)
        end
        return table
    end
    function same(left, right)
        if type(left) ~= 'table' or type(right) ~= 'table' then return left == right end
        for key in pairs(right) do if left[key] == nil then return false end end
        for key in pairs(left) do if not same(left[key], right[key]) then return false end end
        return true
    end
    function fails(pattern, ...)
        local ok, message = pcall(...)
        assert(not ok, 'expected ' .. pattern)
        assert(message:find(pattern), message)
    end
"#;

fn interpreter() -> mlua::Lua {
    let lua = mlua::Lua::new();
    for (name, table) in open(&lua).unwrap() {
        lua.globals().set(name, table).unwrap();
    }
    check_in(&lua, HELPERS);
    lua
}

#[track_caller]
fn check_in(lua: &mlua::Lua, script: &str) {
    if let Err(error) = lua.load(script).exec() {
        panic!("{error}");
    }
}

#[track_caller]
fn check(script: &str) {
    check_in(&interpreter(), script);
}

#[test]
fn values_survive_json_and_messagepack() {
    check(
        "for _ = 1, 1000 do
            local original = value(3)
            local text = cjson.encode(original)
            assert(same(cjson.decode(text), original), text)
            assert(same(cmsgpack.unpack(cmsgpack.pack(original)), original), text)
        end",
    );
}

#[test]
fn every_proper_prefix_of_a_table_is_refused() {
    check(
        "for _ = 1, 50 do
            local text, packed = cjson.encode({value(1)}), cmsgpack.pack({value(1)})
            for len = 1, #text - 1 do fails('^Expected', cjson.decode, text:sub(1, len)) end
            for len = 1, #packed - 1 do fails('^Missing', cmsgpack.unpack, packed:sub(1, len)) end
        end",
    );
}

#[test]
fn integers_survive_struct_in_every_width_order_and_alignment() {
    check(
        "for _ = 1, 2000 do
            local size = draw(6) + 1
            local format = bytes(1, '<>') .. '!' .. 2 ^ draw(4) .. 'bi' .. size .. 'I' .. size
            local unsigned = draw(2 ^ 24) * draw(2 ^ 24) % 256 ^ size
            local signed = unsigned - 256 ^ size / 2
            local record = struct.pack(format, -1, signed, unsigned)
            assert(#record == struct.size(format), format)
            assert(same({struct.unpack(format, record)}, {-1, signed, unsigned, #record + 1}), format)
        end",
    );
}

#[test]
fn noise_gives_a_value_or_a_string_error() {
    check(
        r#"local function survives(...)
            local ok, message = pcall(...)
            assert(ok or type(message) == 'string')
        end
        for _ = 1, 5000 do
            local format = bytes(draw(8), 'bBhlTiIfdxcs<>! 00129')
            survives(cjson.decode, bytes(draw(12), '[]{}",:\\ud80-.e1nt\0'))
            survives(cmsgpack.unpack_limit, bytes(draw(12)), draw(4) - 1, draw(4) - 1)
            survives(struct.unpack, format, bytes(draw(40)), value(0))
            survives(struct.pack, format, value(0), value(0), value(0))
        end"#,
    );
}

#[test]
fn cycles_and_shared_tables_end_in_an_error() {
    check(
        "local cycle, shared = {}, {1}
        for i = 1, 8 do cycle[i] = cycle end
        for _ = 1, 60 do shared = {shared, shared} end
        fails('excessive nesting %(1001%)', cjson.encode, cycle)
        fails('too large', cjson.encode, shared)
        fails('too large', cmsgpack.pack, cycle)
        cjson.encode_sparse_array(false, 0)
        fails('too large', cjson.encode, {[2 ^ 31 - 1] = 1})
        local long = ('x'):rep(100000)
        fails('too large', struct.pack, 'ss', long, long)",
    );
}

#[test]
fn nesting_is_bounded_whatever_the_settings() {
    check(
        r"cjson.encode_max_depth(2 ^ 31 - 1)
        cjson.decode_max_depth(2 ^ 31 - 1)
        local cycle = {}
        cycle.next = cycle
        fails('excessive nesting', cjson.encode, cycle)
        fails('too many nested', cjson.decode, ('['):rep(100000))
        fails('stack overflow', cmsgpack.unpack, ('\145'):rep(100000))
        fails('stack overflow', cmsgpack.unpack, ('\1'):rep(100000))
        fails('stack overflow', struct.unpack, ('b'):rep(100000), ('\1'):rep(100000))",
    );
}

#[test]
fn forged_lengths_allocate_nothing() {
    let lua = interpreter();
    lua.set_memory_limit(lua.used_memory() + 100_000).unwrap();
    check_in(
        &lua,
        r"for _, tag in ipairs({'\219', '\221', '\223'}) do
            fails('Missing bytes', cmsgpack.unpack, tag .. '\255\255\255\255\1\1')
        end
        fails('too short', struct.unpack, 'I4c0', '\255\255\255\255')",
    );
}

#[test]
fn running_out_of_memory_leaves_the_libraries_usable() {
    let lua = interpreter();
    check_in(&lua, "text = '[' .. ('{},'):rep(50000) .. '1]'");
    lua.set_memory_limit(lua.used_memory() + 100_000).unwrap();
    check_in(
        &lua,
        "local _, message = pcall(cjson.decode, text)
        collectgarbage()
        assert(message == 'not enough memory', message)
        assert(cjson.encode(cjson.decode('[[1]]')) == '[[1]]')",
    );
}

#[test]
fn a_finalizer_may_use_a_library_in_the_middle_of_a_call() {
    check(
        r#"local finalized, text = 0, '[' .. ('["a\\n"],'):rep(200) .. '1]'
        local function finalize() finalized = finalized + #cjson.decode('["\\tb"]') end
        for _ = 1, 50 do
            for _ = 1, 20 do getmetatable(newproxy(true)).__gc = finalize end
            assert(cjson.encode(cjson.decode(text)) == text)
        end
        assert(finalized > 0)"#,
    );
}

#[test]
fn settings_last_for_one_run_and_one_table() {
    let lua = interpreter();
    check_in(
        &lua,
        "other = cjson.new()
        cjson.encode_number_precision(2)
        other.encode_number_precision(3)
        assert(cjson.encode(1 / 3) == '0.33' and other.encode(1 / 3) == '0.333')",
    );
    forget_settings();
    check_in(&lua, "assert(#cjson.encode(1 / 3) == 16 and #other.encode(1 / 3) == 16)");
}
