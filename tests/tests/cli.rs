//! `kermes-cli` as scripts use it.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpListener;
use std::process::Stdio;
use std::sync::atomic::{AtomicBool, Ordering};
use std::{fs, thread};

use kermes_tests::cli::{Run, Terminal, client, command, command_of};
use kermes_tests::{REAL_SERVERS, Server, real_binary, wait_until, workload};

fn run(server: &Server, line: &str) -> Run {
    Run::of(client(server, line), "")
}

fn filled() -> Server {
    let server = Server::start(&["--maxmemory-policy", "allkeys-lfu", "--lfu-log-factor", "0"]);
    server.connect().check(
        r#"
        RPUSH list a "b c" "\x01\n\"\xc3\xa9" 4 5 6 7 8 9 10
        HSET user:1 f v g w
        SET user:2 hello PX 100000000
        ZADD scores 1.5 a
        SADD set a
        XADD stream 1-1 a b
        XGROUP CREATE stream group 0
        "#,
    );
    server
}

#[test]
fn each_format_prints_a_reply() {
    let server = filled();
    for (line, expected) in [
        ("ping", "PONG\n"),
        ("get absent", "\n"),
        ("lrange list -2 -1", "9\n10\n"),
        ("-d , -D ; lrange list 0 1", "a,b c;"),
        ("--no-raw lindex list 2", "\"\\x01\\n\\\"\\xc3\\xa9\"\n"),
        ("--no-raw xrange stream - +", "1) 1) \"1-1\"\n   2) 1) \"a\"\n      2) \"b\"\n"),
        ("-3 --no-raw hgetall user:1", "1# \"f\" => \"v\"\n2# \"g\" => \"w\"\n"),
        ("--csv mget user:2 absent", "\"hello\",NULL\n"),
        ("--json hgetall user:1", "{\"f\":\"v\",\"g\":\"w\"}\n"),
        ("--json lindex list 2", "\"\\u0001\\n\\\"é\"\n"),
        ("--no-raw info cluster", "# Cluster\r\ncluster_enabled:0\r\n"),
        ("-r 3 -i 0.001 -n 1 incr n", "1\n2\n3\n"),
        ("--scan --pattern s?t --count 1", "set\n"),
        ("echo --help", "--help\n"),
    ] {
        assert_eq!(run(&server, line).success(), expected, "{line}");
    }
}

#[test]
#[ignore = "needs the real Redis 7.2"]
fn it_prints_what_redis_cli_prints() {
    let (server, real) = (filled(), real_binary("KERMES_REDIS_7_2", "redis-cli"));
    let script = "lrange list 0 -1\nhgetall user:1\nhgetall no\nget no\nsmembers set\nsmembers no\n\
        zrange scores 0 -1 withscores\nzrange no 0 1\nxinfo stream stream full\nxread streams stream 0\n\
        command info get set\ncommand docs hset\nacl getuser default\nnope\n2 ping\ninfo cluster\n\
        debug protocol true\ndebug protocol map\ndebug protocol verbatim\nblpop no 0.001\n\
        multi\nget user:2\nincr user:2\nexec\nselect 1\nget user:2\nquit\nping";
    for format in ["", "--no-raw", "--csv", "--json", "-d ;"] {
        for protocol in ["-2", "-3"] {
            let line = format!("-p {} {format} {protocol}", server.port());
            assert_eq!(Run::of(command(&line), script), Run::of(command_of(&real, &line), script));
        }
    }
    for line in ["nope", "-e nope", "-a unasked ping", "-x echo", "--no-raw --scan", "-r 0 ping"] {
        let line = format!("-p {} {line}", server.port());
        assert_eq!(Run::of(command(&line), "a\n"), Run::of(command_of(&real, &line), "a\n"));
    }
}

