//! What a script must not reach, and the ways it might not end.

mod common;

use common::{TestHost, check, eval};
use kermes_scripting::ScriptCache;
use resp::Reply;

#[test]
fn no_file_process_or_module_is_in_reach() {
    // CVE-2022-0543 was a `package` that had been left in.
    check(
        "local names = {} for name in pairs(_G) do names[#names + 1] = name end table.sort(names) return table.concat(names, ' ') => ARGV KEYS _G _VERSION assert bit cjson cmsgpack collectgarbage coroutine error gcinfo getmetatable ipairs load loadstring math next os pairs pcall rawequal rawget rawset redis select server setmetatable string struct table tonumber tostring type unpack xpcall
         return {(next(os)), next(os, 'clock') == nil} => [clock, 1]
         return rawget(_G, 'package') => nil",
    );
}

#[test]
fn bytecode_is_never_loaded_cve_2015_4335() {
    check(
        "return {type(loadstring(string.dump(function() end))), 1} => [nil, 1]
         local code = string.dump(function() end) return (load(function() local piece = code code = nil return piece end)) => nil
         return loadstring('return 7')() => 7",
    );
    assert!(
        ScriptCache::new()
            .load(b"\x1bLuaQ\0")
            .unwrap_err()
            .to_string()
            .contains("unexpected symbol")
    );
}

#[test]
fn no_script_can_change_what_another_sees_cve_2022_24735_and_cve_2025_46818() {
    check(
        "leak = 1 => -user_script:1: Attempt to modify a readonly table
         rawset(_G, 'leak', 1) => -readonly table
         rawset(redis, 'call', 1) => -readonly table
         table.insert(math, 1) => -readonly table
         setmetatable(string, nil) => -readonly table
         setmetatable({}, {__newindex = _G}).leak = 1 => -readonly table
         getmetatable(_G).__index.redis = 1 => -readonly table
         getmetatable('').__index.rep = 1 => -readonly table
         getmetatable('').__index = {} => -readonly table
         rawget(_G, 'cjson').encode = 1 => -readonly table
         rawget(getmetatable(''), '__index').rep = 1 => -readonly table
         select(2, pairs(table)).concat = 1 => -readonly table
         for _, value in next, _G do if value == coroutine then value.wrap = 1 end end => -readonly table
         loadstring('leak = 1')() => -readonly table
         coroutine.wrap(function() leak = 1 end)() => -readonly table
         return {rawget(_G, 'getfenv') or 0, rawget(_G, 'setfenv') or 0} => [0, 0]
         return {getmetatable(nil) or 0, getmetatable(1) or 0, getmetatable(cjson.null) or 0} => [0, 0, 0]
         pcall(error, redis) error(redis) => -ERR unknown error
         collectgarbage('setpause', 100000) return 1 => 1
         return collectgarbage('setpause', 200) => 200",
    );
}

#[test]
fn there_are_no_finalisers_cve_2024_46981() {
    check(
        "return newproxy => -nonexistent global variable 'newproxy'
         local ran = 0 setmetatable({}, {__gc = function() ran = 1 end}) collectgarbage() return ran => 0",
    );
}

#[test]
fn the_collector_cannot_free_a_name_under_the_parser_cve_2025_49844() {
    check(
        "local n = 0 local f = load(function() collectgarbage() n = n + 1 local junk = ('=(loa%d)'):format(n) return ({'error(', '\"x\")'})[n] end) return select(2, pcall(f)) => (load):1: x
         collectgarbage('setpause', 0) collectgarbage('setstepmul', 0) collectgarbage() return select(2, pcall(loadstring('local a, b = \"abcde\", \"fghij\" error(\"x\")', '=name\\0rest'))) => name:1: x",
    );
}

#[test]
fn a_source_too_long_for_the_lexer_is_refused_cve_2025_46819() {
    let mut source = vec![b'='; (128 << 20) + 1];
    source[0] = b'[';
    let reply = eval(
        &mut ScriptCache::new(),
        &mut TestHost::default(),
        "return select(2, loadstring(ARGV[1], 'name'))",
        &[&source],
    );
    assert_eq!(reply, "source code is too long");
}

