//! Sets.

use kermes_tests::{Server, check, check_in_each_encoding};

#[test]
fn members_survive_each_conversion() {
    check(
        r#"
        CONFIG SET set-max-listpack-entries 4
        SADD s 9223372036854775807 -9223372036854775808 1           => 3
        OBJECT ENCODING s            => "intset"
        SMISMEMBER s 1 01 +1         => [1, 0, 0]
        SADD s 01                    => 1
        OBJECT ENCODING s            => "listpack"
        SADD s 9223372036854775808 1 => 1
        OBJECT ENCODING s            => "hashtable"
        SORT s ALPHA                 => ["-9223372036854775808", "01", "1", "9223372036854775807", "9223372036854775808"]
        "#,
    );
}

#[test]
fn an_empty_result_deletes_the_destination_and_another_clears_its_deadline() {
    check_in_each_encoding(
        r#"
        SADD a 1 2 x
        SADD b x y
        SET d old
        SINTERSTORE d a absent              => 0
        EXISTS d                            => 0
        SET d old
        SUNIONSTORE d absent                => 0
        EXISTS d                            => 0
        SET d old
        SDIFFSTORE d a a                    => 0
        EXISTS d                            => 0
        SET d old EX 1000
        SUNIONSTORE d a b                   => 4
        TTL d                               => -1
        SDIFFSTORE d d a                    => 1
        SMEMBERS d                          => ["y"]
        SET s text
        SINTERSTORE d absent s              => -WRONGTYPE ...
        SINTERCARD 2 a b LIMIT 0 LIMIT 9223372036854775807 => 1
        HELLO 3
        SINTER a b                          => ~["x"]
        "#,
    );
}

#[test]
fn every_way_of_emptying_a_set_deletes_its_key() {
    check_in_each_encoding(
        r#"
        SADD "" "\x00"
        SMOVE "" "" "\x00" => 1
        SET s text
        SMOVE "" s "\x00"  => -WRONGTYPE ...
        SMOVE "" t "\x00"  => 1
        SRANDMEMBER t -2   => ["\x00", "\x00"]
        SRANDMEMBER t 9223372036854775807 => ["\x00"]
        SRANDMEMBER t -9223372036854775808 => -ERR value is out of range...
        SPOP t 0           => []
        SPOP t             => "\x00"
        SADD u 1 2 3
        SPOP u 9223372036854775807        => [...]
        SADD v 1 a
        SREM v a 1 1       => 2
        KEYS *             => ["s"]
        "#,
    );
}

#[test]
fn an_endless_reply_closes_its_connection_and_no_other() {
    let server = Server::start(&["--client-output-buffer-limit", "normal 1mb 0 0"]);
    let mut other = server.connect();
    other.check("SADD s a\nHSET h a 1\nZADD z 1 a");
    for command in ["SRANDMEMBER s", "HRANDFIELD h", "ZRANDMEMBER z"] {
        let mut greedy = server.connect();
        greedy.send(&format!("{command} -9999999999"));
        assert_eq!(greedy.try_receive(), None, "{command}");
    }
    other.check("DBSIZE => 3");
}

#[test]
fn the_log_has_the_members_that_were_popped() {
    let server = Server::start(&["--appendonly", "yes"]);
    let mut client = server.connect();
    client.check(&(0..3000).fold("SADD s".to_owned(), |line, member| format!("{line} {member}")));
    client.check("SPOP s\nSPOP s 1500");
    let digest = client.call("DEBUG DIGEST");
    client.check(&format!("DEBUG LOADAOF\nSCARD s => 1499\nDEBUG DIGEST => {digest}"));
}
