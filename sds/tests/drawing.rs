//! A drawing shows the bytes that really lie in memory.

#![allow(unsafe_code)]

use kermes_sds::{Cell, Sds, draw_field, excerpt};
use proptest::collection::vec;
use proptest::prelude::*;

/// Each row's offset, bytes and meaning.
fn rows(drawing: &str) -> Vec<(usize, Vec<u8>, &str)> {
    let parse = |line: &str| {
        let hex = line[8..line.len().min(31)].split_whitespace().filter(|word| *word != "...");
        let bytes = hex.map(|word| u8::from_str_radix(word, 16).unwrap()).collect();
        (line[..6].trim().parse().unwrap(), bytes)
    };
    let row = |line| (parse(line).0, parse(line).1, str::get(line, 33..).unwrap_or(""));
    drawing.lines().map(row).collect()
}

proptest! {
    #[test]
    fn a_string_is_drawn_as_it_lies_in_memory(
        bytes in prop_oneof![vec(any::<u8>(), 0..80), vec(any::<u8>(), 250..260)],
        room in prop_oneof![0..3usize, 250..260usize, 65_530..65_540usize],
    ) {
        let mut text = Sds::with_capacity(room);
        text.extend_from_slice(&bytes);
        let width = match text.capacity() { ..256 => 1, 256..65_536 => 2, _ => 4 };
        let header_len = 1 + 2 * width;
        // SAFETY: the header lies just before the bytes, in the same allocation.
        let real = unsafe {
            std::slice::from_raw_parts(text.as_ptr().sub(header_len), header_len + bytes.len())
        };

        let drawing = text.draw();
        let (mut next, mut meanings) = (0, Vec::new());
        for (offset, shown, meaning) in rows(&drawing) {
            prop_assert_eq!(offset, next);
            prop_assert_eq!(&shown[..], &real[offset..offset + shown.len()]);
            let left_out = meaning.strip_suffix(" more bytes").filter(|_| shown.is_empty());
            prop_assert!(left_out.is_none() || bytes.len() > 64);
            next += shown.len() + left_out.map_or(0, |count| count.parse().unwrap());
            meanings.extend((!meaning.is_empty() && left_out.is_none()).then_some(meaning));
        }
        prop_assert_eq!(next, real.len());
        let spare = text.capacity() - bytes.len();
        let mut expected = vec![
            format!("width {width} of the next two"),
            format!("length {}", bytes.len()),
            format!("capacity {}", text.capacity()),
        ];
        expected.extend((!bytes.is_empty()).then(|| excerpt(&bytes)));
        expected.extend((spare > 0).then(|| format!("spare room for {spare}")));
        prop_assert_eq!(meanings, expected);
    }

    #[test]
    fn a_cell_gives_the_lengths_that_lie_before_its_key(
        key_len in 0..200usize, value_len in 0..200usize, payload: Option<u8>,
    ) {
        let cell = Cell::from_parts([7u8; 3], &vec![1; key_len], &[&vec![2; value_len]], payload);
        let varint = |n: usize| if n < 128 { vec![n as u8] } else { vec![n as u8 | 0x80, (n >> 7) as u8] };
        let expected = [varint(2 * key_len + usize::from(payload.is_some())), varint(value_len)];
        let is_short = key_len.max(value_len) < 128;
        prop_assert_eq!(cell.length_bytes(), if is_short { Vec::new() } else { expected.concat() });
        prop_assert_eq!(cell.length_bytes().as_ptr_range().end, cell.key().as_ptr());
    }
}

#[test]
fn only_a_long_field_is_cut_short() {
    assert_eq!(draw_field(0, &[0; 64], "").lines().count(), 8);
    let drawing = draw_field(5, &[0; 65], "");
    assert_eq!(rows(&drawing).last(), Some(&(21, vec![], "49 more bytes")));
    assert_eq!(excerpt(&[0xff; 6]), format!("\"{}\"", r"\xff".repeat(6)));
    assert_eq!(excerpt(b"a\xff\xff\xff\xff\xff\xff"), format!("\"a{}\"...", r"\xff".repeat(5)));
    assert_eq!(excerpt(&[b'a'; 25]), format!("\"{}\"...", "a".repeat(24)));
}
