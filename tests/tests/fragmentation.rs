//! Resident memory stays near `maxmemory` when values of any type are grown side by side, most are
//! deleted, and their place is filled with values of another size.

use kermes_tests::{Connection, Frame, Server, show, wait_until};

const MAXMEMORY: usize = 128 << 20;

fn number(client: &mut Connection, field: &str) -> usize {
    client.info(field).parse().unwrap()
}

fn eval(client: &mut Connection, script: &str) -> Frame {
    client.call_args(&["EVAL", script, "0"])
}

/// All that can be seen of the first of the keys that stay.
fn contents(client: &mut Connection) -> Vec<String> {
    let requests = [
        "DEBUG DIGEST-VALUE k0 k10 k20",
        "XINFO STREAM k0 FULL COUNT 0",
        "ZRANGE k0 0 -1 WITHSCORES",
        "HPEXPIRETIME k0 FIELDS 2 f1 f2",
    ];
    requests.map(|request| client.call(request)).into()
}

/// `grow` is Lua that adds to the key `k`, for the `n`th time. `v(len)` makes a text.
fn assert_memory_comes_back(key_count: usize, grow: &str) {
    let server = Server::start(&["--maxmemory", &MAXMEMORY.to_string()]);
    let mut client = server.connect();
    let (mut done, mut step) = (0, 100);
    while number(&mut client, "used_memory") < MAXMEMORY / 10 * 8 {
        let before = number(&mut client, "used_memory");
        let script = format!(
            "local call, v = redis.call, function(len) return string.rep('v', len) end
            for i = {done}, {done} + {step} - 1 do
                local k, n = 'k' .. i % {key_count}, math.floor(i / {key_count}) + 1
                {grow}
            end"
        );
        assert_eq!(show(&eval(&mut client, &script)), "nil");
        done += step;
        if number(&mut client, "used_memory") < before + MAXMEMORY / 50 {
            step *= 2;
        }
    }
    let key_count = key_count.min(done);
    let delete =
        format!("for i = 0, {key_count} do if i % 10 > 0 then redis.call('DEL', 'k' .. i) end end");
    let before = contents(&mut client);
    eval(&mut client, &delete);
    client.wait_for_info("lazyfree_pending_objects", "0");
    for round in 0.. {
        let refill = format!(
            "local v = string.rep('s', 1500) for i = 1, 300 do redis.call('SET', '{round}:' .. i, v) end"
        );
        if show(&eval(&mut client, &refill)).starts_with("-OOM") {
            break;
        }
    }
    wait_until("the memory is given back", || {
        number(&mut client, "used_memory_rss") <= MAXMEMORY / 10 * 12
    });
    assert_eq!(contents(&mut client), before);
}

#[test]
fn streams() {
    assert_memory_comes_back(500, "call('XADD', k, '*', 'f', v(200))");
}

#[test]
fn arrays() {
    assert_memory_comes_back(500, "call('ARINSERT', k, v(200), v(20))");
}

const READ_IN_GROUPS: &str = "call('XADD', k, '*', 'f', 1)
    for _, group in ipairs{'a', 'b', 'c'} do
        if n == 1 then call('XGROUP', 'CREATE', k, group, 0) end
        call('XREADGROUP', 'GROUP', group, 'consumer' .. n % 2, 'STREAMS', k, '>')
    end";

#[test]
fn streams_with_many_pending_entries() {
    assert_memory_comes_back(10, READ_IN_GROUPS);
}

#[test]
fn small_streams_with_groups() {
    assert_memory_comes_back(1_000_000, READ_IN_GROUPS);
}

#[test]
fn long_lists() {
    assert_memory_comes_back(500, "call('RPUSH', k, v(300))");
}

#[test]
fn big_sorted_sets() {
    assert_memory_comes_back(500, "call('ZADD', k, n % 97, v(70) .. n)");
}

#[test]
fn big_sets() {
    assert_memory_comes_back(
        500,
        "call('SADD', k, v(20) .. n, v(21) .. n, v(22) .. n, v(23) .. n)",
    );
}

#[test]
fn big_hashes_with_field_expiry() {
    assert_memory_comes_back(
        100,
        "call('HSETEX', k, 'EX', 9000 + n, 'FIELDS', 1, 'f' .. n, v(70))",
    );
}

#[test]
fn small_hashes_with_field_expiry() {
    let grow = "call('HSETEX', k, 'EX', 9000, 'FIELDS', 2, 'f1', v(30), v(60), v(30))";
    assert_memory_comes_back(1_000_000, grow);
}

#[test]
fn big_strings() {
    assert_memory_comes_back(1_000_000, "call('SET', k, v(100000))");
}

#[test]
fn strings_that_grow() {
    assert_memory_comes_back(300, "call('APPEND', k, v(5000))");
}
