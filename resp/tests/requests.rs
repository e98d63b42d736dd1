//! The buffer of requests against a model of the stream, and the edges of its limits.

use kermes_resp::{RequestBuffer, RequestError, RequestLimits};
use proptest::collection::vec;
use proptest::prelude::*;

const KB: usize = 1024;

/// A request, and where it and its arguments start in the stream.
struct Sent {
    args: Vec<Vec<u8>>,
    arg_starts: Vec<usize>,
    start: usize,
    end: usize,
    is_inline: bool,
}

#[derive(Default)]
struct Stream {
    wire: Vec<u8>,
    requests: Vec<Sent>,
    /// The places worth cutting at: all but most of the inside of long arguments.
    cuts: Vec<usize>,
}

impl Stream {
    fn write(&mut self, bytes: &[u8]) {
        let (start, len) = (self.wire.len(), bytes.len());
        match len {
            ..10 => self.cuts.extend(start + 1..=start + len),
            _ => self.cuts.extend([1, len / 2, len - 1, len].map(|at| start + at)),
        }
        self.wire.extend_from_slice(bytes);
    }

    fn send(&mut self, lens: &[usize], is_inline: bool) {
        let (start, mut args, mut arg_starts) = (self.wire.len(), Vec::new(), Vec::new());
        if !is_inline {
            self.write(format!("*{}\r\n", lens.len()).as_bytes());
        }
        for &len in lens {
            let len = if is_inline { 1 + len % 20 } else { len };
            let arg = format!("{:07}", self.wire.len()).repeat(len / 7 + 1)[..len].to_owned();
            self.write(if is_inline { " ".into() } else { format!("${len}\r\n") }.as_bytes());
            arg_starts.push(self.wire.len());
            self.write(arg.as_bytes());
            self.write(if is_inline { b"" } else { b"\r\n" });
            args.push(arg.into_bytes());
        }
        self.write(if is_inline { b"\r\n" } else { b"" });
        self.requests.push(Sent { args, arg_starts, start, end: self.wire.len(), is_inline });
    }
}

/// Hands `bytes` over in one of the three ways.
fn receive(buffer: &mut RequestBuffer, mut bytes: &[u8], way: usize) {
    if way == 0 {
        return buffer.extend_from_slice(bytes);
    }
    while !bytes.is_empty() {
        let left = bytes.len();
        if way == 1 || buffer.awaits_big_argument() {
            let read = buffer.read_from(&mut bytes).unwrap();
            assert!(read.len == left - bytes.len() && (read.is_full || bytes.is_empty()));
        } else {
            let room = buffer.room();
            let (count, is_full) = (left.min(room.len()), left >= room.len());
            room[..count].copy_from_slice(bytes.split_off(..count).unwrap());
            assert_eq!(buffer.fill(count), is_full);
        }
        assert!(bytes.len() < left, "a read is always offered room");
    }
}

/// Parses all that is whole, and says how many requests that was.
fn parse_all(buffer: &mut RequestBuffer) -> usize {
    (0..1000).take_while(|_| buffer.parse(&RequestLimits::default()).unwrap()).count()
}

/// Whether an argument is big, and was still arriving when the parser stopped at `cut`.
fn is_arriving(arg: &[u8], start: usize, cut: usize) -> bool {
    arg.len() >= 32 * KB && (start..start + arg.len()).contains(&cut)
}

fn check_request(buffer: &RequestBuffer, index: usize, sent: &Sent, wire: &[u8], cuts: &[usize]) {
    let (request, wire) = (buffer.get(index).unwrap(), &wire[sent.start..sent.end]);
    assert_eq!((request.len(), request.is_empty()), (sent.args.len(), sent.args.is_empty()));
    assert!(request.args().eq(&sent.args) && request.shared_args().map(|it| it.0).eq(&sent.args));
    let mut is_intact = !sent.is_inline || sent.args.is_empty();
    for (index, (arg, shared)) in request.shared_args().enumerate() {
        let is_shared = cuts.iter().any(|&cut| is_arriving(arg, sent.arg_starts[index], cut));
        assert!(shared.is_some() == is_shared && shared == request.shared(index));
        is_intact &= !is_shared;
    }
    assert!(request.wire() == is_intact.then_some(wire) && request.wire_len() == wire.len());
}

fn argument_len() -> impl Strategy<Value = usize> {
    prop_oneof![6 => 0..12usize, 5 => 0..120usize, 1 => 9000..9001usize, 2 => 32 * KB - 1..32 * KB + 2]
}

