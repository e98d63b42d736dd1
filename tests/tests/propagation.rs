//! Changes of state that a digest does not show reach replicas and the AOF.

use kermes_tests::{Connection, Frame, REAL_SERVERS, Server};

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

/// Takes what `source` answers to `dump`, and sends it to `target` as the next word of `restore`.
fn carry(source: &mut Connection, dump: &[&str], target: &mut Connection, restore: &[&str]) {
    let Frame::Bulk(payload) = source.call_args(dump) else { panic!("{dump:?} gave no payload") };
    let mut words: Vec<&[u8]> = restore.iter().map(|word| word.as_bytes()).collect();
    words.push(&payload);
    target.send_args(&words);
    assert_eq!(target.receive(), "OK");
}

const TIMED_HASH: &str = "HSET h a 1 b 2 \n HPEXPIREAT h 9000000000000 FIELDS 1 a";

#[test]
fn a_restored_hash_keeps_its_field_deadlines_on_a_replica_and_in_the_aof() {
    let (primary, replica) = (Server::start(&OPTIONS), Server::start(&[]));
    replica.follow(&primary);
    let mut client = primary.connect();
    client.check(TIMED_HASH);
    carry(&mut primary.connect(), &["DUMP", "h"], &mut client, &["RESTORE", "copy", "5000000"]);
    client.check("WAIT 1 0 => 1");
    let expected = primary.state();
    assert_eq!(replica.state(), expected);
    client.check("DEBUG LOADAOF \n HPEXPIRETIME copy FIELDS 2 a b => [9000000000000, -1]");
    assert_eq!(primary.state(), expected);
}

#[test]
#[ignore = "needs the real servers"]
fn what_is_restored_from_any_server_reaches_a_replica_of_any_other() {
    let primary = Server::start(&OPTIONS);
    let reals = || REAL_SERVERS.map(|real| Server::prepare_real(real, &[]).started());
    let replicas = reals();
    replicas.iter().for_each(|replica| replica.follow(&primary));
    let mut client = primary.connect();
    for source in reals() {
        let mut source = source.connect();
        let library = "#!lua name=l\nredis.register_function{function_name='f', \
                       callback=function() return 7 end, flags={'no-writes'}}";
        source.call_args(&["FUNCTION", "LOAD", library]);
        source.check("RPUSH l a b");
        client.check("DEL l h \n FUNCTION FLUSH");
        carry(&mut source, &["DUMP", "l"], &mut client, &["RESTORE", "l", "5000000"]);
        carry(&mut source, &["FUNCTION", "DUMP"], &mut client, &["FUNCTION", "RESTORE"]);
        client.check("WAIT 3 0 => 3");
        for replica in &replicas {
            replica.connect().check("LLEN l => 2 \n FCALL_RO f 0 => 7");
        }
    }
    client.check(TIMED_HASH);
    carry(&mut primary.connect(), &["DUMP", "h"], &mut client, &["RESTORE", "copy", "0"]);
    client.check("WAIT 3 0 => 3");
    // The first is Redis 7.2, which has no field deadlines.
    for replica in &replicas[1..] {
        replica.connect().check("HPEXPIRETIME copy FIELDS 2 a b => [9000000000000, -1]");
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
