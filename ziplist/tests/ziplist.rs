//! The ziplist against a `Vec`, its cascading update, and damaged bytes.

mod common;

use kermes_ziplist::{Fault, Item, Ziplist};
use proptest::collection::vec;
use proptest::prelude::*;

proptest! {
    #[test]
    fn agrees_with_a_vec(edits in vec((0..12u8, 0..100usize, common::text()), 0..40)) {
        let (mut ziplist, mut model) = (Ziplist::new(), Vec::new());
        for (kind, at, text) in edits {
            let at = at % (model.len() + 1);
            prop_assert_eq!(ziplist.get(at), model.get(at).map(Item::from));
            prop_assert_eq!(ziplist.contains(&text), model.contains(&text));
            match kind {
                0 | 1 => {
                    ziplist.remove_range(at..at + 2);
                    model.drain(at..model.len().min(at + 2));
                }
                2 => prop_assert_eq!(ziplist.pop_back(), model.pop()),
                3 => {
                    ziplist.retain(|item| item.text_len() != text.len());
                    model.retain(|other| other.len() != text.len());
                }
                _ => {
                    ziplist.insert(at, &text);
                    model.insert(at, text);
                }
            }
            prop_assert_eq!(&Ziplist::from_bytes(ziplist.as_bytes())?, &ziplist);
            prop_assert!(ziplist.iter().eq(model.iter().map(Item::from)));
            prop_assert!(ziplist.iter().rev().eq(model.iter().rev().map(Item::from)));
        }
        prop_assert!(ziplist.into_iter().rev().eq(model.into_iter().rev()));
    }

    #[test]
    fn damage_is_refused_or_harmless(numbers in vec(-20..70_000i64, 0..4), at: usize, byte: u8) {
        let mut bytes = Ziplist::from_iter(numbers).as_bytes().to_vec();
        let at = at % bytes.len();
        bytes[at] = byte;
        if let Ok(ziplist) = Ziplist::from_bytes(bytes) {
            let mut backward: Vec<_> = ziplist.iter().rev().collect();
            backward.reverse();
            prop_assert!(ziplist.iter().eq(backward));
        }
    }
}

#[test]
fn bytes_are_those_of_a_dump() {
    let ziplist = Ziplist::from_iter(["2", "hi", "300"]);
    assert_eq!(
        ziplist.as_bytes(),
        b"\x15\0\0\0\x10\0\0\0\x03\0\0\xF3\x02\x02hi\x04\xC0\x2C\x01\xFF"
    );
}

#[test]
fn growth_cascades_and_shrinking_does_not() {
    let widths =
        |list: &Ziplist| Vec::from_iter(list.entries().map(|entry| entry.previous_size_width));
    let mut ziplist = Ziplist::from_iter([&[b'a'; 250]; 3]);
    assert_eq!(widths(&ziplist), [1, 1, 1]);
    ziplist.push_front(&[b'b'; 251]);
    assert_eq!(widths(&ziplist), [1, 5, 5, 5]);
    ziplist.remove_range(0..1);
    assert_eq!(widths(&ziplist), [1, 5, 5]);
    assert_eq!(ziplist, Ziplist::from_iter([&[b'a'; 250]; 3]), "equality is by items");
    ziplist.insert(1, 7);
    assert_eq!(widths(&ziplist), [1, 1, 5, 5]);
}

#[test]
fn an_error_names_the_entry() {
    let error = Ziplist::from_bytes(*b"\x0F\0\0\0\x0C\0\0\0\x02\0\0\xF3\x03\xF6\xFF").unwrap_err();
    assert_eq!((error.offset(), error.fault()), (12, Fault::WrongBackLength));
}
