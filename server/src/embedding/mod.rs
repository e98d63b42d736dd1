//! A server inside another program: the library's public API.
//!
//! `builder.rs` and this file run on the host's threads, and `server_thread.rs` on the server's own.

mod builder;
mod no_disk;
mod port;
mod server_thread;

use std::fmt;
use std::net::SocketAddr;
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, SystemTime};

pub use builder::Builder;
use config::Config;
pub(crate) use no_disk::NoDisk;
use port::Port;
use server_thread::ServerThread;
pub(crate) use server_thread::leave_behind;

use crate::clock::Adjustment;

/// Why a server did not start, or did not stop cleanly. It displays the cause, and never a password.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

/// A server that runs on a thread of this process, until this is dropped.
///
/// Dropping it is [`stop`](Self::stop) without the result.
#[must_use = "the server stops when this is dropped"]
pub struct EmbeddedServer {
    config: Config,
    address: SocketAddr,
    clock: Mutex<Adjustment>,
    thread: Option<ServerThread>,
    _ports: Vec<Port>,
}

impl EmbeddedServer {
    /// Starts an empty server on a free loopback port. It has no files and no log.
    pub fn start() -> Result<Self, Error> {
        Self::builder().start()
    }

    /// The way to start one with other settings.
    pub fn builder() -> Builder {
        Builder::default()
    }

    /// Where clients on this machine connect to. It stays the same across restarts, and does not
    /// follow `CONFIG SET port`.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// The address as client libraries take it: `redis://127.0.0.1:PORT`.
    pub fn url(&self) -> String {
        format!("redis://{}", self.address)
    }

    /// Sets this server's time of day, and holds it there until the clock is next set or advanced.
    /// A `TTL`, a new stream id and `TIME` are then the same on every run.
    ///
    /// Timeouts go on in real time, so that no client waits for ever. A time before 1970 or after
    /// 2200 counts as that limit.
    pub fn set_clock(&self, time: SystemTime) {
        self.adjust_clock(|clock| clock.set(time));
    }

    /// Makes `duration` pass at once for this server: for deadlines, blocking commands, pauses and
    /// idle times. The clock does not have to be set first.
    ///
    /// Requests that have reached the server are served before, and what falls due is done when
    /// this returns. So it waits for a script that is running.
    pub fn advance_clock(&self, duration: Duration) {
        self.adjust_clock(|clock| clock.advance(duration));
    }

    fn adjust_clock(&self, change: impl FnOnce(&mut Adjustment)) {
        let mut clock = self.clock.lock().unwrap_or_else(PoisonError::into_inner);
        change(&mut clock);
        if let Some(thread) = &self.thread {
            thread.adjust_clock(*clock);
        }
    }

    /// Whether it is serving. It is not after [`stop`](Self::stop), a client's `SHUTDOWN`, or a
    /// failure that would have ended `redis-server`.
    pub fn is_running(&self) -> bool {
        self.thread.as_ref().is_some_and(ServerThread::is_running)
    }

    /// Stops it as `SHUTDOWN NOW` does, and waits until its threads have ended and its memory and
    /// connections are released. A script that is running is cut off once it has had a second.
    ///
    /// # Errors
    ///
    /// If the data was to be saved and is not, or the server had failed earlier. It is stopped
    /// all the same.
    pub fn stop(&mut self) -> Result<(), Error> {
        self.thread.take().map_or(Ok(()), ServerThread::stop)
    }

    /// Stops it if it is running, and starts it again at the same address, with the builder's
    /// settings and the clock as it stands. It has the data that it saved, if any.
    ///
    /// # Errors
    ///
    /// Those of [`stop`](Self::stop) and [`Builder::start`]. It is then stopped, and can be
    /// restarted.
    pub fn restart(&mut self) -> Result<(), Error> {
        self.stop()?;
        let clock = *self.clock.get_mut().unwrap_or_else(PoisonError::into_inner);
        let (thread, address) = ServerThread::start(self.config.clone(), clock)?;
        (self.thread, self.address) = (Some(thread), address);
        Ok(())
    }
}

impl Drop for EmbeddedServer {
    fn drop(&mut self) {
        let _ = self.stop();
    }
}

impl fmt::Debug for EmbeddedServer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = f.debug_struct("EmbeddedServer");
        fields.field("address", &self.address).field("is_running", &self.is_running()).finish()
    }
}
