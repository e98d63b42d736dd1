//! The listpack against a `Vec`, and against damaged bytes.

mod checks;
mod common;

use std::cell::Cell;
use std::collections::HashSet;
use std::panic::{AssertUnwindSafe, catch_unwind};

use checks::{check_iterator, fits, hash_of, number_of, range_near, remove_range};
use common::text;
use kermes_ziplist::{Fault, Item, Listpack, ListpackView};
use proptest::collection::vec;
use proptest::prelude::*;

/// The format's entry for a text.
fn entry_of(text: &[u8]) -> Vec<u8> {
    let mut entry = match (number_of(text), text.len()) {
        (Some(number @ 0..128), _) => vec![number as u8],
        (Some(number), _) if fits(number, 13) => {
            (0xC000 | number as u16 & 0x1FFF).to_be_bytes().into()
        }
        (Some(number), _) => {
            let mut kinds = [2, 3, 4, 8].into_iter().zip(0xF1..);
            let (width, mark) = kinds.find(|&(width, _)| fits(number, 8 * width)).unwrap();
            [&[mark], &number.to_le_bytes()[..width as usize]].concat()
        }
        (None, len @ ..64) => [&[0x80 + len as u8], text].concat(),
        (None, len @ ..4096) => [&(0xE000 + len as u16).to_be_bytes(), text].concat(),
        (None, len) => [&[0xF0][..], &(len as u32).to_le_bytes(), text].concat(),
    };
    let size = entry.len();
    let width = 1 + [128, 16_383, 2_097_151].iter().filter(|&&edge| size >= edge).count();
    for place in (0..width).rev() {
        let more_to_the_left = if place + 1 < width { 0x80 } else { 0 };
        entry.push((size >> (7 * place)) as u8 & 0x7F | more_to_the_left);
    }
    entry
}

fn dump(count: usize, entries: &[u8]) -> Vec<u8> {
    let size = entries.len() as u32 + 7;
    [&size.to_le_bytes()[..], &(count as u16).to_le_bytes(), entries, &[0xFF]].concat()
}

fn dump_of(texts: &[Vec<u8>]) -> Vec<u8> {
    dump(texts.len(), &Vec::from_iter(texts.iter().map(|text| entry_of(text))).concat())
}

fn fault_of(bytes: &[u8]) -> (usize, Fault) {
    let Err(error) = Listpack::from_bytes(bytes) else { panic!("{bytes:?} is accepted") };
    (error.offset(), error.fault())
}

fn edit(list: &mut Listpack, model: &mut Vec<Vec<u8>>, kind: u8, number: usize, texts: &[Vec<u8>]) {
    let at = number % (model.len() + 1);
    let (position, end) = (list.boundary(at), model.len().min(at + texts.len()));
    match kind {
        0..3 => {
            list.insert_many(position, texts);
            model.splice(at..at, texts.iter().cloned());
        }
        3 => {
            list.insert(position, &texts[0]);
            model.insert(at, texts[0].clone());
        }
        4 => {
            list.push_front(&texts[0]);
            list.push_back(Item::Bytes(&texts[0]));
            model.insert(0, texts[0].clone());
            model.push(texts[0].clone());
        }
        5 | 6 if at < model.len() => {
            list.replace(position, &texts[0]);
            model[at] = texts[0].clone();
        }
        7 => {
            list.remove_range(range_near(at, number));
            remove_range(model, range_near(at, number));
        }
        8 => assert_eq!(
            list.remove_between(position, list.boundary(end)),
            model.drain(at..end).len()
        ),
        9 => {
            list.retain(|item| item.text_len() % 3 != number % 3);
            model.retain(|text| text.len() % 3 != number % 3);
        }
        10 => assert_eq!(list.pop_back(), model.pop()),
        11 => assert_eq!(list.pop_front(), (!model.is_empty()).then(|| model.remove(0))),
        12 => {
            list.truncate(at + 1);
            model.truncate(at + 1);
        }
        _ => {
            let mut tail = list.split_off(position);
            tail.append(list);
            *list = tail;
            model.rotate_left(at);
        }
    }
}

