//! `INFO keysizes`.

use kermes_tests::{Connection, Server, wait_until};

/// The section's lines, without what they all have in common.
fn sizes(client: &mut Connection) -> String {
    let reply = client.call_args(&["INFO", "keysizes"]);
    let text = String::from_utf8_lossy(reply.as_bytes().unwrap()).replace("_distrib_", " ");
    text.lines().skip(1).collect::<Vec<_>>().join("; ")
}

#[test]
fn the_histograms_follow_each_kind_of_write() {
    let server = Server::start(&[]);
    let mut client = server.connect();
    for (command, expected) in [
        ("MSET a '' b 9", "db0 strings_sizes:0=1,1=1"),
        ("INCR b", "db0 strings_sizes:0=1,2=1"),
        ("SETRANGE a 2047 x", "db0 strings_sizes:2=1,2K=1"),
        ("SADD s 1 2 3 4", "db0 strings_sizes:2=1,2K=1; db0 sets_items:4=1"),
        (
            "SORT s LIMIT 0 3 STORE a",
            "db0 strings_sizes:2=1; db0 lists_items:2=1; db0 sets_items:4=1",
        ),
        ("RENAME s b", "db0 lists_items:2=1; db0 sets_items:4=1"),
        ("LPOP a 3", "db0 sets_items:4=1"),
        ("ZUNIONSTORE b 1 b", "db0 zsets_items:4=1"),
        ("XADD x * a b", "db0 zsets_items:4=1"),
        ("MOVE b 1", "db1 zsets_items:4=1"),
        ("SWAPDB 1 2", "db2 zsets_items:4=1"),
        ("DEBUG RELOAD", "db2 zsets_items:4=1"),
        ("FLUSHALL", ""),
        ("HSET h a 1 b 2", "db0 hashes_items:2=1"),
    ] {
        client.call(command);
        assert_eq!(sizes(&mut client), expected, "after {command}");
    }
    client.call("HPEXPIRE h 1 FIELDS 1 a");
    wait_until("the field has expired", || sizes(&mut client) == "db0 hashes_items:1=1");
    client.call("PEXPIRE h 1");
    wait_until("the key has expired", || sizes(&mut client).is_empty());
}

#[test]
fn memory_is_counted_only_from_the_start() {
    let server = Server::start(&["--key-memory-histograms", "yes"]);
    let mut client = server.connect();
    client.call(&format!("RPUSH l {}", "x".repeat(2100)));
    assert_eq!(sizes(&mut client), "db0 lists_items:1=1; db0 lists_sizes:2K=1");
    client.check("EXPIRE l 1000\n LSET l 0 x\n COPY l copy");
    assert!(!sizes(&mut client).contains("K=2"));
    client.check(
        "
        DEBUG KEYSIZES-HIST-ASSERT 0          => OK
        DEL copy
        CONFIG SET key-memory-histograms no   => OK
        CONFIG SET key-memory-histograms yes  => -ERR ... cannot be enabled at runtime
        ",
    );
    assert_eq!(sizes(&mut client), "db0 lists_items:1=1");
}
