//! Strings and counters.

use kermes_tests::check;

#[test]
fn set_takes_repeated_options_but_not_conflicting_ones() {
    check(
        r#"
        SET k v NX NX             => OK
        SET k w NX                => nil
        SET k w NX GET            => "v"
        SET k v NX XX             => -ERR syntax error
        SET k v EX 10 EX 100      => OK
        TTL k                     => 100
        SET k v EX 10 PX 10       => -ERR syntax error
        SET k v KEEPTTL EX 10     => -ERR syntax error
        SET k v PERSIST           => -ERR syntax error
        SET k v EX                => -ERR syntax error
        GETEX k KEEPTTL           => -ERR syntax error
        GETEX k PERSIST PERSIST   => "v"
        TTL k                     => -1
        "#,
    );
}

#[test]
fn numbers_at_the_ends_of_64_bits() {
    check(
        r#"
        SET k v EX 9223372036854775807       => -ERR invalid expire time in 'set' command
        PSETEX k 9223372036854775807 v       => -ERR invalid expire time in 'psetex' command
        SETEX k 0 v                          => -ERR invalid expire time in 'setex' command
        SET k hello PXAT 9223372036854775807 => OK
        PEXPIRETIME k                        => 9223372036854775807
        EXPIRETIME k                         => 9223372036854776
        GETRANGE k -9223372036854775808 9223372036854775807 => "hello"
        GETRANGE k 0 -100                    => "h"
        GETRANGE k -1 -2                     => ""
        GETRANGE k 9223372036854775807 -1    => ""
        SETRANGE k 9223372036854775807 x     => -ERR string exceeds maximum allowed size (proto-max-bulk-len)
        SET n 9223372036854775807
        INCR n                               => -ERR increment or decrement would overflow
        DECRBY n -9223372036854775808        => -ERR decrement would overflow
        INCRBY n -9223372036854775808        => -1
        "#,
    );
}

#[test]
fn floats_add_and_print_as_in_redis() {
    check(
        r#"
        INCRBYFLOAT f 0.1   => "0.1"
        INCRBYFLOAT f 0.2   => "0.3"
        INCRBYFLOAT f 2.7   => "3"
        INCRBYFLOAT f inf   => -ERR increment would produce NaN or Infinity
        INCRBYFLOAT f nan   => -ERR value is not a valid float
        INCR f              => 4
        "#,
    );
}

#[test]
fn edits_keep_a_deadline_and_replacements_clear_it() {
    check(
        r#"
        SET k 1 EX 100
        APPEND k 0        => 2
        SETRANGE k 0 2    => 2
        INCR k            => 21
        INCRBYFLOAT k 1   => "22"
        SET k 5 KEEPTTL
        TTL k             => 100
        GETSET k 6        => "5"
        TTL k             => -1
        EXPIRE k 100
        MSET k 7
        TTL k             => -1
        SETRANGE none 5 "" => 0
        EXISTS none       => 0
        "#,
    );
}

#[test]
fn a_string_that_is_created_by_an_edit_has_no_room_to_spare() {
    check(
        r#"
        SETRANGE range 100000 x
        SETBIT bits 800000 1
        MEMORY USAGE range => 1000...
        MEMORY USAGE bits  => 1000...
        "#,
    );
}

#[test]
fn a_string_is_set_or_deleted_only_if_it_compares() {
    check(
        r#"
        SET k a IFEQ a                       => nil
        SET k a IFNE a                       => OK
        SET k 1 IFEQ b GET                   => "a"
        DIGEST k                             => "e6c632b61e964e1f"
        SET k 1 IFDEQ E6C632B61E964E1F       => OK
        SET k 2 IFDNE 65cd25028f98f158       => nil
        SET k 2 IFDNE short                  => -ERR must be exactly 16 hexadecimal characters
        SET k 2 IFEQ 1 EXAT 4102444800       => OK
        EXPIRETIME k                         => 4102444800
        DELEX k IFNE 2                       => 0
        DELIFEQ k 1                          => 0
        DELIFEQ k 2                          => 1
        RPUSH k a
        SET k a IFEQ a                       => -WRONGTYPE ...
        DELEX k IFEQ a                       => -ERR Key should be of string type ...
        DELEX k                              => 1
        MSETEX 2 a 1 b 2 NX EXAT 4102444800  => 1
        MSETEX 2 a 3 c 3 XX                  => 0
        MSETEX 1 b 4 KEEPTTL                 => 1
        MGET a b c                           => ["1", "4", nil]
        EXPIRETIME b                         => 4102444800
        COMMAND GETKEYS MSETEX 2 a 1 b 2 NX  => ["a", "b"]
        "#,
    );
}
