//! `kermes-cli` over TLS.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use kermes_tests::cli::{Run, command};
use kermes_tests::cluster;

use crate::certificates::Certificates;
use crate::start;

fn run(certificates: &Certificates, line: &str, input: &str) -> Run {
    let mut command = command(line);
    command.current_dir(certificates.folder());
    Run::of(command, input)
}

const FILES: &str = "--cacert ca.crt --cert node.crt --key node.key";

#[test]
fn it_connects_or_says_why_not() {
    let certificates = Certificates::new();
    certificates.sign_itself("stranger");
    let node = start(&certificates, "");
    let place = format!("-u rediss://127.0.0.1:{}", node.tls_port);
    let run = |line: &str, input: &str| run(&certificates, &format!("{place} {line}"), input);
    run(&format!("{FILES} --pipe"), &"INCR n\r\n".repeat(30_000)).success();
    assert_eq!(run(FILES, "get n\nping").success(), "30000\nPONG\n");
    run("--cacert ca.crt ping", "").fails_with("Error");
    run("--cacert stranger.crt ping", "").fails_with("The TLS handshake failed");
    run("--cacert absent.crt ping", "").fails_with("absent.crt");
    run(&format!("{FILES} -p {} -t 0.2 ping", node.server.port()), "").fails_with("TLS handshake");
}

#[test]
fn it_follows_the_stream() {
    let certificates = Certificates::new();
    let mut node = start(&certificates, "--repl-diskless-sync-delay 0");
    let mut command = command(&format!("--tls {FILES} -p {} --replica", node.tls_port));
    command.current_dir(certificates.folder()).stdout(Stdio::piped());
    let (mut child, mut client) = (command.spawn().unwrap(), node.server.connect());
    kermes_tests::wait_until("it is online", || client.info("follower0").contains("online"));
    client.check("SET k v");
    let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
    assert_eq!(lines.nth(1).unwrap().unwrap(), r#""SET","k","v""#);
    node.server.kill();
    child.wait().unwrap();
}

#[test]
fn it_builds_and_reshards_a_cluster() {
    let certificates = Certificates::new();
    let options = cluster::OPTIONS.join(" ") + " --tls-cluster yes";
    let nodes = [(); 3].map(|()| start(&certificates, &options));
    let run = |line: &str| run(&certificates, &format!("--tls {FILES} {line}"), "").success();
    let all = nodes.each_ref().map(|node| format!("127.0.0.1:{}", node.tls_port));
    run(&format!("--cluster create {} --cluster-yes", all.join(" ")));
    // The empty key is in slot 0.
    assert_eq!(run(&format!("-c -p {} set '' v", nodes[2].tls_port)), "OK\n");
    let [from, to] = [0, 1].map(|index| cluster::id(&nodes[index].server));
    let way = format!("--cluster-from {from} --cluster-to {to} --cluster-slots 1");
    run(&format!("--cluster reshard {} {way} --cluster-yes", all[0]));
    nodes[1].connect().check(r#"GET "" => "v""#);
}
