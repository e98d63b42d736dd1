//! Scripts have a bound of their own, and what they have used goes back to the system.

use kermes_tests::{Connection, Server, wait_until};

const MEGABYTE: usize = 1 << 20;
const BUILD_ROWS: &str = "local t = {} for i = 1, 400000 do t[i] = {id = i, name = 'n' .. i} end";

fn number(client: &mut Connection, field: &str) -> usize {
    client.info(field).parse().unwrap()
}

fn wait_for_resident(client: &mut Connection, bytes_max: usize) {
    wait_until("the pages are given back", || number(client, "used_memory_rss") < bytes_max);
}

#[test]
fn eval_keeps_the_scripts_that_were_used_last_and_script_load_keeps_all() {
    let server = Server::start(&[]);
    let mut client = server.connect();
    let digest_of = |client: &mut Connection, source: &str| {
        client.call(&format!("EVAL \"return redis.sha1hex(ARGV[1])\" 0 \"{source}\""))
    };
    let [used, unused] = ["return 'used'", "return 'unused'"].map(|it| digest_of(&mut client, it));
    client.check("SCRIPT FLUSH\n EVAL \"return 'used'\" 0\n EVAL \"return 'unused'\" 0");
    let loaded = client.call("SCRIPT LOAD \"return 'loaded'\"");
    client.check("EVAL \"return 'both'\" 0");
    let both = client.call("SCRIPT LOAD \"return 'both'\"");
    client.check("EVAL \"return 'loaded'\" 0");
    for number in 0..1000 {
        client.check(&format!("EVAL \"return {number}\" 0\n EVALSHA {used} 0"));
    }
    client.check(&format!("SCRIPT EXISTS {used} {unused} {loaded} {both} => [1, 0, 1, 1]"));
    assert_eq!(client.info("number_of_cached_scripts"), "502");
    assert_eq!(client.info("evicted_scripts"), "502");
    client.check("CONFIG RESETSTAT");
    assert_eq!(client.info("evicted_scripts"), "0");
}

#[test]
fn a_few_large_scripts_are_evicted_too() {
    let server = Server::start(&["--maxmemory", "16mb", "--maxmemory-policy", "allkeys-lru"]);
    let mut client = server.connect();
    client.check("DEBUG POPULATE 1000 key 10000");
    let resident = number(&mut client, "used_memory_rss");
    for number in 0..100 {
        let source = format!("return #'{number:03}{}'", "x".repeat(MEGABYTE));
        assert_eq!(
            client.call_args(&["EVAL", &source, "0"]),
            kermes_tests::Frame::Integer(1048579)
        );
    }
    wait_for_resident(&mut client, resident + 20 * MEGABYTE);
    client.check("DBSIZE => 1000");
}

#[test]
fn the_garbage_of_a_script_goes_back_to_the_system() {
    let server = Server::start(&[]);
    let mut client = server.connect();
    let resident = number(&mut client, "used_memory_rss");
    // The second script lies above the garbage, and stays.
    client.check(&format!("EVAL \"{BUILD_ROWS} return #t\" 0 => 400000\n EVAL \"return 1\" 0"));
    wait_for_resident(&mut client, resident + 10 * MEGABYTE);
    client.call_args(&["EVAL", "return #(ARGV[1] .. 'y')", "0", &"x".repeat(40 * MEGABYTE)]);
    wait_for_resident(&mut client, resident + 10 * MEGABYTE);
}

#[test]
fn what_a_function_has_kept_goes_back_however_it_is_let_go() {
    let server = Server::start(&[]);
    let mut client = server.connect();
    let resident = number(&mut client, "used_memory_rss");
    let library = format!(
        "#!lua name=rows\n local kept
        redis.register_function('keep', function() {BUILD_ROWS} kept = t end)
        redis.register_function('drop', function() kept = nil end)"
    );
    for letting_go in ["FCALL drop 0", "FUNCTION DELETE rows", "FUNCTION FLUSH"] {
        client.call_args(&["FUNCTION", "LOAD", "REPLACE", &library]);
        client.check("FCALL keep 0");
        assert!(number(&mut client, "used_memory_rss") > resident + 50 * MEGABYTE);
        client.check(letting_go);
        wait_for_resident(&mut client, resident + 10 * MEGABYTE);
    }
}

#[test]
fn a_flush_gives_the_memory_back_before_it_replies() {
    let server = Server::start(&[]);
    let mut client = server.connect();
    let resident = number(&mut client, "used_memory_rss");
    client.check(&format!("DEBUG PAUSE-CRON 1\n EVAL \"{BUILD_ROWS}\" 0\n SCRIPT FLUSH"));
    assert!(number(&mut client, "used_memory_rss") < resident + 10 * MEGABYTE);
}
