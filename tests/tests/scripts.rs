//! `EVAL` and `SCRIPT` in a whole server. The `scripting` crate tests Lua itself.

use std::fs;

use kermes_tests::{Connection, Server, check, wait_until};

const GET_SHA: &str = "4e6d8fc8bb01276962cce5371fa795a7763657ae";

/// Starts `script` on a connection of its own, and waits until `other` is told `BUSY`.
fn start_slow(server: &Server, other: &mut Connection, script: &str) -> Connection {
    other.check("CONFIG SET busy-reply-threshold 1");
    let mut runner = server.connect();
    runner.send_args(&["EVAL", script, "0"]);
    wait_until("the script is busy", || other.call("PING").starts_with("-BUSY"));
    runner
}

/// The words of the commands in the incremental log.
fn logged(server: &Server) -> String {
    let log = fs::read_to_string(server.folder().join("appendonlydir/appendonly.aof.1.incr.aof"));
    let log = log.unwrap();
    log.lines().filter(|line| !line.starts_with(['*', '$', '#'])).collect::<Vec<_>>().join(" ")
}

#[test]
fn the_cache() {
    check(&format!(
        r#"SET k v
           EVALSHA {GET_SHA} 1 k                       => -NOSCRIPT No matching script. Please use EVAL.
           SCRIPT LOAD "return redis.call('get', KEYS[1])" => "{GET_SHA}"
           EVALSHA {upper} 1 k                         => "v"
           EVALSHA_RO {GET_SHA} 1 absent               => nil
           EVALSHA {GET_SHA} 2 k                       => -ERR Number of keys can't be greater than number of args
           EVALSHA {GET_SHA} -1                        => -ERR Number of keys can't be negative
           SCRIPT EXISTS {GET_SHA} other               => [1, 0]
           INFO memory                                 => ...number_of_cached_scripts:1...
           SCRIPT LOAD "return +"                      => -ERR Error compiling script (new function): user_script:1: unexpected symbol near '+'
           SCRIPT FLUSH LATER                          => -ERR SCRIPT FLUSH only support SYNC|ASYNC option
           SCRIPT FLUSH
           SCRIPT EXISTS {GET_SHA}                     => [0]
           SCRIPT KILL                                 => -NOTBUSY No scripts in execution right now."#,
        upper = GET_SHA.to_uppercase()
    ));
}

#[test]
fn commands_from_a_script() {
    check(
        r#"EVAL "redis.call('select', 1) return redis.call('set', 'undeclared', 1e15)" 0 => OK
           EXISTS undeclared                                 => 0
           EVAL "return redis.call('exists', 'undeclared')" 0 => 0
           SELECT 1
           EVAL "return redis.call('get', 'undeclared')" 0   => "1000000000000000"
           EVAL "redis.call('lpop', 'undeclared')" 0         => -WRONGTYPE ... script: ..., on @user_script:1.
           EVAL "return redis.call('blpop', 'list', 0)" 0    => nil
           EVAL "return redis.pcall('multi')" 0              => -ERR This Redis command is not allowed from script
           EVAL "return redis.pcall('get')" 0                => -ERR Wrong number of args calling Redis command from script
           EVAL "return redis.pcall('nope')" 0               => -ERR Unknown Redis command called from script
           EVAL_RO "return redis.pcall('publish', 'a', 'b')" 0 => -ERR Write commands are not allowed from read-only scripts.
           EVAL "return redis.call('mset', 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16, 17, 0.1)" 0 => OK
           MGET 1 17                                         => ["2", "0.1"]
           HSET h f v
           HELLO 3
           EVAL "return redis.call('hgetall', 'h')" 0        => ["f", "v"]
           EVAL "redis.setresp(3) return {redis.call('hgetall', 'h'), false}" 0 => [{"f": "v"}, false]
           EVAL "return {redis.call('hgetall', 'h'), false}" 0 => [["f", "v"], nil]"#,
    );
}

#[test]
fn time_stands_still() {
    check(
        r#"EVAL "redis.call('set', 'k', 1, 'px', 1) local before = redis.call('time') for i = 1, 3e6 do end return {redis.call('get', 'k'), redis.call('time')[2] == before[2]}" 0 => ["1", 1]
           GET k => nil"#,
    );
}

