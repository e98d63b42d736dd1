//! `List` beside `VecDeque` and `LinkedList`. It prints the README's table.

use std::collections::{LinkedList, VecDeque};

use kermes_adlist::List;
use measure::{bytes, scrambled, time_ns};

const COUNT: usize = 100_000;
const REMOVALS: usize = 500;

const ROWS: [&str; 5] = [
    "Push at the back, ns",
    "Pop at the front, ns",
    "Walk, ns a value",
    "Remove a given value from anywhere, ns",
    "Bytes a value",
];

/// `$removal` is the time that it takes to remove a value, each in its own best way.
macro_rules! column {
    ($list:ty, $values:expr, $removal:expr) => {{
        let push = |list: &mut $list| $values.iter().for_each(|&value| _ = list.push_back(value));
        let full = || {
            let mut list = <$list>::new();
            push(&mut list);
            list
        };
        [
            time_ns(COUNT, <$list>::new, push),
            time_ns(COUNT, full, |list| std::iter::from_fn(|| list.pop_front()).max()),
            time_ns(COUNT, full, |list| list.iter().fold(0, |all, value| all ^ value)),
            $removal,
            bytes(COUNT, full),
        ]
    }};
}

fn main() {
    measure::table(ROWS, || {
        let values = scrambled(COUNT);
        let doomed = || (0..REMOVALS).map(|turn| turn * 7919 % COUNT);
        let with_handles = || {
            let mut list = List::new();
            let handles: Vec<_> = values.iter().map(|&value| list.push_back(value)).collect();
            (list, handles)
        };
        let by_handle = time_ns(REMOVALS, with_handles, |(list, handles)| {
            doomed().filter_map(|at| list.remove(handles[at])).max()
        });
        let deque = || VecDeque::from(values.clone());
        let by_search = time_ns(REMOVALS, deque, |list| {
            doomed().filter_map(|at| list.remove(list.iter().position(|&v| v == values[at])?)).max()
        });
        let linked = || LinkedList::from_iter(values.clone());
        let by_walk = time_ns(REMOVALS, linked, |list| {
            doomed().filter_map(|at| list.extract_if(|value| *value == values[at]).next()).max()
        });
        vec![
            ("`List`", column!(List<u64>, values, by_handle)),
            ("`VecDeque`", column!(VecDeque<u64>, values, by_search)),
            ("`LinkedList`", column!(LinkedList<u64>, values, by_walk)),
        ]
    });
}
