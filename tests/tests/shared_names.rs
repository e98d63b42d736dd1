//! Hashes with the same field names store them once, which only their memory shows.

use kermes_tests::{Connection, Server, wait_until};

const NAME_BYTES: usize = 40;

/// Runs `calls` for `i` from 1 to `count`. They have the key `k`, and `name(n)` makes a long name.
fn for_each(client: &mut Connection, count: usize, calls: &str) {
    let script = format!(
        "local function name(n) return string.rep('n', {NAME_BYTES}) .. n end
        for i = 1, {count} do local call, k = redis.call, 'k' .. i {calls} end return 'done'"
    );
    assert_eq!(client.call_args(&["EVAL", &script, "0"]).as_bytes(), Some(&b"done"[..]));
}

fn fill(client: &mut Connection, count: usize) {
    for_each(client, count, "for n = 1, 5 do call('HSET', k, name(n), 'value' .. n) end");
}

fn is_shared(client: &mut Connection, key: &str) -> bool {
    client.call(&format!("MEMORY USAGE {key}")).parse::<usize>().unwrap() < 5 * NAME_BYTES
}

fn used_memory(client: &mut Connection) -> usize {
    client.info("used_memory").parse().unwrap()
}

#[test]
fn the_last_of_many_hashes_answers_as_the_first_does() {
    let server = Server::start(&[]);
    let client = &mut server.connect();
    fill(client, 100);
    assert!(!is_shared(client, "k1") && is_shared(client, "k100"));
    assert!(client.call("EXPLAIN KEY k100").contains("Other hashes share its names"));
    let name = |number: usize| format!("{}{number}", "n".repeat(NAME_BYTES));
    let steps = [
        format!("HSET KEY {} 5", name(2)),
        format!("HINCRBY KEY {} 1000", name(2)),
        format!("HDEL KEY {}", name(3)),
        format!("HPEXPIREAT KEY 4102444800000 FIELDS 2 {} {}", name(1), name(3)),
        format!("HSETNX KEY {} again", name(3)),
        format!("HPERSIST KEY FIELDS 1 {}", name(1)),
    ];
    let views =
        ["HGETALL KEY", "HSCAN KEY 0", "OBJECT ENCODING KEY", "DUMP KEY", "DEBUG DIGEST-VALUE KEY"];
    for line in steps.iter().flat_map(|step| [step.as_str()].into_iter().chain(views)) {
        let [first, last] = ["k1", "k100"].map(|key| client.call(&line.replace("KEY", key)));
        assert!(first == last && !first.starts_with("-ERR"), "{line}: {first} and {last}");
    }
    client.check(&format!(
        "HSET k99 {} {} => 0\n OBJECT ENCODING k99 => \"hashtable\"\n HLEN k99 => 5",
        name(1),
        "x".repeat(65)
    ));
}

#[test]
fn a_snapshot_has_the_hashes_as_they_were_and_a_load_shares_their_names_again() {
    let mut server = Server::start(&["--snapshot-method", "forkless"]);
    let client = &mut server.connect();
    fill(client, 2000);
    let digest = server.digest();
    client.check("CONFIG SET rdb-key-save-delay 1000000000\n BGSAVE");
    let changes = [
        "call('HSET', k, name(1), 'VALUE1')",
        "call('HDEL', k, name(2))",
        "call('HSET', k, 'own' .. i, i)",
        "call('HSET', k, name(1), 'value1')",
        "call('UNLINK', k)",
    ];
    let cases =
        changes.iter().zip(0..).map(|(change, n)| format!("if i % 5 == {n} then {change} end "));
    for_each(client, 2000, &String::from_iter(cases));
    client.check("CONFIG SET rdb-key-save-delay 0");
    client.wait_for_info("rdb_bgsave_in_progress", "0");
    server.kill();
    let server = server.started();
    assert_eq!(server.digest(), digest);
    let client = &mut server.connect();
    assert!((1..=2000).filter(|n| is_shared(client, &format!("k{n}"))).count() > 1950);
}

#[test]
fn names_go_with_their_last_hash() {
    let server = Server::start(&[]);
    let client = &mut server.connect();
    // A thousand lists of 2 KB, each of which a few hashes use.
    let many_lists = "for copy = 1, 20 do
        local words = {}
        for n = 1, 40 do words[2 * n - 1], words[2 * n] = name(i .. ':' .. n), 1 end
        call('HSET', k .. ':' .. copy, unpack(words))
    end";
    let empty = used_memory(client);
    for flush in ["FLUSHALL SYNC", "FLUSHALL ASYNC"] {
        for_each(client, 1000, many_lists);
        assert!(is_shared(client, "k1000:20"));
        client.check(flush);
        wait_until("the names are freed", || used_memory(client) < empty + 700_000);
    }
}

#[test]
fn eviction_holds_maxmemory_while_names_keep_changing() {
    let server = Server::start(&["--maxmemory-policy", "allkeys-random"]);
    let client = &mut server.connect();
    let limit = used_memory(client) + 500_000;
    client.check(&format!("CONFIG SET maxmemory {limit}"));
    for round in 0..300 {
        let calls =
            format!("for n = 1, 5 do call('HSET', k .. ':{round}', name(n .. ':{round}'), i) end");
        for_each(client, 100, &calls);
    }
    client.check("SET last 1 => OK");
    let [keys, evicted] = [client.call("DBSIZE"), client.info("evicted_keys")];
    assert!(keys.parse::<usize>().unwrap() > 1000 && evicted != "0", "{keys} {evicted}");
}
