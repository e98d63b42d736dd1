//! A server that restarts: a primary that has lost data does not take its replicas' with it, and one
//! that has lost none needs no full sync.

use std::fs;
use std::path::PathBuf;

use kermes_tests::{Connection, REAL_SERVERS, Server, binary, wait_until};

const NO_DELAY: [&str; 2] = ["--repl-diskless-sync-delay", "0"];
const AOF: [&str; 2] = ["--appendonly", "yes"];
const LONG_HOLD: [&str; 2] = ["--repl-hold-timeout", "1000"];

fn start(options: &[&[&str]]) -> Server {
    Server::start(&[&NO_DELAY[..], &options.concat()].concat())
}

/// A replica that knows its primary also after a restart.
fn replica_of(primary: &Server, options: &[&str]) -> Server {
    let address = format!("127.0.0.1 {}", primary.port());
    let replica = start(&[&["--replicaof", &address], options]);
    replica.catch_up_with(primary);
    replica
}

fn write(server: &Server, keys: std::ops::Range<usize>) {
    let mut client = server.connect();
    keys.for_each(|index| client.check(&format!("SET key:{index} {index}")));
}

/// What a sentinel does, by which a server knows that a replica can be promoted.
fn watch(server: &Server) -> Connection {
    let mut sentinel = server.connect();
    sentinel.check("SUBSCRIBE __sentinel__:hello");
    server.connect().wait_for_info("watched_for_failover", "1");
    sentinel
}

fn dumps_set_aside(server: &Server) -> Vec<PathBuf> {
    let paths = fs::read_dir(server.folder()).unwrap().map(|entry| entry.unwrap().path());
    paths.filter(|path| path.to_string_lossy().contains("dump.set-aside-")).collect()
}

/// The number of keys in the one dump that `server` has set aside, which its log must name.
fn keys_set_aside(server: &Server) -> String {
    let [path] = &dumps_set_aside(server)[..] else { panic!("there is not one such dump") };
    assert!(server.log().contains(path.file_name().unwrap().to_str().unwrap()));
    let reader = Server::prepare(binary("redis-server"), &[]);
    fs::copy(path, reader.folder().join("dump.rdb")).unwrap();
    reader.started().connect().call("DBSIZE")
}

fn syncs(primary: &Server) -> [String; 2] {
    ["sync_full", "sync_partial_ok"].map(|field| primary.connect().info(field))
}

fn restart_cleanly(server: &mut Server) {
    server.signal("TERM");
    assert!(server.wait_for_exit().success());
    server.try_start().unwrap();
}

fn newest_increment(server: &Server) -> PathBuf {
    let paths = fs::read_dir(server.folder().join("appendonlydir")).unwrap();
    let paths = paths.map(|entry| entry.unwrap().path());
    paths.filter(|path| path.to_string_lossy().ends_with(".incr.aof")).max().unwrap()
}

#[test]
fn with_nothing_to_promote_it_a_replica_sets_its_data_aside() {
    // The keys may all have come in the snapshot, which leaves the replica at offset 0.
    for (before, after) in [(1000, 0), (0, 1000)] {
        let mut primary = start(&[&LONG_HOLD]);
        write(&primary, 0..before);
        let replica = replica_of(&primary, &LONG_HOLD);
        write(&primary, 0..after);
        replica.catch_up_with(&primary);
        primary.try_start().unwrap();
        replica.catch_up_with(&primary);
        assert_eq!(keys_set_aside(&replica), "1000");
        primary.connect().check("SET k v");
    }
}

#[test]
fn a_watched_replica_holds_on_until_it_is_promoted() {
    for has_old_dump in [false, true] {
        let mut primary = start(&[&LONG_HOLD]);
        let replica = replica_of(&primary, &LONG_HOLD);
        write(&primary, 0..10);
        if has_old_dump {
            primary.connect().check("SAVE");
        }
        write(&primary, 0..100);
        replica.catch_up_with(&primary);
        let _sentinel = watch(&replica);
        primary.try_start().unwrap();

        let mut observer = primary.connect();
        observer.wait_for_info("master_standing", "behind");
        replica.connect().wait_for_info("slave_ahead_of_master", "1");
        let (mut writer, mut reader) = (primary.connect(), primary.connect());
        writer.block_on("SET lost 1", &mut observer);
        reader.block_on("GET key:99", &mut observer);
        observer.check("PUBLISH __sentinel__:hello alive => 0");

        replica.connect().check("DBSIZE => 100 \n REPLICAOF NO ONE");
        primary.follow(&replica);
        assert!(writer.receive().starts_with("-READONLY"));
        observer.check("DBSIZE => 100");
        // An old dump is a part of the replica's history, so that is all that it needs.
        assert_eq!(syncs(&replica), if has_old_dump { ["0", "1"] } else { ["1", "0"] });
        assert!(dumps_set_aside(&replica).is_empty() && dumps_set_aside(&primary).is_empty());
    }
}

