//! `kermes-cli` as scripts use it.

use std::fs;
use std::io::{BufRead, BufReader};
use std::process::Stdio;

use kermes_tests::cli::{Run, client, command, command_of};
use kermes_tests::{Server, real_binary};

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
    run(&server, "-n 1 --hotkeys").fails_with("LFU");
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
    for (line, expected) in [
        ("--bigkeys", "Biggest   list found '\"list\"' has 10 items\n"),
        ("--bigkeys", "1 hashs with 2 fields (16.67% of keys, avg size 2.00)\n"),
        ("--memkeys --pattern user:*", "Sampled 2 keys in the keyspace!\n"),
        ("--hotkeys", "keyspace!\nhot key found with counter: 5"),
        ("--latency -i 0 --json", "\"count\": 1}\n"),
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
