//! The follower itself: the handshake, then a snapshot's keys, then the stream.

use std::collections::VecDeque;
use std::fmt;
use std::io::{self, ErrorKind, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::time::Duration;

use crate::handshake::{Answer, KnownAs};
use crate::link::{Heartbeat, Link};
use crate::snapshot::{self, Keys};
use crate::stream::Stream;
use crate::{Error, Event, Options, Position};

/// How often a follower that is waiting looks whether a heartbeat is due.
const READ_TIMEOUT: Duration = Duration::from_millis(250);

/// What a server that takes us for a replica is told: an offset that no write ends at, and that is not
/// its own. At 0, `FAILOVER` would find us in sync until its first write.
fn harmless_offset(start: Position) -> u64 {
    u64::from(start.offset == 0)
}

/// One connection that reads a server's changes. It blocks, and starts no thread.
pub struct Follower<S = TcpStream> {
    link: Link<S>,
    known_as: KnownAs,
    /// Where the stream began, which is the first checkpoint.
    start: Position,
    /// Events that come before any more keys or bytes.
    ready: VecDeque<Event<'static>>,
    keys: Option<Keys>,
    stream: Stream,
    /// The last checkpoint that has been yielded.
    position: Option<Position>,
    has_failed: bool,
}

impl Follower {
    /// Connects over TCP, and then does as [`new`](Self::new).
    ///
    /// # Errors
    /// If the server cannot be reached, and those of `new`.
    pub fn connect(address: impl ToSocketAddrs, options: Options) -> Result<Self, Error> {
        let socket = TcpStream::connect(address).map_err(Error::Connection)?;
        socket.set_read_timeout(Some(READ_TIMEOUT)).map_err(Error::Connection)?;
        Self::new(socket, options)
    }
}

impl<S: Read + Write> Follower<S> {
    /// Follows the server at the other end of `stream`, which may be TLS or a Unix socket. If a full
    /// sync is needed, this returns once the snapshot has arrived.
    ///
    /// **The stream must block, with a read timeout of a second or less.** The follower can speak and
    /// look at the time only when a read returns, and a server may wait for it to speak.
    ///
    /// # Errors
    /// If the connection fails, the server refuses or would count the follower as a replica, or its
    /// snapshot cannot be stored or read.
    pub fn new(stream: S, options: Options) -> Result<Self, Error> {
        let mut link = Link::new(stream, options.timeout);
        let known_as = link.introduce(&options)?;
        let mut ready = VecDeque::new();
        let (start, keys) = match link.psync(options.position)? {
            Answer::Continue(position) => {
                link.heartbeat = Heartbeat::EmptyLine;
                (position, None)
            }
            Answer::FullSync { id, offset, framing } => {
                let (summary, keys) =
                    snapshot::receive(&mut link, framing, &options.temporary_folder)?;
                ready
                    .push_back(Event::FullSync { refused: options.position, key_count: keys.left });
                ready.extend(summary.libraries.into_iter().map(Event::Library));
                (Position { id, offset, database: summary.database }, Some(keys))
            }
        };
        let stream = Stream::new(start);
        if matches!(known_as, KnownAs::Replica) && start.offset == 0 {
            link.heartbeat = Heartbeat::Acknowledgement(harmless_offset(start));
            link.beat();
        }
        Ok(Self { link, known_as, start, ready, keys, stream, position: None, has_failed: false })
    }

    /// Waits for the next event. An idle server gives a checkpoint with each of its pings.
    ///
    /// # Errors
    /// If the connection fails, or the stream is not made of commands. Each later call fails too.
    pub fn next_event(&mut self) -> Result<Event<'_>, Error> {
        if self.has_failed {
            let cause = io::Error::new(ErrorKind::NotConnected, "it was given up after an error");
            return Err(Error::Connection(cause));
        }
        self.keep_alive();
        let has_keys = self.keys.as_ref().is_some_and(|keys| keys.left > 0);
        if self.ready.is_empty() && !has_keys {
            self.read_events().inspect_err(|_| self.has_failed = true)?;
        }
        match (self.ready.pop_front(), &mut self.keys) {
            (Some(event), _) => {
                if let Event::Checkpoint(position) = event {
                    self.position = Some(position);
                }
                Ok(event)
            }
            (None, Some(keys)) => keys.next_key().map(Event::Key),
            (None, None) => unreachable!("without keys, events have just been read"),
        }
    }

    /// The last [checkpoint](Event::Checkpoint) that has been yielded. There is none until the
    /// snapshot's keys are through.
    pub fn position(&self) -> Option<Position> {
        self.position
    }

    /// Tells the server that the follower is alive, if a second has passed since it last did.
    /// [`next_event`](Self::next_event) does that too. Call this if the time between two events may pass
    /// the server's `repl-timeout`, which is 60 seconds.
    pub fn keep_alive(&mut self) {
        if let Some(position) = self.position {
            let offset = match self.known_as {
                KnownAs::Follower => position.offset,
                KnownAs::Replica => harmless_offset(self.start),
            };
            let heartbeat = Heartbeat::Acknowledgement(offset);
            // After a snapshot without a file, the stream begins only with the first acknowledgement.
            if std::mem::replace(&mut self.link.heartbeat, heartbeat) == Heartbeat::EmptyLine {
                self.link.beat();
            }
        }
        self.link.beat_if_due();
    }

    /// Makes at least one event ready, once any keys are through.
    fn read_events(&mut self) -> Result<(), Error> {
        if self.position.is_none() {
            if let Some(keys) = self.keys.take() {
                keys.finish()?;
            }
            self.ready.push_back(Event::Checkpoint(self.start));
        }
        while self.ready.is_empty() {
            let (frame, len) = self.link.read_frame()?;
            self.stream.take(frame, len, &mut self.ready)?;
        }
        Ok(())
    }
}

impl<S> fmt::Debug for Follower<S> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Follower").field("position", &self.position).finish_non_exhaustive()
    }
}
