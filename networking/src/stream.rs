//! A connected socket of any kind, and its addresses.

use std::fmt;
use std::io::{self, IoSlice, IoSliceMut, Read, Write};
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsFd, BorrowedFd};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use ae::{Reactor, Token};
use mio::net::{TcpStream, UnixStream};
use socket2::{Domain, SockRef, Socket, TcpKeepalive, Type};

/// One end of a connection.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Address {
    /// An IP address and a port.
    Tcp(SocketAddr),
    /// The path of a Unix socket, which stands for both ends.
    Unix(Arc<Path>),
}

impl Address {
    /// The IP address and port, unless this is a Unix socket.
    pub fn socket(&self) -> Option<SocketAddr> {
        match self {
            Self::Tcp(address) => Some(*address),
            Self::Unix(_) => None,
        }
    }

    /// Whether this end is on the same machine: a Unix socket or a loopback address.
    pub fn is_local(&self) -> bool {
        self.socket().is_none_or(|address| address.ip().to_canonical().is_loopback())
    }
}

/// As `CLIENT LIST` prints it: `127.0.0.1:6379`, `[::1]:6379` or `/run/redis.sock:0`.
impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(address) => address.fmt(f),
            Self::Unix(path) => write!(f, "{}:0", path.display()),
        }
    }
}

/// A non-blocking connection.
#[derive(Debug)]
pub struct Stream(pub(crate) Transport);

#[derive(Debug)]
pub(crate) enum Transport {
    Tcp(TcpStream),
    Unix(UnixStream),
}

macro_rules! on_socket {
    ($transport:expr, $socket:ident => $action:expr) => {
        match $transport {
            Transport::Tcp($socket) => $action,
            Transport::Unix($socket) => $action,
        }
    };
}

impl Stream {
    /// Starts to connect, from `source` if one is given. When the reactor says that the stream is
    /// writable, [`is_connected`](Self::is_connected) tells how it went.
    pub fn connect(address: SocketAddr, source: Option<IpAddr>) -> io::Result<Self> {
        let stream = match source {
            None => TcpStream::connect(address)?,
            Some(source) => {
                let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
                socket.set_nonblocking(true)?;
                socket.bind(&SocketAddr::new(source, 0).into())?;
                match socket.connect(&address.into()) {
                    Err(error) if error.raw_os_error() != Some(libc::EINPROGRESS) => {
                        return Err(error);
                    }
                    _ => TcpStream::from_std(socket.into()),
                }
            }
        };
        stream.set_nodelay(true)?;
        Ok(Self(Transport::Tcp(stream)))
    }

    /// Whether connecting has finished, or the error that ended it.
    pub fn is_connected(&self) -> io::Result<bool> {
        let socket = SockRef::from(self);
        socket.take_error()?.map_or_else(|| Ok(socket.peer_addr().is_ok()), Err)
    }

    /// This end's address, unless it is a Unix socket.
    pub fn local_address(&self) -> Option<SocketAddr> {
        SockRef::from(self).local_addr().ok()?.as_socket()
    }

    /// Has TCP probe a peer that has been silent for `idle`, and give up after as long again.
    pub fn set_keepalive(&self, idle: Duration) -> io::Result<()> {
        let Transport::Tcp(socket) = &self.0 else { return Ok(()) };
        // Linux refuses longer times.
        let idle = idle.min(Duration::from_secs(i16::MAX as u64));
        let interval = (idle / 3).max(Duration::from_secs(1));
        let probes = TcpKeepalive::new().with_time(idle).with_interval(interval).with_retries(3);
        SockRef::from(socket).set_tcp_keepalive(&probes)
    }

    /// Whether small writes leave at once, which is how every stream starts.
    pub fn set_nodelay(&self, nodelay: bool) -> io::Result<()> {
        if let Transport::Tcp(socket) = &self.0 { socket.set_nodelay(nodelay) } else { Ok(()) }
    }

    /// Has `reactor` report this stream's events under `token`.
    pub fn register(&mut self, reactor: &Reactor, token: Token) -> io::Result<()> {
        on_socket!(&mut self.0, socket => reactor.register(socket, token))
    }

    /// Ends the reports.
    pub fn deregister(&mut self, reactor: &Reactor) -> io::Result<()> {
        on_socket!(&mut self.0, socket => reactor.deregister(socket))
    }

    /// Ends the connection, even if a forked child holds a copy of the socket.
    pub fn shutdown(&self) -> io::Result<()> {
        SockRef::from(self).shutdown(std::net::Shutdown::Both)
    }
}

impl AsFd for Stream {
    fn as_fd(&self) -> BorrowedFd<'_> {
        on_socket!(&self.0, socket => socket.as_fd())
    }
}

impl Read for Stream {
    #[inline]
    fn read(&mut self, room: &mut [u8]) -> io::Result<usize> {
        on_socket!(&mut self.0, socket => socket.read(room))
    }

    fn read_vectored(&mut self, rooms: &mut [IoSliceMut<'_>]) -> io::Result<usize> {
        on_socket!(&mut self.0, socket => socket.read_vectored(rooms))
    }
}

impl Write for Stream {
    #[inline]
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        on_socket!(&mut self.0, socket => socket.write(bytes))
    }

    fn write_vectored(&mut self, parts: &[IoSlice<'_>]) -> io::Result<usize> {
        on_socket!(&mut self.0, socket => socket.write_vectored(parts))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