#[test]
fn what_a_primary_wrote_before_it_knew_that_it_was_behind_is_set_aside() {
    let mut primary = start(&[&LONG_HOLD]);
    let replica = replica_of(&primary, &LONG_HOLD);
    write(&primary, 0..100);
    replica.catch_up_with(&primary);
    let _sentinel = watch(&replica);
    replica.signal("STOP");
    primary.try_start().unwrap();
    write(&primary, 100..103);
    replica.signal("CONT");
    primary.connect().wait_for_info("master_standing", "behind");
    replica.connect().check("REPLICAOF NO ONE");
    primary.follow(&replica);
    assert_eq!(keys_set_aside(&primary), "3");
}

#[test]
fn a_watched_primary_without_persistence_knows_after_a_restart_that_it_has_replicas() {
    let mut primary = start(&[&LONG_HOLD]);
    let replica = replica_of(&primary, &LONG_HOLD);
    write(&primary, 0..10);
    replica.catch_up_with(&primary);
    let _sentinel = watch(&primary);
    let note = primary.folder().join(format!("replicas-of-{}", primary.port()));
    wait_until("the count is noted", || fs::read(&note).is_ok_and(|text| text == b"1\n"));
    replica.signal("STOP");
    primary.try_start().unwrap();
    let mut observer = primary.connect();
    let (mut reader, mut writer) = (primary.connect(), primary.connect());
    reader.block_on("GET key:1", &mut observer);
    writer.block_on("SET lost 1", &mut observer);
}

#[test]
fn no_data_is_no_reason_for_a_failover_unless_the_primary_brings_some_back() {
    for has_old_dump in [false, true] {
        let mut primary = start(&[&LONG_HOLD]);
        let replica = replica_of(&primary, &LONG_HOLD);
        if has_old_dump {
            primary.connect().check("SET deleted 1 \n SAVE \n DEL deleted");
        }
        replica.catch_up_with(&primary);
        let _sentinel = watch(&replica);
        primary.try_start().unwrap();
        match has_old_dump {
            true => primary.connect().wait_for_info("master_standing", "behind"),
            false => replica.catch_up_with(&primary),
        }
    }
}

#[test]
fn the_end_of_a_chain_sets_the_last_copy_aside() {
    let mut first = start(&[]);
    let mut second = replica_of(&first, &[]);
    let third = replica_of(&second, &[]);
    write(&first, 0..100);
    third.catch_up_with(&first);
    second.try_start().unwrap();
    second.catch_up_with(&first);
    write(&first, 100..101);
    third.catch_up_with(&first);
    assert!(dumps_set_aside(&third).is_empty());

    second.kill();
    first.try_start().unwrap();
    second.try_start().unwrap();
    third.catch_up_with(&first);
    assert_eq!(keys_set_aside(&third), "101");
}

#[test]
fn a_successor_that_has_restarted_empty_does_not_empty_those_that_are_sent_to_it() {
    for has_restarted in [false, true] {
        let old = start(&[]);
        let mut new = start(&[]);
        new.follow(&old);
        write(&old, 0..100);
        new.catch_up_with(&old);
        new.connect().check("REPLICAOF NO ONE");
        write(&old, 100..101);
        if has_restarted {
            new.try_start().unwrap();
        }
        let order = format!("CLIENT SETNAME sentinel-1-cmd \n REPLICAOF 127.0.0.1 {}", new.port());
        old.connect().check(&order);
        old.catch_up_with(&new);
        match has_restarted {
            true => assert_eq!(keys_set_aside(&old), "101"),
            false => assert!(dumps_set_aside(&old).is_empty()),
        }
    }
}

