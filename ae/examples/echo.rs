//! An echo server with one client, which prints every event of every turn.

use std::io::{self, Read, Write};
use std::thread;
use std::time::Duration;

use kermes_ae::{Event, Reactor, Token};
use mio::net::TcpListener;

const LISTENER: Token = Token(0);
const CLIENT: Token = Token(1);
const TICK: Token = Token(2);

fn main() -> io::Result<()> {
    let mut reactor = Reactor::new()?;
    let listener = TcpListener::bind(([127, 0, 0, 1], 0).into())?;
    reactor.register(&listener, LISTENER)?;
    reactor.set_timer(TICK, Duration::ZERO, Some(Duration::from_millis(100)));

    let mut peer = std::net::TcpStream::connect(listener.local_addr()?)?;
    thread::spawn(move || {
        [b"ping", b"pong"].into_iter().try_for_each(|word| {
            thread::sleep(Duration::from_millis(150));
            peer.write_all(word).and_then(|()| peer.read_exact(&mut [0; 4]))
        })
    });

    let (mut client, mut events, mut bytes) = (None, Vec::new(), [0; 64]);
    loop {
        reactor.poll(None, &mut events)?;
        println!("turn: {events:?}");
        for event in events.drain(..) {
            match (event, &mut client) {
                (Event::Readable(LISTENER), _) => {
                    reactor.register(client.insert(listener.accept()?.0), CLIENT)?
                }
                (Event::Readable(CLIENT), Some(socket)) => {
                    let count = socket.read(&mut bytes)?;
                    println!("      echo {}", bytes[..count].escape_ascii());
                    socket.write_all(&bytes[..count])?;
                }
                (Event::Closing(CLIENT), _) => return Ok(()),
                _ => {}
            }
        }
    }
}
