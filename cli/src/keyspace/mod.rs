//! The tools that walk the keys of live servers, and `--scan`, which only lists them.

pub(crate) mod hot;
pub(crate) mod sizes;

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::thread;

use anyhow::{Context, Result, bail};
use indicatif::ProgressBar;
use resp::Frame;

use crate::connection::Connection;
use crate::options::Options;
use crate::output::{print, progress_bar, say};
use crate::servers::Server;

/// How to ask for the length of a value of one type.
pub(crate) struct Length {
    kind: &'static str,
    pub(crate) command: &'static str,
    /// What the length counts.
    unit: &'static str,
}

const LENGTHS: &[Length] = &[
    Length { kind: "string", command: "STRLEN", unit: "bytes" },
    Length { kind: "list", command: "LLEN", unit: "items" },
    Length { kind: "set", command: "SCARD", unit: "members" },
    Length { kind: "hash", command: "HLEN", unit: "fields" },
    Length { kind: "zset", command: "ZCARD", unit: "members" },
    Length { kind: "stream", command: "XLEN", unit: "entries" },
    Length { kind: "array", command: "ARCOUNT", unit: "elements" },
];

/// A module's type has none.
pub(crate) fn length_of(kind: &str) -> Option<&'static Length> {
    LENGTHS.iter().find(|row| row.kind == kind)
}

/// What the length of a value of this type counts.
pub(crate) fn unit_of(kind: &str) -> &'static str {
    length_of(kind).map_or("?", |row| row.unit)
}

/// A walk through the keys of the selected database.
pub(crate) struct Scan<'a> {
    pattern: &'a [u8],
    count: String,
    /// There is none after the last step.
    cursor: Option<Vec<u8>>,
}

impl<'a> Scan<'a> {
    pub(crate) fn new(pattern: &'a [u8], count: usize) -> Self {
        Self { pattern, count: count.to_string(), cursor: Some(b"0".into()) }
    }

    pub(crate) fn step(&mut self, connection: &mut Connection) -> Result<Option<Vec<Vec<u8>>>> {
        let Some(cursor) = self.cursor.take() else { return Ok(None) };
        let request =
            [b"SCAN", &cursor[..], b"MATCH", self.pattern, b"COUNT", self.count.as_bytes()];
        let reply = connection.call(&request).context("SCAN error")?;
        let Some([Frame::Bulk(next), Frame::Array(keys)]) = reply.as_slice() else {
            bail!("SCAN error: the reply is not a cursor and keys");
        };
        self.cursor = Some(next.clone()).filter(|next| next != b"0");
        Ok(Some(keys.iter().filter_map(Frame::as_bytes).map(Vec::from).collect()))
    }
}

fn scan(
    servers: &mut [Server],
    options: &Options,
    mut visit: impl FnMut(&mut Connection, Vec<Vec<u8>>) -> Result<()>,
) -> Result<()> {
    let (pattern, mut steps) = (options.bytes("pattern").unwrap_or(b"*"), 0u64);
    for Server { connection, target } in servers {
        let mut scan = Scan::new(pattern, options.number("count").unwrap_or(1000));
        while let Some(keys) = scan.step(connection).with_context(|| target.to_string())? {
            visit(connection, keys).with_context(|| target.to_string())?;
            steps += 1;
            if steps % 100 == 0 {
                thread::sleep(options.get("i").unwrap_or_default());
            }
        }
    }
    Ok(())
}

pub(crate) fn list(servers: &mut [Server], options: &Options) -> Result<()> {
    let format = options.format();
    scan(servers, options, |_, keys| {
        print(&Vec::from_iter(keys.into_iter().flat_map(|key| format.render(&Frame::Bulk(key)))));
        Ok(())
    })
}

/// A number about a key. One that has gone, moved or changed its type since it was scanned has none.
fn number_in(reply: &Frame) -> Result<Option<u64>> {
    let is_passing = |text: &[u8]| {
        ["WRONGTYPE", "ASK ", "MOVED "].iter().any(|it| text.starts_with(it.as_bytes()))
    };
    match reply {
        Frame::Integer(number) => Ok(u64::try_from(*number).ok()),
        Frame::Error(text) if !is_passing(text) => {
            bail!("Error: {}", String::from_utf8_lossy(text))
        }
        _ => Ok(None),
    }
}

/// How far a walk has come.
struct Progress {
    sampled: u64,
    total: u64,
    /// Takes the place of the running commentary.
    bar: Option<ProgressBar>,
}

impl Progress {
    /// With an `aim`, it tells of each find as `redis-cli` does.
    fn start(servers: &mut [Server], aim: Option<&str>) -> Result<Self> {
        let mut total = 0;
        for Server { connection, .. } in servers {
            total +=
                number_in(&connection.call(&["DBSIZE"]).context("DBSIZE error")?)?.unwrap_or(0);
            // A replica in a cluster would send us to its primary. Any other server refuses this.
            connection.pipeline([vec![&b"READONLY"[..]]])?;
        }
        let Some(aim) = aim else {
            return Ok(Self { sampled: 0, total, bar: Some(progress_bar(total as usize, "keys")) });
        };
        say!("\n# Scanning the keyspace for {aim}. -i 0.1 rests for 0.1 s after each 100 steps.\n");
        Ok(Self { sampled: 0, total, bar: None })
    }

    fn advance(&mut self) {
        self.sampled += 1;
        if let Some(bar) = &self.bar {
            bar.inc(1);
        }
    }

    fn note(&self, news: impl FnOnce() -> String) {
        if self.bar.is_none() {
            say!("[{:05.2}%] {}", 100.0 * ratio(self.sampled, self.total).min(1.0), news());
        }
    }

    fn finish(&self) {
        match &self.bar {
            Some(bar) => bar.finish_and_clear(),
            None => {
                say!("\n-------- summary -------\n\nSampled {} keys in the keyspace!", self.sampled)
            }
        }
    }
}

fn ratio(part: u64, whole: u64) -> f64 {
    part as f64 / whole.max(1) as f64
}

/// The items with the highest scores, of any number that are offered.
struct Ranking<T> {
    len_max: usize,
    /// The lowest is on top, to make way.
    items: BinaryHeap<Reverse<(u64, T)>>,
}

impl<T: Ord + Clone> Ranking<T> {
    fn new(len_max: usize) -> Self {
        Self { len_max, items: BinaryHeap::new() }
    }

    /// Returns whether the item is among the highest so far.
    fn offer(&mut self, score: u64, item: impl FnOnce() -> T) -> bool {
        if self.items.len() == self.len_max {
            if self.items.peek().is_some_and(|Reverse(lowest)| score <= lowest.0) {
                return false;
            }
            self.items.pop();
        }
        self.items.push(Reverse((score, item())));
        true
    }

    /// The highest first.
    fn sorted(&self) -> Vec<(u64, T)> {
        let mut items: Vec<_> =
            self.items.clone().into_sorted_vec().into_iter().map(|it| it.0).collect();
        // `SCAN` may give a key twice.
        items.dedup();
        items
    }
}
