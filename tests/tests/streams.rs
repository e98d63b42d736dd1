//! Streams and their consumer groups.

use kermes_tests::{Server, check, check_in_each_encoding};

#[test]
fn ids_at_the_ends_of_64_bits() {
    check_in_each_encoding(
        r#"
        XADD x 0-0 f v                  => -ERR The ID specified in XADD must be greater than 0-0
        XADD x NOMKSTREAM * f v         => nil
        EXISTS x                        => 0
        XADD x 0-* f v                  => "0-1"
        XADD x 5-18446744073709551615 f v f w
        XADD x 5-* f v                  => -ERR The ID specified in XADD is equal or smaller...
        XRANGE x (0-1 5                 => [["5-18446744073709551615", ["f", "v", "f", "w"]]]
        XRANGE x - (0-0                 => -ERR invalid end ID for the interval
        XREVRANGE x + - COUNT -9223372036854775808      => nil[]
        XADD x 18446744073709551616 f v => -ERR Invalid stream ID specified as stream command argument
        XADD x 18446744073709551615-18446744073709551615 f v
        XADD x * f v                    => -ERR The stream has exhausted the last possible ID...
        XREAD STREAMS x $               => nil[]
        XDEL x 0-1 junk                 => -ERR Invalid stream ID specified as stream command argument
        XTRIM x MAXLEN 1 MINID 1        => -ERR syntax error, MAXLEN and MINID options at the same time...
        XTRIM x MAXLEN 1 LIMIT 1        => -ERR syntax error, LIMIT cannot be used without the special ~ option
        XTRIM x MAXLEN 9223372036854775807             => 0
        XTRIM x MINID 6                 => 2
        "#,
    );
}

#[test]
fn lag_is_exact_or_unknown() {
    check_in_each_encoding(
        r#"
        XGROUP CREATE x g 0 MKSTREAM
        XADD x 1 f v
        XADD x 2 f v
        XADD x 3 f v
        XADD x 4 f v
        XINFO GROUPS x            => [[..."entries-read", nil, "lag", 4]]
        XREADGROUP GROUP g c COUNT 1 STREAMS x >
        XINFO GROUPS x            => [[..."entries-read", 1, "lag", 3]]
        XDEL x 3
        XINFO GROUPS x            => [[..."entries-read", 1, "lag", nil]]
        XREADGROUP GROUP g c STREAMS x >
        XINFO GROUPS x            => [[..."entries-read", 4, "lag", 0]]
        XSETID x 3                => -ERR The ID specified in XSETID is smaller than the target stream top item
        XSETID x 9 ENTRIESADDED 2 => -ERR The entries_added specified in XSETID is smaller...
        XSETID x 9 ENTRIESADDED 10
        XINFO GROUPS x            => [[..."entries-read", 4, "lag", 6]]
        XTRIM x MAXLEN 0
        XINFO GROUPS x            => [[..."lag", 0]]
        "#,
    );
}

#[test]
fn pending_entries_can_be_read_again_claimed_and_acknowledged() {
    check_in_each_encoding(
        r#"
        XADD x 1 f a
        XADD x 2 f b
        XADD x 3 f c
        XGROUP CREATE x g 0
        XGROUP CREATE x g $                        => -BUSYGROUP ...
        XREADGROUP GROUP g ada STREAMS x >
        XDEL x 2
        XREADGROUP GROUP g ada COUNT 2 STREAMS x 0 => [["x", [["1-0", ["f", "a"]], ["2-0", nil[]]]]]
        XCLAIM x g bob 9223372036854775807 1                      => []
        XAUTOCLAIM x g bob 0 - COUNT 2             => ["3-0", [["1-0", ["f", "a"]]], ["2-0"]]
        XPENDING x g - + 9223372036854775807 bob                  => [["1-0", "bob", ..., 3]]
        XPENDING x g                               => [2, "1-0", "3-0", [["ada", "1"], ["bob", "1"]]]
        XACK x g 1 1 2                             => 1
        XGROUP DELCONSUMER x g ada                 => 1
        XPENDING x g                               => [0, nil, nil, nil[]]
        HELLO 3
        XREADGROUP GROUP g bob STREAMS x 0         => {"x": []}
        "#,
    );
}

#[test]
fn an_empty_stream_keeps_its_groups_and_deadline_through_a_reload() {
    check(
        r#"
        XADD "" 7 f v
        XGROUP CREATE "" "\xff" 0
        XREADGROUP GROUP "\xff" ada STREAMS "" >
        EXPIREAT "" 4102444800
        XDEL "" 7
        DEBUG RELOAD
        EXPIRETIME ""      => 4102444800
        XPENDING "" "\xff" => [1, "7-0", "7-0", [["ada", "1"]]]
        XINFO STREAM ""    => ["length", 0, ..."max-deleted-entry-id", "7-0", "entries-added", 1, ...]
        "#,
    );
}

#[test]
fn the_keys_of_a_read_are_found_whatever_the_consumer_is_called() {
    check(
        r#"
        COMMAND GETKEYS XREADGROUP COUNT 1 GROUP g streams STREAMS k > => ["k"]
        "#,
    );
}

#[test]
fn the_log_restores_trims_deliveries_and_the_counters_of_a_group() {
    let server = Server::start(&["--appendonly", "yes", "--stream-node-max-entries", "2"]);
    let mut client = server.connect();
    (0..9).for_each(|_| client.check("XADD x MAXLEN ~ 4 * f v"));
    client.check("XGROUP CREATE x g 0\nXREADGROUP GROUP g ada COUNT 3 STREAMS x >");
    let queries = ["XRANGE x - +", "XINFO GROUPS x", "XPENDING x g"];
    let before = queries.map(|query| client.call(query));
    assert!(before[1].ends_with(r#""entries-read", 7, "lag", 2]]"#), "{}", before[1]);
    client.check("CONFIG SET stream-node-max-entries 100\nDEBUG LOADAOF");
    assert_eq!(queries.map(|query| client.call(query)), before);
}

#[test]
fn an_entry_wakes_every_reader_but_one_consumer_of_a_group() {
    let server = Server::start(&[]);
    let [mut reader, mut ada, mut bob, mut writer] = [(); 4].map(|()| server.connect());
    writer.check("XADD x 1 f old\nXGROUP CREATE x g $");
    reader.block_on("XREAD BLOCK 0 STREAMS x $", &mut writer);
    ada.block_on("XREADGROUP GROUP g ada BLOCK 0 STREAMS x >", &mut writer);
    bob.block_on("XREADGROUP GROUP g bob BLOCK 0 STREAMS x >", &mut writer);
    writer.check("XADD x 2 f new\nXGROUP DESTROY x g");
    reader.check(r#"=> [["x", [["2-0", ["f", "new"]]]]]"#);
    ada.check(r#"=> [["x", [["2-0", ["f", "new"]]]]]"#);
    bob.check("=> -NOGROUP ...");
}

#[test]
fn an_error_quotes_a_name_up_to_a_zero_byte() {
    kermes_tests::check(
        r#"
        XPENDING "a\x00b" "g\x00h" => -NOGROUP No such key 'a' or consumer group 'g'
        XINFO "c\x00d" => -ERR unknown subcommand 'c'. Try XINFO HELP.
        "#,
    );
}
