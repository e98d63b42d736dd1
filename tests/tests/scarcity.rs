//! Many connections, and too few descriptors.
#![cfg(target_os = "linux")]

use std::process::Command;

use kermes_tests::{Server, wait_until};

fn limit_descriptors(process_id: &str, count: usize) {
    let arguments = ["--pid", process_id, &format!("--nofile={count}:")];
    let is_set = Command::new("prlimit").args(arguments).status().unwrap().success();
    assert!(is_set, "this test needs a hard limit of {count} open files");
}

#[test]
#[ignore = "needs a hard limit of 11,000 open files"]
fn ten_thousand_connections_are_held_in_little_memory() {
    limit_descriptors(&std::process::id().to_string(), 11_000);
    let server = Server::start(&[]);
    let mut clients = Vec::new();
    for count in 1..=10_000 {
        clients.push(server.connect());
        assert_eq!(clients.last_mut().unwrap().call("INCR arrived"), count.to_string());
    }
    assert_eq!(server.connect().receive(), "-ERR max number of clients reached");
    clients.iter_mut().for_each(|client| client.send("GET arrived"));
    clients.iter_mut().for_each(|client| assert_eq!(client.receive(), "\"10000\""));
    assert!(clients[0].info("used_memory").parse::<usize>().unwrap() < 20 << 20);
    clients.truncate(1);
    clients[0].wait_for_info("connected_clients", "1");
}

#[test]
fn without_descriptors_clients_wait_saves_fail_and_nothing_is_lost() {
    let mut server = Server::start(&["--appendonly", "yes", "--stop-writes-on-bgsave-error", "no"]);
    let mut client = server.connect();
    client.check("SET before 1");
    limit_descriptors(&client.info("process_id"), 40);
    let mut crowd: Vec<_> = (0..60).map(|_| server.connect()).collect();
    wait_until("accepting fails", || server.log().contains("Accepting client connection"));

    client.check("SAVE => -ERR... \n BGSAVE => -ERR... \n BGREWRITEAOF => -ERR...");
    client.check("SET during 2 \n EVAL \"return redis.call('GET', 'before')\" 0 => \"1\"");
    let mut last = crowd.pop().unwrap();
    drop(crowd);
    last.check("SET after 3 \n SAVE => OK");

    server.try_start().unwrap();
    server.connect().check(r#"MGET before during after => ["1", "2", "3"]"#);
}
