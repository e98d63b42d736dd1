//! `Sds` beside `Vec<u8>`. It prints the README's table.

use std::hint::black_box;

use kermes_sds::{Cell, Sds};
use measure::{bytes, each_ns, time_ns};

const COUNT: usize = 200_000;
const TEXT: &[u8] = b"sixteen bytes...";

const ROWS: [&str; 8] = [
    "Make and drop a 16-byte string, ns",
    "Read the last byte of one, ns",
    "Append 16 bytes, ns",
    "Push one byte, ns",
    "Make and drop a 16-byte key with a 16-byte value, ns",
    "A 16-byte string, bytes",
    "A string appended to 3.2 MB, bytes a byte",
    "A 16-byte key with a 16-byte value, bytes",
];

macro_rules! column {
    ($string:ty, $pair:expr) => {{
        let texts = vec![TEXT; COUNT];
        let strings: Vec<_> = texts.iter().map(|&text| <$string>::from(text)).collect();
        let append = |string: &mut $string| texts.iter().for_each(|t| string.extend_from_slice(t));
        [
            each_ns(&texts, |&text| <$string>::from(text)),
            each_ns(&strings, |string| string.last().copied()),
            time_ns(COUNT, <$string>::new, append),
            time_ns(COUNT, <$string>::new, |s| (0..COUNT).for_each(|n| s.push(black_box(n as u8)))),
            each_ns(&texts, |&text| $pair(text, text)),
            bytes(1, || <$string>::from(TEXT)),
            bytes(COUNT * TEXT.len(), || {
                let mut string = <$string>::new();
                append(&mut string);
                string
            }),
            bytes(1, || $pair(TEXT, TEXT)),
        ]
    }};
}

fn main() {
    let cell = |key, value| Cell::<(), ()>::new((), key, value);
    let two_vecs = |key: &[u8], value: &[u8]| (key.to_vec(), value.to_vec());
    measure::table(ROWS, || {
        vec![
            ("`Sds`, `Cell`", column!(Sds, cell)),
            ("`Vec<u8>`, two of them", column!(Vec<u8>, two_vecs)),
        ]
    });
}
