//! The crate `follower`, its example and `kermes-cli --replica`, against Kermes and each real server.

use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};
use std::{env, thread};

use follower::rdb::object::Limits;
use follower::rdb::{Compression, payload};
use follower::{Error, Event, Follower, Options, Position};
use kermes_tests::workload::OPTIONS;
use kermes_tests::{Connection, Frame, REAL_SERVERS, Server, cli, cluster, wait_until};

/// Starts a server of one kind, with more options.
type Start<'a> = &'a dyn Fn(&[&str]) -> Server;

const PROMPT: &[&str] = &["--repl-diskless-sync-delay", "0", "--repl-ping-replica-period", "1"];

fn ours(options: &[&str]) -> Server {
    Server::start(&[PROMPT, options].concat())
}

fn real(variable: &str, options: &[&str]) -> Server {
    Server::prepare_real(variable, &[PROMPT, options].concat()).started()
}

fn with_each_real_server(test: fn(Start)) {
    thread::scope(|scope| {
        for variable in REAL_SERVERS {
            let thread = thread::Builder::new().name(variable.into());
            thread.spawn_scoped(scope, move || test(&|options| real(variable, options))).unwrap();
        }
    });
}

fn follow(server: &Server, options: Options) -> Result<Follower, Error> {
    Follower::connect(("127.0.0.1", server.port()), options)
}

/// Reads up to the next command, and shows it with its database.
fn next_command(follower: &mut Follower) -> String {
    loop {
        if let Event::Command(command) = follower.next_event().unwrap() {
            return format!("db{}: {command}", command.database).to_lowercase();
        }
    }
}

/// A server that is kept equal to another by a follower's events alone.
struct Mirror {
    server: Server,
    client: Connection,
    /// For each full sync, the position that was refused.
    full_syncs: Vec<Option<Position>>,
}

impl Mirror {
    fn new() -> Self {
        let server = Server::start(&[OPTIONS, &["--proto-max-bulk-len", "512mb"]].concat());
        Self { client: server.connect(), server, full_syncs: Vec::new() }
    }

    fn run(&mut self, database: usize, words: &[impl AsRef<[u8]>]) {
        self.client.call_args(&["SELECT", &database.to_string()]);
        let reply = self.client.call_args(words);
        assert!(!matches!(reply, Frame::Error(_)), "{}", kermes_tests::show(&reply));
    }

    fn apply(&mut self, event: Event<'_>) {
        match event {
            Event::FullSync { refused, .. } => {
                self.full_syncs.push(refused);
                self.client.check("FLUSHALL \n FUNCTION FLUSH");
            }
            Event::Library(code) => self.run(0, &[&b"FUNCTION"[..], b"LOAD", &code]),
            Event::Key(key) => {
                let (database, deadline) =
                    (key.database(), key.metadata().deadline_ms.unwrap_or(0));
                let (name, value) = key.load(&Limits::default()).unwrap();
                let value = payload::dump(value.into_value().unwrap().view(), Compression::Off);
                let deadline = deadline.to_string();
                self.run(database, &[b"RESTORE", name, deadline.as_bytes(), &value, b"ABSTTL"]);
            }
            Event::Command(mut command) => {
                // A trim is passed on as an exact one, whose `LIMIT` only a primary may send.
                if (command.is("XADD") || command.is("XTRIM"))
                    && let Some(at) = command.words.iter().position(|word| word == b"LIMIT")
                {
                    command.words.drain(at..at + 2);
                }
                self.run(command.database, &command.words);
            }
            Event::Checkpoint(_) => {}
        }
    }

    /// Applies all that `source` has, checks that the two are equal, and gives the position.
    #[track_caller]
    fn catch_up(&mut self, follower: &mut Follower, source: &mut Connection) -> Position {
        let offset: u64 = source.info("master_repl_offset").parse().unwrap();
        while follower.position().is_none_or(|position| position.offset < offset) {
            self.apply(follower.next_event().unwrap());
        }
        assert_eq!(self.server.digest(), source.call("DEBUG DIGEST"));
        follower.position().unwrap()
    }
}

