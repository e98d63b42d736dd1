//! `inspect FILE`: what a dump holds. It has one value in memory at a time.

mod prefixes;
mod report;

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};
use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use db::{Entry, Usage};
use object::{Limits, StrRef};
use prefixes::Prefixes;
use rdb::{Key, Loaded, Reader, Record};

use crate::options::Options;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
struct Tally {
    keys: u64,
    with_deadline: u64,
    /// As `MEMORY USAGE` would count it, under the default settings.
    memory_bytes: u64,
}

impl std::ops::AddAssign for Tally {
    fn add_assign(&mut self, other: Self) {
        self.keys += other.keys;
        self.with_deadline += other.with_deadline;
        self.memory_bytes += other.memory_bytes;
    }
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct BigKey {
    memory_bytes: u64,
    name: Vec<u8>,
    database: usize,
    kind: &'static str,
    len: usize,
}

struct Summary {
    version: u16,
    file_bytes: u64,
    libraries: u64,
    total: Tally,
    databases: BTreeMap<usize, Tally>,
    kinds: BTreeMap<&'static str, Tally>,
    /// The smallest is on top, to make way.
    biggest: BinaryHeap<Reverse<BigKey>>,
    prefixes: Prefixes,
    /// How many keys and prefixes are listed.
    top: usize,
}

pub(crate) fn run(options: &Options, limits: &Limits) -> Result<()> {
    let [_, path] = options.words()[..] else { bail!("Usage: kermes-cli inspect FILE") };
    let path = Path::new(OsStr::from_bytes(path));
    let separator = options.bytes("separator").unwrap_or(b":");
    ensure!(!separator.is_empty(), "The separator is empty");
    let prefixes = Prefixes::new(separator, options.number("depth").unwrap_or(1));
    let source = open(path)?;
    let summary = Summary::read(source, limits, prefixes, options.number("top").unwrap_or(10));
    let summary = summary.with_context(|| path.display().to_string())?;
    report::print(summary, options.has("json"));
    Ok(())
}

/// `-` is standard input.
pub(crate) fn open(path: &Path) -> Result<Box<dyn Read>> {
    Ok(match path == Path::new("-") {
        true => Box::new(io::stdin()),
        false => Box::new(File::open(path).context(format!("Cannot open {}", path.display()))?),
    })
}

/// A key as the server would hold it. An empty collection is none.
pub(crate) fn load(key: Key<'_, impl Read>, limits: &Limits) -> Result<Option<Entry>, rdb::Error> {
    let (deadline_ms, usage) = (key.metadata().deadline_ms, Usage::from_idle(0, 0));
    Ok(match key.load(limits)? {
        (name, Loaded::String(text)) => {
            Some(Entry::string(name, StrRef::new(text), deadline_ms, usage))
        }
        (name, loaded) => {
            loaded.into_value().map(|value| Entry::new(name, value, deadline_ms, usage))
        }
    })
}

/// `MEMORY USAGE` also counts the pointer that leads to the entry.
pub(crate) fn memory_bytes(entry: &Entry) -> u64 {
    (entry.memory_usage() + size_of::<usize>()) as u64
}

impl Summary {
    fn read(
        source: impl Read,
        limits: &Limits,
        prefixes: Prefixes,
        top: usize,
    ) -> Result<Self, rdb::Error> {
        let mut reader = Reader::new(source)?;
        reader.set_module_types(limits.module_types);
        let mut summary = Self {
            version: reader.version(),
            file_bytes: 0,
            libraries: 0,
            total: Tally::default(),
            databases: BTreeMap::new(),
            kinds: BTreeMap::new(),
            biggest: BinaryHeap::new(),
            prefixes,
            top,
        };
        while let Some(record) = reader.next_record()? {
            summary.libraries += u64::from(matches!(record, Record::Library(_)));
            let Record::Key(key) = record else { continue };
            let database = key.database();
            if let Some(entry) = load(key, limits)? {
                summary.count(database, &entry);
            }
        }
        Ok(Self { file_bytes: reader.offset(), ..summary })
    }

    fn count(&mut self, database: usize, entry: &Entry) {
        let memory_bytes = memory_bytes(entry);
        let with_deadline = u64::from(entry.deadline_ms().is_some());
        let (tally, value) = (Tally { keys: 1, with_deadline, memory_bytes }, entry.value());
        let kind = value.kind().name();
        self.total += tally;
        *self.databases.entry(database).or_default() += tally;
        *self.kinds.entry(kind).or_default() += tally;
        self.prefixes.count(entry.key(), tally);
        let smallest = self.biggest.peek().filter(|_| self.biggest.len() == self.top);
        if smallest.is_none_or(|Reverse(key)| memory_bytes > key.memory_bytes) {
            let (name, len) = (entry.key().to_vec(), value.element_count());
            self.biggest.push(Reverse(BigKey { memory_bytes, name, database, kind, len }));
            if self.biggest.len() > self.top {
                self.biggest.pop();
            }
        }
    }
}
