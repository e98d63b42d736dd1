//! Conversions, and the libraries that Redis adds to Lua.

mod common;

use common::{TestHost, check, eval};
use kermes_scripting::ScriptCache;
use proptest::prelude::*;

#[test]
fn values_become_replies() {
    check(
        "return {1, 'a', true, false, {ok = 'FINE'}, {3.99, -3.99}} => [1, a, 1, nil, +FINE, [3, -3]]
         return {1, nil, 3} => [1]
         return {name = 'ignored'} => []
         return 1e300 => -9223372036854775808
         return {map = {a = 1}} => [a, 1]
         return {double = 2.5} => 2.5
         return redis.error_reply('oneword') => -ERR oneword
         return setmetatable({}, {__index = error}) => []",
    );
}

/// Of two keys with one hash, the same one always comes first in a table.
#[test]
fn long_strings_that_differ_in_any_one_byte_are_hashed_apart() {
    check(
        "local plain = ('x'):rep(150) \
         for at = 0, 149 do \
             local orders = {} \
             for byte = 0, 63 do \
                 local other = plain:sub(1, at) .. string.char(byte) .. plain:sub(at + 2) \
                 orders[next({[plain] = 1, [other] = 2, a = nil, b = nil}) == plain] = true \
                 orders[next({[other] = 1, [plain] = 2, a = nil, b = nil}) == other] = true \
             end \
             if not (orders[true] and orders[false]) then return at end \
         end \
         return 'all' => all",
    );
}

#[test]
fn replies_become_values() {
    check(
        r"return redis.call('RAW', '$-1\r\n') == false => 1
          return redis.call('RAW', '_\r\n') == nil => 1
          return redis.call('RAW', '*3\r\n:-5\r\n*-1\r\n+OK\r\n') => [-5, nil, +OK]
          return redis.call('RAW', '%1\r\n$1\r\na\r\n,-inf\r\n').map.a.double == -1/0 => 1
          return redis.call('RAW', '~1\r\n:7\r\n').set[7] => 1
          return redis.call('RAW', '|1\r\n:1\r\n:2\r\n=5\r\ntxt:a\r\n').verbatim_string.format => txt
          return redis.call('RAW', '$9\r\na\r\n') => -not valid RESP
          return redis.pcall('NOPE').err => UNKNOWN command
          return select(2, pcall(redis.call, 'NOPE')) => UNKNOWN command
          return select(2, xpcall(function() redis.call('NOPE') end, type)) => table
          return redis.call('ECHO', true) => -arguments must be strings or integers",
    );
}

#[test]
fn numbers_reach_the_host_with_all_their_digits() {
    let mut host = TestHost::default();
    eval(
        &mut ScriptCache::new(),
        &mut host,
        "redis.pcall('A', 2^53 - 1, '', 0.1, 'b', -1e15)",
        &[],
    );
    assert_eq!(host.commands, ["A 9007199254740991  0.1 b -1000000000000000"]);
}

#[test]
fn json() {
    check(
        r#"return cjson.encode({{}, {1, nil, 3}, {a = cjson.null}}) => [{},[1,null,3],{"a":null}]
           return cjson.encode({0.1, 1e14, 1700000000123, 1e-5, 1/3}) => [0.1,100000000000000,1700000000123,1e-05,0.33333333333333]
           return cjson.encode({[1700000000000] = true}) => {"1700000000000":true}
           return cjson.encode('a/b\1') == '"a\\/b\\u0001"' => 1
           return cjson.encode({[20] = 1}) => -Cannot serialise table: excessively sparse array
           return cjson.encode(0/0) => -must not be NaN or Inf
           return cjson.decode('"\\ud83d\\ude00"') => \xf0\x9f\x98\x80
           return cjson.decode('[0x10, 1e2, -0]') => [16, 100, 0]
           return cjson.decode('{"a":1,}') => -Expected object key string but found T_OBJ_END at character 8
           local c = cjson.new() c.encode_number_precision(2) return {c.encode(1/3), cjson.encode(1/8)} => [0.33, 0.125]"#,
    );
}

#[test]
fn message_pack_uses_the_shortest_form_and_misses_no_byte() {
    let with = "local function list(n) local t = {} for i = 1, n do t[i] = i end return t end \
                local function map(n) local t = list(n) t[1], t[0] = nil, 0 return t end";
    #[rustfmt::skip]
    let markers = [
        ("nil", 0xc0), ("false", 0xc2), ("true", 0xc3), ("0.5", 0xca), ("1/0", 0xca), ("0.1", 0xcb),
        ("127", 0x7f), ("128", 0xcc), ("255", 0xcc), ("256", 0xcd), ("65535", 0xcd), ("65536", 0xce),
        ("2^32 - 1", 0xce), ("2^32", 0xcf), ("-32", 0xe0), ("-33", 0xd0), ("-128", 0xd0),
        ("-129", 0xd1), ("-32768", 0xd1), ("-32769", 0xd2), ("-2^31", 0xd2), ("-2^31 - 1", 0xd3),
        ("('x'):rep(31)", 0xbf), ("('x'):rep(32)", 0xd9), ("('x'):rep(255)", 0xd9),
        ("('x'):rep(256)", 0xda), ("('x'):rep(65535)", 0xda), ("('x'):rep(65536)", 0xdb),
        ("list(15)", 0x9f), ("list(16)", 0xdc), ("list(65535)", 0xdc), ("list(65536)", 0xdd),
        ("map(15)", 0x8f), ("map(16)", 0xde), ("map(65536)", 0xdf),
    ];
    for (value, marker) in markers {
        let packed = format!("{with} local packed = cmsgpack.pack({value})");
        check(format!(
            "{packed} return {{packed:byte(1), #cmsgpack.pack((cmsgpack.unpack(packed))) - #packed}} => [{marker}, 0]"
        ).leak());
        if marker > 0xc3 && marker < 0xe0 {
            check(
                format!("{packed} return cmsgpack.unpack(packed:sub(1, 1)) => -Missing bytes")
                    .leak(),
            );
            check(
                format!("{packed} return cmsgpack.unpack(packed:sub(1, -2)) => -Missing bytes")
                    .leak(),
            );
        }
    }
    check(
        r"return {cmsgpack.unpack('\207' .. ('\255'):rep(8))} => [-1]
          return {cmsgpack.unpack('\208\223\255\204\200\209\128\0')} => [-33, -1, 200, -32768]
          return cmsgpack.unpack('\196\1x') => -Bad data format in input.
          return cmsgpack.unpack('\193') => -Bad data format in input.",
    );
}