fn mirror_through_breaks(start: Start) {
    for (seed, diskless) in [(1, "no"), (11, "yes")] {
        let sync = ["--repl-diskless-sync", diskless, "--repl-backlog-size", "256kb"];
        let server = start(&[OPTIONS, &sync].concat());
        let (mut client, mut mirror) = (server.connect(), Mirror::new());
        client.check(
            "ACL SETUSER reader on >secret +psync +replconf +info \n CONFIG SET requirepass root",
        );
        let refusal = follow(&server, Options::new()).unwrap_err().to_string();
        assert!(refusal.contains("NOAUTH"), "{refusal}");
        let login = Options::new().user("reader").password("secret");

        client.run_workload(seed, 500);
        let mut follower = follow(&server, login.clone()).unwrap();
        client.run_workload(seed + 1, 500);
        client.check("SELECT 3 \n SET before 1");
        let saved = mirror.catch_up(&mut follower, &mut client);

        // No `SELECT` comes before the first of these writes.
        drop(follower);
        client.check("SET missed 1 \n MULTI \n INCR n \n SELECT 1 \n INCR n \n EXEC");
        client.run_workload(seed + 2, 200);
        let mut follower = follow(&server, login.clone().resume_from(saved)).unwrap();
        let saved = mirror.catch_up(&mut follower, &mut client);
        assert_eq!(mirror.full_syncs, [None]);

        drop(follower);
        wait_until("the backlog has moved on", || {
            client.call_args(&["SET", "filler", &"x".repeat(10_000)]);
            client.info("repl_backlog_first_byte_offset").parse::<u64>().unwrap() > saved.offset + 1
        });
        let mut follower = follow(&server, login.resume_from(saved)).unwrap();
        mirror.catch_up(&mut follower, &mut client);
        assert_eq!(mirror.full_syncs, [None, Some(saved)]);
    }
}

fn follow_a_replica_through_its_promotion(start: Start) {
    let (primary, replica, mut mirror) = (start(&[]), start(&[]), Mirror::new());
    let (mut writer, mut reader) = (primary.connect(), replica.connect());
    replica.follow(&primary);
    writer.check(
        r##"FUNCTION LOAD "#!lua name=lib\nredis.register_function('f', function() return 7 end)"
        SELECT 7
        SET a 1"##,
    );
    replica.catch_up_with(&primary);

    // Only the snapshot says which database the stream has selected.
    let mut follower = follow(&replica, Options::new()).unwrap();
    let mut without_keys = follow(&replica, Options::new().without_keys()).unwrap();
    assert!(matches!(without_keys.next_event(), Ok(Event::FullSync { key_count: 0, .. })));
    writer.check("SET b 2");
    assert_eq!(next_command(&mut without_keys), "db7: set b 2");
    let saved = mirror.catch_up(&mut follower, &mut reader);

    reader.check("REPLICAOF NO ONE \n SET c 3");
    let mut follower = follow(&replica, Options::new().resume_from(saved)).unwrap();
    assert_ne!(mirror.catch_up(&mut follower, &mut reader).id, saved.id);
    assert_eq!((mirror.client.call("FCALL f 0"), mirror.full_syncs.len()), ("7".into(), 1));
}

/// The program takes longer than `repl-timeout` over the snapshot, and again over the stream.
fn be_slow_over_huge_keys(start: Start) {
    let server = start(&["--rdbcompression", "no"]);
    let (mut client, mut mirror) = (server.connect(), Mirror::new());
    let members: Vec<_> = (0..300_000).map(|number| format!("member {number}")).collect();
    client.check("SETRANGE string 20000000 x");
    client.call_args(&[&["RPUSH".into(), "list".into()], &members[..]].concat());

    let mut follower = follow(&server, Options::new()).unwrap();
    client.wait_for_info("rdb_bgsave_in_progress", "0");
    let dawdle = |follower: &mut Follower| {
        let mut client = server.connect();
        follower.keep_alive();
        client.check("CONFIG SET repl-timeout 4");
        for _ in 0..60 {
            thread::sleep(Duration::from_millis(100));
            follower.keep_alive();
        }
        client.check("CONFIG SET repl-timeout 60");
    };
    mirror.apply(follower.next_event().unwrap());
    client.call_args(&[&["SADD".into(), "set".into()], &members[..]].concat());
    dawdle(&mut follower);
    mirror.catch_up(&mut follower, &mut client);

    client.call_args(&["APPEND", "string", &"y".repeat(20_000_000)]);
    dawdle(&mut follower);
    mirror.catch_up(&mut follower, &mut client);
    client.check("SET last 1");
    assert_eq!(next_command(&mut follower), "db0: set last 1");
}

