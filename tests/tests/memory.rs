//! Memory that is no longer needed goes back to the system.

use kermes_tests::{Connection, Server, wait_until};

fn megabytes(client: &mut Connection, field: &str) -> f64 {
    client.info(field).parse::<f64>().unwrap() / 1e6
}

#[test]
fn keys_that_pin_sparse_slabs_are_moved_and_stay_the_same() {
    let server = Server::start(&["--activedefrag", "no"]);
    let mut client = server.connect();
    client.check(
        r#"
        EVAL "for i = 1, 40000 do local v = string.rep('v', 40) .. i
            redis.call('SET', 's' .. i, string.rep(v, 10), 'EX', 1000 + i)
            redis.call('HSET', 'h' .. i, 'a', v, 'b', v, 'c', v, 'd', v, 'e', v, 'f', v)
            redis.call('APPEND', 'a' .. i, v) redis.call('APPEND', 'a' .. i, v)
            redis.call('RPUSH', 'l' .. i, v, v, v, v) end" 0
        "#
        .replace("\n            ", " ")
        .as_str(),
    );
    client.check(
        r#"EVAL "for i = 1, 40000 do if i % 10 > 0 then redis.call('DEL', 's' .. i, 'h' .. i, 'a' .. i, 'l' .. i) end end" 0"#,
    );
    let (digest, resident) = (server.digest(), megabytes(&mut client, "used_memory_rss"));
    assert!(megabytes(&mut client, "allocator_frag_bytes") > 40.0);

    client.check("CONFIG SET activedefrag yes");
    wait_until("the pages are given back", || {
        megabytes(&mut client, "used_memory_rss") < resident - 35.0
    });
    assert!(megabytes(&mut client, "allocator_frag_bytes") < 8.0);
    assert_ne!(client.info("active_defrag_key_hits"), "0");
    assert_eq!(server.digest(), digest);
}

#[test]
fn what_was_loaded_and_then_flushed_on_other_threads_is_given_back() {
    let mut server = Server::start(&[]);
    server.connect().check("DEBUG POPULATE 200000 key 300\n SAVE");
    let digest = server.digest();
    server.kill();
    let server = server.started();
    let mut client = server.connect();
    assert_eq!(server.digest(), digest);
    let resident = megabytes(&mut client, "used_memory_rss");
    client.check("FLUSHALL ASYNC");
    wait_until("the pages are given back", || {
        megabytes(&mut client, "used_memory_rss") < resident - 55.0
    });
}

#[test]
fn members_of_big_hashes_and_sets_are_moved_too() {
    let server = Server::start(&["--activedefrag", "no"]);
    let mut client = server.connect();
    let each = |calls: &str| {
        format!("EVAL \"for i = 1, 40000 do local v = string.rep('v', 500) .. i {calls} end\" 0")
    };
    client.check(&each("redis.call('HSET', 'h', i, v .. v) redis.call('SADD', 's', v)"));
    client.check("BGSAVE");
    client.wait_for_info("rdb_bgsave_in_progress", "0");
    client.check(&each(
        "if i % 10 > 0 then redis.call('HDEL', 'h', i) redis.call('SREM', 's', v) end",
    ));
    let digest = server.digest();
    assert!(megabytes(&mut client, "allocator_frag_bytes") > 40.0);
    client.check("CONFIG SET activedefrag yes");
    wait_until("the slabs are emptied", || megabytes(&mut client, "allocator_frag_bytes") < 8.0);
    assert_eq!(server.digest(), digest);
}

#[test]
fn big_values_that_pin_sparse_slabs_are_moved() {
    let server = Server::start(&["--activedefrag", "no"]);
    let mut client = server.connect();
    client.check("DEBUG POPULATE 6000 key 20000");
    client.check(
        r#"EVAL "for i = 0, 5999 do if i % 5 > 1 then redis.call('DEL', 'key:' .. i) end end" 0"#,
    );
    client.check("MEMORY PURGE");
    let (digest, resident) = (server.digest(), megabytes(&mut client, "used_memory_rss"));
    client.check("CONFIG SET activedefrag yes");
    wait_until("the pages are given back", || {
        megabytes(&mut client, "used_memory_rss") < resident - 60.0
    });
    assert_eq!(server.digest(), digest);
}
