//! A name server that hangs holds up only those who need its answer.
#![cfg(target_os = "linux")]

use std::fs;
use std::process::Command;

use kermes_tests::cluster::{OPTIONS, text};
use kermes_tests::{Server, binary, wait_until};

/// Takes the place of the system's look-up. It says that it was asked, waits for leave to answer,
/// and gives loopback for every name.
const NAME_SERVER: &str = r#"
#define _GNU_SOURCE
#include <dlfcn.h>
#include <fcntl.h>
#include <unistd.h>
int getaddrinfo(const char *name, const char *service, const void *hints, void *found) {
    int (*real)(const char *, const char *, const void *, void *) = dlsym(RTLD_NEXT, "getaddrinfo");
    close(creat("asked", 0600));
    while (access("answer", F_OK)) usleep(2000);
    return real("127.0.0.1", service, hints, found);
}
"#;

fn start(options: &[&str]) -> Server {
    let program = binary("redis-server");
    let words = ["LD_PRELOAD=./names.so", program.to_str().unwrap()];
    let server = Server::prepare("env".into(), &[&words, options].concat());
    fs::write(server.folder().join("names.c"), NAME_SERVER).unwrap();
    fs::write(server.folder().join("conf"), "sentinel resolve-hostnames yes\n").unwrap();
    let mut compiler = Command::new("cc");
    compiler.args(["-shared", "-fPIC", "-o", "names.so", "names.c", "-ldl"]);
    assert!(compiler.current_dir(server.folder()).status().unwrap().success());
    server.started()
}

/// Waits for the look-up, sees that a client is served meanwhile, and lets it end.
fn serves_while_it_hangs(server: &Server) {
    wait_until("the name is looked up", || server.folder().join("asked").exists());
    server.connect().check("PING => PONG");
    fs::write(server.folder().join("answer"), "").unwrap();
}

#[test]
fn a_replica_serves_while_its_primarys_name_is_looked_up() {
    let (primary, replica) = (Server::start(&["--repl-diskless-sync-delay", "0"]), start(&[]));
    replica.connect().check(&format!("REPLICAOF primary.test {} => OK", primary.port()));
    serves_while_it_hangs(&replica);
    wait_until("it syncs", || replica.connect().info("master_link_status") == "up");
}

#[test]
fn only_the_client_that_migrates_waits() {
    let target = Server::start(&[]);
    for (before, key, after, reply) in [("", "a", "", "OK"), ("MULTI", "b", "EXEC", "[OK]")] {
        let source = start(&[]);
        let (mut client, line) =
            (source.connect(), format!("MIGRATE target.test {} {key} 0 60000", target.port()));
        client.check(&format!("SET {key} old\n{before}"));
        client.send(&line);
        if !after.is_empty() {
            client.check("=> QUEUED");
            client.send(after);
        }
        source.connect().check(&format!("SET {key} new"));
        serves_while_it_hangs(&source);
        assert_eq!(client.receive(), reply);
        target.connect().check(&format!(r#"GET {key} => "new""#));
    }
}

#[test]
fn a_script_cannot_wait_and_succeeds_once_the_name_is_known() {
    let (source, target) = (start(&[]), Server::start(&[]));
    let call =
        format!("return redis.call('MIGRATE', 'target.test', {}, 'a', 0, 60000)", target.port());
    source.connect().check(&format!("SET a 1\nEVAL \"{call}\" 0 => -IOERR...\nEXISTS a => 1"));
    serves_while_it_hangs(&source);
    wait_until("it succeeds", || source.connect().call(&format!("EVAL \"{call}\" 0")) == "OK");
}

#[test]
fn only_the_client_that_sets_bind_waits() {
    let server = start(&[]);
    let mut client = server.connect();
    client.send("CONFIG SET bind own.test");
    serves_while_it_hangs(&server);
    client.check("=> OK");
    fs::remove_file(server.folder().join("answer")).unwrap();
    client.check(&format!("CONFIG SET port {} => OK", kermes_tests::free_port()));
}

#[test]
fn a_node_serves_while_the_name_that_another_announces_is_looked_up() {
    let (node, other) = (
        start(OPTIONS),
        Server::start(&[OPTIONS, &["--cluster-announce-ip", "other.test"]].concat()),
    );
    other.connect().check(&format!("CLUSTER MEET 127.0.0.1 {}", node.port()));
    serves_while_it_hangs(&node);
    wait_until("they meet", || text(&node, "CLUSTER NODES").matches("master").count() == 2);
}

#[test]
fn a_sentinel_serves_while_a_name_is_looked_up() {
    let (primary, sentinel) = (Server::start(&[]), start(&["conf", "--sentinel"]));
    let mut client = sentinel.connect();
    client.send(&format!("SENTINEL MONITOR cache primary.test {} 1", primary.port()));
    serves_while_it_hangs(&sentinel);
    client.check("=> OK");
}