/// Each way of reaching an item leads to its offset and its text.
fn check_positions(list: &Listpack, model: &[Vec<u8>]) {
    let (mut offset, mut previous, mut items) = (6, None, list.iter());
    for (index, text) in model.iter().enumerate() {
        let position = list.seek(index).unwrap();
        assert_eq!((position.offset(), list.before(position)), (offset, previous));
        assert_eq!([items.front_position(), list.advance(list.start(), index)], [position; 2]);
        assert_eq!([items.next(), list.get(index)].map(|it| it.unwrap().to_vec()), [&text[..]; 2]);
        assert_eq!(Listpack::entry_size(text), entry_of(text).len());
        (offset, previous) = (offset + entry_of(text).len(), Some(position));
    }
    assert_eq!((list.size_bytes(), list.seek(model.len())), (offset + 1, None));
    assert_eq!([items.back_position(), list.advance(list.start(), 1000)], [list.end(); 2]);
}

proptest! {
    #[test]
    fn agrees_with_a_vec(edits in vec((0..14u8, 0..1000usize, vec(text(), 1..4)), 0..24), ends: u64) {
        let (mut list, mut model) = (Listpack::new(), Vec::new());
        for (kind, number, texts) in edits {
            edit(&mut list, &mut model, kind, number, &texts);
            assert!(list.as_bytes() == dump_of(&model), "the bytes depend only on the items");
            assert_eq!((list.len(), list.is_empty()), (model.len(), model.is_empty()));
            let stride = 1 + number % 3;
            let found = model.iter().step_by(stride).position(|text| *text == texts[0]);
            assert_eq!(list.find(&texts[0], stride), found.and_then(|nth| list.seek(nth * stride)));
            assert_eq!(list.contains(&texts[0]), model.contains(&texts[0]));
        }
        check_positions(&list, &model);
        let bytes = dump_of(&model);
        let view = ListpackView::from_bytes(&bytes)?;
        assert!(view.to_owned().as_bytes() == Listpack::from_iter(&model).as_bytes());
        let items = || model.iter().map(Item::from);
        assert_eq!((view.first(), view.last()), (items().next(), items().next_back()));
        check_iterator(view.into_iter(), items(), ends);
        assert!((&list).into_iter().eq(items()));
        check_iterator(list.clone().into_iter(), model.clone(), ends);
        assert_eq!(list.clone().into_iter().len(), model.len());
        assert_eq!(format!("{:?}", list.as_ref().iter()), format!("{:?}", Vec::from_iter(items())));
        let even = Listpack::from_iter(&model[..model.len() / 2 * 2]);
        check_iterator(even.pairs(), items().step_by(2).zip(items().skip(1).step_by(2)), ends);
        list.clear();
        assert_eq!((list.as_bytes(), Listpack::EMPTY_SIZE), (&dump_of(&[])[..], 7));
    }

    #[test]
    fn an_integer_is_a_text_that_prints_back(texts in vec(text(), 12)) {
        for (text, other) in texts.iter().zip(texts.iter().skip(1).chain([&b"1".to_vec()])) {
            let (item, number) = (Item::new(text), number_of(text));
            assert_eq!(matches!(item, Item::Int(_)), number.is_some());
            let printed = number.map_or(format!("\"{}\"", text.escape_ascii()), |it| it.to_string());
            assert_eq!(format!("{item:?}"), printed);
            assert_eq!(item.to_string(), String::from_utf8_lossy(text));
            for same in [item, Item::Bytes(text)] {
                assert_eq!((same.to_int(), same.text_len(), same.text().as_ref()), (number, text.len(), &text[..]));
                assert_eq!([same == item, item == same, same.eq(&text.as_slice()), same.text() == item.text()], [true; 4]);
                assert_eq!([hash_of(same), hash_of(same.text())], [hash_of(text); 2]);
                let answers = [same == Item::new(other), same.eq(&other.as_slice()), same.text() == Item::new(other).text()];
                assert_eq!(answers, [text == other; 3]);
            }
        }
    }

    #[test]
    fn an_entry_that_is_cut_or_misstates_its_size_is_refused_at_its_offset(texts in vec(text(), 8)) {
        for text in texts {
            let mut entries = [entry_of(b"first"), entry_of(&text)].concat();
            for end in (8..entries.len().min(16)).chain([entries.len() - 1]) {
                assert_eq!(fault_of(&dump(2, &entries[..end])), (13, Fault::EntryTooLong));
            }
            *entries.last_mut().unwrap() ^= 1;
            assert_eq!(fault_of(&dump(2, &entries)), (13, Fault::WrongBackLength));
        }
    }

    #[test]
    fn damage_is_refused_or_harmless(texts in vec(text(), 0..4), damage in vec(any::<(usize, u8)>(), 1..3)) {
        let mut bytes = dump_of(&texts);
        for (at, byte) in damage {
            let at = at % bytes.len();
            bytes[at] = byte;
        }
        if let Ok(view) = ListpackView::from_bytes(&bytes) {
            prop_assert_eq!(view.iter().take(bytes.len()).count(), view.len());
            prop_assert_eq!(view.iter().rev().take(bytes.len()).count(), view.len());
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
fn entries_at_the_edges_of_the_back_length_are_walked_both_ways() {
    for len in [125, 126, 16_377, 16_378, 2_097_145, 2_097_146] {
        let model = [vec![b'x'; len], b"last".to_vec()];
        let list = Listpack::from_bytes(dump_of(&model)).unwrap();
        assert_eq!(list.before(list.boundary(1)), Some(list.start()));
        assert_eq!(list.after(list.start()).offset(), 6 + Listpack::entry_size(&model[0]));
    }
}

#[test]
fn an_error_names_the_entry() {
    assert_eq!(fault_of(b"\x06\0\0\0\0\xFF"), (0, Fault::TooShort));
    assert_eq!(fault_of(b"\x08\0\0\0\0\0\xFF"), (0, Fault::WrongSize));
    assert_eq!(fault_of(b"\x07\0\0\0\0\0\0"), (6, Fault::MissingEnd));
    assert_eq!(fault_of(&dump(2, b"\x05\x01")), (4, Fault::WrongCount));
    assert_eq!(fault_of(&dump(2, b"\x05\x01\xF5\x01")), (8, Fault::UnknownEncoding));
}

#[test]
fn a_longer_encoding_than_the_shortest_is_read() {
    for entry in [&b"\xE0\0\x02"[..], b"\xF0\0\0\0\0\x05"] {
        let list = Listpack::from_bytes(dump(1, entry)).unwrap();
        assert_eq!(list.first(), Some(Item::Bytes(b"")));
    }
}

#[test]
fn positions_that_are_reversed_or_past_the_end_panic_and_change_nothing() {
    let (mut list, far) = (Listpack::from_iter(["a"]), Listpack::from_iter(["long"; 9]).end());
    let (start, end) = (list.start(), list.end());
    assert!(catch_unwind(AssertUnwindSafe(|| list.remove_between(end, start))).is_err());
    assert!(catch_unwind(AssertUnwindSafe(|| list.insert(far, "b"))).is_err());
    assert_eq!(list.as_bytes(), dump_of(&[b"a".to_vec()]));
}

#[test]
fn a_search_tells_apart_texts_that_end_alike() {
    let texts = ["ab", "b", "cb", "ac", "cab"];
    let list = Listpack::from_iter(texts);
    assert!(texts.iter().zip(0..).all(|(&text, index)| list.find(text, 1) == list.seek(index)));
}

#[test]
fn a_number_stored_as_a_string_is_found() {
    let view = ListpackView::from_bytes(b"\x0A\0\0\0\x01\0\x817\x02\xFF").unwrap();
    assert_eq!(view.find(7, 1), Some(view.start()));
    assert!(HashSet::from([Listpack::from_iter([7])]).contains(view));
}

#[test]
fn counts_past_what_the_header_holds() {
    let declared = |list: &Listpack| u16::from_le_bytes([list.as_bytes()[4], list.as_bytes()[5]]);
    let mut listpack = Listpack::from_bytes(dump(65_534, &b"\0\x01".repeat(65_534))).unwrap();
    listpack.extend([1i64, 2]);
    listpack.push_back(3);
    assert_eq!((listpack.len(), declared(&listpack)), (65_537, u16::MAX));
    assert_eq!(listpack.get(65_536), Some(Item::Int(3)));
    listpack.remove_range(0..10);
    assert_eq!(declared(&listpack), 65_527);
    // Redis does not count again after a removal, so a short list may say that it does not know.
    assert_eq!(declared(&Listpack::from_bytes(dump(65_535, b"\0\x01")).unwrap()), 1);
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
