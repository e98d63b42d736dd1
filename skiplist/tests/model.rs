//! The skip list against a sorted `Vec`.

use std::cell::Cell;
use std::ops::{Bound, RangeBounds};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use kermes_skiplist::SkipList;
use proptest::collection::vec;
use proptest::prelude::*;

#[derive(Clone, Debug)]
enum Step {
    Insert(u16),
    Remove(u16),
    RemoveAt(usize),
    RemoveRange(usize, usize),
    Read(usize, Vec<bool>),
    ReadValues(Bound<u16>, Bound<u16>),
    PopBoth,
    DropMultiples(u16),
}

fn bound() -> impl Strategy<Value = Bound<u16>> {
    let (included, excluded) =
        ((0..400u16).prop_map(Bound::Included), (0..400u16).prop_map(Bound::Excluded));
    prop_oneof![included, excluded, Just(Bound::Unbounded)]
}

fn step() -> impl Strategy<Value = Step> {
    prop_oneof![
        60 => (0..400u16).prop_map(Step::Insert),
        15 => (0..400u16).prop_map(Step::Remove),
        5 => (0..200usize).prop_map(Step::RemoveAt),
        1 => (0..100usize, 0..200usize).prop_map(|(start, end)| Step::RemoveRange(start, end)),
        5 => (0..200usize, vec(any::<bool>(), 0..90)).prop_map(|(at, ends)| Step::Read(at, ends)),
        3 => (bound(), bound()).prop_map(|(start, end)| Step::ReadValues(start, end)),
        1 => Just(Step::PopBoth),
        1 => (5..40u16).prop_map(Step::DropMultiples),
    ]
}

fn apply(step: Step, list: &mut SkipList<u16>, model: &mut Vec<u16>) {
    match step {
        Step::Insert(entry) => {
            let place = model.binary_search(&entry);
            assert_eq!(list.search_by(|other| other.cmp(&entry)), place);
            assert_eq!(list.insert_by(entry, u16::cmp).ok(), place.err());
            if let Err(rank) = place {
                model.insert(rank, entry);
            }
        }
        Step::Remove(entry) => {
            let before = model.partition_point(|&other| other < entry);
            assert_eq!(list.partition_point(|&other| other < entry), before);
            let expected = model.binary_search(&entry).ok().map(|rank| model.remove(rank));
            assert_eq!(list.remove(&entry), expected);
        }
        Step::RemoveAt(rank) => {
            assert_eq!(list.get(rank), model.get(rank));
            assert_eq!(list.remove_at(rank), (rank < model.len()).then(|| model.remove(rank)));
        }
        Step::RemoveRange(start, end) => {
            let mut removed = Vec::new();
            list.remove_range_by_rank(start..end, |entry| removed.push(entry));
            let end = end.min(model.len());
            assert_eq!(removed, Vec::from_iter(model.drain(start.min(end)..end)));
        }
        Step::ReadValues(start, end) => {
            let expected = model.iter().filter(|entry| (start, end).contains(*entry));
            assert!(list.range((start, end)).eq(expected));
        }
        Step::PopBoth => {
            assert_eq!(list.pop_last(), model.pop());
            assert_eq!(list.pop_first(), (!model.is_empty()).then(|| model.remove(0)));
        }
        Step::DropMultiples(factor) => {
            list.retain(|entry| entry % factor != 0);
            model.retain(|entry| entry % factor != 0);
        }
        Step::Read(start, ends) => {
            let mut actual = list.range_by_rank(start..start + 80);
            let mut expected = model.iter().skip(start).take(80);
            for (turn, is_front) in ends.into_iter().enumerate() {
                match (is_front, turn % 16 == 9) {
                    (true, false) => assert_eq!(actual.next(), expected.next()),
                    (true, true) => assert_eq!(actual.nth(3), expected.nth(3)),
                    (false, false) => assert_eq!(actual.next_back(), expected.next_back()),
                    (false, true) => assert_eq!(actual.nth_back(3), expected.nth_back(3)),
                }
                assert_eq!(actual.len(), expected.len());
            }
        }
    }
}

