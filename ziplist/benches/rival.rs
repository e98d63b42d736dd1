//! The two packed lists beside a `VecDeque` of strings. It prints the README's table.

use std::collections::VecDeque;
use std::hint::black_box;

use kermes_ziplist::{Item, Listpack, Ziplist};
use measure::{bytes, each_ns, scrambled, time_ns};

const ITEMS: usize = 128;
const LISTS: usize = 500;
const COUNT: usize = ITEMS * LISTS;

const ROWS: [&str; 8] = [
    "Push at the back, ns",
    "Push at the front, ns",
    "Pop at the front, ns",
    "Walk, ns an item",
    "Get by index, ns",
    "Search, ns",
    "Bytes a 12-byte string",
    "Bytes a four-digit number",
];

type Deque = VecDeque<Vec<u8>>;

/// `$item` turns a text into what the list takes, and `$len` measures what the list gives.
macro_rules! column {
    ($list:ty, $texts:expr, $numbers:expr, $item:expr, $len:expr) => {{
        let of = |texts: &[Vec<u8>]| {
            let mut list = <$list>::new();
            texts.iter().for_each(|text| list.push_back($item(text)));
            list
        };
        let all = || Vec::from_iter($texts.chunks(ITEMS).map(of));
        let lists = all();
        let probes = scrambled(COUNT).into_iter().map(|number| number as usize % COUNT);
        let probes = Vec::from_iter(probes);
        let empty = || vec![<$list>::new(); LISTS];
        [
            time_ns(COUNT, || (), |()| all()),
            time_ns(COUNT, empty, |lists| {
                (0..COUNT).for_each(|at| lists[at / ITEMS].push_front($item(&$texts[at])))
            }),
            time_ns(COUNT, all, |lists| {
                (0..COUNT).for_each(|at| _ = black_box(lists[at / ITEMS].pop_front()))
            }),
            time_ns(COUNT, || (), |()| lists.iter().flatten().map($len).sum::<usize>()),
            each_ns(&probes, |at| lists[at / ITEMS].get(at % ITEMS).map($len)),
            each_ns(&probes, |&at| lists[at / ITEMS].contains(&$texts[at])),
            bytes(ITEMS, || of(&$texts[..ITEMS])),
            bytes(ITEMS, || of(&$numbers)),
        ]
    }};
}

fn main() {
    measure::table(ROWS, || {
        let text = |number: u64| format!("user:{:07}", number % 10_000_000).into_bytes();
        let texts = Vec::from_iter(scrambled(COUNT).into_iter().map(text));
        let number = |number: u64| (1000 + number % 9000).to_string().into_bytes();
        let numbers = Vec::from_iter(scrambled(ITEMS).into_iter().map(number));
        vec![
            ("`Listpack`", column!(Listpack, texts, numbers, Item::new, Item::text_len)),
            ("`Ziplist`", column!(Ziplist, texts, numbers, Item::new, Item::text_len)),
            ("`VecDeque<Vec<u8>>`", column!(Deque, texts, numbers, Vec::clone, Vec::len)),
        ]
    });
}