#[test]
fn message_pack_struct_bit_and_random() {
    check(
        r"return cmsgpack.pack({}, {x = -33}, 0.5, 65536) => \x90\x81\xa1x\xd0\xdf\xca?\x00\x00\x00\xce\x00\x01\x00\x00
          return {cmsgpack.unpack_limit('\1\2\3', 2)} => [2, 1, 2]
          return cmsgpack.unpack('\129\192\1') => -table index is nil
          return struct.pack('>hs!4i', -2, 'ab', 1) => \xff\xfeab\x00\x00\x00\x00\x00\x00\x00\x01
          return {struct.unpack('<i3Bc0', '\255\255\255\2abc')} => [-1, ab, 7]
          return {bit.band(-1, 12, 6), bit.lshift(1, 31), bit.rshift(-1, 28), bit.tobit(2^32 + 5)} => [4, -2147483648, 15, 5]
          math.randomseed(0) return tostring(math.random()) => 0.17082803611217
          return math.random(2, 1) => -bad argument #2 to 'random' (interval is empty)
          return redis.sha1hex('abc') => a9993e364706816aba3e25717850c26c9cd0d89d",
    );
}

/// The source of a Lua value that JSON and MessagePack can both hold.
fn lua_value() -> impl Strategy<Value = String> {
    let string = || {
        let bytes = prop::collection::vec(any::<u8>(), 0..40);
        bytes.prop_map(|bytes| {
            format!("'{}'", bytes.iter().map(|byte| format!("\\{byte:03}")).collect::<String>())
        })
    };
    let number = (any::<i32>(), 0..32, -12..9)
        .prop_map(|(digits, shift, power)| format!("{}e{power}", digits >> shift));
    prop_oneof![string(), number, any::<bool>().prop_map(|value| value.to_string())].prop_recursive(
        4,
        40,
        20,
        move |inner| {
            let field =
                (string(), inner.clone()).prop_map(|(key, value)| format!("[{key}] = {value}"));
            prop_oneof![prop::collection::vec(inner, 0..20), prop::collection::vec(field, 0..20)]
                .prop_map(|parts| format!("{{{}}}", parts.join(", ")))
        },
    )
}

const SAME: &str = "local function same(a, b)
    if type(a) ~= 'table' or type(b) ~= 'table' then return a == b end
    for key, value in pairs(a) do if not same(value, b[key]) then return false end end
    for key in pairs(b) do if a[key] == nil then return false end end
    return true
end";

proptest! {
    #[test]
    fn values_survive_json_and_message_pack(value in lua_value()) {
        let source = format!("{SAME} local v = {value} return {{same(v, cjson.decode(cjson.encode(v))), same(v, cmsgpack.unpack(cmsgpack.pack(v)))}}");
        prop_assert_eq!(eval(&mut ScriptCache::new(), &mut TestHost::default(), &source, &[]), "[1, 1]");
    }

    #[test]
    fn integers_survive_struct(number: i32, size in 4..=8, is_big_endian: bool) {
        let format = format!("{}i{size}", if is_big_endian { '>' } else { '<' });
        let source = format!("return (struct.unpack('{format}', struct.pack('{format}', {number})))");
        prop_assert_eq!(eval(&mut ScriptCache::new(), &mut TestHost::default(), &source, &[]), number.to_string());
    }

    #[test]
    fn no_input_panics_a_decoder(bytes: Vec<u8>, text in r#"[\[\]{}:,"\\u0-9a-fxp.+\-<>!isB ]{0,16}"#, resp in "([*$%~|=:,_+-][0-2]?\r\n){0,6}") {
        let source = "for _, input in ipairs(ARGV) do
                pcall(cjson.decode, input) pcall(cmsgpack.unpack, input) pcall(redis.call, 'RAW', input)
                pcall(struct.unpack, input, ARGV[1]) pcall(struct.pack, input, 1, '2', 3) pcall(struct.size, input)
            end
            return 1";
        let arguments = [&bytes[..], text.as_bytes(), resp.as_bytes()];
        prop_assert_eq!(eval(&mut ScriptCache::new(), &mut TestHost::default(), source, &arguments), "1");
    }
}
