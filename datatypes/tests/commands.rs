//! Commands as data: a request, its reply, and what is propagated.

mod common;

use common::Store;

/// Each line is `request => reply`, where an error needs only its start. ` | effect; effect` may follow.
#[track_caller]
fn check(script: &str) {
    let mut store = Store::new(1);
    for line in script.lines().map(str::trim) {
        let (request, expected) = line.split_once(" => ").unwrap();
        let (reply, effects) = (store.run(request), store.take_effects().join("; "));
        let (expected, expected_effects) =
            expected.split_once(" | ").unwrap_or((expected, &effects));
        let is_that_error = expected.starts_with("-ERR") && reply.starts_with(expected);
        assert!(reply == expected || is_that_error, "{request} gave {reply}");
        assert_eq!(effects, expected_effects, "{request}");
    }
}

#[test]
fn a_counter_keeps_to_its_bounds() {
    check(
        "INCREX n UBOUND 2 PX 5 ENX => [1 1] | SET n 1 PXAT 1000005
         INCREX n UBOUND 2 PX 9 ENX => [2 1] | SET n 2 KEEPTTL
         INCREX n UBOUND 2 PX 9 => [2 0]
         PTTL n => 5
         INCREX n BYINT -9 LBOUND -3 SATURATE PERSIST => [-3 -5] | SET n -3
         INCREX n BYINT -9223372036854775807 SATURATE => [-9223372036854775808 -9223372036854775805]
         INCREX n LBOUND 1 SATURATE => -ERR applied increment would overflow
         INCREX n PXAT 1 => [-9223372036854775807 1] | DEL n
         INCREX n BYINT 5 UBOUND 3 => [0 0]
         EXISTS n => 0
         INCREX n BYFLOAT 5 UBOUND 2.5 SATURATE => [2.5 2.5] | SET n 2.5 KEEPTTL
         INCREX n => -ERR value is not an integer
         INCREX n LBOUND 2 UBOUND 1 => -ERR LBOUND can't be greater than UBOUND
         INCREX n ENX => -ERR ENX flag requires an expiration",
    );
}

#[test]
fn bits_are_chosen_by_the_sources_that_have_them() {
    // The three sources have the bits 0 to 3, 2 to 5, and 3 and 40,000.
    check(
        "BITFIELD a SET u8 0 240 => [0]
         BITFIELD b SET u8 0 60 => [0]
         BITFIELD c SET u8 0 16 SET u1 40000 1 => [0 0]
         BITOP DIFF d a b c => 5001
         BITFIELD_RO d GET u8 0 GET u1 40000 => [192 0]
         BITOP DIFF1 d a b c => 5001
         BITFIELD_RO d GET u8 0 GET u1 40000 => [12 1]
         BITOP ANDOR d a b c => 5001
         BITFIELD_RO d GET u8 0 GET u1 40000 => [48 0]
         BITOP ONE d a b c => 5001
         BITFIELD_RO d GET u8 0 GET u1 40000 => [204 1]
         BITOP DIFF d a => -ERR BITOP DIFF must be called with at least two source keys.
         BITCOUNT missing a b => -ERR value is not an integer
         BITPOS missing 1 0 1 NIBBLE => -ERR syntax error",
    );
}

#[test]
fn sorted_sets_are_counted_scanned_without_scores_and_searched_by_a_polygon() {
    check(
        "ZADD x 5 a 7 b => 2
         SADD y a => 1
         ZUNION 2 x y WEIGHTS 2 3 AGGREGATE COUNT WITHSCORES => [b 2 a 5]
         ZINTER 2 x x AGGREGATE COUNT WITHSCORES => [a 2 b 2]
         ZSCAN x 0 NOSCORES => [0 [a b]]
         GEOADD g 10 10 a 20 20 b 10.5 10.5 c => 3
         GEOSEARCH g BYPOLYGON 3 0 0 30 0 10 30 WITHDIST ASC => [[c 325589.6256] [a 378453.0713]]
         GEOSEARCH g BYPOLYGON 4 0 0 30 0 10 30 => -ERR GEOSEARCH BYPOLYGON must have at least 3
         GEOSEARCH g BYPOLYGON 3 0 0 30 0 10 30 FROMMEMBER a => -ERR syntax error",
    );
    let too_many = format!("GEOSEARCH g BYPOLYGON 10001{}", " 1 1".repeat(10_001));
    check(&format!("{too_many} => -ERR GEOSEARCH BYPOLYGON takes at most 10000 vertices"));
}

