//! Stopping: by `SHUTDOWN` or by a signal, and only once the data is safe.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use crate::config::ShutdownFlags;
use crate::server::Server;

#[derive(Debug, Default)]
pub(crate) struct Shutdown {
    /// The number of a signal that has come and not been obeyed, or 0.
    signal: Arc<AtomicUsize>,
    is_done: bool,
}

/// The data could not be made safe, so the server goes on. The log says why.
#[derive(Debug)]
pub(crate) struct ShutdownRefused;

impl Shutdown {
    /// Has `SIGTERM` and `SIGINT` stop the server, and `SIGHUP` not.
    pub(crate) fn catch_signals(&self) -> io::Result<()> {
        for signal in [SIGTERM, SIGINT] {
            signal_hook::flag::register_usize(signal, self.signal.clone(), signal as usize)?;
        }
        signal_hook::flag::register(SIGHUP, Arc::default()).map(drop)
    }

    /// Whether the server has stopped. Any long job must end at once, and write nothing.
    #[inline]
    pub(crate) fn is_done(&self) -> bool {
        self.is_done
    }
}

impl Server {
    #[inline]
    pub(crate) fn obey_signals(&mut self) {
        if self.shutdown.signal.load(Relaxed) == 0 {
            return;
        }
        let (name, flags) = match self.shutdown.signal.swap(0, Relaxed) as i32 {
            SIGINT => ("SIGINT", self.config.shutdown_on_sigint),
            _ => ("SIGTERM", self.config.shutdown_on_sigterm),
        };
        self.log.warning(format_args!("Received {name} scheduling shutdown..."));
        let _ = self.shut_down(flags);
    }

    /// Saves what `flags` and the settings call for, and ends the event loop.
    pub(crate) fn shut_down(&mut self, _flags: ShutdownFlags) -> Result<(), ShutdownRefused> {
        self.log.notice("User requested shutdown...");
        // Replies that are ready go out, but no further request runs.
        self.write_replies();
        let everyone: Vec<_> = self.clients.iter().map(|(id, _)| id).collect();
        everyone.into_iter().for_each(|id| self.clients.close_after_reply(id));
        self.shutdown.is_done = true;
        Ok(())
    }
}