#[test]
fn an_error_is_counted_once() {
    check(
        r#"SET k v
           EVAL "return redis.call('lpop', 'k')" 0   => -WRONGTYPE ...
           EVAL "return redis.error_reply('MINE x')" 0 => -MINE x
           INFO errorstats   => "...errorstat_MINE:count=1\r\nerrorstat_WRONGTYPE:count=1\r\n"
           INFO commandstats => ...cmdstat_eval:calls=2,...,rejected_calls=0,failed_calls=2..."#,
    );
}

#[test]
fn flags_decide_what_runs_when_memory_is_full() {
    check(
        r##"SET k v
            CONFIG SET maxmemory 1
            EVAL "return redis.call('get', 'k')" 0                         => "v"
            EVAL "return redis.pcall('set', 'k', 1)" 0                     => -OOM ...
            EVAL "redis.call('del', 'k') return redis.call('set', 'k', 1)" 0 => OK
            EVAL "#!lua\nreturn 1" 0                                       => -OOM ...
            EVAL "#!lua flags=no-writes\nreturn 1" 0                       => 1
            EVAL "#!lua flags=allow-oom\nreturn redis.call('set', 'k', 2)" 0 => OK
            EVAL_RO "#!lua flags=allow-oom\nreturn 1" 0 => -ERR Can not execute a script with write flag using *_ro command.
            EVAL "#!lua flags=fast\nreturn 1" 0         => -ERR Unexpected flag in script shebang: fast
            EVAL "#!lua flags=no-writes\n\nerror('x')" 0 => -ERR user_script:3: x ..."##,
    );
}

