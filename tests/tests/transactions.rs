//! `MULTI`, `EXEC` and `WATCH`.

use kermes_tests::{Server, check, wait_until};

#[test]
fn a_refused_command_dooms_a_transaction_but_a_failed_one_does_not() {
    check(
        r#"
        MULTI
        SET k v      => QUEUED
        GET          => -ERR wrong number of arguments for 'get' command
        EXEC         => -EXECABORT Transaction discarded because of previous errors.
        MULTI
        MULTI        => -ERR MULTI calls can not be nested
        WATCH k      => -ERR WATCH inside MULTI is not allowed
        SET k v
        INCR k
        BLPOP none 0
        SELECT 1
        SET k w
        EXEC         => [OK, -ERR value is not an integer or out of range, nil[], OK, OK]
        GET k        => "w"
        EXEC         => -ERR EXEC without MULTI
        DISCARD      => -ERR DISCARD without MULTI
        "#,
    );
}

#[test]
fn only_a_change_trips_a_watch() {
    let server = Server::start(&[]);
    let (mut watcher, mut other) = (server.connect(), server.connect());
    for (change, reply) in [
        ("SADD k new", "nil[]"),
        ("SADD k m", "[]"),
        ("EXPIRE k 100", "nil[]"),
        ("RENAME k l", "nil[]"),
        ("SWAPDB 0 1", "nil[]"),
        ("SWAPDB 2 1", "[]"),
        ("FLUSHALL", "nil[]"),
    ] {
        watcher.check("FLUSHALL\n SADD k m\n WATCH k");
        other.check(change);
        watcher.check("MULTI");
        assert_eq!(watcher.call("EXEC"), reply, "{change}");
    }
}

#[test]
fn a_key_that_expires_after_the_watch_trips_it_and_one_that_had_does_not() {
    let server = Server::start(&[]);
    let mut client = server.connect();
    client.check("DEBUG SET-ACTIVE-EXPIRE 0\n SET old v PX 1\n DEBUG SLEEP 0.01");
    client.check("WATCH old\n GET old => nil\n MULTI\n EXEC => []");
    wait_until("the watch comes before the deadline", || {
        client.check("UNWATCH\n SET k v PX 100\n WATCH k");
        client.call("EXISTS k") == "1"
    });
    client.check("DEBUG SLEEP 0.11\n MULTI\n EXEC => nil[]");
}

#[test]
fn with_a_full_memory_a_transaction_can_only_end() {
    kermes_tests::check(
        "CONFIG SET maxmemory 1
        MULTI
        WATCH k => -OOM ...
        DISCARD => OK",
    );
}
