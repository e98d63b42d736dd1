//! The ziplist against a `Vec`, its cascading update, and damaged bytes.

mod checks;
mod common;

use checks::{check_iterator, fits, hash_of, number_of, range_near, remove_range};
use common::text;
use kermes_ziplist::{Fault, Item, Ziplist};
use proptest::collection::vec;
use proptest::prelude::*;

/// The format's encoding and payload for a text.
fn body_of(text: &[u8]) -> Vec<u8> {
    match (number_of(text), text.len()) {
        (Some(number @ 0..13), _) => vec![0xF1 + number as u8],
        (Some(number), _) => {
            let kinds = [(0xFE, 1), (0xC0, 2), (0xF0, 3), (0xD0, 4), (0xE0, 8)];
            let (mark, width) = kinds.into_iter().find(|kind| fits(number, 8 * kind.1)).unwrap();
            [&[mark], &number.to_le_bytes()[..width as usize]].concat()
        }
        (None, len @ ..64) => [&[len as u8], text].concat(),
        (None, len @ ..16_384) => [&(0x4000 + len as u16).to_be_bytes(), text].concat(),
        (None, len) => [&[0x80][..], &(len as u32).to_be_bytes(), text].concat(),
    }
}

fn dump(count: usize, entries: &[u8], last_size: usize) -> Vec<u8> {
    let end = 10 + entries.len() as u32;
    let (size, tail) = ((end + 1).to_le_bytes(), (end - last_size as u32).to_le_bytes());
    [&size[..], &tail, &(count as u16).to_le_bytes(), entries, &[0xFF]].concat()
}

fn fault_of(bytes: &[u8]) -> (usize, Fault) {
    let Err(error) = Ziplist::from_bytes(bytes) else { panic!("{bytes:?} is accepted") };
    (error.offset(), error.fault())
}

/// An entry of the model. `is_wide` says that it spends five bytes on the size of the one before.
struct Entry {
    text: Vec<u8>,
    is_wide: bool,
}

/// Widens each field that has to be, which is the whole cascade, and gives the list's bytes.
fn settle(model: &mut [Entry]) -> Vec<u8> {
    let (mut entries, mut size) = (Vec::new(), 0u32);
    for Entry { text, is_wide } in &mut *model {
        let start = entries.len();
        *is_wide |= size >= 254;
        if *is_wide {
            entries.push(0xFE);
        }
        entries.extend_from_slice(&size.to_le_bytes()[..if *is_wide { 4 } else { 1 }]);
        entries.append(&mut body_of(text));
        size = (entries.len() - start) as u32;
    }
    dump(model.len(), &entries, size as usize)
}

/// Only the entry just after an edit gets the chance to be narrow again.
fn narrow(model: &mut [Entry], index: usize) {
    if let Some(entry) = model.get_mut(index) {
        entry.is_wide = false;
    }
}

fn insert(model: &mut Vec<Entry>, at: usize, text: Vec<u8>) {
    model.insert(at, Entry { text, is_wide: false });
    settle(&mut model[..=at]);
    // An insertion never makes the list shorter.
    if model[at].is_wide || 1 + body_of(&model[at].text).len() >= 4 {
        narrow(model, at + 1);
    }
}

fn edit(list: &mut Ziplist, model: &mut Vec<Entry>, kind: u8, number: usize, text: Vec<u8>) {
    let (at, len) = (number % (model.len() + 1), model.len());
    match kind {
        0 | 1 => {
            let mut indexes = Vec::from_iter(0..len);
            list.remove_range(range_near(at, number));
            remove_range(model, range_near(at, number));
            remove_range(&mut indexes, range_near(at, number));
            if let Some(gap) = indexes.iter().zip(0..).position(|(&old, new)| old != new) {
                narrow(model, gap);
            }
        }
        2 => assert_eq!(list.pop_back(), model.pop().map(|entry| entry.text)),
        3 => {
            assert_eq!(list.pop_front(), (len > 0).then(|| model.remove(0).text));
            narrow(model, 0);
        }
        4 => {
            list.retain(|item| item.text_len() != text.len());
            model.retain(|entry| entry.text.len() != text.len());
            model.iter_mut().for_each(|entry| entry.is_wide = false);
        }
        5 => {
            list.truncate(at + 1);
            model.truncate(at + 1);
        }
        6 => {
            list.push_front(&text);
            insert(model, 0, text);
        }
        7 => {
            list.push_back(Item::Bytes(&text));
            insert(model, len, text);
        }
        _ => {
            // Entries of 250 to 253 bytes are those that pass a cascade on.
            let text = if kind < 12 { vec![b'c'; 247 + number % 5] } else { text };
            list.insert(at, &text);
            insert(model, at, text);
        }
    }
}

