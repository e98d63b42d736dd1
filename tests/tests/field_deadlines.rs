//! Deadlines of the fields of hashes.

use kermes_tests::workload::{Dialect, OPTIONS};
use kermes_tests::{Server, check_in_each_encoding, wait_until};

#[test]
fn deadlines_are_set_read_kept_and_cleared() {
    check_in_each_encoding(
        r#"
        HSET h a 1 b 2 c 3 d 4
        HEXPIRE h 100 FIELDS 3 a b z                     => [1, 1, -2]
        HEXPIRE h 200 NX FIELDS 2 a c                    => [0, 1]
        HEXPIRE h 50 GT FIELDS 2 a d                     => [0, 0]
        HPEXPIREAT h 4102444800001 XX GT FIELDS 2 a d    => [1, 0]
        HEXPIRETIME h FIELDS 3 a d z                     => [4102444801, -1, -2]
        HINCRBY h a 1
        HINCRBYFLOAT h a 0.5
        HSETEX h FXX KEEPTTL FIELDS 1 a 7                => 1
        COPY h copy
        RENAME copy moved
        HPEXPIRETIME moved FIELDS 1 a                    => [4102444800001]
        HSET h a 1
        HPERSIST h FIELDS 3 a b z                        => [-1, 1, -2]
        HGETEX h PERSIST FIELDS 2 c z                    => ["3", nil]
        HTTL h FIELDS 3 a b c                            => [-1, -1, -1]
        HSETEX h FNX EX 100 FIELDS 2 z 1 a 1             => 0
        HSETEX h NX FIELDS 1 z 1                         => 0
        HSETEX absent FXX FIELDS 1 z 1                   => 0
        HEXPIRE h 0 FIELDS 2 a a                         => [2, -2]
        HGETEX h PXAT 1 FIELDS 1 b                       => ["2"]
        HGETDEL h FIELDS 3 b c d                         => [nil, "3", "4"]
        EXISTS h absent                                  => 0
        HPEXPIREAT moved 70368744177664 FIELDS 1 a       => -ERR invalid expire time in 'hpexpireat' command
        HTTL moved FIELDS 2 a                            => -ERR The `numfields` parameter must match ...
        "#,
    );
}

#[test]
fn no_command_sees_an_expired_field() {
    let commands = r#"HGET h a => nil
        HMGET h a b => [nil, "2"]
        HLEN h => 1
        HGETALL h => ["b", "2"]
        HSCAN h 0 NOVALUES => ["0", ["b"]]
        HRANDFIELD h => "b"
        HRANDFIELD h -2 => ["b", "b"]
        HRANDFIELD h 5 => ["b"]
        HTTL h FIELDS 1 a => [-2]
        SORT names BY nosort GET *->a => [nil]
        HSET h a 5 => 1
        HSETNX h a 5 => 1
        HINCRBY h a 5 => 5
        HDEL h a => 0
        HPERSIST h FIELDS 1 a => [-2]
        HSETEX h FXX FIELDS 1 a 5 => 0"#;
    let scripts = commands.lines().map(|command| {
        format!("DEL h\n HSET h b 2\n HSETEX h PX 1 FIELDS 1 a 1\n DEBUG SLEEP 0.003\n {command}\n")
    });
    let scripts: String = scripts.collect();
    check_in_each_encoding(&format!("DEBUG SET-ACTIVE-EXPIRE 0\n RPUSH names h\n {scripts}"));
}

#[test]
fn expiry_is_published_trips_a_watch_and_invalidates_caches() {
    let server = Server::start(&["--notify-keyspace-events", "Kgh"]);
    let [mut client, mut events] = [(); 2].map(|()| server.connect());
    client.check("HELLO 3\n CLIENT TRACKING on NOLOOP\n DEBUG SET-ACTIVE-EXPIRE 0");
    client.check("MULTI\n HSETEX h PX 1 FIELDS 1 a 1\n HGET h a\n EXEC\n WATCH h");
    events.check("DEBUG SLEEP 0.003");
    assert!(events.info("db0").ends_with(",subexpiry=1"));
    events.check("SUBSCRIBE __keyspace@0__:h");
    server.connect().check("DEBUG SET-ACTIVE-EXPIRE 1");
    events.check("=> [..., \"hexpired\"]\n => [..., \"del\"]");
    client.check("=> >[\"invalidate\", [\"h\"]]\n MULTI\n EXEC => nil");
    assert_eq!([client.info("expired_subkeys"), client.info("db0")], ["1", ""]);
}

