//! The parser that resumes, the raw bytes of a frame, and requests in any kind of buffer.

use std::io;

use kermes_resp::{BytesMut, Frame, FrameBuffer, FrameParser, Protocol, Reply, encode_request};
use proptest::collection::vec;
use proptest::prelude::*;

/// Strings that look like the protocol, so that a parser which loses its place is misled.
fn text() -> impl Strategy<Value = Vec<u8>> {
    vec(prop::sample::select(&b"\r\n*$12a"[..]), 0..14)
}

/// The bytes of a frame, of each type that announces a length or a count.
fn wire() -> impl Strategy<Value = Vec<u8>> {
    let string = |mark: char, text: Vec<u8>| {
        [format!("{mark}{}\r\n", text.len()).as_bytes(), &text, b"\r\n"].concat()
    };
    let leaf = prop_oneof![
        text().prop_map(move |text| string('$', text)),
        text().prop_map(move |text| string('!', text)),
        text().prop_map(move |text| string('=', [b"txt:", &text[..]].concat())),
        "(\\+[a-z]{0,9}|:[1-9]|\\$-1|\\*-1|_)\r\n".prop_map(String::into_bytes),
    ];
    leaf.prop_recursive(3, 30, 7, |inner| {
        (prop::sample::select(&['*', '~', '>', '%', '|'][..]), 0..4usize, vec(inner, 7)).prop_map(
            |(mark, count, values)| {
                let len = match mark {
                    '%' => 2 * count,
                    '|' => 2 * count + 1,
                    _ => count,
                };
                [format!("{mark}{count}\r\n").into_bytes(), values[..len].concat()].concat()
            },
        )
    })
}

fn parsed(wire: &[u8]) -> Frame {
    Frame::parse(wire).unwrap().unwrap().0
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(128))]

    #[test]
    fn a_frame_comes_with_its_last_byte_and_no_sooner(wires in vec(wire(), 1..4), step in 1..9usize) {
        let mut parser = FrameParser::new();
        for wire in &wires {
            for cut in (0..wire.len()).step_by(step) {
                prop_assert_eq!(parser.parse(&wire[..cut]), Ok(None));
                prop_assert_eq!(parser.parse(&wire[..cut]), Ok(None));
            }
            prop_assert_eq!(parser.parse(wire), Ok(Some((parsed(wire), wire.len()))));
        }
    }

    #[test]
    fn only_whole_frames_are_taken(wires in vec(wire(), 1..5), step in 1..60usize, half in wire()) {
        let half = &half[..half.len() / 2];
        let (mut parser, mut input, mut frames) = (FrameParser::new(), BytesMut::new(), Vec::new());
        for piece in [&wires.concat(), half].concat().chunks(step) {
            input.extend_from_slice(piece);
            while let Some(frame) = parser.take_frame(&mut input).unwrap() {
                frames.push(frame);
                prop_assert!(frames.len() <= wires.len());
            }
        }
        prop_assert_eq!(frames, Vec::from_iter(wires.iter().map(|wire| parsed(wire))));
        prop_assert_eq!(&input[..], half);
    }

    #[test]
    fn a_buffer_gives_each_frame_with_its_own_bytes(wires in vec(wire(), 1..5), step in 1..60usize) {
        let (mut buffer, mut expected) = (FrameBuffer::new(), wires.iter());
        for piece in wires.concat().chunks(step) {
            buffer.extend_from_slice(piece);
            while let Some((frame, bytes)) = buffer.next_frame_with_bytes().unwrap() {
                prop_assert_eq!(Some(bytes), expected.next().map(Vec::as_slice));
                prop_assert_eq!(frame, parsed(bytes));
            }
        }
        prop_assert!(expected.next().is_none() && buffer.is_empty());
    }

    #[test]
    fn a_request_is_the_same_bytes_in_any_buffer(lens in vec(prop_oneof![9 => 0..120usize, 1 => 32_760..32_780usize], 0..13)) {
        let args: Vec<_> = lens.iter().map(|&len| "x".repeat(len)).collect();
        let strings = args.iter().map(|arg| format!("${}\r\n{arg}\r\n", arg.len()));
        let expected = format!("*{}\r\n{}", args.len(), String::from_iter(strings)).into_bytes();

        let (mut vector, mut shared, mut slice) = (Vec::new(), BytesMut::new(), vec![0; expected.len()]);
        encode_request(&mut vector, &args);
        encode_request(&mut shared, &args);
        encode_request(&mut &mut slice[..], &args);
        prop_assert!(vector == expected && shared == expected && slice == expected);
    }
}

/// What the parser has been shown is overwritten with line ends, which would stop one that looked
/// at it again. So this shows linear time without a clock.
#[test]
fn bytes_that_were_counted_are_not_read_again() {
    let mut reply = Reply::with_protocol(Protocol::Resp3);
    reply.array(301);
    (0..300).for_each(|number| reply.bulk(format!("item {number}")));
    reply.simple("a long line ".repeat(100));
    let wire = reply.contiguous();

    // A string's first line is read until the string is whole, so the last few bytes are spared.
    const SPARED: usize = 20;
    let mut parser = FrameParser::new();
    for cut in 1..wire.len() {
        let mut input = wire[..cut].to_vec();
        input[..cut.saturating_sub(SPARED)].fill(b'\n');
        assert_eq!(parser.parse(&input), Ok(None), "at byte {cut}");
    }
    assert_eq!(parser.parse(wire), Frame::parse(wire));
}

#[test]
fn an_input_that_has_shrunk_is_an_error() {
    let (mut parser, input) = (FrameParser::new(), b"*2\r\n:1\r\n+half");
    assert_eq!(parser.parse(input), Ok(None));
    for cut in 0..input.len() {
        let error = parser.clone().parse(&input[..cut]).unwrap_err();
        assert_eq!(error.to_string(), "byte 0: part of an unfinished frame has gone");
    }
}

#[test]
fn a_fault_takes_no_bytes_and_is_invalid_data() {
    for (wire, text) in [
        ("*2\r\n:1\r\n:x\r\n", "byte 8: not an integer"),
        ("+OK\n", "byte 0: a line lacks its CRLF"),
    ] {
        let mut input = BytesMut::from(wire);
        let error = io::Error::from(FrameParser::new().take_frame(&mut input).unwrap_err());
        assert_eq!((error.kind(), error.to_string()), (io::ErrorKind::InvalidData, text.into()));
        assert_eq!(input, wire);
    }
}

#[test]
fn the_line_end_after_a_big_argument_does_not_double_the_buffer() {
    let mut wire = Vec::new();
    encode_request(&mut wire, &[&b"SET"[..], b"key", &[7; 32 * 1024]]);
    assert!(wire.capacity() < wire.len() + 100);
}
