//! TLS on a non-blocking socket, made to behave like the bare socket.
//!
//! rustls buffers in both directions, and the reactor knows nothing of those buffers. Two rules
//! hide them. A read that does not fill the caller's buffer has emptied rustls's. A write reports
//! no byte as written until the socket has taken its record.

use std::io::{self, ErrorKind, IoSlice, IoSliceMut, Read, Write};
use std::net::Shutdown;
use std::time::{Duration, Instant};

use mio::net::TcpStream;
use rustls::Connection;

use super::{PeerNames, certificate, refusal};

#[derive(Debug)]
pub(crate) struct Session {
    pub(crate) socket: TcpStream,
    tls: Connection,
    /// `None` once the handshake is over.
    started: Option<Instant>,
    /// Bytes that are encrypted already, and have not been reported to the caller as written.
    uncounted: usize,
    /// An upper bound on the size of rustls's buffer for received records.
    received: usize,
}

/// What rustls allocates for any connection: its keys, its state and its least buffer for records.
const BASE_BYTES: usize = 7 * 1024;
/// The longest record, which rustls holds until it is whole.
const RECORD_BYTES_MAX: usize = 18 * 1024;

/// A socket that notes whether its last read emptied it, which saves the read that would block.
struct Watched<'a> {
    socket: &'a TcpStream,
    is_empty: bool,
}

impl Read for Watched<'_> {
    fn read(&mut self, room: &mut [u8]) -> io::Result<usize> {
        self.socket.read(room).inspect(|&count| self.is_empty = count < room.len())
    }
}

impl Session {
    pub(super) fn new(socket: TcpStream, tls: Connection) -> Self {
        Self { socket, tls, started: Some(Instant::now()), uncounted: 0, received: 0 }
    }

    /// rustls does not report its memory, so this is an estimate on the high side.
    pub(crate) fn memory_usage(&self) -> usize {
        size_of::<Self>() + BASE_BYTES + self.received + self.uncounted + self.uncounted / 8
    }

    pub(crate) fn handshake_age(&self) -> Option<Duration> {
        self.started.map(|started| started.elapsed())
    }

    pub(crate) fn peer_names(&self) -> Option<PeerNames> {
        // Until the handshake is over, the peer has not proved that the certificate is its own.
        let chain = self.tls.peer_certificates().filter(|_| self.started.is_none())?;
        certificate::peer_names(chain.first()?).ok()
    }

    pub(crate) fn holds_input(&self) -> bool {
        self.started.is_none() && !self.tls.wants_read()
    }

    /// Succeeds once the handshake is over.
    pub(crate) fn do_handshake(&mut self) -> io::Result<()> {
        while self.started.is_some() {
            self.send_records()?;
            if !self.tls.is_handshaking() {
                self.started = None;
            } else if self.receive_records()?.0 == 0 {
                let reason = "connection closed during the TLS handshake";
                return Err(io::Error::new(ErrorKind::ConnectionAborted, reason));
            }
        }
        Ok(())
    }

    fn send_records(&mut self) -> io::Result<()> {
        while self.tls.wants_write() {
            self.tls.write_tls(&mut self.socket)?;
        }
        Ok(())
    }

    /// Reads the socket once. Returns how many bytes came, and whether they were all that it had.
    fn receive_records(&mut self) -> io::Result<(usize, bool)> {
        let mut socket = Watched { socket: &self.socket, is_empty: false };
        let (count, is_empty) = (self.tls.read_tls(&mut socket)?, socket.is_empty);
        self.received = (self.received + count).min(RECORD_BYTES_MAX);
        match self.tls.process_new_packets() {
            // The peer may keep the socket open after its `close_notify`. This makes the reactor
            // report a close anyway.
            Ok(state) if state.peer_has_closed() => _ = self.socket.shutdown(Shutdown::Read),
            Ok(_) => {}
            Err(error) => {
                // A TLS alert tells the peer why, if it can still be sent.
                let _ = self.send_records();
                let reason = format!("TLS: {}", refusal::explain(&error));
                return Err(io::Error::new(ErrorKind::InvalidData, reason));
            }
        }
        Ok((count, is_empty))
    }

    pub(crate) fn read(&mut self, mut rooms: &mut [IoSliceMut<'_>]) -> io::Result<usize> {
        self.do_handshake()?;
        let (mut total, mut is_socket_empty) = (0, false);
        IoSliceMut::advance_slices(&mut rooms, 0);
        while let Some(room) = rooms.first_mut() {
            match self.tls.reader().read(room) {
                Ok(count @ 1..) => {
                    total += count;
                    IoSliceMut::advance_slices(&mut rooms, count);
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    if total > 0 && is_socket_empty {
                        break;
                    }
                    match self.receive_records() {
                        Ok((_, is_empty)) => is_socket_empty = is_empty,
                        Err(error) if total > 0 && error.kind() == ErrorKind::WouldBlock => break,
                        Err(error) => return Err(error),
                    }
                }
                // The stream has ended, with or without `close_notify`. Requests carry their
                // lengths, so one that is cut short is noticed.
                _ => break,
            }
        }
        Ok(total)
    }

    /// After `WouldBlock`, the next call must offer the same bytes first.
    pub(crate) fn write(&mut self, parts: &[IoSlice<'_>]) -> io::Result<usize> {
        self.do_handshake()?;
        if self.uncounted == 0 {
            self.send_records()?;
            self.uncounted = self.tls.writer().write_vectored(parts)?;
        }
        self.send_records()?;
        let count = self.uncounted.min(parts.iter().map(|part| part.len()).sum());
        self.uncounted -= count;
        Ok(count)
    }

    pub(crate) fn say_goodbye(&mut self) {
        if self.started.is_none() {
            self.tls.send_close_notify();
            let _ = self.send_records();
        }
    }
}
