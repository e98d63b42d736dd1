//! One blocking connection: requests go out and frames come in.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{IpAddr, TcpStream, ToSocketAddrs};
use std::os::unix::net::UnixStream;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail, ensure};
use resp::{Frame, FrameBuffer};
use signal_hook::consts::{SIGINT, SIGTERM};
use socket2::{Socket, TcpKeepalive};

use crate::target::Target;

/// Set by Ctrl-C, where that is caught, to end a wait for the server.
pub(crate) static INTERRUPTED: LazyLock<Arc<AtomicBool>> = LazyLock::new(Arc::default);

/// Has the signals that end a program set [`INTERRUPTED`] instead, so that it can tidy up. A second
/// one ends it, if the first came where nothing looks for it.
pub(crate) fn catch_signals() -> io::Result<()> {
    for signal in [SIGINT, SIGTERM] {
        signal_hook::flag::register_conditional_default(signal, INTERRUPTED.clone())?;
        signal_hook::flag::register(signal, INTERRUPTED.clone())?;
    }
    Ok(())
}

/// How often a wait looks at the time and at [`INTERRUPTED`].
const TICK: Duration = Duration::from_millis(100);
const HANDSHAKE_TIME_MAX: Duration = Duration::from_secs(10);

#[derive(Debug, thiserror::Error)]
#[error("Error: Server closed the connection")]
pub(crate) struct Closed;

trait Stream: Read + Write {}
impl<T: Read + Write> Stream for T {}

pub(crate) struct Connection {
    stream: Box<dyn Stream>,
    /// What lies under `stream`, for its options.
    socket: Socket,
    received: FrameBuffer,
    buffer: Box<[u8]>,
    reply_timeout: Option<Duration>,
}

fn dial(target: &Target) -> io::Result<Socket> {
    if let Some(path) = &target.socket {
        return UnixStream::connect(path).map(Socket::from);
    }
    let mut outcome = Err(ErrorKind::AddrNotAvailable.into());
    for address in (&*target.address.host, target.address.port).to_socket_addrs()? {
        outcome = outcome.or_else(|_| match target.timeout {
            Some(timeout) => TcpStream::connect_timeout(&address, timeout),
            None => TcpStream::connect(address),
        });
    }
    let socket = Socket::from(outcome?);
    socket.set_tcp_nodelay(true)?;
    // A prompt may be idle for longer than a firewall remembers it.
    socket.set_tcp_keepalive(&TcpKeepalive::new().with_time(Duration::from_secs(15)))?;
    Ok(socket)
}

/// The system's words without their number, as scripts know them.
fn plain(error: io::Error) -> anyhow::Error {
    let text = error.to_string();
    anyhow!("{}", text.split(" (os error").next().unwrap_or_default())
}

fn lost(error: io::Error) -> anyhow::Error {
    match error.kind() {
        ErrorKind::ConnectionReset | ErrorKind::BrokenPipe | ErrorKind::UnexpectedEof => {
            Closed.into()
        }
        _ => plain(error).context("Error"),
    }
}

impl Connection {
    pub(crate) fn open(target: &Target) -> Result<Self> {
        let socket = dial(target).map_err(plain)?;
        let stream: Box<dyn Stream> = match &target.tls {
            None => Box::new(socket.try_clone()?),
            Some(tls) => {
                socket.set_read_timeout(target.timeout.or(Some(HANDSHAKE_TIME_MAX)))?;
                let shaken = tls.connect(socket.try_clone()?.into(), &target.address.host);
                Box::new(shaken.map_err(|error| match error.kind() {
                    ErrorKind::WouldBlock => anyhow!("No TLS handshake came. Is this a TLS port?"),
                    _ => plain(error).context("The TLS handshake failed"),
                })?)
            }
        };
        socket.set_read_timeout(Some(TICK))?;
        let buffer = vec![0; 64 * 1024].into();
        Ok(Self { stream, socket, received: FrameBuffer::new(), buffer, reply_timeout: None })
    }

    /// How long the server may be silent when a reply is due.
    pub(crate) fn set_reply_timeout(&mut self, reply_timeout: Option<Duration>) {
        self.reply_timeout = reply_timeout;
    }

    /// The stream itself, once every reply has been taken. Its reads time out every [`TICK`].
    pub(crate) fn into_stream(self) -> impl Read + Write {
        self.stream
    }

    pub(crate) fn peer_ip(&self) -> Result<IpAddr> {
        Ok(self.socket.peer_addr()?.as_socket().context("Not a TCP connection")?.ip())
    }

    pub(crate) fn send_raw(&mut self, bytes: &[u8]) -> Result<()> {
        self.stream.write_all(bytes).and_then(|()| self.stream.flush()).map_err(lost)
    }

    pub(crate) fn send(&mut self, words: &[impl AsRef<[u8]>]) -> Result<()> {
        let mut request = Vec::new();
        resp::encode_request(&mut request, words);
        self.send_raw(&request)
    }

    /// Reads once, and returns whether anything came.
    fn read(&mut self) -> Result<bool> {
        match self.stream.read(&mut self.buffer) {
            Ok(0) => bail!(Closed),
            Ok(len) => self.received.extend_from_slice(&self.buffer[..len]),
            Err(error)
                if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) =>
            {
                return Ok(false);
            }
            Err(error) => return Err(lost(error)),
        }
        Ok(true)
    }

    /// Waits for the next frame.
    pub(crate) fn receive(&mut self) -> Result<Frame> {
        let mut heard = Instant::now();
        loop {
            ensure!(!INTERRUPTED.load(Relaxed), "Interrupted");
            if let Some(frame) = self.received.next_frame().context("Error: Protocol error")? {
                return Ok(frame);
            }
            if self.read()? {
                heard = Instant::now();
            } else if let Some(reply_timeout) =
                self.reply_timeout.filter(|&time| heard.elapsed() >= time)
            {
                bail!("Error: No reply for {} seconds", reply_timeout.as_secs_f64());
            }
        }
    }

    /// The next frame, if it has come already.
    pub(crate) fn receive_if_ready(&mut self) -> Result<Option<Frame>> {
        loop {
            if let Some(frame) = self.received.next_frame().context("Error: Protocol error")? {
                return Ok(Some(frame));
            }
            self.socket.set_nonblocking(true)?;
            let has_read = self.read();
            self.socket.set_nonblocking(false)?;
            if !has_read? {
                return Ok(None);
            }
        }
    }

    /// Waits for the next frame that is not a push.
    pub(crate) fn reply(&mut self) -> Result<Frame> {
        loop {
            match self.receive()? {
                Frame::Push(_) => {}
                reply => return Ok(reply),
            }
        }
    }

    /// Sends a request, and fails if its reply is an error.
    pub(crate) fn call(&mut self, words: &[impl AsRef<[u8]>]) -> Result<Frame> {
        self.send(words)?;
        match self.reply()? {
            Frame::Error(text) => bail!("{}", String::from_utf8_lossy(&text)),
            reply => Ok(reply),
        }
    }

    /// Sends all requests at once, and returns their replies, errors included.
    pub(crate) fn pipeline<'a>(
        &mut self,
        requests: impl IntoIterator<Item = Vec<&'a [u8]>>,
    ) -> Result<Vec<Frame>> {
        let mut bytes = Vec::new();
        let count = requests.into_iter().map(|it| resp::encode_request(&mut bytes, &it)).count();
        self.send_raw(&bytes)?;
        (0..count).map(|_| self.reply()).collect()
    }
}
