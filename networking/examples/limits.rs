//! A link's two buffers: a request that comes in pieces, and three readers that fall behind.
//!
//! `cargo run -p kermes-networking --example limits`. The sockets are real, and the seconds are not.

use std::error::Error;
use std::io::{ErrorKind, Read, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

use kermes_networking::ae::{Reactor, Token};
use kermes_networking::resp::RequestLimits;
use kermes_networking::{BufferPool, Link, Listener, OutputLimit, Overrun};

type Outcome<T = ()> = Result<T, Box<dyn Error>>;

const KB: usize = 1024;
/// Every request is answered with this many bytes, which are one cell of a picture.
const REPLY_LEN: usize = 32 * KB;
const SOFT_CELLS: usize = 12;
const HARD_CELLS: usize = 32;
const SOFT_SECONDS: u64 = 3;

/// Both ends of one connection.
struct Scene {
    client: UnixStream,
    link: Link,
    reactor: Reactor,
    pool: BufferPool,
    /// What the link has written and the client has not read.
    in_socket: usize,
}

impl Scene {
    fn new(title: &str, listener: &Listener, path: &Path) -> Outcome<Self> {
        println!("\n{title}");
        let (client, reactor) = (UnixStream::connect(path)?, Reactor::new()?);
        client.set_nonblocking(true)?;
        let (stream, peer) = listener.accept()?.ok_or("the client has connected")?;
        reactor.register(&stream, Token(0))?;
        let link = Link::new(stream, peer);
        Ok(Self { client, link, reactor, pool: BufferPool::new(), in_socket: 0 })
    }

    /// One turn of a server. Returns how many requests it has answered.
    fn serve(&mut self) -> Outcome<usize> {
        let (mut events, mut answered) = (Vec::new(), 0);
        self.reactor.poll(Some(Duration::ZERO), &mut events)?;
        events.into_iter().for_each(|event| self.link.notice(event));
        self.link.read(&mut self.pool)?;
        if let Some(input) = self.link.input_mut() {
            while input.parse(&RequestLimits::default())? {
                input.pop(1);
                answered += 1;
            }
        }
        (0..answered).for_each(|_| self.link.output_mut().raw(&[b'x'; REPLY_LEN]));
        self.in_socket += self.link.write()?;
        Ok(answered)
    }

    /// The client reads so many replies, as the server sends them.
    fn take_replies(&mut self, count: usize) -> Outcome {
        let mut wanted = count * REPLY_LEN;
        while wanted > 0 && self.in_socket > 0 {
            match self.client.read(&mut vec![0; wanted]) {
                Ok(len) => (wanted, self.in_socket) = (wanted - len, self.in_socket - len),
                Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                Err(error) => return Err(error.into()),
            }
            self.serve()?;
        }
        Ok(())
    }

    fn send_in_pieces(mut self) -> Outcome {
        for piece in ["*2\r\n$3\r\nGE", "T\r\n$3\r\nb", "ig\r\n"] {
            self.client.write_all(piece.as_bytes())?;
            let answered = self.serve()?;
            let input = match self.link.input() {
                Some(input) => format!("{} bytes, in a buffer from the pool", input.len()),
                None => "none, and its buffer is back in the pool".into(),
            };
            println!("  {:<20} answered {answered}, input: {input}", format!("{piece:?}"));
        }
        Ok(())
    }

    /// In each second the client sends so many requests, and reads so many replies.
    fn play(mut self, seconds: &[(usize, usize)]) -> Outcome {
        let bytes = |cells| (cells * REPLY_LEN) as u64;
        let limit = OutputLimit::new(bytes(HARD_CELLS), bytes(SOFT_CELLS), SOFT_SECONDS);
        let mut overrun = Overrun::default();
        println!("   s  asks  reads    socket   the link's output");
        for (second, &(asks, reads)) in (0..).zip(seconds) {
            self.client.write_all(&b"GET big\r\n".repeat(asks))?;
            self.serve()?;
            self.take_replies(reads)?;
            let waiting = self.link.output().len();
            let is_exceeded = limit.is_exceeded(waiting, second * 1000, &mut overrun);
            let verdict = match overrun.since_ms() {
                _ if waiting >= HARD_CELLS * REPLY_LEN => "at the hard limit".into(),
                Some(since_ms) => format!("over the soft limit for {} s", second - since_ms / 1000),
                None => String::new(),
            };
            let (socket, bar, kb) = (self.in_socket / KB, draw(waiting), waiting / KB);
            println!(
                "  {second:>2}  {asks:>4}  {reads:>5}  {socket:>5} KB   {bar} {kb:>4} KB  {verdict}"
            );
            if is_exceeded {
                println!("      The link is closed, and its replies are dropped.");
                return Ok(());
            }
        }
        println!("      The link stays.");
        Ok(())
    }
}

fn draw(waiting: usize) -> String {
    let cells = |range: std::ops::Range<usize>| -> String {
        range.map(|cell| if (cell + 1) * REPLY_LEN <= waiting { '#' } else { '.' }).collect()
    };
    format!("[{}|{}]", cells(0..SOFT_CELLS), cells(SOFT_CELLS..HARD_CELLS))
}

fn main() -> Outcome {
    let folder = tempfile::tempdir()?;
    let path = folder.path().join("socket");
    let listener = Listener::unix(&path, None, 1)?;
    let scene = |title| Scene::new(title, &listener, &path);

    println!(
        "A reply is one cell, of {} KB. Replies wait in the link once its socket is full.",
        REPLY_LEN / KB
    );
    println!("The soft limit is |, and may be passed for {SOFT_SECONDS} s. The hard limit is ].");
    scene("A request comes in three pieces.")?.send_in_pieces()?;
    scene("A burst, and a reader that catches up in time.")?.play(&[
        (4, 0),
        (10, 0),
        (14, 0),
        (0, 4),
        (0, 12),
        (0, 12),
    ])?;
    scene("A reader that keeps pace, but never catches up.")?.play(&[
        (26, 0),
        (4, 4),
        (4, 4),
        (4, 4),
        (4, 4),
        (4, 4),
    ])?;
    scene("A client that does not read.")?.play(&[(14, 0); 6])
}
