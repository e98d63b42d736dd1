//! A configuration or ACL file that we, Redis or Valkey wrote starts us, or names what we lack.

use std::fs;
use std::net::TcpListener;

use kermes_tests::{REAL_SERVERS, Server, binary, real_binary, sentinel};

/// A server that is not running yet, with `files` in its folder.
fn with_files(files: &[(&str, &str)], options: &[&str]) -> Server {
    let server = Server::prepare(binary("redis-server"), options);
    for (name, text) in files {
        let path = server.folder().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, text).unwrap();
    }
    server
}

fn read(server: &Server, name: &str) -> String {
    fs::read_to_string(server.folder().join(name)).unwrap()
}

const BOTH_KINDS: [(&[&str], &str); 2] =
    [(&["--aclfile", "file"], "ACL SAVE"), (&["file"], "CONFIG REWRITE")];

#[test]
fn the_rules_of_newer_servers_load() {
    let text = "user a on nopass ~* ~x alldbs -@all +get +vadd -hotkeys|get +@array +json.get \
                (~b* resetchannels alldbs -@all +set)";
    for (options, save) in BOTH_KINDS {
        let mut server = with_files(&[("file", text)], options).started();
        server.connect().check(save);
        server.try_start().unwrap();
        server.connect().check(
            r#"
            ACL GETUSER a       => ..."-@all +get +vadd -hotkeys|get +@array +json.get", "keys", "~*"...
            ACL SETUSER a -vad  => -ERR ...Unknown command or category name in ACL
            ACL SETUSER a -a.b  => -ERR ...Unknown command or category name in ACL
            AUTH a x
            GET k               => nil
            SET b1 v            => OK
            SET k v             => -NOPERM ...
            "#,
        );
    }
}

#[test]
fn limits_to_some_databases_are_saved_and_loaded() {
    let text = "user a on nopass ~* +@all DB=2,0,2 (+get resetdbs) (alldbs +ping)";
    for (options, save) in BOTH_KINDS {
        let mut server = with_files(&[("file", text)], options).started();
        server.connect().check(save);
        let saved = "~* resetchannels db=0,2 +@all (resetchannels resetdbs -@all +get) \
                     (resetchannels -@all +ping)";
        assert!(fs::read_to_string(server.folder().join("file")).unwrap().contains(saved));
        server.try_start().unwrap();
        server.connect().check("AUTH a x\n SELECT 2 => OK\n SELECT 1 => -NOPERM ...");
    }
}

#[test]
fn the_values_of_newer_servers_are_read() {
    let text = "notify-keyspace-events AKocSTIV\nio-threads 256\n\
                shutdown-on-sigterm now failover\ncluster-slot-stats-enabled cpu net\n\
                rename-command VADD \"\"";
    let server = with_files(&[("conf", text)], &["conf"]).started();
    server.connect().check(
        r#"
        CONFIG GET notify-keyspace-events     => [..., "AKSTIV"]
        CONFIG GET shutdown-on-sigterm        => [..., "now failover"]
        CONFIG GET cluster-slot-stats-enabled => [..., "cpu net"]
        "#,
    );
}

#[test]
fn users_of_an_included_file_or_of_flags_survive_a_rewrite() {
    let users = "user same on >one\nuser changed on >one\nuser deleted on >one +@all";
    let files = [("conf", "user own on >one\ninclude users"), ("users", users)];
    let mut server = with_files(&files, &["conf", "--user", "flag", "on"]).started();
    server.connect().check("ACL SETUSER changed <one >two\n ACL DELUSER deleted own");
    fs::write(server.folder().join("users"), users.replacen("one", "three", 1)).unwrap();
    for _ in 0..2 {
        server.connect().check("CONFIG REWRITE");
        server.try_start().unwrap();
        server.connect().check(
            r#"
            ACL USERS        => ["changed", "default", "deleted", "flag", "same"]
            AUTH deleted one => -WRONGPASS ...
            AUTH changed one => -WRONGPASS ...
            AUTH changed two => OK
            AUTH same three  => OK
            "#,
        );
    }
}

#[test]
fn a_promoted_replica_is_not_made_a_replica_again_by_an_included_file() {
    let primary = Server::start(&[]);
    let role = format!("replicaof 127.0.0.1 {}", primary.port());
    let mut server = with_files(&[("conf", "include role"), ("role", &role)], &["conf"]).started();
    server.connect().check("REPLICAOF NO ONE\n CONFIG REWRITE");
    server.try_start().unwrap();
    assert_eq!(server.connect().info("role"), "master");
}

