//! The tools that walk a live server's keys: `--scan`, `--bigkeys`, `--memkeys` and `--hotkeys`.

use std::collections::BTreeMap;
use std::thread;

use anyhow::{Context, Result, bail};
use resp::Frame;

use crate::connection::Connection;
use crate::format::Format;
use crate::options::Options;
use crate::output::{print, quoted, say};

const HOT_KEYS_LISTED: usize = 16;

/// How to ask for the length of a value of one type.
struct Length {
    kind: &'static str,
    command: &'static str,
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

/// What the length of a value of this type counts.
pub(crate) fn unit_of(kind: &str) -> &'static str {
    LENGTHS.iter().find(|row| row.kind == kind).map_or("?", |row| row.unit)
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Measure {
    Elements,
    Memory,
}

fn scan(
    connection: &mut Connection,
    options: &Options,
    mut visit: impl FnMut(&mut Connection, &[&[u8]]) -> Result<()>,
) -> Result<()> {
    let count = options.number("count").unwrap_or(1000).to_string();
    let pattern = options.bytes("pattern").unwrap_or(b"*");
    let mut cursor = b"0".to_vec();
    for step in 1u64.. {
        let request = [b"SCAN", &cursor[..], b"MATCH", pattern, b"COUNT", count.as_bytes()];
        let reply = connection.call(&request).context("SCAN error")?;
        let Some([Frame::Bulk(next), Frame::Array(keys)]) = reply.as_slice() else {
            bail!("SCAN error: the reply is not a cursor and keys");
        };
        visit(connection, &keys.iter().filter_map(Frame::as_bytes).collect::<Vec<_>>())?;
        if next == b"0" {
            break;
        }
        cursor.clone_from(next);
        if step % 100 == 0
            && let Some(interval) = options.get("i")
        {
            thread::sleep(interval);
        }
    }
    Ok(())
}

pub(crate) fn list(connection: &mut Connection, options: &Options) -> Result<()> {
    let format = options.format();
    scan(connection, options, |_, keys| {
        let line = |key: &&[u8]| match format {
            Format::Typed => (quoted(key) + "\n").into_bytes(),
            _ => [key, &b"\n"[..]].concat(),
        };
        print(&keys.iter().flat_map(line).collect::<Vec<_>>());
        Ok(())
    })
}

/// A number about a key. One that has gone or changed its type since it was scanned has none.
fn number_in(reply: &Frame) -> Result<Option<u64>> {
    match reply {
        Frame::Integer(number) => Ok(u64::try_from(*number).ok()),
        Frame::Error(text) if !text.starts_with(b"WRONGTYPE") => {
            bail!("Error: {}", String::from_utf8_lossy(text))
        }
        _ => Ok(None),
    }
}

/// How far a walk has come.
struct Progress {
    sampled: u64,
    total: u64,
}

impl Progress {
    fn start(connection: &mut Connection, aim: &str) -> Result<Self> {
        let total = number_in(&connection.call(&["DBSIZE"]).context("DBSIZE error")?)?;
        // A replica in a cluster would send us to its primary. Any other server refuses this.
        connection.pipeline([vec![&b"READONLY"[..]]])?;
        say!("\n# Scanning the keyspace for {aim}. -i 0.1 rests for 0.1 s after each 100 steps.\n");
        Ok(Self { sampled: 0, total: total.unwrap_or(0) })
    }

    fn note(&self, news: &str) {
        say!("[{:05.2}%] {news}", 100.0 * ratio(self.sampled, self.total).min(1.0));
    }

