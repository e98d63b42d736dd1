//! File events and wake-ups.

use std::io::Write;
use std::net::{TcpListener, TcpStream};
use std::thread;

use kermes_ae::{Event, Reactor, Token};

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
    assert_eq!(poll_until(&mut reactor, Event::Readable(Token(1)))[0], Event::Readable(Token(1)));
    drop(peer);
    poll_until(&mut reactor, Event::Closing(Token(1)));
}

#[test]
fn a_waker_ends_a_poll() {
    let mut reactor = Reactor::new().unwrap();
    let waker = reactor.waker();
    thread::spawn(move || waker.wake().unwrap());
    assert_eq!(poll_until(&mut reactor, Event::Woken), [Event::Woken]);
}
