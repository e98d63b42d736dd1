//! Lists.

use kermes_tests::{Server, check, check_in_each_encoding};

#[test]
fn indexes_and_counts_at_the_ends_of_64_bits() {
    check_in_each_encoding(
        r#"
        RPUSH l a 2 c a                         => 4
        LRANGE l -9223372036854775808 9223372036854775807                      => ["a", "2", "c", "a"]
        LRANGE l 9223372036854775807 -9223372036854775808                      => []
        LRANGE l 0 -100                         => []
        LINDEX l -9223372036854775808                           => nil
        LINDEX l 9223372036854775807                           => nil
        LSET l -5 x                             => -ERR index out of range
        LPOS l a RANK -9223372036854775808                      => -ERR value is out of range...
        LPOS l a RANK -1 COUNT 9223372036854775807 MAXLEN 9223372036854775807 => [3, 0]
        LPOS l a RANK 0                         => -ERR RANK can't be zero...
        LPOS l a RANK 1 RANK 2                  => 3
        LTRIM l -9223372036854775808 9223372036854775807                       => OK
        LPOP l -9223372036854775808                             => -ERR value is out of range, must be positive
        LPOP l 0                                => []
        LREM l -9223372036854775807 a                          => 2
        LMPOP 9223372036854775807 l LEFT                       => -ERR syntax error
        LMPOP 1 l LEFT COUNT 1 COUNT 1          => -ERR syntax error
        LMPOP 2 absent l RIGHT COUNT 9223372036854775807       => ["l", ["c", "2"]]
        LPOP l 1                                => nil[]
        BLPOP l 1e30                            => -ERR timeout is out of range
        BLPOP l -1                              => -ERR timeout is negative
        "#,
    );
}

#[test]
fn every_way_of_emptying_a_list_deletes_its_key() {
    check_in_each_encoding(
        r#"
        RPUSH l a a a
        LPOP l 3
        EXISTS l            => 0
        RPUSH l a a a
        RPOP l 9
        EXISTS l            => 0
        RPUSH l a a a
        LTRIM l 1 0
        EXISTS l            => 0
        RPUSH l a a a
        LREM l 0 a
        EXISTS l            => 0
        RPUSH l a a a
        BLMPOP 0 1 l LEFT COUNT 3
        EXISTS l            => 0
        LPUSHX l a          => 0
        RPUSH l a
        LMOVE l m LEFT LEFT => "a"
        BRPOP m 0           => ["m", "a"]
        DBSIZE              => 0
        "#,
    );
}

#[test]
fn a_move_keeps_deadlines_and_loses_nothing_to_a_wrong_type() {
    check_in_each_encoding(
        r#"
        RPUSH "" "\x00\xff"
        EXPIREAT "" 4102444800
        LMOVE "" "" LEFT RIGHT           => "\x00\xff"
        EXPIRETIME ""                    => 4102444800
        SET s v
        RPOPLPUSH "" s                   => -WRONGTYPE ...
        RPOPLPUSH absent s               => nil
        LINSERT "" BEFORE "\x00\xff" 007 => 2
        LINSERT "" AFTER 7 x             => -1
        LSET "" -1 ""                    => OK
        LRANGE "" 0 -1                   => ["007", ""]
        "#,
    );
}

#[test]
fn a_transaction_never_blocks() {
    check(
        r"
        MULTI
        BLPOP l 0
        BLMOVE l m LEFT LEFT 0
        BLMPOP 0 1 l LEFT
        EXEC => [nil[], nil, nil[]]
        ",
    );
}

#[test]
fn an_index_beyond_32_bits_sets_nothing() {
    check("RPUSH l a b\nLSET l 4294967296 x => -ERR index out of range");
}

#[test]
fn waiting_clients_are_served_in_turn_and_may_wake_each_other() {
    let server = Server::start(&[]);
    let [mut first, mut second, mut third, mut writer] = [(); 4].map(|()| server.connect());
    first.block_on("BLMOVE in out LEFT LEFT 0", &mut writer);
    second.block_on("BLPOP other in 0", &mut writer);
    third.block_on("BLMPOP 0 1 out LEFT COUNT 5", &mut writer);
    writer.check("RPUSH in a b => 2\nDBSIZE => 0");
    first.check(r#"=> "a""#);
    second.check(r#"=> ["in", "b"]"#);
    third.check(r#"=> ["out", ["a"]]"#);
    first.check("BLPOP in 0.01 => nil[]");
}

#[test]
fn a_rotation_does_not_count_as_shrinking() {
    kermes_tests::check(
        r#"
        CONFIG SET list-max-listpack-size 4
        RPUSH l a b c d e
        RPOP l 2
        RPOPLPUSH l l => "c"
        LRANGE l 0 -1 => ["c", "a", "b"]
        OBJECT ENCODING l => "quicklist"
        "#,
    );
}