#[test]
fn a_relative_include_is_still_found_after_a_rewrite() {
    for (more, change) in [("dir data", "PING"), ("", "CONFIG SET dir data")] {
        let more = format!("hz 42\n{more}");
        let files = [("conf", "dir etc\ninclude more"), ("etc/more", &more), ("etc/data/file", "")];
        let mut server =
            with_files(&files, &["conf", "--enable-protected-configs", "yes"]).started();
        server.connect().check(change);
        for _ in 0..2 {
            server.connect().check("CONFIG REWRITE");
            server.try_start().unwrap();
            server.connect().check(r#"CONFIG GET dir => [..., ".../etc/data"]"#);
        }
    }
}

#[test]
fn a_sentinel_starts_again_with_sentinel_lines_in_an_included_file() {
    let silent = [(); 3].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
    let [first, second, peer] = silent.each_ref().map(|it| it.local_addr().unwrap().port());
    let included = format!(
        "sentinel monitor cache 127.0.0.1 {first} 2\nsentinel auth-pass cache hush\n\
         sentinel parallel-syncs cache 2\nsentinel rename-command cache CONFIG A\n\
         sentinel known-sentinel cache 127.0.0.1 {peer} {}\nsentinel parallel-syncs gone 2",
        "a".repeat(40)
    );
    let own = format!(
        "sentinel parallel-syncs cache 1\nsentinel monitor gone 127.0.0.1 {first} 1\ninclude more"
    );
    let server = sentinel::prepare(&binary("redis-server"), &own);
    fs::write(server.folder().join("more"), included).unwrap();
    let mut server = server.started();
    server.try_start().unwrap();
    assert!(!read(&server, "sentinel.conf").contains("hush"));
    server.connect().check(&format!(
        r#"
        SENTINEL MASTER cache => ..."num-other-sentinels", "1",..."parallel-syncs", "2"]
        SENTINEL REMOVE gone
        SENTINEL REMOVE cache
        SENTINEL MONITOR cache 127.0.0.1 {second} 3
        SENTINEL SET cache parallel-syncs 5 rename-command CONFIG B
        "#
    ));
    for _ in 0..2 {
        server.try_start().unwrap();
        server.connect().check(&format!(
            r#"SENTINEL MASTERS => [["name", "cache", ..."port", "{second}",..."quorum", "3",..."parallel-syncs", "5"]]"#
        ));
    }
}

#[test]
fn a_sentinel_starts_again_with_the_same_flags() {
    let primary = Server::start(&[]);
    let port = primary.port().to_string();
    let options = ["conf", "--sentinel", "monitor", "cache", "127.0.0.1", &port, "1"];
    let mut server = with_files(&[("conf", "")], &options).started();
    server.try_start().unwrap();
    server
        .connect()
        .check(&format!(r#"SENTINEL GET-MASTER-ADDR-BY-NAME cache => [..., "{port}"]"#));
    // Redis could not read that line.
    assert!(!read(&server, "conf").contains("protected-mode"));
}

#[test]
#[ignore = "needs the real servers"]
fn all_that_the_real_servers_write_into_their_configuration_starts_us() {
    for real in REAL_SERVERS {
        let real = Server::prepare_real(real, &["conf"]);
        fs::write(real.folder().join("conf"), "").unwrap();
        let real = real.started();
        let mut client = real.connect();
        for (user, list, sign) in [("a", ["COMMAND", "LIST"], "+"), ("b", ["ACL", "CAT"], "-@")] {
            for name in client.call_args(&list).as_slice().unwrap() {
                let name = String::from_utf8_lossy(name.as_bytes().unwrap());
                client.check(&format!("ACL SETUSER {user} ({sign}{name})"));
            }
        }
        client.check("ACL SETUSER c %R~* %W~* ~x +select|0\n DEBUG CONFIG-REWRITE-FORCE-ALL");
        let ours = with_files(&[("conf", &read(&real, "conf"))], &["conf"]).started();
        ours.connect().check(r#"ACL USERS => ["a", "b", "c", "default"]"#);
    }
}

#[test]
#[ignore = "needs the real servers"]
fn the_files_of_sentinels_pass_both_ways() {
    let primary = Server::start(&[]);
    let text = format!("sentinel monitor cache 127.0.0.1 {} 2", primary.port());
    for real in REAL_SERVERS {
        let programs = [real_binary(real, "redis-server"), binary("redis-server")];
        for (writer, reader) in [(&programs[0], &programs[1]), (&programs[1], &programs[0])] {
            let writer = sentinel::prepare(writer, &text).started();
            writer.connect().check(
                "SENTINEL SET cache down-after-milliseconds 7 failover-timeout 8 parallel-syncs 9
                 SENTINEL SET cache auth-user u auth-pass p rename-command CONFIG C
                 SENTINEL SET cache master-reboot-down-after-period 5
                 SENTINEL CONFIG SET announce-ip 127.0.0.1 announce-port 1 resolve-hostnames yes
                 SENTINEL CONFIG SET sentinel-user u sentinel-pass p announce-hostnames yes
                 SENTINEL FLUSHCONFIG",
            );
            let reader = sentinel::prepare(reader, &read(&writer, "sentinel.conf")).started();
            reader.connect().check(r#"SENTINEL MASTER cache => ..."parallel-syncs", "9"]"#);
        }
    }
}
