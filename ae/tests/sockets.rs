//! File events, wake-ups and the ring.

use std::io::{ErrorKind, Write};
use std::net::{TcpListener, TcpStream};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::thread;
use std::time::Duration;

use kermes_ae::{Event, Reactor, Ring, Token, Transfer};

fn poll_until(reactor: &mut Reactor, wanted: Event) -> Vec<Event> {
    let mut events = Vec::new();
    while !events.contains(&wanted) {
        events.clear();
        reactor.poll(None, &mut events).unwrap();
    }
    events
}

#[test]
fn a_socket_reports_reading_then_writing_then_its_close() {
    let mut reactor = Reactor::new().unwrap();
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    reactor.register(&listener, Token(0)).unwrap();
    let mut peer = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
    peer.write_all(b"hi").unwrap();
    poll_until(&mut reactor, Event::Readable(Token(0)));

    let socket = listener.accept().unwrap().0;
    reactor.register(&socket, Token(1)).unwrap();
    let events = poll_until(&mut reactor, Event::Readable(Token(1)));
    assert_eq!(events, [Event::Readable(Token(1)), Event::Writable(Token(1))]);
    drop(peer);
    poll_until(&mut reactor, Event::Closing(Token(1)));
}

#[test]
fn the_nearest_timer_ends_a_poll() {
    let (mut reactor, mut events) = (Reactor::new().unwrap(), Vec::new());
    reactor.set_timer(Token(1), Duration::from_secs(3600), None);
    reactor.set_timer(Token(2), Duration::from_millis(5), None);
    while events.is_empty() {
        reactor.poll(None, &mut events).unwrap();
    }
    assert_eq!(events, [Event::Timer(Token(2))]);
}

#[test]
fn a_waker_ends_a_poll() {
    let mut reactor = Reactor::new().unwrap();
    let waker = reactor.waker();
    thread::spawn(move || waker.wake().unwrap());
    assert_eq!(poll_until(&mut reactor, Event::Woken), [Event::Woken]);
}

#[test]
fn no_socket_can_pass_for_the_waker() {
    let (reactor, (socket, _peer)) = (Reactor::new().unwrap(), UnixStream::pair().unwrap());
    assert_eq!(
        reactor.register(&socket, Token(usize::MAX)).unwrap_err().kind(),
        ErrorKind::InvalidInput
    );
}

#[test]
fn a_ring_never_waits_and_stops_at_its_capacity() {
    let Ok(mut ring) = Ring::new() else { return eprintln!("skipped: there is no io_uring here") };
    let ((near, far), mut room) = (UnixStream::pair().unwrap(), [0; 100]);
    let outcome = ring.run([Transfer::Receive(far.as_fd(), &mut room)]).next().unwrap();
    assert_eq!(outcome.unwrap_err().kind(), ErrorKind::WouldBlock);
    let sends = std::iter::repeat_with(|| Transfer::Send(near.as_fd(), b"x"));
    assert_eq!(ring.run(sends).flatten().sum::<usize>(), Ring::CAPACITY);
    let outcome = ring.run([Transfer::Receive(far.as_fd(), &mut room)]).next().unwrap();
    assert_eq!(room[..outcome.unwrap()], [b'x'; Ring::CAPACITY]);
    let pieces = [[&b"a"[..], b"", b"bc"], [b"de", b"f", b"g"]];
    assert_eq!(
        ring.run(pieces.map(|it| Transfer::SendPieces(near.as_fd(), it))).flatten().sum::<usize>(),
        7
    );
    let outcome = ring.run([Transfer::Receive(far.as_fd(), &mut room)]).next().unwrap();
    assert_eq!(&room[..outcome.unwrap()], b"abcdefg");
}