/// How many of the stream's cuts a read passes, in which way it is made, and what follows it.
#[derive(Debug, Clone, Copy)]
struct Step {
    stride: usize,
    way: usize,
    parses: bool,
    pops: usize,
}

fn check_stream(Stream { wire, requests, cuts }: &Stream, steps: &[Step]) {
    let (mut buffer, mut stops) = (RequestBuffer::new(), Vec::new());
    let (mut passed, mut received, mut parsed, mut popped) = (0, 0, 0, 0);
    for step in steps.iter().cycle() {
        passed = cuts.len().min(passed + step.stride);
        let (cut, is_last) = (cuts[passed - 1], passed == cuts.len());
        receive(&mut buffer, &wire[received..cut], step.way);
        received = cut;
        if step.parses || is_last {
            stops.push(cut);
            parse_all(&mut buffer);
            parsed = requests.iter().take_while(|sent| sent.end <= cut).count();
        }
        assert_eq!(buffer.queued(), parsed - popped);
        let stop = stops.last().copied().unwrap_or(0);
        let awaits = requests.get(parsed).is_some_and(|sent| {
            let mut args = sent.args.iter().zip(&sent.arg_starts);
            args.any(|(arg, &start)| is_arriving(arg, start, stop) && is_arriving(arg, start, cut))
        });
        assert_eq!(buffer.awaits_big_argument(), awaits);

        for _ in 0..if is_last { parsed - popped } else { step.pops.min(parsed - popped) } {
            check_request(&buffer, 0, &requests[popped], wire, &stops);
            check_request(&buffer, parsed - popped - 1, &requests[parsed - 1], wire, &stops);
            buffer.pop(1);
            popped += 1;
        }
        let held = cut - requests.get(popped).map_or(cut, |sent| sent.start);
        assert_eq!((buffer.len(), buffer.is_empty()), (held, held == 0));
        if is_last {
            return assert!(buffer.get(0).is_none());
        }
    }
}

fn step() -> impl Strategy<Value = Step> {
    (prop_oneof![1..3usize, 1..60usize], 0..3usize, 0..4u8, 0..6usize).prop_map(
        |(stride, way, kind, pops)| Step {
            stride,
            way,
            parses: kind > 0,
            pops: pops.saturating_sub(3),
        },
    )
}

proptest! {
    #[test]
    fn a_request_is_there_from_its_last_byte_until_it_is_popped(
        requests in vec((vec(argument_len(), 0..4), 0..5u8), 1..10),
        steps in vec(step(), 1..12),
    ) {
        let mut stream = Stream::default();
        requests.iter().for_each(|(lens, kind)| stream.send(lens, *kind == 0));
        check_stream(&stream, &steps);
    }
}

#[test]
fn big_arguments_keep_their_places_at_every_rhythm_of_reads_and_pops() {
    let mut stream = Stream::default();
    for lens in [&[9000][..], &[32 * KB, 3], &[1, 32 * KB, 33 * KB], &[2], &[32 * KB]] {
        stream.send(lens, false);
    }
    for stride in 1..6 {
        for period in [1, 2, 3, 40, 1000] {
            let step = Step { stride, way: stride % 3, parses: true, pops: 0 };
            let mut steps = vec![step; period];
            steps.push(Step { parses: false, pops: 1, ..step });
            check_stream(&stream, &steps);
        }
    }
}

#[test]
fn what_follows_the_last_argument_is_another_request() {
    let mut buffer = RequestBuffer::new();
    buffer.extend_from_slice(b"*1\r\n$1\r\na\r\n$1\r\nb\r\n");
    assert_eq!(parse_all(&mut buffer), 3);
    assert!(buffer.get(1).unwrap().args().eq([b"$1"]));
}

