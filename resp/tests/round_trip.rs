//! Requests, replies and frames, however their bytes are cut.

use std::io::ErrorKind;

use kermes_resp::{
    Bytes, Frame, FrameBuffer, Protocol, Reply, RequestBuffer, RequestError, RequestLimits,
    encode_request,
};
use proptest::collection::vec;
use proptest::prelude::*;

fn argument() -> impl Strategy<Value = Vec<u8>> {
    let big = (32_000..300_000usize, any::<u8>())
        .prop_map(|(len, byte)| (0..len).map(|at| at as u8 ^ byte).collect());
    prop_oneof![12 => vec(any::<u8>(), 0..120), 1 => big]
}

fn frame() -> impl Strategy<Value = Frame> {
    let leaf = prop_oneof![
        "[a-z ]*".prop_map(|text| Frame::Simple(text.into())),
        "[A-Z ]*".prop_map(|text| Frame::Error(text.into())),
        any::<i64>().prop_map(Frame::Integer),
        vec(any::<u8>(), 0..9).prop_map(Frame::Bulk),
        any::<bool>().prop_map(Frame::Boolean),
        any::<f32>().prop_map(|number| Frame::Double(number.to_string())),
        vec(any::<u8>(), 0..9).prop_map(|text| Frame::Verbatim(*b"txt", text)),
        Just(Frame::Null),
    ];
    leaf.prop_recursive(3, 20, 4, |inner| {
        let pairs = || vec((inner.clone(), inner.clone()), 0..3);
        prop_oneof![
            vec(inner.clone(), 0..4).prop_map(Frame::Array),
            vec(inner.clone(), 0..4).prop_map(Frame::Set),
            pairs().prop_map(Frame::Map),
            (pairs(), inner.clone())
                .prop_map(|(pairs, value)| Frame::Attributed(pairs, value.into())),
        ]
    })
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(128))]

    #[test]
    fn requests_survive_any_cuts(
        requests in vec(vec(argument(), 0..5), 1..8),
        steps in vec((prop_oneof![1..9usize, 1..70_000usize], 0..3usize), 1..20),
    ) {
        let mut wire = Vec::new();
        requests.iter().for_each(|request| encode_request(&mut wire, request));
        let (mut buffer, mut rest, mut got, mut wire_len) = (RequestBuffer::new(), &wire[..], Vec::new(), 0);
        for &(size, pops) in steps.iter().cycle() {
            buffer.extend_from_slice(rest.split_off(..size.min(rest.len())).unwrap());
            while buffer.parse(&RequestLimits::default()).unwrap() { prop_assert!(buffer.queued() <= requests.len()); }
            for _ in 0..if rest.is_empty() { buffer.queued() } else { pops.min(buffer.queued()) } {
                let request = buffer.get(0).unwrap();
                got.push(request.args().map(<[u8]>::to_vec).collect::<Vec<_>>());
                wire_len += request.wire_len();
                buffer.pop(1);
            }
            if rest.is_empty() { break; }
        }
        prop_assert!(got == requests && wire_len == wire.len() && buffer.is_empty());
    }

    #[test]
    fn noise_never_panics(noise in vec("[*$:%|=\"' \r\n0-9a-]{0,4}|\r\n|\\*1\r\n", 0..30)) {
        let mut buffer = RequestBuffer::new();
        for piece in &noise {
            buffer.extend_from_slice(piece.as_bytes());
            while buffer.parse(&RequestLimits::default()) == Ok(true) { buffer.pop(1); }
        }
        prop_assert!(buffer.len() <= noise.concat().len());
        let parsed = Frame::parse(noise.concat().as_bytes());
        prop_assert!(parsed.ok().flatten().is_none_or(|(_, len)| len <= noise.concat().len()));
    }

    #[test]
    fn a_frame_buffer_finds_in_noise_only_what_the_parser_finds(noise in vec("[*$:%|=+][0-3a-]{0,2}\r?\n|a", 0..12)) {
        let mut buffer = FrameBuffer::new();
        let first = noise.iter().find_map(|piece| {
            buffer.extend_from_slice(piece.as_bytes());
            buffer.next_frame().transpose()
        });
        match first {
            Some(Ok(frame)) => prop_assert_eq!(Frame::parse(noise.concat().as_bytes()).unwrap().unwrap().0, frame),
            Some(Err(error)) => prop_assert_eq!(buffer.next_frame(), Err(error)),
            None => prop_assert_eq!(buffer.len(), noise.concat().len()),
        }
    }

    #[test]
    fn frames_survive_any_cuts(frames in vec(frame(), 1..5), step in 1..40usize) {
        let mut reply = Reply::with_protocol(Protocol::Resp3);
        frames.iter().for_each(|frame| frame.encode(&mut reply));
        let (mut buffer, mut got) = (FrameBuffer::new(), Vec::new());
        for piece in reply.contiguous().chunks(step) {
            buffer.extend_from_slice(piece);
            got.extend(std::iter::from_fn(|| buffer.next_frame().unwrap()).take(piece.len()));
        }
        prop_assert_eq!((got, buffer.len()), (frames, 0));
    }

    #[test]
    fn frames_round_trip(frame in frame()) {
        let mut reply = Reply::with_protocol(Protocol::Resp3);
        frame.encode(&mut reply);
        let wire = reply.contiguous();
        prop_assert!((0..wire.len()).all(|cut| Frame::parse(&wire[..cut]) == Ok(None)));
        prop_assert_eq!(Frame::parse(wire), Ok(Some((frame, wire.len()))));
    }

    #[test]
    fn a_reply_sent_in_pieces_is_the_same_bytes(steps in vec((vec((argument(), any::<bool>()), 0..4), 0..200_000usize), 1..12)) {
        let (mut reply, mut expected, mut sent) = (Reply::new(), Vec::new(), Vec::<u8>::new());
        for (strings, take) in steps {
            let mark = reply.mark();
            for (string, shared) in &strings {
                if *shared { reply.bulk_shared(&Bytes::copy_from_slice(string)) } else { reply.bulk(string) }
            }
            reply.insert_at(mark, |reply| reply.array(strings.len()));
            reply.split_if_big();
            encode_request(&mut expected, &strings.iter().map(|(string, _)| string).collect::<Vec<_>>());
            let mut room = vec![0; take];
            let count = reply.write_to(&mut &mut room[..]).unwrap().len;
            sent.extend(&room[..count]);
            prop_assert_eq!(reply.len(), expected.len() - sent.len());
        }
        let mut moved = Reply::new();
        moved.append(&mut reply);
        sent.extend(moved.contiguous());
        prop_assert!(sent == expected);
    }
}

