//! Sorted sets.

use kermes_tests::{Server, check_in_each_encoding};

#[test]
fn zadd_takes_repeated_options_but_not_conflicting_ones() {
    check_in_each_encoding(
        r#"
        ZADD z NX NX CH CH 1 a 2 b 3 c => 3
        ZADD z NX XX 1 a               => -ERR XX and NX options at the same time are not compatible
        ZADD z GT LT 1 a               => -ERR GT, LT, and/or NX options at the same time are not compatible
        ZADD z NX GT 1 a               => -ERR GT, LT, and/or NX options at the same time are not compatible
        ZADD z INCR 1 a 1 b            => -ERR INCR option supports a single increment-element pair
        ZADD z XX CH                   => -ERR syntax error
        ZADD z 9 a nan b               => -ERR value is not a valid float
        ZADD z GT CH 0 a 5 b 0 d       => 2
        ZADD z LT INCR 1 a             => nil
        ZADD z INCR 0 a                => "1"
        ZRANGE z 0 -1 WITHSCORES       => ["d", "0", "a", "1", "c", "3", "b", "5"]
        ZRANGE z 0 1 BYSCORE BYLEX     => -ERR syntax error
        ZRANGE z 0 1 LIMIT 0 1         => -ERR syntax error, LIMIT is only supported...
        ZADD new XX 1 a                => 0
        EXISTS new                     => 0
        "#,
    );
}

#[test]
fn infinities_zeros_and_nan() {
    check_in_each_encoding(
        r#"
        ZADD z inf a -inf b 0 d -0 c 0.1 e 1e21 f            => 6
        ZRANGE z 0 -1                                        => ["b", "c", "d", "e", "f", "a"]
        ZMSCORE z a b e f absent                             => ["inf", "-inf", "0.1", "1e+21", nil]
        ZINCRBY z -inf a                                     => -ERR resulting score is not a number (NaN)
        ZCOUNT z (-inf (inf                                  => 4
        ZCOUNT z -0 0                                        => 2
        ZCOUNT z nan 0                                       => -ERR min or max is not a float
        ZADD i inf a
        ZUNION 1 i WEIGHTS 0 WITHSCORES                      => ["a", "0"]
        ZINTER 2 i i WEIGHTS 1 -1 WITHSCORES                 => ["a", "0"]
        ZUNION 2 i i WEIGHTS 1 -1 AGGREGATE MAX AGGREGATE MIN WITHSCORES => ["a", "-inf"]
        ZUNION 1 i WEIGHTS nan                               => -ERR weight value is not a float
        "#,
    );
}

#[test]
fn ranges_at_the_ends_of_64_bits() {
    check_in_each_encoding(
        r#"
        ZADD z 0 a 0 b 0 c
        ZRANGE z -9223372036854775808 9223372036854775807 REV                   => ["c", "b", "a"]
        ZREVRANGE z 0 0                          => ["c"]
        ZRANGEBYSCORE z -inf inf LIMIT 1 9223372036854775807    => ["b", "c"]
        ZRANGEBYSCORE z -inf inf LIMIT 9223372036854775807 9223372036854775807 => []
        ZRANGEBYSCORE z -inf inf LIMIT -1 1      => []
        ZREVRANGEBYLEX z + (a LIMIT 1 -9223372036854775808       => ["b"]
        ZLEXCOUNT z + -                          => 0
        ZRANDMEMBER z -9223372036854775808                       => -ERR value is out of range...
        ZUNION 9223372036854775807 z                            => -ERR syntax error
        ZINTERCARD 1 z LIMIT 9223372036854775807                => 3
        ZREMRANGEBYRANK z 9223372036854775807 -9223372036854775808              => 0
        ZPOPMAX z 9223372036854775807                           => ["c", "0", "b", "0", "a", "0"]
        "#,
    );
}

#[test]
fn no_command_leaves_an_empty_sorted_set() {
    check_in_each_encoding(
        r"
        ZADD z 0 a 0 b 0 c
        ZREM z a b c
        EXISTS z => 0
        ZADD z 0 a 0 b 0 c
        ZREMRANGEBYRANK z 0 -1
        EXISTS z => 0
        ZADD z 0 a 0 b 0 c
        ZREMRANGEBYSCORE z 0 0
        EXISTS z => 0
        ZADD z 0 a 0 b 0 c
        ZREMRANGEBYLEX z - +
        EXISTS z => 0
        ZADD z 0 a 0 b 0 c
        ZPOPMIN z 3
        EXISTS z => 0
        ZADD z 0 a 0 b 0 c
        ZMPOP 1 z MAX COUNT 3
        EXISTS z => 0
        ZADD z 0 a 0 b 0 c
        ZRANGESTORE z z 5 9
        EXISTS z => 0
        ZADD z 0 a 0 b 0 c
        ZRANGESTORE z absent 0 -1
        EXISTS z => 0
        ZADD z 0 a 0 b 0 c
        ZUNIONSTORE z 1 absent
        EXISTS z => 0
        ZADD z 0 a 0 b 0 c
        ZINTERSTORE z 2 z absent
        EXISTS z => 0
        ZADD z 0 a 0 b 0 c
        ZDIFFSTORE z 2 z z
        EXISTS z => 0
        ",
    );
}

#[test]
fn a_store_clears_the_deadline_and_reads_plain_sets() {
    check_in_each_encoding(
        r#"
        ZADD "" 2 "\x00" 3 7
        EXPIREAT "" 4102444800
        ZINCRBY "" 1 7                     => "4"
        EXPIRETIME ""                      => 4102444800
        SADD s 7 x
        ZUNIONSTORE "" 2 "" s WEIGHTS 1 10 => 3
        TTL ""                             => -1
        HELLO 3
        ZRANGE "" 0 -1 WITHSCORES          => [["\x00", ,2], ["x", ,10], ["7", ,14]]
        ZREVRANK "" 7 WITHSCORE            => [0, ,14]
        ZPOPMIN ""                         => ["\x00", ,2]
        ZPOPMIN "" 1                       => [["x", ,10]]
        "#,
    );
}

#[test]
fn a_waiting_client_is_served_only_by_a_sorted_set() {
    let server = Server::start(&[]);
    let [mut first, mut second, mut writer] = [(); 3].map(|()| server.connect());
    first.block_on("BZPOPMAX z 0", &mut writer);
    second.block_on("BZMPOP 0 1 z MIN COUNT 5", &mut writer);
    writer.check("RPUSH z item\nZADD source 1 a 2 b 3 c\nRENAME source z\nEXISTS z => 0");
    first.check(r#"=> ["z", "c", "3"]"#);
    second.check(r#"=> ["z", [["a", "1"], ["b", "2"]]]"#);
}
