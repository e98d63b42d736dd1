//! `FUNCTION` and `FCALL`.

use std::fs;

use kermes_tests::{Connection, Frame, Server, wait_until};

const COUNTERS: &str = "#!lua name=counters
local calls = 0
redis.register_function('bump', function(keys, args)
    calls = calls + 1
    return {redis.call('incrby', keys[1], args[1]), calls}
end)
redis.register_function{
    function_name = 'peek', description = 'Reads', flags = {'no-writes'},
    callback = function(keys) return redis.call('get', keys[1]) end,
}";

fn with_counters(server: &Server) -> Connection {
    let mut client = server.connect();
    assert_eq!(client.call_args(&["FUNCTION", "LOAD", COUNTERS]), Frame::Bulk(b"counters".into()));
    client
}

fn dump(client: &mut Connection) -> Vec<u8> {
    let Frame::Bulk(payload) = client.call_args(&["FUNCTION", "DUMP"]) else { panic!("no dump") };
    payload
}

fn restore(client: &mut Connection, payload: &[u8], policy: &str) -> String {
    client.send_args(&[b"FUNCTION", &b"RESTORE"[..], payload, policy.as_bytes()]);
    client.receive()
}

#[test]
fn calling() {
    with_counters(&Server::start(&[])).check(
        r#"FCALL bump 1 n 5     => [5, 1]
           FCALL BUMP 1 n 5     => [10, 2]
           FCALL bump 1 n x     => -ERR value is not an integer or out of range script: bump, on @user_function:5.
           FCALL_RO peek 1 n    => "10"
           FCALL_RO bump 1 n 5  => -ERR Can not execute a script with write flag using *_ro command.
           FCALL bump x         => -ERR Bad number of keys provided
           FCALL nope 0         => -ERR Function not found
           FLUSHALL
           SCRIPT FLUSH
           CONFIG SET maxmemory 1
           FCALL bump 1 n 5     => -OOM ...
           FCALL peek 1 n       => nil"#,
    );
}

#[test]
fn managing() {
    with_counters(&Server::start(&[])).check(
        r##"FUNCTION LIST LIBRARYNAME C* => [["library_name", "counters", "engine", "LUA", "functions", [...["name", "peek", "description", "Reads", "flags", [no-writes]]...]]]
            FUNCTION LIST LIBRARYNAME x* => []
            FUNCTION LIST WITHCODE       => [[..., "library_code", "#!lua name=counters\n..."]]
            FUNCTION STATS => ["running_script", nil, "engines", ["LUA", ["libraries_count", 1, "functions_count", 2]]]
            FUNCTION LOAD "return 1"                       => -ERR Missing library metadata
            FUNCTION LOAD "#!js name=a\n"                  => -ERR Engine 'js' not found
            FUNCTION LOAD "#!lua name=a\n"                 => -ERR No functions registered
            FUNCTION LOAD "#!lua name=counters\n"          => -ERR Library 'counters' already exists
            FUNCTION LOAD "#!lua name=a\nredis.call('ping')" => -ERR Error registering functions: ERR user_function:2: Script attempted to access nonexistent global variable 'call'
            FUNCTION LOAD "#!lua name=a\nwhile true do end" => -ERR Error registering functions: ERR FUNCTION LOAD timeout
            FUNCTION LOAD "#!lua name=a\nredis.register_function('peek', function() end)" => -ERR Function peek already exists
            FUNCTION LOAD REPLACE "#!lua name=counters\nredis.register_function('peek', function() return 1 end)" => "counters"
            FCALL bump 0             => -ERR Function not found
            FCALL peek 0             => 1
            FUNCTION DELETE counters => OK
            FUNCTION DELETE counters => -ERR Library not found"##,
    );
}

#[test]
fn dump_and_restore() {
    let server = Server::start(&[]);
    let client = &mut with_counters(&server);
    let mut payload = dump(client);
    assert_eq!(restore(client, &payload, "APPEND"), "-ERR Library counters already exists");
    assert_eq!(restore(client, &payload, "REPLACE"), "OK");
    client.check("FUNCTION FLUSH\nFUNCTION LIST => []");
    assert_eq!(restore(client, &payload, "APPEND"), "OK");
    payload[5] ^= 1;
    assert_eq!(
        restore(client, &payload, "FLUSH"),
        "-ERR DUMP payload version or checksum are wrong"
    );
    client.check("FCALL bump 1 n 1 => [1, 1]");
}

#[test]
fn libraries_survive_a_restart_from_every_kind_of_file() {
    for (options, command) in [
        (&[][..], "SAVE"),
        (&["--appendonly", "yes"], "PING"),
        (&["--appendonly", "yes"], "BGREWRITEAOF"),
        (&["--appendonly", "yes", "--aof-use-rdb-preamble", "no"], "BGREWRITEAOF"),
    ] {
        let mut server = Server::start(options);
        let mut client = with_counters(&server);
        client.check("FCALL bump 1 n 5");
        client.check(command);
        wait_until("the rewrite ends", || client.info("aof_rewrite_in_progress") == "0");
        server.kill();
        server.started().connect().check("FCALL bump 1 n 1 => [6, 1]");
    }
}

#[test]
fn a_reload_replaces_the_libraries() {
    with_counters(&Server::start(&[])).check(
        r##"SAVE
            FUNCTION LOAD "#!lua name=later\nredis.register_function('later', function() end)"
            DEBUG RELOAD NOSAVE
            FCALL later 0 => -ERR Function not found
            FCALL peek 1 n => nil"##,
    );
}

#[test]
fn a_slow_function_is_described_and_can_be_killed() {
    let server = Server::start(&["--busy-reply-threshold", "1"]);
    let (mut runner, mut other) = (server.connect(), server.connect());
    runner.check(r##"FUNCTION LOAD "#!lua name=a\nredis.register_function('spin', function() while true do end end)""##);
    runner.send("FCALL spin 0 x");
    wait_until("the function is busy", || other.call("PING").starts_with("-BUSY"));
    other.check(
        r#"FUNCTION STATS => ["running_script", ["name", "spin", "command", ["FCALL", "spin", "0", "x"], "duration_ms", ...
           SCRIPT KILL    => -BUSY Redis is busy running a script. You can only call FUNCTION KILL or SHUTDOWN NOSAVE.
           FUNCTION KILL  => OK"#,
    );
    runner.check("=> -ERR Script killed by user with SCRIPT KILL...");
}

#[test]
#[ignore = "needs Redis 7.2"]
fn payloads_and_dumps_pass_between_us_and_redis() {
    for we_are_source in [true, false] {
        let (ours, real) = (Server::start(&[]), Server::start_real(&[]));
        let (source, mut target) = if we_are_source { (ours, real) } else { (real, ours) };
        let mut client = with_counters(&source);
        assert_eq!(restore(&mut target.connect(), &dump(&mut client), "FLUSH"), "OK");
        target.connect().check("FCALL bump 1 n 2 => [2, 1]");

        client.check("SAVE");
        target.kill();
        fs::copy(source.folder().join("dump.rdb"), target.folder().join("dump.rdb")).unwrap();
        target.started().connect().check("FCALL bump 1 n 3 => [3, 1]");
    }
}

#[test]
fn an_error_does_not_end_with_the_line_ending_of_an_argument() {
    kermes_tests::check(r#"FUNCTION LOAD "junk\r\n" code => -ERR Unknown option given: junk"#);
}
