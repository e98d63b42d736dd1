//! What is measured.

use std::thread;
use std::time::Duration;

use anyhow::Result;

use super::load::{Traffic, figure, fill};
use super::{Bench, Better};

pub(super) const ITEMS: usize = 1_000_000;
pub(super) const STRINGS: &str = "SET key:# val:#";
const STRINGS_WITH_TTL: &str = "SET key:# val:# EX 86400";
const HASH: &str = "HSET big f:# val:#";
const SET: &str = "SADD big m:#";
const SORTED_SET: &str = "ZADD big # m:#";
const LIST: &str = "RPUSH big val:#";

/// The name, the server's options, what fills it, and the request.
const SPEED: &[(&str, &[&str], &str, &str)] = &[
    ("SET", &[], STRINGS, STRINGS),
    ("GET", &[], STRINGS, "GET key:#"),
    ("SET EX", &[], STRINGS_WITH_TTL, STRINGS_WITH_TTL),
    (
        "SET with AOF",
        &["--appendonly", "yes", "--auto-aof-rewrite-percentage", "0"],
        STRINGS,
        STRINGS,
    ),
    ("INCR", &[], "INCR key:#", "INCR key:#"),
    ("MGET of 4", &[], STRINGS, "MGET key:# key:# key:# key:#"),
    ("RPUSH", &[], LIST, LIST),
    ("HSET", &[], HASH, HASH),
    ("SISMEMBER", &[], SET, "SISMEMBER big m:#"),
    ("ZADD", &[], SORTED_SET, SORTED_SET),
    ("ZRANK", &[], SORTED_SET, "ZRANK big m:#"),
];

const MEMORY: &[(&str, &str)] = &[
    ("16-byte string", STRINGS),
    ("16-byte string with TTL", STRINGS_WITH_TTL),
    ("hash field", HASH),
    ("set member", SET),
    ("sorted set member", SORTED_SET),
    ("list item", LIST),
];

pub(super) fn speed(bench: &Bench) -> Result<()> {
    let items = ITEMS / bench.divisor;
    for &(name, options, data, command) in SPEED {
        let rows = [(1, 60_000), (16, 600_000), (64, 1_200_000)].map(|(depth, requests)| {
            let traffic =
                Traffic { clients: 50, command, items, depth, requests: requests / bench.divisor };
            (format!("{name} P{depth}, kops/CPU-s"), traffic)
        });
        let rows: Vec<_> = rows.into_iter().filter(|(row, _)| bench.wants(row)).collect();
        let servers = if rows.is_empty() { Vec::new() } else { bench.start_all(options) };
        servers.iter().try_for_each(|server| fill(server, data, items))?;
        for (row, traffic) in rows {
            bench.compare(&row, Better::Higher, 3, |server, round| {
                traffic.measure(&servers[server], round)
            })?;
        }
    }
    Ok(())
}

pub(super) fn memory(bench: &Bench) -> Result<()> {
    let items = ITEMS / bench.divisor;
    for &(name, data) in MEMORY {
        let row = format!("memory: {name}, bytes");
        if bench.wants(&row) {
            let servers = bench.start_all(&[]);
            bench.compare(&row, Better::Lower, 1, |server, _| {
                // Tables finish their rehash, and Redis takes a fresh reading, only in the cron.
                let settled = || {
                    thread::sleep(Duration::from_millis(1500));
                    figure(&servers[server], "used_memory_rss")
                };
                let empty = settled()?;
                fill(&servers[server], data, items)?;
                Ok((settled()? - empty) / items as f64)
            })?;
        }
    }
    Ok(())
}

/// What more keys and more connections do to the cost of a command.
pub(super) fn scale(bench: &Bench) -> Result<()> {
    let million = ITEMS / bench.divisor;
    for (row, items, clients, depth) in [
        ("1M keys, GET P16", million, 50, 16),
        ("5M keys, GET P16", 5 * million, 50, 16),
        ("20M keys, GET P16", 20 * million, 50, 16),
        ("50 clients, GET P1", million, 50, 1),
        ("1,000 clients, GET P1", million, 1000, 1),
        ("10,000 clients, GET P1", million, 10_000, 1),
    ] {
        let row = format!("scale: {row}, kops/CPU-s");
        if bench.wants(&row) {
            let servers = bench.start_all(&["--maxclients", "10100"]);
            servers.iter().try_for_each(|server| fill(server, STRINGS, items))?;
            let requests = 100_000 * depth / bench.divisor;
            let traffic = Traffic { command: "GET key:#", items, clients, depth, requests };
            bench.compare(&row, Better::Higher, 3, |server, round| {
                traffic.measure(&servers[server], round)
            })?;
        }
    }
    Ok(())
}
