//! The skip list against a sorted `Vec`.

use std::cell::Cell;
use std::collections::{BTreeSet, VecDeque};
use std::fmt::Debug;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher, Hash};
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
    RemoveRange(Bound<usize>, Bound<usize>),
    Read(usize, u128),
    ReadValues(Bound<u16>, Bound<u16>),
    PopBoth,
    DropMultiples(u16),
}

/// A bound at a number below `limit`.
fn bound<T: From<u16> + Debug>(limit: u16) -> impl Strategy<Value = Bound<T>> {
    (0..7u8, 0..limit).prop_map(|(kind, number)| match kind {
        0 => Bound::Unbounded,
        1..4 => Bound::Included(number.into()),
        _ => Bound::Excluded(number.into()),
    })
}

fn step() -> impl Strategy<Value = Step> {
    prop_oneof![
        60 => (0..400u16).prop_map(Step::Insert),
        15 => (0..400u16).prop_map(Step::Remove),
        5 => (0..100usize).prop_map(Step::RemoveAt),
        1 => (bound(100), bound(100)).prop_map(|(start, end)| Step::RemoveRange(start, end)),
        5 => (0..100usize, any::<u128>()).prop_map(|(at, ends)| Step::Read(at, ends)),
        3 => (bound(400), bound(400)).prop_map(|(start, end)| Step::ReadValues(start, end)),
        1 => Just(Step::PopBoth),
        1 => (5..40u16).prop_map(Step::DropMultiples),
    ]
}

fn apply(step: Step, list: &mut SkipList<u16>, model: &mut Vec<u16>) {
    match step {
        Step::Insert(entry) => {
            let place = model.binary_search(&entry);
            assert_eq!(list.search_by(|other| other.cmp(&entry)), place);
            assert_eq!((list.rank(&entry), list.contains(&entry)), (place.ok(), place.is_ok()));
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
            list.remove_range_by_rank((start, end), |entry| removed.push(entry));
            let mut ranks = 0..;
            let expected = model.extract_if(.., |_| (start, end).contains(&ranks.next().unwrap()));
            assert_eq!(removed, Vec::from_iter(expected));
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
            let mut actual = list.range_by_rank(start..start + 40);
            let mut expected = model[start.min(model.len())..model.len().min(start + 40)].iter();
            for turn in 0..expected.len() + 2 {
                match (ends >> turn & 1 == 0, turn % 16 == 9) {
                    (true, false) => assert_eq!(actual.next(), expected.next()),
                    (true, true) => assert_eq!(actual.nth(3), expected.nth(3)),
                    (false, false) => assert_eq!(actual.next_back(), expected.next_back()),
                    (false, true) => assert_eq!(actual.nth_back(3), expected.nth_back(3)),
                }
                assert_eq!(actual.len(), expected.len());
                assert!(expected.as_slice().starts_with(actual.upcoming()));
                assert!(expected.as_slice().ends_with(actual.upcoming_back()));
                actual = actual.clone();
            }
        }
    }
}

/// Walks `actual` past its end, from the front or the back as the bits of `ends` say.
fn check_iterator<T: PartialEq + Debug>(
    mut actual: impl DoubleEndedIterator<Item = T>,
    expected: impl IntoIterator<Item = T>,
    ends: u64,
) {
    let mut expected = VecDeque::from_iter(expected);
    for turn in 0..expected.len() as u32 + 2 {
        assert_eq!(actual.size_hint(), (expected.len(), Some(expected.len())));
        match ends.rotate_right(turn) & 1 {
            0 => assert_eq!(actual.next(), expected.pop_front()),
            _ => assert_eq!(actual.next_back(), expected.pop_back()),
        }
    }
}

fn hash_of(value: impl Hash) -> u64 {
    BuildHasherDefault::<DefaultHasher>::default().hash_one(value)
}

fn block_sizes<T>(list: &SkipList<T>) -> Vec<usize> {
    list.nodes().take(list.len() + 1).map(|node| node.entries().len()).collect()
}

