//! `SORT`.

use kermes_tests::{Server, check_in_each_encoding, wait_until};

#[test]
fn every_option() {
    check_in_each_encoding(
        r#"
        RPUSH l 10 2 -inf 1.5
        SORT l                                 => ["-inf", "1.5", "2", "10"]
        SORT l ALPHA ASC DESC                  => ["2", "10", "1.5", "-inf"]
        SORT l LIMIT -9223372036854775808 1                    => ["-inf"]
        SORT l LIMIT 3 9223372036854775807                    => ["10"]
        SORT l LIMIT 9223372036854775807 9223372036854775807                 => []
        SORT l BY nosort DESC LIMIT 1 2        => ["-inf", "2"]
        MSET w10 -1 w2 5
        HSET h10 f ten
        SORT l BY w* GET # GET h*->f LIMIT 0 2 => ["10", "ten", "-inf", nil]
        SORT_RO l STORE d                      => -ERR syntax error
        RPUSH l nan
        SORT l                                 => -ERR One or more scores can't be converted into double
        ZADD z 1 c 2 b 3 a
        SORT z BY nosort LIMIT 1 -1            => ["b", "a"]
        SORT w2                                => -WRONGTYPE ...
        "#,
    );
}

#[test]
fn a_stored_result_is_the_same_on_every_server() {
    check_in_each_encoding(
        r#"
        SADD s c a b
        SET "" old EX 1000
        SORT s BY nosort GET # GET absent* STORE "" => 6
        LRANGE "" 0 -1                              => ["a", "", "b", "", "c", ""]
        TTL ""                                      => -1
        SORT s ALPHA LIMIT 0 0 STORE ""             => 0
        EXISTS ""                                   => 0
        "#,
    );
}

#[test]
fn in_a_cluster_a_pattern_must_stay_in_the_slot_of_its_key() {
    let server = Server::start(&["--cluster-enabled", "yes"]);
    let mut client = server.connect();
    client.check("CLUSTER ADDSLOTSRANGE 0 16383");
    wait_until("the cluster is up", || client.call("CLUSTER INFO").contains("cluster_state:ok"));
    client.check(
        r#"
        RPUSH {a}l 1 2
        MSET {a}w1 9 {a}w2 8
        SORT {a}l BY {a}w* GET # GET {a}w*  => ["2", "8", "1", "9"]
        SORT {a}l BY {b}w*                  => -ERR BY option of SORT denied in Cluster mode when ...
        SORT {a}l BY w*{a}                  => -ERR BY option of SORT denied ...
        SORT_RO {a}l GET {a*}               => -ERR GET option of SORT denied ...
        SORT a GET a*                       => -ERR GET option of SORT denied ...
        SORT {}{a} GET {}{a}*               => -ERR GET option of SORT denied ...
        "#,
    );
}