#[test]
fn nobody_waits_for_ever_for_a_promotion_or_for_a_replica() {
    const SHORT_HOLD: [&str; 2] = ["--repl-hold-timeout", "1"];
    let mut primary = start(&[&SHORT_HOLD]);
    let mut replica = replica_of(&primary, &SHORT_HOLD);
    primary.connect().check("SAVE");
    write(&primary, 0..100);
    replica.catch_up_with(&primary);
    let _sentinel = watch(&replica);
    primary.try_start().unwrap();
    primary.connect().check("SET k v");
    replica.catch_up_with(&primary);
    assert_eq!(keys_set_aside(&replica), "100");

    primary.connect().check("SAVE");
    replica.kill();
    primary.try_start().unwrap();
    primary.connect().check("SET k w");
    assert!(primary.log().contains("1 replica(s) did not come back"));
}

#[test]
fn an_operator_can_declare_restored_data_the_truth() {
    for command in [None, Some("REPLICAOF NO ONE"), Some("CONFIG SET restored-data-wins yes")] {
        let wins = ["--restored-data-wins", if command.is_none() { "yes" } else { "no" }];
        let mut primary = start(&[&LONG_HOLD, &wins]);
        let replica = replica_of(&primary, &LONG_HOLD);
        write(&primary, 0..10);
        primary.connect().check("SAVE");
        write(&primary, 0..100);
        replica.catch_up_with(&primary);
        let _sentinel = watch(&replica);
        primary.try_start().unwrap();
        if let Some(command) = command {
            primary.connect().wait_for_info("master_standing", "behind");
            primary.connect().check(command);
        }
        primary.connect().check("SET k v \n DBSIZE => 11");
        replica.catch_up_with(&primary);
        assert_eq!(keys_set_aside(&replica), "100");
    }
}

#[test]
fn a_replica_that_cannot_set_its_data_aside_keeps_it_until_an_operator_decides() {
    let mut primary = start(&[]);
    let replica = replica_of(&primary, &["--enable-protected-configs", "yes"]);
    write(&primary, 0..100);
    replica.catch_up_with(&primary);
    let (folder, mut client) = (replica.folder().join("gone"), replica.connect());
    fs::create_dir(&folder).unwrap();
    client.check(&format!("CONFIG SET dir {}", folder.display()));
    fs::remove_dir(&folder).unwrap();
    primary.try_start().unwrap();
    wait_until("it fails", || replica.log().contains("Setting the data aside terminated"));
    client.check("DBSIZE => 100 \n CONFIG SET repl-diskless-load swapdb");
    replica.follow(&primary);
    client.check("DBSIZE => 0");
}

#[test]
fn a_primary_that_has_lost_nothing_costs_its_replica_no_dump() {
    let primary = start(&[&["--repl-backlog-ttl", "1"]]);
    let mut replica = replica_of(&primary, &[]);
    write(&primary, 0..10);
    replica.catch_up_with(&primary);
    replica.connect().check("SAVE");
    replica.kill();
    primary.connect().wait_for_info("repl_backlog_active", "0");
    write(&primary, 10..20);
    replica.try_start().unwrap();
    replica.catch_up_with(&primary);
    assert!(dumps_set_aside(&replica).is_empty());
}

#[test]
fn a_replica_that_was_away_for_long_is_not_taken_to_be_ahead() {
    let mut primary = start(&[&["--repl-backlog-ttl", "1"], &LONG_HOLD]);
    let mut replica = replica_of(&primary, &LONG_HOLD);
    write(&primary, 0..10);
    replica.catch_up_with(&primary);
    replica.connect().check("SAVE");
    replica.kill();
    primary.connect().wait_for_info("repl_backlog_active", "0");
    write(&primary, 10..20);
    for _ in 0..2 {
        primary.connect().check("SAVE");
        primary.try_start().unwrap();
    }
    let _sentinel = watch(&primary);
    replica.try_start().unwrap();
    replica.catch_up_with(&primary);
    replica.connect().check("DBSIZE => 20");
}