/// Every span is the distance to the next node that is as high, and no block is empty or full.
fn check_structure<T>(list: &SkipList<T>, block_capacity: usize) {
    let nodes: Vec<_> = list.nodes().take(list.len() + 1).collect();
    assert_eq!(nodes.len(), list.node_count());
    assert_eq!(nodes.iter().map(|node| node.entries().len()).sum::<usize>(), list.len());
    let mut distances = [0; 16];
    for node in nodes.iter().rev() {
        assert!((1..block_capacity).contains(&node.entries().len()));
        assert!(node.spans().len() >= 1);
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
        steps in vec(step(), 0..400),
        ends: u64,
    ) {
        let (mut list, mut model) = (SkipList::with_layout(block_capacity, seed), Vec::new());
        for (number, step) in steps.into_iter().enumerate() {
            apply(step, &mut list, &mut model);
            if number % 16 == 0 { check_structure(&list, block_capacity); }
            assert_eq!((list.first(), list.last()), (model.first(), model.last()));
            assert_eq!((list.len(), list.is_empty()), (model.len(), model.is_empty()));
        }
        check_structure(&list, block_capacity);
        assert!((0..model.len()).all(|rank| list[rank] == model[rank]));
        check_iterator((&list).into_iter(), &model, ends);
        check_iterator(list.clone().into_iter(), model, ends);
        list.clear();
        assert_eq!((list.len(), list.node_count()), (0, 0));
    }

    /// A model of the blocks alone: their sizes, in order.
    #[test]
    fn a_full_block_splits_and_a_small_one_merges(capacity in 8..20usize, seed: u64, ranks in vec(any::<usize>(), 150)) {
        let (mut list, mut blocks) = (SkipList::with_layout(capacity, seed), vec![1]);
        list.insert(0);
        // The block that holds a rank.
        let holder = |blocks: &[usize], rank| {
            let mut end = 0;
            blocks.iter().position(|size| { end += size; rank < end }).unwrap()
        };
        for &number in &ranks {
            let Ok(rank) = list.insert_by(number, usize::cmp) else { continue };
            let at = holder(&blocks, rank.saturating_sub(1));
            blocks[at] += 1;
            if blocks[at] == capacity {
                let is_last = rank == list.len() - 1;
                let kept = if rank == 0 { 1 } else if is_last { capacity - 1 } else { capacity / 2 };
                blocks.splice(at..=at, [kept, capacity - kept]);
            }
        }
        assert_eq!(block_sizes(&list), blocks);
        for number in ranks.into_iter().take(list.len()) {
            let rank = number % list.len();
            list.remove_at(rank);
            let (at, quarter) = (holder(&blocks, rank), capacity / 4);
            blocks[at] -= 1;
            if blocks[at] == 0 {
                blocks.remove(at);
            } else if blocks[at] < quarter && blocks.get(at + 1).is_some_and(|next| blocks[at] + next <= 3 * quarter) {
                blocks[at] += blocks.remove(at + 1);
            }
            assert_eq!(block_sizes(&list), blocks);
        }
    }

    #[test]
    fn lists_compare_as_their_entries(entries in vec(0..3u8, 0..3), others in vec(0..3u8, 0..3)) {
        let (list, mut other) = (SkipList::from_iter(entries.clone()), SkipList::new());
        other.extend(&others);
        let (model, other_model) = (BTreeSet::from_iter(entries), BTreeSet::from_iter(others));
        assert!(list.iter().eq(&model) && other.iter().eq(&other_model) && list == list.clone());
        assert_eq!([list == other, hash_of(&list) == hash_of(&other)], [model == other_model; 2]);
        assert_eq!(list.cmp(&other), model.cmp(&other_model));
        assert_eq!(list.partial_cmp(&other), model.partial_cmp(&other_model));
        assert_eq!(format!("{list:?} {:?}", list.iter()), format!("{model:?} {:?}", Vec::from_iter(&model)));
        assert!(model.iter().all(|&entry| !list.clone().insert(entry)) && other.insert(9));
    }

    #[test]
    fn a_search_sees_a_replaced_entry_and_not_the_old_one(seed: u64, key in 0..30u8) {
        let mut list = SkipList::with_layout(4, seed);
        list.extend((0..20).map(|key| (key, "old")));
        let old = list.replace_by((key, "new"), |one, other| one.0.cmp(&other.0));
        assert_eq!(old, (key < 20).then_some((key, "old")));
        for other in 0..20 {
            let expected = (other, if other == key { "new" } else { "old" });
            assert_eq!(list.rank(&expected), Some(other.into()));
            assert_eq!(list.partition_point(|entry| { assert_ne!(*entry, (key, "old")); *entry < expected }), usize::from(other));
        }
    }

    #[test]
    fn an_order_that_lies_leaves_the_structure_sound(seed: u64, answers in vec(-1..2i8, 1..200)) {
        let (mut list, mut answers) = (SkipList::with_layout(4, seed), answers.iter().cycle());
        let mut answer = || answers.next().unwrap().cmp(&0);
        for entry in 0..60 {
            _ = list.insert_by(entry, |_, _| answer());
            if entry % 4 == 0 { list.remove_by(|_| answer()); }
        }
        check_structure(&list, 4);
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
    for calls in 0..1000 {
        let (countdown, mut list) = (Cell::new(calls), SkipList::with_layout(4, 1));
        let work = || {
            list.extend((0..30).map(|step| Fragile(step * 37 % 100, &countdown)));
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
    panic!("the work never ends without a panic");
}

#[test]
fn ordered_input_fills_its_blocks() {
    let (mut ascending, mut descending) = (SkipList::new(), SkipList::new());
    ascending.extend(0..630);
    descending.extend((0..630).rev());
    for list in [ascending, descending, SkipList::from_sorted(0..630)] {
        assert_eq!(block_sizes(&list), [63; 10]);
    }
}

#[test]
fn an_iterator_shows_the_rest_of_its_block() {
    let list = SkipList::from_sorted(0..126);
    let mut entries = list.iter();
    assert_eq!((entries.nth(60), entries.nth_back(60)), (Some(&60), Some(&65)));
    let copy = entries.clone();
    assert_eq!((copy.upcoming(), copy.upcoming_back()), (&[61, 62][..], &[63, 64][..]));
}

#[test]
fn a_node_prints_its_entries_and_spans() {
    let list = SkipList::from([2, 1]);
    let printed = format!("{:?}", list.nodes().next().unwrap());
    assert!(printed.starts_with("Node { entries: [1, 2], spans: [2"), "{printed}");
}

#[test]
fn a_search_compares_a_logarithmic_number_of_entries() {
    // One entry a node, as in the book; and a few blocks, so that the search within one counts.
    for (block_capacity, len, comparisons_max) in [(2, 4096, 24), (64, 252, 12)] {
        let mut list = SkipList::with_layout(block_capacity, 1);
        list.extend(0..len);
        let mut comparisons = 0;
        for wanted in 0..len {
            let rank = list.partition_point(|&entry| {
                comparisons += 1;
                entry < wanted
            });
            assert_eq!(rank, wanted);
        }
        assert!(comparisons < comparisons_max * len, "{} a search", comparisons / len);
    }
}

#[test]
fn a_quarter_of_each_level_is_on_the_next() {
    let mut list = SkipList::with_layout(2, 1);
    list.extend(0..4096);
    for (level, expected) in [4096..4097, 920..1130, 200..310, 40..90].into_iter().enumerate() {
        let nodes = list.nodes().take(4097).filter(|node| node.spans().len() > level).count();
        assert!(expected.contains(&nodes), "{nodes} nodes on level {level}");
    }
}

/// The addresses that a whole relocation offers, and how many steps it takes.
fn relocate(list: &mut SkipList<u32>, should_move: bool) -> (Vec<*const u8>, usize) {
    let (mut cursor, mut offered) = (0, Vec::new());
    for steps in 1..100 {
        cursor = list.relocate(cursor, |address| {
            offered.push(address);
            should_move
        });
        if cursor == 0 {
            return (offered, steps);
        }
    }
    panic!("the relocation does not end");
}

#[test]
fn relocation_offers_each_allocation_once_and_moves_those_that_it_is_told_to() {
    for len in [0, 31, 32, 1000] {
        let mut list = SkipList::with_layout(2, 1);
        list.extend(0..len);
        let (before, steps) = relocate(&mut list, false);
        assert_eq!(steps, 1 + len as usize / 32, "a step looks at 32 nodes, the head among them");
        // The arena, the head's tower, the blocks, and the towers that do not fit in their nodes.
        let high_towers = list.nodes().take(1001).filter(|node| node.spans().len() > 4).count();
        assert_eq!(before.len(), 2 + len as usize + high_towers);
        assert_eq!(relocate(&mut list, true).0, before);
        let (after, _) = relocate(&mut list, false);
        assert!(after.len() == before.len() && after.iter().zip(&before).all(|(a, b)| a != b));
        check_structure(&list, 2);
        assert!(list.iter().copied().eq(0..len));
    }
}
