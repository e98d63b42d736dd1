//! Single steps whose cost could grow with the square of a crowd of keys, rules or clients.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use kermes_tests::{Server, wait_until};

use super::load::{Link, fill};
use super::{Bench, Better};

/// Sets a server up with a crowd of some size, and returns the milliseconds that the step takes.
type Step = fn(&Server, usize) -> Result<f64>;

const STEPS: &[(&str, usize, Step)] = &[
    ("FLUSHALL while a client watches # keys", 50_000, flush_watched_keys),
    ("ACL SETUSER with # patterns", 10_000, add_patterns),
    ("HRANDFIELD while # fields expire", 1_000_000, pick_among_expiring_fields),
    ("400 pushes with # blocked clients", 5000, push_to_waiters),
];

pub(super) fn crowds(bench: &Bench) -> Result<()> {
    for &(name, crowd, step) in STEPS {
        let crowd = crowd / bench.divisor;
        let row = format!("growth: {}, ms", name.replace('#', &crowd.to_string()));
        if bench.wants(&row) {
            let servers = bench.start_all(&[]);
            bench.compare(&row, Better::Lower, 3, |server, _| step(&servers[server], crowd))?;
        }
    }
    Ok(())
}

fn milliseconds_of(link: &mut Link, words: &[impl AsRef<[u8]>], times: usize) -> Result<f64> {
    let mut request = Vec::new();
    resp::encode_request(&mut request, words);
    let (mut requests, started) = (request.repeat(times), Instant::now());
    link.send(&mut requests)?;
    link.skip_replies(times)?;
    Ok(started.elapsed().as_secs_f64() * 1000.0)
}

fn flush_watched_keys(server: &Server, crowd: usize) -> Result<f64> {
    fill(server, "SET key:# value", crowd)?;
    let (mut watcher, keys) = (Link::to(server)?, (0..crowd).map(|key| format!("key:{key:012}")));
    milliseconds_of(&mut watcher, &Vec::from_iter(["WATCH".into()].into_iter().chain(keys)), 1)?;
    milliseconds_of(&mut Link::to(server)?, &["FLUSHALL"], 1)
}

fn add_patterns(server: &Server, crowd: usize) -> Result<f64> {
    let start = ["ACL", "SETUSER", "tenant", "reset"].map(String::from);
    let patterns = (0..crowd).map(|number| format!("~tenant:{number}:*"));
    milliseconds_of(&mut Link::to(server)?, &Vec::from_iter(start.into_iter().chain(patterns)), 1)
}

/// The longest of the calls until a second after the fields' shared deadline.
fn pick_among_expiring_fields(server: &Server, crowd: usize) -> Result<f64> {
    let (mut link, started) = (Link::to(server)?, Instant::now());
    server.connect().check("FLUSHALL\nHSET hash lasting value");
    fill(server, "HSETEX hash EX 9999 FIELDS 1 f:# value", crowd)?;
    let deadline = std::time::SystemTime::now() + 2 * started.elapsed();
    let deadline_ms = deadline.duration_since(std::time::UNIX_EPOCH)?.as_millis();
    fill(server, &format!("HPEXPIREAT hash {deadline_ms} FIELDS 1 f:#"), crowd)?;
    let mut longest = 0f64;
    while deadline.elapsed().unwrap_or_default() < Duration::from_secs(1) {
        longest = longest.max(milliseconds_of(&mut link, &["HRANDFIELD", "hash"], 1)?);
        thread::sleep(Duration::from_millis(1));
    }
    Ok(longest)
}

fn push_to_waiters(server: &Server, crowd: usize) -> Result<f64> {
    let all_are_blocked =
        |count: usize| server.connect().info("blocked_clients") == count.to_string();
    wait_until("the last round's clients have left", || all_are_blocked(0));
    let mut waiters = Link::several_to(server, crowd)?;
    waiters.iter_mut().try_for_each(|it| it.send(&mut b"BLPOP jobs 0\r\n".to_vec()))?;
    wait_until("all clients are blocked", || all_are_blocked(crowd));
    milliseconds_of(&mut Link::to(server)?, &["LPUSH", "jobs", "job"], 400)
}
