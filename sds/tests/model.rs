//! `Sds` against `Vec<u8>`, and `Cell` against the parts that it was made of.

use std::collections::HashSet;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::rc::Rc;

use kermes_sds::{Cell, Sds};
use proptest::collection::vec;
use proptest::prelude::*;

#[derive(Debug, Clone)]
enum Edit {
    Append(Vec<u8>),
    Resize(usize, u8),
    Truncate(usize),
    Insert(usize, u8),
    Remove(usize),
    Pop,
    KeepEven,
    SplitOff(usize),
    Shrink,
}

fn edit() -> impl Strategy<Value = Edit> {
    let length = || prop_oneof![0..4usize, 120..300usize, 65_530..65_540usize];
    prop_oneof![
        vec(any::<u8>(), 0..200).prop_map(Edit::Append),
        (length(), any::<u8>()).prop_map(|(length, filler)| Edit::Resize(length, filler)),
        length().prop_map(Edit::Truncate),
        (length(), any::<u8>()).prop_map(|(index, byte)| Edit::Insert(index, byte)),
        length().prop_map(Edit::Remove),
        length().prop_map(Edit::SplitOff),
        Just(Edit::Pop),
        Just(Edit::KeepEven),
        Just(Edit::Shrink),
    ]
}

proptest! {
    #[test]
    fn sds_agrees_with_vec(edits in vec(edit(), 0..30)) {
        let (mut string, mut model) = (Sds::new(), Vec::new());
        for edit in edits {
            match edit {
                Edit::Append(bytes) => { string.extend_from_slice(&bytes); model.extend(bytes) }
                Edit::Resize(length, filler) => { string.resize(length, filler); model.resize(length, filler) }
                Edit::Truncate(length) => { string.truncate(length); model.truncate(length) }
                Edit::Insert(at, byte) => { let at = at.min(model.len()); string.insert(at, byte); model.insert(at, byte) }
                Edit::Remove(at) if at < model.len() => prop_assert_eq!(string.remove(at), model.remove(at)),
                Edit::Remove(_) | Edit::Pop => prop_assert_eq!(string.pop(), model.pop()),
                Edit::KeepEven => { string.retain(|byte| byte % 2 == 0); model.retain(|byte| byte % 2 == 0) }
                Edit::SplitOff(at) => { let at = at.min(model.len()); prop_assert_eq!(string.split_off(at), model.split_off(at)) }
                Edit::Shrink => { string.shrink_to_fit(); prop_assert_eq!(string.capacity(), model.len()) }
            }
            prop_assert!(string == model && string.clone() == model);
        }
        prop_assert!(Sds::from_iter(string.into_iter().rev()).iter().eq(model.iter().rev()));
    }

    #[test]
    fn cell_returns_its_parts(key_len in 0..300usize, value_len in prop_oneof![0..300usize, 16_380..16_390usize], has_payload: bool) {
        let (key, value, counted) = (vec![b'k'; key_len], vec![b'v'; value_len], Rc::new(()));
        let payload = has_payload.then(|| (u128::MAX, counted.clone()));
        let (front, back) = value.split_at(value_len / 3);
        let mut cell = Cell::from_parts(counted.clone(), &key, &[front, back], payload.clone());
        let copy = cell.clone();
        prop_assert_eq!(&copy, &cell);
        cell.value_mut().fill(0);
        prop_assert_eq!((cell.key(), cell.payload()), (&key[..], payload.as_ref()));
        prop_assert!(cell.payload().is_none_or(|at| std::ptr::from_ref(at).is_aligned()));
        prop_assert_eq!(copy.value(), value);
        prop_assert_eq!(&copy.into_parts().1, &payload);
        drop((cell, payload));
        prop_assert_eq!(Rc::strong_count(&counted), 1);
    }
}

#[test]
fn growth_doubles_below_a_megabyte_and_adds_one_above() {
    let mut string = Sds::new();
    string.resize(500, 0);
    assert_eq!(string.capacity(), 500);
    string.resize(1000, 0);
    assert_eq!(string.capacity(), 2000);
    string.resize(3 << 20, 0);
    assert_eq!(string.capacity(), 4 << 20);
    string.clear();
    assert_eq!(string.capacity(), 4 << 20);
}

#[test]
fn headers_are_small() {
    assert_eq!(Sds::from("abc").allocation_size(), 6);
    assert_eq!(Cell::<[u8; 4], String>::new([0; 4], &[0; 16], &[0; 16]).allocation_size(), 38);
}

#[test]
fn a_set_of_strings_is_asked_with_a_slice() {
    let set = HashSet::from([Sds::from(b"key")]);
    assert!(set.contains(b"key".as_slice()) && !set.contains(b"other".as_slice()));
}

#[test]
fn a_size_that_overflows_panics_and_changes_nothing() {
    let mut string = Sds::from("abc");
    assert!(catch_unwind(AssertUnwindSafe(|| string.reserve(usize::MAX))).is_err());
    assert!(catch_unwind(AssertUnwindSafe(|| string.resize(usize::MAX - 9, 0))).is_err());
    assert_eq!(string, "abc");
}

#[test]
fn a_head_that_panics_in_drop_does_not_leak_the_payload() {
    struct Bomb;
    impl Drop for Bomb {
        fn drop(&mut self) {
            panic!("dropped");
        }
    }
    let counted = Rc::new(());
    let cell = Cell::from_parts(Bomb, b"key", &[], Some(counted.clone()));
    assert!(catch_unwind(AssertUnwindSafe(|| drop(cell))).is_err());
    assert_eq!(Rc::strong_count(&counted), 1);
}
