//! The decimal numbers of the protocol.

use bytes::BufMut;

/// Reads an integer in its one spelling: no `+`, no leading zero, no `-0`.
pub(crate) fn parse_integer(text: &[u8]) -> Option<i64> {
    match text {
        [b'0'] | [b'1'..=b'9', ..] | [b'-', b'1'..=b'9', ..] => {
            str::from_utf8(text).ok()?.parse().ok()
        }
        _ => None,
    }
}

/// Appends `mark`, `number` and CRLF. Most lengths are below 100, and are written with one store.
#[inline(always)]
pub(crate) fn push_header(out: &mut impl BufMut, mark: u8, number: usize) {
    match number {
        0..10 => out.put_slice(&[mark, b'0' + number as u8, b'\r', b'\n']),
        10..100 => {
            let (tens, ones) = (number as u8 / 10, number as u8 % 10);
            out.put_slice(&[mark, b'0' + tens, b'0' + ones, b'\r', b'\n']);
        }
        _ => push_long_header(out, mark, number),
    }
}

#[inline(never)]
fn push_long_header(out: &mut impl BufMut, mark: u8, number: usize) {
    push_line(out, mark, itoa::Buffer::new().format(number).as_bytes());
}

#[inline]
pub(crate) fn push_line(out: &mut impl BufMut, mark: u8, text: &[u8]) {
    out.put_u8(mark);
    out.put_slice(text);
    out.put_slice(b"\r\n");
}

#[inline]
pub(crate) fn push_bulk(out: &mut Vec<u8>, bytes: &[u8]) {
    // Room for all three parts is reserved at once. Otherwise the CRLF after a big string would
    // double the buffer.
    out.reserve(bytes.len() + 32);
    push_header(out, b'$', bytes.len());
    out.extend_from_slice(bytes);
    out.extend_from_slice(b"\r\n");
}
