#![doc = include_str!("../README.md")]

mod ring;
mod timers;

use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

use mio::Interest;
use mio::unix::SourceFd;

pub use ring::{Outcomes, Ring, Transfer};
use timers::Timers;

const WAKER: mio::Token = mio::Token(usize::MAX);

/// The caller's name for a socket or a timer. No socket can have `usize::MAX`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Token(pub usize);

/// Something that happened.
#[doc(alias("aeFileEvent", "AE_READABLE", "AE_WRITABLE"))]
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Event {
    /// A socket has bytes, or a listener has connections.
    Readable(Token),
    /// Like `Readable`, but the peer has also closed or the socket has failed. There may be no
    /// further event, so read until the end or the error.
    Closing(Token),
    /// A socket takes bytes, or has finished connecting.
    Writable(Token),
    /// A timer is due.
    Timer(Token),
    /// A [`Waker`] was used.
    Woken,
}

/// Ends a poll from any thread.
#[derive(Debug, Clone)]
pub struct Waker(Arc<mio::Waker>);

impl Waker {
    /// Makes the present or the next poll return [`Event::Woken`].
    ///
    /// # Errors
    /// If the system refuses the write that wakes the reactor.
    pub fn wake(&self) -> io::Result<()> {
        self.0.wake()
    }
}

/// The event loop's source of events.
#[doc(alias = "aeEventLoop")]
#[derive(Debug)]
pub struct Reactor {
    poll: mio::Poll,
    ready: mio::Events,
    timers: Timers,
    waker: Waker,
}

impl Reactor {
    /// A reactor with no sockets and no timers.
    ///
    /// # Errors
    /// If the process is out of file descriptors.
    pub fn new() -> io::Result<Self> {
        let poll = mio::Poll::new()?;
        let waker = Waker(Arc::new(mio::Waker::new(poll.registry(), WAKER)?));
        Ok(Self { poll, ready: mio::Events::with_capacity(1024), timers: Timers::default(), waker })
    }

    /// A handle for other threads.
    pub fn waker(&self) -> Waker {
        self.waker.clone()
    }

    /// Watches a non-blocking socket or pipe for reading and for writing.
    ///
    /// # Errors
    /// If it is watched already or cannot be, as a regular file cannot, or `token` is the reserved one.
    #[doc(alias = "aeCreateFileEvent")]
    pub fn register(&self, socket: &impl AsFd, token: Token) -> io::Result<()> {
        if token.0 == WAKER.0 {
            return Err(io::Error::new(io::ErrorKind::InvalidInput, "this token is reserved"));
        }
        self.poll.registry().register(
            &mut SourceFd(&socket.as_fd().as_raw_fd()),
            mio::Token(token.0),
            Interest::READABLE | Interest::WRITABLE,
        )
    }

    /// Stops watching a socket. Closing it is not enough while a forked child holds a copy.
    ///
    /// # Errors
    /// If it is not watched.
    pub fn deregister(&self, socket: &impl AsFd) -> io::Result<()> {
        self.poll.registry().deregister(&mut SourceFd(&socket.as_fd().as_raw_fd()))
    }

    /// Sets the timer `token` to fire `after` from now, and then every `period` if there is one.
    /// It replaces any timer with that token.
    #[doc(alias("aeTimeEvent", "aeCreateTimeEvent", "AE_NOMORE"))]
    pub fn set_timer(&mut self, token: Token, after: Duration, period: Option<Duration>) {
        self.timers.set(token, Instant::now(), after, period);
    }

    /// Removes a timer, and returns whether it was set.
    pub fn cancel_timer(&mut self, token: Token) -> bool {
        self.timers.cancel(token)
    }

    /// The timers that are set and when each is due, the nearest first.
    pub fn timers(&self) -> impl Iterator<Item = (Token, Instant)> {
        self.timers.iter()
    }

    /// Waits for a socket, the nearest timer, a waker or `wait_max`, and appends what happened to
    /// `events`. It may return early with nothing, for example after a signal.
    ///
    /// # Errors
    /// If the system's multiplexer fails.
    #[doc(alias("aeProcessEvents", "aeSearchNearestTimer", "usUntilEarliestTimer", "aeApiPoll"))]
    #[doc(alias = "I/O multiplexing")]
    pub fn poll(&mut self, wait_max: Option<Duration>, events: &mut Vec<Event>) -> io::Result<()> {
        let until_timer =
            self.timers().next().map(|(_, due)| due.saturating_duration_since(Instant::now()));
        match self.poll.poll(&mut self.ready, wait_max.into_iter().chain(until_timer).min()) {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => return Ok(()),
            result => result?,
        }
        for ready in &self.ready {
            let token = Token(ready.token().0);
            if ready.token() == WAKER {
                events.push(Event::Woken);
                continue;
            }
            if ready.is_read_closed() || ready.is_error() {
                events.push(Event::Closing(token));
            } else if ready.is_readable() {
                events.push(Event::Readable(token));
            }
            if ready.is_writable() || ready.is_write_closed() {
                events.push(Event::Writable(token));
            }
        }
        let now = Instant::now();
        events.extend(std::iter::from_fn(|| self.timers.pop_due(now)).map(Event::Timer));
        Ok(())
    }
}
