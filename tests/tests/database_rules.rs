//! ACL rules for databases, on each way by which a client can reach one.

use kermes_tests::{Connection, Server, check};

const DENIED: &str = "-NOPERM No permissions to access database";

/// A server, its administrator, and a client of the user `u` with these rules.
fn start(rules: &str) -> (Server, Connection, Connection) {
    let server = Server::start(&[]);
    let (mut admin, mut client) = (server.connect(), server.connect());
    admin.check(&format!("ACL SETUSER u on nopass {rules} => OK"));
    client.check("AUTH u any => OK");
    (server, admin, client)
}

#[test]
fn the_rules_are_read_and_shown() {
    check(
        r#"
        ACL SETUSER u db=-1          => -ERR Error in ACL SETUSER modifier 'db=-1': The provided database ID is out of range
        ACL SETUSER u db=2147483648  => -ERR ...out of range
        ACL SETUSER u db=            => -ERR Error in ACL SETUSER modifier 'db=': Syntax error
        ACL SETUSER u db=0,,1        => -ERR ...Syntax error
        ACL SETUSER u db=x           => -ERR ...Syntax error
        ACL SETUSER u db=7 db=10,2,2 (resetdbs) (+get)
        ACL LIST    => [..., "user u off sanitize-payload resetchannels db=2,10 -@all (resetchannels resetdbs -@all) (resetchannels -@all +get)"]
        ACL GETUSER u => [..."channels", "", "databases", "db=2,10", "selectors", [[..."databases", ""], [..."databases", "alldbs"]]]
        ACL SETUSER u clearselectors alldbs
        ACL LIST    => [..., "user u off sanitize-payload resetchannels -@all"]
        ACL GETUSER u => [..."channels", "", "selectors", []]
        ACL SETUSER u db=1 reset
        ACL LIST    => [..., "user u off sanitize-payload resetchannels -@all"]
        "#,
    );
}

