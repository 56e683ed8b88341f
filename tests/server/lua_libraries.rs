//! `cjson`, `cmsgpack`, `struct` and `bit`: every result and every error must be Redis's.
//!
//! Each case is a Lua expression. `SHARDIS_SEED` changes the generated ones.

use fastrand::Rng;

use crate::support::{Peer, Server, Value, env_number};

const GENERATED_CASES: usize = 1000;

/// Spells out values exactly, since a reply would lose fractions, nils and keys.
const SHOW: &str = "local function show(...) \
    local parts = {} \
    for i = 1, select('#', ...) do \
        local value = select(i, ...) \
        local text = tostring(value) \
        if value ~= value then text = 'nan' \
        elseif value == cjson.null then text = 'null' \
        elseif type(value) == 'number' then text = string.format('%.17g', value) \
        elseif type(value) == 'table' then \
            local fields = {} \
            for key, field in pairs(value) do fields[#fields + 1] = show(key, field) end \
            table.sort(fields) \
            text = '{' .. table.concat(fields, ';') .. '}' \
        end \
        parts[i] = type(value) .. ' ' .. text \
    end \
    return table.concat(parts, ',') \
end";

/// Redis keeps cjson's settings from one script to the next, so cases change those of `json`.
fn assert_cases_match_redis(cases: impl IntoIterator<Item: AsRef<str>>) {
    let servers = [Server::shardis(2), Server::peer(Peer::Redis)];
    let mut clients = servers.each_ref().map(Server::client);
    let mut differences = Vec::new();
    for case in cases {
        let case = case.as_ref().trim();
        let script = format!(
            "{SHOW} local json, nan, inf = cjson.new(), math.abs(0/0), 1/0 \
             return show(pcall(function() return {case} end))"
        );
        clients.iter_mut().for_each(|client| client.send(request!["EVAL", script, 0]));
        let [ours, theirs] = clients.each_mut().map(|client| client.read());
        assert!(matches!(theirs, Value::Bulk(_)), "{case} is not a valid case: {theirs:?}");
        if ours != theirs {
            differences.push(format!("{case}\n  Shardis: {ours:?}\n  Redis:   {theirs:?}"));
        }
    }
    let count = differences.len();
    assert!(count == 0, "{count} differences:\n{}", differences[..count.min(10)].join("\n"));
}

fn assert_generated_cases_match_redis(generate: impl Fn(&mut Generator) -> String) {
    let mut generator = Generator(Rng::with_seed(env_number("SHARDIS_SEED").unwrap_or(1)));
    assert_cases_match_redis((0..GENERATED_CASES).map(|_| generate(&mut generator)));
}

/// Writes Lua source.
struct Generator(Rng);

impl Generator {
    /// One of the alternatives that `|` separates.
    fn pick(&mut self, alternatives: &str) -> String {
        self.0.choice(alternatives.split('|').collect::<Vec<_>>()).expect("one or more").to_owned()
    }

    fn list(
        &mut self,
        len_max: usize,
        separator: &str,
        item: impl Fn(&mut Self) -> String,
    ) -> String {
        (0..self.0.usize(..=len_max)).map(|_| item(self)).collect::<Vec<_>>().join(separator)
    }

    /// Magnitudes stay under 2^63, beyond which C's conversions depend on the processor.
    fn number(&mut self) -> String {
        match self.0.u8(..4) {
            0 => format!("{}2^{}{}", self.pick("|-"), self.0.u8(..63), self.pick("|-1|+1|+0.5")),
            1 => format!("{}e{}", self.0.f64() - 0.5, self.0.i8(-12..18)),
            _ => self.0.i16(-40..300).to_string(),
        }
    }

    /// Bytes from the ranges where JSON's escapes and MessagePack's types are.
    fn string(&mut self, len_max: usize) -> String {
        let escapes = self.list(len_max, "", |this| {
            let ranges =
                [0..=5, 0..=5, 0..=0x7f, 0x80..=0x83, 0x90..=0x93, 0xa0..=0xa3, 0xc0..=0xff];
            let range = this.0.choice(ranges).expect("a range");
            format!("\\{:03}", this.0.u8(range))
        });
        format!("'{escapes}'")
    }

