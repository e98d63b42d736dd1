//! A user is shown the names of only those keys that its ACL patterns cover.

use std::collections::BTreeSet;

use kermes_tests::{Connection, Server, cluster, show, wait_until};

fn log_in(server: &Server, rules: &str) -> Connection {
    let mut client = server.connect();
    client.check(&format!("ACL SETUSER u reset on nopass {rules}\n AUTH u x"));
    client
}

fn scan_all(client: &mut Connection) -> BTreeSet<String> {
    let (mut cursor, mut keys) = ("0".to_owned(), BTreeSet::new());
    loop {
        let reply = client.call_args(&["SCAN", &cursor]);
        let [next, page] = reply.as_slice().unwrap() else { panic!("{reply:?}") };
        keys.extend(page.as_slice().unwrap().iter().map(show));
        cursor = String::from_utf8_lossy(next.as_bytes().unwrap()).into();
        if cursor == "0" {
            return keys;
        }
    }
}

#[test]
fn keys_scan_and_randomkey_show_only_a_users_own_keys() {
    let server = Server::start(&[]);
    server.connect().check("DEBUG POPULATE 3000 secret\n SET app:1 v");
    log_in(&server, "+@all ~app:*").check(
        r#"
        KEYS *                                           => ["app:1"]
        KEYS secret:1                                    => []
        SCAN 0 COUNT 9999                                => ["0", ["app:1"]]
        SCAN 0 COUNT 9999 MATCH s* TYPE string           => ["0", []]
        RANDOMKEY                                        => "app:1"
        EVAL "return redis.call('KEYS', '*')" 0          => ["app:1"]
        EVAL_RO "return redis.call('RANDOMKEY')" 0       => "app:1"
        EVAL "return redis.call('SCAN', 0, 'COUNT', 9999)" 0 => ["0", ["app:1"]]
        MULTI
        KEYS *
        RANDOMKEY
        EXEC                                             => [["app:1"], "app:1"]
        "#,
    );
    log_in(&server, "+@all").check("KEYS * => []\n RANDOMKEY => nil");
    for rules in ["+@all ~*", "+@all %R~*", "+@all (+get ~*)"] {
        assert_eq!(scan_all(&mut log_in(&server, rules)).len(), 3001, "{rules}");
    }
}

#[test]
fn the_patterns_of_all_selectors_count() {
    let server = Server::start(&[]);
    server.connect().check("DEBUG POPULATE 500 secret\n MSET a v b v c v");
    let mut client = log_in(&server, "+@all %R~a (+get ~b) (+set %W~c)");
    let own = BTreeSet::from(["\"a\"", "\"b\"", "\"c\""].map(String::from));
    assert_eq!(scan_all(&mut client), own);
    assert_eq!((0..200).map(|_| client.call("RANDOMKEY")).collect::<BTreeSet<_>>(), own);
}

#[test]
fn randomkey_searches_a_big_database_without_walking_it() {
    let server = Server::start(&[]);
    server.connect().check("DEBUG POPULATE 200000 secret\n DEBUG POPULATE 2000 app\n SET rare v");
    log_in(&server, "+@all ~app:*").check(r#"RANDOMKEY => "app:..."#);
    // A search finds this key one time in twenty, and a walk would always.
    let mut client = log_in(&server, "+@all ~rare");
    let replies: BTreeSet<_> = (0..20).map(|_| client.call("RANDOMKEY")).collect();
    assert!(replies.contains("nil"));
    assert!(replies.iter().all(|reply| reply == "nil" || reply == "\"rare\""), "{replies:?}");
}

#[test]
fn the_keys_of_a_slot_are_listed_whole_or_not_at_all() {
    let node = [Server::start(cluster::OPTIONS)];
    cluster::form(&node, 1);
    node[0].connect().check("SET {a}secret v");
    log_in(&node[0], "+@all ~{a}own*").check(
        r#"
        CLUSTER GETKEYSINSLOT 15495 10 => -NOPERM No permissions to access a key
        EVAL "return redis.call('CLUSTER', 'GETKEYSINSLOT', 15495, 10)" 0 => -...No permissions to access a key...
        CLUSTER COUNTKEYSINSLOT 15495  => 1
        KEYS *                         => []
        RANDOMKEY                      => nil
        "#,
    );
    log_in(&node[0], "+@all %R~*").check(r#"CLUSTER GETKEYSINSLOT 15495 10 => ["{a}secret"]"#);
}

#[test]
fn broadcast_tracking_tells_only_of_a_users_own_keys() {
    let server = Server::start(&[]);
    let mut client = log_in(&server, "+@all ~app:*");
    client.check("HELLO 3\n CLIENT TRACKING on BCAST");
    server.connect().check("SET secret:1 v\n MSET secret:2 v app:1 v");
    client.check("=> >[\"invalidate\", [\"app:1\"]]\n PING => PONG");
}
#[test]
fn the_keys_of_a_running_function_are_not_shown() {
    let server = Server::start(&["--busy-reply-threshold", "1"]);
    let (mut limited, mut owner, mut admin) =
        (log_in(&server, "+@all ~app:*"), server.connect(), server.connect());
    owner.check(
        r##"FUNCTION LOAD "#!lua name=l\nredis.register_function('f', function() while true do end end)""##,
    );
    owner.send("FCALL f 1 secret");
    wait_until("it runs", || {
        admin.call("FUNCTION STATS").contains(r#"["FCALL", "f", "1", "secret"]"#)
    });
    limited.check(r#"FUNCTION STATS => ..."command", ["FCALL", "f"], ..."#);
}
