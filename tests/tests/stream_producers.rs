//! Idempotent producers of a stream.
//!
//! A stream whose last id lies far ahead gives ids that do not depend on the clock, and its
//! receipts do not expire.

use kermes_tests::{Connection, Server, check, wait_until};

fn tracks(client: &mut Connection, key: &str, count: usize) -> bool {
    client.call(&format!("XINFO STREAM {key}")).contains(&format!("\"iids-tracked\", {count},"))
}

#[test]
fn a_repeated_message_gets_the_id_of_its_entry() {
    check(
        r#"
        XADD x 99999999999999 f v
        XADD x IDMP p one * f a             => "99999999999999-1"
        XADD x MAXLEN 0 IDMP p one * f b    => "99999999999999-1"
        XADD x IDMP q one * f a             => "99999999999999-2"
        XADD x IDMPAUTO p * a 1 b 2         => "99999999999999-3"
        XADD x IDMPAUTO p * b 2 a 1         => "99999999999999-3"
        XADD x IDMPAUTO p * a 2 b 1         => "99999999999999-4"
        XTRIM x MAXLEN 0                    => 5
        COPY x copy
        XADD copy IDMP p one * f c          => "99999999999999-1"
        XINFO STREAM copy => ["length", 0, ..."pids-tracked", 2, "iids-tracked", 4, "iids-added", 4, "iids-duplicates", 3, ...]
        XADD x IDMP p two 7 f v             => -ERR syntax error, IDMP/IDMPAUTO can be used only with auto-generated IDs
        XADD x IDMP p "" * f v              => -ERR syntax error, IDMP requires a non-empty idempotent ID
        XADD x IDMP p a IDMPAUTO p * f v    => -ERR syntax error, IDMP/IDMPAUTO specified multiple times
        XADD none NOMKSTREAM IDMP p a * f v => nil
        "#,
    );
}

#[test]
fn a_window_bounds_each_producer_and_a_new_one_starts_afresh() {
    check(
        r#"
        CONFIG SET stream-idmp-maxsize 2 stream-idmp-duration 7
        XADD x 99999999999999 f v
        CONFIG SET stream-idmp-maxsize 100
        XADD x IDMP p a * f v               => "99999999999999-1"
        XADD x IDMP p b * f v               => "99999999999999-2"
        XADD x IDMP p c * f v               => "99999999999999-3"
        DEBUG RELOAD
        XCFGSET x IDMP-MAXSIZE 2            => OK
        XADD x IDMP p b * f v               => "99999999999999-2"
        XADD x IDMP p a * f v               => "99999999999999-4"
        XCFGSET x IDMP-MAXSIZE 3            => OK
        XINFO STREAM x => [..."idmp-duration", 7, "idmp-maxsize", 3, "pids-tracked", 0, "iids-tracked", 0, "iids-added", 4, ...]
        XCFGSET x IDMP-DURATION 86401       => -ERR IDMP-DURATION must be between 1 and 86400 seconds
        XCFGSET x                           => -ERR At least one parameter must be specified
        XCFGSET x IIDS-ADDED 1 IIDS-DUPLICATES 1 => -ERR syntax error
        XIDMPRECORD x p z 5                 => -ERR No such message in stream
        XIDMPRECORD x p z 99999999999999-1  => OK
        XIDMPRECORD x p z 99999999999999-2  => -ERR IID already exists for this producer with a different stream ID
        XADD x IDMP p z * f v               => "99999999999999-1"
        "#,
    );
}

#[test]
fn receipts_expire_wherever_the_stream_goes_and_on_a_replica() {
    let (primary, replica) =
        (Server::start(&["--repl-diskless-sync-delay", "0"]), Server::start(&[]));
    replica.follow(&primary);
    primary.connect().check(
        r#"MULTI
        XADD x 1 f v
        XADD x 99999999999999 f v
        XIDMPRECORD x p lasting 99999999999999
        EVAL "for n = 1, 1000 do redis.call('XIDMPRECORD', 'x', n, 'old', 1) end" 0
        COPY x copy
        RENAME x moved
        EXEC"#,
    );
    replica.catch_up_with(&primary);
    for server in [&primary, &replica] {
        let mut client = server.connect();
        wait_until("they expire", || {
            ["copy", "moved"].iter().all(|key| tracks(&mut client, key, 1))
        });
    }
}

#[test]
fn receipts_count_towards_memory_usage() {
    let server = Server::start(&[]);
    let mut client = server.connect();
    let fill = |options| {
        format!(r#"EVAL "for n = 1, 100 do redis.call('XADD', {options}, '*', 'f', 'v') end" 0"#)
    };
    client.check("XADD plain 99999999999999 f v\n XADD known 99999999999999 f v");
    client.check(&fill("'plain'"));
    client.check(&fill("'known', 'IDMP', 'p', string.rep('i', 1000) .. n"));
    let [plain, known] = ["plain", "known"]
        .map(|key| client.call(&format!("MEMORY USAGE {key}")).parse::<usize>().unwrap());
    assert!((100_000..150_000).contains(&(known - plain)), "{plain} and {known}");
}
