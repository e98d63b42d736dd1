//! The examples that a reader of the book will type, with the default settings.

use std::fs;

use kermes_tests::{Server, binary, check, wait_until};

fn words(count: usize, word: impl Fn(usize) -> String) -> String {
    (0..count).map(word).collect::<Vec<_>>().join(" ")
}

#[test]
fn a_password_applies_to_new_connections() {
    let server = Server::start(&[]);
    server.connect().check("CONFIG SET requirepass root => OK");
    server.connect().check("GET k => -NOAUTH ...\n AUTH root => OK\n GET k => nil");
}

#[test]
fn strings_have_three_encodings() {
    let (longest_embedded, shortest_raw) = ("x".repeat(44), "x".repeat(45));
    check(&format!(
        r#"
        SET n 10086
        OBJECT ENCODING n  => "int"
        APPEND n x
        OBJECT ENCODING n  => "raw"
        SET s hello
        OBJECT ENCODING s  => "embstr"
        LLEN s             => -WRONGTYPE ...
        SET a 1000
        OBJECT REFCOUNT a  => 2147483647
        SET s {longest_embedded}
        OBJECT ENCODING s  => "embstr"
        SET s {shortest_raw}
        OBJECT ENCODING s  => "raw"
        "#
    ));
}

#[test]
fn collections_convert_at_their_thresholds() {
    let (long, huge) = ("x".repeat(65), "x".repeat(8200));
    let (numbers, scored) = (words(512, |n| n.to_string()), words(128, |n| format!("{n} m{n}")));
    check(&format!(
        r#"
        HSET h1 {long} v
        OBJECT ENCODING h1       => "hashtable"
        HSET h2 f {long}
        OBJECT ENCODING h2       => "hashtable"
        CONFIG SET hash-max-ziplist-entries 512
        EVAL "for i = 1, 512 do redis.call('HSET', KEYS[1], i, i) end" 1 h3
        OBJECT ENCODING h3       => "listpack"
        HSET h3 one more
        OBJECT ENCODING h3       => "hashtable"
        SADD integers {numbers}
        OBJECT ENCODING integers => "intset"
        SADD integers 512
        OBJECT ENCODING integers => "hashtable"
        SADD numbers 1 3 5
        OBJECT ENCODING numbers  => "intset"
        SADD numbers seven
        OBJECT ENCODING numbers  => "listpack"
        RPUSH l1 {numbers} 512
        OBJECT ENCODING l1       => "listpack"
        RPUSH l2 {long}
        OBJECT ENCODING l2       => "listpack"
        RPUSH l3 {huge}
        OBJECT ENCODING l3       => "quicklist"
        ZADD z {scored}
        OBJECT ENCODING z        => "listpack"
        ZADD z 1 another
        OBJECT ENCODING z        => "skiplist"
        "#
    ));
}

#[test]
fn asking_for_the_idle_time_is_no_use_of_a_key() {
    let server = Server::start(&[]);
    let mut client = server.connect();
    client.check("SET k v");
    wait_until("it counts on", || client.call("OBJECT IDLETIME k").parse::<u32>().unwrap() >= 2);
    client.check("MULTI\n GET k\n OBJECT IDLETIME k\n EXEC => [\"v\", 0]");
}

#[test]
fn a_file_and_flags_configure_the_server() {
    let server = Server::prepare(binary("redis-server"), &["redis.conf"]);
    fs::write(server.folder().join("redis.conf"), "port 1\ndatabases 32\nrdbcompression no\n")
        .unwrap();
    let server = server.started();
    server.connect().check("SELECT 31 => OK\n SAVE => OK");
    assert!(fs::read(server.folder().join("dump.rdb")).unwrap().starts_with(b"REDIS0011"));
}