/// Every span is the distance to the next node that is as high, and no block is empty or full.
fn check_structure<T>(list: &SkipList<T>, block_capacity: usize) {
    let nodes: Vec<_> = list.nodes().collect();
    assert_eq!(nodes.len(), list.node_count());
    assert_eq!(nodes.iter().map(|node| node.entries().len()).sum::<usize>(), list.len());
    let mut distances = [0; 16];
    for node in nodes.iter().rev() {
        assert!((1..block_capacity).contains(&node.entries().len()));
        distances.iter_mut().for_each(|distance| *distance += node.entries().len());
        for (span, distance) in node.spans().zip(&mut distances) {
            assert_eq!(span, std::mem::take(distance));
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(100))]
    #[test]
    fn agrees_with_a_sorted_vec(
        block_capacity in prop_oneof![2..20usize, Just(64)],
        seed: u64,
        steps in vec(step(), 0..1000),
    ) {
        let (mut list, mut model) = (SkipList::with_layout(block_capacity, seed), Vec::new());
        for step in steps {
            apply(step, &mut list, &mut model);
            check_structure(&list, block_capacity);
            prop_assert_eq!((list.first(), list.last()), (model.first(), model.last()));
        }
        prop_assert!(list.iter().rev().eq(model.iter().rev()));
        prop_assert_eq!(&list, &model.iter().rev().copied().collect());
        prop_assert_eq!(list.clone().into_iter().len(), model.len());
        prop_assert_eq!(Vec::from_iter(list), model);
    }

    #[test]
    fn an_order_that_lies_leaves_the_structure_sound(seed: u64, answers in vec(-1..2i8, 1..200)) {
        let (mut list, mut answers) = (SkipList::with_layout(4, seed), answers.iter().cycle());
        let mut answer = || answers.next().unwrap().cmp(&0);
        for entry in 0..200 {
            _ = list.insert_by(entry, |_, _| answer());
            if entry % 4 == 0 { list.remove_by(|_| answer()); }
            check_structure(&list, 4);
        }
    }
}

/// An entry that counts down with each clone and drop, and panics when the count reaches 0.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Fragile<'a>(u32, &'a Cell<i32>);

impl Fragile<'_> {
    fn tick(&self) {
        if self.1.replace(self.1.get() - 1) == 0 {
            resume_unwind(Box::new(()));
        }
    }
}

impl Clone for Fragile<'_> {
    fn clone(&self) -> Self {
        self.tick();
        Self(self.0, self.1)
    }
}

impl Drop for Fragile<'_> {
    fn drop(&mut self) {
        self.tick();
    }
}

#[test]
fn a_panic_in_any_clone_or_drop_leaves_the_structure_sound() {
    for calls in 0.. {
        let (countdown, mut list) = (Cell::new(calls), SkipList::with_layout(4, 1));
        let work = || {
            list.extend((0..60).map(|step| Fragile(step * 37 % 100, &countdown)));
            list.retain(|entry| entry.0 % 9 != 0);
            list.remove_range_by_rank(5..20, drop);
            while list.pop_first().is_some() {}
        };
        if catch_unwind(AssertUnwindSafe(work)).is_ok() {
            return assert!(calls > 100);
        }
        check_structure(&list, 4);
        assert_eq!(list.iter().rev().count(), list.len());
    }
}

#[test]
fn ordered_input_fills_its_blocks() {
    let (mut ascending, mut descending) = (SkipList::new(), SkipList::new());
    ascending.extend(0..6300);
    descending.extend((0..6300).rev());
    assert_eq!((ascending.node_count(), descending.node_count()), (100, 100));
}

#[test]
fn a_search_compares_a_logarithmic_number_of_entries() {
    let mut list = SkipList::with_layout(64, 1);
    list.extend(0..200_000);
    let mut comparisons = 0;
    for wanted in (0..200_000).step_by(200) {
        let rank = list.partition_point(|&entry| {
            comparisons += 1;
            entry < wanted
        });
        assert_eq!(rank, wanted);
    }
    assert!(comparisons < 35 * 1000, "{comparisons}");
}

#[test]
fn memory_follows_the_number_of_entries() {
    let mut list = SkipList::new();
    list.extend((0..100_000u128).map(|step| step * 2_654_435_761 % (1 << 32)));
    assert!(list.allocation_size() < 24 * list.len(), "{}", list.allocation_size());
    list.remove_range_by_rank(100.., drop);
    assert!(list.allocation_size() < 8000, "{}", list.allocation_size());
}
