//! Lua's `cjson`, `cmsgpack` and `struct`. The scripts are fixed, and the input is their argument.

use std::cell::RefCell;

use resp::{Frame, Reply};
use scripting::{Host, ScriptCache};

use crate::{Inputs, inputs};

thread_local! {
    static CACHE: RefCell<ScriptCache> = RefCell::new(ScriptCache::new());
}

struct NoServer;

impl Host for NoServer {
    fn call(&mut self, _: &[&[u8]], reply: &mut Reply) {
        reply.error("ERR there is no server");
    }
}

/// Keys that are tables cannot be looked up in a copy, and are passed over.
const SAME: &str = "
    local function within(a, b)
        if type(a) ~= 'table' or type(b) ~= 'table' then return a == b or (a ~= a and b ~= b) end
        for key, value in pairs(a) do
            if type(key) ~= 'table' and not within(value, b[key]) then return false end
        end
        return true
    end
    local function same(a, b) return within(a, b) and within(b, a) end
";

/// Writing rounds numbers, so it is the second copy that must equal the first.
const JSON: &str = "
    local is_valid, value = pcall(cjson.decode, ARGV[1])
    if not is_valid then return 0 end
    local is_finite, text = pcall(cjson.encode, value)
    if not is_finite then return 0 end
    local copy = cjson.decode(text)
    assert(same(copy, cjson.decode(cjson.encode(copy))), text)
    assert(type(value) == 'table' or type(value) == 'number' or value == copy, text)
    return 1
";

/// Tables past a depth of 16 are packed as nil.
const MSGPACK: &str = "
    local function depth(value)
        if type(value) ~= 'table' then return 0 end
        local most = 0
        for key, item in pairs(value) do most = math.max(most, depth(key), depth(item)) end
        return most + 1
    end
    local is_valid, value = pcall(cmsgpack.unpack, ARGV[1])
    if not is_valid then return 0 end
    assert(same(value, (select(2, cmsgpack.unpack_one(ARGV[1])))), 'the first of all')
    assert(depth(value) > 16 or same(value, cmsgpack.unpack(cmsgpack.pack(value))), 'a copy')
    return 1
";

/// The input is a format, a line feed and data.
const STRUCT: &str = "
    local format, data = string.match(ARGV[1], '^([^\\n]*)\\n?(.*)$')
    local has_size, size = pcall(struct.size, format)
    local values = {pcall(struct.unpack, format, data)}
    if not table.remove(values, 1) then return 0 end
    local len = table.remove(values) - 1
    assert(len <= #data and (not has_size or size == len), 'what was read')
    local is_packed, packed = pcall(struct.pack, format, unpack(values))
    assert(not has_size or (is_packed and #packed == size), 'what was written')
    return 1
";

fn eval(source: &str, input: &[u8]) -> Frame {
    let mut reply = Reply::new();
    CACHE.with_borrow_mut(|cache| {
        cache.set_memory_limit(64 << 20);
        let script = cache.load([SAME, source].concat().as_bytes()).unwrap();
        script.run(&mut NoServer, &[""; 0], &[input], &mut reply);
    });
    Frame::parse(reply.contiguous()).unwrap().unwrap().0
}

fn check(source: &str, input: &[u8]) -> bool {
    match eval(source, input) {
        Frame::Integer(verdict) => verdict == 1,
        Frame::Error(text) => panic!("{}", text.escape_ascii()),
        other => panic!("{other:?}"),
    }
}

pub(crate) fn json(input: &[u8]) -> bool {
    check(JSON, input)
}

pub(crate) fn msgpack(input: &[u8]) -> bool {
    check(MSGPACK, input)
}

pub(crate) fn structs(input: &[u8]) -> bool {
    check(STRUCT, input)
}

fn written_by(function: &str) -> Inputs {
    let values = [
        "{1, -40, 300, 70000, -2^40, 0.5, 1e300, true, false}",
        "{a = {b = {}}, ['\\n\\0\\255'] = string.rep('x', 300)}",
        "{{{{'deep'}}}, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16}",
    ];
    let write = |value| eval(&format!("return {function}({value})"), b"");
    values.map(|value| write(value).as_bytes().unwrap().into()).into()
}

pub(crate) fn json_seeds() -> Inputs {
    [written_by("cjson.encode"), inputs(&[r#" [null, "\ud83d\ude00\u00e9", -1.5E+3] "#])].concat()
}

pub(crate) fn msgpack_seeds() -> Inputs {
    written_by("cmsgpack.pack")
}

pub(crate) fn struct_seeds() -> Inputs {
    let formats = [">bBhHlLT", "<!4 i3 I16 x f d", "Bc0 s c2"];
    formats.map(|format| format!("{format}\n{}", "\x02ab\0".repeat(12)).into()).into()
}
