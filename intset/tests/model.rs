//! The intset against a `BTreeSet`, and against damaged bytes.

use std::collections::{BTreeSet, HashSet};
use std::ops::{Bound, RangeBounds};

use kermes_intset::IntSet;
use proptest::collection::vec;
use proptest::prelude::*;

fn number() -> impl Strategy<Value = i64> {
    let edges = prop::sample::select(vec![1 << 15, -(1 << 15), 1 << 31, -(1 << 31), i64::MAX]);
    prop_oneof![8 => -20..20i64, 1 => (edges, -1..2i64).prop_map(|(edge, step)| edge.wrapping_add(step))]
}

fn bound() -> impl Strategy<Value = Bound<i64>> {
    let (included, excluded) =
        (number().prop_map(Bound::Included), number().prop_map(Bound::Excluded));
    prop_oneof![included, excluded, Just(Bound::Unbounded)]
}

proptest! {
    #[test]
    fn agrees_with_a_btreeset(start in vec(number(), 0..5), edits in vec((any::<bool>(), number()), 0..100)) {
        let mut set = IntSet::from_iter(start.iter().copied());
        let mut model = BTreeSet::from_iter(start);
        for (insert, number) in edits {
            let width_before = set.width_bytes();
            prop_assert_eq!(set.contains(number), model.contains(&number));
            if insert {
                prop_assert_eq!(set.insert(number), model.insert(number));
            } else {
                prop_assert_eq!(set.remove(number), model.remove(&number));
            }
            prop_assert!(set.width_bytes() >= width_before);
            prop_assert!(set.iter().rev().eq(model.iter().rev().copied()));
            prop_assert_eq!(set.get(3), model.iter().nth(3).copied());
            prop_assert_eq!(&IntSet::from_bytes(set.as_bytes())?, &set);
        }
        set.retain(|member| member % 3 != 0);
        model.retain(|member| member % 3 != 0);
        prop_assert_eq!((set.pop_first(), set.pop_last()), (model.pop_first(), model.pop_last()));
        prop_assert!(set.into_iter().rev().eq(model.into_iter().rev()));
    }

    #[test]
    fn a_range_has_the_members_within_its_bounds(members in vec(number(), 0..20), bounds in (bound(), bound())) {
        let set = IntSet::from_iter(members);
        prop_assert!(set.range(bounds).eq(set.iter().filter(|member| bounds.contains(member))));
    }
}

#[test]
fn bytes_are_those_of_a_dump() {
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
