//! `cargo xtask soak`: a long mixed load on a server that is short of memory.
//!
//! It fails unless the server lives, its resident memory stays level and near `maxmemory`, and in
//! the end the primary, its replica, its dump and its log hold the same data.

mod clients;

use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use clap::{Arg, ArgMatches, value_parser};
use kermes_tests::{Connection, Server};

/// The usual size of a value in each phase of a round. Each leaves blocks that the next cannot use.
const VALUE_SIZES: [usize; 6] = [200, 1500, 60, 6000, 500, 20_000];
/// The first round is the warm-up.
const ROUNDS: usize = 3;
const RESIDENT_RATIO_MAX: f64 = 1.3;
/// How much more memory the last round may take than the one before.
const GROWTH_MAX: f64 = 1.03;

pub(crate) fn command() -> clap::Command {
    let number = |name: &'static str, default: &'static str, help: &'static str| {
        Arg::new(name).long(name).default_value(default).help(help).value_parser(1..1 << 20)
    };
    clap::Command::new("soak")
        .about("Runs a long mixed load, and checks memory and data")
        .arg(number("minutes", "30", "How long"))
        .arg(number("maxmemory", "256", "The server's limit, in MiB"))
        .arg(number("rate", "10000", "The most requests a second"))
        .arg(
            Arg::new("server")
                .long("server")
                .value_name("BINARY")
                .value_parser(value_parser!(PathBuf))
                .help("Our server, instead of a fresh build"),
        )
}

/// What the clients' threads follow.
struct Load<'a> {
    server: &'a Server,
    requests_a_second: usize,
    value_size: AtomicUsize,
    is_over: AtomicBool,
}

/// Ends the load also if the watching fails.
struct EndOnDrop<'a>(&'a AtomicBool);

impl Drop for EndOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

pub(crate) fn run(options: &ArgMatches) -> Result<()> {
    let number = |name| *options.get_one::<i64>(name).expect("it has a default") as usize;
    let binary = match options.get_one::<PathBuf>("server") {
        Some(binary) => std::path::absolute(binary)?,
        None => crate::build_server("quick")?.join("redis-server"),
    };
    let maxmemory = number("maxmemory") << 20;
    let start =
        |line: &str| Server::prepare(binary.clone(), &line.split_whitespace().collect::<Vec<_>>());
    let mut primary = start(&format!(
        "--maxmemory {maxmemory} --maxmemory-policy allkeys-lru --appendonly yes --save 60 1"
    ))
    .started();
    let replica = start("").started();
    replica.follow(&primary);

    let load = Load {
        server: &primary,
        requests_a_second: number("rate"),
        value_size: AtomicUsize::new(VALUE_SIZES[0]),
        is_over: AtomicBool::new(false),
    };
    let phase = Duration::from_mins(number("minutes") as u64) / (ROUNDS * VALUE_SIZES.len()) as u32;
    let rounds = thread::scope(|scope| {
        let _end = EndOnDrop(&load.is_over);
        let load = &load;
        clients::ALL.iter().for_each(|client| _ = scope.spawn(move || client(load)));
        (1..=ROUNDS).map(|round| watch_round(load, round, phase, maxmemory)).collect::<Vec<_>>()
    });
    report_work(&mut primary.connect());

    // Let the short deadlines pass, and keep all that is left.
    primary.connect().check("CONFIG SET maxmemory 0 save \"\" auto-aof-rewrite-percentage 0");
    thread::sleep(clients::SHORT_LIFE_MAX + Duration::from_secs(1));
    replica.catch_up_with(&primary);
    let (digest, mut client) = (primary.digest(), primary.connect());
    client.wait_for_info("rdb_bgsave_in_progress", "0");
    client.wait_for_info("aof_rewrite_in_progress", "0");
    client.check("BGSAVE");
    client.wait_for_info("rdb_bgsave_in_progress", "0");
    let from_dump = start("");
    from_dump.copy_from(&primary, "dump.rdb");
    ensure!(from_dump.started().digest() == digest, "the dump differs");
    primary.kill();
    ensure!(primary.started().digest() == digest, "the log differs");
    println!("The primary, its replica, its dump and its log have the digest {digest}.");

    let peak = rounds[1..].concat().into_iter().fold(0.0, f64::max);
    let growth = mean(&rounds[ROUNDS - 1]) / mean(&rounds[ROUNDS - 2]);
    println!(
        "After the warm-up: peak {peak:.2} of maxmemory; last round {growth:.3} of the one before."
    );
    ensure!(peak <= RESIDENT_RATIO_MAX, "resident memory went too far past maxmemory");
    ensure!(growth <= GROWTH_MAX, "resident memory is growing");
    Ok(())
}

fn mean(samples: &[f64]) -> f64 {
    samples.iter().sum::<f64>() / samples.len() as f64
}

/// Goes through the phases, and returns resident memory as a share of `maxmemory`, twice a second.
fn watch_round(load: &Load, round: usize, phase: Duration, maxmemory: usize) -> Vec<f64> {
    let (mut client, mut all) = (load.server.connect(), Vec::new());
    for size in VALUE_SIZES {
        load.value_size.store(size, Relaxed);
        let (started, mut samples) = (Instant::now(), Vec::new());
        while started.elapsed() < phase {
            thread::sleep(Duration::from_millis(500));
            let resident: f64 = client.info("used_memory_rss").parse().expect("it is a number");
            samples.push(resident / maxmemory as f64);
        }
        let (peak, keys) = (samples.iter().copied().fold(0.0, f64::max), client.call("DBSIZE"));
        println!(
            "round {round}, values of {size:>5} bytes: {keys:>7} keys, resident {:.2} of maxmemory, peak {peak:.2}",
            mean(&samples)
        );
        all.extend(samples);
    }
    all
}

fn report_work(client: &mut Connection) {
    let fields = "total_commands_processed total_connections_received evicted_keys expired_keys \
                  rdb_saves aof_rewrites sync_full sync_partial_ok active_defrag_hits";
    fields.split(' ').for_each(|field| println!("{field}: {}", client.info(field)));
}
