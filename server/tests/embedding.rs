//! Servers inside this process, through the public interface.

use std::fs;
use std::net::{TcpListener, TcpStream};
use std::time::{Duration, UNIX_EPOCH};

use kermes_server::{Builder, EmbeddedServer};
use kermes_tests::{Connection, wait_until};
use tempfile::tempdir;

const HOUR: Duration = Duration::from_secs(3600);

fn connect(server: &EmbeddedServer) -> Connection {
    Connection::new(TcpStream::connect(server.address()).unwrap())
}

fn with(name: &str, value: &str) -> Builder {
    EmbeddedServer::builder().directive(name, value)
}

#[test]
fn servers_are_apart_and_end_with_their_handles() {
    fn is_shareable<T: Send + Sync + 'static>() {}
    is_shareable::<(EmbeddedServer, Builder, kermes_server::Error)>();

    let [one, other] = [(); 2].map(|()| EmbeddedServer::start().unwrap());
    let (mut client, address) = (connect(&one), one.address());
    assert_eq!(one.url(), format!("redis://127.0.0.1:{}", address.port()));
    client.check(&format!("SET k v \n CONFIG GET port => [\"port\", \"{}\"]", address.port()));
    std::thread::spawn(|| drop(one)).join().unwrap();
    assert_eq!(client.try_receive(), None);
    connect(&other).check("GET k => nil");
}

