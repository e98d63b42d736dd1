//! The directives, figures and corrections that Redis 8 and Valkey have added to what 7.2 has.

use std::fs;
use std::io::Write;
use std::net::TcpStream;
use std::os::unix::fs::MetadataExt;
use std::process::Command;

use kermes_tests::{Server, binary, check, wait_until};

#[test]
fn an_import_keeps_expired_keys_for_its_source_alone() {
    let server = Server::start(&[]);
    let (mut source, mut other) = (server.connect(), server.connect());
    source.check(
        r#"
        CLIENT IMPORT-SOURCE ON     => -ERR Server is not in import mode
        CONFIG SET import-mode yes
        CLIENT IMPORT-SOURCE ON     => OK
        CLIENT INFO                 => "... flags=I ..."
        SET n 1 PXAT 1
        HSETEX h PXAT 1 FIELDS 1 f v
        "#,
    );
    other.check("GET n => nil\n HGET h f => nil\n DBSIZE => 2");
    source.check(
        r#"
        INCR n                                   => 2
        EVAL "return redis.call('get', 'n')" 0   => "2"
        HGET h f                                 => "v"
        RESET
        GET n                                    => nil
        CLIENT IMPORT-SOURCE ON
        CONFIG SET import-mode no
        GET n                                    => nil
        "#,
    );
    wait_until("both keys are gone", || other.call("DBSIZE") == "0");
}

#[test]
fn a_write_that_meets_an_expired_key_during_an_import_is_replayed_alike() {
    let server = Server::start(&["--import-mode", "yes", "--appendonly", "yes"]);
    let mut client = server.connect();
    client.check("SADD old a\n SADD live b\n PEXPIRE old 1");
    wait_until("it is hidden", || client.call("EXISTS old") == "0");
    client.check("SUNIONSTORE sum old live => 1\n DEBUG LOADAOF\n SCARD sum => 1");
}

#[test]
fn an_import_evicts_nothing() {
    check(
        "
        SET a 1
        CONFIG SET import-mode yes maxmemory-policy allkeys-lru maxmemory 1
        SET b 1                    => -OOM ...
        DBSIZE                     => 1
        CONFIG SET import-mode no
        DBSIZE                     => 0
        ",
    );
}

#[test]
fn the_reported_version_can_be_set() {
    let server = Server::start(&["--redis-version", "6.2.14"]);
    let mut client = server.connect();
    assert_eq!(client.info("redis_version"), "6.2.14");
    client.check("CONFIG SET redis-version 9.0.0\n HELLO => [..., \"version\", \"9.0.0\", ...]");
    for bad in ["8.8", "8.8.0.1", "8..0", "8.+8.0", "8.256.0", r#""8.8.0\r\n""#] {
        client.check(&format!("CONFIG SET redis-version {bad} => -ERR ... three numbers ..."));
    }
}

#[test]
fn servers_with_one_hash_seed_scan_alike() {
    let first_page = |seed| {
        let server = Server::start(&["--hash-seed", seed]);
        let mut client = server.connect();
        client.check("CONFIG SET activerehashing no\n DEBUG POPULATE 500");
        client.call("SCAN 0 COUNT 30")
    };
    assert_eq!(first_page("one"), first_page("one"));
    assert_ne!(first_page("one"), first_page("another"));
}

#[test]
fn the_unix_socket_is_given_to_a_group() {
    // Anybody may give a file to a group of their own. The last is seldom the one that files get.
    let id = |option| {
        let output = String::from_utf8(Command::new("id").arg(option).output().unwrap().stdout);
        output.unwrap().split_whitespace().last().unwrap_or_default().to_owned()
    };
    let server = Server::start(&["--unixsocket", "socket", "--unixsocketgroup", &id("-Gn")]);
    assert_eq!(fs::metadata(server.folder().join("socket")).unwrap().gid().to_string(), id("-G"));

    let mut server = Server::prepare(
        binary("redis-server"),
        &["--unixsocket", "socket", "--unixsocketgroup", "no-such-one"],
    );
    assert!(server.try_start().is_err());
    assert!(server.log().contains("There is no such group"), "{}", server.log());
}

#[test]
fn connections_beyond_a_turns_quota_are_accepted_later() {
    let server = Server::start(&["--max-new-connections-per-cycle", "1"]);
    let mut client = server.connect();
    client.send("DEBUG SLEEP 0.05");
    let mut others: Vec<_> = (0..20).map(|_| server.connect()).collect();
    others.iter_mut().for_each(|other| other.check("PING => PONG"));
}

