//! `IntSet` beside `BTreeSet<i64>`. It prints the README's table.

use std::collections::BTreeSet;
use std::hint::black_box;

use kermes_intset::IntSet;
use measure::{bytes, each_ns, scrambled, time_ns};

/// Redis's limit for this encoding.
const MEMBERS: usize = 512;
const SETS: usize = 200;
const COUNT: usize = MEMBERS * SETS;
const BIG: usize = 50_000;

const ROWS: [&str; 8] = [
    "Insert, ns",
    "Find, ns",
    "Remove, ns",
    "Walk, ns a member",
    "Insert, up to 50,000 64-bit members, ns",
    "Bytes a 16-bit member",
    "Bytes a 64-bit member",
    "A set of three 16-bit members, bytes",
];

/// `$by` is `&` for the set that takes its arguments by reference.
macro_rules! column {
    ($set:ty, $narrow:expr, $wide:expr $(, $by:tt)?) => {{
        let of = |members: &[i64]| {
            let mut set = <$set>::new();
            members.iter().for_each(|&member| _ = set.insert(member));
            set
        };
        let groups = || $narrow.chunks(MEMBERS);
        let all = || Vec::from_iter(groups().map(of));
        let sets = all();
        let probes = Vec::from_iter($narrow.iter().enumerate().map(|(at, &n)| (at / MEMBERS, n)));
        [
            time_ns(COUNT, || (), |()| all()),
            each_ns(&probes, |&(set, member)| sets[set].contains($($by)? member)),
            time_ns(COUNT, all, |sets| {
                probes.iter().filter(|&&(set, member)| sets[set].remove($($by)? member)).count()
            }),
            time_ns(COUNT, || (), |()| sets.iter().flatten().for_each(|n| _ = black_box(n.abs()))),
            time_ns(BIG, || (), |()| of(&$wide)),
            bytes(MEMBERS, || of(&$narrow[..MEMBERS])),
            bytes(MEMBERS, || of(&$wide[..MEMBERS])),
            bytes(1, || of(&$narrow[..3])),
        ]
    }};
}

fn main() {
    measure::table(ROWS, || {
        let wide: Vec<_> = scrambled(BIG).into_iter().map(u64::cast_signed).collect();
        // The index in the low bits keeps the members of one set apart.
        let member =
            |(at, high): (usize, u64)| (high as i16 & !511 | (at * 77 % 512) as i16).into();
        let narrow: Vec<i64> = scrambled(COUNT).into_iter().enumerate().map(member).collect();
        vec![
            ("`IntSet`", column!(IntSet, narrow, wide)),
            ("`BTreeSet<i64>`", column!(BTreeSet<i64>, narrow, wide, &)),
        ]
    });
}
