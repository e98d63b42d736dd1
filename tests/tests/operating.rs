//! What Redis 8 and Valkey give an operator beyond Redis 7.2.

use std::fs;

use kermes_tests::{Server, binary, wait_until};

const NO_DELAY: &[&str] = &["--repl-diskless-sync-delay", "0"];

#[test]
fn large_requests_and_replies_are_logged_without_secrets() {
    let server = Server::start(&["--slowlog-log-slower-than", "-1"]);
    let mut client = server.connect();
    let value = "v".repeat(1 << 20);
    client.call_args(&["SET", "big", &value]);
    client.call_args(&["GET", "big"]);
    client.call_args(&["AUTH", "nobody", &value]);
    client.check(
        r#"
        EVAL "return #redis.call('GET', 'big')" 0 => 1048576
        COMMANDLOG LEN slow             => 0
        COMMANDLOG GET -1 large-reply   => [[0, ..., 1048588, ["GET", "big"], "127.0.0.1:...", ""]]
        COMMANDLOG GET 1 large-request  => [[1, ..., ["AUTH", "(redacted)", "(redacted)"], ...]]
        COMMANDLOG GET 2 large-request  => [[1, ...], [0, ..., 1048610, ["SET", "big", "vvv... (1048448 more bytes)"], ...]]
        COMMANDLOG RESET large-request  => OK
        CONFIG SET commandlog-request-larger-than 49 commandlog-large-request-max-len 1
        COMMANDLOG GET 9 large-request  => [[..., ["CONFIG", ...]]
        SET k 12345678901234567890123
        SET k 1234567890123456789012
        COMMANDLOG GET 9 large-request  => [[..., 50, ["SET", "k", "12345678901234567890123"], ...]]
        COMMANDLOG LEN huge             => -ERR type should be one of the following: ...
        "#,
    );
}

#[test]
fn the_busiest_keys_are_found_among_many() {
    let server = Server::start(&[]);
    let mut client = server.connect();
    client.check("HOTKEYS GET => nil \n HOTKEYS START METRICS 2 NET CPU COUNT 2 => OK");
    for round in 0..10 {
        let cold = (0..1000).map(|number| format!("cold:{round}:{number}"));
        client.call_args(&["EXISTS".to_owned()].into_iter().chain(cold).collect::<Vec<_>>());
        client.check(
            "MULTI \n SET a 1 \n SET a 2 \n EXEC
             EVAL \"return redis.call('GET', 'a')\" 1 b",
        );
    }
    client.check(
        r#"
        HOTKEYS RESET => -ERR hotkey tracking session in progress, stop tracking first
        HOTKEYS STOP  => OK
        SET a 3
        HOTKEYS GET   => [["tracking-active", 0, ..., "by-cpu-time-us", ["...], "by-net-bytes", ["b", 710, "a", 640]]]
        HOTKEYS START METRICS 1 NET SLOTS 1 0 => -ERR SLOTS parameter cannot be used in non-cluster mode
        HOTKEYS START METRICS 1 NET DURATION 1
        "#,
    );
    client.wait_for_info("hotkeys-tracking-active", "0");
    client.check("HOTKEYS RESET => OK \n HOTKEYS GET => nil");
}

#[test]
fn clients_are_chosen_by_filters_and_by_their_opposites() {
    let server = Server::start(&[]);
    let [mut admin, mut worker, mut listener] = [(); 3].map(|()| server.connect());
    admin.check("CLIENT SETNAME admin");
    worker.check(
        "CLIENT SETNAME worker \n SELECT 3 \n CLIENT SETINFO lib-name py \n CLIENT CAPA redirect",
    );
    listener.check("CLIENT SETNAME listener \n CLIENT NO-EVICT on \n SUBSCRIBE news");
    let ids = format!("ID {} {}", admin.call("CLIENT ID"), worker.call("CLIENT ID"));
    for (filters, expected) in [
        ("NAME worker", "worker"),
        ("NOT-NAME worker SKIPME yes", "listener"),
        ("FLAGS Pe", "listener"),
        ("NOT-FLAGS P NOT-DB 3", "admin"),
        ("LIB-NAME py DB 3 CAPA r", "worker"),
        ("IP 127.0.0.1 USER default NOT-TYPE pubsub", "admin worker"),
        ("NOT-IP 127.0.0.1", ""),
        ("IDLE 100000", ""),
        (&format!("{ids} NOT-CAPA r"), "admin"),
        (&format!("NOT-{ids}"), "listener"),
    ] {
        let list = admin.call(&format!("CLIENT LIST {filters}"));
        let names: Vec<_> = list.split(' ').filter_map(|it| it.strip_prefix("name=")).collect();
        assert_eq!(names.join(" "), expected, "{filters}");
    }
    admin.check(
        "CLIENT LIST FLAGS Z      => -ERR Unknown flags found in the provided filter: Z
         CLIENT KILL NOT-DB 16    => -ERR NOT-DB number should be between 0 and 15
         CLIENT KILL NOT-IDLE 1   => -ERR syntax error
         CLIENT KILL NOT-NAME worker => 1",
    );
    assert!(listener.try_receive().is_none());
    worker.check("PING => PONG");
}

#[test]
fn a_replica_redirects_the_clients_that_can_follow() {
    let (primary, replica) = (Server::start(NO_DELAY), Server::start(&[]));
    let [mut client, mut waiting, mut queueing] = [(); 3].map(|()| replica.connect());
    client
        .check("READONLY => -ERR ...cluster support disabled \n CLIENT CAPA later redirect => OK");
    queueing.check("CLIENT CAPA redirect \n MULTI \n SET k v => QUEUED");
    waiting.check("CLIENT CAPA redirect");
    waiting.send("BLPOP jobs 0");
    client.wait_for_info("blocked_clients", "1");
    replica.follow(&primary);

    let redirect = format!("-REDIRECT 127.0.0.1:{}", primary.port());
    waiting.check(&format!("=> {redirect} \n PING => PONG"));
    queueing.check(&format!("EXEC => {redirect}"));
    client.check(&format!(
        "GET k => {redirect} \n READONLY \n GET k => nil \n SET k v => {redirect}"
    ));
    replica.connect().check("GET k => nil \n SET k v => -READONLY ...");
}

#[test]
fn a_cancelled_save_leaves_the_old_dump_and_refuses_no_write() {
    let mut server = Server::start(&["--save", "3600 1"]);
    let mut client = server.connect();
    client.check(
        "BGSAVE CANCEL => -ERR Background saving is currently not in progress or scheduled
         SET k old
         SAVE
         SET k new
         DEBUG POPULATE 100000
         CONFIG SET rdb-key-save-delay 10000
         BGSAVE
         BGSAVE CANCEL => Background saving cancelled
         SET k newer   => OK
         BGREWRITEAOF
         BGSAVE SCHEDULE => Background saving scheduled
         BGSAVE CANCEL   => Scheduled background saving cancelled",
    );
    assert_eq!(client.info("rdb_bgsave_in_progress"), "0");
    server.try_start().unwrap();
    server.connect().check("GET k => \"old\" \n DBSIZE => 1");
}

#[test]
fn a_cached_script_is_shown() {
    let server = Server::start(&[]);
    let mut client = server.connect();
    let digest = client.call("SCRIPT LOAD 'return 1'");
    client.check(&format!(
        "SCRIPT SHOW {digest} => \"return 1\"
         SCRIPT FLUSH
         SCRIPT SHOW {digest} => -NOSCRIPT No matching script."
    ));
}

#[test]
fn loading_the_acl_file_closes_only_the_clients_that_it_leaves_no_place_for() {
    let server = Server::prepare(binary("redis-server"), &["--aclfile", "users.acl"]);
    let path = server.folder().join("users.acl");
    fs::write(&path, "user kept on >pw ~* &* +@all\nuser gone on >pw +@all").unwrap();
    let server = server.started();
    let [mut kept, mut subscriber, mut gone] = [(); 3].map(|()| server.connect());
    kept.check("AUTH kept pw");
    subscriber.check("AUTH kept pw \n SUBSCRIBE news");
    gone.check("AUTH gone pw \n ACL LOAD => OK \n PING => PONG");

    fs::write(&path, "user kept on >pw ~a +@all").unwrap();
    kept.check("ACL LOAD => OK \n GET a => nil \n GET b => -NOPERM ...");
    assert!(gone.try_receive().is_none() && subscriber.try_receive().is_none());
}

#[test]
fn under_lrm_only_a_write_makes_a_key_recent() {
    let server = Server::start(&["--maxmemory-policy", "allkeys-lrm"]);
    let mut client = server.connect();
    client.check("MSET read 1 written 1");
    let mut idle = |key: &str| {
        client.check("GET read \n TOUCH read \n INCR written");
        client.call(&format!("OBJECT IDLETIME {key}")).parse::<u64>().unwrap()
    };
    wait_until("the key that is read is the idler", || idle("read") >= idle("written") + 2);
}

#[test]
fn a_structured_log_keeps_a_clients_text_inside_its_message() {
    let server = Server::start(&["--log-format", "json", "--log-timestamp-format", "iso8601"]);
    let mut client = server.connect();
    let mut log_with = |settings: &str| {
        client.check(&format!("CONFIG SET {settings}"));
        client.call_args(&["DEBUG", "LOG", "a\" b=\\\n"]);
        server.log().lines().rfind(|line| line.contains("DEBUG LOG")).unwrap().to_owned()
    };
    let message = r#""DEBUG LOG: a\" b=\\\\n""#;
    let line = log_with("log-format json");
    assert!(
        line.starts_with(r#"{"pid":"#) && line.contains(r#","role":"primary","timestamp":"20"#)
    );
    assert!(line.ends_with(&format!(r#"","level":"warning","message":{message}}}"#)), "{line}");
    let line = log_with("log-format logfmt log-timestamp-format milliseconds");
    let (_, rest) = line.split_once(" role=primary timestamp=\"").unwrap();
    assert!(rest[..13].parse::<u64>().is_ok(), "{line}");
    assert_eq!(rest[13..], format!("\" level=warning message={message}"));
}

#[test]
fn a_standalone_server_counts_the_requests_that_a_cluster_would_refuse() {
    let server = Server::start(&["--cluster-compatibility-sample-ratio", "100"]);
    let mut client = server.connect();
    let mut expected = 0;
    for (count, requests) in [
        (0, "MSET {a}1 1 {a}2 2\n SELECT 0\n COPY {a}1 {a}3\n SORT {a}l BY {a}*\n GET b"),
        (0, "MULTI\n GET {a}1\n GET {a}2\n EXEC"),
        (0, "EVAL \"redis.call('GET','a') redis.call('GET','b')\" 0"),
        (1, "MGET a b"),
        (1, "MULTI\n GET a\n GET b\n GET c\n EXEC"),
        (1, "EVAL \"redis.call('MGET','a','b') redis.call('MGET','a','c')\" 0"),
        (1, "EVAL \"#!lua\\nredis.call('GET','b')\" 1 a"),
        (1, "EVAL \"#!lua flags=no-cluster\\nreturn 1\" 0"),
        (1, "SORT l GET o*"),
        (3, "SELECT 1\n MOVE a 0\n SELECT 0\n SWAPDB 0 1"),
    ] {
        client.check(requests);
        expected += count;
        assert_eq!(client.info("cluster_incompatible_ops"), expected.to_string(), "{requests}");
    }
}
