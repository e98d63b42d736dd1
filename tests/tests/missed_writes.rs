//! A load or a replica that cannot apply a command does not go on as if it had.

use std::fs;
use std::path::Path;

use kermes_tests::sentinel::Deployment;
use kermes_tests::{Server, binary, cluster, real_binary, wait_until};

/// A write with an option that we lack.
const LACKED: &str = "BITOP NAND d a b";
const NO_DELAY: [&str; 2] = ["--repl-diskless-sync-delay", "0"];

fn encode(lines: &[&str]) -> Vec<u8> {
    let mut bytes = Vec::new();
    for line in lines {
        resp::encode_request(&mut bytes, &resp::split_line(line.as_bytes()).unwrap());
    }
    bytes
}

/// A server that is not running yet, with an AOF of these commands.
fn with_aof(lines: &[&str], options: &[&str]) -> Server {
    let server =
        Server::prepare(binary("redis-server"), &[&["--appendonly", "yes"], options].concat());
    let folder = server.folder().join("appendonlydir");
    fs::create_dir(&folder).unwrap();
    fs::write(folder.join("appendonly.aof.manifest"), "file a.aof seq 1 type i\n").unwrap();
    fs::write(folder.join("a.aof"), encode(lines)).unwrap();
    server
}

#[test]
fn a_load_stops_at_a_write_that_it_cannot_apply_and_can_be_told_to_go_past() {
    let cases = [
        (LACKED, "bitop"),
        ("NOVEL k", "NOVEL"),
        ("GETDEL a b", "getdel"),
        ("LPUSH a x", "lpush"),
        ("RENAME absent other", "rename"),
        ("XGROUP CREATECONSUMER absent g c", "xgroup|createconsumer"),
        ("EVALSHA 0123456789012345678901234567890123456789 0", "evalsha"),
        (r#"EVAL "redis.call('set', 'x', 1) redis.call('novel')" 0"#, "eval"),
        (r#"EVAL "redis.pcall('bitop', 'nand', 'd', 'a', 'b')" 0"#, "bitop"),
    ];
    for (line, name) in cases {
        for (before, after) in [
            (&["SET a xy"][..], &["SET z 1"][..]),
            (&["MULTI", "PING", "EXEC", "MULTI", "SET a xy"], &["SET z 1", "EXEC"]),
        ] {
            let lines = [before, &[line], after].concat();
            let mut server = with_aof(&lines, &[]);
            assert!(server.try_start().is_err(), "{lines:?}");
            let (log, place) = (server.log(), format!("a.aof, at byte {}", encode(before).len()));
            for part in [&format!("'{name}'"), &place, "--aof-load-skip"] {
                assert!(log.contains(part), "{part} is not in {log}");
            }
            assert_eq!(
                fs::read(server.folder().join("appendonlydir/a.aof")).unwrap(),
                encode(&lines)
            );

            let server = with_aof(&lines, &["--aof-load-skip", &format!("other,{name}")]).started();
            server.connect().check(r#"MGET a z => ["xy", "1"]"#);
        }
    }
    assert!(with_aof(&[LACKED, "NOVEL"], &["--aof-load-skip", "bitop"]).try_start().is_err());
    assert!(with_aof(&["SELECT 99"], &["--aof-load-skip", "select"]).try_start().is_err());
}

#[test]
fn a_load_goes_past_errors_that_lose_nothing_or_that_it_is_told_to_ignore() {
    let lines = [
        r#"EVAL "redis.call('set', 'a', 'x') redis.call('incr', 'a')" 0"#,
        r#"EVAL "redis.pcall('incr', 'a') redis.call('set', 'b', 'y')" 0"#,
        "MULTI",
        r#"EVAL "redis.call('set', 'c', 'z') return redis.error_reply('no stock')" 0"#,
        "CLUSTER SETSLOT 1 STABLE",
        "EXEC",
    ];
    with_aof(&lines, &[]).started().connect().check(r#"MGET a b c => ["x", "y", "z"]"#);
    let ignore = ["--propagation-error-behavior", "ignore"];
    with_aof(&[LACKED, "SET z 1"], &ignore).started().connect().check("EXISTS z => 1");
    assert!(with_aof(&["NOVEL"], &ignore).try_start().is_err());
}

/// A primary with one key, and a replica that is in step and will follow it after a restart too.
fn pair(options: &[&str]) -> (Server, Server) {
    let primary = Server::start(&NO_DELAY);
    primary.connect().check("SET a xy");
    let address = format!("127.0.0.1 {}", primary.port());
    let replica = Server::start(&[&["--replicaof", &address], &NO_DELAY[..], options].concat());
    replica.catch_up_with(&primary);
    (primary, replica)
}

/// Has `primary` send `lines`, and put off the full sync that its replica then asks for.
fn miss(primary: &Server, replica: &Server, lines: &str) {
    primary.connect().check(&format!("CONFIG SET repl-diskless-sync-delay 1000 \n {lines}"));
    replica.connect().wait_for_info("slave_priority", "0");
}

fn allow_sync(primary: &Server) {
    primary.connect().check("CONFIG SET repl-diskless-sync-delay 0");
}

#[test]
fn a_replica_that_misses_a_write_stops_until_a_full_sync() {
    let in_transaction = |line| format!("MULTI \n SET a new \n DEBUG REPLICATE {line} \n EXEC");
    let cases = [
        (format!("DEBUG REPLICATE {LACKED}"), r#""xy""#),
        ("DEBUG REPLICATE NOVEL".into(), r#""xy""#),
        (in_transaction("NOVEL"), r#""xy""#),
        (in_transaction(LACKED), "-MASTERDOWN ..."),
        ("DEBUG REPLICATE LPUSH a x".into(), "-MASTERDOWN ..."),
    ];
    for (lines, answer) in cases {
        let ((primary, replica), second) = (pair(&["--appendonly", "yes"]), Server::start(&[]));
        second.follow(&replica);
        let (mut writer, mut reader) = (primary.connect(), replica.connect());
        writer.check("CONFIG SET repl-ping-replica-period 3600 \n SET a xy");
        second.catch_up_with(&primary);
        let offset = reader.info("slave_repl_offset");

        miss(&primary, &replica, &lines);
        writer.check("SET later 1 \n WAIT 1 50 => 0 \n WAITAOF 0 1 50 => [0, 0]");
        reader.check(&format!("GET a => {answer}"));
        assert_eq!(reader.info("master_link_status"), "down");
        assert_eq!(reader.info("slave_repl_offset"), offset);
        second.connect().wait_for_info("master_link_status", "down");
        second.connect().check(r#"MGET a later => ["xy", nil]"#);

        allow_sync(&primary);
        second.catch_up_with(&primary);
        assert_eq!([writer.info("sync_full"), writer.info("sync_partial_ok")], ["2", "0"]);
        assert_eq!(reader.info("slave_priority"), "100");
        wait_until("the damage is forgotten", || {
            !replica.folder().join("dump.rdb.damaged").exists()
        });
    }
}

#[test]
fn a_restart_does_not_hide_a_missed_write() {
    let options: [&[&str]; 3] =
        [&[], &["--appendonly", "yes"], &["--repl-diskless-load", "swapdb"]];
    for (options, saves_after) in options.into_iter().zip([false, false, true]) {
        let (primary, mut replica) = pair(options);
        replica.connect().wait_for_info("aof_rewrite_in_progress", "0");
        replica.connect().check("SAVE");
        miss(&primary, &replica, &format!("DEBUG REPLICATE {LACKED} \n SET later 1"));
        if saves_after {
            replica.connect().check("SAVE");
        }
        replica.try_start().unwrap();
        replica.connect().check(r#"GET a => "xy""#);
        assert_eq!(replica.connect().info("slave_priority"), "0");

        allow_sync(&primary);
        replica.catch_up_with(&primary);
        assert_eq!(primary.connect().info("sync_partial_ok"), "0");
        wait_until("the damage is forgotten", || {
            !replica.folder().join("dump.rdb.damaged").exists()
        });
        drop(primary);
        replica.try_start().unwrap();
        replica.connect().check("EXISTS later => 1");
        assert_eq!(replica.connect().info("slave_priority"), "100");
    }
}

#[test]
fn only_an_operator_promotes_a_replica_that_missed_a_write() {
    let (primary, replica) = pair(&[]);
    let id = primary.connect().info("master_replid");
    miss(&primary, &replica, "DEBUG REPLICATE NOVEL");
    replica.connect().check(&format!(
        r#"
        PSYNC {id} 1 FAILOVER              => -ERR PSYNC FAILOVER can't be sent to a replica that lacks writes.
        CLIENT SETNAME sentinel-0123abcd-cmd
        SLAVEOF NO ONE                     => -ERR This replica lacks writes ...
        CLIENT SETNAME operator
        REPLICAOF NO ONE
        GET a                              => "xy"
        "#
    ));
    assert!(!replica.folder().join("dump.rdb.damaged").exists());
}

#[test]
fn a_replica_that_is_meant_to_differ_goes_on() {
    let evicts = ["--maxmemory", "1gb", "--replica-ignore-maxmemory", "no"];
    for (options, line) in [
        (&["--replica-read-only", "no"][..], LACKED),
        (&["--propagation-error-behavior", "ignore"], "NOVEL"),
        (&evicts, "RENAME evicted other"),
        (&[], "CLUSTER SETSLOT 1 STABLE"),
    ] {
        let (primary, replica) = pair(options);
        let mut client = primary.connect();
        client.check(&format!("DEBUG REPLICATE {line} \n SET later 1 \n WAIT 1 0 => 1"));
        assert_eq!(client.info("sync_full"), "1");
        assert_eq!(replica.connect().info("unexpected_error_replies"), "1");
    }
}

#[test]
fn an_explicit_ignore_survives_a_rewrite_of_the_configuration() {
    let mut server = Server::prepare(binary("redis-server"), &["redis.conf"]);
    fs::write(server.folder().join("redis.conf"), "").unwrap();
    server = server.started();
    server.connect().check("CONFIG SET propagation-error-behavior ignore \n CONFIG REWRITE");
    server.try_start().unwrap();
    server.connect().check(r#"CONFIG GET propagation-error-behavior => [..., "ignore"]"#);
}

fn sentinels_pass_over_a_replica_that_missed_a_write(sentinel: &Path) {
    let mut deployment = Deployment::start(&binary("redis-server"), [sentinel; 3], 2);
    let [primary, preferred, other] = &deployment.servers;
    preferred.connect().check("CONFIG SET replica-priority 1");
    other.connect().check("CONFIG SET propagation-error-behavior ignore");
    miss(primary, preferred, "DEBUG REPLICATE NOVEL");
    assert_eq!(deployment.fail_over().0, 2);
}

#[test]
fn our_sentinels_pass_over_a_replica_that_missed_a_write() {
    sentinels_pass_over_a_replica_that_missed_a_write(&binary("redis-server"));
}

#[test]
#[ignore = "needs a real Redis 7.2"]
fn real_sentinels_pass_over_a_replica_that_missed_a_write() {
    sentinels_pass_over_a_replica_that_missed_a_write(&real_binary(
        "KERMES_REDIS_7_2",
        "redis-server",
    ));
}

#[test]
fn a_cluster_replica_that_missed_a_write_stands_only_if_forced() {
    let options = [cluster::OPTIONS, &["--cluster-replica-validity-factor", "0"]].concat();
    let mut nodes = [(); 4].map(|()| Server::start(&options));
    cluster::form(&nodes, 3);
    miss(&nodes[0], &nodes[3], "DEBUG REPLICATE NOVEL");
    let mut client = nodes[3].connect();
    client.check("CLUSTER FAILOVER => -ERR This replica lacks writes ...");
    nodes[0].kill();
    wait_until("it declines", || nodes[3].log().contains("unable to failover: This replica lacks"));
    assert_eq!(client.info("role"), "slave");
    client.check("CLUSTER FAILOVER FORCE");
    client.wait_for_info("role", "master");
}

#[test]
#[ignore = "needs a real Redis 8.8"]
fn a_write_that_only_redis_8_has_stops_a_load_and_reaches_a_replica_by_a_full_sync() {
    let options = [&NO_DELAY[..], &["--appendonly", "yes"]].concat();
    let (mut real, replica) =
        (Server::prepare_real("KERMES_REDIS_8", &options).started(), Server::start(&[]));
    replica.follow(&real);
    real.connect()
        .check("MULTI \n VADD v VALUES 2 1 1 e \n DEL v \n SET d xy \n EXEC \n WAIT 1 0 => 1");
    replica.connect().check(r#"GET d => "xy""#);

    real.stop();
    let mut ours = Server::prepare(binary("redis-server"), &options);
    ours.copy_from(&real, "appendonlydir");
    assert!(ours.try_start().is_err() && ours.log().contains("VADD"));
}
