//! The last copy of the data is never destroyed: not by a stale AOF, a run without the AOF, or
//! files that vanish. Temporary files do not pile up.

use std::fs;
use std::path::Path;
use std::process::Command;

use kermes_tests::{REAL_SERVERS, Server, binary, wait_until};

const INCREMENT: &str = "appendonlydir/appendonly.aof.1.incr.aof";
const REPLACED: &str = "appendonlydir/appendonly.aof.replaced";
/// Makes a snapshot last until the server is killed.
const STALL: &str = "CONFIG SET rdb-key-save-delay 100000000";

/// A server that has the key `old` in its AOF. It can be started again with other settings.
fn with_aof() -> Server {
    let mut server = Server::prepare(binary("redis-server"), &["--include", "settings"]);
    fs::write(server.folder().join("settings"), "appendonly yes\nsave 3600 1").unwrap();
    server = server.started();
    server.connect().check("SET old 1");
    server
}

fn try_restart(server: &mut Server, appendonly: &str) -> bool {
    let settings = format!("appendonly {appendonly}\nsave 3600 1");
    fs::write(server.folder().join("settings"), settings).unwrap();
    server.try_start().is_ok()
}

/// Kills it if it is running, starts it, and runs `script`.
#[track_caller]
fn restart(server: &mut Server, appendonly: &str, script: &str) {
    assert!(try_restart(server, appendonly));
    server.connect().check(script);
}

/// With a final dump.
fn shut_down(server: &mut Server) {
    server.connect().send("SHUTDOWN");
    assert!(server.wait_for_exit().success());
}

fn wait_for_rewrite(server: &Server) {
    let mut client = server.connect();
    client.wait_for_info("aof_rewrite_scheduled", "0");
    client.wait_for_info("aof_rewrite_in_progress", "0");
}

/// The keys of the AOF that was set aside.
fn replaced_keys(server: &Server) -> String {
    let folder = server.folder().join("appendonlydir");
    let options = ["--appendonly", "yes", "--appenddirname", "appendonly.aof.replaced", "--dir"];
    let other = Server::start(&[&options[..], &[folder.to_str().unwrap()]].concat());
    other.connect().call("KEYS *")
}

