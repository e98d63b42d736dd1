//! A connected socket of any kind, and its addresses.

use std::fmt;
use std::io::{self, IoSlice, IoSliceMut, Read, Write};
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsFd, BorrowedFd};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use mio::net::{TcpStream, UnixStream};
use socket2::{Domain, SockRef, Socket, TcpKeepalive, Type};

use crate::tls::{Acceptor, Connector, PeerNames, Session};

/// One end of a connection.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
#[non_exhaustive]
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

impl From<SocketAddr> for Address {
    fn from(address: SocketAddr) -> Self {
        Self::Tcp(address)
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

/// A non-blocking connection, to register with a reactor.
///
/// With TLS, reads and writes carry the handshake forward, and a write that would block must be
/// tried again with the same bytes first.
#[doc(alias("connection", "connTLSAccept"))]
#[derive(Debug)]
pub struct Stream(pub(crate) Transport);

#[derive(Debug)]
pub(crate) enum Transport {
    Tcp(TcpStream),
    Unix(UnixStream),
    Tls(Box<Session>),
}

macro_rules! on_socket {
    ($transport:expr, $socket:ident => $action:expr, $session:ident => $secure_action:expr) => {
        match $transport {
            Transport::Tcp($socket) => $action,
            Transport::Unix($socket) => $action,
            Transport::Tls($session) => $secure_action,
        }
    };
}

impl Stream {
    /// Starts to connect, from `source` if one is given. When the reactor says that the stream is
    /// writable, [`finish_connecting`](Self::finish_connecting) tells how it went.
    ///
    /// # Errors
    /// If no socket can be made, or the system knows at once that it cannot connect.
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

    /// Makes a new TCP stream the server's end of a TLS connection.
    ///
    /// # Errors
    /// If this is not a plain TCP stream.
    pub fn accept_tls(self, acceptor: &Acceptor) -> io::Result<Self> {
        Ok(Self(Transport::Tls(acceptor.session(self.into_tcp()?)?.into())))
    }

    /// Makes a new TCP stream the client's end of a TLS connection to `host`.
    ///
    /// # Errors
    /// If this is not a plain TCP stream, or `host` is needed and is no server's name.
    pub fn connect_tls(self, connector: &Connector, host: &str) -> io::Result<Self> {
        Ok(Self(Transport::Tls(connector.session(self.into_tcp()?, host)?.into())))
    }

    fn into_tcp(self) -> io::Result<TcpStream> {
        let Transport::Tcp(socket) = self.0 else { return Err(io::ErrorKind::Unsupported.into()) };
        Ok(socket)
    }

    /// Whether its bytes are encrypted.
    #[inline]
    pub fn is_tls(&self) -> bool {
        matches!(self.0, Transport::Tls(_))
    }

    /// About how many bytes it holds on the heap: those of TLS, if it is encrypted.
    #[inline]
    pub fn memory_usage(&self) -> usize {
        if let Transport::Tls(session) = &self.0 { session.memory_usage() } else { 0 }
    }

    /// For how long a TLS handshake has been going on, if one is. Any event may let it go further.
    #[inline]
    pub fn handshake_age(&self) -> Option<Duration> {
        if let Transport::Tls(session) = &self.0 { session.handshake_age() } else { None }
    }

    /// The names in the peer's certificate, once a TLS handshake in which it showed one is over.
    pub fn peer_names(&self) -> Option<PeerNames> {
        if let Transport::Tls(session) = &self.0 { session.peer_names() } else { None }
    }

    /// Carries connecting forward, with the handshake if there is one, and returns whether it has
    /// finished. If not, call again after the stream's next event.
    ///
    /// # Errors
    /// If the connection was refused, or the handshake failed.
    pub fn finish_connecting(&mut self) -> io::Result<bool> {
        let socket = SockRef::from(&*self);
        let is_connected =
            socket.take_error()?.map_or_else(|| Ok(socket.peer_addr().is_ok()), Err)?;
        let (Transport::Tls(session), true) = (&mut self.0, is_connected) else {
            return Ok(is_connected);
        };
        match session.do_handshake() {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ok(false),
            outcome => outcome.map(|()| true),
        }
    }

    /// Whether a read would find bytes that TLS has already taken from the socket. The reactor
    /// cannot report those.
    pub(crate) fn holds_input(&self) -> bool {
        matches!(&self.0, Transport::Tls(session) if session.holds_input())
    }

    fn tcp(&self) -> Option<&TcpStream> {
        match &self.0 {
            Transport::Tcp(socket) => Some(socket),
            Transport::Unix(_) => None,
            Transport::Tls(session) => Some(&session.socket),
        }
    }

    /// This end's address, unless it is a Unix socket.
    pub fn local_address(&self) -> Option<SocketAddr> {
        SockRef::from(self).local_addr().ok()?.as_socket()
    }

    /// Makes TCP probe a peer that has been silent for `idle`, and give up after as long again.
    ///
    /// # Errors
    /// If the system refuses the option.
    pub fn set_keepalive(&self, idle: Duration) -> io::Result<()> {
        let Some(socket) = self.tcp() else { return Ok(()) };
        // Linux refuses longer times.
        let idle = idle.min(Duration::from_secs(i16::MAX as u64));
        let interval = (idle / 3).max(Duration::from_secs(1));
        let probes = TcpKeepalive::new().with_time(idle).with_interval(interval).with_retries(3);
        SockRef::from(socket).set_tcp_keepalive(&probes)
    }

    /// Sets whether small writes leave at once, which is how every stream starts.
    ///
    /// # Errors
    /// If the system refuses the option.
    pub fn set_nodelay(&self, nodelay: bool) -> io::Result<()> {
        self.tcp().map_or(Ok(()), |socket| socket.set_nodelay(nodelay))
    }

    /// Ends the connection, even if a forked child holds a copy of the socket.
    ///
    /// # Errors
    /// If it has ended already.
    pub fn shutdown(&mut self) -> io::Result<()> {
        if let Transport::Tls(session) = &mut self.0 {
            session.say_goodbye();
        }
        SockRef::from(&*self).shutdown(std::net::Shutdown::Both)
    }
}

impl AsFd for Stream {
    fn as_fd(&self) -> BorrowedFd<'_> {
        on_socket!(&self.0, socket => socket.as_fd(), session => session.socket.as_fd())
    }
}

impl Read for Stream {
    #[inline]
    fn read(&mut self, room: &mut [u8]) -> io::Result<usize> {
        on_socket!(&mut self.0, socket => socket.read(room),
            session => session.read(&mut [IoSliceMut::new(room)]))
    }

    fn read_vectored(&mut self, rooms: &mut [IoSliceMut<'_>]) -> io::Result<usize> {
        on_socket!(&mut self.0, socket => socket.read_vectored(rooms),
            session => session.read(rooms))
    }
}

impl Write for Stream {
    #[inline]
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        on_socket!(&mut self.0, socket => socket.write(bytes),
            session => session.write(&[IoSlice::new(bytes)]))
    }

    fn write_vectored(&mut self, parts: &[IoSlice<'_>]) -> io::Result<usize> {
        on_socket!(&mut self.0, socket => socket.write_vectored(parts),
            session => session.write(parts))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