#[test]
fn a_script_has_the_rights_of_its_caller() {
    check(
        r#"ACL SETUSER worker on nopass +@scripting +get +publish +acl ~jobs:*
           AUTH worker any
           EVAL "return redis.call('get', 'jobs:1')" 0  => nil
           EVAL "return redis.pcall('get', 'other')" 0  => -ERR ACL failure in script: No permissions to access a key
           EVAL "return redis.pcall('del', 'jobs:1')" 0 => -ERR ACL failure in script: User worker has no permissions to run the 'del' command
           ACL LOG 1 => [[..."context", "lua", "object", "del", "username", "worker"...
           EVAL "return 1" 1 other => -NOPERM ...
           EVAL "local may = redis.acl_check_cmd return {may('get', 'jobs:1'), may('get', 'other'), may('acl', 'whoami')}" 0 => [1, nil, 1]"#,
    );
}

#[test]
fn a_client_that_tracks_hears_of_what_its_script_read() {
    let server = Server::start(&[]);
    let mut reader = server.connect();
    reader.check("HELLO 3\nCLIENT TRACKING ON\nEVAL \"return redis.call('get', 'k')\" 0 => nil");
    server.connect().check(r#"EVAL "redis.call('set', 'k', 1)" 0"#);
    reader.check(r#"=> >["invalidate", ["k"]]"#);
}

#[test]
fn a_pause_of_writes_holds_back_only_what_may_write() {
    let server = Server::start(&[]);
    let (mut admin, mut writer) = (server.connect(), server.connect());
    admin.check("CLIENT PAUSE 600000 WRITE");
    writer.send(r#"EVAL "return 1" 0"#);
    wait_until("the script waits", || admin.info("blocked_clients") == "1");
    admin.check(
        r##"EVAL "#!lua flags=no-writes\nreturn 2" 0 => 2
            EVAL_RO "return 3" 0 => 3
            CLIENT UNPAUSE"##,
    );
    assert_eq!(writer.receive(), "1");
}

#[test]
fn monitors_see_a_script_and_then_its_commands() {
    let server = Server::start(&[]);
    let mut monitor = server.connect();
    monitor.check("MONITOR => OK");
    server.connect().check(r#"EVAL "return redis.call('ping')" 0 => PONG"#);
    monitor.check(
        r#"=> ... [0 127.0.0.1:...] "EVAL" ...
           => ... [0 lua] "ping""#,
    );
}

#[test]
fn the_log_gets_effects_and_not_the_script() {
    let server = Server::start(&["--appendonly", "yes", "--appendfsync", "always"]);
    server.connect().check(
        r#"EVAL "redis.call('sadd', 's', 'a', 'b') redis.set_repl(redis.REPL_NONE) redis.call('incr', 'local') redis.set_repl(redis.REPL_AOF) redis.call('incrbyfloat', 'n', 1.5) error('late')" 0 => -ERR ...
           EVAL "redis.call('get', 'n') redis.set_repl(redis.REPL_NONE)" 0
           EVAL "redis.call('del', 's')" 0"#,
    );
    assert_eq!(logged(&server), "MULTI SELECT 0 sadd s a b SET n 1.5 KEEPTTL EXEC del s");
}

#[test]
fn a_slow_script_that_has_not_written_can_be_killed() {
    let server = Server::start(&[]);
    let mut other = server.connect();
    let mut runner =
        start_slow(&server, &mut other, "while true do pcall(redis.call, 'get', 'k') end");
    runner.send("PING");
    other.check(
        "MULTI         => OK
         GET k         => -BUSY Redis is busy running a script. You can only call SCRIPT KILL or SHUTDOWN NOSAVE.
         DISCARD       => OK
         FUNCTION KILL => -BUSY ...
         SHUTDOWN      => -BUSY ...
         SCRIPT KILL   => OK",
    );
    runner.check("=> -ERR Script killed by user with SCRIPT KILL...\n=> PONG");
    other.check(r#"EVAL "return 1" 0 => 1"#);
}

#[test]
fn a_script_goes_on_when_its_client_has_gone() {
    let server = Server::start(&[]);
    let mut other = server.connect();
    drop(start_slow(&server, &mut other, "while true do end"));
    other.check("PING => -BUSY ...\nSCRIPT KILL => OK");
    wait_until("the client is freed", || {
        other.call("INFO clients").contains("connected_clients:1\\r")
    });
}

#[test]
fn half_a_script_is_never_saved() {
    let mut server = Server::start(&["--appendonly", "yes", "--save", "3600 1"]);
    let mut other = server.connect();
    other.check("SET before 1");
    let _runner = start_slow(&server, &mut other, "redis.call('set', 'half', 1) while true do end");
    server.signal("TERM");
    other.check("SCRIPT KILL => -UNKILLABLE ...\nPING => -BUSY ...");
    other.send("SHUTDOWN NOSAVE");
    assert!(server.wait_for_exit().success());
    assert!(!server.folder().join("dump.rdb").exists());
    server.started().connect().check(r#"MGET before half => ["1", nil]"#);
}

#[test]
fn limits_are_errors_and_the_server_goes_on() {
    check(
        r#"CONFIG SET script-memory-limit 8mb client-output-buffer-limit "normal 100000 0 0"
           EVAL "return #string.rep('x', 2^24)" 0 => -ERR Error running script ..., not enough memory
           SCRIPT FLUSH
           EVAL "return #string.rep('x', 2^24)" 0 => -ERR Error running script ..., not enough memory
           CONFIG SET script-memory-limit 0
           EVAL "return #string.rep('x', 2^24)" 0 => 16777216
           SADD s a
           EVAL "return {redis.pcall('srandmember', 's', -1e9), redis.call('scard', 's')}" 0 => [-ERR The reply to 'srandmember' is too long, 1]
           EVAL "return redis.call('scard', 's')" 0 => 1
           DEBUG SET-DISABLE-DENY-SCRIPTS 1
           EVAL "redis.call('script', 'flush') return redis.pcall('eval', 'return 1', 0)" 0 => -ERR A script cannot be run from inside another"#,
    );
}

#[test]
fn a_script_that_was_meant_to_be_undone_is_not_run() {
    check(
        r#"SCRIPT DEBUG YES                     => -ERR The Lua debugger is not supported...
           EVAL "return redis.call('incr', 'n')" 0 => -ERR The Lua debugger is not supported...
           SCRIPT DEBUG NO                      => OK
           EVAL "return redis.call('incr', 'n')" 0 => 1
           SCRIPT DEBUG SYNC                    => The Lua debugger is not supported...
           EVAL "return redis.call('incr', 'n')" 0 => 2"#,
    );
}