#[test]
fn strings_and_bits() {
    check(
        "SET n -120 => OK | SET n -120
         STRLEN n => 4
         INCRBY n 20 => -100
         INCRBYFLOAT n 0.5 => -99.5 | SET n -99.5 KEEPTTL
         INCRBYFLOAT n inf => -ERR increment would produce NaN
         SET n x NX => nil
         MSET a 1 b => -ERR wrong number of arguments for 'mset'
         MSET a ohmytext b mynewtext => OK
         MSETNX a 1 c 2 => 0
         MSETEX 2 a 1 c 2 NX => 0
         MSETEX 1 c 2 NX PX 5 => 1 | SET c 2 PXAT 1000005
         LCS a b => mytext
         SETBIT bits 7 1 => 0
         BITOP NOT inverse bits => 1
         BITCOUNT inverse => 7
         BITFIELD bits INCRBY u8 0 255 GET u4 4 => [0 0]
         PFADD seen a b c a => 1
         PFCOUNT seen => 3",
    );
}

#[test]
fn keys_and_their_deadlines() {
    check(
        "SET k v EX 10 => OK | SET k v PXAT 1010000
         EXPIRE k 5 GT => 0
         EXPIRE k 20 XX GT => 1 | PEXPIREAT k 1020000
         EXPIRE k 20 NX LT => -ERR NX and XX, GT or LT
         EXPIRE k 20 GT LT => -ERR GT and LT
         EXPIRE k 20 SOON => -ERR Unsupported option SOON
         RENAME k l => OK
         TTL l => 20
         COPY l l DB 1 => 1
         MOVE l 1 => 0
         MOVE l 2 => -ERR DB index is out of range
         EXPIRE l -1 => 1 | DEL l
         DBSIZE => 0",
    );
}

#[test]
fn collections() {
    check(
        "RPUSH list 3 1 2 => 3
         SORT list DESC LIMIT 0 2 => [3 2]
         BLPOP missing list 0 => [list 3] | LPOP list
         BLPOP missing 0 => nil
         LMPOP 1 list LEFT COUNT 1 2 => -ERR syntax error
         SADD list x => -WRONGTYPE Operation against a key holding the wrong kind of value
         SADD set x => 1
         SPOP set => x | SREM set x
         EXISTS set => 0
         HSET hash f 1 g 2 => 2
         HEXPIRE hash 10 NX FIELDS 2 f h => [1 -2] | HPEXPIREAT hash 1010000 FIELDS 1 f
         HEXPIRE hash 10 NX GT FIELDS 1 f => -ERR Multiple condition flags
         HSETEX hash KEEPTTL FIELDS 1 f 3 => 1
         HTTL hash FIELDS 2 f g => [10 -1]
         ZADD z 1 a 2 b => 2
         ZUNION 2 z z WEIGHTS 1 2 WITHSCORES => [a 3 b 6]
         ZMSCORE z b c => [2 nil]
         GEOADD map 10 0 far 1 0 near => 2
         GEOSEARCH map FROMLONLAT 0 0 BYRADIUS 2000 km COUNT 1 => [near]
         GEOSEARCH map FROMLONLAT 0 0 BYRADIUS 2000 km DESC => [far near]",
    );
}

#[test]
fn sort_weighs_orders_limits_and_gets() {
    check(
        "RPUSH numbers 10 9 2 => 3
         SORT numbers => [2 9 10]
         SORT numbers ALPHA => [10 2 9]
         RPUSH fruits apple banana cherry => 3
         SORT fruits => -ERR One or more scores can't be converted
         MSET price:apple 8 price:banana 5.5 price:cherry 7 => OK
         HSET info:banana colour yellow => 1
         SORT fruits GET # GET info:*->colour LIMIT 0 2 BY price:* => [banana yellow cherry nil]
         RPUSH fruits damson => 4
         SORT fruits BY price:* => [damson banana cherry apple]",
    );
}

#[test]
fn bits_run_from_the_top_of_the_first_byte() {
    check(
        "SET short A => OK
         GETBIT short 1 => 1
         GETBIT short 6 => 0
         SET long AC => OK
         BITCOUNT long => 5
         BITOP AND both long short => 2
         BITCOUNT both => 2
         SETBIT short 9 1 => 0
         GET short => A@",
    );
}

#[test]
fn streams() {
    check(
        "XADD s * f v => 1000000-0 | XADD s 1000000-0 f v
         XGROUP CREATE s g 0 => OK
         XREADGROUP GROUP g ann STREAMS s > => [[s [[1000000-0 [f v]]]]]
         XPENDING s g => [1 1000000-0 1000000-0 [[ann 1]]]
         XCLAIM s g bob 0 1000000-0 JUSTID => [1000000-0]
         XACK s g 1000000-0 => 1",
    );
}

#[test]
fn a_request_that_fits_no_row_gets_an_error() {
    check(
        "NOTHING 1 => -ERR unknown command 'NOTHING'
         GET => -ERR wrong number of arguments for 'get'
         OBJECT => -ERR wrong number of arguments for 'object'
         OBJECT COLOUR k => -ERR unknown subcommand 'COLOUR'",
    );
    let mut store = Store::new(1);
    assert!(store.run("OBJECT HELP").contains("ENCODING key"));
    assert_eq!(store.run(""), "-ERR the request is empty");
    store.executor.selected_db = 2;
    assert_eq!(store.run("GET k"), "-ERR DB index is out of range");
}
