//! What comes from a socket: requests, replies, and the HTTP of the metrics port.

use kermes_tests::workload::Workload;
use observe::metrics::http;
use resp::{Frame, Protocol, Reply, RequestBuffer, RequestError, RequestLimits};

use crate::{Inputs, inputs, keyspace, piece_len};

fn parse_requests<'a>(
    pieces: impl IntoIterator<Item = &'a [u8]>,
    authenticated: bool,
) -> (Vec<Inputs>, Option<RequestError>) {
    let (mut buffer, mut requests) = (RequestBuffer::new(), Vec::new());
    let mut limits = RequestLimits::default();
    (limits.argument_max, limits.authenticated) = (1 << 20, authenticated);
    for piece in pieces {
        buffer.extend_from_slice(piece);
        loop {
            let outcome = buffer.parse(&limits);
            while let Some(request) = buffer.get(0) {
                requests
                    .extend((!request.is_empty()).then(|| request.args().map(Vec::from).collect()));
                buffer.pop(1);
            }
            match outcome {
                Ok(true) => {}
                Ok(false) => break,
                Err(error) => return (requests, Some(error)),
            }
        }
    }
    (requests, None)
}

/// It does not matter where the input is cut, and what was parsed can be written and parsed again.
pub(crate) fn request(input: &[u8]) -> bool {
    let [_, (requests, error)] = [false, true].map(|authenticated| {
        let whole = parse_requests([input], authenticated);
        assert_eq!(whole, parse_requests(input.chunks(piece_len(input)), authenticated));
        whole
    });
    let mut encoded = Vec::new();
    requests.iter().for_each(|request| resp::encode_request(&mut encoded, request));
    assert_eq!(parse_requests([&encoded[..]], true), (requests, None));
    error.is_none()
}

pub(crate) fn request_seeds() -> Inputs {
    let both_ways = |request: Inputs| {
        let mut seed = keyspace::line_of(&request);
        resp::encode_request(&mut seed, &request);
        seed
    };
    Workload::new(1).take(30).map(both_ways).collect()
}

fn encoded(frame: &Frame) -> Vec<u8> {
    let mut reply = Reply::with_protocol(Protocol::Resp3);
    frame.encode(&mut reply);
    reply.contiguous().into()
}

/// The start of a frame is never an error or a frame, and a frame is written as it is then read.
pub(crate) fn reply(input: &[u8]) -> bool {
    let Ok(Some((frame, len))) = Frame::parse(input) else { return false };
    for cut in [len / 3, len / 2, len - 1] {
        assert_eq!(Frame::parse(&input[..cut]), Ok(None));
    }
    let written = encoded(&frame);
    let (again, len) = Frame::parse(&written).unwrap().unwrap();
    assert_eq!((len, encoded(&again)), (written.len(), written));
    true
}

pub(crate) fn reply_seeds() -> Inputs {
    let mut reply = Reply::with_protocol(Protocol::Resp3);
    reply.push(4);
    reply.boolean(true);
    reply.big_number(b"-12345678901234567890");
    reply.verbatim(*b"txt", "text");
    reply.attributes(1);
    (0..3).for_each(|_| reply.double_text(b"1.5"));
    let mut seeds = vec![reply.contiguous().into()];
    keyspace::with_empty_session(|session| {
        for request in Workload::new(1).take(100) {
            seeds.extend(keyspace::call(session, &request).as_ref().map(encoded));
        }
    });
    seeds
}

/// More bytes never change a verdict, and 8 KB always bring one.
pub(crate) fn metrics(input: &[u8]) -> bool {
    let verdict = http::parse(input);
    assert!(verdict.is_some() || input.len() < 8192);
    for cut in (0..input.len()).step_by(1 + input.len() / 16) {
        assert!(http::parse(&input[..cut]).is_none_or(|early| Some(&early) == verdict.as_ref()));
    }
    matches!(verdict, Some(Ok(_)))
}

pub(crate) fn metrics_seeds() -> Inputs {
    let long = format!("GET / HTTP/1.1\r\nCookie: {}\r\n\r\n", "x".repeat(8150));
    inputs(&["GET /metrics?a=1 HTTP/1.1\r\nHost: a\r\n\r\n", "HEAD /health HTTP/1.0\n\n", &long])
}
