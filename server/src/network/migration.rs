//! The connections of `MIGRATE`. They block the server, as in Redis: that is what makes a key be in
//! exactly one of the two servers whenever a client can look.

use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use networking::Resolver;
use networking::tls::{BlockingStream, Connector};
use resp::Frame;

use super::LOOKUP_PATIENCE;

const CONNECTIONS_MAX: usize = 64;
const IDLE_MS_MAX: i64 = 10_000;
const REPLY_LEN_MAX: u64 = 64 << 10;

trait Transport: Read + Write + Send {
    fn socket(&self) -> &TcpStream;
}

impl Transport for TcpStream {
    fn socket(&self) -> &TcpStream {
        self
    }
}

impl Transport for BlockingStream {
    fn socket(&self) -> &TcpStream {
        self.socket()
    }
}

fn set_timeouts(socket: &TcpStream, timeout: Duration) -> io::Result<()> {
    socket.set_read_timeout(Some(timeout)).and(socket.set_write_timeout(Some(timeout)))
}

/// A connection to another server.
pub(crate) struct Target {
    address: (String, u16),
    stream: BufReader<Box<dyn Transport>>,
    /// The database that the connection is known to have selected.
    pub(crate) database: Option<i64>,
    last_used_ms: i64,
}

impl Target {
    fn connect(
        address: (String, u16),
        timeout: Duration,
        tls: Option<&Connector>,
        resolver: &mut Resolver,
    ) -> io::Result<Self> {
        let mut stream = Err(ErrorKind::NotFound.into());
        for candidate in resolver.resolve_now(&address.0, address.1, LOOKUP_PATIENCE)? {
            stream = stream.or_else(|_| TcpStream::connect_timeout(&candidate, timeout));
        }
        let stream = stream?;
        stream.set_nodelay(true)?;
        set_timeouts(&stream, timeout)?;
        let stream: Box<dyn Transport> = match tls {
            Some(connector) => Box::new(connector.connect(stream, &address.0)?),
            None => Box::new(stream),
        };
        Ok(Self { address, stream: BufReader::new(stream), database: None, last_used_ms: 0 })
    }

    pub(crate) fn send(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.stream.get_mut().write_all(bytes)?;
        self.stream.get_mut().flush()
    }

    /// Sends one request, and reads its short reply.
    pub(crate) fn call(&mut self, words: &[impl AsRef<[u8]>]) -> io::Result<Frame> {
        let mut bytes = Vec::new();
        resp::encode_request(&mut bytes, words);
        self.send(&bytes)?;
        bytes.clear();
        let mut input = (&mut self.stream).take(REPLY_LEN_MAX);
        let mut parser = resp::FrameParser::new();
        while input.read_until(b'\n', &mut bytes)? > 0 {
            if let Some((frame, _)) = parser.parse(&bytes).map_err(io::Error::other)? {
                return Ok(frame);
            }
        }
        Err(ErrorKind::UnexpectedEof.into())
    }

    /// Reads a reply of one line. `Some` is the text of any reply but success.
    pub(crate) fn read_refusal(&mut self) -> io::Result<Option<String>> {
        let mut line = Vec::new();
        (&mut self.stream).take(REPLY_LEN_MAX).read_until(b'\n', &mut line)?;
        match &line[..] {
            [b'+', .., b'\n'] => Ok(None),
            [b'-', text @ .., b'\n'] => Ok(Some(String::from_utf8_lossy(text).trim_end().into())),
            // Whatever this is, it does not say that the key has arrived.
            _ => Err(ErrorKind::InvalidData.into()),
        }
    }
}

/// The connections that are kept for a while, since keys are mostly moved many at a time.
#[derive(Default)]
pub(crate) struct Targets(Vec<Target>);

impl Targets {
    pub(crate) fn len(&self) -> usize {
        self.0.len()
    }

    pub(crate) fn has(&self, host: &str, port: i64) -> bool {
        self.0.iter().any(|target| target.address.0 == host && i64::from(target.address.1) == port)
    }

    /// A connection to `host`, old or new. It is closed unless it is given back to [`Self::keep`].
    pub(crate) fn take(
        &mut self,
        host: &str,
        port: u16,
        timeout: Duration,
        tls: Option<&Connector>,
        resolver: &mut Resolver,
    ) -> io::Result<Target> {
        let address = (host.to_owned(), port);
        let target = match self.0.iter().position(|target| target.address == address) {
            Some(index) => self.0.remove(index),
            None => Target::connect(address, timeout, tls, resolver)?,
        };
        set_timeouts(target.stream.get_ref().socket(), timeout)?;
        Ok(target)
    }

    pub(crate) fn keep(&mut self, target: Target, now_ms: i64) {
        if self.0.len() == CONNECTIONS_MAX {
            self.0.remove(0);
        }
        self.0.push(Target { last_used_ms: now_ms, ..target });
    }

    pub(crate) fn close_idle(&mut self, now_ms: i64) {
        self.0.retain(|target| now_ms - target.last_used_ms <= IDLE_MS_MAX);
    }
}