#[test]
fn a_failure_shows_in_the_exit_status() {
    let mut server = Server::start(&[]);
    assert!(run(&server, "nope").success().starts_with("ERR unknown command"));
    run(&server, "-e nope").fails_with("ERR unknown command");
    run(&server, "-n 99 set k v").fails_with("SELECT 99 failed: ERR DB index is out of range");
    run(&server, "--no-such-option").fails_with("--no-such-option");
    run(&server, "-n 1 set k v").success();
    run(&server, "--eval absent.lua").fails_with("absent.lua");
    Run::of(client(&server, ""), "ping\nset k \"v\n").fails_with("Line 2 has unbalanced quotes");
    Run::of(client(&server, "-e"), "nope\nset k v\n").fails_with("ERR unknown command");
    assert_eq!(run(&server, "dbsize").success(), "0\n");
    assert_eq!(run(&server, "shutdown").success(), "");
    server.wait_for_exit();
    let refusal = format!("Could not connect to Redis at 127.0.0.1:{}: ", server.port());
    run(&server, "ping").fails_with(&refusal);
}

#[test]
fn it_logs_in_by_flag_uri_or_environment() {
    let server = Server::start(&["--requirepass", "-p@ss", "--unixsocket", "s"]);
    let warned = run(&server, "-a -p@ss acl setuser ann on >secret +@all ~*");
    assert!(warned.errors.starts_with("Warning: Using a password") && warned.out == "OK\n");
    let quiet = run(&server, "--user ann --pass secret --no-auth-warning -n 2 set k v");
    assert_eq!((&*quiet.out, &*quiet.errors), ("OK\n", ""));
    let by_uri = command(&format!("-u redis://:-p%40ss@127.0.0.1:{}/2 get k", server.port()));
    assert_eq!(Run::of(by_uri, "").success(), "v\n");
    let mut probe = command(&format!("-s {} ping", server.folder().join("s").display()));
    probe.env("REDISCLI_AUTH", "-p@ss");
    assert_eq!(Run::of(probe, "").success(), "PONG\n");
    run(&server, "-a wrong ping").fails_with("AUTH failed: WRONGPASS");
}

