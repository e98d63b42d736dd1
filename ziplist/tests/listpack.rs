//! The listpack against a `Vec`, and against damaged bytes.

mod common;

use std::cell::Cell;
use std::collections::HashSet;
use std::panic::{AssertUnwindSafe, catch_unwind};

use common::text;
use kermes_ziplist::{Fault, Item, Listpack, ListpackView};
use proptest::collection::vec;
use proptest::prelude::*;

fn edit(listpack: &mut Listpack, model: &mut Vec<Vec<u8>>, kind: u8, at: usize, texts: &[Vec<u8>]) {
    let at = at % (model.len() + 1);
    let position = listpack.boundary(at);
    match kind {
        0 | 1 => {
            listpack.insert_many(position, texts);
            model.splice(at..at, texts.iter().cloned());
        }
        2 => {
            listpack.insert(position, &texts[0]);
            model.insert(at, texts[0].clone());
        }
        3 if at < model.len() => {
            listpack.replace(position, &texts[0]);
            model[at] = texts[0].clone();
        }
        4 => {
            listpack.remove_range(at..at + texts.len());
            model.drain(at..model.len().min(at + texts.len()));
        }
        5 => {
            listpack.retain(|item| item.text_len() != texts[0].len());
            model.retain(|text| text.len() != texts[0].len());
        }
        6 => assert_eq!(listpack.pop_back(), model.pop()),
        7 => assert_eq!(listpack.pop_front(), (!model.is_empty()).then(|| model.remove(0))),
        8 => {
            listpack.truncate(at + 5);
            model.truncate(at + 5);
        }
        _ => {
            let mut tail = listpack.split_off(position);
            tail.append(listpack);
            *listpack = tail;
            model.rotate_left(at);
        }
    }
}

proptest! {
    #[test]
    fn agrees_with_a_vec(edits in vec((0..10u8, 0..100usize, vec(text(), 1..4)), 0..30)) {
        let (mut listpack, mut model) = (Listpack::new(), Vec::new());
        for (kind, at, texts) in edits {
            edit(&mut listpack, &mut model, kind, at, &texts);
            prop_assert!(ListpackView::from_bytes(listpack.as_bytes())?.as_bytes() == Listpack::from_iter(&model).as_bytes());
            prop_assert_eq!(listpack.len(), model.len());
            prop_assert!(listpack.iter().map(Item::to_vec).eq(model.iter().cloned()));
            prop_assert!(listpack.iter().rev().eq(model.iter().rev().map(Item::from)));
            let found = model.iter().step_by(2).position(|text| *text == texts[0]);
            prop_assert_eq!(listpack.find(&texts[0], 2), found.and_then(|pair| listpack.seek(pair * 2)));
        }
        prop_assert!(Listpack::from_iter(listpack.into_iter().rev()).into_iter().eq(model.into_iter().rev()));
    }

    #[test]
    fn an_integer_is_a_text_that_prints_back(text in text()) {
        let parsed = str::from_utf8(&text).ok().and_then(|text| text.parse::<i64>().ok());
        let item = Item::new(&text);
        prop_assert_eq!(item.to_int(), parsed.filter(|number| number.to_string().as_bytes() == text));
        prop_assert_eq!(item.text_len(), text.len());
        prop_assert_eq!(item, Item::Bytes(&text));
    }

    #[test]
    fn damage_is_refused_or_harmless(texts in vec("[0-9]{0,12}|a{0,3}", 0..5), damage in vec(any::<(usize, u8)>(), 1..3)) {
        let mut bytes = Listpack::from_iter(texts.iter().map(String::as_str)).as_bytes().to_vec();
        for (at, byte) in damage {
            let at = at % bytes.len();
            bytes[at] = byte;
        }
        if let Ok(view) = ListpackView::from_bytes(&bytes) {
            prop_assert_eq!(view.iter().count(), view.len());
            prop_assert_eq!(view.iter().rev().count(), view.len());
        }
    }
}

#[test]
fn bytes_are_those_of_a_dump() {
    let listpack = Listpack::from_iter(["hi", "5", "-1", "70000"]);
    assert_eq!(
        listpack.as_bytes(),
        b"\x15\0\0\0\x04\0\x82hi\x03\x05\x01\xDF\xFF\x02\xF2\x70\x11\x01\x04\xFF"
    );
}

#[test]
fn an_error_names_the_entry() {
    let error = Listpack::from_bytes(*b"\x0B\0\0\0\x02\0\x05\x01\x85a\xFF").unwrap_err();
    assert_eq!((error.offset(), error.fault()), (8, Fault::EntryTooLong));
}

#[test]
fn a_number_stored_as_a_string_is_found() {
    let view = ListpackView::from_bytes(b"\x0A\0\0\0\x01\0\x817\x02\xFF").unwrap();
    assert_eq!(view.find(7, 1), Some(view.start()));
    assert!(HashSet::from([Listpack::from_iter([7])]).contains(view));
}

#[test]
fn counts_past_what_the_header_holds() {
    let mut listpack = Listpack::from_iter(0..65_534i64);
    listpack.extend([1i64, 2, 3]);
    assert_eq!((listpack.len(), listpack.get(65_536)), (65_537, Some(Item::Int(3))));
    listpack.remove_range(0..10);
    assert_eq!(listpack.as_bytes()[4..6], 65_527u16.to_le_bytes());
}

#[test]
fn an_iterator_that_differs_from_its_clone_leaves_a_whole_list() {
    let insert = |second_time: fn() -> Option<&'static str>| {
        let (mut listpack, calls) = (Listpack::from_iter(["a", "z"]), Cell::new(0));
        let last = || if calls.replace(1) == 0 { Some("c") } else { second_time() };
        let items =
            [true, false].into_iter().filter_map(|first| if first { Some("b") } else { last() });
        let position = listpack.boundary(1);
        _ = catch_unwind(AssertUnwindSafe(|| listpack.insert_many(position, items)));
        assert_eq!(listpack.as_bytes(), Listpack::from_iter(["a", "b", "z"]).as_bytes());
    };
    insert(|| None);
    insert(|| Some("longer"));
    insert(|| panic!("the iterator gave up"));
}