    fn value(&mut self, depth: u8) -> String {
        match self.0.u8(..if depth == 0 { 7 } else { 12 }) {
            0 => self.pick("nil|true|false|cjson.null|'12'|' 0x10 '"),
            1..5 => self.number(),
            5 => self.string(5),
            6 => self.string(40),
            7 => format!("{{{}}}", self.list(20, ",", |this| this.value(0))),
            8..10 => format!("{{{}}}", self.list(4, ",", |this| this.value(depth - 1))),
            _ => {
                let keys = "1|2|3|5|11|30|0|-1|1.5|'a'|'b'|'1'|'\\n'|'name'|true";
                let field =
                    |this: &mut Self| format!("[{}]={}", this.pick(keys), this.value(depth - 1));
                format!("{{{}}}", self.list(4, ",", field))
            }
        }
    }

    fn json(&mut self, depth: u8) -> String {
        match self.0.u8(..if depth == 0 { 7 } else { 12 }) {
            0 => self.pick("null|true|false|nul|tru|[|]|{|}|:|,||\t|x|\""),
            1 => self.list(5, "", |this| this.pick("-|+|0|1|99999999|.|e|E|x|inf|NaN|inity|p")),
            2..5 => self.0.i32(..).to_string() + &self.pick("|.25|e-3|E+2| "),
            5..7 => self.json_string(),
            7..10 => format!("[{}]", self.list(3, ", ", |this| this.json(depth - 1))),
            _ => {
                let member = |this: &mut Self| this.json_string() + ":" + &this.json(depth - 1);
                format!("{{{}}}", self.list(3, ",", member))
            }
        }
    }

