//! The TLS types of a build without TLS. None can be made, so their users need no `cfg`.

use std::convert::Infallible;
use std::io::{self, IoSlice, IoSliceMut, Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use super::{PeerNames, Settings, Summaries};

fn absent() -> io::Error {
    io::Error::new(io::ErrorKind::Unsupported, "this program was built without the `tls` feature")
}

/// A server's end.
#[derive(Debug, Clone)]
pub struct Acceptor(Infallible);

impl Acceptor {
    /// Fails, since this build has no TLS.
    pub fn new(_: &Settings) -> io::Result<Self> {
        Err(absent())
    }

    /// The certificates that it was made from.
    pub fn summaries(&self) -> &Summaries {
        match self.0 {}
    }

    pub(crate) fn session(&self, _: mio::net::TcpStream) -> io::Result<Session> {
        match self.0 {}
    }
}

/// A client's end.
#[derive(Debug, Clone)]
pub struct Connector(Infallible);

impl Connector {
    /// Fails, since this build has no TLS.
    pub fn new(_: &Settings) -> io::Result<Self> {
        Err(absent())
    }

    /// The certificates that it was made from.
    pub fn summaries(&self) -> &Summaries {
        match self.0 {}
    }

    /// Does the handshake on a blocking socket that is connected to `host`.
    pub fn connect(&self, _: TcpStream, _host: &str) -> io::Result<BlockingStream> {
        match self.0 {}
    }

    pub(crate) fn session(&self, _: mio::net::TcpStream, _: &str) -> io::Result<Session> {
        match self.0 {}
    }
}

/// A client's TLS connection over a blocking socket.
#[derive(Debug)]
pub struct BlockingStream(Infallible);

impl BlockingStream {
    /// The socket, for its timeouts and addresses.
    pub fn socket(&self) -> &TcpStream {
        match self.0 {}
    }
}

impl Read for BlockingStream {
    fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
        match self.0 {}
    }
}

impl Write for BlockingStream {
    fn write(&mut self, _: &[u8]) -> io::Result<usize> {
        match self.0 {}
    }

    fn flush(&mut self) -> io::Result<()> {
        match self.0 {}
    }
}

#[derive(Debug)]
pub(crate) struct Session {
    pub(crate) socket: mio::net::TcpStream,
    never: Infallible,
}

impl Session {
    pub(crate) fn handshake_age(&self) -> Option<Duration> {
        match self.never {}
    }

    pub(crate) fn peer_names(&self) -> Option<PeerNames> {
        match self.never {}
    }

    pub(crate) fn memory_usage(&self) -> usize {
        0
    }

    pub(crate) fn holds_input(&self) -> bool {
        match self.never {}
    }

    pub(crate) fn do_handshake(&mut self) -> io::Result<()> {
        match self.never {}
    }

    pub(crate) fn read(&mut self, _: &mut [IoSliceMut<'_>]) -> io::Result<usize> {
        match self.never {}
    }

    pub(crate) fn write(&mut self, _: &[IoSlice<'_>]) -> io::Result<usize> {
        match self.never {}
    }

    pub(crate) fn say_goodbye(&mut self) {
        match self.never {}
    }
}