#[test]
fn a_short_damaged_tail_of_the_aof_may_be_cut() {
    for (limit, starts) in [("8", false), ("9", true)] {
        let mut server =
            Server::start(&["--appendonly", "yes", "--aof-load-corrupt-tail-max-size", limit]);
        server.connect().check("SET k v");
        server.kill();
        let path = server.folder().join("appendonlydir/appendonly.aof.1.incr.aof");
        fs::File::options().append(true).open(path).unwrap().write_all(b"garbage\r\n").unwrap();
        assert_eq!(server.try_start().is_ok(), starts, "{}", server.log());
        if starts {
            server.connect().check("GET k => \"v\"");
            assert!(server.log().contains("because aof-load-corrupt-tail-max-size is enabled"));
        }
    }
}

#[test]
fn a_nested_scan_can_leave_expired_keys_alone() {
    check(
        r#"
        DEBUG SET-ACTIVE-EXPIRE 0
        CONFIG SET lazyexpire-nested-arbitrary-keys no
        MSETEX 1 old v PXAT 1
        EVAL "redis.call('randomkey') return redis.call('scan', 0)" 0  => ["0", []]
        DBSIZE  => 1
        SCAN 0  => ["0", []]
        DBSIZE  => 0
        "#,
    );
}

#[test]
fn a_client_has_its_own_counts() {
    let server = Server::start(&[]);
    let (mut client, mut observer) = (server.connect(), server.connect());
    client.check("WATCH a b\n CLIENT CAPA redirect\n EVAL \"return redis.call('ping')\" 0");
    observer.check(
        r#"
        WATCH a
        CLIENT LIST CAPA r => "... watch=2 ... tot-net-out=17 tot-cmds=4 ... avg-pipeline-len-sum=3 avg-pipeline-len-cnt=3 capa=r\n"
        "#,
    );
    assert_eq!(["watching_clients", "total_watched_keys"].map(|it| observer.info(it)), ["2", "2"]);
    client.check("SUBSCRIBE a b => ...\n => ...");
    assert_eq!(observer.info("pubsub_clients"), "1");
}

#[test]
fn a_reply_may_be_the_last_to_hold_a_value() {
    let server = Server::start(&[]);
    let (mut idler, mut client) = (server.connect(), server.connect());
    client.call_args(&["SET", "big", &"x".repeat(32 << 20)]);
    idler.send("GET big");
    client.wait_for_info("mem_clients_normal_shared", &(32 << 20).to_string());
    assert_eq!(client.info("mem_clients_normal_unshared"), "0");
    client.check("DEL big");
    client.wait_for_info("mem_clients_normal_unshared", &(32 << 20).to_string());

    drop(idler);
    client.wait_for_info("mem_clients_normal_shared", "0");
    client.check("DEBUG REPLY-COPY-AVOIDANCE 0");
    client.call_args(&["SET", "big", &"x".repeat(32 << 20)]);
    let mut idler = server.connect();
    idler.send("GET big");
    wait_until("it is copied", || {
        client.info("mem_clients_normal").parse::<u64>().unwrap() > 16 << 20
    });
    assert_eq!(client.info("mem_clients_normal_shared"), "0");
}

#[test]
fn info_tells_of_pauses_slow_calls_and_who_deleted_a_key() {
    let server = Server::start(&[]);
    let mut client = server.connect();
    client.check("CLIENT PAUSE 1000000 WRITE");
    assert_eq!(
        ["paused_reason", "paused_actions"].map(|it| client.info(it)),
        ["client_pause", "write"]
    );
    assert!((1..=1_000_000).contains(&client.info("paused_timeout_milliseconds").parse().unwrap()));
    client.check("CLIENT UNPAUSE\n DEBUG SLEEP 0.02");
    assert_eq!(client.info("paused_actions"), "none");
    assert!(client.info("cmdstat_debug").contains(",slowlog_count=1,slowlog_time_ms_sum="));
    assert!(client.info("slowlog_commands_time_ms_max").parse::<f64>().unwrap() >= 20.0);

    client.check("DEBUG SET-ACTIVE-EXPIRE 0\n MSETEX 2 a 1 b 1 PXAT 1\n GET a => nil");
    client.check("HSETEX h PX 1 FIELDS 1 f v\n DEBUG SET-ACTIVE-EXPIRE 1");
    client.wait_for_info("expired_keys", "2");
    client.wait_for_info("expired_subkeys_active", "1");
    assert_eq!(client.info("expired_keys_active"), "1");
}

