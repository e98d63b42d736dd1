//! Hashes.

use kermes_tests::{check, check_in_each_encoding};

#[test]
fn fields_and_values_are_bytes_even_if_they_look_like_numbers() {
    check_in_each_encoding(
        r#"
        HSET "" 1 01 01 1 "" "\x00\xff" 1 -0 => 3
        HMGET "" 1 01 "" +1                  => ["-0", "1", "\x00\xff", nil]
        HSTRLEN "" 01                        => 1
        HSETNX "" 1 x                        => 0
        HSET "" odd                          => -ERR wrong number of arguments for 'hset' command
        HSCAN "" 0 MATCH 0* COUNT 100        => ["0", ["01", "1"]]
        EXPIREAT "" 4102444800
        HDEL "" 1 1 ""                       => 2
        EXPIRETIME ""                        => 4102444800
        HELLO 3
        HGETALL ""                           => {"01": "1"}
        HRANDFIELD "" -2 WITHVALUES          => [["01", "1"], ["01", "1"]]
        HDEL "" 01                           => 1
        EXISTS ""                            => 0
        HGETALL ""                           => {}
        "#,
    );
}

#[test]
fn an_increment_that_fails_changes_nothing() {
    check_in_each_encoding(
        r#"
        HINCRBY h n -9223372036854775808       => -9223372036854775808
        HINCRBY h n -1         => -ERR increment or decrement would overflow
        HGET h n               => "-9223372036854775808"
        HINCRBYFLOAT h f 0.1   => "0.1"
        HINCRBYFLOAT h f 0.2   => "0.3"
        HINCRBY h f 1          => -ERR hash value is not an integer
        HINCRBYFLOAT h z -0    => "0"
        HSET h i inf s text
        HINCRBYFLOAT h i 1     => -ERR increment would produce NaN or Infinity
        HINCRBYFLOAT h s 1     => -ERR hash value is not a float
        HINCRBYFLOAT new f inf => -ERR value is NaN or Infinity
        HINCRBYFLOAT new f nan => -ERR value is not a valid float
        HINCRBY new f 1.5      => -ERR value is not an integer or out of range
        EXISTS new             => 0
        "#,
    );
}

#[test]
fn counts_at_the_ends_of_64_bits() {
    check_in_each_encoding(
        r#"
        HSET h f v
        HRANDFIELD h 9223372036854775807            => ["f"]
        HRANDFIELD h 9223372036854775807 WITHVALUES => -ERR value is out of range
        HRANDFIELD h -9223372036854775808            => -ERR value is out of range...
        HSCAN h 0 COUNT 9223372036854775807         => ["0", ["f", "v"]]
        HSCAN h 18446744073709551616 => -ERR invalid cursor
        "#,
    );
}

#[test]
fn a_long_field_or_value_converts_the_hash() {
    check(
        r#"
        CONFIG SET hash-max-listpack-value 3
        HSET h abc 123
        OBJECT ENCODING h => "listpack"
        HSET h abc 1234
        OBJECT ENCODING h => "hashtable"
        HGETALL h         => ["abc", "1234"]
        "#,
    );
}
