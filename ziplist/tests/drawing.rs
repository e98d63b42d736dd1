//! A drawing shows the list's real bytes, and divides each entry where its format does.

use kermes_ziplist::{Listpack, Ziplist};
use proptest::collection::vec;
use proptest::prelude::*;

/// Checks that the rows cover `real` with its own bytes, and returns their meanings.
fn check_bytes<'a>(drawing: &'a str, real: &[u8]) -> Vec<&'a str> {
    let (mut next, mut meanings) = (0, Vec::new());
    for line in drawing.lines() {
        assert_eq!(line[..6].trim().parse(), Ok(next), "{drawing}");
        let (hex, meaning) = (line[8..line.len().min(31)].trim(), line.get(33..).unwrap_or(""));
        if hex == "..." {
            next += meaning.split(' ').next().unwrap().parse::<usize>().unwrap();
            continue;
        }
        for word in hex.split([' ', '|']) {
            assert_eq!(u8::from_str_radix(word, 16), Ok(real[next]), "{drawing}");
            next += 1;
        }
        meanings.extend((!["", "its back length"].contains(&meaning)).then_some(meaning));
    }
    assert_eq!(next, real.len(), "{drawing}");
    meanings
}

fn items() -> impl Strategy<Value = Vec<(Vec<u8>, String)>> {
    let integer = (any::<i64>(), 0..64u32).prop_map(|(bits, shift)| {
        ((bits >> shift).to_string().into_bytes(), format!("the integer {}", bits >> shift))
    });
    let len = prop_oneof![0..30usize, 60..70usize, 245..260usize, 4090..4100usize, Just(17_000)];
    let text = len.prop_map(|len| {
        let cut = if len > 12 { "..." } else { "" };
        (vec![b'\n'; len], format!("\"{}\"{cut}", r"\n".repeat(len.min(12))))
    });
    vec(prop_oneof![integer, text], 0..6)
}

proptest! {
    #[test]
    fn a_listpack_is_drawn_with_its_own_bytes(items in items(), drawn in 0..7usize) {
        let listpack = Listpack::from_iter(items.iter().map(|it| &it.0[..]));
        let drawing = listpack.draw(vec!["it"; drawn]);
        let mut expected = vec![format!("size {}", listpack.size_bytes()), format!("count {}", items.len())];
        expected.extend(items.iter().take(drawn).map(|it| format!("it: {}", it.1)).chain(["end".into()]));
        prop_assert_eq!(check_bytes(&drawing, listpack.as_bytes()), expected);
        prop_assert_eq!(drawing.contains("further entries"), drawn < items.len());
        let long = items.iter().take(drawn).filter(|it| it.0.len() > 64).count();
        prop_assert_eq!(drawing.matches("more bytes").count(), long);
    }

    #[test]
    fn a_ziplist_is_drawn_with_its_own_bytes(items in items(), drawn in 0..7usize) {
        let ziplist = Ziplist::from_iter(items.iter().map(|it| &it.0[..]));
        let sizes: Vec<_> = [0].into_iter().chain(ziplist.entries().map(|it| it.size)).collect();
        let mut expected = vec![
            format!("size {}", ziplist.as_bytes().len()),
            format!("the last entry is at {}", 10 + sizes[..items.len()].iter().sum::<usize>()),
            format!("count {}", items.len()),
        ];
        let entries = items.iter().zip(sizes).take(drawn);
        expected.extend(entries.map(|(it, size)| format!("previous size {size}, {}", it.1)).chain(["end".into()]));
        let drawing = ziplist.draw(drawn);
        prop_assert_eq!(check_bytes(&drawing, ziplist.as_bytes()), expected);
    }
}

#[test]
fn bars_separate_the_parts_of_an_entry() {
    let hex = |drawing: String, row| drawing.lines().nth(row).unwrap()[8..31].trim().to_owned();
    for (item, in_listpack, in_ziplist) in [
        ("7".into(), "07|01", "00|f8"),
        ("-2".into(), "df fe|02", "00|fe|fe"),
        ("70000".into(), "f2|70 11 01|04", "00|f0|70 11 01"),
        (String::new(), "80|01", "00|00"),
        ("ab".into(), "82|61 62|03", "00|02|61 62"),
        ("a".repeat(64), "e0 40|61 61 61 61 61 61", "00|40 40|61 61 61 61 61"),
        ("a".repeat(16_384), "f0 00 40 00 00|61 61 61", "00|80 00 00 40 00|61 61"),
    ] {
        assert_eq!(hex(Listpack::from_iter([item.as_bytes()]).draw(["it"]), 2), in_listpack);
        assert_eq!(hex(Ziplist::from_iter([item.as_bytes()]).draw(1), 3), in_ziplist);
    }
}

#[test]
fn a_count_that_the_header_cannot_hold_is_said_to_be_so() {
    let drawing = Listpack::from_iter(std::iter::repeat_n(1, 65_535)).draw([]);
    assert!(drawing.contains("ff ff                    too many entries"), "{drawing}");
}
