//! `--bigkeys`, `--memkeys` and `--keystats`: the lengths of keys, their memory, or both.

use std::collections::BTreeMap;

use anyhow::Result;
use object::number::human_bytes;
use serde_json::{Value, json};

use super::{LENGTHS, Progress, Ranking, length_of, number_in, ratio, scan, unit_of};
use crate::connection::Connection;
use crate::options::Options;
use crate::output::{json_text, quoted, say, table};
use crate::servers::Server;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Measure {
    Elements,
    Memory,
    Both,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Key {
    pub(crate) name: Vec<u8>,
    pub(crate) kind: String,
    /// There is none if it was not asked for, or if the type is a module's.
    pub(crate) len: Option<u64>,
    memory_bytes: Option<u64>,
}

/// Asks for the types and sizes of these keys, and leaves out those that are gone.
pub(crate) fn measure_keys(
    connection: &mut Connection,
    names: Vec<Vec<u8>>,
    measure: Measure,
) -> Result<Vec<Key>> {
    let kinds = connection.pipeline(names.iter().map(|name| vec![b"TYPE", &name[..]]))?;
    let mut keys = Vec::new();
    for (name, reply) in names.into_iter().zip(kinds) {
        number_in(&reply)?;
        if let Some(kind) = reply.as_bytes().filter(|&kind| kind != b"none") {
            let kind = kind.escape_ascii().to_string();
            keys.push(Key { name, kind, len: None, memory_bytes: None });
        }
    }
    if measure != Measure::Memory {
        let requests = keys
            .iter()
            .filter_map(|key| Some(vec![length_of(&key.kind)?.command.as_bytes(), &key.name]));
        let replies = connection.pipeline(requests)?;
        for (key, reply) in keys.iter_mut().filter(|it| length_of(&it.kind).is_some()).zip(replies)
        {
            key.len = number_in(&reply)?;
        }
        keys.retain(|key| key.len.is_some() || length_of(&key.kind).is_none());
    }
    if measure != Measure::Elements {
        let requests = keys.iter().map(|key| vec![&b"MEMORY"[..], b"USAGE", &key.name]);
        let replies = connection.pipeline(requests)?;
        for (key, reply) in keys.iter_mut().zip(replies) {
            key.memory_bytes = number_in(&reply)?;
        }
        keys.retain(|key| key.memory_bytes.is_some());
    }
    Ok(keys)
}

struct TypeTally {
    keys: u64,
    len: u64,
    memory_bytes: u64,
    /// By length, unless only memory is measured.
    biggest: Ranking<Key>,
    record: Option<u64>,
}

struct Survey {
    measure: Measure,
    top: usize,
    keys: u64,
    name_bytes: u64,
    memory_bytes: u64,
    types: BTreeMap<String, TypeTally>,
    /// Of all types, by memory.
    heaviest: Ranking<Key>,
    /// Keys and their bytes, by the power of two that their memory does not pass.
    spread: BTreeMap<u64, (u64, u64)>,
}

pub(crate) fn run(servers: &mut [Server], measure: Measure, options: &Options) -> Result<()> {
    let is_chatty = measure != Measure::Both && !options.has("json");
    let mut progress =
        Progress::start(servers, is_chatty.then_some("the biggest key of each type"))?;
    let top = options.number("top").unwrap_or(if measure == Measure::Both { 10 } else { 1 });
    let mut survey = Survey {
        measure,
        top,
        keys: 0,
        name_bytes: 0,
        memory_bytes: 0,
        types: BTreeMap::new(),
        heaviest: Ranking::new(top),
        spread: BTreeMap::new(),
    };
    scan(servers, options, |connection, names| {
        for key in measure_keys(connection, names, measure)? {
            if let Some(size) = survey.count(&key) {
                let (kind, unit) = (&key.kind, survey.unit(&key.kind));
                let name = || quoted(&key.name);
                progress.note(|| {
                    format!("Biggest {kind:<6} found so far '{}' with {size} {unit}", name())
                });
            }
            progress.advance();
        }
        Ok(())
    })?;
    progress.finish();
    if options.has("json") {
        say!("{}", survey.json());
    } else if measure == Measure::Both {
        survey.print_tables();
    } else {
        survey.print_summary();
    }
    Ok(())
}

impl Survey {
    fn unit(&self, kind: &str) -> &'static str {
        if self.measure == Measure::Memory { "bytes" } else { unit_of(kind) }
    }

    /// Returns the key's size if it is the biggest of its type so far.
    fn count(&mut self, key: &Key) -> Option<u64> {
        let tally = self.types.entry(key.kind.clone()).or_insert_with(|| TypeTally {
            keys: 0,
            len: 0,
            memory_bytes: 0,
            biggest: Ranking::new(self.top),
            record: None,
        });
        self.keys += 1;
        self.name_bytes += key.name.len() as u64;
        tally.keys += 1;
        tally.len += key.len.unwrap_or(0);
        if let Some(bytes) = key.memory_bytes {
            self.memory_bytes += bytes;
            tally.memory_bytes += bytes;
            self.heaviest.offer(bytes, || key.clone());
            let (keys, total) = self.spread.entry(bytes.next_power_of_two()).or_default();
            (*keys, *total) = (*keys + 1, *total + bytes);
        }
        let size = if self.measure == Measure::Memory { key.memory_bytes } else { key.len }?;
        tally.biggest.offer(size, || key.clone());
        if tally.record.is_some_and(|record| size <= record) {
            return None;
        }
        tally.record = Some(size);
        tally.record
    }

    /// In the words of `redis-cli`, which scripts look for.
    fn print_summary(&self) {
        let mean = ratio(self.name_bytes, self.keys);
        say!("Total key length in bytes is {} (avg len {mean:.2})\n", self.name_bytes);
        let mut totals: BTreeMap<_, _> = LENGTHS.iter().map(|row| (row.kind, (0, 0))).collect();
        for (kind, tally) in &self.types {
            for (size, key) in tally.biggest.sorted() {
                say!(
                    "Biggest {kind:>6} found '{}' has {size} {}",
                    quoted(&key.name),
                    self.unit(kind)
                );
            }
            let size = if self.measure == Measure::Memory { tally.memory_bytes } else { tally.len };
            totals.insert(kind, (tally.keys, size));
        }
        say!("");
        for (kind, (keys, size)) in totals {
            let (percent, mean) = (100.0 * ratio(keys, self.keys), ratio(size, keys));
            let unit = self.unit(kind);
            say!("{keys} {kind}s with {size} {unit} ({percent:05.2}% of keys, avg size {mean:.2})");
        }
    }

    fn print_tables(&self) {
        let (memory, names) = (human_bytes(self.memory_bytes), human_bytes(self.name_bytes));
        say!("{} keys take {memory}, of which their names are {names}", self.keys);
        let share = |part, whole| format!("{:.1}%", 100.0 * ratio(part, whole));
        let types = self.types.iter().map(|(kind, tally)| {
            let (bytes, keys) = (tally.memory_bytes, tally.keys);
            let mean_len = format!("{:.1} {}", ratio(tally.len, keys), unit_of(kind));
            let (memory, mean) = (human_bytes(bytes), human_bytes(bytes / keys));
            [
                memory,
                share(bytes, self.memory_bytes),
                keys.to_string(),
                mean,
                mean_len,
                kind.clone(),
            ]
        });
        table(["Memory", "Share", "Keys", "Mean", "Mean length", "Type"], types);
        let row = |(_, key): (u64, Key)| {
            let len = key.len.map(|len| format!("{len} {}", unit_of(&key.kind)));
            let memory = human_bytes(key.memory_bytes.unwrap_or(0));
            [memory, key.kind, len.unwrap_or_default(), quoted(&key.name)]
        };
        let heaviest = self.heaviest.sorted().into_iter().map(row);
        table(["Memory", "Type", "Length", "Keys with the most memory"], heaviest);
        let longest = self.types.values().flat_map(|tally| tally.biggest.sorted()).map(row);
        table(["Memory", "Type", "Length", "Longest keys of each type"], longest);
        let mut keys_so_far = 0;
        let spread = self.spread.iter().map(|(&limit, &(keys, bytes))| {
            keys_so_far += keys;
            let percentile = share(keys_so_far, self.keys);
            [keys.to_string(), percentile, human_bytes(bytes), human_bytes(limit)]
        });
        table(["Keys", "Percentile", "Memory", "Each up to"], spread);
    }

    /// What was not measured is `null`.
    fn json(&self) -> Value {
        let listed = |ranking: &Ranking<Key>| -> Value {
            let keys = ranking.sorted().into_iter().map(|(_, Key { name, kind, len, memory_bytes })| {
                json!({"key": json_text(&name), "type": kind, "length": len, "memory_bytes": memory_bytes})
            });
            keys.collect()
        };
        let (has_len, has_memory) =
            (self.measure != Measure::Memory, self.measure != Measure::Elements);
        let types = self.types.iter().map(|(kind, tally)| {
            json!({
                "type": kind,
                "keys": tally.keys,
                "length": has_len.then_some(tally.len),
                "memory_bytes": has_memory.then_some(tally.memory_bytes),
                "biggest_keys": listed(&tally.biggest),
            })
        });
        let spread = self.spread.iter().map(|(limit, (keys, bytes))| {
            json!({"up_to_bytes": limit, "keys": keys, "memory_bytes": bytes})
        });
        json!({
            "keys": self.keys,
            "name_bytes": self.name_bytes,
            "memory_bytes": has_memory.then_some(self.memory_bytes),
            "types": Value::from_iter(types),
            "keys_with_most_memory": has_memory.then(|| listed(&self.heaviest)),
            "memory_histogram": has_memory.then(|| Value::from_iter(spread)),
        })
    }
}