    fn finish(&self) {
        say!("\n-------- summary -------\n\nSampled {} keys in the keyspace!", self.sampled);
    }
}

fn ratio(part: u64, whole: u64) -> f64 {
    part as f64 / whole.max(1) as f64
}

#[derive(Default)]
struct TypeTally {
    keys: u64,
    size: u64,
    biggest: Option<(u64, String)>,
}

pub(crate) fn find_biggest(
    connection: &mut Connection,
    measure: Measure,
    options: &Options,
) -> Result<()> {
    let unit = |kind: &str| if measure == Measure::Memory { "bytes" } else { unit_of(kind) };
    let mut progress = Progress::start(connection, "the biggest key of each type")?;
    let mut tallies: BTreeMap<String, TypeTally> =
        LENGTHS.iter().map(|row| (row.kind.into(), TypeTally::default())).collect();
    let mut name_bytes = 0;
    scan(connection, options, |connection, keys| {
        let kinds = connection.pipeline(keys.iter().map(|&key| vec![b"TYPE", key]))?;
        let (mut found, mut requests) = (Vec::new(), Vec::new());
        for (&key, kind) in keys.iter().zip(&kinds) {
            number_in(kind)?;
            let kind = String::from_utf8_lossy(kind.as_bytes().unwrap_or(b"none"));
            requests.push(match (measure, LENGTHS.iter().find(|row| row.kind == kind)) {
                (Measure::Memory, _) => vec![&b"MEMORY"[..], b"USAGE", key],
                (Measure::Elements, Some(row)) => vec![row.command.as_bytes(), key],
                (Measure::Elements, None) => continue,
            });
            found.push((key, kind));
        }
        for ((key, kind), reply) in found.into_iter().zip(connection.pipeline(requests)?) {
            let Some(size) = number_in(&reply)? else { continue };
            let tally = tallies.entry(kind.to_string()).or_default();
            if tally.biggest.as_ref().is_none_or(|biggest| size > biggest.0) {
                let (key, unit) = (quoted(key), unit(&kind));
                progress
                    .note(&format!("Biggest {kind:<6} found so far '{key}' with {size} {unit}"));
                tally.biggest = Some((size, key));
            }
            (tally.keys, tally.size) = (tally.keys + 1, tally.size + size);
            (progress.sampled, name_bytes) = (progress.sampled + 1, name_bytes + key.len() as u64);
        }
        Ok(())
    })?;
    progress.finish();
    let mean = ratio(name_bytes, progress.sampled);
    say!("Total key length in bytes is {name_bytes} (avg len {mean:.2})\n");
    for (kind, tally) in &tallies {
        if let Some((size, key)) = &tally.biggest {
            say!("Biggest {kind:>6} found '{key}' has {size} {}", unit(kind));
        }
    }
    say!("");
    for (kind, &TypeTally { keys, size, .. }) in &tallies {
        let (percent, mean) = (100.0 * ratio(keys, progress.sampled), ratio(size, keys));
        say!(
            "{keys} {kind}s with {size} {} ({percent:05.2}% of keys, avg size {mean:.2})",
            unit(kind)
        );
    }
    Ok(())
}

pub(crate) fn find_hottest(connection: &mut Connection, options: &Options) -> Result<()> {
    let mut progress = Progress::start(connection, "the most used keys")?;
    let mut hottest: Vec<(u64, String)> = Vec::new();
    scan(connection, options, |connection, keys| {
        let requests = keys.iter().map(|&key| vec![&b"OBJECT"[..], b"FREQ", key]);
        for (key, reply) in keys.iter().zip(connection.pipeline(requests)?) {
            let Some(counter) = number_in(&reply)? else { continue };
            let place = hottest.partition_point(|hot| hot.0 >= counter);
            if counter > 0 && place < HOT_KEYS_LISTED {
                let key = quoted(key);
                progress.note(&format!("Hot key '{key}' found so far with counter {counter}"));
                hottest.insert(place, (counter, key));
                hottest.truncate(HOT_KEYS_LISTED);
            }
            progress.sampled += 1;
        }
        Ok(())
    })?;
    progress.finish();
    for (counter, key) in hottest {
        say!("hot key found with counter: {counter}\tkeyname: {key}");
    }
    Ok(())
}