#[test]
fn a_restart_from_the_aof_syncs_partially() {
    for preamble in ["yes", "no"] {
        let options = [&AOF[..], &["--aof-use-rdb-preamble", preamble]].concat();
        let mut primary = start(&[&options]);
        write(&primary, 0..10);
        let mut replica = replica_of(&primary, &options);
        replica.connect().wait_for_info("aof_rewrites", "1");
        replica.connect().wait_for_info("aof_rewrite_in_progress", "0");
        let mut ids = vec![primary.connect().info("master_replid")];
        for round in 0..4 {
            let mut client = primary.connect();
            client.check("SELECT 3 \n MULTI \n INCR a \n INCR b \n EXEC");
            if round == 2 {
                client.check("BGREWRITEAOF");
                client.wait_for_info("aof_rewrite_in_progress", "0");
            }
            // This moves the offset, and is not in the AOF.
            client.check("PUBLISH channel message");
            replica.catch_up_with(&primary);
            if round % 2 == 0 {
                primary.try_start().unwrap()
            } else {
                restart_cleanly(&mut primary)
            }
            primary.connect().check("SELECT 3 \n INCR a");
            replica.catch_up_with(&primary);
            ids.push(primary.connect().info("master_replid"));
            assert_eq!(primary.connect().info("master_replid2"), ids[round]);
            assert_ne!(ids[round], ids[round + 1]);

            replica.kill();
            primary.connect().check("SELECT 3 \n INCR a");
            replica.try_start().unwrap();
            replica.catch_up_with(&primary);
            assert_eq!(syncs(&primary), ["0", "2"], "round {round}");
        }
        assert!(dumps_set_aside(&replica).is_empty());
    }
}

#[test]
fn a_bookmark_that_is_never_synced_holds_up_no_waitaof() {
    let primary = start(&[&AOF]);
    let mut client = primary.connect();
    client.check("SET k v");
    let _replica = replica_of(&primary, &[&AOF[..], &["--appendfsync", "no"]].concat());
    client.check("WAITAOF 0 1 0 => [..., 1] \n SET k w \n WAIT 1 0 \n WAITAOF 0 1 200 => [..., 0]");
}

#[test]
fn a_cut_or_edited_aof_syncs_in_full() {
    fn find(file: &[u8], text: &str) -> usize {
        memchr::memmem::find(file, text.as_bytes()).unwrap()
    }
    /// The end of the batch that has `text`.
    fn batch_end(file: &[u8], text: &str) -> usize {
        let seal = find(file, text) + find(&file[find(file, text)..], "#CK1");
        seal + find(&file[seal..], "\n") + 1
    }
    const ADDED: &[u8] = b"*3\r\n$3\r\nSET\r\n$5\r\nadded\r\n$1\r\n1\r\n";
    type Edit = fn(&mut Vec<u8>);
    let edits: [(&str, Edit); 5] = [
        ("cut in a command", |file| file.truncate(find(file, "key:8"))),
        ("a batch removed", |file| {
            _ = file.drain(batch_end(file, "key:3")..batch_end(file, "key:4"))
        }),
        ("a command appended", |file| file.extend(ADDED)),
        ("a command inserted", |file| {
            let at = batch_end(file, "key:3");
            file.splice(at..at, ADDED.iter().copied());
        }),
        ("two batches swapped", |file| {
            let ends = ["key:3", "key:4", "key:5"].map(|key| batch_end(file, key));
            file[ends[0]..ends[2]].rotate_left(ends[1] - ends[0]);
        }),
    ];
    for (name, edit) in edits {
        let mut primary = start(&[&AOF]);
        let mut replica = replica_of(&primary, &AOF);
        replica.connect().wait_for_info("aof_rewrites", "1");
        replica.connect().wait_for_info("aof_rewrite_in_progress", "0");
        for index in 0..10 {
            write(&primary, index..index + 1);
            replica.catch_up_with(&primary);
        }
        let edit_aof_of = |server: &mut Server| {
            server.stop();
            let mut file = fs::read(newest_increment(server)).unwrap();
            edit(&mut file);
            fs::write(newest_increment(server), file).unwrap();
            server.try_start().unwrap();
        };
        edit_aof_of(&mut replica);
        replica.catch_up_with(&primary);
        assert_eq!(syncs(&primary), ["2", "0"], "the replica's: {name}");
        edit_aof_of(&mut primary);
        replica.catch_up_with(&primary);
        assert_eq!(syncs(&primary), ["1", "0"], "the primary's: {name}");
    }
}

