//! Dumps and logs across restarts, damage and failing disks, and the programs that check them.

use std::fs;
use std::io::Write;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use kermes_tests::cli::{Run, command_of};
use kermes_tests::workload::OPTIONS;
use kermes_tests::{Frame, Server, binary, check, show, wait_until};

const LOGGING: &[&str] = &["--appendonly", "yes"];
const MANIFEST: &str = "appendonlydir/appendonly.aof.manifest";

fn increment(server: &Server) -> PathBuf {
    server.folder().join("appendonlydir/appendonly.aof.1.incr.aof")
}

fn edit(path: &PathBuf, change: impl FnOnce(&mut Vec<u8>)) -> Vec<u8> {
    let mut bytes = fs::read(path).unwrap();
    change(&mut bytes);
    fs::write(path, &bytes).unwrap();
    bytes
}

fn find(bytes: &[u8], text: &str) -> usize {
    bytes.windows(text.len()).position(|window| window == text.as_bytes()).unwrap()
}

fn flip_precious(bytes: &mut [u8]) {
    bytes[find(bytes, "precious")] ^= 1;
}

/// Runs one of the checking programs in the server's folder, answering yes.
fn passes(server: &Server, program: &str, arguments: &[&str]) -> bool {
    let mut command = Command::new(binary(program));
    command
        .args(arguments)
        .current_dir(server.folder())
        .stdin(Stdio::piped())
        .stdout(Stdio::null());
    let mut child = command.spawn().unwrap();
    let _ = child.stdin.take().unwrap().write_all(b"y\n");
    child.wait().unwrap().success()
}

#[test]
fn each_way_of_saving_brings_all_types_back() {
    for (seed, save) in (0..).zip(["SAVE", "BGSAVE", "SHUTDOWN SAVE"]) {
        let mut server = Server::start(OPTIONS);
        let mut client = server.connect();
        client.run_workload(seed, 1500);
        let digest = server.digest();
        client.send(save);
        client.try_receive();
        wait_until("the dump is in place", || server.folder().join("dump.rdb").exists());
        server.try_start().unwrap();
        assert_eq!(server.digest(), digest);
        assert!(passes(&server, "redis-check-rdb", &["dump.rdb"]));
    }
}

#[test]
fn the_log_brings_all_types_back_before_and_after_a_rewrite() {
    for (seed, preamble) in (10..).zip(["yes", "no"]) {
        let mut server =
            Server::start(&[OPTIONS, LOGGING, &["--aof-use-rdb-preamble", preamble]].concat());
        for command in ["PING", "BGREWRITEAOF"] {
            let mut client = server.connect();
            client.check(command);
            client.run_workload(seed, 1500);
            client.wait_for_info("aof_rewrite_in_progress", "0");
            let digest = server.digest();
            server.try_start().unwrap();
            assert_eq!(server.digest(), digest);
            assert!(passes(&server, "redis-check-aof", &[MANIFEST]));
        }
    }
}

#[test]
fn the_log_can_be_turned_on_while_writes_go_on() {
    let server = Server::start(&[]);
    let mut client = server.connect();
    client.check("SET before 1 \n CONFIG SET appendonly yes \n SET during 2");
    client.wait_for_info("aof_rewrite_in_progress", "0");
    client.check("SET after 3 \n DEBUG LOADAOF \n EXISTS before during after => 3");
}

#[test]
fn a_save_point_saves_and_flushall_empties_the_dump() {
    let mut server = Server::start(&["--save", "1 1"]);
    server.connect().check("SET k v");
    server.connect().wait_for_info("rdb_changes_since_last_save", "0");
    server.try_start().unwrap();
    server.connect().check("EXISTS k => 1 \n FLUSHALL");
    server.try_start().unwrap();
    server.connect().check("DBSIZE => 0");
}

#[test]
fn a_bad_dump_stops_the_start_and_is_left_alone() {
    type Damage = fn(&mut Vec<u8>);
    let damages: [(Damage, &str); 3] = [
        (|bytes| bytes.truncate(bytes.len() - 12), "unexpected end of file"),
        (|bytes| flip_precious(bytes), "checksum is wrong"),
        (|bytes| bytes[5..9].copy_from_slice(b"0079"), "format version 79"),
    ];
    for (damage, cause) in damages {
        let mut server = Server::start(&["--save", "3600 1"]);
        server.connect().check("SET k precious \n SAVE");
        server.kill();
        let path = server.folder().join("dump.rdb");
        let bytes = edit(&path, damage);
        assert!(server.try_start().is_err() && !passes(&server, "redis-check-rdb", &["dump.rdb"]));
        assert!(server.log().contains("dump.rdb: at byte") && server.log().contains(cause));
        assert_eq!(fs::read(path).unwrap(), bytes);
    }
}