#[test]
fn numbers_at_their_limits_overflow_nothing() {
    // CVE-2025-46817, CVE-2024-31449, CVE-2015-8080 and CVE-2020-14147, CVE-2018-11219, CVE-2018-11218.
    check(
        "return unpack({}, -2^31, 2^31 - 1) => -too many results to unpack
         return unpack({1}, -2^31) => -too many results to unpack
         return select('#', unpack({}, 2^31 - 2, 2^31 - 1)) => 2
         return {select('#', pcall(unpack, {}, 1, 99)), select('#', xpcall(function() return unpack({}, 1, 99) end, type))} => [100, 100]
         return bit.tohex(255, -2^31) => 000000FF
         return struct.pack('I2147483648', 1) => -integral size overflow
         return struct.unpack('bc0', '\\255') => -data string too short
         return struct.unpack('b', 'a', -2^63) => -data string too short
         return #cmsgpack.pack(unpack({}, 1, 7000)) => 7000
         return cmsgpack.unpack(('\\1'):rep(9000)) => -too many return values
         return cmsgpack.unpack('\\219\\255\\255\\255\\255') => -Missing bytes
         return cmsgpack.unpack('\\221\\255\\255\\255\\255') => -Missing bytes",
    );
}

#[test]
fn recursion_and_nesting_end_in_errors() {
    // CVE-2021-32626 and CVE-2014-5461 overran Lua's stack.
    check(
        "local function f() return 1 + f() end return f() => -stack overflow
         local function f() string.gsub('a', 'a', f) end f() => -stack overflow
         local function f() coroutine.wrap(f)() end f() => -stack overflow
         local function f() xpcall(error, f) end f() return 1 => 1
         local t = setmetatable({}, {__index = function(t, k) return t[k] end}) return t.x => -stack overflow
         return (loadstring('return ' .. ('('):rep(1000) .. '1' .. (')'):rep(1000))) => nil
         return ('a'):rep(300000):find(('a?'):rep(300000)) => -pattern too complex
         return ('a?'):rep(300000):find(('a?'):rep(300000), 1, true) => 1
         return #('a'):rep(2000):match(('a?'):rep(2000)) => 2000
         local c = cjson.new() c.decode_max_depth(2^30) return c.decode(('['):rep(100000)) => -too many nested data structures (2001)
         local c, t = cjson.new(), {} c.encode_max_depth(2^30) t.t = t return c.encode(t) => -excessive nesting
         return cmsgpack.unpack(('\\145'):rep(100000)) => -stack overflow
         return redis.call('RAW', ('*1\\r\\n'):rep(100000)) => -reached lua stack limit
         local names = {} for i = 1, 190 do names[i] = 'p' .. i end return coroutine.wrap(loadstring('return function(' .. table.concat(names, ',') .. ', ...) return select(\"#\", ...) end')())() => 0",
    );
    let (mut cache, mut reply) = (ScriptCache::new(), Reply::new());
    let script = cache.load(b"local t = {} t[1] = t return t").unwrap();
    script.run(&mut TestHost::default(), &[""; 0], &[""; 0], &mut reply);
    assert!(reply.contiguous().ends_with(b"*1\r\n-ERR reached lua stack limit\r\n"));
}