proptest! {
    #[test]
    fn agrees_with_a_vec(edits in vec((0..18u8, 0..1000usize, text()), 0..30), ends: u64) {
        let (mut list, mut model) = (Ziplist::new(), Vec::<Entry>::new());
        for (kind, number, text) in edits {
            let at = number % (model.len() + 1);
            assert_eq!(list.get(at), model.get(at).map(|entry| Item::from(&entry.text)));
            edit(&mut list, &mut model, kind, number, text.clone());
            assert!(list.as_bytes() == settle(&mut model));
            assert_eq!((list.len(), list.is_empty()), (model.len(), model.is_empty()));
            assert_eq!(list.contains(&text), model.iter().any(|entry| entry.text == text));
        }
        let texts = Vec::from_iter(model.into_iter().map(|entry| entry.text));
        let (read, items) = (Ziplist::from_bytes(list.as_bytes())?, || texts.iter().map(Item::from));
        assert!(read == Ziplist::from_iter(&texts) && hash_of(&read) == hash_of(Ziplist::from_iter(&texts)));
        assert_eq!((read.first(), read.last()), (items().next(), items().next_back()));
        assert_eq!([read.iter().len(), read.clone().into_iter().len()], [texts.len(); 2]);
        check_iterator(read.iter(), items(), ends);
        assert_eq!(format!("{:?}", read.iter()), format!("{:?}", Vec::from_iter(items())));
        check_iterator(read.into_iter(), texts, ends);
        list.clear();
        assert_eq!(list.as_bytes(), settle(&mut []));
    }

    #[test]
    fn an_entry_that_is_cut_is_refused_at_its_offset(texts in vec(text(), 8), is_wide: bool) {
        for text in texts {
            let entries = [&b"\0\xF1"[..], if is_wide { b"\xFE\x02\0\0\0" } else { b"\x02" }, &body_of(&text)].concat();
            for end in (3..entries.len().min(16)).chain([entries.len() - 1]) {
                assert_eq!(fault_of(&dump(2, &entries[..end], end - 2)), (12, Fault::EntryTooLong));
            }
            let whole = Ziplist::from_bytes(dump(2, &entries, entries.len() - 2))?;
            assert_eq!(whole.last(), Some(Item::from(&text)));
        }
    }

    #[test]
    fn damage_is_refused_or_harmless(numbers in vec(-20..70_000i64, 0..4), at: usize, byte: u8) {
        let mut bytes = Ziplist::from_iter(numbers).as_bytes().to_vec();
        let at = at % bytes.len();
        bytes[at] = byte;
        if let Ok(ziplist) = Ziplist::from_bytes(bytes) {
            let mut backward: Vec<_> = ziplist.iter().rev().take(100).collect();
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
    let widths = |list: &Ziplist| {
        Vec::from_iter(list.entries().take(9).map(|entry| entry.previous_size_width))
    };
    let mut ziplist = Ziplist::from_iter([&[b'a'; 250]; 3]);
    assert_eq!(widths(&ziplist), [1, 1, 1]);
    ziplist.push_front(&[b'b'; 251]);
    assert_eq!(widths(&ziplist), [1, 5, 5, 5]);
    ziplist.remove_range(0..1);
    assert_eq!(widths(&ziplist), [1, 5, 5]);
    assert_eq!(ziplist, Ziplist::from_iter([&[b'a'; 250]; 3]), "equality is by items");
    // The entry after a new one narrows, unless that would free more than the new one takes.
    for (text, width) in [("7", 5), ("a", 5), ("ab", 1), ("abc", 1)] {
        let mut ziplist = ziplist.clone();
        ziplist.insert(1, text);
        assert_eq!(widths(&ziplist), [1, 1, width, 5]);
    }
}

#[test]
fn an_error_names_the_entry() {
    let empty = dump(0, b"", 0);
    assert_eq!(fault_of(&empty[..10]), (0, Fault::TooShort));
    assert_eq!(fault_of(&[&empty[..], b"\xFF"].concat()), (0, Fault::WrongSize));
    assert_eq!(fault_of(&[&empty[..10], b"\0"].concat()), (10, Fault::MissingEnd));
    assert_eq!(fault_of(&dump(2, b"\0\xF3\x03\xF6", 2)), (12, Fault::WrongBackLength));
    assert_eq!(fault_of(&dump(2, b"\0\xF3\x02\xC1", 2)), (12, Fault::UnknownEncoding));
    assert_eq!(fault_of(&dump(2, b"\0\xF3\xFF\xF6", 2)), (12, Fault::UnknownEncoding));
    assert_eq!(fault_of(&dump(2, b"\0\xF3\x02\xF6", 4)), (4, Fault::WrongTail));
    assert_eq!(fault_of(&dump(3, b"\0\xF3\x02\xF6", 2)), (8, Fault::WrongCount));
    // A count of 65,535 stands for any.
    assert_eq!(Ziplist::from_bytes(dump(65_535, b"\0\xF3", 2)).map(|list| list.len()), Ok(1));
}
