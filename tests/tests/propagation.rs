//! Changes of state that a digest does not show reach replicas and the AOF.

use kermes_tests::{REAL_SERVERS, Server};

const OPTIONS: [&str; 4] = ["--appendonly", "yes", "--repl-diskless-sync-delay", "0"];

/// Each line changes a group in a way of its own.
const GROUP_CHANGES: &str = "XGROUP CREATE s g 0 MKSTREAM
    XREADGROUP GROUP g on-empty STREAMS s >
    XREADGROUP GROUP g of-history STREAMS s 0
    XREADGROUP GROUP g blocked BLOCK 1 STREAMS s >
    XCLAIM s g claims-nothing 0 9-9
    XAUTOCLAIM s g finds-nothing 0 0
    EVAL \"for n = 1, 9 do redis.call('XADD', 's', n, 'f', 'v') end\" 0
    XREADGROUP GROUP g ann COUNT 3 STREAMS s >
    XREADGROUP GROUP g ann COUNT 2 STREAMS s 0
    XREADGROUP GROUP g unbound COUNT 1 NOACK STREAMS s >
    XCLAIM s g bob 0 5-0 FORCE LASTID 5-0
    XCLAIM s g bob 0 1-0 IDLE 5000 RETRYCOUNT 7
    XDEL s 2-0 3-0
    XCLAIM s g drops-deleted 0 2-0
    XREADGROUP GROUP g ann STREAMS s 0
    XREADGROUP GROUP g cy COUNT 1 STREAMS s >";

#[test]
fn each_change_of_a_group_reaches_the_replica_and_both_aofs() {
    let (primary, replica) = (Server::start(&OPTIONS), Server::start(&OPTIONS));
    replica.follow(&primary);
    let mut client = primary.connect();
    for line in GROUP_CHANGES.lines() {
        client.check(&format!("{line} \n WAIT 1 0 => 1"));
        assert_eq!(replica.state(), primary.state(), "{line}");
    }
    let expected = primary.state();
    for server in [&primary, &replica] {
        let mut client = server.connect();
        client.wait_for_info("aof_rewrite_in_progress", "0");
        client.check("DEBUG LOADAOF");
        assert_eq!(server.state(), expected);
        client.check("CONFIG SET aof-use-rdb-preamble no \n BGREWRITEAOF");
        client.wait_for_info("aof_rewrite_in_progress", "0");
        client.check("DEBUG LOADAOF");
        assert_eq!(server.state(), expected);
    }
}

#[test]
#[ignore = "needs the real servers"]
fn each_change_of_a_group_reaches_a_real_replica() {
    for real in REAL_SERVERS {
        let (primary, replica) =
            (Server::start(&OPTIONS), Server::prepare_real(real, &[]).started());
        replica.follow(&primary);
        let (mut client, mut reader) = (primary.connect(), replica.connect());
        for line in GROUP_CHANGES.lines() {
            client.check(&format!("{line} \n WAIT 1 0 => 1"));
            for question in ["XINFO GROUPS s", "XPENDING s g"] {
                assert_eq!(reader.call(question), client.call(question), "{real}: {line}");
            }
        }
    }
}

#[test]
fn a_read_that_changes_nothing_is_not_passed_on() {
    let server = Server::start(&OPTIONS);
    let mut client = server.connect();
    let reads = "XREADGROUP GROUP g c STREAMS s > \n XREADGROUP GROUP g c STREAMS s 0 \n XAUTOCLAIM s g c 0 0";
    client.check(&format!("XGROUP CREATE s g 0 MKSTREAM \n {reads}"));
    let size = client.info("aof_current_size");
    client.check(reads);
    assert_eq!(client.info("aof_current_size"), size);
}

#[test]
fn a_cached_count_is_passed_on_and_does_not_make_a_replica_expire_the_key() {
    let (primary, replica) = (Server::start(&OPTIONS), Server::start(&[]));
    replica.follow(&primary);
    let (mut client, mut reader) = (primary.connect(), replica.connect());
    client.check("PFADD h a b c \n EXPIRE h 1000 \n PFCOUNT h => 3");
    replica.catch_up_with(&primary);
    client.check("PFADD h d \n WAIT 1 0 => 1");
    reader.check("PFCOUNT h => 4");
    assert_eq!(reader.info("slave_expires_tracked_keys"), "0");
}

#[test]
fn a_count_of_reads_that_overflows_stops_neither_a_replica_nor_a_load() {
    let (primary, replica) = (Server::start(&OPTIONS), Server::start(&[]));
    replica.follow(&primary);
    primary.connect().check(
        "XADD s 1 f v
         XADD s 2 f v
         XGROUP CREATE s g 1 ENTRIESREAD 9223372036854775807
         XREADGROUP GROUP g c NOACK STREAMS s >
         DEBUG LOADAOF
         DEBUG REPLICATE XGROUP SETID s g 2 ENTRIESREAD -9223372036854775808
         SET last 1
         WAIT 1 0 => 1",
    );
    assert_eq!(replica.connect().info("unexpected_error_replies"), "0");
}