fn parse(bytes: &[u8]) -> (Result<bool, RequestError>, RequestBuffer) {
    let mut buffer = RequestBuffer::new();
    buffer.extend_from_slice(bytes);
    (buffer.parse(&RequestLimits::default()), buffer)
}

#[test]
fn an_announced_length_is_not_allocated() {
    let (parsed, mut buffer) = parse(b"*2000000000\r\n$500000000\r\n");
    buffer.extend_from_slice(b"a little");
    assert_eq!(parsed, Ok(false));
    assert!(buffer.memory_usage() < 200_000);
}

#[test]
fn inline_requests_are_unquoted() {
    let (_, buffer) = parse(b"set  'a b' \"\\x41\"\r\n");
    assert!(buffer.get(0).unwrap().args().eq([&b"set"[..], b"a b", b"A"]));
}

#[test]
fn a_source_of_frames_may_end_only_between_them() {
    let read =
        |input: &str| FrameBuffer::new().read_frame(&mut input.as_bytes()).map_err(|it| it.kind());
    assert_eq!(read(""), Ok(None));
    assert_eq!(read("*-1\r\n"), Ok(Some(Frame::NullArray)));
    for input in ["+OK", "$3\r\nab", "$9223372036854775807\r\n", "|9223372036854775807\r\n_\r\n"] {
        assert_eq!(read(input), Err(ErrorKind::UnexpectedEof), "{input}");
    }
    for input in ["HTTP/1.1 400 Bad Request\r\n", "\n", "$x\r\n", "$1\r\nabc\r\n", "+OK\n"] {
        assert_eq!(read(input), Err(ErrorKind::InvalidData), "{input}");
    }
}
