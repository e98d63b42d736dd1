//! Users and their permissions.

use std::fs;

use kermes_tests::{Server, binary, check};

#[test]
fn a_request_must_fit_one_selector() {
    check(
        r#"
        ACL SETUSER u on >pw %R~in:* +get +copy +sort +select|2 +acl|log (~out:* +set +copy &news +publish)
        AUTH u wrong          => -WRONGPASS ...
        AUTH u pw             => OK
        GET in:1              => nil
        SET out:1 v           => OK
        SET in:1 v            => -NOPERM No permissions to access a key
        COPY in:1 out:1       => -NOPERM No permissions to access a key
        DEL out:1             => -NOPERM User u has no permissions to run the 'del' command
        SORT in:1 BY w*       => -ERR BY option of SORT denied due to insufficient ACL permissions.
        SELECT 2              => OK
        SELECT 1              => -NOPERM ...
        PUBLISH news m        => 0
        PUBLISH gossip m      => -NOPERM No permissions to access a channel
        PUBLISH gossip m      => -NOPERM No permissions to access a channel
        ACL LOG 1             => [["count", 2, "reason", "channel", "context", "toplevel", "object", "gossip", "username", "u", ...
        "#,
    );
}

#[test]
fn rules_apply_all_or_not_at_all() {
    check(
        r#"
        ACL SETUSER u on +get ~a +nonsense  => -ERR Error in ACL SETUSER modifier '+nonsense': Unknown command or category name in ACL
        ACL SETUSER u (+get ~a              => -ERR Unmatched parenthesis in acl selector starting at '(+get'.
        ACL SETUSER "" on                   => -ERR Usernames can't be empty
        ACL GETUSER u                       => nil
        ACL SETUSER u +config|get +@hash -config %W~a %R~a &c
        ACL LIST => [..., "user u off sanitize-payload ~a resetchannels &c -@all +@hash -config"]
        "#,
    );
}

#[test]
fn a_change_reaches_transactions_scripts_and_subscribers() {
    let server = Server::start(&[]);
    let (mut admin, mut client, mut listener) =
        (server.connect(), server.connect(), server.connect());
    admin.check("ACL SETUSER u on nopass +@all ~* &*");
    client.check("AUTH u any\n MULTI\n SET k v");
    listener.check("AUTH u any\n SUBSCRIBE c");
    admin.check("ACL SETUSER u -set resetchannels");
    assert!(listener.try_receive().is_none());
    client.check(
        r#"
        EXEC                                    => [-NOPERM ACLs rules changed ...]
        EVAL "return redis.call('set', 1, 1)" 0 => -ERR ACL failure in script: User u has no permissions to run the 'set' command...
        "#,
    );
    admin.check("DBSIZE => 0\n ACL DELUSER u => 1");
    assert!(client.try_receive().is_none());
}

#[test]
fn no_password_reaches_the_slow_log_or_the_log() {
    let server = Server::start(&["--slowlog-log-slower-than", "0", "--loglevel", "debug"]);
    let mut client = server.connect();
    client.check(
        r#"
        ACL SETUSER u on >hunter2 +@all
        CONFIG SET hz 11 masterauth hunter2 requirepass hunter2
        AUTH hunter2
        HELLO 2 AUTH u hunter2
        MIGRATE 127.0.0.1 1 "" 0 1 AUTH2 u hunter2 KEYS k => -NOPERM ...
        "#,
    );
    let slow = client.call("SLOWLOG GET -1");
    assert!(slow.contains(r#""hz", "11", "masterauth", "(redacted)""#), "{slow}");
    assert!(!slow.contains("hunter2") && !server.log().contains("hunter2"), "{slow}");
}

const ODD_USER: &str = r#"ACL SETUSER "o'#\"\xe9" on >pw "~a\"b" "&\\" +@read (%W~(x +set) => OK"#;

#[test]
fn users_survive_in_the_acl_file_and_in_the_configuration() {
    for (options, save) in [(&["--aclfile", "file"][..], "ACL SAVE"), (&["file"], "CONFIG REWRITE")]
    {
        let server = Server::prepare(binary("redis-server"), options);
        let text = b"\xef\xbb\xbf# caf\xe9\r\n\r\nUSER\tu ON nopass  +get\r\n";
        fs::write(server.folder().join("file"), text).unwrap();
        let mut server = server.started();
        server.connect().check(&format!("{ODD_USER}\n {save} => OK"));
        let users = server.connect().call("ACL LIST");
        assert_eq!(users.matches("user ").count(), 3, "{users}");
        server.try_start().unwrap();
        assert_eq!(server.connect().call("ACL LIST"), users);
    }
}

#[test]
fn both_rights_to_every_key_are_stored_so_that_later_patterns_load() {
    let server = Server::prepare(binary("redis-server"), &["--aclfile", "users.acl"]);
    fs::write(server.folder().join("users.acl"), "").unwrap();
    let server = server.started();
    let mut client = server.connect();
    client.check("ACL SETUSER u %R~* %W~* ~a (%RW~* ~b) (%RW~*) => OK");
    let users = client.call("ACL LIST");
    assert!(["%RW~* ~a ", "(%RW~* ~b ", "(~* "].iter().all(|it| users.contains(it)), "{users}");
    client.check("ACL SAVE => OK\n ACL LOAD => OK");
    assert_eq!(client.call("ACL LIST"), users);
}

#[test]
fn a_faulty_acl_file_names_its_lines_and_changes_nothing() {
    let server = Server::prepare(binary("redis-server"), &["--aclfile", "users.acl"]);
    let path = server.folder().join("users.acl");
    fs::write(&path, "user a on").unwrap();
    let mut server = server.started();
    fs::write(&path, "user b +nope\nuser c\nuser c\nuser d hunter2").unwrap();
    server.connect().check(
        r#"
        ACL LOAD  => -ERR ...users.acl:1: ...'+nope'...users.acl:3: Duplicate user 'c'...users.acl:4: ...
        ACL USERS => ["a", "default"]
        "#,
    );
    assert!(server.try_start().is_err());
    assert!(server.log().contains("users.acl:4") && !server.log().contains("hunter2"));
}
