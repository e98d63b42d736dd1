//! Keys, their deadlines and their notifications.

use kermes_tests::{Server, check, wait_until};

#[test]
fn a_deadline_follows_its_value_and_goes_with_it() {
    check(
        r#"
        SET "" v EX 100
        APPEND "" w
        RENAME "" "\x00\xff"
        COPY "\x00\xff" c
        MOVE c 1                => 1
        SELECT 1
        TTL c                   => 100
        GETSET c x              => "vw"
        TTL c                   => -1
        SELECT 0
        TTL "\x00\xff"          => 100
        SET "\x00\xff" y
        TTL "\x00\xff"          => -1
        "#,
    );
}

#[test]
fn deadlines_at_the_ends_of_64_bits() {
    check(
        r#"
        SET k v
        EXPIRE k 9223372036854775807     => -ERR invalid expire time in 'expire' command
        EXPIRE k -9223372036854775808    => -ERR invalid expire time in 'expire' command
        PEXPIRE k 9223372036854775807    => -ERR invalid expire time in 'pexpire' command
        EXPIRE k 10 NX XX                => -ERR NX and XX, GT or LT options at the same time are not compatible
        PEXPIREAT k 9223372036854775807  => 1
        PEXPIRETIME k                    => 9223372036854775807
        PEXPIREAT k -9223372036854775808 => 1
        EXISTS k                         => 0
        "#,
    );
}

#[test]
fn a_key_that_nobody_reads_expires_and_is_announced() {
    let server = Server::start(&["--notify-keyspace-events", "KEA"]);
    let (mut listener, mut client) = (server.connect(), server.connect());
    listener.check("SUBSCRIBE __keyspace@0__:k");
    client.check("SET k v PX 20");
    for event in ["set", "expire", "expired"] {
        assert_eq!(listener.receive(), format!(r#"["message", "__keyspace@0__:k", "{event}"]"#));
    }
    client.check("DBSIZE => 0");
}

#[test]
fn a_scan_sees_every_key_that_stays_while_the_table_grows() {
    let server = Server::start(&[]);
    let mut client = server.connect();
    client.check("DEBUG POPULATE 1000 old");
    let (mut cursor, mut seen, mut round) = (b"0".to_vec(), std::collections::HashSet::new(), 0);
    wait_until("the scan ends", || {
        round += 1;
        client.check(&format!("DEBUG POPULATE 200 new{}", round.min(30)));
        let reply = client.call_args(&[&b"SCAN"[..], &cursor, b"MATCH", b"old:*", b"COUNT", b"50"]);
        let [next, keys] = reply.as_slice().unwrap() else { panic!("a cursor and keys") };
        seen.extend(keys.as_slice().unwrap().iter().map(|key| key.as_bytes().unwrap().to_vec()));
        cursor = next.as_bytes().unwrap().to_vec();
        cursor == b"0"
    });
    assert_eq!(seen.len(), 1000);
}

#[test]
fn each_policy_keeps_to_maxmemory() {
    let policies = ["lru", "lfu", "random"]
        .map(|order| [format!("allkeys-{order}"), format!("volatile-{order}")]);
    for policy in policies.as_flattened().iter().map(String::as_str).chain(["volatile-ttl"]) {
        let server =
            Server::start(&["--maxmemory-policy", policy, "--maxmemory-eviction-tenacity", "100"]);
        let mut client = server.connect();
        let limit = client.info("used_memory").parse::<usize>().unwrap() + 500_000;
        client.check(&format!("SET lasting v\n CONFIG SET maxmemory {limit}"));
        let value = "x".repeat(5000);
        (0..400).for_each(|key| client.check(&format!("SET {key} {value} EX 1000 => OK")));
        client.check("CONFIG SET maxmemory 0");
        let keys: usize = client.call("DBSIZE").parse().unwrap();
        assert!((20..=101).contains(&keys), "{policy} kept {keys}");
        assert_eq!(client.info("evicted_keys"), (401 - keys).to_string());
        if policy.starts_with("volatile") {
            client.check("CONFIG SET maxmemory 1\n SET k v => -OOM ...\n KEYS * => [\"lasting\"]");
        }
    }
}

#[test]
fn telling_caches_of_evicted_keys_does_not_evict_the_rest() {
    let server = Server::start(&["--maxmemory-policy", "allkeys-random"]);
    let (mut client, mut caches) = (server.connect(), [(); 8].map(|()| server.connect()));
    client.check(&format!("DEBUG POPULATE 400 {}", "k".repeat(2000)));
    caches.iter_mut().for_each(|cache| cache.check("HELLO 3\n CLIENT TRACKING ON BCAST"));
    let limit = client.info("used_memory").parse::<usize>().unwrap() - 30_000;
    client.check(&format!("CONFIG SET maxmemory {limit}"));
    (0..50).for_each(|_| client.check("PING"));
    assert!((200..400).contains(&client.call("DBSIZE").parse::<usize>().unwrap()));
}

#[test]
fn a_client_that_reads_nothing_goes_before_any_key() {
    let server =
        Server::start(&["--maxmemory-policy", "allkeys-lru", "--maxmemory-clients", "2mb"]);
    let (mut client, mut deaf) = (server.connect(), server.connect());
    client.check("CLIENT NO-EVICT ON\n SETRANGE big 200000 x");
    let limit = client.info("used_memory").parse::<usize>().unwrap() + 6_000_000;
    client.check(&format!("CONFIG SET maxmemory {limit}"));
    deaf.send_raw(&b"GET big\r\n".repeat(500));
    client.wait_for_info("evicted_clients", "1");
    client.check("EXISTS big => 1");
}

#[test]
fn a_restored_string_is_stored_as_a_set_one() {
    check(
        r#"
        SET short text
        EVAL "return redis.call('RESTORE', 'copy', 0, redis.call('DUMP', 'short'))" 0 => OK
        OBJECT ENCODING copy => "embstr"
        "#,
    );
}