#[test]
fn a_command_needs_each_database_that_it_reaches() {
    let (_server, mut admin, mut client) = start("~* &* +@all db=1,2");
    admin.check("SET secret v");
    // It has logged in while it was in database 0.
    for line in "GET secret; KEYS *; SCAN 0; DBSIZE; RANDOMKEY; FLUSHDB; WATCH secret; \
                 MOVE secret 1; COPY secret mine DB 1; DUMP secret; OBJECT ENCODING secret; \
                 MEMORY USAGE secret; EXPLAIN KEY secret; EXPLAIN RUN GET secret; BLPOP l 0; \
                 EVAL return 0; SELECT 0"
        .split("; ")
    {
        client.check(&format!("{line} => {DENIED}"));
    }
    client.check(&format!(
        "PING                  => PONG
         SPUBLISH c m          => 0
         SWAPDB 1 2            => OK
         SELECT 16             => -ERR DB index is out of range
         SELECT 1              => OK
         SET k v               => OK
         COPY k k DB 2         => 1
         COPY k db             => 1
         COPY k k DB 0         => {DENIED}
         COPY k k REPLACE DB 2 DB 0 => {DENIED}
         MOVE k 0              => {DENIED}
         MOVE db 2             => 1
         SWAPDB 1 0            => {DENIED}
         SWAPDB 0 1            => {DENIED}
         FLUSHALL              => {DENIED}
         FLUSHDB               => OK"
    ));
    admin.check(
        r#"
        KEYS *    => ["secret"]
        ACL LOG 2 => [[..."reason", "database", "context", "toplevel", "object", "flushall"...], ["count", 6, "reason", "database", "context", "toplevel", "object", "0", ...
        ACL DRYRUN u SELECT 3 => "User u has no permissions to access database 3"
        ACL DRYRUN u GET k    => "User u has no permissions to access database get"
        SELECT 1
        ACL DRYRUN u GET k    => OK
        ACL SETUSER u db=0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15
        "#,
    );
    assert_eq!(admin.info("acl_access_denied_db"), "23");
    client.check("FLUSHALL => OK");
}

#[test]
fn each_selector_has_its_own_databases() {
    let rules = "resetdbs (db=0 ~* +@all) (db=1 ~own:* +@all) (db=2 %R~* +@read +select)";
    let (_server, mut admin, mut client) = start(rules);
    admin.check("SELECT 1\n MSET own:a 1 other 2\n RPUSH own:list a");
    client.check(
        r#"
        SET k v        => OK
        MOVE k 1       => -NOPERM No permissions to access database
        SELECT 1       => OK
        GET other      => -NOPERM No permissions to access a key
        KEYS o*[ar]    => ["own:a"]
        SCAN 0 MATCH other COUNT 100 => ["0", []]
        SORT own:list BY w*          => -ERR BY option of SORT denied...
        SELECT 2       => OK
        SET k v        => -NOPERM User u has no permissions to run the 'set' command
        "#,
    );
}

#[test]
fn a_transaction_is_checked_in_the_databases_that_it_selects() {
    let (_server, mut admin, mut client) = start("~* +@all db=1,2");
    client.check(&format!(
        "MULTI\n SELECT 1 => QUEUED\n SELECT 99 => QUEUED\n SET k 1 => QUEUED\n DISCARD
         GET k => {DENIED}
         MULTI\n SELECT 1\n SELECT 3 => {DENIED}\n EXEC => -EXECABORT ...
         MULTI\n SELECT 1\n SET k 1\n EXEC => [OK, OK]
         MULTI\n SELECT 2\n SET k 2\n SELECT 1\n GET k"
    ));
    admin.check("ACL SETUSER u db=1");
    client.check(r#"EXEC => [-NOPERM ...the database, -NOPERM ...the database, OK, "1"]"#);
}

#[test]
fn a_script_is_checked_in_the_database_that_it_is_in() {
    let (_server, _, mut client) = start("db=0 ~* +@all (db=1 ~* +select +get)");
    client.check(
        r#"
        EVAL "return redis.call('select', 2)" 0 => -ERR ACL failure in script: No permissions to access database...
        EVAL "redis.call('select', 1) return redis.call('set', 'k', 'v')" 0 => -ERR ACL failure in script: ...'set' command...
        EVAL "redis.call('select', 1) return redis.acl_check_cmd('set', 'k', 'v')" 0 => nil
        EVAL "return redis.acl_check_cmd('set', 'k', 'v')" 0 => 1
        "#,
    );
}

#[test]
fn a_blocked_client_that_loses_its_database_takes_nothing() {
    let (_server, mut admin, mut client) = start("~* +@all db=0");
    client.block_on("BLPOP list 0", &mut admin);
    admin.check("ACL SETUSER u db=1\n RPUSH list a");
    assert_eq!(client.receive(), DENIED);
    admin.check("LLEN list => 1");
    client.check(&format!("LLEN list => {DENIED}"));
}

#[test]
fn notifications_and_broadcasts_come_only_from_the_users_databases() {
    let (server, mut admin, mut listener) = start("(~* &* +@all db=1)");
    let mut cache = server.connect();
    admin.check("CONFIG SET notify-keyspace-events KEA");
    listener.check("PSUBSCRIBE *");
    cache.check("HELLO 3 AUTH u any\n CLIENT TRACKING ON BCAST => OK");
    admin.check("MULTI\n SET theirs v\n SET both v\n SELECT 1\n SET both v\n EXEC");
    assert!(listener.receive().contains("__keyspace@1__:both"));
    assert!(listener.receive().contains("__keyevent@1__:set"));
    let message = cache.receive();
    assert!(message.contains(r#"["both"]"#), "{message}");

    admin.check(
        "CONFIG SET notify-keyspace-events hS\n SELECT 0\n HSET h f v\n SELECT 1\n HSET h f v",
    );
    assert!(listener.receive().contains("__subkeyspace@1__:h"));
}

#[test]
fn explain_names_no_key_of_a_database_in_which_the_user_may_not_explain() {
    let (_server, _, mut client) = start("db=0 ~* +@all (db=1 ~* +select +set)");
    let report = client
        .call(r#"EXPLAIN RUN EVAL "redis.call('select', 1) redis.call('set', 'k' .. 7, 1)" 0"#);
    assert!(report.contains("Events") && !report.contains("k7"), "{report}");
}

#[test]
fn migrate_needs_a_database_at_each_end() {
    let (_source, mut admin, mut client) = start("~* +@all db=1");
    let (target, mut other, _) = start("~* +@all db=0,2");
    let migrate = |db| format!("MIGRATE 127.0.0.1 {} k {db} 60000 AUTH2 u any", target.port());
    admin.check("SET k zero\n SELECT 1\n SET k one");
    client.check(&format!(
        "{} => {DENIED}\n SELECT 1\n {} => -ERR ...No permissions to access database\n {} => OK",
        migrate(2),
        migrate(3),
        migrate(2)
    ));
    other.check("DBSIZE => 0\n SELECT 2\n GET k => \"one\"");
}
