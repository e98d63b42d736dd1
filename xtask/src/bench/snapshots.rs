//! What one write to a huge value costs while a background save still needs that value.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use kermes_tests::Server;

use super::load::{figure, fill};
use super::{Bench, Better};

const MEMBERS: usize = 5_000_000;
const STRING_LEN: usize = 400_000_000;
const ROUNDS: usize = 3;

/// The name, what adds a member, and the write, in which `#` is the number of the round.
const COLLECTIONS: &[(&str, &str, &str)] = &[
    ("set", "SADD big m:#", "SADD big new:#"),
    ("hash", "HSET big f:# val:#", "HSET big f:00000000000# new"),
    ("sorted set", "ZADD big # m:#", "ZINCRBY big 1000 m:00000000000#"),
    ("list", "RPUSH big val:#", "LSET big # new"),
    ("stream", "XADD big * f val:#", "XADD big * f new:#"),
];

pub(super) fn writes_to_huge_values(bench: &Bench) -> Result<()> {
    for &(name, member, write) in COLLECTIONS {
        compare(bench, name, write, |server| fill(server, member, MEMBERS / bench.divisor))?;
    }
    let value = vec![b'x'; STRING_LEN / bench.divisor];
    let set = |server: &Server| {
        server.connect().call_args(&[&b"SET"[..], b"big", &value]);
        Ok(())
    };
    compare(bench, "string", "SETRANGE big # new", set)?;
    compare(bench, "string's end", "APPEND big new:#", set)
}

fn compare(
    bench: &Bench,
    name: &str,
    write: &str,
    build: impl Fn(&Server) -> Result<()>,
) -> Result<()> {
    let row = format!("BGSAVE, write to a huge {name}");
    if !bench.wants(&row) {
        return Ok(());
    }
    let servers = bench.start_all(&[]);
    servers.iter().try_for_each(build)?;
    let mut extra_mb = vec![[0.0; ROUNDS]; servers.len()];
    bench.compare(&format!("{row}, ms"), Better::Lower, ROUNDS, |number, round| {
        let (server, write) = (&servers[number], write.replace('#', &round.to_string()));
        let mut client = server.connect();
        let (used_before, started) = (figure(server, "used_memory")?, Instant::now());
        client.check(&format!("BGSAVE\n {write}"));
        let elapsed = started.elapsed();
        let growth = figure(server, "used_memory")? - used_before;
        ensure!(client.info("rdb_bgsave_in_progress") == "1", "the save ended too soon");
        while client.info("rdb_bgsave_in_progress") == "1" {
            thread::sleep(Duration::from_millis(20));
        }
        // A child's copies are outside the server's count, and a thread's are inside it.
        extra_mb[number][round] = growth.max(figure(server, "rdb_last_cow_size")?) / 1e6;
        Ok(elapsed.as_secs_f64() * 1000.0)
    })?;
    bench.compare(&format!("{row}, MB"), Better::Lower, ROUNDS, |number, round| {
        Ok(extra_mb[number][round])
    })
}
