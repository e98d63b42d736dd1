//! What an embedded server leaves of itself in its host. This looks at the whole process, so it is
//! the only test in its file.
#![cfg(target_os = "linux")]

use std::net::TcpStream;
use std::process::Command;
use std::{env, fs};

use kermes_server::{Allocator, EmbeddedServer};
use kermes_tests::{Connection, free_port, wait_until};

#[global_allocator]
static ALLOCATOR: Allocator = Allocator;

const NAME: &str = "a_server_leaves_its_host_as_it_was";
const STRAY_DUMP: &str = "not a dump, so it would stop a server that read it";

fn connect(server: &EmbeddedServer) -> Connection {
    Connection::new(TcpStream::connect(server.address()).unwrap())
}

/// What an embedded server must never change.
fn settings() -> String {
    let read = |name| fs::read_to_string(format!("/proc/self/{name}")).unwrap();
    let status = read("status");
    let signals = status.lines().filter(|it| it.starts_with("SigCgt") || it.starts_with("SigIgn"));
    let folder = env::current_dir().unwrap().display().to_string();
    signals.collect::<String>() + &read("limits") + &read("oom_score_adj") + &folder
}

fn entries(folder: &str) -> usize {
    fs::read_dir(folder).unwrap().count()
}

/// Gives each kind of helper thread something to do, and stops the servers while they are at it.
fn work() {
    let folder = tempfile::tempdir().unwrap();
    let builder = EmbeddedServer::builder().directive("enable-debug-command", "yes");
    let builder = builder.directive("io-threads", 3).directive("io-threads-always-active", "yes");
    let plain = builder.start().unwrap();
    let builder = builder.directive("metrics-port", free_port());
    let saver = builder.dir(&folder).directive("appendonly", "yes").start().unwrap();
    connect(&plain).check(
        "
        CONFIG SET maxclients 1000000
        DEBUG POPULATE 50000
        SAVE           => -ERR...
        BGSAVE         => -ERR...
        BGREWRITEAOF   => -ERR...
        FLUSHALL ASYNC
        ",
    );
    let mut client = connect(&saver);
    client.check("SET k v \n DEBUG POPULATE 20000 \n BGSAVE");
    assert_eq!(client.info("total_forks"), "0");
}

fn be_the_host() {
    let observer = EmbeddedServer::start().unwrap();
    let mut client = connect(&observer);
    let mut used_bytes = || client.info("used_memory").parse::<usize>().unwrap();
    let (bytes, threads) = (used_bytes(), entries("/proc/self/task"));
    let descriptors = entries("/proc/self/fd");
    (0..3).for_each(|_| work());
    assert_eq!(entries("/proc/self/fd"), descriptors);
    assert!(used_bytes() < bytes + 100_000, "{bytes} bytes have become {}", used_bytes());
    // The system lists a thread for a moment after it has been joined.
    wait_until("the threads are gone", || entries("/proc/self/task") == threads);
}

#[test]
fn a_server_leaves_its_host_as_it_was() {
    if env::var_os("IS_THE_HOST").is_some() {
        // The C library catches a signal of its own from the first thread on.
        std::thread::spawn(|| ()).join().unwrap();
        let before = settings();
        be_the_host();
        return assert_eq!(settings(), before);
    }
    // It runs again, in a folder of its own and with its output in our hands.
    let folder = tempfile::tempdir().unwrap();
    let dump = folder.path().join("dump.rdb");
    fs::write(&dump, STRAY_DUMP).unwrap();
    let mut host = Command::new(env::current_exe().unwrap());
    host.args([NAME, "--nocapture", "--quiet"]).env("IS_THE_HOST", "1").current_dir(&folder);
    let output = host.output().unwrap();
    let printed = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    assert!(printed.trim().starts_with("running 1 test\n.\ntest result: ok."), "{printed}");
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 1);
    assert_eq!(fs::read_to_string(dump).unwrap(), STRAY_DUMP);
}
