//! Sentinel mode, alone and mixed with the real Redis 7.2.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use kermes_tests::sentinel::{Deployment, prepare};
use kermes_tests::{binary, real_binary, show, wait_until};

fn confirmed_writes_survive(server: &Path, sentinels: [&Path; 3], quorum: usize) {
    let mut all = Deployment::start(server, sentinels, quorum);
    all.servers[0].connect().check("SET kept 1 \n WAIT 2 0 => 2");
    let (successor, _) = all.fail_over();
    all.servers[successor].connect().check("GET kept => \"1\" \n SET more 2");
    let port = all.servers[successor].port().to_string();
    wait_until("the other replica follows", || {
        all.servers[3 - successor].connect().info("master_port") == port
    });
}

#[test]
fn our_sentinels_replace_our_primary() {
    let ours = binary("redis-server");
    confirmed_writes_survive(&ours, [&ours; 3].map(|it| &**it), 2);
}

#[test]
#[ignore = "needs the real Redis 7.2"]
fn ours_and_real_ones_manage_each_other_and_share_a_quorum() {
    let (ours, real) = (binary("redis-server"), real_binary("KERMES_REDIS_7_2", "redis-server"));
    let (ours, real) = (&*ours, &*real);
    confirmed_writes_survive(real, [ours; 3], 2);
    confirmed_writes_survive(ours, [real; 3], 2);
    confirmed_writes_survive(ours, [ours, ours, real], 3);
    confirmed_writes_survive(real, [ours, real, real], 3);
}

#[test]
#[ignore = "needs the real Redis 7.2"]
fn the_commands_are_those_of_a_real_sentinel() {
    let programs = [binary("redis-server"), real_binary("KERMES_REDIS_7_2", "redis-server")];
    let [ours, real] = programs.map(|program| {
        let list = prepare(&program, "").started().connect().call_args(&["COMMAND", "LIST"]);
        let mut names: Vec<_> = list.as_slice().unwrap().iter().map(show).collect();
        // Those are Valkey's.
        names.retain(|name| !name.contains("primar"));
        names.sort();
        names
    });
    assert_eq!(ours, real);
}

const WATCHING: &str = "# Ours.\nsentinel monitor cache 127.0.0.1 1 2\n";

#[test]
fn a_vote_is_told_only_when_it_is_on_disk_and_survives_a_restart() {
    let mut sentinel = prepare(&binary("redis-sentinel"), WATCHING).started();
    let file = sentinel.folder().join("sentinel.conf");
    let ask = "SENTINEL IS-MASTER-DOWN-BY-ADDR 127.0.0.1 1";
    sentinel.connect().check(&format!("{ask} 5 first => [0, \"first\", 5]"));
    sentinel.try_start().unwrap();
    sentinel.connect().check(&format!("{ask} 5 second => [0, \"*\", 5]"));
    assert!(fs::read_to_string(&file).unwrap().starts_with(WATCHING));
    fs::remove_file(&file).and_then(|()| fs::create_dir(&file)).unwrap();
    sentinel.connect().check(&format!("{ask} 6 third => [0, \"*\", 5]"));
}

#[test]
fn valkeys_names_of_the_subcommands_are_taken() {
    prepare(&binary("redis-sentinel"), WATCHING).started().connect().check(
        r#"SENTINEL GET-PRIMARY-ADDR-BY-NAME cache => ["127.0.0.1", "1"]
           SENTINEL PRIMARY cache => ["name", "cache", ...
           SENTINEL PRIMARIES => [["name", "cache", ...
           SENTINEL IS-PRIMARY-DOWN-BY-ADDR 127.0.0.1 1 0 * => [0, "*", 0]"#,
    );
}

#[test]
fn a_file_that_cannot_be_used_stops_the_start() {
    let mut sentinel = prepare(&binary("redis-sentinel"), "sentinel parallel-syncs absent 1");
    assert!(sentinel.try_start().is_err() && sentinel.log().contains("at line 1 of"));
    let mut sentinel = kermes_tests::Server::prepare(binary("redis-sentinel"), &[]);
    assert!(sentinel.try_start().is_err() && sentinel.log().contains("needs config file"));
}

#[test]
fn a_script_gets_an_event_as_two_words_and_no_password() {
    let sentinel =
        prepare(&binary("redis-sentinel"), "sentinel deny-scripts-reconfig no").started();
    let script = sentinel.folder().join("notify");
    fs::write(&script, "#!/bin/sh\necho \"$#|$1|$2\" >> events\n").unwrap();
    fs::set_permissions(&script, fs::Permissions::from_mode(0o755)).unwrap();
    sentinel.connect().check(
        "SENTINEL MONITOR \"a; b\" 127.0.0.1 1 2
         SENTINEL SET \"a; b\" notification-script notify auth-pass hunter2",
    );
    wait_until("the script has run", || {
        let events = fs::read_to_string(sentinel.folder().join("events")).unwrap_or_default();
        events.contains("2|+set|master a; b 127.0.0.1 1 auth-pass ******")
    });
    assert!(!sentinel.log().contains("hunter2"));
}

#[test]
fn the_reconfiguration_script_hears_of_a_failover_until_it_succeeds() {
    let ours = binary("redis-server");
    let primary = kermes_tests::Server::start(&["--repl-diskless-sync-delay", "0"]);
    let replica = kermes_tests::Server::start(&[]);
    replica.follow(&primary);
    let (old, new) = (primary.port(), replica.port());
    let file =
        format!("sentinel monitor m 127.0.0.1 {old} 1\nsentinel client-reconfig-script m tell");
    let sentinel = prepare(&ours, &file);
    let script = sentinel.folder().join("tell");
    fs::write(&script, "#!/bin/sh\necho \"$*\" >> told\n[ $(wc -l < told) = 2 ]\n").unwrap();
    fs::set_permissions(&script, fs::Permissions::from_mode(0o755)).unwrap();
    let sentinel = sentinel.started();
    let mut client = sentinel.connect();
    client.check("SENTINEL DEBUG SCRIPT-RETRY-DELAY 10");
    wait_until("the failover starts", || client.call("SENTINEL FAILOVER m") == "OK");
    let line = format!("m leader start 127.0.0.1 {old} 127.0.0.1 {new}\n");
    let told = || fs::read_to_string(sentinel.folder().join("told")).unwrap_or_default();
    wait_until("the script has run twice", || told() == line.repeat(2));
    wait_until("it is done with", || client.call("SENTINEL PENDING-SCRIPTS") == "[]");
}
