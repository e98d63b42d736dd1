//! What Redis 8 has added for a stream's readers: deletion with regard for groups, `XNACK`,
//! `XREADGROUP CLAIM` and `XREAD +`.

use kermes_tests::{Server, check, check_in_each_encoding};

/// Five entries. The group `g` has the first four pending, and `h` the first two.
const TWO_GROUPS: &str = r#"
    EVAL "for n = 1, 5 do redis.call('XADD', 'x', n, 'f', n) end" 0
    XGROUP CREATE x g 0
    XGROUP CREATE x h 0
    XREADGROUP GROUP g ada COUNT 4 STREAMS x >
    XREADGROUP GROUP h bob COUNT 2 STREAMS x >
"#;

fn check_with_two_groups(script: &str) {
    check_in_each_encoding(&format!("{TWO_GROUPS}{script}"));
}

#[test]
fn a_deletion_keeps_drops_or_respects_references() {
    check_with_two_groups(
        r#"
        XDELEX none IDS 2 1 junk            => [-1, -1]
        XDELEX x IDS 2 1 junk               => -ERR Invalid stream ID specified as stream command argument
        XDELEX x IDS 2 1                    => -ERR The `numids` parameter must match the number of arguments
        XDELEX x ACKED DELREF IDS 1 1       => -ERR syntax error
        XDELEX x ACKED IDS 2 1 5            => [2, 2]
        XDELEX x IDS 2 1 1                  => [1, -1]
        XPENDING x h                        => [2, "1-0", "2-0", [["bob", "2"]]]
        XDELEX x IDS 1 1 DELREF             => [-1]
        XPENDING x h                        => [1, "2-0", "2-0", [["bob", "1"]]]
        XACKDEL x none IDS 1 2              => [-1]
        XACKDEL x g ACKED IDS 3 2 3 5       => [2, 2, -1]
        XACKDEL x h ACKED IDS 1 2           => [1]
        XACKDEL x g IDS 1 4                 => [1]
        XRANGE x - +                        => [["3-0", ["f", "3"]], ["5-0", ["f", "5"]]]
        XPENDING x g                        => [0, nil, nil, nil[]]
        "#,
    );
}

#[test]
fn a_trim_keeps_drops_or_respects_references() {
    check_with_two_groups(
        r#"
        XTRIM x MAXLEN 0 ACKED              => 0
        XACK x g 2 3
        XACK x h 2
        XADD x ACKED MAXLEN 0 6 f 6         => "6-0"
        XRANGE x - 3                        => [["1-0", ["f", "1"]], ["3-0", ["f", "3"]]]
        XINFO STREAM x                      => [..."max-deleted-entry-id", "0-0", ...]
        XTRIM x KEEPREF MINID 2             => 1
        XTRIM x MINID ~ 5 DELREF            => 2
        XPENDING x g                        => [1, "1-0", "1-0", [["ada", "1"]]]
        XTRIM x MAXLEN 0 ACKED DELREF       => -ERR syntax error
        "#,
    );
}

#[test]
fn released_entries_belong_to_nobody_and_are_claimed_first() {
    check_with_two_groups(
        r#"
        XNACK x none FAIL IDS 1 1           => -NOGROUP No such key 'x' or consumer group 'none'
        XNACK x g LOUD IDS 1 1              => -ERR mode must be SILENT, FAIL, or FATAL
        XNACK x g FAIL IDS 2 1              => -ERR number of IDs doesn't match numids
        XNACK x g SILENT IDS 2 4 5          => 1
        XNACK x g FATAL IDS 1 2             => 1
        XNACK x g FAIL IDS 2 5 9 FORCE RETRYCOUNT 7 => 1
        XPENDING x g IDLE 9000000000000 - + 9 => [["2-0", "", -1, 9223372036854775807], ["4-0", "", -1, 0], ["5-0", "", -1, 7]]
        XPENDING x g                        => [5, "1-0", "5-0", [["ada", "2"]]]
        XGROUP DELCONSUMER x g ""           => 0
        DEBUG RELOAD
        XINFO STREAM x FULL                 => [..."pel-count", 5, "nacked-count", 3, ...]
        XREADGROUP GROUP g cy CLAIM 100000000 COUNT 2 STREAMS x > => [["x", [["4-0", ["f", "4"], ..., 0], ["2-0", ["f", "2"], ..., 9223372036854775807]]]]
        XCLAIM x g cy 9000000000000 1 5 JUSTID => ["5-0"]
        XPENDING x g - + 9 cy               => [["2-0", "cy", ..., 9223372036854775807], ["4-0", "cy", ..., 1], ["5-0", "cy", ..., 7]]
        "#,
    );
}

