//! `Sds` against `Vec<u8>`, and `Cell` against the parts that it was made of.

use std::borrow::{Borrow, BorrowMut};
use std::collections::{HashSet, VecDeque};
use std::fmt::Debug;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher, Hash};
use std::io::Write;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::rc::Rc;

use kermes_sds::{Cell, Sds};
use proptest::collection::vec;
use proptest::prelude::*;

const MEGABYTE: usize = 1 << 20;

/// What a string must hold, and the room that the book's rules give it.
#[derive(Default)]
struct Model {
    bytes: Vec<u8>,
    capacity: usize,
}

impl Model {
    fn make_room(&mut self, needed: usize) {
        if needed > self.capacity {
            self.capacity = if needed < MEGABYTE { 2 * needed } else { needed + MEGABYTE };
        }
    }
}

fn edit(string: &mut Sds, model: &mut Model, kind: u8, length: usize, byte: u8) {
    let (at, bytes) = (length % (model.bytes.len() + 1), &mut model.bytes);
    match kind {
        0 | 1 => {
            let added = Vec::from_iter((0..length % 300).map(|index| index as u8 ^ byte));
            match byte % 3 {
                0 => string.extend_from_slice(&added),
                1 => string.extend(&added),
                _ => assert_eq!(string.write(&added).unwrap(), added.len()),
            }
            bytes.extend(added);
        }
        2 => {
            if bytes.is_empty() {
                model.capacity = model.capacity.max(length);
            }
            string.resize(length, byte);
            bytes.resize(length, byte);
        }
        3 => {
            string.truncate(length);
            bytes.truncate(length);
        }
        4 => {
            string.insert(at, byte);
            bytes.insert(at, byte);
        }
        5 if at < bytes.len() => assert_eq!(string.remove(at), bytes.remove(at)),
        6 => assert_eq!(string.pop(), bytes.pop()),
        7 if bytes.len() < 1000 => {
            string.retain(|other| other % 3 != byte % 3);
            bytes.retain(|other| other % 3 != byte % 3);
        }
        8 => assert_eq!(string.split_off(at).as_slice(), bytes.split_off(at)),
        9 => {
            string.shrink_to_fit();
            model.capacity = bytes.len();
        }
        10 => {
            string.clear();
            bytes.clear();
        }
        _ => {
            string.reserve(length);
            model.make_room(model.bytes.len() + length);
        }
    }
    model.make_room(model.bytes.len());
}

/// Lengths around those at which the header gets wider.
fn length() -> impl Strategy<Value = usize> {
    prop_oneof![2 => 0..4usize, 4 => 0..300usize, 1 => 65_530..65_540usize]
}