/// Reads for longer than a heartbeat takes, so that the follower has acknowledged all that it would.
fn read_all(follower: &mut Follower) {
    let began = Instant::now();
    while began.elapsed() < Duration::from_millis(1500) {
        follower.next_event().unwrap();
    }
}

fn never_stand_in_for_a_replica(start: Start) {
    let server = start(&[]);
    let (mut client, mut follower) = (server.connect(), follow(&server, Options::new()).unwrap());
    client.check("SET k v");
    read_all(&mut follower);
    client.check("WAIT 1 100 => 0 \n WAITAOF 0 1 100 => [0, 0]");
    if client.call("FAILOVER TIMEOUT 1000") == "OK" {
        read_all(&mut follower);
        client.wait_for_info("master_failover_state", "no-failover");
        assert!(server.log().contains("never caught up"));
    }
    assert_eq!(client.info("role"), "master");
}

#[test]
fn a_mirror_stays_equal_through_breaks() {
    mirror_through_breaks(&ours);
}

#[test]
fn a_replica_is_followed_through_its_promotion() {
    follow_a_replica_through_its_promotion(&ours);
}

#[test]
fn a_slow_program_gets_huge_keys() {
    be_slow_over_huge_keys(&ours);
}

#[test]
fn a_follower_never_stands_in_for_a_replica() {
    never_stand_in_for_a_replica(&ours);
}

#[test]
#[ignore = "needs the real servers"]
fn a_mirror_of_a_real_server_stays_equal_through_breaks() {
    with_each_real_server(mirror_through_breaks);
}

#[test]
#[ignore = "needs the real servers"]
fn a_real_replica_is_followed_through_its_promotion() {
    with_each_real_server(follow_a_replica_through_its_promotion);
}

#[test]
#[ignore = "needs the real servers"]
fn a_slow_program_gets_huge_keys_from_a_real_server() {
    with_each_real_server(be_slow_over_huge_keys);
}

#[test]
#[ignore = "needs the real servers"]
fn a_follower_never_stands_in_for_a_real_replica() {
    with_each_real_server(never_stand_in_for_a_replica);
}

#[test]
#[ignore = "needs the real servers"]
fn a_real_server_that_has_written_nothing_does_not_fail_over_to_a_follower() {
    with_each_real_server(|start| {
        let server = start(&["--repl-ping-replica-period", "1000"]);
        let (mut client, _follower) = (server.connect(), follow(&server, Options::new()).unwrap());
        wait_until("it has spoken", || {
            client.info("slave0").contains("offset=1,") || client.info("master_repl_offset") != "0"
        });
        client.check("FAILOVER TIMEOUT 300");
        client.wait_for_info("master_failover_state", "no-failover");
        client.check("SET k v => OK");
    });
}