#[test]
fn replies_that_redis_8_has_changed() {
    check(
        r#"
        DEBUG SET-ACTIVE-EXPIRE 0
        SET k 1
        OBJECT REFCOUNT k     => 1
        SET k 2 PXAT 1 GET    => "1"
        SET other 2 EXAT 1    => OK
        DBSIZE                => 0
        INFO stats            => "...expired_keys:2\r\n..."
        SCAN ""               => -ERR invalid cursor
        SCAN -1               => -ERR invalid cursor
        SCAN " 0"             => ["0", []]
        nosuch                => -ERR unknown command 'nosuch'
        EVAL "return redis.call('waitaof', 0, 1, 0)" 0  => [0, 0]
        EVAL "return redis.acl_check_cmd('eval')" 0     => -ERR Wrong number of args for redis.acl_check_cmd()...
        "#,
    );
}

#[test]
fn a_client_that_has_not_logged_in_cannot_pile_up_replies() {
    let server = Server::start(&["--requirepass", "secret"]);
    let mut stranger = TcpStream::connect(("127.0.0.1", server.port())).unwrap();
    let requests = b"GET k\r\n".repeat(1000);
    assert!((0..10_000).any(|_| stranger.write_all(&requests).is_err()));
    let mut client = server.connect();
    client.check("AUTH secret");
    assert_eq!(client.info("client_output_buffer_limit_disconnections"), "1");
}

#[test]
fn a_tool_can_write_back_the_immutable_directives_that_redis_lacks() {
    check(
        r#"
        CONFIG SET unixsocketgroup "" hash-seed "" mptcp no rdma-rx-size 1048576  => OK
        CONFIG SET server-cpulist "" io-threads-do-reads no                       => OK
        CONFIG SET hash-seed other  => -ERR ... can't set immutable config
        CONFIG SET databases 16     => -ERR ... can't set immutable config
        "#,
    );
}

#[test]
fn a_big_flush_answers_when_a_helper_thread_has_freed_its_keys() {
    let server = Server::start(&["--appendonly", "yes"]);
    let mut client = server.connect();
    client.check("DEBUG POPULATE 20000\n SET logged 1");
    client.send_raw(b"FLUSHALL\r\nINFO memory\r\nSET after 1\r\n");
    client.check(
        r#"
        => OK
        => "...lazyfree_pending_objects:0\r\nlazyfreed_objects:20001\r\n..."
        => OK
        DEBUG LOADAOF
        KEYS *  => ["after"]
        DEBUG POPULATE 20000
        MULTI
        FLUSHALL
        EXEC    => [OK]
        "#,
    );
    assert_eq!(client.info("lazyfreed_objects"), "20001");
}

#[test]
fn what_follows_a_big_flush_runs_although_its_client_has_hung_up() {
    let server = Server::start(&[]);
    let mut client = server.connect();
    client.check("DEBUG POPULATE 100000");
    server.connect().send_raw(b"FLUSHALL\r\nSET after 1\r\n");
    wait_until("the rest has run", || client.call("EXISTS after") == "1");
    client.wait_for_info("connected_clients", "1");
}

#[test]
fn a_scan_deletes_only_the_expired_keys_that_match() {
    check(
        r#"
        DEBUG SET-ACTIVE-EXPIRE 0
        MSETEX 2 a 1 b 1 PXAT 1
        SCAN 0 MATCH a  => ["0", []]
        DEBUG SET-ALLOW-ACCESS-EXPIRED 1
        KEYS *          => ["b"]
        "#,
    );
}

#[test]
fn a_slow_log_without_room_uses_up_no_numbers() {
    check(
        r#"
        CONFIG SET slowlog-max-len 0 slowlog-log-slower-than 0
        PING
        CONFIG SET slowlog-max-len 5
        SLOWLOG GET 1  => [[0, ...
        "#,
    );
}

#[test]
fn a_server_without_a_password_says_whom_it_admits() {
    for (options, expected) in [
        (&[][..], Some("any local client.")),
        (
            &["--protected-mode", "no", "--bind", "127.0.0.1"],
            Some("the configured network interface."),
        ),
        (&["--requirepass", "secret"], None),
    ] {
        let log = Server::start(options).log();
        let warning = log.lines().find(|line| line.contains("does not require authentication"));
        assert_eq!(warning.map(|line| line.ends_with(expected.unwrap())), expected.map(|_| true));
    }
}
