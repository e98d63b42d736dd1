//! How much memory the three buffers take, by the allocator's count and by their own.

use kermes_resp::{Bytes, FrameBuffer, Reply, RequestBuffer, RequestLimits, encode_request};

const KB: usize = 1024;

fn allocated_by<T>(build: impl FnOnce() -> T) -> usize {
    measure::bytes(1, build) as usize - size_of::<T>()
}

fn request(len: usize) -> Vec<u8> {
    let mut wire = Vec::new();
    encode_request(&mut wire, &[&b"ECHO"[..], &vec![b'x'; len]]);
    wire
}

fn receive(buffer: &mut RequestBuffer, bytes: &[u8]) {
    for piece in bytes.chunks(4 * KB) {
        buffer.extend_from_slice(piece);
        (0..piece.len()).take_while(|_| buffer.parse(&RequestLimits::default()).unwrap()).count();
    }
}

#[test]
fn memory_usage_is_exact() {
    let wire = [request(5).repeat(9), request(40 * KB).repeat(2)].concat();
    for cut in [0, 100, 50 * KB, wire.len()] {
        let build = || {
            let mut buffer = RequestBuffer::new();
            receive(&mut buffer, &wire[..cut]);
            buffer
        };
        assert_eq!(allocated_by(build), build().memory_usage());
    }
    let build = || {
        let mut reply = Reply::new();
        reply.raw(&[0; 100]);
        reply.raw_shared(&Bytes::from_static(&[0; 5000]));
        reply
    };
    assert_eq!(allocated_by(build) + 5000, build().memory_usage());
}

#[test]
fn a_big_argument_doubles_as_it_arrives_up_to_its_length() {
    let (wire, mut buffer, mut sizes) = (request(600 * KB), RequestBuffer::new(), Vec::new());
    for piece in wire.chunks(8 * KB) {
        receive(&mut buffer, piece);
        sizes.extend(buffer.allocation_sizes().max());
    }
    sizes.dedup();
    assert_eq!(sizes, [128, 256, 512, 600].map(|size| size * KB));
    // It is let go of as soon as its request is popped, even if others are waiting.
    receive(&mut buffer, &request(1));
    buffer.pop(1);
    assert!(buffer.memory_usage() < 33 * KB);
}

#[test]
fn a_backlog_doubles_up_to_a_megabyte_and_then_grows_by_less() {
    let (wire, mut buffer, mut size) = (request(7 * KB), RequestBuffer::new(), 0);
    for _ in 0..400 {
        buffer.extend_from_slice(&wire);
        let (old, new) = (size, buffer.memory_usage());
        match old {
            _ if new == old => {}
            0 => assert_eq!(new, 16 * KB),
            1..=524_288 => assert_eq!(new, 2 * old),
            _ => assert!((old + old / 4..old + old / 2).contains(&new), "from {old} to {new}"),
        }
        size = new;
    }
    receive(&mut buffer, &wire);
    buffer.pop(401);
    receive(&mut buffer, &wire);
    assert!(buffer.memory_usage() < 64 * KB);
}

#[test]
fn requests_that_are_served_one_by_one_leave_nothing_behind() {
    let mut buffer = RequestBuffer::new();
    buffer.extend_from_slice(&request(1).repeat(300));
    for _ in 0..300 {
        assert_eq!(buffer.parse(&RequestLimits::default()), Ok(true));
        buffer.pop(1);
    }
    assert!(buffer.memory_usage() < 17 * KB);
}

#[test]
fn a_steady_stream_needs_no_more_memory_as_it_goes_on() {
    let wire = request(20).repeat(2000);
    // Some requests are always waiting, so the buffers are never simply empty.
    let requests = || {
        let mut buffer = RequestBuffer::new();
        for piece in wire.chunks(1000) {
            receive(&mut buffer, piece);
            buffer.pop(buffer.queued().saturating_sub(2));
        }
        buffer
    };
    assert!(allocated_by(requests) < 20 * KB);
    let frames = || {
        let mut buffer = FrameBuffer::new();
        for piece in wire.chunks(1000) {
            buffer.extend_from_slice(piece);
            (0..piece.len()).take_while(|_| buffer.next_frame().unwrap().is_some()).count();
        }
        buffer
    };
    assert!(allocated_by(frames) < 4 * KB);
}
