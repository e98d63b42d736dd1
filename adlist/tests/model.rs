//! The list against a `VecDeque` of handles and values.

use std::collections::{HashSet, VecDeque};
use std::fmt::Debug;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher, Hash};

use kermes_adlist::{Handle, List};
use proptest::collection::vec;
use proptest::prelude::*;

type Model = VecDeque<(Handle, usize)>;

/// `value` is in neither list yet.
fn edit(list: &mut List<usize>, model: &mut Model, kind: u8, at: usize, value: usize) {
    match (kind, model.get(at).copied()) {
        (0 | 1, _) => model.push_front((list.push_front(value), value)),
        (2 | 3, _) | (_, None) => model.push_back((list.push_back(value), value)),
        (4, Some((node, _))) => model.insert(at, (list.insert_before(node, value), value)),
        (5, Some((node, _))) => model.insert(at + 1, (list.insert_after(node, value), value)),
        (6, _) => {
            list.rotate_tail_to_head();
            model.rotate_right(1);
        }
        (7, _) => {
            list.rotate_head_to_tail();
            model.rotate_left(1);
        }
        (8, Some(pair)) => {
            list.move_to_front(pair.0);
            model.remove(at);
            model.push_front(pair);
        }
        (9, Some(pair)) => {
            list.move_to_back(pair.0);
            model.remove(at);
            model.push_back(pair);
        }
        (10, Some((node, _))) => (list[node], model[at].1) = (value, value),
        (11, _) => assert_eq!(list.pop_front(), model.pop_front().map(|pair| pair.1)),
        (12, _) => assert_eq!(list.pop_back(), model.pop_back().map(|pair| pair.1)),
        (13, _) => {
            list.retain(|other| other % 9 != value % 9);
            model.retain(|(_, other)| other % 9 != value % 9);
        }
        (_, Some((node, old))) => {
            assert!(list.contains(&old) && !list.contains(&value));
            assert_eq!(list.find(|&other| other == old), Some(node));
            assert_eq!(list.remove(node), Some(old));
            model.remove(at);
        }
    }
}

/// Every link leads to the neighbour that the model has.
fn check_links(list: &mut List<usize>, model: &Model) {
    assert_eq!((list.len(), list.is_empty()), (model.len(), model.is_empty()));
    let (mut previous, mut next) = (None, list.head());
    for &(node, value) in model {
        assert_eq!((next, list.previous(node), list[node]), (Some(node), previous, value));
        assert_eq!(list.get_by_index_mut(node.index()).copied(), Some(value));
        (previous, next) = (Some(node), list.next(node));
    }
    assert_eq!((next, list.tail()), (None, previous));
    let ends = (model.front().map(|pair| pair.1), model.back().map(|pair| pair.1));
    assert_eq!((list.front().copied(), list.back().copied()), ends);
    assert_eq!((list.front_mut().copied(), list.back_mut().copied()), ends);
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

proptest! {
    #[test]
    fn agrees_with_a_vecdeque(edits in vec((0..15u8, any::<usize>()), 0..150), ends: u64) {
        let (mut list, mut model, mut given) = (List::new(), Model::new(), HashSet::new());
        let mut longest = 0;
        for (value, (kind, at)) in edits.into_iter().enumerate() {
            let at = at % model.len().max(1);
            edit(&mut list, &mut model, kind, at, value);
            check_links(&mut list, &model);
            longest = longest.max(model.len());
            given.extend(model.iter().filter(|pair| pair.1 == value).map(|pair| pair.0));
        }
        assert!((longest..=4.max(2 * longest)).contains(&list.capacity()), "free slots are reused");
        let (nodes, mut values): (Vec<_>, Vec<_>) = model.into_iter().unzip();
        for stale in given.into_iter().filter(|node| !nodes.contains(node)) {
            assert_eq!((list.get(stale), list.next(stale), list.previous(stale)), (None, None, None));
            assert_eq!(list.remove(stale), None);
        }
        check_iterator(list.iter().clone(), &values, ends);
        check_iterator(list.handles().clone(), nodes, ends);
        check_iterator((&mut list).into_iter(), &mut values, ends);
        check_iterator(list.into_iter(), values, ends);
    }

    #[test]
    fn lists_compare_as_their_values(values in vec(0..2u8, 0..4), other in vec(0..2u8, 0..4)) {
        let (list, mut other_list) = (List::from_iter(values.clone()), List::new());
        other_list.extend(&other);
        assert!(list.iter().eq(&values) && other_list.iter().eq(&other));
        assert!(list == list.clone());
        assert_eq!([list == other_list, hash_of(&list) == hash_of(&other_list)], [values == other; 2]);
        assert_eq!(list.cmp(&other_list), values.cmp(&other));
        assert_eq!(list.partial_cmp(&other_list), values.partial_cmp(&other));
        assert_eq!(format!("{list:?} {:?}", list.iter()), format!("{values:?} {values:?}"));
    }

    #[test]
    fn relocation_moves_the_array_if_it_is_told_to_and_keeps_the_handles(len in 0..5usize, should_move: bool) {
        let mut list = List::from_iter(0..len);
        let model = Model::from_iter(list.handles().zip(0..len));
        let (mut before, mut after) = (None, None);
        list.relocate(|address| { before = Some(address); should_move });
        list.relocate(|address| { after = Some(address); false });
        assert_eq!((before.is_some(), before != after), (len > 0, len > 0 && should_move));
        check_links(&mut list, &model);
    }
}

#[test]
fn a_handle_from_before_a_clear_names_nothing() {
    let mut list = List::new();
    let old = list.push_back("old");
    list.clear();
    let new = list.push_back("new");
    assert_eq!(old.index(), new.index());
    assert_eq!(list.get(old), None);
    assert_eq!(list, List::from(["new"]));
}