#[test]
fn standard_input_gives_an_argument_commands_or_the_protocol() {
    let server = Server::start(&[]);
    let value = "line\n".repeat(200_000);
    assert_eq!(Run::of(client(&server, "-x set big"), &value).success(), "OK\n");
    assert!(run(&server, "get big").success() == value + "\n");
    let script = "set n 1\r\n\n2 incr n\nexit\nincr n";
    assert_eq!(Run::of(client(&server, ""), script).success(), "OK\n2\n3\n");

    let requests = "*2\r\n$4\r\nINCR\r\n$1\r\nn\r\n".repeat(50_000);
    let report = Run::of(client(&server, "--pipe"), &requests).success();
    assert!(report.ends_with("errors: 0, replies: 50000\n"), "{report}");
    Run::of(client(&server, "--pipe"), "INCR n\nINCR big").fails_with("not an integer");
    Run::of(client(&server, "--pipe"), "*1\r\n$x\r\n").fails_with("Protocol error");
    Run::of(client(&server, "--pipe --pipe-timeout 0.2"), "*1\r\n$999\r\n").fails_with("No reply");
    server.connect().check(r#"GET n => "50004""#);

    let path = server.folder().join("script.lua");
    fs::write(&path, "return {#KEYS, ARGV[1]}").unwrap();
    assert_eq!(run(&server, &format!("--eval {} a b , c", path.display())).success(), "2\nc\n");
}

#[test]
fn subscribe_and_monitor_print_until_the_server_goes() {
    for (line, first, last) in [
        ("--csv subscribe news", r#""subscribe","news",1"#, r#""message","news","hello""#),
        ("--json subscribe news", r#"["subscribe","news",1]"#, r#"["message","news","hello"]"#),
        ("monitor", "OK", r#""PUBLISH" "news" "hello""#),
    ] {
        let mut server = Server::start(&[]);
        let mut listener = client(&server, line);
        let mut child = listener.stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
        let mut lines = BufReader::new(child.stdout.take().unwrap()).lines().map(Result::unwrap);
        assert_eq!(lines.next().unwrap(), first);
        server.connect().check("PUBLISH news hello");
        assert!(lines.next().unwrap().ends_with(last));
        server.kill();
        assert_eq!(child.wait().unwrap().code(), Some(1));
    }
}

#[test]
fn the_tools_find_big_and_hot_keys_and_time_the_server() {
    let server = filled();
    server.connect().check(&"SCARD set\n".repeat(50));
    server.connect().check("SET tiny x");
    let own = Run::of(command("--intrinsic-latency 0.01"), "").success();
    assert!(own.contains(" total runs"), "{own}");
    for (line, expected) in [
        ("--bigkeys", "Biggest   list found '\"list\"' has 10 items\n"),
        ("--bigkeys", "1 hashs with 2 fields (14.29% of keys, avg size 2.00)\n"),
        ("--memkeys --pattern user:*", "Sampled 2 keys in the keyspace!\n"),
        ("--hotkeys", "keyspace!\nhot key found with counter: 5"),
        ("--hotkeys --json --top 1", r#"{"hot_keys":[{"counter":5"#),
        (
            "--bigkeys --top 2",
            "'\"user:2\"' has 5 bytes\nBiggest string found '\"tiny\"' has 1 bytes\n",
        ),
        (
            "--bigkeys --json --pattern list",
            r#"[{"key":"list","length":10,"memory_bytes":null,"type":"list"}]"#,
        ),
        ("--keystats", "7 keys take "),
        ("--keystats --top 1", "list   10 items  \"list\"\n"),
        ("--scan --json --pattern tiny", "\"tiny\"\n"),
        ("--stat -r 2 -i 0 --csv", "connections,child\n7,"),
        ("--stat -r 2 -i 0 --json", r#""new_requests":1,"#),
        ("--latency -i 0 --json", "\"count\": 1}\n"),
        ("--latency-history -i 0 -r 2 --no-raw", "seconds range\nmin: "),
    ] {
        let report = run(&server, line).success();
        assert!(report.contains(expected), "{line}: {report}");
    }
}

#[test]
fn inspect_counts_a_dump_as_the_server_counts_its_memory() {
    let server = filled();
    let mut connection = server.connect();
    let mut usage =
        |key: &str| connection.call(&format!("MEMORY USAGE {key}")).parse::<u64>().unwrap();
    let of_users = usage("user:1") + usage("user:2");
    connection.check("SELECT 3 \n SETRANGE \"big\\xff\\x1b\" 99999 x \n SAVE");
    let path = server.folder().join("dump.rdb");
    let inspect = |more| Run::of(command(&format!("inspect {} {more}", path.display())), "");
    let json = inspect("--json --top 2").success();
    for expected in [
        r#""keys":7,"keys_with_deadline":1,"#,
        r#""biggest_keys":[{"key":"big\\xff\u001b","db":3,"type":"string","length":100000,"#,
        r#"{"type":"zset","keys":1,"#,
        &format!(
            r#"{{"prefix":"user:","keys":2,"keys_with_deadline":1,"memory_bytes":{of_users}}}"#
        ),
    ] {
        assert!(json.contains(expected), "{expected} is not in {json}");
    }
    assert_eq!(json.matches(r#""key":"#).count(), 2);
    let table = inspect("--separator e").success();
    assert!(table.contains("100000 bytes         3  \"big\\xff\\x1b\"\n"), "{table}");
    assert!(table.contains("  2         1  \"use\"\n"), "{table}");

    let dump = fs::read(&path).unwrap();
    fs::write(&path, &dump[..dump.len() - 20]).unwrap();
    inspect("").fails_with("dump.rdb: at byte ");
    fs::remove_file(&path).unwrap();
    inspect("").fails_with("Cannot open");
}

#[test]
fn an_option_that_would_have_no_effect_is_refused_by_name() {
    let server = Server::start(&[]);
    for (line, refusal) in [
        ("--top 3 get k", "--top does not go with a command"),
        ("-x", "-x does not go with the prompt"),
        ("--bigkeys --csv", "--csv does not go with --bigkeys"),
        ("--scan --top 3", "--top does not go with --scan"),
        ("--pipe -c", "-c does not go with --pipe"),
        ("--rdb x -c", "--cluster backup saves a whole cluster"),
        ("--restore x -n 1", "-n does not go with --restore"),
        ("--json -d , ping", "-d does not go with --json"),
        ("--cacert ca.crt ping", "--cacert does not go with a plain connection"),
        ("--user ann ping", "--user needs a password"),
        ("--hotkeys --pattern a*", "--pattern does not go with a survey"),
        ("--cluster check 127.0.0.1:7500", "-p does not go with --cluster check"),
        ("inspect x", "-p does not go with inspect"),
        ("top --json", "--json does not go with top"),
        ("top", "top needs a terminal"),
    ] {
        run(&server, line).fails_with(refusal);
    }
}

#[test]
fn askpass_does_not_show_the_password() {
    let server = Server::start(&["--requirepass", "sésame"]);
    let mut terminal = Terminal::start(client(&server, "--askpass ping"));
    terminal.expect("password: ").press("sésamx\x7fe\r").expect("PONG");
    assert!(terminal.wait_for_exit().success() && !terminal.screen().contains("sam"));
    assert_eq!(Run::of(client(&server, "--askpass"), "sésame\nping\n").success(), "PONG\n");
    run(&server, "--askpass ping").fails_with("No password was given");
}

/// Runs `test` while a client sends `script` over and over.
fn under_load(server: &Server, script: &str, test: impl FnOnce()) {
    struct Stop<'a>(&'a AtomicBool);
    impl Drop for Stop<'_> {
        fn drop(&mut self) {
            self.0.store(true, Ordering::Relaxed);
        }
    }
    let (stops, mut connection) = (AtomicBool::new(false), server.connect());
    thread::scope(|scope| {
        let _stop = Stop(&stops);
        scope.spawn(|| {
            while !stops.load(Ordering::Relaxed) {
                connection.check(script);
                thread::sleep(std::time::Duration::from_millis(2));
            }
        });
        test();
    });
}

#[test]
fn hot_keys_are_found_without_an_lfu_policy() {
    let server = Server::start(&[]);
    under_load(&server, "INCR busy", || {
        wait_until("the survey finds the key", || {
            run(&server, "--hotkeys --duration 0.05").success().ends_with("/s  \"busy\"\n")
        });
    });
    let mut connection = server.connect();
    connection.check("HOTKEYS START METRICS 1 NET \n GET theirs");
    let report = run(&server, "--hotkeys --duration 0 --json").success();
    assert!(report.contains(r#""key":"theirs","microseconds_per_second":null"#), "{report}");
    connection.check("HOTKEYS STOP => OK");
}

const AT_ONCE: &[&str] = &["--repl-diskless-sync-delay", "0"];
const LIBRARY: &str =
    r##"FUNCTION LOAD "#!lua name=lib\nredis.register_function('one', function() return 1 end)""##;

#[test]
fn a_backup_restores_into_a_running_server() {
    let (server, other) =
        (Server::start(&[AT_ONCE, workload::OPTIONS].concat()), Server::start(&[]));
    let (mut connection, mut restored) = (server.connect(), other.connect());
    connection.run_workload(1, 2000);
    connection.check(&format!("{LIBRARY} \n SELECT 9 \n SET k v PXAT 99999999999999"));
    let path = other.folder().join("backup.rdb");
    let with_file =
        |server: &Server, flags: &str| run(server, &format!("{flags} {}", path.display()));

    assert!(
        with_file(&server, "--functions-rdb").errors.contains("0 keys and 1 function libraries")
    );
    with_file(&other, "--restore").success();
    restored.check("FCALL one 0 => 1 \n DBSIZE => 0");
    for diskless in ["yes", "no"] {
        connection.check(&format!("CONFIG SET repl-diskless-sync {diskless}"));
        assert!(with_file(&server, "--rdb").errors.contains("checksum OK"));
        restored.check("FLUSHALL");
        with_file(&other, "--restore").success();
        assert_eq!(other.digest(), server.digest());
    }
    restored.check("SELECT 9 \n PEXPIRETIME k => 99999999999999 \n SET k changed");
    with_file(&other, "--restore").fails_with("give --replace");
    with_file(&other, "--replace --restore").success();
    restored.check(r#"GET k => "v""#);
    assert!(run(&server, "--rdb -").success().starts_with("REDIS00"));
}

#[test]
fn a_restore_that_cannot_succeed_says_so() {
    let (server, small) =
        (Server::start(&["--rdbcompression", "no"]), Server::start(&["--databases", "2"]));
    server.connect().check("SET first 1 \n SETRANGE big 2000000 x \n SAVE");
    let path = server.folder().join("dump.rdb");
    let restore = || run(&small, &format!("--restore {}", path.display()));
    let mut connection = small.connect();
    connection.check("CONFIG SET proto-max-bulk-len 1mb");
    restore().fails_with("Raise proto-max-bulk-len");
    connection.check("CONFIG SET proto-max-bulk-len 512mb");
    let mut dump = fs::read(&path).unwrap();
    dump[1_000_000] ^= 1;
    fs::write(&path, dump).unwrap();
    restore().fails_with("checksum is wrong");
    server.connect().check("SELECT 5 \n SET k v \n SAVE");
    restore().fails_with("has no database 5");
    connection.check("DBSIZE => 0 \n CONFIG SET maxmemory 1mb maxmemory-policy allkeys-lru");
    server.connect().check("FLUSHALL \n DEBUG POPULATE 3000 key 1000 \n SAVE");
    restore().fails_with("keys were evicted");
}

#[test]
fn a_bad_transfer_leaves_the_last_backup_alone() {
    let server = filled();
    server.connect().check("SAVE");
    let (good, folder) =
        (fs::read(server.folder().join("dump.rdb")).unwrap(), tempfile::tempdir().unwrap());
    let path = folder.path().join("backup.rdb");
    fs::write(&path, &good).unwrap();
    let (header, mut damaged) = (format!("${}\r\n", good.len()).into_bytes(), good.clone());
    *damaged.last_mut().unwrap() ^= 1;
    for (answer, cause) in [
        (
            [&header, &good[..good.len() - 9]].concat(),
            "closed the connection before the dump's end",
        ),
        ([header, damaged].concat(), "checksum is wrong"),
        (b"-NOMASTERLINK down\r\n".to_vec(), "SYNC failed: NOMASTERLINK"),
    ] {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let line = format!("-p {} --rdb {}", listener.local_addr().unwrap().port(), path.display());
        let mock = thread::spawn(move || {
            let (mut socket, _) = listener.accept().unwrap();
            let (mut received, mut room) = (resp::FrameBuffer::new(), [0; 256]);
            while let len @ 1.. = socket.read(&mut room).unwrap() {
                received.extend_from_slice(&room[..len]);
                while let Some(request) = received.next_frame().unwrap() {
                    if kermes_tests::show(&request) == r#"["SYNC"]"# {
                        return socket.write_all(&answer).unwrap();
                    }
                    socket.write_all(b"+OK\r\n").unwrap();
                }
            }
        });
        Run::of(command(&line), "").fails_with(cause);
        mock.join().unwrap();
    }
    // This server waits for more replicas, which leaves time for Ctrl-C.
    server.connect().check("CONFIG SET repl-diskless-sync-delay 600");
    let mut terminal = Terminal::start(client(&server, &format!("--rdb {}", path.display())));
    terminal.expect("0/6 keys").interrupt().expect("Interrupted");
    assert_eq!(terminal.wait_for_exit().code(), Some(1));
    assert!(fs::read(&path).unwrap() == good && fs::read_dir(&folder).unwrap().count() == 1);
}

#[test]
fn the_doctor_names_what_is_wrong_until_it_is_mended() {
    let server = Server::start(&["--slowlog-log-slower-than", "0"]);
    server.connect().check("SETRANGE \"big\\x1b\" 60000000 x \n DEBUG SLEEP 0.11");
    let report = run(&server, "doctor");
    for expected in [
        "DANGER   Nothing is saved: a restart loses every key.\n         -> CONFIG SET appendonly yes",
        r#""big\x1b" (60000001 bytes)"#,
        "The slow log has ",
    ] {
        assert!(report.out.contains(expected) && report.code == 1, "{expected}: {report:?}");
    }
    server
        .connect()
        .check("FLUSHALL \n CONFIG SET appendonly yes maxmemory 100mb \n SLOWLOG RESET");
    server.connect().check("ACL SETUSER guest on >pw +info");
    let report = run(&server, "doctor --json").success();
    assert!(
        report.contains("no-replica")
            && !report.contains("no-persistence")
            && !report.contains("no-maxmemory"),
        "{report}"
    );
    assert!(run(&server, "--user guest -a pw doctor").success().contains("refused CONFIG GET *"));

    server.connect().check("SET k v \n SAVE");
    let path = server.folder().join("dump.rdb");
    let examine = || Run::of(command(&format!("doctor {}", path.display())), "");
    assert!(examine().success().contains("Nothing was found that keeps Kermes from taking over."));
    let dump = fs::read(&path).unwrap();
    fs::write(&path, &dump[..dump.len() - 3]).unwrap();
    let report = examine();
    assert!(
        report.out.contains("BLOCKER  Loading stops at byte") && report.code == 1,
        "{report:?}"
    );
}

#[test]
#[ignore = "needs the real servers"]
fn real_servers_are_backed_up_restored_and_examined() {
    let ours = Server::start(AT_ONCE);
    let path = ours.folder().join("backup.rdb");
    let with_file =
        |server: &Server, flag: &str| run(server, &format!("{flag} {}", path.display()));
    for variable in REAL_SERVERS {
        let real = Server::prepare_real(variable, &["--appendonly", "yes", AT_ONCE[0], AT_ONCE[1]])
            .started();
        let mut connection = real.connect();
        connection
            .check(&format!("{LIBRARY} \n DEBUG POPULATE 500 \n XADD s 1-1 a b \n HSET h f v"));
        let digest = real.digest();
        for (from, to) in [(&real, &ours), (&ours, &real)] {
            with_file(from, "--rdb").success();
            to.connect().check("FLUSHALL \n FUNCTION FLUSH");
            with_file(to, "--restore").success();
            to.connect().check("FCALL one 0 => 1");
            assert_eq!(to.connect().call("DBSIZE"), "502");
        }
        assert_eq!(real.digest(), digest);
        let report = run(&real, "doctor --json").success();
        assert!(
            report.contains(r#""can_take_over":true"#) && !report.contains("-settings"),
            "{report}"
        );
        if variable == "KERMES_REDIS_8" {
            connection.check("VADD vectors VALUES 2 1 2 a");
            let report = run(&real, "doctor").out;
            assert!(
                report.contains("lacks: VADD")
                    && report.contains(r#"vectorset, such as "vectors""#),
                "{report}"
            );
            assert!(with_file(&real, "--rdb").errors.contains("checksum OK"));
            let report = Run::of(command(&format!("doctor {}", path.display())), "");
            assert!(
                report.out.contains("under the key 'vectors'") && report.code == 1,
                "{report:?}"
            );
        }
    }
}

#[test]
fn top_shows_a_server_as_text_and_gives_the_terminal_back() {
    let mut server = Server::start(&[]);
    let mut named = server.connect();
    named.check("CLIENT SETNAME worker,7 \n CONFIG SET slowlog-log-slower-than 0");
    named.check(r#"ECHO "\x1b]0;title\x07""#);
    named.check("CONFIG SET slowlog-log-slower-than -1");
    let mut terminal = Terminal::start(client(&server, "top -i 0.05"));
    under_load(&server, r#"INCR "hot\x1b[5m""#, || {
        for text in ["Requests/s", "▁", r#""hot\x1b[5m""#, "incr", r"\x1b]0;title", "worker,7"] {
            terminal.expect_on_redraw(text);
        }
    });
    server.kill();
    terminal.expect_on_redraw("refused");
    server.try_start().unwrap();
    wait_until("it surveys the new server", || server.connect().call("HOTKEYS GET") != "nil");
    terminal.press("q").expect("\x1b[?25h").expect("\x1b[?1049l");
    assert!(terminal.wait_for_exit().success());
    assert!(!terminal.screen().contains("\x1b[5m") && !terminal.screen().contains("\x1b]"));
}