#[test]
fn a_read_claims_the_most_idle_entries_and_then_new_ones() {
    check_with_two_groups(
        r#"
        XREAD CLAIM 0 STREAMS x 0           => -ERR The CLAIM option is only supported by XREADGROUP...
        XREADGROUP GROUP g cy CLAIM -1 STREAMS x > => -ERR min-idle-time must be a positive integer
        XCLAIM x g ada 0 3 1 2 TIME 1000 JUSTID
        XDEL x 2
        XREADGROUP GROUP g cy CLAIM 100000000 STREAMS x > => [["x", [["3-0", ["f", "3"], ..., 1], ["1-0", ["f", "1"], ..., 1], ["5-0", ["f", "5"], 0, 0]]]]
        XREADGROUP GROUP g cy CLAIM 100000000 STREAMS x > => nil[]
        XPENDING x g                        => [5, "1-0", "5-0", [["ada", "2"], ["cy", "3"]]]
        XREADGROUP GROUP g ada CLAIM 0 STREAMS x 3 => [["x", [["4-0", ["f", "4"]]]]]
        COMMAND GETKEYS XREADGROUP GROUP g streams CLAIM 0 STREAMS k > => ["k"]
        "#,
    );
}

#[test]
fn a_blocked_claim_ends_when_an_entry_becomes_idle_or_is_released() {
    let server = Server::start(&[]);
    let [mut ada, mut bob] = [(); 2].map(|()| server.connect());
    ada.check("XGROUP CREATE x g 0 MKSTREAM");
    bob.block_on("XREADGROUP GROUP g bob BLOCK 0 CLAIM 30 STREAMS x >", &mut ada);
    ada.check("MULTI\n XADD x 1 f v\n XREADGROUP GROUP g ada STREAMS x >\n EXEC");
    bob.check(r#"=> [["x", [["1-0", ["f", "v"], ..., 1]]]]"#);
    ada.block_on("XREADGROUP GROUP g ada BLOCK 0 CLAIM 100000000 STREAMS x >", &mut bob);
    bob.check("XNACK x g FAIL IDS 1 1 => 1");
    ada.check(r#"=> [["x", [["1-0", ["f", "v"], ..., 2]]]]"#);
    ada.check("XREADGROUP GROUP g ada BLOCK 1 CLAIM 9223372036854775807 STREAMS x > => nil[]");
}

#[test]
fn a_plus_reads_the_last_entry_or_waits_for_one() {
    let server = Server::start(&[]);
    let [mut reader, mut writer] = [(); 2].map(|()| server.connect());
    reader.block_on("XREAD BLOCK 0 STREAMS x +", &mut writer);
    writer.check("MULTI\n XADD x 1 f a\n XADD x 2 f b\n EXEC");
    reader.check(
        r#"
        => [["x", [["2-0", ["f", "b"]]]]]
        XDEL x 2
        XREAD COUNT 5 STREAMS x none + +    => [["x", [["1-0", ["f", "a"]]]]]
        XGROUP CREATE x g 0
        XREADGROUP GROUP g c STREAMS x +    => -ERR The + ID is meaningless in the context of XREADGROUP...
        "#,
    );
}

#[test]
fn a_script_reads_without_blocking() {
    check(
        r#"
        XGROUP CREATE x g 0 MKSTREAM
        EVAL "return redis.call('XREAD', 'BLOCK', 0, 'STREAMS', 'x', '$')" 0 => nil
        EVAL "return redis.call('XREADGROUP', 'GROUP', 'g', 'c', 'BLOCK', 0, 'STREAMS', 'x', '>')" 0 => nil
        "#,
    );
}

#[test]
fn a_group_cannot_have_read_more_than_was_added() {
    check(
        r#"
        XADD x 1 f v
        XGROUP CREATE x g 1 ENTRIESREAD 5
        XINFO GROUPS x => [[..."entries-read", 1, "lag", 0]]
        XGROUP SETID x g 1 ENTRIESREAD 2
        XINFO GROUPS x => [[..."entries-read", 1, "lag", 0]]
        "#,
    );
}
