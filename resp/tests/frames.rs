//! Each kind of frame against its bytes, and each fault against its offset.

use std::io::{self, ErrorKind, Read};

use kermes_resp::{Frame, FrameBuffer, Protocol, Reply};

/// `;` stands for a line's end.
fn wire(text: &str) -> Vec<u8> {
    text.replace(';', "\r\n").into_bytes()
}

fn encode(frame: &Frame, protocol: Protocol) -> Vec<u8> {
    let mut reply = Reply::with_protocol(protocol);
    frame.encode(&mut reply);
    reply.contiguous().to_vec()
}

#[test]
fn each_frame_is_read_from_its_bytes_and_written_in_both_protocols() {
    let (text, two) = (|| b"a\rb".to_vec(), || vec![Frame::Integer(7), Frame::Boolean(false)]);
    let pair = || vec![(Frame::Integer(7), Frame::Boolean(true))];
    for (frame, read, resp3, resp2) in [
        (Frame::Simple(text()), "+a\rb;", "+a b;", "+a b;"),
        (Frame::Error(text()), "-a\rb;", "-a b;", "-a b;"),
        (Frame::Error(text()), "!3;a\rb;", "-a b;", "-a b;"),
        (Frame::Integer(-7), ":-7;", ":-7;", ":-7;"),
        (Frame::Bulk(text()), "$3;a\rb;", "$3;a\rb;", "$3;a\rb;"),
        (Frame::Null, "_;", "_;", "$-1;"),
        (Frame::Null, "$-1;", "_;", "$-1;"),
        (Frame::NullArray, "*-1;", "_;", "*-1;"),
        (Frame::Double("inf".into()), ",inf;", ",inf;", "$3;inf;"),
        (Frame::BigNumber("12".into()), "(12;", "(12;", "$2;12;"),
        (Frame::Verbatim(*b"txt", text()), "=7;txt:a\rb;", "=7;txt:a\rb;", "$3;a\rb;"),
        (Frame::Array(two()), "*2;:7;#f;", "*2;:7;#f;", "*2;:7;:0;"),
        (Frame::Set(two()), "~2;:7;#f;", "~2;:7;#f;", "*2;:7;:0;"),
        (Frame::Push(two()), ">2;:7;#f;", ">2;:7;#f;", "*2;:7;:0;"),
        (Frame::Map(pair()), "%1;:7;#t;", "%1;:7;#t;", "*2;:7;:1;"),
        (Frame::Attributed(pair(), Frame::Null.into()), "|1;:7;#t;_;", "|1;:7;#t;_;", "$-1;"),
    ] {
        let bytes = wire(read);
        assert!((0..bytes.len()).all(|cut| Frame::parse(&bytes[..cut]) == Ok(None)), "{read}");
        assert_eq!(Frame::parse(&bytes.repeat(2)), Ok(Some((frame.clone(), bytes.len()))));
        assert_eq!(encode(&frame, Protocol::Resp3), wire(resp3));
        assert_eq!(encode(&frame, Protocol::Resp2), wire(resp2));

        let is = |marks: &str| marks.contains(&read[..1]) && !read[1..].starts_with("-1");
        assert_eq!(frame.as_bytes(), is("+$=").then_some(&text()[..]), "{read}");
        assert_eq!(frame.as_integer(), is(":").then_some(-7), "{read}");
        assert_eq!(frame.as_slice(), is("*~>").then_some(&two()[..]), "{read}");
    }
}

#[test]
fn a_fault_has_the_offset_of_its_value() {
    for value in [";", "?;", ":;", ":01;", ":+1;", ":-0;", "$-2;", "#x;", "_x;", ",x;", "=3;txt;"] {
        let error = Frame::parse(&wire(&format!("*2;:0;{value}"))).unwrap_err();
        assert_eq!(error.offset(), 8, "{value}");
    }
    assert_eq!(Frame::parse(&wire("$1;ab;")).unwrap_err().offset(), 4);
}

#[test]
fn values_nest_128_deep_in_any_place_and_no_deeper() {
    for (before, after) in [("*1;", ""), ("%1;", "_;"), ("%1;_;", ""), ("|0;", ""), ("|1;_;", "_;")]
    {
        let nested = |depth| wire(&[&before.repeat(depth), "_;", &after.repeat(depth)].concat());
        assert!(Frame::parse(&nested(128)).unwrap().is_some(), "{before}");
        assert!(Frame::parse(&nested(129)).is_err(), "{before}");
    }
}

/// Gives one of its outcomes for each read.
struct Script(std::vec::IntoIter<Result<Vec<u8>, ErrorKind>>);

impl Read for Script {
    fn read(&mut self, room: &mut [u8]) -> io::Result<usize> {
        self.0.next().expect("a read after the end")?.as_slice().read(room)
    }
}

#[test]
fn reading_goes_on_after_an_interruption_and_can_be_repeated_after_an_error() {
    let long = "x".repeat(16 * 1024 - 4);
    let reads = vec![
        Ok(wire(":1")),
        Err(ErrorKind::Interrupted),
        Ok(wire(";+")),
        Err(ErrorKind::WouldBlock),
        Ok(wire(&format!("{long};:2"))),
        Ok(Vec::new()),
        Ok(wire(";")),
        Ok(Vec::new()),
    ];
    let (mut buffer, mut source) = (FrameBuffer::new(), Script(reads.into_iter()));
    for (outcome, left) in [
        (Ok(Some(Frame::Integer(1))), 1),
        (Err(ErrorKind::WouldBlock), 1),
        (Ok(Some(Frame::Simple(long.into()))), 2),
        (Err(ErrorKind::UnexpectedEof), 2),
        (Ok(Some(Frame::Integer(2))), 0),
        (Ok(None), 0),
    ] {
        assert_eq!(buffer.read_frame(&mut source).map_err(|error| error.kind()), outcome);
        assert_eq!((buffer.len(), buffer.is_empty()), (left, left == 0));
    }
}