    fn json_string(&mut self) -> String {
        let sound = r#"a|bc|é| |\n|\"|\\|\/|\b|\f|\r|\t|\u0000|\u00e9|\u20AC|\ud83d\ude00"#;
        let piece = |this: &mut Self| match this.0.u8(..20) {
            0 => this.pick(r"\ud83d|\ude00|\u12|\u+123|\x|\"),
            _ => this.pick(sound),
        };
        format!("\"{}\"", self.list(4, "", piece))
    }

    fn struct_format(&mut self) -> String {
        let options = "b|B|h|H|l|L|T|i|I|i1|i3|I5|i8|I11|i0|f|d|x|c|c3|c0|s|<|>|>| |!|!2|!4|!16";
        format!("'{}'", self.list(5, "", |this| this.pick(options)))
    }
}

#[test]
fn generated_values_encode_to_the_same_json() {
    assert_generated_cases_match_redis(|source| {
        let setting = source.pick(
            "encode_max_depth(2)|encode_number_precision(3)|encode_sparse_array(true)|\
             encode_sparse_array(nil, 0)|encode_sparse_array('off', 3, 4)|encode_keep_buffer(false)",
        );
        format!("json.{setting}, json.encode({})", source.value(3))
    });
}

#[test]
fn generated_json_decodes_the_same() {
    assert_generated_cases_match_redis(|source| {
        let setting = source
            .pick("decode_max_depth(2)|decode_invalid_numbers(false)|decode_invalid_numbers('on')");
        format!("json.{setting}, json.decode([=[{}]=])", source.json(3))
    });
}

#[test]
fn generated_messagepack_packs_and_unpacks_the_same() {
    assert_generated_cases_match_redis(|source| {
        let packed = format!("cmsgpack.pack({})", source.list(3, ",", |source| source.value(2)));
        let (noise, limit, offset) = (source.string(12), source.0.i8(-1..4), source.0.i8(-1..4));
        match source.0.u8(..4) {
            0 => format!("{packed}, cmsgpack.unpack({packed})"),
            1 => format!("cmsgpack.unpack_limit({packed}, {limit}, {offset})"),
            2 => format!("cmsgpack.unpack_one({noise}, {offset})"),
            _ => format!("cmsgpack.unpack({noise})"),
        }
    });
}

#[test]
fn generated_records_pack_and_unpack_the_same() {
    assert_generated_cases_match_redis(|source| {
        let format = source.struct_format();
        match source.0.u8(..5) {
            0 => format!("struct.size({format})"),
            1 | 2 => {
                let (first, rest) = (source.value(0), source.list(9, ",", Generator::number));
                format!("struct.pack({format}, {first}, unpack({{{rest}}}))")
            }
            _ => format!("struct.unpack({format}, {}, {})", source.string(50), source.0.u8(..5)),
        }
    });
}

#[test]
fn generated_bit_operations_agree() {
    assert_generated_cases_match_redis(|source| {
        let name =
            source.pick("tobit|bnot|bswap|band|bor|bxor|lshift|rshift|arshift|rol|ror|tohex");
        let operand = |source: &mut Generator| match source.0.u8(..8) {
            0 => source.value(1),
            _ => source.number(),
        };
        format!("bit.{name}({})", source.list(4, ",", operand))
    });
}

#[test]
fn edge_cases_agree() {
    let cases = r#"cjson._NAME, cjson._VERSION, cmsgpack._NAME, cmsgpack._VERSION, type(cjson.null)
        cjson.encode()
        cjson.encode(1, 2)
        json:encode()
        select(2, pcall(cjson.decode))
        cjson.decode({})
        cjson.decode(12.5)
        cjson.decode('')
        cjson.decode('\0')
        cjson.decode('1\0')
        cjson.decode('[1]\0[')
        cjson.decode('"a\0"')
        cjson.decode('[1,]')
        cjson.decode('{"a":1,}')
        cjson.decode('{"a" 1}')
        cjson.decode('[1e999, -0, 0x1p4, -nan, 123456789012345678901234567890]')
        cjson.decode(('['):rep(1001))
        #cjson.encode(cjson.decode(('['):rep(1000) .. (']'):rep(1000)))
        cjson.encode({{}, tonumber('-0'), 1e14, 1e14 - 1, 2^53, 1e-5, 1e300})
        cjson.encode(type)
        cjson.encode({coroutine.create(function() end)})
        cjson.encode({[{}] = 1})
        cjson.encode(nan)
        cjson.encode({[-inf] = 1})
        cjson.encode(setmetatable({[3] = 1}, {__index = function() return 2 end}))
        (function() local t = {} t.t = t return cjson.encode(t) end)()
        json.encode_invalid_numbers(true), json.encode({nan, -nan, inf, -inf})
        json.encode_invalid_numbers('null'), json.encode({nan, inf})
        json.encode_invalid_numbers(), json.decode_invalid_numbers(), json.encode_keep_buffer()
        json.encode_max_depth(), json.decode_max_depth(), json.encode_number_precision()
        json.encode_sparse_array()
        json.encode_sparse_array(true, -1)
        json.encode_sparse_array(1, 2, 3, 4)
        json.encode_max_depth(0)
        json.encode_max_depth('x')
        json.encode_max_depth('2.9')
        json.encode_number_precision(15)
        json.decode_invalid_numbers('null')
        json.encode_keep_buffer(1)
        json.encode_keep_buffer({})
        json.encode_keep_buffer(true, true)
        cmsgpack.pack()
        cmsgpack.pack(nan, inf, -inf, tonumber('-0'), -2^63, 2^64, 1e300, 0.1, type)
        cmsgpack.pack(('x'):rep(255), ('x'):rep(256), ('x'):rep(65536))
        cmsgpack.pack(cjson.decode('[' .. ('1,'):rep(65535) .. '1]'))
        cmsgpack.pack({[{1}] = {2}})
        (function() local t = {} t.t = t return cmsgpack.pack(t) end)()
        cmsgpack.unpack()
        cmsgpack.unpack('')
        cmsgpack.unpack(12)
        cmsgpack.unpack('\207\255\255\255\255\255\255\255\255')
        cmsgpack.unpack('\221\255\255\255\255\1')
        cmsgpack.unpack('\129\192\1')
        cmsgpack.unpack('\196\1a')
        #cmsgpack.unpack('\150\1\192\3\192\192\6')
        cmsgpack.unpack(('\1'):rep(9000))
        cmsgpack.unpack_one()
        cmsgpack.unpack_one('')
        cmsgpack.unpack_limit('\1')
        struct.pack()
        struct.pack('i33', 1)
        struct.pack('c99999999999', '')
        struct.pack('!3')
        struct.pack('z')
        struct.pack('b\0z', 1)
        struct.pack('L', 2^63 + 2^20)
        struct.pack('fd', 1e300, inf)
        struct.pack('>Bc0s', 3, 'abc', 'd\0e')
        struct.size('zi?')
        struct.unpack('b', 'a', -1)
        struct.unpack('', 'a', 5)
        struct.unpack('sc0', '2\0abc')
        struct.unpack(('b'):rep(9000), ('a'):rep(9000))
        bit.tohex(255, nil)
        bit.tohex(65535, -2^31)
        bit.tobit(inf), bit.tobit(nan), bit.tobit(1e300), bit.tobit(1.5), bit.tobit(2.5)"#;
    assert_cases_match_redis(cases.lines());
}

#[test]
fn a_setting_of_cjson_ends_with_its_script() {
    let server = Server::shardis(1);
    let mut client = server.client();
    let mut third = |before: &str| {
        client.call(request!["EVAL", format!("{before} return cjson.encode(1/3)"), 0]).text()
    };
    assert_eq!(third("cjson.encode_number_precision(2)"), "0.33");
    assert_eq!(third(""), "0.33333333333333");
}