/// The bytes that a length takes at seven bits a byte.
fn varint_size(number: usize) -> usize {
    (1..).find(|bytes| number < 1 << (7 * bytes)).unwrap()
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
    fn sds_agrees_with_vec(edits in vec((0..12u8, length(), any::<u8>()), 0..40)) {
        let (mut string, mut model) = (Sds::new(), Model::default());
        for (kind, length, byte) in edits {
            edit(&mut string, &mut model, kind, length, byte);
            assert!(string.as_slice() == model.bytes && string.clone().as_slice() == model.bytes);
            assert_eq!(string.capacity(), model.capacity, "only shrink_to_fit gives room back");
        }
    }

    #[test]
    fn growth_doubles_below_a_megabyte_and_adds_one_above(needed in prop_oneof![2..300usize, 2..3 * MEGABYTE]) {
        let (mut string, mut model) = (Sds::from("a"), Model::default());
        string.reserve(needed - 1);
        model.make_room(needed);
        assert_eq!(string.capacity(), model.capacity);
        string.reserve(model.capacity - 1);
        assert_eq!(string.capacity(), model.capacity, "room that is enough is not added to");
    }

    #[test]
    fn a_string_behaves_as_its_bytes(mut bytes in vec(0..3u8, 0..5), other in vec(0..3u8, 0..3), ends: u64) {
        let (mut string, other_string) = (Sds::from(bytes.clone()), Sds::from_iter(other.clone()));
        assert_eq!((other_string.as_slice(), other_string.capacity()), (&other[..], other.len()));
        assert!(string == bytes && string == string.clone());
        assert_eq!(string == other_string, bytes == other);
        assert_eq!(string.partial_cmp(&other_string), bytes.partial_cmp(&other));
        assert_eq!(hash_of(&string), hash_of(&bytes));
        assert_eq!(format!("{string:?}"), format!("b\"{}\"", bytes.escape_ascii()));
        assert_eq!((string.as_ref(), string.borrow()), (&bytes[..], &bytes[..]));

        string.as_mut().reverse();
        BorrowMut::<[u8]>::borrow_mut(&mut string).reverse();
        (&mut string).into_iter().chain(&mut bytes).for_each(|byte| *byte += 7);
        check_iterator((&string).into_iter(), &bytes, ends);
        check_iterator(string.clone().into_iter(), bytes.clone(), ends);
        assert_eq!(Vec::from(string), bytes);
    }

    #[test]
    fn cell_returns_its_parts(key_len in 0..200usize, value_len in prop_oneof![0..200usize, 16_380..16_390usize], has_payload: bool) {
        let (key, value, counted) = (vec![b'k'; key_len], vec![b'v'; value_len], Rc::new(()));
        let mut payload = has_payload.then(|| (u128::MAX, counted.clone()));
        let (front, back) = value.split_at(value_len / 3);
        let mut cell = Cell::from_parts((1u64, counted.clone()), &key, &[front, back], payload.clone());
        let lengths = if key_len.max(value_len) < 128 { 0 } else { varint_size(2 * key_len) + varint_size(value_len) };
        let strings_end = 16 + lengths + key_len + value_len;
        let size = if has_payload { strings_end.next_multiple_of(16) + 32 } else { strings_end };
        assert_eq!(cell.allocation_size(), size);
        assert!(cell.payload().is_none_or(|at| std::ptr::from_ref(at).is_aligned()));

        let copy = cell.clone();
        assert!(copy == cell && hash_of(&copy) == hash_of(&cell));
        assert_eq!((copy.key(), copy.value(), copy.payload()), (&key[..], &value[..], payload.as_ref()));
        cell.head_mut().0 = 2;
        cell.value_mut().fill(0);
        cell.payload_mut().into_iter().chain(&mut payload).for_each(|payload| payload.0 = 3);
        assert_eq!((cell.head().0, cell.key(), cell.value()), (2, &key[..], &vec![0; value_len][..]));
        assert_eq!(&cell.into_parts().1, &payload);
        drop((copy, payload));
        assert_eq!(Rc::strong_count(&counted), 1);
    }
}

#[test]
fn cells_are_equal_if_all_their_parts_are_and_pointers_if_their_cell_is_the_same() {
    let cell = |bits: u8| {
        let payload = (bits & 8 != 0).then_some(9u8);
        Cell::from_parts(bits & 1, &[b'a' + (bits & 2)], &[&[b'a' + (bits & 4)]], payload)
    };
    let cells = Vec::from_iter((0..16).map(cell));
    for (one, bits) in cells.iter().zip(0..) {
        assert_eq!(one.as_ptr().address(), std::ptr::from_ref(one.head()));
        assert_eq!(format!("{:?}", one.as_ptr()), format!("{:?}", one.as_ptr().address()));
        for (other, other_bits) in cells.iter().zip(0..) {
            let is_same = bits == other_bits;
            assert_eq!([one == other, hash_of(one) == hash_of(other)], [is_same; 2]);
            let (one, other) = (one.as_ptr(), other.as_ptr());
            assert_eq!([one == other, hash_of(one) == hash_of(other)], [is_same; 2]);
        }
    }
    let printed = r#"Cell { head: 1, key: b"c", value: b"e", payload: Some(9) }"#;
    assert_eq!(format!("{:?}", cells[15]), printed);
}

#[test]
fn a_cell_finds_its_strings_wherever_their_lengths_are() {
    for key_len in [0, 1, 63, 64, 127, 128] {
        for value_len in [0, 1, 127, 128] {
            let (key, value) = (vec![b'k'; key_len], vec![b'v'; value_len]);
            let cell: Cell = Cell::new((), &key, &value);
            assert_eq!((cell.key(), cell.value()), (&key[..], &value[..]));
        }
    }
}

#[test]
fn headers_are_small() {
    for (capacity, header_size) in [(0, 0), (1, 3), (255, 3), (256, 5), (65_535, 5), (65_536, 9)] {
        assert_eq!(Sds::with_capacity(capacity).allocation_size(), header_size + capacity);
    }
    assert_eq!(Cell::<[u8; 4], String>::new([0; 4], &[0; 16], &[0; 16]).allocation_size(), 36);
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
