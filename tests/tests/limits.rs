//! What `docs/limits.md` promises: a small input cannot ask for memory or time without bound.

use std::fs;

use kermes_tests::{Server, binary, check};

const TOO_LONG: &str = "-ERR A reply that repeats elements may not exceed 512 MB...";

/// Values of 100 KB, and requests that each ask for one of them 6,000 times.
fn repeating_requests(server: &Server) -> [Vec<String>; 2] {
    let value = "x".repeat(100_000);
    server.connect().check(&format!(
        "SET k1 {value}\nHSET h f {value}\nSADD s {value}\nXADD x 1 f {value}\nRPUSH l 1
        XGROUP CREATE x g 0\nXREADGROUP GROUP g c STREAMS x >"
    ));
    let many = |word: &str| format!(" {word}").repeat(6000);
    let reads = vec![
        "SRANDMEMBER s -6000".into(),
        format!("MGET{}", many("k1")),
        format!("HMGET h{}", many("f")),
        format!("SORT l{}", many("GET k*")),
        format!("XREAD STREAMS{}{}", many("x"), many("0")),
    ];
    let writes = vec![
        format!("HGETEX h PERSIST FIELDS 6000{}", many("f")),
        format!("XCLAIM x g c 0{}", many("1")),
        format!("XREADGROUP GROUP g c STREAMS{}{}", many("x"), many("0")),
    ];
    [reads, writes]
}

fn assert_closes(server: &Server, request: &str) {
    let mut client = server.connect();
    client.send(request);
    assert!(client.try_receive().is_none(), "{request:.20}");
}

#[test]
fn an_absurd_count_is_refused_before_any_memory_is_taken() {
    let mut script = String::from("SADD s a\nHSET h a 1\nZADD z 1 a\n");
    for command in ["SRANDMEMBER s", "HRANDFIELD h", "ZRANDMEMBER z"] {
        script += &format!("{command} -9999999999 => {TOO_LONG}\n{command} 9999999999\n");
    }
    let server = Server::start(&[]);
    let mut client = server.connect();
    client.check(&script);
    client.check(&format!("EVAL \"return redis.call('SRANDMEMBER', 's', -1e12)\" 0 => {TOO_LONG}"));
    assert!(client.info("used_memory_peak").parse::<usize>().unwrap() < 64 << 20);
}

#[test]
fn a_reply_that_repeats_stops_at_the_size_of_the_longest_string() {
    let server = Server::start(&[]);
    let ([reads, writes], mut client) = (repeating_requests(&server), server.connect());
    reads.iter().for_each(|request| client.check(&format!("{request} => {TOO_LONG}")));
    writes.iter().for_each(|request| assert_closes(&server, request));
    client.check(&format!("{} STORE d => -ERR What SORT stores...\nEXISTS d => 0", reads[3]));
}

#[test]
fn an_output_limit_stops_such_a_reply_while_it_is_made() {
    let server = Server::start(&["--client-output-buffer-limit", "normal 1mb 0 0"]);
    repeating_requests(&server).concat().iter().for_each(|request| assert_closes(&server, request));
    assert!(server.connect().info("used_memory_peak").parse::<usize>().unwrap() < 64 << 20);
}

#[test]
fn a_script_cannot_pass_more_than_its_memory_to_a_command() {
    let push = "local s, t = string.rep('x', 1e6), {} for i = 1, ARGV[1] do t[i] = s end \
                return redis.call('RPUSH', 'l', unpack(t))";
    check(&format!(
        "CONFIG SET script-memory-limit 32mb
        EVAL \"{push}\" 0 100 => -ERR not enough memory...
        EVAL \"{push}\" 0 30 => 30"
    ));
}

#[test]
fn a_user_has_at_most_a_thousand_selectors() {
    check(&format!(
        "ACL SETUSER u{}\nACL SETUSER u () => -ERR ...A user may have at most 1000 selectors",
        " ()".repeat(1000)
    ));
}

#[test]
fn settings_without_an_end_stop_the_start_with_their_cause() {
    let folder = tempfile::tempdir().unwrap();
    let path = |name: &str| folder.path().join(name).display().to_string();
    fs::File::create(path("huge")).unwrap().set_len(1 << 30).unwrap();
    for (name, files, times) in [("deep", 101, 1), ("wide", 40, 2)] {
        for number in 0..files {
            let line = format!("include {}\n", path(&format!("{name}{}", number + 1)));
            fs::write(path(&format!("{name}{number}")), line.repeat(times)).unwrap();
        }
        fs::write(path(&format!("{name}{files}")), "").unwrap();
    }
    for (option, value, cause) in [
        ("--include", path("huge"), "longer than 256 MB"),
        ("--aclfile", path("huge"), "longer than 256 MB"),
        ("--include", path("deep0"), "100 files deep"),
        ("--include", path("wide0"), "10000 in all"),
        ("--databases", "2147483647".into(), "at most 1000000"),
    ] {
        let mut server = Server::prepare(binary("redis-server"), &[option, &value]);
        assert!(server.try_start().is_err() && server.log().contains(cause), "{}", server.log());
    }
}
