//! `SkipList` beside `BTreeSet`. It prints the README's table.

use std::collections::BTreeSet;

use kermes_skiplist::SkipList;
use measure::{bytes, each_ns, scrambled, time_ns};

const COUNT: usize = 100_000;

const ROWS: [&str; 9] = [
    "Insert, ns",
    "Insert in order, ns",
    "Find, ns",
    "Remove, ns",
    "Walk, ns an entry",
    "The rank of an entry, ns",
    "The entry at a rank, ns",
    "Bytes an entry",
    "Bytes an entry, inserted in order",
];

/// `$rank` is asked `$asked` times: few for the rival, which walks to each answer.
macro_rules! column {
    ($new:expr, $entries:expr, $sorted:expr, $rank:expr, $asked:expr) => {{
        let of = |entries: &[u64]| {
            let mut set = $new;
            entries.iter().for_each(|&entry| _ = set.insert(entry));
            set
        };
        let full = of(&$entries);
        let ranks = Vec::from_iter($entries[..$asked].iter().map(|&entry| entry as usize % COUNT));
        [
            time_ns(COUNT, || (), |()| of(&$entries)),
            time_ns(COUNT, || (), |()| of(&$sorted)),
            each_ns(&$entries, |entry| full.contains(entry)),
            time_ns(COUNT, || full.clone(), |set| $entries.iter().for_each(|e| _ = set.remove(e))),
            time_ns(COUNT, || (), |()| full.iter().fold(0, |all, entry| all ^ entry)),
            each_ns(&$entries[..$asked], |entry| $rank(&full, entry)),
            each_ns(&ranks, |&rank| full.iter().nth(rank).copied()),
            bytes(COUNT, || of(&$entries)),
            bytes(COUNT, || of(&$sorted)),
        ]
    }};
}

fn main() {
    measure::table(ROWS, || {
        let entries = scrambled(COUNT);
        let mut sorted = entries.clone();
        sorted.sort();
        let count_below = |set: &BTreeSet<u64>, entry: &u64| set.range(..entry).count();
        let seeded = || SkipList::with_layout(64, 1);
        vec![
            ("`SkipList`", column!(seeded(), entries, sorted, SkipList::rank, COUNT)),
            ("`BTreeSet`", column!(BTreeSet::new(), entries, sorted, count_below, 25)),
        ]
    });
}