#[test]
fn a_flipped_byte_in_the_log_is_refused_until_it_is_fixed() {
    let mut server = Server::start(LOGGING);
    server.connect().check("SET first 1 \n SET k precious \n SET last 1");
    server.stop();
    let bytes = edit(&increment(&server), |bytes| flip_precious(bytes));
    assert!(server.try_start().is_err() && !passes(&server, "redis-check-aof", &[MANIFEST]));
    assert!(
        server.log().contains("incr.aof, at byte") && server.log().contains("--aof-checksum no")
    );
    assert_eq!(fs::read(increment(&server)).unwrap(), bytes);

    assert!(passes(&server, "redis-check-aof", &["--fix", MANIFEST]));
    let kept = fs::read(increment(&server)).unwrap();
    let cut = fs::read(format!("{}.cut-at-{}", increment(&server).display(), kept.len())).unwrap();
    assert_eq!([kept, cut].concat(), bytes);
    server.try_start().unwrap();
    server.connect().check(r#"KEYS * => ["first"]"#);
}

#[test]
fn a_flush_can_be_undone_as_the_manual_says() {
    for flush in
        ["FLUSHALL", "flushall async", "FlushDb SYNC", "MULTI \n SET gone 1 \n FLUSHALL \n EXEC"]
    {
        for (flag, later) in [("--undo-flush", 1), ("--truncate-to-flush", 0)] {
            let mut server = Server::start(LOGGING);
            server.connect().check("SET old 1 \n FLUSHALL");
            server.connect().check(r#"SET k "*1\r\n$8\r\nFLUSHALL\r\n""#);
            server.connect().check(&format!("{flush} \n SET later FLUSHALL"));
            for name in [MANIFEST, increment(&server).to_str().unwrap()] {
                assert!(!passes(&server, "redis-check-aof", &[flag, name]), "it is in use");
            }
            server.stop();
            let before = fs::read(increment(&server)).unwrap();
            assert!(passes(&server, "redis-check-aof", &[flag, MANIFEST]));
            if later == 1 {
                let copy = increment(&server).with_added_extension("with-flush-1");
                assert_eq!(fs::read(copy).unwrap(), before);
            }
            server.try_start().unwrap();
            server
                .connect()
                .check(&format!("EXISTS k => 1 \n EXISTS old => 0 \n EXISTS later => {later}"));
        }
    }
}

#[test]
fn the_checking_programs_have_help_and_name_a_wrong_option() {
    for program in ["redis-check-rdb", "redis-check-aof"] {
        let run = |line| Run::of(command_of(&binary(program), line), "");
        assert!(run("--help").success().starts_with(&format!("Usage: {program}")));
        for line in ["--nope", "--nope file"] {
            let refusal = run(line);
            assert!(
                refusal.code == 1 && refusal.out.starts_with("Unknown option --nope"),
                "{refusal:?}"
            );
        }
    }
}

#[test]
fn an_unfinished_transaction_at_the_tail_is_cut() {
    let mut server = Server::start(LOGGING);
    server.connect().check("SET k 1 \n MULTI \n INCR k \n INCR k \n EXEC");
    server.kill();
    edit(&increment(&server), |bytes| bytes.truncate(find(bytes, "EXEC")));
    server.try_start().unwrap();
    server.connect().check(r#"GET k => "1""#);
}

#[test]
fn a_second_server_on_the_same_log_is_refused() {
    let first = Server::start(LOGGING);
    let mut second = Server::prepare(
        binary("redis-server"),
        &[LOGGING, &["--dir", first.folder().to_str().unwrap()]].concat(),
    );
    assert!(second.try_start().is_err());
    assert!(second.log().contains("Can't open the append only file"));
}

#[test]
fn a_failing_save_refuses_writes_until_one_succeeds() {
    let server = Server::start(&["--save", "3600 1"]);
    let (mut client, obstacle) = (server.connect(), server.folder().join("dump.rdb"));
    fs::create_dir(&obstacle).unwrap();
    client.check("SET k 1 \n BGSAVE");
    client.wait_for_info("rdb_last_bgsave_status", "err");
    client.check(
        "INCR k => -MISCONF ... \n EXISTS k => 1 \n SHUTDOWN => -ERR Errors trying to SHUTDOWN...",
    );
    fs::remove_dir(&obstacle).unwrap();
    client.check("SAVE \n INCR k => 2");
}

/// A limit on the size of files stands in for a full disk.
#[cfg(target_os = "linux")]
#[test]
fn a_full_disk_refuses_writes_or_under_always_ends_the_server() {
    let big = format!("SET big {}", "x".repeat(200_000));
    let limit_files = |server: &Server, size: &str| {
        let arguments =
            ["--pid", &server.connect().info("process_id"), &format!("--fsize={size}:")];
        assert!(Command::new("prlimit").args(arguments).status().unwrap().success());
    };
    let mut server = Server::start(LOGGING);
    let mut client = server.connect();
    limit_files(&server, "100000");
    let mut writer = server.connect();
    writer.send(&big);
    client.wait_for_info("aof_last_write_status", "err");
    client.check("SET k 1 => -MISCONF Errors writing to the AOF file... \n STRLEN big => 200000");
    limit_files(&server, "unlimited");
    writer.check("=> OK");
    client.check("SET k 1 \n CONFIG SET appendfsync always");

    limit_files(&server, "300000");
    client.send(&big.replace("big", "lost"));
    assert_eq!(client.try_receive(), None);
    assert_eq!(server.wait_for_exit().code(), Some(1));
    server.try_start().unwrap();
    server.connect().check("STRLEN big => 200000 \n EXISTS k => 1 \n EXISTS lost => 0");
}

#[test]
fn restore_checks_its_options_and_its_payload() {
    check(
        r#"
        RESTORE k 0 x IDLETIME 1 FREQ 1 => -ERR syntax error
        RESTORE k 0 x FREQ 256          => -ERR Invalid FREQ value...
        RESTORE k -1 x                  => -ERR Invalid TTL value, must be >= 0
        RESTORE k 0 0123456789abc       => -ERR DUMP payload version or checksum are wrong
        DEBUG SET-SKIP-CHECKSUM-VALIDATION 1
        # A string that claims to have four gigabytes.
        RESTORE k 0 "\x00\x80\xff\xff\xff\xffv\x0b\x0012345678" => -ERR Bad data format
        RESTORE k 1 "\x00\x01v\x0b\x0012345678" ABSTTL => OK
        DUMP k                          => nil
        RESTORE k 99000 "\x00\x01v\x0b\x0012345678" IDLETIME 500 => OK
        OBJECT IDLETIME k               => 5...
        DUMP k                          => "\x00\x01v\x0b\x00..."
        RESTORE k 0 x                   => -BUSYKEY ...
        "#,
    );
}

#[test]
fn migrate_moves_what_the_target_takes_and_keeps_the_rest() {
    let (source, target) = (Server::start(LOGGING), Server::start(&["--requirepass", "secret"]));
    let (mut from, mut to, port) = (source.connect(), target.connect(), target.port());
    to.check("AUTH secret \n SET taken theirs");
    from.check(&format!(
        r#"
        RPUSH list a b
        EXPIRE list 1000
        SET taken ours
        MIGRATE 127.0.0.1 {port} absent 0 5000                  => NOKEY
        MIGRATE 127.0.0.1 {port} list 0 5000                    => -ERR Target instance replied with error: NOAUTH...
        MIGRATE 127.0.0.1 {port} list 99 5000 AUTH secret       => -ERR Target instance replied with error: ERR DB index...
        MIGRATE 127.0.0.1 {port} "" 0 5000 AUTH secret KEYS taken list => -ERR Target instance replied with error: BUSYKEY...
        DEBUG LOADAOF
        KEYS *                                                  => ["taken"]
        "#
    ));
    assert_eq!(show(&to.call_args(&["LRANGE", "list", "0", "-1"])), r#"["a", "b"]"#);
    assert!(matches!(to.call_args(&["TTL", "list"]), Frame::Integer(1..=1000)));
}

#[test]
fn a_single_old_log_is_taken_in_and_can_be_cut_at_a_timestamp() {
    let mut server = Server::prepare(binary("redis-server"), LOGGING);
    let incr = "*2\r\n$4\r\nINCR\r\n$1\r\nn\r\n";
    let old = server.folder().join("appendonly.aof");
    fs::write(&old, format!("#TS:100\r\n{incr}#TS:200\r\n{incr}#TS:300\r\n{incr}")).unwrap();
    assert!(passes(
        &server,
        "redis-check-aof",
        &["--truncate-to-timestamp", "250", "appendonly.aof"]
    ));
    for expected in [3, 4] {
        server.try_start().unwrap();
        server.connect().check(&format!("INCR n => {expected}"));
    }
    assert!(!old.exists());
}

#[test]
fn others_cannot_read_data_or_passwords() {
    use std::os::unix::fs::PermissionsExt;

    let server =
        Server::prepare(binary("redis-server"), &["--appendonly", "yes", "--aclfile", "users"]);
    fs::write(server.folder().join("users"), "").unwrap();
    let server = server.started();
    fs::remove_file(server.folder().join("users")).unwrap();
    server.connect().check("SET k v \n SAVE \n ACL SAVE");
    let log_files = fs::read_dir(server.folder().join("appendonlydir")).unwrap();
    let others = ["dump.rdb", "users", "appendonlydir"].map(|name| server.folder().join(name));
    for path in log_files.map(|entry| entry.unwrap().path()).chain(others) {
        let mode = fs::metadata(&path).unwrap().permissions().mode();
        assert_eq!(mode & 0o007, 0, "{}", path.display());
    }
}

#[test]
fn a_load_that_is_slow_though_small_answers_clients_meanwhile() {
    let server = Server::start(&[]);
    let (mut client, mut other) = (server.connect(), server.connect());
    // Far fewer bytes than `loading-process-events-interval-bytes`.
    client.check("DEBUG POPULATE 20000\n CONFIG SET key-load-delay 1000");
    client.send("DEBUG RELOAD");
    wait_until("it says so", || other.call("EXISTS key:0").starts_with("-LOADING"));
    other.check("CONFIG SET key-load-delay 0");
    assert_eq!(show(&client.try_receive().unwrap()), "OK");
    other.check("DBSIZE => 20000");
}
