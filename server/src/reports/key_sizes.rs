//! The section `Keysizes` of `INFO`.

use db::{Histogram, Keyspace};
use object::Kind;
use observe::Report;

const COLLECTIONS: [(Kind, &str); 4] = [
    (Kind::List, "lists"),
    (Kind::Set, "sets"),
    (Kind::SortedSet, "zsets"),
    (Kind::Hash, "hashes"),
];

pub(super) fn report_key_sizes(keyspace: &Keyspace, report: &mut Report) {
    let databases = || (0..keyspace.database_count()).filter(|&db| keyspace.key_count(db) > 0);
    let mut line = |db: usize, name: &str, unit: &str, histogram: &Histogram, kind: Kind| {
        let bins = histogram.bins(kind).map(|(size, count)| format!("{}={count}", label(size)));
        let bins = bins.collect::<Vec<_>>().join(",");
        if !bins.is_empty() {
            report.field(format_args!("db{db}_distrib_{name}_{unit}"), bins);
        }
    };
    for db in databases() {
        line(db, "strings", "sizes", keyspace.lengths(db), Kind::String);
        for (kind, name) in COLLECTIONS {
            line(db, name, "items", keyspace.lengths(db), kind);
        }
    }
    for db in databases() {
        let Some(memory) = keyspace.memory_sizes(db) else { break };
        for (kind, name) in COLLECTIONS {
            line(db, name, "sizes", memory, kind);
        }
    }
}

/// Zero or a power of two, as in `512` and `2K`.
fn label(size: u64) -> String {
    let thousands = size.checked_ilog2().unwrap_or(0) / 10;
    let unit = ["", "K", "M", "G", "T", "P", "E"][thousands as usize];
    format!("{}{unit}", size >> (10 * thousands))
}
