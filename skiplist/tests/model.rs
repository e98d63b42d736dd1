//! The skip list against a sorted `Vec`.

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
}

fn step() -> impl Strategy<Value = Step> {
    prop_oneof![
        60 => (0..400u16).prop_map(Step::Insert),
        15 => (0..400u16).prop_map(Step::Remove),
        5 => (0..200usize).prop_map(Step::RemoveAt),
        1 => (0..100usize, 0..200usize).prop_map(|(start, end)| Step::RemoveRange(start, end)),
        5 => (0..200usize, vec(any::<bool>(), 0..90)).prop_map(|(at, ends)| Step::Read(at, ends)),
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
fn check_structure(list: &SkipList<u16>, block_capacity: usize) {
    let nodes: Vec<_> = list.nodes().collect();
    assert_eq!(nodes.len(), list.node_count());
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
        prop_assert_eq!(Vec::from_iter(list), model);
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
