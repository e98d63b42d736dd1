//! Whole numbers keep their digits in scripts, and what was written for Valkey or Redis 8 runs.

use kermes_tests::{Server, binary, check, real_binary};

#[test]
fn cjson_keeps_the_digits_of_whole_numbers() {
    check(
        r#"
        EVAL "return cjson.encode(cjson.decode(ARGV[1]))" 0 '{"id":1700000000123456}' => "{\"id\":1700000000123456}"
        EVAL "return cjson.encode({2^53, -2^53, 1e14, 2^53 + 2, 1e14 + 0.5, 0.1})" 0 => "[9007199254740992,-9007199254740992,100000000000000,9.007199254741e+15,1e+14,0.1]"
        EVAL "return cjson.encode({[1700000000123456] = 1})" 0 => "{\"1700000000123456\":1}"
        EVAL "cjson.encode_number_precision() return cjson.new().encode(2^50)" 0 => "1125899906842624"
        EVAL "local own = cjson.new() own.encode_number_precision(14) return {own.encode(2^50), cjson.encode(2^50)}" 0 => ["1.1258999068426e+15", "1125899906842624"]
        EVAL "cjson.encode_number_precision(3) return cjson.encode(12345)" 0 => "1.23e+04"
        # That was another script's choice.
        EVAL "return cjson.encode({12345, 1234.5})" 0 => "[12345,1234.5]"
        EVAL "cjson.decode_max_depth(1) return cjson.decode_max_depth()" 0 => 1
        EVAL "return cjson.decode('[[7]]')" 0 => [[7]]
        "#,
    );
}

#[test]
fn other_ways_to_text_keep_them_too() {
    check(
        r#"
        EVAL "return {tostring(2^50), tostring(-2^53), tostring(2^60), tostring(0.5)}" 0 => ["1125899906842624", "-9007199254740992", "1.1529215046068e+18", "0.5"]
        EVAL "return string.format('%s %d %.1f %x', 2^50, 2^50, 2^50, 2^50)" 0 => "1125899906842624 1125899906842624 1125899906842624.0 4000000000000"
        EVAL "local t = {'a', 2^50, 3} return {table.concat(t, ':'), table.concat(t, ':', 2), table.concat(t, ':', 1, 2), type(t[2])}" 0 => ["a:1125899906842624:3", "1125899906842624:3", "a:1125899906842624", "number"]
        EVAL "return table.concat({'a', 'b'}, 2^50)" 0 => "a1125899906842624b"
        EVAL "return table.concat({2^50, {}})" 0 => -...invalid value (table) at index 2...
        EVAL "return struct.pack('c0', 2^50)" 0 => "1125899906842624"
        EVAL "return redis.sha1hex(2^50) == redis.sha1hex('1125899906842624')" 0 => 1
        EVAL "redis.call('SET', 'k', cmsgpack.unpack(cmsgpack.pack(2^53 - 1))) return redis.call('GET', 'k')" 0 => "9007199254740991"
        "#,
    );
}

const LIBRARY: &str = "#!lua name=jobs
    local about = {server.SERVER_NAME, server.VALKEY_VERSION, server.VALKEY_VERSION_NUM}
    server.register_function('add', function(keys) return server.call('INCR', keys[1]) end)
    redis.register_function('clock', function() return server.status_reply(type(os.clock())) end)";
const USES: &str = "FCALL add 1 n => 1\n FCALL clock 0 => number";

#[test]
fn server_is_another_name_for_redis() {
    let server = Server::start(&[]);
    let mut client = server.connect();
    client.call_args(&["FUNCTION", "LOAD", LIBRARY]);
    client.check(USES);
    client.check(
        r##"
        EVAL "return {server == redis, server.call('GET', 'n'), os.clock() > 0}" 0 => [1, "1", 1]
        EVAL "server.call = nil" 0 => -...Attempt to modify a readonly table...
        EVAL "os.clock = nil" 0 => -...Attempt to modify a readonly table...
        EVAL "return os.execute == nil and next(os, 'clock') == nil" 0 => 1
        FUNCTION LOAD "#!lua name=early\nserver.call('PING')" => -...nonexistent global variable 'call'...
        "##,
    );
}

#[test]
fn cjson_can_remember_that_an_empty_table_was_an_array() {
    check(
        r#"
        EVAL "return cjson.encode(cjson.decode('[[], {}]'))" 0 => "[{},{}]"
        EVAL "cjson.decode_array_with_array_mt(true) return cjson.encode(cjson.decode('[[], {}]'))" 0 => "[[],{}]"
        "#,
    );
}

#[test]
#[ignore = "needs Valkey"]
fn a_library_from_valkey_runs_after_a_dump_and_after_a_sync() {
    let valkey = Server::prepare(real_binary("KERMES_VALKEY_9", "valkey-server"), &[]).started();
    let mut client = valkey.connect();
    client.call_args(&["FUNCTION", "LOAD", LIBRARY]);
    client.check("CONFIG SET repl-diskless-sync-delay 0\n SAVE");

    let loader = Server::prepare(binary("redis-server"), &[]);
    std::fs::copy(valkey.folder().join("dump.rdb"), loader.folder().join("dump.rdb")).unwrap();
    loader.started().connect().check(USES);

    let replica = Server::start(&["--replicaof", "127.0.0.1", &valkey.port().to_string()]);
    let mut on_replica = replica.connect();
    on_replica.wait_for_info("master_link_status", "up");
    on_replica.check("REPLICAOF NO ONE");
    on_replica.check(USES);
}