#[test]
fn kermes_neither_counts_a_follower_nor_waits_for_it() {
    let mut server = ours(&["--shutdown-timeout", "1000"]);
    let (mut client, mut follower) = (server.connect(), follow(&server, Options::new()).unwrap());
    client.check("SET k v \n CONFIG SET min-replicas-to-write 1");
    read_all(&mut follower);
    client.check("SET k v => -NOREPLICAS ...");
    client.check(r#"ROLE => ["master", ..., []]"#);
    assert_eq!([client.info("connected_slaves"), client.info("slave0")], ["0", ""]);
    let line = client.info("follower0");
    assert!(line.contains("state=online") && !line.contains("offset=0,"), "{line}");

    client.check("CONFIG SET min-replicas-to-write 0 \n SET unread 1");
    client.send("SHUTDOWN");
    assert!(server.wait_for_exit().success());
}

#[test]
fn a_node_does_not_take_a_follower_for_its_missing_replica() {
    let options = [cluster::OPTIONS, &["--cluster-node-timeout", "60000"]].concat();
    let mut nodes = [(); 4].map(|()| ours(&options));
    cluster::form(&nodes, 3);
    let mut follower = follow(&nodes[0], Options::new()).unwrap();
    nodes[3].connect().check("CONFIG SET masterauth wrong \n CLIENT KILL TYPE master");
    let mut client = nodes[0].connect();
    client.wait_for_info("connected_slaves", "0");
    client.check("SET {b}unreplicated 1");
    read_all(&mut follower);

    client.send("SHUTDOWN");
    while follower.next_event().is_ok() {}
    assert!(nodes[0].wait_for_exit().success());
    assert!(!nodes[0].log().contains("Handing over"));
}

/// Each refusal is checked against the harm that it prevents.
#[test]
#[ignore = "needs the real servers"]
fn a_real_primary_that_would_count_on_a_follower_is_not_followed() {
    let insist = |server: &Server| {
        assert!(matches!(follow(server, Options::new()), Err(Error::WouldCountAsReplica(_))));
        let mut follower = follow(server, Options::new().may_count_as_replica()).unwrap();
        read_all(&mut follower);
        follower
    };
    for variable in REAL_SERVERS {
        let server = real(variable, &["--min-replicas-to-write", "1"]);
        server.connect().check("SET k v => -NOREPLICAS ...");
        let _follower = insist(&server);
        server.connect().check("SET k v => OK");
    }

    let nodes = [(); 4].map(|()| real("KERMES_VALKEY_9", cluster::OPTIONS));
    cluster::form(&nodes, 3);
    nodes[0].connect().check("CLUSTER SETSLOT 0 STABLE => OK");
    let _follower = insist(&nodes[0]);
    nodes[0].connect().check("CLUSTER SETSLOT 0 STABLE TIMEOUT 1500 => -NOREPLICAS ...");
}

fn lines_of(child: &mut Child) -> impl Iterator<Item = String> + use<> {
    BufReader::new(child.stdout.take().unwrap()).lines().map(Result::unwrap)
}

fn print_with_the_cli(start: Start) {
    let mut server = start(&["--requirepass", "secret"]);
    let mut command = cli::client(&server, "-a secret --no-auth-warning --replica");
    let mut child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let mut notices = BufReader::new(child.stderr.take().unwrap()).lines();
    assert!(notices.next().unwrap().unwrap().starts_with("SYNC done"));
    server.connect().check("AUTH secret \n SET k \"a b\" \n SELECT 2 \n INCR n");
    let expected = [r#""SELECT","0""#, r#""SET","k","a b""#, r#""SELECT","2""#, r#""INCR","n""#];
    let mut lines = lines_of(&mut child);
    assert_eq!(Vec::from_iter(lines.by_ref().take(4)), expected);
    server.kill();
    assert_eq!(child.wait().unwrap().code(), Some(1));
}

#[test]
fn the_cli_prints_the_stream() {
    print_with_the_cli(&ours);
}

#[test]
#[ignore = "needs the real servers"]
fn the_cli_prints_the_stream_of_a_real_server() {
    with_each_real_server(print_with_the_cli);
}

#[test]
fn the_example_prints_keys_and_then_resumes() {
    let readme = include_str!("../../follower/README.md");
    let (_, program) =
        include_str!("../../follower/examples/follow.rs").split_once("\n\n").unwrap();
    assert!(readme.contains(program), "the README shows another program");

    let server = Server::start(&["--repl-diskless-sync-delay", "0"]);
    let run = |position: Option<&str>, line_count: usize| {
        let mut cargo = Command::new(env!("CARGO"));
        // Build scripts that watch these would take the test's own for a change, and run again.
        for (name, _) in env::vars() {
            if name.starts_with("CARGO_PKG_") || name.starts_with("CARGO_MANIFEST_") {
                cargo.env_remove(name);
            }
        }
        cargo.args(["run", "--quiet", "--package", "kermes-follower", "--example", "follow"]);
        cargo.arg(format!("127.0.0.1:{}", server.port())).args(position);
        let mut child = cargo.stdout(Stdio::piped()).spawn().unwrap();
        let lines = Vec::from_iter(lines_of(&mut child).take(line_count));
        child.kill().unwrap();
        child.wait().unwrap();
        lines
    };
    server.connect().check("SET a 1");
    let first = run(None, 3);
    assert_eq!(first[..2], ["starting over, with 1 keys", "db0 has a"]);
    server.connect().check("SELECT 4 \n SET b \"x y\"");
    assert_eq!(run(first[2].strip_prefix("at "), 2), [&first[2], "db4: SET b \"x y\""]);
}
