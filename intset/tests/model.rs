//! The intset against a `BTreeSet`, and against damaged bytes.

use std::collections::{BTreeSet, HashSet, VecDeque};
use std::fmt::Debug;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher, Hash};
use std::ops::{Bound, RangeBounds};

use kermes_intset::IntSet;
use proptest::collection::vec;
use proptest::prelude::*;

/// The numbers on both sides of each width's two ends.
fn edges() -> Vec<i64> {
    let ends = [1 << 15, -(1 << 15), 1 << 31, -(1 << 31), i64::MIN];
    ends.into_iter().flat_map(|end: i64| [end.wrapping_sub(1), end]).collect()
}

fn number() -> impl Strategy<Value = i64> {
    prop_oneof![8 => -20..20i64, 1 => prop::sample::select(edges())]
}

fn width_of(number: i64) -> usize {
    match (i16::try_from(number), i32::try_from(number)) {
        (Ok(_), _) => 2,
        (_, Ok(_)) => 4,
        _ => 8,
    }
}

/// The bytes that a dump has for these members at this width.
fn dump(members: &BTreeSet<i64>, width: usize) -> Vec<u8> {
    let mut bytes = [width as u32, members.len() as u32].map(u32::to_le_bytes).concat();
    for member in members {
        bytes.extend_from_slice(&member.to_le_bytes()[..width]);
    }
    bytes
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

fn bound() -> impl Strategy<Value = Bound<i64>> {
    let (included, excluded) =
        (number().prop_map(Bound::Included), number().prop_map(Bound::Excluded));
    prop_oneof![included, excluded, Just(Bound::Unbounded)]
}

proptest! {
    #[test]
    fn agrees_with_a_btreeset(edits in vec((0..20u8, number()), 0..80), ends: u64) {
        let (mut set, mut model, mut width) = (IntSet::default(), BTreeSet::new(), 2);
        for (kind, number) in edits {
            assert_eq!(set.contains(number), model.contains(&number));
            match kind {
                0 => assert_eq!(set.pop_first(), model.pop_first()),
                1 => assert_eq!(set.pop_last(), model.pop_last()),
                2 => {
                    set.retain(|member| member % 7 != number % 7);
                    model.retain(|member| member % 7 != number % 7);
                }
                3 => {
                    set.extend(&[number, 0, number]);
                    model.extend([number, 0]);
                }
                4..9 => assert_eq!(set.remove(number), model.remove(&number)),
                _ => assert_eq!(set.insert(number), model.insert(number)),
            }
            // It is the width of the widest member that the set ever had.
            width = model.iter().copied().map(width_of).fold(width, usize::max);
            assert_eq!((set.width_bytes(), set.as_bytes()), (width, &dump(&model, width)[..]));
            assert_eq!((set.len(), set.is_empty()), (model.len(), model.is_empty()));
            assert_eq!((set.first(), set.last()), (model.first().copied(), model.last().copied()));
            assert_eq!(set.get(3), model.iter().nth(3).copied());
            assert_eq!(IntSet::from_bytes(set.as_bytes())?.as_bytes(), set.as_bytes());
        }
        check_iterator((&set).into_iter(), model.clone(), ends);
        check_iterator(set.clone().into_iter(), model, ends);
    }

    #[test]
    fn sets_compare_as_their_members(members in vec(0..2i64, 0..4), others in vec(0..2i64, 0..4)) {
        let (set, other) = (IntSet::from_iter(members.clone()), IntSet::from_iter(others.clone()));
        let (model, other_model) = (BTreeSet::from_iter(members), BTreeSet::from_iter(others));
        assert!(set.iter().eq(model.iter().copied()) && set == set.clone());
        assert_eq!([set == other, hash_of(&set) == hash_of(&other)], [model == other_model; 2]);
        assert_eq!(set.partial_cmp(&other), model.partial_cmp(&other_model));
        assert_eq!(format!("{set:?} {:?}", set.iter()), format!("{model:?} {:?}", Vec::from_iter(&model)));
    }

    #[test]
    fn a_member_out_of_order_is_refused_at_its_offset(len in 2..9i64, at: usize, width_log in 1..4usize, drop in 1..3u8) {
        let (width, index) = (1 << width_log, 1 + at % (len as usize - 1));
        let mut bytes = dump(&BTreeSet::from_iter(10..10 + len), width);
        bytes[8 + index * width] -= drop;
        assert_eq!(IntSet::from_bytes(bytes).unwrap_err().offset(), 8 + index * width);
    }

    #[test]
    fn a_range_has_the_members_within_its_bounds(members in vec(number(), 0..20), bounds in (bound(), bound())) {
        let set = IntSet::from_iter(members);
        prop_assert!(set.range(bounds).eq(set.iter().filter(|member| bounds.contains(member))));
    }
}

#[test]
fn bytes_are_those_of_a_dump() {
    for first in edges().into_iter().chain([0]) {
        for second in edges() {
            let mut set = IntSet::from([-2, 5, first]);
            set.insert(second);
            let width = width_of(first).max(width_of(second));
            assert_eq!(set.as_bytes(), dump(&BTreeSet::from([-2, 5, first, second]), width));
        }
    }
    let mut set = IntSet::from_iter([5, -2]);
    assert_eq!(set.as_bytes(), b"\x02\0\0\0\x02\0\0\0\xFE\xFF\x05\0");
    set.insert(32_768);
    assert_eq!(set.as_bytes(), b"\x04\0\0\0\x03\0\0\0\xFE\xFF\xFF\xFF\x05\0\0\0\0\x80\0\0");
}

#[test]
fn an_error_names_the_place() {
    let offset = |bytes: &[u8]| IntSet::from_bytes(bytes).unwrap_err().offset();
    assert_eq!(offset(b"\x02\0\0"), 0);
    assert_eq!(offset(b"\x03\0\0\0\0\0\0\0"), 0);
    assert_eq!(offset(b"\x08\0\0\0\xFF\xFF\xFF\xFF"), 4);
    assert_eq!(offset(b"\x02\0\0\0\x02\0\0\0\x05\0\x05\0"), 10);
}

#[test]
fn sets_of_different_widths_are_equal_and_hash_alike() {
    let mut wide = IntSet::from([1 << 40]);
    wide.clear();
    wide.extend([2, 1]);
    assert_eq!(wide.width_bytes(), 8);
    assert!(HashSet::from([IntSet::from([1, 2])]).contains(&wide));
}