#[test]
fn a_held_clock_moves_only_when_it_is_told_to() {
    let server = EmbeddedServer::start().unwrap();
    server.set_clock(UNIX_EPOCH + Duration::from_secs(1_000_000_000));
    let mut client = connect(&server);
    client.check(
        r#"
        SET brief v PX 1
        SET kept v
        BLPOP absent 0.01     => nil[]
        PTTL brief            => 1
        XADD s * f v          => "1000000000000-0"
        "#,
    );
    client.check("HSETEX hash PX 1 FIELDS 1 f v");
    server.advance_clock(Duration::from_millis(1));
    client.check("PTTL brief => 0");
    server.advance_clock(HOUR - Duration::from_millis(1));
    client.check("DBSIZE => 2 \n OBJECT IDLETIME kept => 3600 \n TIME => [\"1000003600\", \"0\"]");
    server.set_clock(UNIX_EPOCH - HOUR);
    client.check(r#"TIME => ["0", "0"]"#);
    (0..2).for_each(|_| server.advance_clock(Duration::MAX));
    client.check(r#"TIME => ["7258118400", "0"]"#);
}

#[test]
fn advancing_ends_deadlines_waits_and_idle_connections() {
    let server = with("timeout", "7200").start().unwrap();
    let [mut idle, mut client, mut waiter] = [(); 3].map(|()| connect(&server));
    idle.check("PING");
    (0..2000).for_each(|number| client.send(&format!("SET {number} v EX 3000")));
    (0..2000).for_each(|_| assert_eq!(client.receive(), "OK"));
    waiter.send("BLPOP list 3000");
    server.advance_clock(HOUR);
    waiter.check("=> nil[]");
    client.check("DBSIZE => 0 \n CLIENT LIST => ... idle=36...");
    server.advance_clock(HOUR + HOUR / 2);
    assert_eq!(idle.try_receive(), None);
    client.check("PING => PONG");
}

#[test]
fn a_seed_repeats_picks_and_orders_but_not_ids() {
    let story = |seed| {
        let server = EmbeddedServer::builder().seed(seed).start().unwrap();
        let mut client = connect(&server);
        (0..300).for_each(|it| client.check(&format!("SADD s m{it} \n SET k{it} v")));
        let lines = ["SPOP s 5", "RANDOMKEY", "KEYS *", "SMEMBERS s", "SRANDMEMBER s -5"];
        (lines.map(|line| client.call(line)), client.info("master_replid"))
    };
    let [first, again, other] = [1, 1, 2].map(story);
    assert_eq!(first.0, again.0);
    assert_ne!(first.1, again.1);
    assert!(first.0.iter().zip(&other.0).all(|(one, other)| one != other));
}

#[test]
fn a_restart_keeps_the_port_and_the_clock_and_only_saved_data() {
    let folders = [(); 3].map(|()| tempdir().unwrap());
    for (builder, ttl) in [
        (EmbeddedServer::builder(), "-2"),
        (EmbeddedServer::builder().dir(&folders[0]), "3600"),
        (with("save", "").dir(&folders[1]), "-2"),
        (with("save", "").directive("appendonly", "yes").dir(&folders[2]), "3600"),
    ] {
        let mut server = builder.start().unwrap();
        let address = server.address();
        server.set_clock(UNIX_EPOCH + HOUR);
        connect(&server).check("SET k v EX 7200");
        server.stop().unwrap();
        assert!(!server.is_running() && TcpStream::connect(address).is_err());
        server.advance_clock(HOUR);
        server.restart().unwrap();
        assert_eq!((server.address(), &*connect(&server).call("TTL k")), (address, ttl));
    }
}

#[test]
fn a_start_that_fails_says_why() {
    let (folder, taken) = (tempdir().unwrap(), TcpListener::bind("127.0.0.1:0").unwrap());
    fs::write(folder.path().join("dump.rdb"), "not a dump").unwrap();
    for (builder, cause) in [
        (with("maxclient", "1"), "Did you mean 'maxclients'?"),
        (with("databases", "many"), "'databases many' in the builder: "),
        (with("user", "ann >hush +nope"), "'user ann (redacted)'"),
        (with("port", &taken.local_addr().unwrap().port().to_string()), "in use"),
        (EmbeddedServer::builder().dir(&folder), "dump.rdb"),
        (with("maxmemory", "1gb"), "allocator"),
        (with("loadmodule", "absent.so"), "cannot load modules"),
        (with("daemonize", "yes"), "Cannot use 'daemonize'"),
        (with("snapshot-method", "fork"), "Cannot use 'snapshot-method'"),
        (with("appendonly", "yes"), "without a 'dir'"),
        (with("cluster-enabled", "yes"), "without a 'dir'"),
        (with("sentinel", "monitor a 127.0.0.1 1 1"), "not in sentinel mode"),
    ] {
        let error = builder.start().unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn no_client_can_end_the_host_or_fork_it() {
    let mut server = with("enable-debug-command", "yes").start().unwrap();
    let mut client = connect(&server);
    client.check(
        "
        DEBUG SEGFAULT                    => -ERR An embedded server does not crash on request
        DEBUG PANIC                       => -ERR An embedded server does not crash on request
        CONFIG SET snapshot-method fork   => -ERR ... leaves its process alone
        CONFIG SET oom-score-adj yes      => -ERR ... leaves its process alone
        CONFIG SET appendonly yes         => -ERR ... without a 'dir'
        ",
    );
    client.send("SHUTDOWN");
    wait_until("it stops", || !server.is_running());
    server.advance_clock(HOUR);
    server.restart().unwrap();
    connect(&server).check("PING => PONG");
}

#[test]
fn a_lost_folder_is_an_error_of_stop() {
    let folder = tempdir().unwrap();
    let mut saver = EmbeddedServer::builder().dir(&folder).start().unwrap();
    let mut node = with("cluster-enabled", "yes").dir(&folder).start().unwrap();
    let mut client = connect(&node);
    client.check("PING => PONG");
    // A rename takes the folder away in one step, even from a server that is writing to it.
    let elsewhere = tempdir().unwrap();
    std::fs::rename(&folder, elsewhere.path().join("lost")).unwrap();
    let error = saver.stop().unwrap_err().to_string();
    assert!(error.contains("could not be saved") && error.contains("No such file"), "{error}");

    // `redis-server` would exit here, before it acknowledged what it cannot remember.
    client.send("CLUSTER ADDSLOTS 1");
    assert_eq!(client.try_receive(), None);
    let error = node.stop().unwrap_err().to_string();
    assert!(error.contains("can't update cluster config file"), "{error}");
}

#[test]
fn one_replicates_another_without_files() {
    let primary = with("repl-diskless-sync-delay", "0").start().unwrap();
    connect(&primary).check("SET k v");
    let place = format!("127.0.0.1 {}", primary.address().port());
    let replica = with("replicaof", &place).start().unwrap();
    wait_until("the key arrives", || connect(&replica).call("GET k") == "\"v\"");
}

#[test]
#[cfg(feature = "lua")]
fn a_script_that_never_ends_is_cut_off_and_not_saved() {
    let folder = tempdir().unwrap();
    let builder = with("busy-reply-threshold", "0").directive("logfile", "log").dir(&folder);
    let mut server = builder.start().unwrap();
    let mut client = connect(&server);
    client.check(r#"EVAL "local t = {} t[1] = t return cjson.encode(t)" 0 => -ERR ...nesting..."#);
    client.send(r#"EVAL "redis.call('SET', 'k', 1) redis.log(3, 'begun') while true do end" 0"#);
    let log = || fs::read_to_string(folder.path().join("log")).unwrap();
    wait_until("the script runs", || log().contains("begun"));
    assert!(server.stop().unwrap_err().to_string().contains("A script was cut off"));
    server.restart().unwrap();
    connect(&server).check("EXISTS k => 0");
}

#[test]
#[cfg(not(feature = "lua"))]
fn without_lua_its_commands_say_so() {
    let server = EmbeddedServer::start().unwrap();
    for line in ["EVAL x 0", "EVALSHA x 0", "FCALL f 0", "SCRIPT LOAD x", "FUNCTION LOAD x"] {
        connect(&server).check(&format!("{line} => -ERR This build of Kermes has no Lua..."));
    }
}

#[test]
fn a_jump_of_the_time_of_day_moves_deadlines_but_no_timeout() {
    let (server, noon) = (with("timeout", "600").start().unwrap(), UNIX_EPOCH + 500_000 * HOUR);
    server.set_clock(noon);
    let [mut client, mut waiter] = [(); 2].map(|()| connect(&server));
    client.check("SET brief v EX 60 \n SET long v EX 100000 \n XADD s * f v");
    waiter.block_on("BLPOP list 600", &mut client);

    server.set_clock(noon - 24 * HOUR);
    client.check("TTL brief => 86460 \n XADD s * f v => \"1800000000000-1\"");
    client.check("SET early v EX 1 \n HSETEX hash EX 1 FIELDS 1 f v");
    server.set_clock(noon - 23 * HOUR);
    wait_until("what was set in the past expires", || client.call("DBSIZE") == "3");

    server.set_clock(noon + 24 * HOUR);
    wait_until("the passed deadline is found", || client.call("DBSIZE") == "2");
    client.check("TTL long => 13600 \n RPUSH list item");
    waiter.check(r#"=> ["list", "item"]"#);
}

#[test]
fn a_key_and_its_field_can_be_past_due_together() {
    let server = EmbeddedServer::start().unwrap();
    server.set_clock(UNIX_EPOCH + HOUR);
    let mut client = connect(&server);
    client.check("HSETEX h EX 10 FIELDS 1 f v \n EXPIRE h 60");
    server.advance_clock(Duration::from_millis(60_001));
    client.check("DBSIZE => 0");
}
