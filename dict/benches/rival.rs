//! `Dict` beside hashbrown, with our hasher and with its own. It prints the README's table.

use hashbrown::HashMap;
use kermes_dict::{Dict, Seed};
use measure::{bytes, each_ns, scrambled, slowest_us, time_ns};

const COUNT: usize = 500_000;

const ROWS: [&str; 8] = [
    "Insert, ns",
    "The slowest single insert, µs",
    "Find, ns",
    "Miss, ns",
    "Remove, ns",
    "Walk, ns a pair",
    "Bytes a pair, least",
    "Bytes a pair, most",
];

macro_rules! column {
    ($new:expr, $keys:expr, $absent:expr) => {{
        let of = |keys: &[u64]| {
            let mut map = $new;
            keys.iter().for_each(|&key| _ = map.insert(key, key));
            map
        };
        let full = of($keys);
        // Both tables double, so their bytes a pair repeat with each doubling of the size.
        let sizes = (32..64).map(|step| step * 1024);
        let weights: Vec<_> = sizes.map(|size| bytes(size, || of(&$keys[..size]))).collect();
        [
            time_ns(COUNT, || (), |()| of($keys)),
            slowest_us(COUNT, || $new, |map, at| _ = map.insert($keys[at], 0u64)),
            each_ns($keys, |key| full.get(key).copied()),
            each_ns($absent, |key| full.get(key).copied()),
            time_ns(COUNT, || full.clone(), |map| $keys.iter().filter_map(|k| map.remove(k)).max()),
            time_ns(COUNT, || (), |()| full.values().max()),
            weights.iter().copied().fold(f64::MAX, f64::min),
            weights.iter().copied().fold(0.0, f64::max),
        ]
    }};
}

fn main() {
    measure::table(ROWS, || {
        let (numbers, seed) = (scrambled(2 * COUNT), Seed::new(1));
        let (keys, absent) = numbers.split_at(COUNT);
        vec![
            ("`Dict`", column!(Dict::with_seed(seed), keys, absent)),
            ("hashbrown, same hasher", column!(HashMap::with_hasher(seed), keys, absent)),
            ("hashbrown, its own", column!(HashMap::new(), keys, absent)),
        ]
    });
}