/// What the parser says of `bytes`, which follow an earlier request and come in two reads.
fn parse(bytes: &str, limits: &RequestLimits) -> Result<bool, RequestError> {
    let mut buffer = RequestBuffer::new();
    let (first, second) = bytes.split_at(bytes.len() / 3);
    buffer.extend_from_slice(format!("GET key\r\n{first}").as_bytes());
    assert_eq!(buffer.parse(limits), Ok(true));
    assert_eq!(format!("{:?}", buffer.get(0).unwrap()), r#"["GET", "key"]"#);
    assert_ne!(buffer.parse(limits), Ok(true));
    buffer.extend_from_slice(second.as_bytes());
    let outcome = buffer.parse(limits);
    assert!(outcome.is_ok() || buffer.parse(limits) == outcome, "an error consumes nothing");
    outcome
}

#[test]
fn each_limit_lets_in_its_own_value_and_refuses_the_next() {
    let check = |limits: RequestLimits, limit, request: &dyn Fn(usize) -> String, error| {
        assert!(parse(&request(limit), &limits).is_ok(), "{error} at {limit}");
        assert_eq!(parse(&request(limit + 1), &limits), Err(error));
    };
    let (usual, mut stranger) = (RequestLimits::default(), RequestLimits::default());
    stranger.authenticated = false;
    let (count, length) = (|count| format!("*{count}\r\n"), |len| format!("*1\r\n${len}\r\n"));
    check(usual, i32::MAX as usize, &count, RequestError::InvalidCount);
    check(usual, 512 * KB * KB, &length, RequestError::InvalidLength);
    check(stranger, 10, &count, RequestError::UnauthenticatedCount);
    check(stranger, 16 * KB, &length, RequestError::UnauthenticatedLength);
    for argument_max in [5, 50, 500] {
        let mut limits = usual;
        limits.argument_max = argument_max;
        let whole = |len| length(len) + &"x".repeat(len) + "\r\n";
        check(limits, argument_max, &whole, RequestError::InvalidLength);
    }
    for (before, mark, error) in [
        ("", "1", RequestError::InlineTooLong),
        ("", "*", RequestError::CountLineTooLong),
        ("*1\r\n", "$", RequestError::LengthLineTooLong),
    ] {
        check(usual, 64 * KB, &|len| [before, mark, &"1".repeat(len - 1)].concat(), error);
    }
}

#[test]
fn each_fault_has_its_error() {
    let limits = RequestLimits::default();
    for number in ["", "01", "+1", "-0", "1x", "x1", "001"] {
        assert_eq!(parse(&format!("*{number}\r\n"), &limits), Err(RequestError::InvalidCount));
        assert_eq!(
            parse(&format!("*1\r\n${number}\r\n"), &limits),
            Err(RequestError::InvalidLength)
        );
    }
    assert_eq!(parse("*-1\r\n", &limits), Ok(true));
    assert_eq!(parse("*1\r\n*1\r\nx\r\n", &limits), Err(RequestError::ExpectedBulk(b'*')));
    assert_eq!(parse("*1\r\n$-1\r\n", &limits), Err(RequestError::InvalidLength));
    assert_eq!(parse("get \"a\n", &limits), Err(RequestError::UnbalancedQuotes));
}

/// The rules for the buffer's length, while every argument is in it.
#[derive(Default)]
struct Room {
    len: usize,
    filled: usize,
    popped: usize,
}

impl Room {
    fn offer(&mut self) -> usize {
        // What is left moves to the front only if that frees as much as it copies.
        if self.popped > 0 && 2 * self.popped >= self.filled {
            (self.filled, self.popped) = (self.filled - self.popped, 0);
            if self.len > KB * KB && self.filled < self.len / 8 {
                self.len = 2 * self.filled;
            }
        }
        if self.len - self.filled < 8 * KB {
            self.len = self.filled + (16 * KB).max(self.filled / 8);
        }
        self.len - self.filled
    }
}

#[test]
fn the_room_for_a_read_follows_the_backlog_up_and_down() {
    let request = format!("*1\r\n$8179\r\n{}\r\n", "x".repeat(8179));
    let (mut buffer, mut room) = (RequestBuffer::new(), Room::default());
    assert_eq!(request.len(), 8 * KB);
    // How many requests come, and how many are then left waiting.
    for (count, left) in
        [(1, 1), (1, 1), (9, 6), (1, 5), (40, 1), (170, 100), (0, 40), (0, 9), (1, 0)]
    {
        for _ in 0..count {
            assert_eq!(buffer.room().len(), room.offer());
            buffer.extend_from_slice(request.as_bytes());
            room.filled += request.len();
        }
        assert_eq!(parse_all(&mut buffer), count);
        room.popped += (buffer.queued() - left) * request.len();
        buffer.pop(buffer.queued() - left);
        assert_eq!(buffer.room().len(), room.offer());
        assert!(
            (0..left).all(|index| buffer.get(index).unwrap().wire() == Some(request.as_bytes()))
        );
    }
}
