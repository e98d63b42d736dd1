//! An echo server that draws every turn of its loop.
//!
//! `cargo run -p kermes-ae --example echo` brings its own two clients, and ends when they have left.
//! With `-- 7000` it serves you on that port instead: try `nc 127.0.0.1 7000`.

use std::collections::BTreeMap;
use std::error::Error;
use std::io::{self, ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::thread;
use std::time::{Duration, Instant};

use kermes_ae::{Event, Reactor, Token};

const LISTENER: Token = Token(0);
const CRON: Token = Token(1);

/// Its token also names the timer that closes it when it has been idle.
struct Client {
    socket: TcpStream,
    unsent: Vec<u8>,
}

impl Client {
    /// No further event comes until the socket has been emptied, or filled. Returns what was read.
    fn echo(&mut self) -> io::Result<Vec<u8>> {
        let mut heard = Vec::new();
        let ending = self.socket.read_to_end(&mut heard);
        self.unsent.extend(&heard);
        while !self.unsent.is_empty() {
            match self.socket.write(&self.unsent) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                written => _ = self.unsent.drain(..written?),
            }
        }
        match ending {
            Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(heard),
            ending => Err(ending.err().unwrap_or(ErrorKind::UnexpectedEof.into())),
        }
    }
}

struct Server {
    reactor: Reactor,
    listener: TcpListener,
    clients: BTreeMap<Token, Client>,
    last_token: Token,
    patience: Duration,
}

impl Server {
    /// Returns what it did.
    fn handle(&mut self, event: Event) -> io::Result<String> {
        match event {
            Event::Readable(LISTENER) => self.accept(),
            Event::Timer(CRON) => Ok("the periodic timer sets itself again".into()),
            Event::Timer(token) => self.close(token, "it was idle"),
            Event::Readable(token) | Event::Writable(token) | Event::Closing(token) => {
                match self.clients.get_mut(&token).map(Client::echo) {
                    Some(Err(_)) => self.close(token, "it has left"),
                    Some(Ok(heard)) if !heard.is_empty() => {
                        self.reactor.set_timer(token, self.patience, None);
                        Ok(format!("echo \"{}\", and put its timer off", heard.escape_ascii()))
                    }
                    _ => Ok("nothing to do".into()),
                }
            }
            other => Ok(format!("{other:?} was not asked for")),
        }
    }

    fn accept(&mut self) -> io::Result<String> {
        let mut report = String::from("accept");
        while let Ok((socket, _)) = self.listener.accept() {
            self.last_token.0 += 1;
            socket.set_nonblocking(true)?;
            self.reactor.register(&socket, self.last_token)?;
            self.reactor.set_timer(self.last_token, self.patience, None);
            self.clients.insert(self.last_token, Client { socket, unsent: Vec::new() });
            report += &format!(" {}", self.last_token.0);
        }
        Ok(report)
    }

    fn close(&mut self, token: Token, reason: &str) -> io::Result<String> {
        if let Some(client) = self.clients.remove(&token) {
            self.reactor.deregister(&client.socket)?;
        }
        self.reactor.cancel_timer(token);
        Ok(format!("close: {reason}"))
    }

    /// The timers on a line of time. The poll will end at the first of them, at the latest.
    fn draw_timers(&self) -> String {
        let (mut line, now) = (String::from("now "), Instant::now());
        let mut drawn = 0;
        for (token, due) in self.reactor.timers() {
            let left = due.saturating_duration_since(now);
            let place = (20.0 * left.div_duration_f64(self.patience)) as usize;
            line += &format!("{}[{}: {} ms]", "─".repeat(place - drawn), token.0, left.as_millis());
            drawn = place;
        }
        line
    }
}

/// One client talks and leaves. The other says nothing, and waits to be closed.
fn play_clients(address: SocketAddr) -> io::Result<()> {
    let (mut talker, mut silent) = (TcpStream::connect(address)?, TcpStream::connect(address)?);
    for word in [b"ping", b"pong"] {
        thread::sleep(Duration::from_millis(150));
        talker.write_all(word)?;
        talker.read_exact(&mut [0; 4])?;
    }
    drop(talker);
    silent.read_to_end(&mut Vec::new()).map(drop)
}

fn main() -> Result<(), Box<dyn Error>> {
    let port = std::env::args().nth(1).map(|port| port.parse::<u16>()).transpose();
    let port = port.map_err(|_| "the argument is a port")?;
    let listener = TcpListener::bind(("127.0.0.1", port.unwrap_or(0)))?;
    listener.set_nonblocking(true)?;
    let (address, mut reactor) = (listener.local_addr()?, Reactor::new()?);
    let patience = Duration::from_millis(if port.is_some() { 60_000 } else { 600 });
    reactor.register(&listener, LISTENER)?;
    reactor.set_timer(CRON, patience / 3, Some(patience / 3));
    let mut server =
        Server { reactor, listener, clients: BTreeMap::new(), last_token: CRON, patience };

    println!(
        "Listening on {address}. Token 0 is the listener, 1 a periodic timer, and the others are clients."
    );
    let players = port.is_none().then(|| thread::spawn(move || play_clients(address)));
    let mut events = Vec::new();
    while players.is_none() || server.last_token.0 < 3 || !server.clients.is_empty() {
        println!("\n┌ timers  {}", server.draw_timers());
        let started = Instant::now();
        server.reactor.poll(None, &mut events)?;
        println!("│ slept {} ms", started.elapsed().as_millis());
        for event in events.drain(..) {
            println!("│ {:<20}{}", format!("{event:?}"), server.handle(event)?);
        }
        println!("└ clients {:?}", server.clients.keys().map(|token| token.0).collect::<Vec<_>>());
    }
    Ok(players.map_or(Ok(()), |players| players.join().expect("the clients do not panic"))?)
}
