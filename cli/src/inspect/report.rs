//! The summary of a dump, as tables or as JSON.

use std::cmp::Reverse;

use object::number::human_bytes;
use resp::Frame;

use super::{BigKey, Summary, Tally};
use crate::format::Format;
use crate::keyspace::unit_of;
use crate::output::{self, json_text, quoted, say, table};

pub(super) fn print(mut summary: Summary, as_json: bool) {
    let mut kinds: Vec<_> = summary.kinds.iter().map(|(&kind, &tally)| (kind, tally)).collect();
    kinds.sort_by_key(|(_, tally)| Reverse(tally.memory_bytes));
    let biggest = std::mem::take(&mut summary.biggest).into_sorted_vec();
    let report = Report {
        kinds,
        biggest: biggest.into_iter().map(|Reverse(key)| key).collect(),
        prefixes: summary.prefixes.take_biggest(summary.top),
        summary,
    };
    if as_json { output::print(&Format::Json.render(&report.json())) } else { report.tables() }
}

/// Each list has its biggest first.
struct Report {
    summary: Summary,
    kinds: Vec<(&'static str, Tally)>,
    biggest: Vec<BigKey>,
    prefixes: Vec<(Vec<u8>, Tally)>,
}

fn number(number: impl TryInto<i64>) -> Frame {
    Frame::Integer(number.try_into().unwrap_or(i64::MAX))
}

fn text(bytes: &[u8]) -> Frame {
    Frame::Bulk(json_text(bytes).into())
}

fn object(fields: impl IntoIterator<Item = (&'static str, Frame)>) -> Frame {
    Frame::Map(fields.into_iter().map(|(name, value)| (text(name.as_bytes()), value)).collect())
}

fn tallied(label: &'static str, name: Frame, tally: &Tally) -> Frame {
    object([
        (label, name),
        ("keys", number(tally.keys)),
        ("keys_with_deadline", number(tally.with_deadline)),
        ("memory_bytes", number(tally.memory_bytes)),
    ])
}

impl Report {
    fn json(&self) -> Frame {
        let summary = &self.summary;
        let databases =
            summary.databases.iter().map(|(&it, tally)| tallied("db", number(it), tally));
        let kinds =
            self.kinds.iter().map(|(it, tally)| tallied("type", text(it.as_bytes()), tally));
        let prefixes = self.prefixes.iter().map(|(it, tally)| tallied("prefix", text(it), tally));
        let biggest = self.biggest.iter().map(|key| {
            object([
                ("key", text(&key.name)),
                ("db", number(key.database)),
                ("type", text(key.kind.as_bytes())),
                ("length", number(key.len)),
                ("memory_bytes", number(key.memory_bytes)),
            ])
        });
        object([
            ("rdb_version", number(summary.version)),
            ("file_bytes", number(summary.file_bytes)),
            ("keys", number(summary.total.keys)),
            ("keys_with_deadline", number(summary.total.with_deadline)),
            ("memory_bytes", number(summary.total.memory_bytes)),
            ("libraries", number(summary.libraries)),
            ("databases", Frame::Array(databases.collect())),
            ("types", Frame::Array(kinds.collect())),
            ("biggest_keys", Frame::Array(biggest.collect())),
            ("prefixes", Frame::Array(prefixes.collect())),
            ("prefixes_are_exact", Frame::Boolean(!summary.prefixes.is_approximate)),
        ])
    }

    fn tables(&self) {
        let Summary { version, file_bytes, libraries, total, databases, prefixes, .. } =
            &self.summary;
        say!("RDB version {version}, {}, {libraries} function libraries", human_bytes(*file_bytes));
        say!("{} keys, which take {} in Kermes", total.keys, human_bytes(total.memory_bytes));
        self.tallies("Database", databases.iter().map(|(it, tally)| (it.to_string(), tally)));
        self.tallies("Type", self.kinds.iter().map(|(it, tally)| (it.to_string(), tally)));
        let keys = self.biggest.iter().map(|key| {
            let (memory, len) = (human_bytes(key.memory_bytes), key.len);
            let len = format!("{len} {}", unit_of(key.kind));
            [memory, key.kind.into(), len, key.database.to_string(), quoted(&key.name)]
        });
        table(["Memory", "Type", "Length", "Database", "Biggest keys"], keys);
        let name = |prefix: &[u8]| if prefix.is_empty() { "(none)".into() } else { quoted(prefix) };
        self.tallies("Prefix", self.prefixes.iter().map(|(it, tally)| (name(it), tally)));
        if prefixes.is_approximate {
            say!(
                "There are too many prefixes to keep, so these counts may be low. Try a lower --depth."
            );
        }
    }

    fn tallies<'a>(&self, title: &str, rows: impl Iterator<Item = (String, &'a Tally)>) {
        let rows = rows.map(|(name, &Tally { keys, with_deadline, memory_bytes })| {
            let percent = 100.0 * memory_bytes as f64 / self.summary.total.memory_bytes as f64;
            let (memory, percent) = (human_bytes(memory_bytes), format!("{percent:.1}%"));
            [memory, percent, keys.to_string(), with_deadline.to_string(), name]
        });
        table(["Memory", "Share", "Keys", "Expiring", title], rows);
    }
}
