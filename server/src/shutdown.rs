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
    /// The shutdown that is under way was asked for by a signal.
    is_by_signal: bool,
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

    /// Whether a `SIGINT` has followed the signal that is being obeyed, to say: do not wait.
    pub(crate) fn is_insisted_on(&self) -> bool {
        self.is_by_signal && self.signal.load(Relaxed) == SIGINT as usize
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
        self.shutdown.is_by_signal = true;
        let _ = self.shut_down(flags);
        self.shutdown.is_by_signal = false;
    }

    /// Saves what `flags` and the settings call for, and ends the event loop.
    pub(crate) fn shut_down(&mut self, flags: ShutdownFlags) -> Result<(), ShutdownRefused> {
        self.log.notice("User requested shutdown...");
        self.persist_for_shutdown(flags).inspect_err(|_| {
            self.log.warning(
                "Errors trying to shut down the server. Check the logs for more information.",
            )
        })?;
        // Replies that are ready go out, but no further request runs.
        self.finish_turn();
        let everyone: Vec<_> = self.clients.iter().map(|(id, _)| id).collect();
        everyone.into_iter().for_each(|id| self.clients.close_after_reply(id));
        self.shutdown.is_done = true;
        Ok(())
    }
}
