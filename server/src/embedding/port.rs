//! A free port that stays ours while the server is stopped.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};

use socket2::{Domain, Socket, Type};

/// A socket that is bound and does not listen. Linux gives its port to nobody who asks for any
/// port, and lets our listener bind beside it. Other systems do not, so there it is closed at once.
pub(super) struct Port {
    number: u16,
    _holder: Option<Socket>,
}

impl Port {
    pub(super) const HOST: Ipv4Addr = Ipv4Addr::LOCALHOST;

    pub(super) fn reserve() -> io::Result<Self> {
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None)?;
        socket.set_reuse_address(true)?;
        socket.bind(&SocketAddr::from((Self::HOST, 0)).into())?;
        let address = socket.local_addr()?.as_socket().ok_or(io::ErrorKind::AddrNotAvailable)?;
        Ok(Self { number: address.port(), _holder: cfg!(target_os = "linux").then_some(socket) })
    }

    pub(super) fn number(&self) -> u16 {
        self.number
    }
}