#[test]
fn an_aof_with_another_base_syncs_in_full() {
    let mut primary = start(&[&AOF]);
    let replica = replica_of(&primary, &[]);
    write(&primary, 0..10);
    replica.catch_up_with(&primary);
    primary.stop();
    let other = start(&[]);
    other.connect().check("SET foreign 1 \n SAVE");
    let base = primary.folder().join("appendonlydir/appendonly.aof.1.base.rdb");
    fs::copy(other.folder().join("dump.rdb"), base).unwrap();
    primary.try_start().unwrap();
    replica.catch_up_with(&primary);
    replica.connect().check("DBSIZE => 11");
}

#[test]
fn a_replaced_primary_that_restarts_as_one_takes_no_write_and_rejoins_partially() {
    for options in [&AOF[..], &["--save", "1000 1"]] {
        let mut old = start(&[options, &LONG_HOLD]);
        let new = replica_of(&old, &[]);
        write(&old, 0..10);
        old.connect().check("SET mortal 1 PX 60000 \n FAILOVER");
        old.connect().wait_for_info("role", "slave");
        old.catch_up_with(&new);
        let _sentinel = watch(&old);
        new.connect().check("PEXPIRE mortal 1000 \n WAIT 1 0 => 1");
        old.signal("TERM");
        old.wait_for_exit();
        new.connect().check("PERSIST mortal \n SET later 1");
        std::thread::sleep(std::time::Duration::from_millis(1001));
        // Twice, as in a loop of crashes.
        old.try_start().unwrap();
        restart_cleanly(&mut old);
        let mut observer = old.connect();
        observer.check("PUBLISH __sentinel__:hello alive");
        assert_eq!(observer.info("master_standing"), "awaiting_replicas");
        old.follow(&new);
        assert_eq!(syncs(&new), ["0", "2"]);
    }
}

#[test]
#[ignore = "needs the real servers"]
fn a_real_primary_that_restarts_empty_does_not_empty_our_replica() {
    for variable in REAL_SERVERS {
        for (is_watched, may_ask) in [(true, true), (false, true), (false, false)] {
            let rule = if may_ask { "+info" } else { "-info" };
            let user = format!("copier on nopass +psync +replconf +ping {rule}");
            let options = [&NO_DELAY[..], &["--user"], &Vec::from_iter(user.split(' '))].concat();
            let mut primary = Server::prepare_real(variable, &options).started();
            write(&primary, 0..100);
            let login = ["--masteruser", "copier", "--masterauth", "any"];
            let replica = replica_of(&primary, &[&login[..], &LONG_HOLD].concat());
            let _sentinel = is_watched.then(|| watch(&replica));
            primary.try_start().unwrap();
            if is_watched {
                replica.connect().wait_for_info("slave_ahead_of_master", "1");
                replica.connect().check("DBSIZE => 100");
            } else {
                replica.catch_up_with(&primary);
                assert_eq!(keys_set_aside(&replica), "100");
            }
        }
    }
}

#[test]
#[ignore = "needs the real servers"]
fn a_real_replica_is_not_emptied_and_goes_on_from_our_aof() {
    for variable in REAL_SERVERS {
        let mut primary =
            Server::start(&[&AOF[..], &LONG_HOLD, &["--repl-diskless-sync-delay", "1"]].concat());
        let replica = Server::prepare_real(variable, &[]).started();
        replica.follow(&primary);
        write(&primary, 0..100);
        primary.connect().check("PUBLISH channel message");
        restart_cleanly(&mut primary);
        replica.catch_up_with(&primary);
        assert_eq!(syncs(&primary), ["0", "1"]);

        primary.kill();
        let reader = Server::prepare_real(variable, &AOF);
        reader.copy_from(&primary, "appendonlydir");
        reader.started().connect().check("DBSIZE => 100");

        fs::remove_dir_all(primary.folder().join("appendonlydir")).unwrap();
        primary.try_start().unwrap();
        let _sentinel = watch(&primary);
        primary.connect().wait_for_info("master_standing", "behind");
        replica.connect().check("DBSIZE => 100");
    }
}

#[test]
fn debug_restart_saves_and_starts_again_in_the_same_process() {
    let server = Server::start(&["--save", "1000 1"]);
    let mut client = server.connect();
    let (pid, run_id) = (client.info("process_id"), client.info("run_id"));
    client.check("SET a 1");
    assert!(client.try_call("DEBUG RESTART 10").is_none());
    wait_until("it is ready again", || server.log().matches("Ready to accept").count() == 2);
    let mut client = server.connect();
    client.check("GET a => \"1\"");
    assert!(client.info("process_id") == pid && client.info("run_id") != run_id);
}