#[test]
fn memory_runs_out_as_an_error_and_comes_back() {
    // CVE-2022-24834 overflowed the sizes of the buffers for JSON and MessagePack.
    check(
        "local s = 'x' while true do s = s .. s end => -not enough memory
         return ('x'):rep(2^30) => -not enough memory
         local t = {} for i = 1, 1e9 do t[i] = {} end => -not enough memory
         local t = {} for i = 1, 1e9 do t[i] = redis.call('ECHO', i) end => -not enough memory
         local t = {'leaf'} for i = 1, 60 do t = {t, t} end return t => -not enough memory
         local t = {('x'):rep(999)} for i = 1, 60 do t = {t, t} end return cjson.encode(t) => -not enough memory
         local s = ('x'):rep(2^20) return cmsgpack.pack(s, s, s, s, s, s, s, s, s, s, s, s, s, s, s, s) => -not enough memory
         return cjson.encode(('\\0'):rep(3e6)) => -not enough memory
         return cjson.decode('[' .. ('[],'):rep(1e6) .. '1]') => -not enough memory
         return struct.pack('!1073741824' .. ('bi32'):rep(2), 1, 1, 1, 1):len() => 128
         local s = ('x'):rep(2^20) return load(function() return s end) => -not enough memory
         return {pcall(string.rep, 'x', 2^30), #('y'):rep(4e6)} => [nil, 4000000]
         return collectgarbage('count') < 9000 => 1",
    );
}

#[test]
fn an_error_of_any_type_is_one_reply() {
    // CVE-2022-24736 was an error that the server did not expect.
    check(
        "error({}) => -ERR unknown error
         error() => -ERR nil
         error(pairs) => -ERR function
         error(setmetatable({}, {__index = error, __newindex = error})) => -ERR unknown error
         error({err = 'CODE one\\r\\n+two'}) => -CODE one  +two
         coroutine.yield() => -attempt to yield",
    );
}

#[test]
fn nothing_outlasts_a_stop() {
    let mut cache = ScriptCache::new();
    for source in [
        "while true do end",
        "while true do pcall(function() while true do end end) end",
        "local function spin() while true do end end while true do xpcall(spin, spin) end",
        "xpcall(error, function() while true do end end) while true do end",
        "coroutine.resume(coroutine.create(function() while true do end end)) redis.call('ECHO', 1)",
        "local function tree(n) for i = 1, n do coroutine.wrap(tree)(n - 1) end end tree(50)",
        "load(function() while true do end end) while true do end",
        "table.sort({1, 2}, function() while true do end end)",
    ] {
        let mut host = TestHost { patience: Some(3), ..TestHost::default() };
        let reply = eval(&mut cache, &mut host, source, &[]);
        assert!(reply.starts_with("-ERR Script killed by user"), "{source} gave {reply}");
        assert_eq!(host.commands, [""; 0], "{source}");
        assert_eq!(
            eval(&mut cache, &mut TestHost::default(), "for i = 1, 1e5 do end return 1", &[]),
            "1"
        );
    }
}

#[test]
fn a_weak_table_that_shrinks_while_it_is_written_is_still_one_reply() {
    // The collector works at every step, and so clears the values while the map is being written.
    let source = "local result, strong = {map = setmetatable({}, {__mode = 'v'})}, {}
        for i = 1, 5000 do strong[i] = {} result.map[i] = strong[i] end
        collectgarbage('setpause', 0) collectgarbage()
        return result";
    let reply = eval(&mut ScriptCache::new(), &mut TestHost::default(), source, &[]);
    assert!((1..5000).contains(&reply.matches("[]").count()), "some of the entries are left");
}

#[test]
fn memory_may_run_out_under_more_results_than_a_call_has_room_for() {
    // The messages of three errors, which are kept, take the interpreter over its limit.
    let source = format!(
        "local name, threads, kept = ('x'):rep(29e5), {{}}, {{0, 0, 0}}
        for i, key in ipairs({{name, name:sub(2), name:sub(3)}}) do
            threads[i] = coroutine.create(function() return _G[key] end)
        end
        local function many(depth)
            if depth > 0 then return {} many(depth - 1) end
            collectgarbage()
            for i = 1, 3 do local _, message = coroutine.resume(threads[i]) kept[i] = message end
        end
        return (pcall(many, 90))",
        "1, ".repeat(100)
    );
    let mut cache = ScriptCache::new();
    cache.set_memory_limit(16 << 20);
    assert_eq!(eval(&mut cache, &mut TestHost::default(), &source, &[]), "1");
}

#[test]
fn no_table_is_filled_until_lua_raises() {
    #[derive(Clone, Copy)]
    struct Empty;
    impl AsRef<[u8]> for Empty {
        fn as_ref(&self) -> &[u8] {
            b""
        }
    }
    check(
        r"return redis.call('RAW', '*67108865\r\n') => -table overflow
          return redis.call('RAW', '%67108865\r\n') => -table overflow",
    );
    let (script, mut reply) = (ScriptCache::new().load(b"return 1").unwrap(), Reply::new());
    script.run(&mut TestHost::default(), &[""; 0], &[Empty; (1 << 26) + 1], &mut reply);
    assert!(reply.contiguous().starts_with(b"-ERR Too many keys or arguments"));
}