#[test]
fn a_dump_saved_after_the_aof_was_turned_off_wins() {
    let mut server = with_aof();
    server.connect().check("CONFIG SET appendonly no\n DEBUG POPULATE 1000");
    shut_down(&mut server);
    restart(&mut server, "yes", "DBSIZE => 1001\n SET later 1");
    assert_eq!(replaced_keys(&server), r#"["old"]"#);
    restart(&mut server, "yes", "DBSIZE => 1002");
}

#[test]
fn a_dump_of_a_server_that_records_no_stop_is_kept_when_the_aof_wins() {
    let older = Path::new(env!("CARGO_MANIFEST_DIR")).join("fixtures/0.1/dump-11.rdb");
    let mut server = with_aof();
    server.kill();
    fs::copy(&older, server.folder().join("dump.rdb")).unwrap();
    for _ in 0..2 {
        restart(&mut server, "yes", "DBSIZE => 1\n SAVE");
        shut_down(&mut server);
    }
    assert!(fs::read(server.folder().join("dump.rdb.stray")).unwrap() == fs::read(older).unwrap());
    assert!(!server.folder().join("dump.rdb.stray.2").exists());
}

#[test]
fn our_own_dump_from_before_the_aof_is_not_kept() {
    let mut server = Server::start(&["--save", ""]);
    server.connect().check("SET old 1\n SAVE\n CONFIG SET appendonly yes");
    wait_for_rewrite(&server);
    server.kill();
    let next = Server::start(&["--appendonly", "yes", "--dir", server.folder().to_str().unwrap()]);
    next.connect().check("DBSIZE => 1\n SAVE");
    assert!(!server.folder().join("dump.rdb.stray").exists());
}

#[test]
fn a_stopped_aof_wins_over_a_dump_that_is_older_or_absent() {
    for save in ["PING", "SAVE"] {
        let mut server = with_aof();
        server.connect().check(&format!("{save}\n SET new 1\n CONFIG SET appendonly no"));
        restart(&mut server, "yes", "EXISTS old new => 2");
    }
}

#[test]
fn a_save_that_began_before_the_aof_stopped_does_not_win() {
    let mut server = with_aof();
    let mut client = server.connect();
    client.check(&format!("{STALL}\n BGSAVE\n SET new 1\n CONFIG SET appendonly no"));
    client.check("CONFIG SET rdb-key-save-delay 0");
    client.wait_for_info("rdb_bgsave_in_progress", "0");
    restart(&mut server, "yes", "EXISTS old new => 2");
}

#[test]
fn a_crash_while_the_aof_is_turned_on_again_leaves_the_dump_in_charge() {
    let mut server = with_aof();
    server.connect().check("CONFIG SET appendonly no\n SET new 1\n SAVE");
    server.connect().check(&format!("{STALL}\n CONFIG SET appendonly yes"));
    restart(&mut server, "yes", "EXISTS old new => 2");
}

#[test]
fn an_aof_that_is_turned_on_again_wins_and_leaves_no_copy() {
    let mut server = with_aof();
    server.connect().check("CONFIG SET appendonly no\n SAVE\n CONFIG SET appendonly yes");
    wait_for_rewrite(&server);
    server.connect().check("SET new 1");
    restart(&mut server, "yes", "EXISTS old new => 2");
    assert!(!server.folder().join(REPLACED).exists());
}

#[test]
fn a_rewrite_with_the_aof_off_wins_only_until_the_next_save() {
    for (then, count) in [("PING", 2), ("SAVE", 3)] {
        let mut server = with_aof();
        server.connect().check("CONFIG SET appendonly no\n SAVE\n SET new 1\n BGREWRITEAOF");
        wait_for_rewrite(&server);
        server.connect().check(&format!("SET newer 1\n {then}"));
        restart(&mut server, "yes", &format!("DBSIZE => {count}"));
    }
}

#[test]
fn an_aof_that_an_operator_cut_wins() {
    for (then, keeps_dump) in [("PING", false), ("CONFIG SET appendonly no", true)] {
        let mut server = with_aof();
        let increment = server.folder().join(INCREMENT);
        let before = fs::read(&increment).unwrap();
        server.connect().check(&format!("FLUSHALL\n {then}\n SET new 1"));
        shut_down(&mut server);
        fs::write(increment, before).unwrap();
        restart(&mut server, "yes", r#"KEYS * => ["old"]"#);
        assert_eq!(server.folder().join("dump.rdb.stray").exists(), keeps_dump);
    }
}

#[test]
fn a_run_without_the_aof_wins_if_it_had_all_of_its_data() {
    let mut server = with_aof();
    shut_down(&mut server);
    for key in ["a", "b"] {
        restart(&mut server, "no", &format!("SET {key} 1"));
        shut_down(&mut server);
    }
    restart(&mut server, "yes", "EXISTS old a b => 3");
}

#[test]
fn a_run_that_missed_the_aof_and_changed_nothing_does_not_win() {
    for last_words in ["PING", "CONFIG SET appendonly no"] {
        let mut server = with_aof();
        server.connect().check(last_words);
        restart(&mut server, "no", "DBSIZE => 0");
        assert!(server.log().contains("is not loaded, because 'appendonly' is no"));
        shut_down(&mut server);
        restart(&mut server, "yes", "EXISTS old => 1");
    }
}

#[test]
fn the_start_stops_if_the_dump_and_the_aof_each_have_data_of_their_own() {
    for (moved, keys) in [("dump.rdb", r#"["old"]"#), ("appendonlydir", r#"["new"]"#)] {
        let mut server = with_aof();
        restart(&mut server, "no", "SET new 1");
        shut_down(&mut server);
        assert!(!try_restart(&mut server, "yes"));
        assert!(server.log().contains("each may hold data that the other lacks"));
        fs::rename(server.folder().join(moved), server.folder().join("away")).unwrap();
        restart(&mut server, "yes", &format!("KEYS * => {keys}"));
    }
}

#[test]
fn a_rewrite_keeps_an_aof_that_was_never_loaded() {
    for rewrite in ["CONFIG SET appendonly yes", "BGREWRITEAOF"] {
        let mut server = with_aof();
        restart(&mut server, "no", &format!("SET new 1\n {rewrite}"));
        wait_for_rewrite(&server);
        restart(&mut server, "yes", r#"KEYS * => ["new"]"#);
        assert_eq!(replaced_keys(&server), r#"["old"]"#);
    }
}

#[test]
fn a_server_with_another_dump_in_the_same_folder_has_no_say() {
    let mut server = with_aof();
    let folder = server.folder().to_str().unwrap();
    Server::start(&["--dir", folder, "--dbfilename", "other.rdb"])
        .connect()
        .check("SET k v\n SAVE");
    server.connect().check("SAVE");
    restart(&mut server, "yes", r#"KEYS * => ["old"]"#);
    assert!(!server.folder().join("dump.rdb.stray").exists());
}

#[test]
fn the_dump_of_a_full_sync_wins_until_the_new_aof_is_whole() {
    let (primary, mut replica) = (Server::start(&["--repl-diskless-sync-delay", "0"]), with_aof());
    primary.connect().check("SET new 1");
    replica.connect().check(STALL);
    replica.follow(&primary);
    restart(&mut replica, "yes", r#"KEYS * => ["new"]"#);
}

#[test]
#[ignore = "needs the real servers"]
fn real_servers_read_a_stopped_aof_and_their_dump_wins_over_it() {
    for real in REAL_SERVERS {
        let mut server = with_aof();
        server.connect().check("CONFIG SET appendonly no");
        shut_down(&mut server);
        let copy = Server::prepare_real(real, &["--appendonly", "yes"]);
        copy.copy_from(&server, "appendonlydir");
        copy.started().connect().check("EXISTS old => 1");

        let real = Server::prepare_real(real, &["--dir", server.folder().to_str().unwrap()]);
        real.started().connect().check("SET new 1\n SAVE");
        restart(&mut server, "yes", "EXISTS old new => 2");
    }
}

#[test]
fn an_aof_that_is_deleted_or_replaced_is_written_again() {
    let damages = [
        "rm -r appendonlydir",
        "rm appendonlydir/*.manifest",
        "rm appendonlydir/*.base.rdb",
        "rm appendonlydir/*.incr.aof",
        "mv appendonlydir away",
        "mv appendonlydir away && cp -r away appendonlydir",
        "echo nonsense > appendonlydir/appendonly.aof.manifest",
        ": > appendonlydir/appendonly.aof.1.incr.aof",
        "cd .. && rm -r data",
    ];
    for damage in damages {
        let server =
            Server::prepare(binary("redis-server"), &["--appendonly", "yes", "--dir", "data"]);
        let data = server.folder().join("data");
        fs::create_dir(&data).unwrap();
        let mut server = server.started();
        let mut client = server.connect();
        client.check("SET before 1");
        // It is stopped meanwhile, so that it does not write into a folder that is being deleted.
        server.signal("STOP");
        assert!(
            Command::new("sh").args(["-c", damage]).current_dir(data).status().unwrap().success()
        );
        server.signal("CONT");
        wait_until(damage, || server.log().contains("Writing a new AOF"));
        client.check("SET after 1 => OK");
        server.try_start().unwrap();
        assert_eq!(server.connect().call("EXISTS before after"), "2", "{damage}");
    }
}

#[test]
fn a_rewrite_or_a_shutdown_just_after_the_deletion_writes_the_aof() {
    for command in ["BGREWRITEAOF", "SHUTDOWN NOSAVE"] {
        let mut server = with_aof();
        let mut client = server.connect();
        fs::rename(server.folder().join("appendonlydir"), server.folder().join("away")).unwrap();
        client.send(command);
        if client.try_receive().is_some() {
            wait_for_rewrite(&server);
        }
        restart(&mut server, "yes", "EXISTS old => 1");
    }
}

#[test]
fn a_rewrite_whose_folder_is_deleted_is_done_again() {
    for rewrite in ["BGREWRITEAOF", "CONFIG SET appendonly no\n CONFIG SET appendonly yes"] {
        let mut server = with_aof();
        server.connect().check(&format!("{STALL}\n {rewrite}"));
        let folder = server.folder().join("appendonlydir");
        fs::rename(&folder, server.folder().join("away")).unwrap();
        server.connect().check("CONFIG SET rdb-key-save-delay 0");
        wait_until("there is a new AOF", || folder.join("appendonly.aof.manifest").exists());
        restart(&mut server, "yes", "EXISTS old => 1");
    }
}

/// The temporary files in `folder`, and their locks.
fn temporary_files(folder: &Path) -> Vec<String> {
    let names =
        fs::read_dir(folder).unwrap().map(|it| it.unwrap().file_name().into_string().unwrap());
    let mut names: Vec<_> =
        names.filter(|it| it.contains("temp-") || it.contains(".tmp")).collect();
    names.sort();
    names
}

#[test]
fn the_temporary_files_of_a_killed_server_are_removed() {
    for (command, folder) in [
        ("BGSAVE", ""),
        ("SAVE", ""),
        ("CONFIG SET snapshot-method fork\r\nBGSAVE", ""),
        ("BGREWRITEAOF", "appendonlydir"),
        ("CONFIG SET appendonly no\r\nCONFIG SET appendonly yes", "appendonlydir"),
    ] {
        let mut server = with_aof();
        let (mut client, folder) = (server.connect(), server.folder().join(folder));
        client.check(STALL);
        client.send_raw(format!("{command}\r\n").as_bytes());
        wait_until(command, || temporary_files(&folder).iter().any(|it| it.starts_with("temp-")));
        restart(&mut server, "no", "PING");
        assert_eq!(temporary_files(&folder), [""; 0], "{command}");
    }
}

#[test]
fn the_half_received_dump_of_a_killed_replica_is_removed() {
    let primary = Server::start(&["--repl-diskless-sync-delay", "0", "--rdbcompression", "no"]);
    primary.connect().check("DEBUG POPULATE 3000 key 10000\n CONFIG SET rdb-key-save-delay 20000");
    let mut replica = Server::start(&[]);
    replica.connect().check(&format!("REPLICAOF 127.0.0.1 {}", primary.port()));
    wait_until("the transfer has begun", || temporary_files(replica.folder()).len() == 2);
    replica.try_start().unwrap();
    assert_eq!(temporary_files(replica.folder()), [""; 0]);
}

#[test]
fn a_temporary_file_that_is_in_use_or_not_ours_stays() {
    let saving = with_aof();
    saving.connect().check(&format!("{STALL}\n BGSAVE"));
    fs::write(saving.folder().join("temp-4194304.rdb"), "REDIS0011").unwrap();
    let before = temporary_files(saving.folder());
    assert_eq!(before.len(), 3, "{before:?}");
    Server::start(&["--dir", saving.folder().to_str().unwrap()]);
    assert_eq!(temporary_files(saving.folder()), before);
    saving.connect().check("CONFIG SET rdb-key-save-delay 0");
    saving.connect().wait_for_info("rdb_changes_since_last_save", "0");
    assert_eq!(temporary_files(saving.folder()), ["temp-4194304.rdb"]);
}

#[test]
fn abandoned_rewrites_of_the_configuration_and_the_users_are_removed() {
    let server = Server::prepare(binary("redis-server"), &["etc/conf", "--aclfile", "acl/users"]);
    let files = [("etc", "conf"), ("acl", "users")]
        .map(|(folder, name)| (server.folder().join(folder), name));
    for (folder, name) in &files {
        fs::create_dir(folder).unwrap();
        // What a kill leaves, which comes too seldom at the right moment to wait for it.
        for name in
            [name.to_string(), format!("{name}.tmp-7"), format!(".{name}.tmp-7.kermes-lock")]
        {
            fs::write(folder.join(name), "").unwrap();
        }
    }
    let _running = server.started();
    for (folder, name) in files {
        assert!(temporary_files(&folder).is_empty() && folder.join(name).exists());
    }
}