#[test]
fn a_replica_hides_expired_fields_and_waits_for_its_primary() {
    let options = [OPTIONS, &["--repl-diskless-sync-delay", "0"]].concat();
    let [primary, replica] = [(); 2].map(|()| Server::start(&options));
    let (mut writer, mut reader) = (primary.connect(), replica.connect());
    writer.run_newer_workload(1, Dialect::Redis8, 500);
    replica.follow(&primary);
    writer.run_newer_workload(2, Dialect::Valkey9, 500);
    replica.catch_up_with(&primary);
    assert_eq!(replica.fields(), primary.fields());

    writer.check("SELECT 0\n FLUSHALL\n DEBUG SET-ACTIVE-EXPIRE 0");
    writer.check("HSETEX h PX 1 FIELDS 2 a 1 b 2\n DEBUG SLEEP 0.02");
    replica.catch_up_with(&primary);
    reader.check("HGETALL h => []\n HLEN h => 0\n HRANDFIELD h => nil\n EXISTS h => 1");
    writer.check("HINCRBY h a 5 => 5");
    replica.catch_up_with(&primary);
    reader.check("HGETALL h => [\"a\", \"5\"]");
    assert_eq!(reader.info("unexpected_error_replies"), "0");
}

#[test]
fn the_log_and_its_rewrites_keep_deadlines() {
    for preamble in ["yes", "no"] {
        let own = ["--appendonly", "yes", "--aof-use-rdb-preamble", preamble];
        let server = Server::start(&[OPTIONS, &own].concat());
        let mut client = server.connect();
        for step in ["PING", "BGREWRITEAOF"] {
            client.run_newer_workload(3, Dialect::Redis8, 500);
            // The write came before the deadline, so on a replay it must not start from nothing.
            client.check("SELECT 0\n MULTI\n HSETEX brief PX 1 FIELDS 1 a 1\n HINCRBY brief a 1");
            client.check(&format!("EXEC\n {step}"));
            client.wait_for_info("aof_rewrite_in_progress", "0");
            wait_until("the field expires", || client.call("EXISTS brief") == "0");
            let before = (server.digest(), server.fields());
            client.check("DEBUG LOADAOF");
            assert_eq!((server.digest(), server.fields()), before);
        }
    }
}

#[test]
fn a_dump_has_version_12_only_if_a_field_had_a_deadline_at_its_start() {
    for method in ["forkless", "fork"] {
        let options = ["--snapshot-method", method, "--rdb-key-save-delay", "100"];
        let mut server = Server::start(&options);
        server.connect().check("DEBUG POPULATE 500 filler 4000\n HSET h a 1");
        for (before, meanwhile, header) in [
            ("PING", "HEXPIRE h 100 FIELDS 1 a", b"REDIS0011"),
            ("HEXPIRE h 100 FIELDS 1 a", "HPERSIST h FIELDS 1 a", b"REDIS0012"),
            ("HPERSIST h FIELDS 1 a", "PING", b"REDIS0011"),
        ] {
            let mut client = server.connect();
            client.check(before);
            let fields = server.fields();
            client.check(&format!("BGSAVE\n {meanwhile}"));
            client.wait_for_info("rdb_bgsave_in_progress", "0");
            assert!(std::fs::read(server.folder().join("dump.rdb")).unwrap().starts_with(header));
            server.try_start().unwrap();
            assert_eq!(server.fields(), fields);
        }
    }
}

#[test]
fn deadlines_travel_with_a_key_and_expire_there() {
    let [from, to] = [(); 2].map(|()| Server::start(&[]));
    let mut client = from.connect();
    client.check("HSETEX h PXAT 4102444800000 FIELDS 1 a 1\n HSETEX h PX 100 FIELDS 1 b 2");
    client.check(&format!("MIGRATE 127.0.0.1 {} h 0 5000 => OK", to.port()));
    let mut client = to.connect();
    client.check("MOVE h 1\n SWAPDB 1 2\n SELECT 2");
    wait_until("a field expires unasked", || {
        [&from, &to].iter().any(|server| server.connect().info("expired_subkeys") == "1")
    });
    client.check("HPEXPIRETIME h FIELDS 2 a b => [4102444800000, -2]");
}

#[test]
fn nothing_is_picked_from_fields_that_have_all_expired() {
    let server = Server::start(&[]);
    let mut client = server.connect();
    client.check("DEBUG SET-ACTIVE-EXPIRE 0 \n HSETEX h PX 1 FIELDS 1 f v \n DEBUG SLEEP 0.01");
    client.check("HRANDFIELD h -3 WITHVALUES => []");
}
