//! Sockets that accept connections.

use std::fs::{self, Permissions};
use std::io;
use std::net::SocketAddr;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::Path;

use mio::net::{TcpListener, UnixListener};
use socket2::{Domain, SockAddr, Socket, Type};

use crate::stream::Transport;
use crate::{Address, Stream};

/// A non-blocking listening socket, to register with a reactor. A Unix socket's file is removed when
/// it is dropped.
#[doc(alias("anetTcpServer", "anetUnixServer", "listenToPort"))]
#[derive(Debug)]
pub struct Listener {
    socket: Listening,
    address: Address,
}

#[derive(Debug)]
enum Listening {
    Tcp(TcpListener),
    Unix(UnixListener),
}

impl Listener {
    /// Listens on an IP address. An IPv6 socket leaves IPv4 to another listener. Up to `backlog`
    /// connections wait to be accepted.
    ///
    /// # Errors
    /// If the address is taken, or is not this machine's.
    pub fn tcp(address: SocketAddr, backlog: u32) -> io::Result<Self> {
        let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
        if address.is_ipv6() {
            socket.set_only_v6(true)?;
        }
        socket.set_reuse_address(true)?;
        socket.set_nonblocking(true)?;
        socket.bind(&address.into())?;
        socket.listen(backlog.try_into().unwrap_or(i32::MAX))?;
        let socket = TcpListener::from_std(socket.into());
        Ok(Self { address: Address::Tcp(socket.local_addr()?), socket: Listening::Tcp(socket) })
    }

    /// Listens at `path`, replacing a socket that is there, but no other kind of file. `mode` has
    /// the file's permissions.
    ///
    /// # Errors
    /// If another kind of file is there, or the socket cannot be made there.
    pub fn unix(path: &Path, mode: Option<u32>, backlog: u32) -> io::Result<Self> {
        if fs::symlink_metadata(path).is_ok_and(|file| file.file_type().is_socket()) {
            fs::remove_file(path)?;
        }
        let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
        socket.set_nonblocking(true)?;
        socket.bind(&SockAddr::unix(path)?)?;
        if let Some(mode) = mode {
            fs::set_permissions(path, Permissions::from_mode(mode))?;
        }
        socket.listen(backlog.try_into().unwrap_or(i32::MAX))?;
        let socket = UnixListener::from_std(OwnedFd::from(socket).into());
        Ok(Self { socket: Listening::Unix(socket), address: Address::Unix(path.into()) })
    }

    /// Where it listens, with the port that the system chose if 0 was asked for.
    pub fn address(&self) -> &Address {
        &self.address
    }

    /// The next connection and its peer, or `None` if none is waiting.
    ///
    /// # Errors
    /// If the process is out of file descriptors or memory. The connection goes on waiting.
    pub fn accept(&self) -> io::Result<Option<(Stream, Address)>> {
        loop {
            let accepted = match &self.socket {
                Listening::Tcp(listener) => listener.accept().map(|(socket, peer)| {
                    // It fails only if the peer has already gone, which the first read reports.
                    let _ = socket.set_nodelay(true);
                    (Transport::Tcp(socket), Address::Tcp(peer))
                }),
                Listening::Unix(listener) => listener
                    .accept()
                    .map(|(socket, _)| (Transport::Unix(socket), self.address.clone())),
            };
            match accepted {
                Ok((transport, peer)) => return Ok(Some((Stream(transport), peer))),
                Err(error) => match error.kind() {
                    io::ErrorKind::WouldBlock => return Ok(None),
                    io::ErrorKind::Interrupted | io::ErrorKind::ConnectionAborted => {}
                    _ => return Err(error),
                },
            }
        }
    }
}

impl AsFd for Listener {
    fn as_fd(&self) -> BorrowedFd<'_> {
        match &self.socket {
            Listening::Tcp(socket) => socket.as_fd(),
            Listening::Unix(socket) => socket.as_fd(),
        }
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        if let Address::Unix(path) = &self.address {
            let _ = fs::remove_file(path);
        }
    }
}
